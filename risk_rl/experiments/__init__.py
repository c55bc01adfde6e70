"""Comparisons, sweeps and their plots."""

from risk_rl.experiments.comparison import Comparison, compare
from risk_rl.experiments.reporting import plots, policy_plots
from risk_rl.experiments.running.sweeps import sweep
from risk_rl.support.pages import for_pyplot

plot_distributions = for_pyplot(plots.plot_distributions)
plot_frontier = for_pyplot(plots.plot_frontier)
plot_learning_curves = for_pyplot(plots.plot_learning_curves)
plot_policies = for_pyplot(policy_plots.plot_policies)

__all__ = [
    "Comparison",
    "compare",
    "plot_distributions",
    "plot_frontier",
    "plot_learning_curves",
    "plot_policies",
    "sweep",
]
