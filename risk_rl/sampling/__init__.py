"""The arithmetic of risk-directed sampling (the paper's section 6): basis, mixture and ratios."""
