"""What each backward step needs: the stage's scenarios, and threads to share its cells."""

import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache

import numba
import numpy as np

from risk_rl.checks import require_memory, whole_number
from risk_rl.compiling import jit
from risk_rl.model import Model
from risk_rl.model.calls import step_cell
from risk_rl.model.outcomes import row_of

_step_cell = jit(step_cell)
# Work is counted in outcomes looked at, each of which takes a nanosecond or two.
_WORTH_A_THREAD = 3_000_000  # Waking one takes long enough to lose on less.
_BETWEEN_SIGNALS = 20_000_000


def scenarios(model: Model, t: int, n_scenarios: int, seed: int) -> np.ndarray:
    """(noise size, n_scenarios). One seed gives every solver and policy the same scenarios."""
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
    unclaimed = iter(range(n_parts))

    def work_through() -> None:
        try:
            for i in unclaimed:
                run(slice(n_items * i // n_parts, n_items * (i + 1) // n_parts))
        finally:
            list(unclaimed)  # After an error or Ctrl-C, the other threads find nothing left.

    helpers = [_pool(os.getpid()).submit(work_through) for _ in range(min(n_threads, n_parts) - 1)]
    try:
        work_through()
    finally:
        wait(helpers)
    for helper in helpers:
        helper.result()


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One pool for each process, because threads do not survive a fork."""
    return ThreadPoolExecutor(numba.config.NUMBA_NUM_THREADS)


def outcomes_by_cell(
    model: Model, t: int, n_scenarios: int, seed: int
) -> Callable[[slice], Iterator[tuple]]:
    """A function that lists, for a slice of states, stage t's feasible cells with their outcomes.

    Each is (state, action, next states, rewards, probabilities), valid until the next one is given.
    """
    table, allowed = model.dynamics.outcomes, model.dynamics.allowed[t]
    noise = np.empty((0, 1)) if table else scenarios(model, t, n_scenarios, seed)

    def cells(states: slice) -> Iterator[tuple]:
        n = noise.shape[1]
        drawn = np.empty(n, np.int32), np.empty(n), np.full(n, 1 / n)
        for offset, action in np.argwhere(allowed[states]).tolist():
            state = states.start + offset
            if table is None:
                with model.dynamics.compiled("step_cell") as handle:
                    _step_cell(handle, (t, state, action), noise, *drawn[:2])
                yield state, action, *drawn
            else:
                row = row_of(t, state, action, table)
                own = slice(*table.starts[row : row + 2])
                next_states = table.next_states[own].view(np.int32)
                yield state, action, next_states, table.rewards[own], table.probabilities[own]

    return cells
