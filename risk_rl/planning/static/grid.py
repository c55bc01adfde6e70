"""Where to put the points of surplus, y = earned - target, on which `surplus` plans.

Each (t, state) has a window of its own. Below it the target is out of reach, and above it the
target is safe. So on both sides the value is a straight line, and the risk-neutral action is best.
"""

import math
from typing import NamedTuple

import numpy as np

from risk_rl.compiling import borrow, inline, jit
from risk_rl.measures.kernels import quantile
from risk_rl.planning.plan import Grid
from risk_rl.planning.static.table import Table, reward_at, row_at

_TIMIDITY = 2.5  # A timid policy maximizes the mean less this many standard deviations.
_AHEAD = 7.5  # In standard deviations: how far above the centre a total may lie.


class Outlook(NamedTuple):
    """The discounted reward still to come from each (t, state), shaped like `Grid.origins`."""

    best: np.ndarray  # Under any policy, with all luck.
    worst: np.ndarray  # Under the risk-neutral policy, with none.
    means: np.ndarray  # Under the risk-neutral and the timid policy, along a last axis.
    variances: np.ndarray

    def at_start(self, initial: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the standard deviation of each of the two policies' totals."""
        means = initial @ self.means[0, :-1]
        return means, np.sqrt(
            initial @ (self.variances[0, :-1] + (self.means[0, :-1] - means) ** 2)
        )

    def widest(self, initial: np.ndarray) -> float:
        """The width of the widest window that would leave nothing out."""
        starts = np.flatnonzero(initial)
        overall = self.best[0, starts].max() - self.worst[0, starts].min()
        return float(max(overall, np.max(self.best - self.worst)))


def outlook_of(table: Table) -> Outlook:
    shape = len(table.allowed) + 1, table.allowed.shape[1] + 1
    outlook = Outlook(
        np.zeros(shape), np.zeros(shape), np.zeros((*shape, 2)), np.zeros((*shape, 2))
    )
    _look_back(table, outlook)
    return outlook


def usual_rewards(table: Table) -> np.ndarray:
    """Like a timid policy's means, but made of medians, which no outlier moves."""
    usual = np.zeros((len(table.allowed) + 1, table.allowed.shape[1] + 1))
    _look_back_at_medians(table, usual, np.empty((3, np.diff(table.starts).max(initial=1))))
    return usual


def exact_grid(table: Table, outlook: Outlook, n_points: int) -> Grid | None:
    """One that holds every total that can occur, if that takes no more than `n_points`."""
    if table.discount != 1:
        return None
    step = _common_step(table.terminal_reward, _common_step(table.rewards, math.inf))
    step = 1.0 if step == math.inf else step
    if not step or outlook.widest(table.initial) > step * (n_points - 3):
        return None
    first, last = np.rint(-outlook.best / step) - 1, np.rint(-outlook.worst / step) + 1
    return _grid(first * step, last - first + 1, step)


def spread_grid(
    outlook: Outlook,
    widest: float,
    centres: np.ndarray,
    deviation: float,
    alpha: float,
    n_points: int,
) -> Grid:
    """One for totals with this standard deviation, around what `centres` has still to come.

    A point lies on each centre, so that a step with no luck in it needs no interpolation.
    """
    behind = 3 + 1.5 / math.sqrt(1 - alpha)  # By Chebyshev's inequality, well beyond the target.
    reach = deviation * math.sqrt(max(n_points / 1024, 1))
    width = min(widest, (_AHEAD + behind) * reach)
    spacing = max(width / n_points, 1e-12 * np.max(abs(centres))) or 1.0
    below = np.ceil(np.clip(outlook.best - centres, 0, _AHEAD * reach) / spacing)
    above = np.ceil(np.clip(centres - outlook.worst, 0, behind * reach) / spacing)
    # Interpolation spreads the value's bend by a fraction of a point at every stage.
    margin = 1 + np.minimum(below + above, np.sqrt(np.arange(len(centres)))[::-1, None] // 1)
    return _grid(-centres - spacing * (below + margin), below + above + 2 * margin + 1, spacing)


def _grid(origins: np.ndarray, sizes: np.ndarray, spacing: float) -> Grid:
    return Grid(origins, np.append(0, np.cumsum(sizes.astype(np.int64))), float(spacing))


@jit
def _look_back(table: Table, outlook: Outlook) -> None:
    (horizon, n_states, n_actions), (best, worst, means, variances) = table.allowed.shape, outlook
    for t in range(horizon - 1, -1, -1):
        scale = table.discount**t
        for state in range(n_states):
            highest = neutral_score = timid_score = -np.inf
            for action in range(n_actions):
                if not table.allowed[t, state, action]:
                    continue
                row, lowest = row_at(table, t, state, action), np.inf
                for entry in range(table.starts[row], table.starts[row + 1]):
                    reward, after = scale * reward_at(table, t, entry), table.next_states[entry]
                    highest = max(highest, reward + best[t + 1, after])
                    lowest = min(lowest, reward + worst[t + 1, after])
                mean, variance = _moments(table, outlook, t, row, scale, 0)
                if mean > neutral_score:
                    neutral_score, worst[t, state] = mean, lowest
                    means[t, state, 0], variances[t, state, 0] = mean, variance
                mean, variance = _moments(table, outlook, t, row, scale, 1)
                if mean - _TIMIDITY * np.sqrt(variance) > timid_score:
                    timid_score = mean - _TIMIDITY * np.sqrt(variance)
                    means[t, state, 1], variances[t, state, 1] = mean, variance
                best[t, state] = highest


@jit
def _look_back_at_medians(table: Table, usual: np.ndarray, scratch: np.ndarray) -> None:
    (horizon, n_states, n_actions), table = table.allowed.shape, borrow(table)
    for t in range(horizon - 1, -1, -1):
        scale = table.discount**t
        for state in range(n_states):
            best = -np.inf
            for action in range(n_actions):
                if table.allowed[t, state, action]:
                    row = row_at(table, t, state, action)
                    first, end = table.starts[row], table.starts[row + 1]
                    totals, chances = scratch[2, : end - first], table.probabilities[first:end]
                    for k in range(first, end):
                        totals[k - first] = (
                            scale * reward_at(table, t, k) + usual[t + 1, table.next_states[k]]
                        )
                    low = quantile(totals, chances, 0.1, scratch)
                    if low > best:
                        best, usual[t, state] = low, quantile(totals, chances, 0.5, scratch)


@inline
def _moments(
    table: Table, outlook: Outlook, t: int, row: int, scale: float, policy: int
) -> tuple[float, float]:
    mean = square = origin = 0.0
    for entry in range(table.starts[row], table.starts[row + 1]):
        after, chance = table.next_states[entry], table.probabilities[entry]
        total = scale * reward_at(table, t, entry) + outlook.means[t + 1, after, policy]
        origin = total if entry == table.starts[row] else origin  # Or an offset would cost digits.
        mean += chance * (total - origin)
        square += chance * ((total - origin) ** 2 + outlook.variances[t + 1, after, policy])
    return origin + mean, max(square - mean**2, 0.0)


@jit
def _common_step(values: np.ndarray, step: float) -> float:
    """The largest that divides `step` and all `values`: inf if all are 0, and 0 if none does."""
    for value in values:
        if step and value:
            larger = largest = max(abs(value), 0.0 if step == np.inf else step)
            smaller = min(abs(value), step)
            while smaller > 1e-9 * largest:  # Euclid's algorithm, with room for rounding.
                larger, smaller = smaller, abs(larger - smaller * np.rint(larger / smaller))
            step = largest / np.rint(largest / larger) if larger > 1e-7 * largest else 0.0
    return step
