"""Stepsize rules: gamma for the quantiles, in units of reward, and eta for Q, at most 1.

Below, n is the iteration and k the number of visits to the cell, this one included. A user picks
one of the first three classes, and its `rule` is the variant that the algorithm calls.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from risk_rl.agents.qbrm.cells import Cell
from risk_rl.compiling import variant
from risk_rl.support.checks import number_in, one_of
from risk_rl.support.files import Record

# An endless problem's `lasting` and `early`, times 1 - discount. Below a half, errors in the values
# would fade more slowly than noise does; far above, noise would decide between close actions.
_ENDLESS = 0.55, 25.0


@dataclass(frozen=True)
class Adaptive:
    """The default, which needs no tuning: rewards of any scale give the same policy.

    gamma is a multiple of 1/k of the cell's mean distance from target to quantile, and a quantile
    never steps past its target. eta is c/k or so. Q is projected above the cell's lowest target.
    """

    def rule(self, horizon: float, discount: float = 1.0) -> "Rule":
        if horizon == math.inf:  # An error in the values fades by 1 - discount with each sweep.
            lasting, early = (np.array([x / (1 - discount)]) for x in _ENDLESS)
            return ScaleFree(1.5 + lasting, early)
        # Each later stage delays a change in this one's target. So far from the horizon a cell must
        # forget faster, and most of all at first, while all the values are still on their way.
        stages_left = np.arange(horizon - 1.0, -1, -1)
        return ScaleFree(1.5 + stages_left**2 / (4 * stages_left + 200), 25 * stages_left)


@dataclass(frozen=True)
class Harmonic:
    """The paper's rule: gamma = quantile / n and eta = q / n.

    A cell is seldom visited, so both must be several times the number of state-action pairs.
    """

    quantile: float
    q: float

    def __post_init__(self) -> None:
        number_in("the stepsize's quantile", self.quantile, "(0, inf)")
        number_in("the stepsize's q", self.q, "(0, inf)")

    def rule(self, horizon: float, discount: float = 1.0) -> "Rule":
        return Scheduled(float(self.quantile), float(self.q), 1.0, by_visits=False)


@dataclass(frozen=True)
class Polynomial(Harmonic):
    """gamma = quantile / k**power and eta = q / k**power."""

    q: float = 1.0
    power: float = 0.8

    def __post_init__(self) -> None:
        super().__post_init__()
        number_in("power", self.power, "(0.5, 1]")

    def rule(self, horizon: float, discount: float = 1.0) -> "Rule":
        return Scheduled(float(self.quantile), float(self.q), float(self.power), by_visits=True)


@variant
class Scheduled(NamedTuple):
    """Plain stochastic approximation, as in the paper."""

    quantile: float
    q: float
    power: float
    by_visits: bool

    def stepsizes(self, t: int, n: int, k: float) -> tuple[float, float]:
        decay = k**-self.power if self.by_visits else 1 / n
        return self.quantile * decay, min(self.q * decay, 1.0)

    def move(self, cell: Cell, i: int, change: float, true: float, target: float) -> float:
        return cell.learned.quantiles[i] + change

    def floor(self, cell: Cell) -> float:
        return -np.inf


@variant
class ScaleFree(NamedTuple):
    """The adaptive rule. At stage t, c = lasting[t] + early[t] / (k + 30)."""

    lasting: np.ndarray
    early: np.ndarray

    def stepsizes(self, t: int, n: int, k: float) -> tuple[float, float]:
        top = self.lasting[t] * (k + 30) + self.early[t]  # eta = c / (k - 1 + c), in one division.
        return self.lasting[t] * (1 / (k + 1)), top / ((k - 1) * (k + 30) + top)

    def move(self, cell: Cell, i: int, change: float, true: float, target: float) -> float:
        """Quantile i after a `change` in units of its distance from `true` targets."""
        learned, u = cell.learned, cell.learned.quantiles[i]
        learned.distances[i] += (abs(true - u) - learned.distances[i]) * (2 / (learned.visits + 1))
        moved = u + change * learned.distances[i] * cell.levels[i].reach
        return max(moved, target) if target < u else min(moved, target)

    def floor(self, cell: Cell) -> float:
        """Without it, an early error would be multiplied by 1 / (1 - alpha) at every stage."""
        return cell.learned.lowest


Rule = Scheduled | ScaleFree
Stepsize = Adaptive | Harmonic | Polynomial
_RULES = {"adaptive": Adaptive, "harmonic": Harmonic, "polynomial": Polynomial}


def describe_stepsize(stepsize: Stepsize) -> Record:
    name = [name for name, kind in _RULES.items() if isinstance(stepsize, kind)][-1]
    return {"rule": name, **vars(stepsize)}


def restore_stepsize(description: Record | str) -> Stepsize:
    numbers = dict(description) if isinstance(description, dict) else {"rule": description}
    try:
        return _RULES[one_of("stepsize rule", numbers.pop("rule", None), _RULES)](**numbers)
    except TypeError as error:
        raise ValueError(f"in stepsize: {error}") from None
