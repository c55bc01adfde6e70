"""Where to put the grid of earnings on which `static` plans."""

from fractions import Fraction
from math import lcm
from typing import NamedTuple

import numpy as np

from risk_rl.checks import whole_number
from risk_rl.measures import CVaR, Mean, RiskMeasure
from risk_rl.model import Model
from risk_rl.planning.nested import solve
from risk_rl.planning.rollouts import episodes

_ZOOM, _MOST_GRIDS = 8, 7


class Grid(NamedTuple):
    """At stage t, point j stands for the surplus `lowest[t] + j * spacing`."""

    lowest: np.ndarray
    spacing: float
    size: int


def choose_grids(model: Model, alpha: float, n_points: int | None, seed: int) -> list[Grid]:
    table = model.dynamics.outcomes
    if n_points is None:
        per_stage = np.prod(model.shape[1:]) * table.longest_row if table else np.inf
        n_points = int(np.clip(2**30 / (model.horizon * per_stage), 2048, 2**16))
    size = whole_number("n_points", n_points, 16)
    if table is not None and model.discount == 1:
        rewards = np.unique(np.concatenate([table.rewards, model.terminal_reward, [0]]))
        step, stages_left = _common_step(rewards), np.arange(model.horizon + 1, 0, -1)
        needed = round(stages_left[0] * np.ptp(rewards) / step) + 3 if step else np.inf
        if needed <= size:  # Then the grid holds every total that can occur.
            return [Grid(-rewards[-1] * stages_left - step, step, int(needed))]

    # The first grid spans, twice over, what a bold and a timid policy still have to come. If that
    # is too coarse to see the timid one's downside, further grids zoom in on it.
    bold, timid = (_still_to_come(model, risk, alpha, seed) for risk in (Mean(), CVaR(alpha)))
    low, high = np.minimum(bold[0], timid[0]), np.maximum(bold[2], timid[2])
    span = 2 * np.max(high - low) or np.max(abs(high)) or 1.0
    windows = [((low + high) / 2, span)]
    while len(windows) < _MOST_GRIDS and span / _ZOOM > 4 * np.max(timid[1] - timid[0]):
        windows.append((timid[1], span := span / _ZOOM))
    return [
        Grid(-centre - span / size * (size // 2), span / size, size) for centre, span in windows
    ]


def _still_to_come(model: Model, risk: RiskMeasure, alpha: float, seed: int) -> np.ndarray:
    """(3, horizon + 1): a low, the median and a high reward from t on, at `risk`'s optimum."""
    policy, n = (
        solve(model, risk, 5_000, seed).policy,
        int(np.clip(2e7 / model.horizon, 1_000, 20_000)),
    )
    earned = np.array([np.zeros(n), *(step[2] for step in episodes(model, policy, n, seed))])
    return np.quantile(earned[-1] - earned, (min(1e-3, (1 - alpha) / 2), 0.5, 0.999), axis=1)


def _common_step(rewards: np.ndarray) -> float:
    """The largest step of which all rewards are multiples, or 0 if there is no coarse one."""
    largest, parts = np.max(abs(rewards)) or 1.0, 1
    for share in rewards / largest:
        parts = lcm(parts, Fraction(share).limit_denominator(2**16).denominator)
        if parts > 2**16 or abs(share * parts - round(share * parts)) > 1e-8:
            return 0.0
    return float(largest / parts)
