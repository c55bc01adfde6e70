"""Quantile-based risk measures of a reward: higher is better, and the tail is the low end."""

from risk_rl.measures.measures import CVaR, Mean, MeanCVaR, Mix, QuantileMeasure, RiskMeasure, VaR

__all__ = ["CVaR", "Mean", "MeanCVaR", "Mix", "QuantileMeasure", "RiskMeasure", "VaR"]
