"""Risk measures of a reward: higher is better, and the tail is the low end."""

from risk_rl.measures.measures import (
    Chance,
    CVaR,
    Entropic,
    EVaR,
    Mean,
    MeanCVaR,
    Mix,
    QuantileMeasure,
    RiskMeasure,
    VaR,
)

__all__ = [
    "CVaR",
    "Chance",
    "EVaR",
    "Entropic",
    "Mean",
    "MeanCVaR",
    "Mix",
    "QuantileMeasure",
    "RiskMeasure",
    "VaR",
]
