"""CVaR, its mixes with the mean, and VaR of the total reward R: one recursion, on three utilities.

By Rockafellar and Uryasev's formula, with slope = weight / (1 - alpha),

    (1 - weight) E[R] + weight CVaR(R) = max over u of u + E[U(R - u)],
    where U(y) = (1 - weight) y + slope * min(y, 0).

VaR(R) is the largest u with E[U(R - u)] >= alpha, where U is a step from 0 to 1 at y = 0. For a
given target u each is an ordinary expectation, once the surplus y = earned - u joins the state:

    W_T(s, y) = U(y)
    W_t(s, y) = max over a of E[W_{t+1}(next state, y + r)]

Here r is discounted to time 0. One recursion over a grid of y serves every u. W is linear between
grid points, and has U's slopes beyond them, which errs on the side of caution.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from risk_rl.compiling import borrow, helper, inline, jit
from risk_rl.memory import require_memory
from risk_rl.planning.plan import Grid, window_at
from risk_rl.planning.stage import in_parallel
from risk_rl.planning.static.table import Caution, Table, reward_at, row_at, standard_error

_WORTH_SPLITTING = 3e6  # Outcomes times points, in one stage.


class Utility(NamedTuple):
    below: float  # Its slope where the target is missed,
    above: float  # and where it is met.
    step: float  # Its jump between them.


class Recursion(NamedTuple):
    table: Table
    grid: Grid
    utility: Utility
    caution: Caution
    values: np.ndarray  # (2, the most points in a stage): W at even and at odd t.
    actions: np.ndarray  # For every point.
    follows: bool  # Whether `actions` is given, so that this only evaluates it.


def recurse(
    table: Table, grid: Grid, utility: Utility, caution: Caution, actions: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Targets u, E[U(R - u)] for each, and the best action at every point, or the ones given."""
    (horizon, _, n_actions), n_states = table.allowed.shape, grid.origins.shape[1]
    in_stage, widest = np.diff(grid.offsets[::n_states]), int(np.diff(grid.offsets).max())
    require_memory(2.0 * grid.offsets[-1] + 16.0 * in_stage.max(), "the plan")
    chosen = (
        np.zeros(grid.offsets[-1], np.min_scalar_type(n_actions)) if actions is None else actions
    )
    values = np.empty((2, in_stage.max()))
    recursion = Recursion(table, grid, utility, caution, values, chosen, actions is not None)

    def run(stages: range, states: slice) -> None:
        scratch = np.empty((2, n_actions + 1, widest))
        _back_up(recursion, stages.start, stages.stop, states.start, states.stop, scratch)

    work = np.append(table.n_outcomes, 0) * in_stage / n_states
    if work.sum() < 10 * _WORTH_SPLITTING:
        run(range(horizon + 1), slice(0, n_states))
    else:
        for t in reversed(range(horizon + 1)):
            in_parallel(partial(run, range(t, t + 1)), n_states, work[t] / 3)

    starts, spacing = np.flatnonzero(table.initial), grid.spacing
    origins, sizes = grid.origins[0, starts], np.diff(grid.offsets)[starts]
    anchor = origins[table.initial[starts].argmax()]
    lowest = anchor - spacing * np.ceil((anchor - origins.min()) / spacing - 1e-6)
    expected = np.zeros(round((np.max(origins + spacing * sizes) - lowest) / spacing))
    _from_the_start(recursion, lowest, expected)
    return -(lowest + spacing * np.arange(len(expected))), expected, chosen


@jit
def _back_up(
    recursion: Recursion,
    first_t: int,
    end_t: int,
    first_state: int,
    end_state: int,
    scratch: np.ndarray,
) -> None:
    recursion, scratch = borrow((recursion, scratch))
    grid, (horizon, n_states, _) = recursion.grid, recursion.table.allowed.shape
    for t in range(end_t - 1, first_t - 1, -1):
        for state in range(first_state, end_state):
            value, is_live = _values_at(recursion, t, state), t < horizon and state < n_states
            if not (is_live and _best_action(recursion, t, state, value, scratch)):
                for j in range(len(value)):
                    points = grid.origins[t, state] / grid.spacing + j
                    value[j] = _utility(recursion.utility, points, grid.spacing)
            if recursion.utility.step:  # Else the window's lowest chance would hold for ever below.
                value[0] = min(value[0], 0.0)


@inline
def _best_action(
    recursion: Recursion, t: int, state: int, value: np.ndarray, scratch: np.ndarray
) -> bool:
    """Fill in one window's `value` and actions, and say whether it has any."""
    table, caution, (first, n) = (
        recursion.table,
        recursion.caution,
        window_at(recursion.grid, t, state),
    )
    actions, scale, total = recursion.actions[first : first + n], table.discount**t, 0.0
    best, pooled, is_cautious = scratch[0, -1, :n], scratch[1, -1, :n], caution.choosing != 0
    best[:], pooled[:] = -np.inf, 0.0
    for action in range(table.allowed.shape[2]):
        if _is_tried(recursion, t, state, action, actions):
            row, q, variance = (
                row_at(table, t, state, action),
                scratch[0, action, :n],
                scratch[1, action, :n],
            )
            q[:], variance[: n * is_cautious] = 0.0, 0.0
            for entry in range(table.starts[row], table.starts[row + 1]):
                lowest = recursion.grid.origins[t, state] + scale * reward_at(table, t, entry)
                where = t + 1, table.next_states[entry], lowest
                _add(recursion, where, table.probabilities[entry], q, variance[: n * is_cautious])
            total += table.counts[row] if is_cautious else 1.0
            for j in range(n * is_cautious):
                variance[j] -= q[j] ** 2
                pooled[j] += table.counts[row] * variance[j]

    for action in range(table.allowed.shape[2]):
        if _is_tried(recursion, t, state, action, actions):
            q, variance, error = scratch[0, action, :n], scratch[1, action, :n], 0.0
            count = table.counts[row_at(table, t, state, action)] if is_cautious else 1.0
            for j in range(n):
                if is_cautious:
                    error = standard_error(caution, count, variance[j], pooled[j] * (1 / total))
                score = q[j] + caution.choosing * error
                is_better = actions[j] == action if recursion.follows else score > best[j]
                best[j] = score if is_better else best[j]
                value[j] = q[j] + caution.carried * error if is_better else value[j]
                actions[j] = action if is_better else actions[j]
    return total > 0


@inline
def _is_tried(recursion: Recursion, t: int, state: int, action: int, actions: np.ndarray) -> bool:
    is_taken = not recursion.follows
    for j in range(len(actions) * recursion.follows):
        is_taken |= actions[j] == action
    return is_taken and recursion.table.allowed[t, state, action]


@inline
def _add(
    recursion: Recursion,
    where: tuple[int, int, float],
    chance: float,
    sums: np.ndarray,
    squares: np.ndarray,
) -> None:
    """Add chance * W to `sums`, and chance * W**2 to any `squares`.

    `where` is W's t and state, and the first of the surpluses, one spacing apart, to take it at.
    """
    (t, state, lowest), grid, utility = where, recursion.grid, recursion.utility
    w, place = _values_at(recursion, t, state), (lowest - grid.origins[t, state]) / grid.spacing
    shift = np.floor(place + 1e-6)  # So that rounding never blurs a whole number of points.
    share = place - shift if place - shift > 1e-6 else 0.0
    enters = int(min(max(-shift, 0), len(sums)))
    leaves = int(min(max(len(w) - 1 - shift, enters), len(sums)))
    below, above = utility.below * grid.spacing, utility.above * grid.spacing
    _add_line(w[0] + below * place, below, chance, sums[:enters], squares[:enters])
    beyond = w[-1] + above * (place + leaves - (len(w) - 1))
    _add_line(beyond, above, chance, sums[leaves:], squares[leaves:])
    if enters < leaves:
        w, sums, squares = w[int(shift) + enters :], sums[enters:leaves], squares[enters:leaves]
        for j in range(len(sums)):
            sums[j] += chance * (w[j] + share * (w[j + 1] - w[j]))
        for j in range(len(squares)):
            squares[j] += chance * (w[j] + share * (w[j + 1] - w[j])) ** 2


@inline
def _add_line(
    first: float, rise: float, chance: float, sums: np.ndarray, squares: np.ndarray
) -> None:
    for j in range(len(sums)):
        sums[j] += chance * (first + rise * j)
    for j in range(len(squares)):
        squares[j] += chance * (first + rise * j) ** 2


@helper
def _values_at(recursion: Recursion, t: int, state: int) -> np.ndarray:
    first, n = window_at(recursion.grid, t, state)
    first -= window_at(recursion.grid, t, 0)[0]
    return recursion.values[t % 2, first : first + n]


@inline
def _utility(utility: Utility, points: float, spacing: float) -> float:
    if points < -0.5:
        return utility.below * points * spacing
    return utility.above * points * spacing + utility.step


@jit
def _from_the_start(recursion: Recursion, lowest: float, expected: np.ndarray) -> None:
    for state, chance in enumerate(recursion.table.initial):
        if chance:
            _add(recursion, (0, state, lowest), chance, expected, expected[:0])
