"""Comparisons, sweeps and their plots."""

from risk_rl.experiments.comparison import Comparison, compare
from risk_rl.experiments.reporting.plots import (
    plot_distributions,
    plot_frontier,
    plot_learning_curves,
)
from risk_rl.experiments.reporting.policy_plots import plot_policies
from risk_rl.experiments.running.sweeps import sweep

__all__ = [
    "Comparison",
    "compare",
    "plot_distributions",
    "plot_frontier",
    "plot_learning_curves",
    "plot_policies",
    "sweep",
]
