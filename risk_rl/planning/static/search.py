"""A table with the settings of its recursions, in which an objective looks for policies."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from risk_rl.planning.static.caution import Caution
from risk_rl.planning.static.curves import Utility
from risk_rl.planning.static.exponential import EntropicSolution, solve_entropic
from risk_rl.planning.static.surplus import SurplusSolution, points_within, solve_surplus
from risk_rl.planning.static.table import Table
from risk_rl.planning.thresholds import ThresholdPolicy

# The points of a curve. A small table gets as many as this work allows, and so an exact answer.
_WORK, _MOST_POINTS = 1e7, 2**15
# Interpolation adds a little variance at each stage, by the square of the points' spacing. So the
# fewest points grow with the root of the number of stages.
_POINTS_PER_ROOT_STAGE, _FEWEST_POINTS = 40, 160


class Recursions(Protocol):
    """What an objective needs of a search. `Search` explains each."""

    @property
    def caution(self) -> Caution: ...
    @property
    def neutral(self) -> EntropicSolution: ...
    @property
    def neutral_policy(self) -> ThresholdPolicy: ...
    @property
    def is_large(self) -> bool: ...
    def entropic(self, aversion: float) -> EntropicSolution: ...
    def maximize(self, utility: Utility, fineness: int = 1) -> SurplusSolution: ...


@dataclass(frozen=True)
class Search:
    """Without `n_points` for each curve, it takes as many as suit the table."""

    table: Table
    caution: Caution = Caution()  # noqa: RUF009 (immutable)
    n_points: int | None = None

    @cached_property
    def neutral(self) -> EntropicSolution:
        return self.entropic(0.0)

    @cached_property
    def neutral_policy(self) -> ThresholdPolicy:
        return ThresholdPolicy.of_table(self.neutral.policy)

    @cached_property
    def is_large(self) -> bool:
        """Whether even the fewest points take all the work that is allowed."""
        return self._affordable_points <= self.fewest_points

    def entropic(self, aversion: float) -> EntropicSolution:
        return solve_entropic(self.table, aversion, self.caution)

    def maximize(self, utility: Utility, fineness: int = 1) -> SurplusSolution:
        """`fineness` multiplies the points."""
        suitable = fineness * max(self._affordable_points, self.fewest_points)
        n_points = self.n_points or min(suitable, _MOST_POINTS)
        return solve_surplus(self.table, utility, self.caution, n_points, self.neutral.scores)

    @cached_property
    def _affordable_points(self) -> int:
        return points_within(self.table, _WORK)

    @cached_property
    def fewest_points(self) -> int:
        """Under a discount, late stages count for less."""
        n_stages = np.sum(self.table.discount ** np.arange(len(self.table.allowed)))
        return max(int(_POINTS_PER_ROOT_STAGE * math.sqrt(n_stages)), _FEWEST_POINTS)
