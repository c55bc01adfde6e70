"""One Bellman backup: Q(t, s, a) = rho(reward + future[next state]) for one stage's cells.

`future` is the next stage's value, already discounted. `actions` is (states, choices): the actions
to try in each state, with -1 for none. `q` has the same shape, and gets -inf there.
"""

import numpy as np

from risk_rl.compiling import borrow, jit
from risk_rl.measures.arithmetic import Terms, measure
from risk_rl.measures.measures import scratch_for
from risk_rl.model import Model
from risk_rl.planning.stage import Listed, Stage, share_stage


def backup(
    model: Model,
    terms: Terms,
    t: int,
    future: np.ndarray,
    actions: np.ndarray,
    q: np.ndarray,
    sampling: tuple[int, int],
) -> None:
    """Fill `q`: exactly on a finite model, else on `sampling` = (n_scenarios, seed) scenarios."""

    def run(stage: Stage, part: slice) -> None:
        cells = part.start, part.stop, future, actions, q
        if isinstance(stage, Listed) and terms.mean_weight[t] == 1:
            return _expected(stage, *cells)
        _measured(stage, *cells, terms, np.empty(stage.longest), scratch_for(terms, stage.longest))

    share_stage(model, t, sampling, run, q.size)


@jit
def _measured(
    stage: Stage,
    start: int,
    stop: int,
    future: np.ndarray,
    actions: np.ndarray,
    q: np.ndarray,
    terms: Terms,
    targets: np.ndarray,
    scratch: np.ndarray,
) -> None:
    stage, terms, targets, scratch = borrow((stage, terms, targets, scratch))
    for cell in range(start, stop):
        i, j = divmod(cell, q.shape[1])
        q[i, j] = -np.inf
        if actions[i, j] >= 0:
            next_states, rewards, probabilities = stage.outcomes(i, actions[i, j])
            for k in range(len(rewards)):
                targets[k] = rewards[k] + future[np.uint32(next_states[k])]
            q[i, j] = measure(terms, stage.t, targets[: len(rewards)], probabilities, scratch)


@jit
def _expected(
    stage: Listed, start: int, stop: int, future: np.ndarray, actions: np.ndarray, q: np.ndarray
) -> None:
    """The risk-neutral case is one sparse product."""
    stage = borrow(stage)
    for cell in range(start, stop):
        (i, j), total, table = divmod(np.uintp(cell), np.uintp(q.shape[1])), -np.inf, stage.table
        if actions[i, j] >= 0:
            row, first, end = stage.entries(int(i), actions[i, j])
            total = table.mean_rewards[row]
            for k in range(first, end):
                total += table.probabilities[k] * future[table.next_states[k]]
        q[i, j] = total
