"""A decision problem, written once. Envs, learners and solvers are all derived from it."""

from risk_rl.model.grid import Grid
from risk_rl.model.model import Model

__all__ = ["Grid", "Model"]
