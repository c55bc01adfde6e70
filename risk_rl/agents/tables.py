"""What a learner holds, in the form that kernels take."""

import math
from typing import NamedTuple

import numpy as np

from risk_rl.checks import require_memory

# The entries of `Tables.clock` and of `Tables.totals`.
TIMESTEPS, STATE, ITERATIONS = range(3)
REWARD, RATIO, RATIO_SQUARED = range(3)


class Tables(NamedTuple):
    """All that is learned. The first axes are (horizon, states, actions)."""

    q: np.ndarray  # -inf until the first visit, so that an untried action is never the best.
    visits: np.ndarray
    lowest: np.ndarray  # The lowest target so far.
    quantiles: np.ndarray  # (..., levels)
    distances: np.ndarray  # (..., levels): the mean distance from target to quantile.
    value: np.ndarray  # (horizon + 1, states): the best Q.
    rival: np.ndarray  # (horizon, states): at least every other Q, so that few steps scan them.
    policy: np.ndarray  # (horizon, states)
    clock: np.ndarray  # Timesteps done, the state that the next one starts from, whole iterations.
    totals: np.ndarray  # Sums over all timesteps, for the log.


class Settings(NamedTuple):
    levels: tuple[int, ...]  # 0, 1, ...: the compiler knows a tuple's length, and unrolls loops.
    stepsize: tuple[int, float, float, float]
    lags: np.ndarray  # See `stepsizes.lags`.
    discount: float
    exploration: float
    quantile_bounds: tuple[float, float]
    q_bounds: tuple[float, float]


def _layout(
    shape: tuple[int, ...], n_levels: int
) -> dict[str, tuple[tuple[int, ...], type, float]]:
    """Each table's shape, type and first value."""
    return {
        "q": (shape, np.float64, -np.inf),
        "visits": (shape, np.int64, 0),
        "lowest": (shape, np.float64, np.inf),
        "quantiles": ((*shape, n_levels), np.float64, 0),
        "distances": ((*shape, n_levels), np.float64, 0),
        "value": ((shape[0] + 1, shape[1]), np.float64, 0),
        "rival": (shape[:2], np.float64, np.inf),
        "policy": (shape[:2], np.int64, 0),
        "clock": ((3,), np.int64, 0),
        "totals": ((3,), np.float64, 0),
    }


def new_tables(shape: tuple[int, ...], n_levels: int) -> Tables:
    tables = _layout(shape, n_levels).values()
    n_bytes = 8.0 * sum(math.prod(size) for size, _, _ in tables)
    require_memory(n_bytes, f"the agent's tables for (horizon, states, actions) = {shape}")
    return Tables(*(np.full(size, first, kind) for size, kind, first in tables))


def forget(tables: Tables) -> None:
    """Start learning again, with the clock still running."""
    for name in ("q", "visits", "lowest", "value", "rival"):
        getattr(tables, name)[...] = _layout(tables.q.shape, 0)[name][2]
