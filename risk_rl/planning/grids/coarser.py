"""Whether more points would pay, judged by what half as many lose."""

import numpy as np

from risk_rl.measures import RiskMeasure
from risk_rl.model import Model
from risk_rl.planning.episodes import Chooser, totals_in_batches
from risk_rl.planning.estimates import Estimate, from_repeats

_N_BATCHES, _N_STEPS, _FEWEST_EPISODES = 20, 2e6, 500
# What doubling gains, as a share of what halving loses. It is a quarter where the error falls with
# the square of the spacing, as in a smooth problem, and a half where it falls in proportion.
_DOUBLING_GAINS = 0.25, 0.5
_WORTH_HAVING = 0.01  # As a share of the standard deviation of the totals.
_ROUNDING = 1e-9  # Relative.


def require_grid(model: Model | None) -> None:
    if not (model and model.real):
        raise ValueError("check_grid needs a Model with a Grid, and this has none; leave it out")


def static_verdict(
    model: Model, risk: RiskMeasure, fine: Chooser, coarse: Chooser, seed: int
) -> str:
    """Both policies meet the same fresh episodes."""
    ours, theirs = (_totals(model, choose, seed) for choose in (fine, coarse))
    losses = [risk(a) - risk(b) for a, b in zip(ours, theirs, strict=True)]
    loss = Estimate.around(risk(ours.ravel()) - risk(theirs.ravel()), from_repeats(losses).margin)
    if loss.margin and loss.low <= 0:
        change = f"the plan is no worse beyond noise ({-loss.value:+.2g} +/- {loss.margin:.2g})"
    else:
        change = f"the plan is {'worse' if loss.value >= 0 else 'better'} by {abs(loss.value):.2g}"
    return _verdict(change, loss.value if loss.low > 0 else 0.0, ours, "gain")


def nested_verdict(model: Model, fine: Chooser, values: tuple[float, float], seed: int) -> str:
    """`values` are from the grid and from the coarser one, and either may be the higher."""
    change = f"the nested value is {values[1]:.4g} in place of {values[0]:.4g}"
    return _verdict(change, abs(values[0] - values[1]), _totals(model, fine, seed), "move it by")


def _verdict(change: str, gap: float, totals: np.ndarray, verb: str) -> str:
    least, most = (share * gap for share in _DOUBLING_GAINS)
    opening = f"with half as many points in each Grid, {change}"
    if most <= _WORTH_HAVING * totals.std() + _ROUNDING * abs(totals).max():
        return f"{opening}, so more points would not pay"
    return (
        f"{opening}, so more points would pay: twice as many may {verb} {least:.2g} to {most:.2g}"
    )


def _totals(model: Model, choose: Chooser, seed: int) -> np.ndarray:
    """(batches, episodes)"""
    n = max(int(_N_STEPS / model.n_steps / _N_BATCHES), _FEWEST_EPISODES)
    return totals_in_batches(model, choose, _N_BATCHES, n, seed).reshape(_N_BATCHES, n)
