"""The best action at every surplus: the upper envelope of the actions' piecewise linear scores."""

import numpy as np

from risk_rl.compiling import inline
from risk_rl.planning.static.curves import ROUNDING


@inline
def upper_envelope(
    actions: np.ndarray,
    points: np.ndarray,
    scores: np.ndarray,
    values: np.ndarray,
    vertices: np.ndarray,
) -> int:
    """Write a vertex at each point and wherever the best action changes, and count them.

    Actions are compared by `scores`, and a vertex takes the best one's entry in `values`. Both have
    a row for each of `actions` and a column for each point. The earlier row wins a tie.
    """
    best, n = _best_at(scores, len(actions), 0), 0
    for j in range(len(points)):
        next_best = _best_at(scores, len(actions), j)
        fraction = 0.0  # Of the way from the last point to this one.
        while best != next_best:
            best, crossing = _first_to_overtake(scores, len(actions), j, best, next_best)
            fraction = max(fraction, crossing)
            vertices[n].surplus = _between(points[j - 1], points[j], fraction)
            vertices[n].value = _between(values[best, j - 1], values[best, j], fraction)
            vertices[n].action = actions[best]
            n += 1
        vertices[n].surplus = points[j]
        vertices[n].value = values[best, j]
        vertices[n].action = actions[best]
        n += 1
    return n


@inline
def _best_at(scores: np.ndarray, n_rows: int, j: int) -> int:
    best = 0
    for row in range(1, n_rows):
        if _beats(scores[row, j], scores[best, j]):
            best = row
    return best


@inline
def _first_to_overtake(
    scores: np.ndarray, n_rows: int, j: int, leader: int, winner: int
) -> tuple[int, float]:
    """Between points j - 1 and j: its row, and the fraction of the way at which it does."""
    first, earliest = winner, _crossing(scores, j, leader, winner)
    for row in range(n_rows):
        if _beats(scores[row, j], scores[leader, j]):
            fraction = _crossing(scores, j, leader, row)
            if fraction < earliest:
                first, earliest = row, fraction
    return first, earliest


@inline
def _crossing(scores: np.ndarray, j: int, leader: int, rival: int) -> float:
    lead = scores[leader, j - 1] - scores[rival, j - 1]
    deficit = scores[rival, j] - scores[leader, j]
    if deficit <= 0:  # It only draws level, and wins the tie.
        return 1.0
    return max(lead, 0.0) / (max(lead, 0.0) + deficit)


@inline
def _beats(score: float, other: float) -> bool:
    return score - other > ROUNDING * abs(other)


@inline
def _between(low: float, high: float, fraction: float) -> float:
    """From the nearer end, so that rounding never passes it."""
    if fraction < 0.5:
        return low + fraction * (high - low)
    return high - (1 - fraction) * (high - low)
