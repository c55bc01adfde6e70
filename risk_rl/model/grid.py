"""The `Grid` class."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from risk_rl.support.checks import number_in, whole_number
from risk_rl.support.memory import require_memory

_FINEST = 1e-12  # The least distance between points, relative to their size.


@dataclass(frozen=True)
class Grid:
    """A real-valued part of a state or an action, which is planned at n points from low to high.

    A state may lie anywhere, and an action anywhere from low to high. With `log`, the points have
    equal ratios in place of equal distances.

    >>> Grid(1, 100, 3, log=True).points.tolist()
    [1.0, 10.0, 100.0]
    """

    low: float
    high: float
    n: int
    log: bool = False

    def __post_init__(self) -> None:
        low = number_in("a Grid's low, which must be finite,", self.low)
        high = number_in("a Grid's high, which must be finite,", self.high)
        n = whole_number("a Grid's n, its number of points,", self.n, 2)
        if self.log not in (True, False):
            raise ValueError(f"a Grid's log must be True or False, got {self.log!r}")
        if low > high:
            raise ValueError(
                f"a Grid's low must be below its high, got {low:g}, {high:g}; swap them"
            )
        if self.log and low <= 0 <= high:
            raise ValueError(
                f"a logarithmic Grid cannot reach 0, got {low:g} to {high:g}; keep to one side of "
                "0, such as with a small positive low, or leave out log=True"
            )
        require_memory(8.0 * n, f"a Grid of {n:,} points")
        if not _FINEST * max(abs(low), abs(high)) < (high - low) / n < np.inf:
            raise ValueError(
                f"a Grid from {low!r} to {high!r} has no room for {n:,} points; put its low "
                "clearly below its high"
            )
        vars(self).update(low=low, high=high, n=n, log=bool(self.log))

    @cached_property
    def points(self) -> np.ndarray:
        points = (np.geomspace if self.log else np.linspace)(self.low, self.high, self.n)
        points.flags.writeable = False
        return points

    def __len__(self) -> int:
        return self.n

    def __getitem__(self, i: int) -> float:
        return float(self.points[i])

    def __iter__(self) -> Iterator[float]:
        return iter(self.points.tolist())
