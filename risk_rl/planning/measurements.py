"""A score that was cross-validated on a log, and the interval that follows from it."""

import math
from dataclasses import dataclass, field, fields
from typing import Any, Self

import numpy as np

from risk_rl.model.splits import N_FOLDS
from risk_rl.planning.estimates import Estimate, margin_of_splits


@dataclass(frozen=True)
class Measurement:
    """Those of one log can be added and scaled, which pairs them split by split."""

    value: float
    by_split: np.ndarray = field(default_factory=lambda: np.empty(0))  # Only their spread counts.
    # How far the truth may lie from `value`, and which way, for reasons that the spread misses:
    lowered: float = 0.0  # The value is the least of several estimates.
    learning: float = 0.0  # The policy had more rows than its refits.
    slow_bias: float = 0.0  # Few rows show too little of a tail.
    unseen: float = 0.0  # The log may have been spared some shocks.
    # And either way:
    stand_ins: float = 0.0  # Some cells had no held-out rows.
    untried: float = 0.0  # Some actions were never logged. It never cancels between two policies.

    def __add__(self, other: Self) -> Self:
        return type(self)(*(getattr(self, f.name) + getattr(other, f.name) for f in fields(self)))

    def __rmul__(self, factor: float) -> Self:
        scaled: dict[str, Any] = {f.name: factor * getattr(self, f.name) for f in fields(self)}
        scaled["untried"] = abs(scaled["untried"])
        return type(self)(**scaled)

    def __sub__(self, other: Self) -> Self:
        return self + -1 * other

    @property
    def estimate(self) -> Estimate:
        if not len(self.by_split):
            return Estimate(self.value, -math.inf, math.inf)
        luck = margin_of_splits(self.by_split, 1 / N_FOLDS)

        def reach(way: int) -> float:
            chance = math.hypot(luck, max(way * self.unseen, 0), self.stand_ins)
            bias = sum(max(way * x, 0) for x in (self.lowered, self.learning, self.slow_bias))
            return chance + bias + self.untried

        return Estimate(*map(float, (self.value, self.value - reach(-1), self.value + reach(1))))
