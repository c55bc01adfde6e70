"""Run as a second process, this leaves in the cache the kernels that serve every model."""

import sys

import numpy as np

from risk_rl.measures import MeanCVaR
from risk_rl.planning import solve, solve_static
from risk_rl.planning.static.caution import Caution
from risk_rl.planning.static.curves import Utility
from risk_rl.planning.static.surplus import solve_surplus
from risk_rl.planning.static.table import Table

_ENV, _FEW = "risk_rl/Maintenance-v0", 10


def compile_surplus() -> None:
    """It takes by far the longest, so it comes before all that would lead up to it."""
    starts, one = np.arange(2), np.ones(1)
    outcomes = np.zeros(1, np.int32), one, one
    table = Table(
        np.ones((1, 1, 1), bool), starts[:1], starts, *outcomes, one, np.zeros(2), one, 1.0
    )
    solve_surplus(table, Utility(2.0, 1.0, 0.0, 0.5), Caution(), _FEW, np.zeros((1, 1, 1)))


if __name__ == "__main__":
    if is_static := "static" in sys.argv:
        compile_surplus()
    solve(_ENV, MeanCVaR(), _FEW)
    if is_static:
        solve_static(_ENV, MeanCVaR(), _FEW)
