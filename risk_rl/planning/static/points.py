"""The surpluses at which a (t, state) is solved.

An action's value can bend only where an outcome's reward leads to a kink of the next curve. Where
such points are few, all are taken, and the answer is exact. Otherwise a sample is taken, by their
importance. The points follow the outcomes wherever those lie, so there is no range to choose.
"""

import math
from typing import NamedTuple

import numpy as np

from risk_rl.compiling import helper, inline
from risk_rl.planning.static.table import Table, entries_at, reward_at

OVERSAMPLING = 4  # Every fourth of a sorted sample is spaced more evenly than a small sample is.
_GOLDEN_RATIO = (math.sqrt(5) - 1) / 2  # The fractions of its multiples cover [0, 1) evenly.
_NUDGE = 4e-15  # Relative. A little more than adding a reward can round by.
_SAME_POINT = 1e-13  # Relative. Totals that differ only in the order of their sum are this close.


class Node(NamedTuple):
    """The (t, state) under way, and what comes after it."""

    table: Table
    t: int
    state: int
    weight: float  # Of its rewards, by the discount.
    next_curves: np.ndarray  # (states + 1, room) pieces. The last is for an episode that ended.
    next_sizes: np.ndarray  # The pieces that each has.


@inline
def count_kinks(place: Node, claims: np.ndarray) -> int:
    """Of all actions that have a claim, with repeats."""
    count = 0
    for action in range(len(claims)):
        if claims[action]:
            for entry in entries_at(place.table, place.t, place.state, action):
                count += place.next_sizes[place.table.next_states[entry]] - 1
    return count


@helper
def choose_points(
    place: Node, claims: np.ndarray, n_wanted: int, kinks: np.ndarray, points: np.ndarray
) -> int:
    """Fill `points` in rising order, and count them: at most `n_wanted` + 1.

    They are divided among the actions in proportion to `claims`. `kinks` is scratch space.
    """
    room = OVERSAMPLING * n_wanted
    if count_kinks(place, claims) <= room:
        n_kinks = _list_kinks(place, claims, kinks)
    else:
        n_kinks = _sample_kinks(place, claims, kinks[:room])
    kinks = kinks[:n_kinks]
    kinks.sort()
    n_points = _keep_distinct(kinks, 1, points)
    if n_points > n_wanted:
        n_points = _keep_distinct(kinks, math.ceil(n_kinks / n_wanted), points)
    return n_points


@inline
def _list_kinks(place: Node, claims: np.ndarray, kinks: np.ndarray) -> int:
    n = 0
    for action in range(len(claims)):
        if claims[action]:
            for entry in entries_at(place.table, place.t, place.state, action):
                for i in range(place.next_sizes[place.table.next_states[entry]] - 1):
                    kinks[n] = _kink(place, entry, i)
                    n += 1
    return n


@inline
def _sample_kinks(place: Node, claims: np.ndarray, kinks: np.ndarray) -> int:
    """A systematic sample, and the two outermost kinks, beyond which all values are straight.

    An outcome counts by the root of its chance, since the tail is made of the unlikely ones.
    """
    table, all_claims = place.table, 0.0
    for claim in claims:
        all_claims += claim
    kinks[0], kinks[1] = np.inf, -np.inf
    n, due = 2, 2.0
    for action in range(len(claims)):
        if not claims[action]:
            continue
        all_roots = 0.0
        for entry in entries_at(table, place.t, place.state, action):
            all_roots += math.sqrt(table.probabilities[entry])
        per_root = (len(kinks) - 2) * claims[action] / all_claims / all_roots
        for entry in entries_at(table, place.t, place.state, action):
            after = table.next_states[entry]
            last = place.next_sizes[after] - 2
            kinks[0] = min(kinks[0], _kink(place, entry, 0))
            kinks[1] = max(kinks[1], _kink(place, entry, last))
            due += per_root * math.sqrt(table.probabilities[entry])
            while n + 0.5 < due:
                multiple = n * _GOLDEN_RATIO
                i = _kink_at_level(place.next_curves[after], last, multiple - int(multiple))
                kinks[n] = _kink(place, entry, i)
                n += 1
    return n


@inline
def _kink_at_level(curve: np.ndarray, last: int, level: float) -> int:
    """The first that has this share of the curve's importance at or below it."""
    wanted = level * curve[last].importance_so_far
    i, n_left = 0, last + 1
    while n_left > 1:  # Bisection.
        half = n_left // 2
        if curve[i + half - 1].importance_so_far < wanted:
            i += half
        n_left -= half
    return i


@inline
def _kink(place: Node, entry: int, i: int) -> float:
    """The surplus from which an outcome leads to kink i of its next curve.

    It is nudged toward the flatter side, or rounding could put it halfway up a step.
    """
    after = place.table.next_states[entry]
    left, right = place.next_curves[after, i], place.next_curves[after, i + 1]
    reward = place.weight * reward_at(place.table, place.t, entry)
    nudge = _NUDGE * (abs(left.end) + abs(reward))
    return left.end - reward + math.copysign(nudge, abs(left.slope) - abs(right.slope))


@inline
def _keep_distinct(kinks: np.ndarray, stride: int, points: np.ndarray) -> int:
    """Copy every `stride`-th and the last. Of a cluster only the ends count: it may be a step."""
    n = 0
    for i in range(0, len(kinks) + stride - 1, stride):
        kink = kinks[min(i, len(kinks) - 1)]
        if n >= 1 and kink == points[n - 1]:
            continue
        if n >= 2 and kink - points[n - 2] <= _SAME_POINT * abs(kink):
            n -= 1
        points[n] = kink
        n += 1
    return n
