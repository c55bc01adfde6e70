"""Piecewise linear functions of the surplus.

A curve is an array of pieces from left to right. The first reaches to -inf and the last to +inf,
with the utility's slopes. Every other end of a piece is a kink.
"""

import math
from typing import NamedTuple

import numpy as np

from risk_rl.compiling import helper, inline

PIECE = np.dtype(
    [
        ("end", np.float64),
        ("anchor", np.float64),  # Its end that is nearer to 0, where there are more digits.
        ("value", np.float64),  # At the anchor.
        ("slope", np.float64),
        ("importance_so_far", np.float64),  # Of all kinks up to its end; see `_log_odds`.
    ]
)
# A point that a curve goes through, with the action that is best from there on.
VERTEX = np.dtype([("surplus", np.float64), ("value", np.float64), ("action", np.int64)])
ROUNDING = 1e-14  # A relative difference that the rounding in a long sum can explain.
_STEP_WIDTH = 1e-200  # A curve is continuous, so a step is a ramp that is too narrow to matter.
# Chances of missing the target below this share of the tail are not told apart, and likewise
# chances of meeting it below this share of the rest. Few episodes are ever that safe or that lost.
_NEARLY_SAFE, _NEARLY_LOST = 0.001, 0.1


class Utility(NamedTuple):
    """What the final surplus is worth: a line for a missed target, and one for a met target."""

    slope_below: float
    slope_above: float
    step: float  # What missing the target costs, by however little.
    tail: float  # The chance of missing it that the objective expects: 1 - alpha.


@inline
def utility_vertices(utility: Utility, vertices: np.ndarray) -> int:
    """Write those of the utility itself, and count them."""
    vertices[0].surplus, vertices[0].value = -_STEP_WIDTH, -utility.step
    vertices[1].surplus, vertices[1].value = 0.0, 0.0
    if utility.step:
        return 2
    vertices[0].surplus = 0.0
    return 1


@inline
def evaluate_curve(curve: np.ndarray, points: np.ndarray, shift: float, values: np.ndarray) -> None:
    """Fill `values` with the curve at each of the sorted `points` plus `shift`."""
    i = np.uintp(0)  # Unsigned, so that numba adds no wrap-around check.
    for j in range(len(points)):
        surplus = points[j] + shift
        while curve[i].end <= surplus:
            i += np.uintp(1)
        values[j] = curve[i].value + curve[i].slope * (surplus - curve[i].anchor)


@helper
def connect(vertices: np.ndarray, utility: Utility, curve: np.ndarray) -> int:
    """Fill `curve` with the pieces through sorted `vertices`, and count them.

    The vertices that are kinks move to the front, so that vertex i is the end of piece i.
    """
    tolerance = ROUNDING
    n_kinks = _keep_kinks(vertices, utility, tolerance)
    while n_kinks >= len(curve):  # The slightest ones must make room.
        tolerance *= 10
        n_kinks = _keep_kinks(vertices[:n_kinks], utility, tolerance)

    for i in range(n_kinks + 1):
        left, right, piece = vertices[max(i - 1, 0)], vertices[min(i, n_kinks - 1)], curve[i]
        piece.end = right.surplus
        if i == 0:
            piece.slope = utility.slope_below
        elif i == n_kinks:
            piece.slope, piece.end = utility.slope_above, np.inf
        else:
            piece.slope = (right.value - left.value) / (right.surplus - left.surplus)
        anchor = left if abs(left.surplus) <= abs(right.surplus) else right
        piece.anchor, piece.value = anchor.surplus, anchor.value

    so_far, safe = 0.0, _level(utility, vertices[n_kinks - 1])
    before = _log_odds(utility, curve[0].slope, safe - _level(utility, vertices[0]))
    for i in range(n_kinks):
        following = vertices[min(i + 1, n_kinks - 1)]
        middle = (_level(utility, vertices[i]) + _level(utility, following)) / 2
        after = _log_odds(utility, curve[i + 1].slope, safe - middle)
        so_far += abs(after - before)
        curve[i].importance_so_far = so_far
        before = after
    return n_kinks + 1


@inline
def _keep_kinks(vertices: np.ndarray, utility: Utility, tolerance: float) -> int:
    """Drop the vertices that lie on a line with their neighbours, and count the rest."""
    n_kept = 0
    for i in range(len(vertices)):
        here = vertices[i]
        run_before = run_after = np.inf
        slope_before, slope_after = utility.slope_below, utility.slope_above
        if n_kept:
            run_before = here.surplus - vertices[n_kept - 1].surplus
            slope_before = (here.value - vertices[n_kept - 1].value) / run_before
        if i + 1 < len(vertices):
            run_after = vertices[i + 1].surplus - here.surplus
            slope_after = (vertices[i + 1].value - here.value) / run_after
        if run_after == 0:
            continue
        bend = abs(slope_after - slope_before) * min(run_before, run_after)
        size = abs(here.value) + abs(utility.slope_below * here.surplus)
        is_only_one = n_kept == 0 and i + 1 == len(vertices)
        if is_only_one or bend > tolerance * size:
            vertices[n_kept] = here
            n_kept += 1
    return n_kept


@inline
def _level(utility: Utility, vertex: np.record) -> float:
    """Its value, less the part that the surplus itself is worth."""
    return vertex.value - utility.slope_above * vertex.surplus


@inline
def _log_odds(utility: Utility, slope: float, drop: float) -> float:
    """Of missing the target, where the curve has this slope and is so far below its safe level.

    Under a step, the drop gives that chance. Under a hinge, the slope is linear in it.
    A kink is as important as the change that it makes to them. That has no unit of reward in it,
    so a rare outcome counts by its chance alone, however large it is.
    """
    if utility.step:
        chance = drop / utility.step
    else:
        chance = (slope - utility.slope_above) / (utility.slope_below - utility.slope_above)
    chance = min(max(chance, 0.0), 1.0)
    missing = chance + _NEARLY_SAFE * utility.tail
    meeting = 1 - chance + _NEARLY_LOST * (1 - utility.tail)
    return math.log(missing / meeting)
