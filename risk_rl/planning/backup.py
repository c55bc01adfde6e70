"""One Bellman backup: Q(t, s, a) = rho(reward + future[next state]) for one stage's cells.

`future` is the next stage's value, already discounted. `actions` is (states, choices): the actions
to try in each state, with -1 for none. `q` has the same shape, and gets -inf there.
"""

import numpy as np

from risk_rl.compiling import borrow, inline, jit
from risk_rl.measures.kernels import Terms, measure
from risk_rl.measures.measures import scratch_for
from risk_rl.model import Model
from risk_rl.model.calls import Handle, step_cell
from risk_rl.model.outcomes import Outcomes
from risk_rl.planning.stage import in_parallel, scenarios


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
    table, width = model.dynamics.outcomes, actions.shape[1]
    if table is not None:
        is_mean = terms.mean_weight[t] == 1
        longest = table.longest_row

        def run(part: slice) -> None:
            scratch = np.empty(longest), scratch_for(terms, longest)
            arguments = table, t, future, part.start, actions[part], q[part]
            _expected(*arguments) if is_mean else _exact(*arguments, terms, *scratch)

        in_parallel(run, len(q), q.size * len(table.rewards) / len(table.mean_rewards))
        return

    noise = scenarios(model, t, *sampling)
    n = noise.shape[1]

    def run_sampled(part: slice) -> None:
        scratch = np.empty(n, np.int32), np.empty(n), scratch_for(terms, n)
        with model.dynamics.compiled("step_cell") as handle:
            cells = part.start, width, actions.ravel()[part], q.ravel()[part]
            _sampled(handle, t, future, *cells, noise, terms, *scratch)

    in_parallel(run_sampled, q.size, q.size * n)


@jit
def _sampled(
    model: Handle,
    t: int,
    future: np.ndarray,
    first_cell: int,
    width: int,
    actions: np.ndarray,
    q: np.ndarray,
    noise: np.ndarray,
    terms: Terms,
    next_states: np.ndarray,
    targets: np.ndarray,
    scratch: np.ndarray,
) -> None:
    model, noise, terms = borrow((model, noise, terms))
    next_states, targets, scratch = borrow((next_states, targets, scratch))
    for cell, action in enumerate(actions):
        q[cell] = -np.inf
        if action >= 0:
            state = (first_cell + cell) // width
            step_cell(model, (t, state, action), noise, next_states, targets)
            for i in range(len(targets)):
                targets[i] += future[np.uint32(next_states[i])]
            q[cell] = measure(terms, t, targets, None, scratch)


@inline
def entries_of(table: Outcomes, t: int, state: int, action: int) -> tuple[np.uintp, ...]:
    """A cell's row, first entry and end. Unsigned, so that numba adds no wrap-around check."""
    row = np.uintp(t * table.rows_per_stage + state * table.n_actions + action)
    return row, np.uintp(table.starts[row]), np.uintp(table.starts[row + np.uintp(1)])


@jit
def _expected(
    table: Outcomes,
    t: int,
    future: np.ndarray,
    first_state: int,
    actions: np.ndarray,
    q: np.ndarray,
) -> None:
    """The risk-neutral case is one sparse product."""
    table = borrow(table)
    for i in range(q.shape[0]):
        for j in range(q.shape[1]):
            total = -np.inf
            if actions[i, j] >= 0:
                row, first, end = entries_of(table, t, first_state + i, actions[i, j])
                total = table.mean_rewards[row]
                for k in range(first, end):
                    total += table.probabilities[k] * future[table.next_states[k]]
            q[i, j] = total


@jit
def _exact(
    table: Outcomes,
    t: int,
    future: np.ndarray,
    first_state: int,
    actions: np.ndarray,
    q: np.ndarray,
    terms: Terms,
    targets: np.ndarray,
    scratch: np.ndarray,
) -> None:
    table, terms, targets, scratch = borrow((table, terms, targets, scratch))
    for i in range(q.shape[0]):
        for j in range(q.shape[1]):
            q[i, j] = -np.inf
            if actions[i, j] >= 0:
                _, first, end = entries_of(table, t, first_state + i, actions[i, j])
                for k in range(first, end):
                    targets[k - first] = table.rewards[k] + future[table.next_states[k]]
                weights = table.probabilities[first:end]
                q[i, j] = measure(terms, t, targets[: end - first], weights, scratch)
