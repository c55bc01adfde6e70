"""The value of an endless problem: the v for which v = max over a of Q(discount * v).

Every measure is monotone and translation invariant. So after one sweep from v to Tv, by MacQueen,

    the fixed point - Tv  lies between  min and max of  (Tv - v) * discount / (1 - discount).

Only the differences between states must settle, then, and where the states mix they soon do,
whatever the discount. Elsewhere Newton steps help, which under the mean are policy iteration.
"""

import math
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

# Q, from the discounted next value and each state's (states, choices) actions, with -1 for none.
Backup = Callable[[np.ndarray, np.ndarray], np.ndarray]

TOLERANCE = 1e-9  # As a share of the largest value.
_WORTH_A_WARNING = 1e-6  # Where rounding keeps it from the tolerance.
_FEWEST_SWEEPS = 10  # Between two Newton steps.
_PATIENCE = 8  # Newton steps that may fail to improve on the best so far.
_NUDGE = 1e-6  # For a derivative, as a share of the size of the rewards and relative values.


class _Iterate(NamedTuple):
    """One sweep from `relative`, whose mean is 0 so that no digit is lost to an offset."""

    relative: np.ndarray
    swept: np.ndarray
    greedy: np.ndarray  # (states, 1) actions.
    value: np.ndarray  # The middle of the bounds.
    error: float  # Their half width.

    @property
    def tolerance(self) -> float:
        return TOLERANCE * abs(self.value).max()


def fixed_point(backup: Backup, actions: np.ndarray, discount: float) -> np.ndarray:
    def sweep(value: np.ndarray) -> _Iterate:
        relative = value - value.mean()
        q = backup(discount * relative, actions)
        swept, greedy = q.max(axis=1), np.take_along_axis(actions, q.argmax(axis=1)[:, None], 1)
        bounds = (swept - relative) * discount / (1 - discount)
        middle = (bounds.min() + bounds.max()) / 2
        return _Iterate(relative, swept, greedy, swept + middle, np.ptp(bounds) / 2)

    def settle(iterate: _Iterate, n_sweeps: int) -> _Iterate:
        for _ in range(n_sweeps):
            if iterate.error <= iterate.tolerance:
                break
            iterate = sweep(iterate.swept)
        return iterate

    n_states, n_choices = actions.shape
    n_sweeps = max(n_states // n_choices, _FEWEST_SWEEPS)  # They cost as much as a Newton step.
    best = latest = settle(sweep(np.zeros(n_states)), n_sweeps)
    n_failures = 0
    while best.error > best.tolerance:
        if n_failures < _PATIENCE:
            latest = settle(sweep(_newton_step(backup, latest, discount)), n_sweeps)
        else:  # With max and min together, Newton steps can go in circles. Sweeps cannot.
            n_sweeps *= 2
            latest = settle(best, n_sweeps)
            if not latest.error < best.error:
                _warn_of_stall(best)
                break
        best, n_failures = (latest, 0) if latest.error < best.error else (best, n_failures + 1)
    return best.value


def _newton_step(backup: Backup, iterate: _Iterate, discount: float) -> np.ndarray:
    """Solve v = Tv as if T were linear, with the chances that the measure gives each next state."""
    from scipy import sparse
    from scipy.sparse.linalg import spsolve

    future, n = discount * iterate.relative, len(iterate.relative)
    nudge = _NUDGE * (abs(iterate.swept).max() + abs(future).max())
    columns = []
    for state in range(n):
        lowered = future.copy()
        lowered[state] -= nudge
        falls = iterate.swept - backup(lowered, iterate.greedy)[:, 0]
        columns.append((rows := np.flatnonzero(falls > 0), falls[rows]))
    rows, falls = map(np.concatenate, zip(*columns, strict=True))
    starts = np.cumsum([0, *(len(column) for column, _ in columns)])
    # A state's chances add up to 1, but ties and rounding can spoil that.
    chances = falls / np.bincount(rows, falls, n)[rows]
    stays = sparse.diags((np.bincount(rows, minlength=n) == 0).astype(float))
    transitions = sparse.csc_matrix((chances, rows, starts), (n, n)) + stays
    system = (sparse.identity(n) - discount * transitions).tocsc()
    change = iterate.swept - iterate.relative
    return iterate.relative + spsolve(system, change - change.mean())


def _warn_of_stall(iterate: _Iterate) -> None:
    if iterate.error > _WORTH_A_WARNING * abs(iterate.value).max() or math.isnan(iterate.error):
        warnings.warn(
            f"the endless values are sure only to within {iterate.error:.3g}; take a discount "
            "further from 1, and check that any QuantileMeasure is monotone and translation "
            "invariant",
            stacklevel=2,
        )
