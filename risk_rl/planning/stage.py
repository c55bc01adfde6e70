"""What each backward step needs: the outcomes of its cells."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple

import numpy as np

from risk_rl.compiling import variant
from risk_rl.model import Model
from risk_rl.model.calls import Handle, step_cell
from risk_rl.model.outcomes import Outcomes, row_of
from risk_rl.planning.cores import in_parallel
from risk_rl.support.checks import whole_number
from risk_rl.support.memory import require_memory

_MOST_KEPT = 10**7  # Numbers.
_kept: ContextVar[dict[tuple, np.ndarray] | None] = ContextVar("kept", default=None)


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
    kept, key = _kept.get(), (model, t, n, whole_number("seed", seed, 0))
    if kept and key in kept:
        return kept[key]
    rng = np.random.default_rng([key[-1], 1, t])
    noise = np.ascontiguousarray(model.dynamics.draw_many(t, rng, n).T)
    if kept is not None and noise.size * len(kept) < _MOST_KEPT:
        kept[key] = noise
    return noise


@contextmanager
def scenarios_kept() -> Iterator[None]:
    """For work that meets the same scenarios again and again."""
    token = _kept.set({} if _kept.get() is None else _kept.get())
    try:
        yield
    finally:
        _kept.reset(token)
