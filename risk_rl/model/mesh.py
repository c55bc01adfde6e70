"""Where a real-valued state lies among the points, for kernels.

The *corners* of a state are the points around it. Their weights add up to 1, and give the state as
their weighted mean. A state beyond a grid's end has the corners that it would have at that end.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from risk_rl.compiling import borrow, inline, jit
from risk_rl.model.grid import Grid

ON_A_POINT = 1e-9  # A corner with less weight is only rounding, and planning leaves it out.
_AXIS = np.dtype(
    [
        ("low", np.float64),
        ("high", np.float64),
        ("is_log", np.bool_),
        ("density", np.float64),  # The points in a unit of the value, or of its logarithm.
        ("n", np.int64),
        ("first", np.int64),  # Its first entry in `Mesh.ticks`.
        ("stride", np.int64),  # What one of its steps adds to a point's number.
    ],
    align=True,
)


class Mesh(NamedTuple):
    """A whole-valued part is an axis whose values are always on a point."""

    axes: np.ndarray  # One record for each part.
    ticks: np.ndarray  # The values along each axis, one axis after the other.

    @classmethod
    def of(cls, parts: Sequence[Grid | range]) -> Self:
        axes, sizes = np.zeros(len(parts), _AXIS), [len(part) for part in parts]
        for i, part in enumerate(parts):
            low, high, is_log = part[0], part[-1], isinstance(part, Grid) and part.log
            length = math.log(high / low) if is_log else high - low
            density = (len(part) - 1) / (length or 1)
            place = sum(sizes[:i]), math.prod(sizes[i + 1 :])
            axes[i] = low, high, is_log, density, len(part), *place
        return cls(axes, np.concatenate([list(part) for part in parts], dtype=float))

    def room(self) -> "Corners":
        """For one thread."""
        most = 2 ** len(self.axes)
        return Corners(np.empty(most, np.int64), np.empty(most))

    def interpolate(self, at_points: np.ndarray, states: np.ndarray) -> np.ndarray:
        """From a number for each point to one for each row of `states`."""
        at_points, states = np.array(at_points, float), np.array(states.T, float, order="C")
        return _interpolate(self, self.room(), at_points, states)

    def spread(self, states: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """For each point, its share in the `weights` of the rows of `states`."""
        totals = np.zeros(math.prod(self.axes["n"].tolist()))
        _spread(self, self.room(), np.array(states.T, float, order="C"), weights, totals)
        return totals


class Corners(NamedTuple):
    numbers: np.ndarray
    weights: np.ndarray


@inline
def find_corners(mesh: Mesh, states: np.ndarray, i: int, least: float, corners: Corners) -> int:
    """Write those of column i of `states` whose weight on each axis exceeds `least`. Count them."""
    numbers, weights = corners
    numbers[0], weights[0], n = 0, 1.0, 1
    for part in range(len(mesh.axes)):
        axis = mesh.axes[part]
        below, share = _locate(axis, mesh.ticks, states[part, i])
        if share >= 1 - least:
            below, share = below + 1, 0.0
        for corner in range(n):
            numbers[corner] += below * axis.stride
        if share > least:
            for corner in range(n):
                numbers[n + corner] = numbers[corner] + axis.stride
                weights[n + corner] = weights[corner] * share
                weights[corner] *= 1 - share
            n *= 2
    return n


@inline
def mean_at(corners: Corners, n_corners: int, at_points: np.ndarray) -> float:
    total = 0.0
    for corner in range(n_corners):
        total += corners.weights[corner] * at_points[np.uintp(corners.numbers[corner])]
    return total


@inline
def heaviest(corners: Corners, n_corners: int) -> int:
    """The corner that is nearest."""
    best = 0
    for corner in range(1, n_corners):
        if corners.weights[corner] > corners.weights[best]:
            best = corner
    return best


@inline
def _locate(axis: np.record, ticks: np.ndarray, value: float) -> tuple[int, float]:
    """The last point at or below `value`, and the share of the way from there to the next."""
    if not value > axis.low:
        return 0, 0.0
    if value >= axis.high:
        return axis.n - 1, 0.0
    distance = math.log(value / axis.low) if axis.is_log else value - axis.low
    below = min(int(distance * axis.density), axis.n - 2)
    # Next to a point, rounding may have put it on the wrong side.
    below -= value < ticks[np.uintp(axis.first + below)]
    below += value >= ticks[np.uintp(axis.first + below + 1)]
    left, right = ticks[np.uintp(axis.first + below)], ticks[np.uintp(axis.first + below + 1)]
    return below, (value - left) / (right - left)


@jit
def _interpolate(
    mesh: Mesh, corners: Corners, at_points: np.ndarray, states: np.ndarray
) -> np.ndarray:
    mesh, corners, at_points, states = borrow((mesh, corners, at_points, states))
    found = np.empty(states.shape[1])
    for i in range(len(found)):
        found[i] = mean_at(corners, find_corners(mesh, states, i, ON_A_POINT, corners), at_points)
    return found


@jit
def _spread(
    mesh: Mesh, corners: Corners, states: np.ndarray, weights: np.ndarray, totals: np.ndarray
) -> None:
    mesh, corners, states = borrow((mesh, corners, states))
    for i in range(len(weights)):
        for corner in range(find_corners(mesh, states, i, ON_A_POINT, corners)):
            totals[corners.numbers[corner]] += weights[i] * corners.weights[corner]
