"""What the learner holds, in the form that kernels take, and the accessors that hide its layout."""

from typing import NamedTuple, Self

import numpy as np

from risk_rl.compiling import inline, spliced
from risk_rl.compiling.native import select
from risk_rl.measures.arithmetic import Terms, phi
from risk_rl.model.calls import Place, not_negative
from risk_rl.support.memory import require_memory


class Tables(NamedTuple):
    """All that is learned."""

    cells: np.ndarray  # (horizon, states, actions) records, so that an update reads one cache line.
    value: np.ndarray  # (horizon + 1, states): the best Q. An endless problem has one row.
    rival: np.ndarray  # (horizon, states): at least every other Q, so that few steps scan them.
    policy: np.ndarray  # (horizon, states)

    @classmethod
    def empty(cls, shape: tuple[int, int, int], n_levels: int, is_endless: bool) -> Self:
        fields = [
            ("q", float),  # -inf until the first visit, so that an untried action is never best.
            ("visits", float),
            ("lowest", float),  # The lowest target so far.
            ("quantiles", float, (n_levels,)),
            ("distances", float, (n_levels,)),  # The mean distance from target to each quantile.
        ]
        (horizon, n_states, n_actions), cell = shape, np.dtype(fields)
        n_bytes = float(horizon) * n_states * (n_actions * cell.itemsize + 24)
        require_memory(n_bytes, f"the agent's tables for (horizon, states, actions) = {shape}")
        value, rival = np.empty((1 if is_endless else horizon + 1, n_states)), np.empty(shape[:2])
        tables = cls(np.empty(shape, cell), value, rival, np.zeros(shape[:2], np.int64))
        tables.forget()
        return tables

    def forget(self) -> None:
        self.cells[:] = -np.inf, 0, np.inf, 0, 0
        self.value[:], self.rival[:] = 0, np.inf


class Cell(NamedTuple):
    """One (t, state, action), while it is updated."""

    place: Place
    learned: np.record  # Its entry in `Tables.cells`.
    mean_weight: float  # With `levels`, its stage's risk measure.
    levels: np.ndarray


@spliced
def cell_at(tables: Tables, terms: Terms, place: Place) -> Cell:
    place = not_negative(place)
    return Cell(place, tables.cells[place], terms.mean_weight[place[0]], terms.levels[place[0]])


@spliced
def value_after(tables: Tables, t: int) -> np.ndarray:
    return tables.value[min(t + 1, len(tables.value) - 1)]


@inline
def h(cell: Cell, target: float) -> float:
    """The paper's H: the measure's Phi of a target, at the cell's quantiles."""
    return phi(cell.mean_weight, cell.levels, target, cell.learned.quantiles)


@inline
def set_q(tables: Tables, cell: Cell, q: float) -> None:
    """Also bring the value and policy of its (t, state) up to date."""
    cell.learned.q, here = q, cell.place[:2]
    is_best = cell.place[2] == tables.policy[here]
    value = select(is_best, q, tables.value[here])
    rival = max(tables.rival[here], select(is_best, -np.inf, q))
    if rival >= value:
        tables.policy[here], value, rival = _top_two(tables.cells[here])
    tables.value[here], tables.rival[here] = value, rival


@inline
def _top_two(cells: np.ndarray) -> tuple[int, float, float]:
    """The first action with the highest Q, that Q, and the highest of the others."""
    choice, best, second = 0, -np.inf, -np.inf
    for action in range(len(cells)):
        q = cells[action].q
        choice = action if q > best else choice
        best, second = max(best, q), max(second, min(best, q))
    return choice, best, second
