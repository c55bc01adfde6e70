"""What a learner holds, in the form that kernels take."""

from typing import NamedTuple

import numpy as np

from risk_rl.checks import require_memory

# The entries of a cell, of `Tables.clock` and of `Tables.totals`.
Q, VISITS, LOWEST, QUANTILES = range(4)
TIMESTEPS, STATE, ITERATIONS = range(3)
REWARD, RATIO, RATIO_SQUARED = range(3)


class Tables(NamedTuple):
    """All that is learned. A cell's numbers lie side by side, so an update reads one cache line."""

    cells: np.ndarray  # (horizon, states, actions, 3 + 2 * levels); see the properties.
    value: np.ndarray  # (horizon + 1, states): the best Q.
    rival: np.ndarray  # (horizon, states): at least every other Q, so that few steps scan them.
    policy: np.ndarray  # (horizon, states)
    clock: np.ndarray  # Timesteps done, the state that the next one starts from, whole iterations.
    totals: np.ndarray  # Sums over all timesteps, for the log.

    @property
    def q(self) -> np.ndarray:
        """-inf until the first visit, so that an untried action is never the best."""
        return self.cells[..., Q]

    @property
    def visits(self) -> np.ndarray:
        return self.cells[..., VISITS]

    @property
    def lowest(self) -> np.ndarray:
        """The lowest target so far."""
        return self.cells[..., LOWEST]

    @property
    def quantiles(self) -> np.ndarray:
        return np.split(self.cells[..., QUANTILES:], 2, axis=-1)[0]

    @property
    def distances(self) -> np.ndarray:
        """The mean distance from target to each quantile."""
        return np.split(self.cells[..., QUANTILES:], 2, axis=-1)[1]


class Settings(NamedTuple):
    levels: tuple[int, ...]  # 0, 1, ...: the compiler knows a tuple's length, and unrolls loops.
    stepsize: tuple[int, float, float, float] | None  # See `stepsizes.as_numbers`.
    lags: np.ndarray  # See `stepsizes.lags`.
    discount: float
    exploration: float
    quantile_bounds: tuple[float, float] | None
    q_bounds: tuple[float, float] | None


def new_tables(shape: tuple[int, int, int], n_levels: int) -> Tables:
    (horizon, n_states, n_actions), width = shape, QUANTILES + 2 * n_levels
    n_bytes = 8.0 * horizon * n_states * (n_actions * width + 3)
    require_memory(n_bytes, f"the agent's tables for (horizon, states, actions) = {shape}")
    tables = Tables(
        cells=np.empty((*shape, width)),
        value=np.empty((horizon + 1, n_states)),
        rival=np.empty((horizon, n_states)),
        policy=np.zeros((horizon, n_states), np.int64),
        clock=np.zeros(3, np.int64),
        totals=np.zeros(3),
    )
    forget(tables)
    return tables


def forget(tables: Tables) -> None:
    """Start learning again, with the clock still running."""
    tables.cells[:] = tables.value[:] = 0
    tables.q[:], tables.lowest[:], tables.rival[:] = -np.inf, np.inf, np.inf
