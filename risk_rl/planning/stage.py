"""What each backward step needs: the outcomes of its cells, and threads to share them."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numba
import numpy as np

from risk_rl.compiling import variant
from risk_rl.model import Model
from risk_rl.model.calls import Handle, step_cell
from risk_rl.model.outcomes import Outcomes, row_of
from risk_rl.support.checks import whole_number
from risk_rl.support.memory import require_memory

# Work is counted in outcomes looked at, each of which takes a nanosecond or two.
_WORTH_A_THREAD = 3_000_000  # Waking one takes long enough to lose on less.
_BETWEEN_SIGNALS = 20_000_000


@variant
class Listed(NamedTuple):
    """A stage of a finite model."""

    t: int
    longest: int  # The most outcomes that a cell has.
    table: Outcomes

    def entries(self, state: int, action: int) -> tuple[np.uintp, ...]:
        """A cell's row, first entry and end. Unsigned, so that numba adds no wrap-around check."""
        row, starts = np.uintp(row_of(self.t, state, action, self.table)), self.table.starts
        return row, np.uintp(starts[row]), np.uintp(starts[row + np.uintp(1)])

    def outcomes(self, state: int, action: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Next states, rewards and probabilities."""
        (_, first, end), table = self.entries(state, action), self.table
        return (
            table.next_states[first:end],
            table.rewards[first:end],
            table.probabilities[first:end],
        )


@variant
class Sampled(NamedTuple):
    """A stage of any other model. Its outcomes are equally likely, and last until the next call."""

    t: int
    longest: int
    model: Handle
    noise: np.ndarray  # (noise size, scenarios)
    next_states: np.ndarray
    rewards: np.ndarray

    def outcomes(self, state: int, action: int) -> tuple[np.ndarray, np.ndarray, None]:
        step_cell(self.model, (self.t, state, action), self.noise, self.next_states, self.rewards)
        return self.next_states, self.rewards, None


Stage = Listed | Sampled


def share_stage(
    model: Model,
    t: int,
    sampling: tuple[int, int],
    run: Callable[[Stage, slice], None],
    n_items: int,
    cost: float = 1,
) -> None:
    """Call `run` on slices that cover range(n_items). An item costs as much as `cost` cells.

    `sampling` is (n_scenarios, seed). One seed gives every solver and policy the same scenarios.
    """
    if table := model.dynamics.outcomes:
        stage, per_cell = (
            Listed(t, table.longest_row, table),
            len(table.rewards) / len(table.starts),
        )
        return in_parallel(lambda part: run(stage, part), n_items, n_items * cost * per_cell)
    noise = draw_scenarios(model, t, *sampling)
    n = noise.shape[1]

    def run_sampled(part: slice) -> None:
        with model.dynamics.compiled("step_cell") as handle:
            run(Sampled(t, n, handle, noise, np.empty(n, np.int32), np.empty(n)), part)

    in_parallel(run_sampled, n_items, n_items * cost * n)


def draw_scenarios(model: Model, t: int, n_scenarios: int, seed: int) -> np.ndarray:
    """(noise size, scenarios)"""
    n = whole_number("n_scenarios", n_scenarios)
    require_memory(16 * n * (model.dynamics.noise_size + 4), f"{n:,} scenarios")
    rng = np.random.default_rng([whole_number("seed", seed, 0), 1, t])
    return np.ascontiguousarray(model.dynamics.draw_many(t, rng, n).T)


def in_parallel(run: Callable[[slice], None], n_items: int, work: float) -> None:
    """Call `run` on slices that cover range(n_items). `work` is the cost of them all."""
    if work <= _WORTH_A_THREAD:
        return run(slice(0, n_items))
    n_threads = numba.config.NUMBA_NUM_THREADS
    n_parts = min(n_items, n_threads * int(1 + work / (_BETWEEN_SIGNALS * n_threads)))
    parts = (slice(n_items * i // n_parts, n_items * (i + 1) // n_parts) for i in range(n_parts))
    with ThreadPoolExecutor(n_threads) as pool:
        list(pool.map(run, parts))  # After an error or Ctrl-C, the parts not begun are dropped.
