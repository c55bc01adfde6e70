"""The pairs of objective and floor that can be planned for."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from risk_rl.measures import Chance, CVaR, Mean, MeanCVaR, RiskMeasure, VaR
from risk_rl.measures.measures import PAIRS, Floor
from risk_rl.planning.static.floors.grounds import Totals
from risk_rl.planning.static.objectives import MeanAndChance, Objective, objective_for
from risk_rl.planning.thresholds import ThresholdPolicy

_NEIGHBOURS, _MOST_TARGETS = 3, 24
_LEAST_TAIL = 1e-4  # That the points of a curve are chosen for.


class Point(NamedTuple):
    """A policy, with its scores on the ground that it was planned on."""

    policy: ThresholdPolicy
    mean: float
    safety: float
    multiplier: float  # The mean that it would give for a unit of safety.


@dataclass(frozen=True)
class Trade(ABC):
    risk: RiskMeasure  # As the user gave them.
    floor: Floor
    safety: RiskMeasure
    level: float  # Of `bounded`.
    is_on_mean: bool = False  # Whether the floor is on the mean, and safety is maximized.

    @property
    def bounded(self) -> RiskMeasure:
        return Mean() if self.is_on_mean else self.safety

    def bounded_at(self, point: Point) -> float:
        return point.mean if self.is_on_mean else point.safety

    def objective_at(self, point: Point) -> float:
        return point.safety if self.is_on_mean else point.mean

    def payoffs(self, totals: np.ndarray, known: list[Totals]) -> list[np.ndarray]:
        """(totals, 2): their worth to the objective and to the floor. See `_linear_forms`."""
        pairs = [(totals, safety) for safety in self._linear_forms(totals, known)]
        return [np.column_stack(pair[::-1] if self.is_on_mean else pair) for pair in pairs]

    @abstractmethod
    def _linear_forms(self, totals: np.ndarray, known: list[Totals]) -> list[np.ndarray]:
        """Safety is the largest of their means, for policies whose totals are like the `known`."""

    @abstractmethod
    def weighed(self, multiplier: float, target: float) -> Objective:
        """The mean + multiplier * safety. `target` is that of the safest policy."""

    @property
    @abstractmethod
    def stand_in(self) -> RiskMeasure:
        """An objective whose plans go where this one's may, for exploring."""


class _WithCVaR(Trade):
    safety: CVaR

    def weighed(self, multiplier: float, target: float) -> Objective:
        return objective_for(MeanCVaR(self.safety.alpha, multiplier / (1 + multiplier)))

    @property
    def stand_in(self) -> RiskMeasure:
        return MeanCVaR(self.safety.alpha)

    def _linear_forms(self, totals: np.ndarray, known: list[Totals]) -> list[np.ndarray]:
        """One for each target, around the VaRs of the known policies."""
        tail, levels = 1 - self.safety.alpha, np.unique(totals[~np.isnan(totals)])
        ends = np.searchsorted(levels, [VaR(self.safety.alpha)(*one) for one in known])
        places = np.linspace(ends.min() - _NEIGHBOURS, ends.max() + _NEIGHBOURS, _MOST_TARGETS)
        targets = np.unique(levels[places.round().astype(int).clip(0, len(levels) - 1)])
        return [target - np.maximum(target - totals, 0) / tail for target in targets]


class _WithChance(Trade):
    safety: Chance

    def weighed(self, multiplier: float, target: float) -> Objective:
        return MeanAndChance(self.safety, multiplier, target, self._tail)

    def _linear_forms(self, totals: np.ndarray, known: list[Totals]) -> list[np.ndarray]:
        return [(totals >= self.safety.at_least).astype(float)]

    @property
    def stand_in(self) -> RiskMeasure:
        return MeanCVaR(1 - self._tail)

    @property
    def _tail(self) -> float:
        return min(max(1 - self.level, _LEAST_TAIL), 1 - _LEAST_TAIL)


def trade_for(risk: RiskMeasure, floor: object) -> Trade:
    if isinstance(floor, list | tuple | set) and len(floor) == 1:
        (floor,) = floor
    if not isinstance(floor, Floor):
        error = ValueError if isinstance(floor, list | tuple | set) else TypeError
        raise error(
            f"subject_to must be one floor, such as CVaR(0.95) >= -500, got {floor!r}. {PAIRS}"
        )
    match _plain(risk), _plain(floor.measure):
        case Mean(), CVaR() as tail:
            return _WithCVaR(risk, floor, tail, floor.at_least)
        case CVaR() as tail, Mean():
            return _WithCVaR(risk, floor, tail, floor.at_least, is_on_mean=True)
        case Mean(), Chance() as chance:
            return _WithChance(risk, floor, chance, floor.at_least)
        case Mean(), VaR() as quantile:  # VaR is at least x just where x is reached that often.
            return _WithChance(risk, floor, Chance(floor.at_least), quantile.alpha)
    raise ValueError(f"{risk!r} cannot be planned for subject to {floor!r}. {PAIRS}")


def _plain(risk: RiskMeasure) -> RiskMeasure:
    if isinstance(risk, MeanCVaR) and risk.weight in (0, 1):
        return CVaR(risk.alpha) if risk.weight else Mean()
    return risk
