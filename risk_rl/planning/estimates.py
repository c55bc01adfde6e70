"""Measured numbers, each with a 95% confidence interval."""

import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from risk_rl.measures import Chance, RiskMeasure

CONFIDENCE, Z = 0.95, 1.96
_N_SECTIONS = 20  # Enough for a steady spread, and few enough that each section has a tail.


class Estimate(NamedTuple):
    """The ends are equal where the value is exact."""

    value: float
    low: float
    high: float

    @property
    def margin(self) -> float:
        return (self.high - self.low) / 2

    @classmethod
    def around(cls, value: float | np.floating, margin: float = 0.0) -> Self:
        return cls(float(value), float(value - margin), float(value + margin))


UNMEASURED = Estimate(math.nan, -math.inf, math.inf)


def student_t(degrees_of_freedom: int) -> float:
    """The standard errors from an estimate to either end of its interval."""
    from scipy.special import stdtrit

    return float(stdtrit(degrees_of_freedom, (1 + CONFIDENCE) / 2))


def from_repeats(values: Sequence[float]) -> Estimate:
    """The mean of independent measurements of one number."""
    return Estimate.around(np.mean(values), _margin_of_mean(values))


def from_episodes(risk: RiskMeasure, totals: np.ndarray) -> Estimate:
    """Any measure of many episodes' totals, by sectioning: its error shows in parts of them."""
    if isinstance(risk, Chance):
        return wilson(risk(totals), len(totals))
    sections = np.array_split(totals, min(_N_SECTIONS, len(totals)))
    return Estimate.around(risk(totals), _margin_of_mean([*map(risk, sections)]))


def within_range(risk: RiskMeasure, estimate: Estimate) -> Estimate:
    return Estimate(*np.clip(estimate, 0, 1).tolist()) if isinstance(risk, Chance) else estimate


def wilson(share: float, n: float) -> Estimate:
    """An interval for a chance that stays inside [0, 1], and is not empty at a share of 0."""
    centre = (n * share + Z**2 / 2) / (n + Z**2)
    margin = Z * math.sqrt(n * share * (1 - share) + Z**2 / 4) / (n + Z**2)
    return Estimate(share, max(centre - margin, 0.0), min(centre + margin, 1.0))


def margin_of_splits(scores: Sequence[float] | np.ndarray, held_out_share: float) -> float:
    """By Nadeau and Bengio: the splits share their data, whose luck no repeat averages out."""
    n = len(scores)
    inflation = 1 / n + held_out_share / (1 - held_out_share)
    return student_t(n - 1) * math.sqrt(inflation * np.var(scores, ddof=1))


def effective_counts(sums: np.ndarray, squares: np.ndarray) -> np.ndarray:
    """Kish's sample sizes, from the sums of weights and of their squares. 0 where there is none."""
    return np.divide(sums**2, squares, out=np.zeros(len(sums)), where=squares > 0)


def _margin_of_mean(values: Sequence[float]) -> float:
    n = len(values)
    if n == 1:
        return math.inf
    deviation = np.std(np.subtract(values, values[0]), ddof=1)  # Equal values give exactly 0.
    return student_t(n - 1) * float(deviation) / math.sqrt(n)
