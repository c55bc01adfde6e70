"""Stepsize rules: gamma for the quantiles, in units of reward, and eta for Q, at most 1.

Below, n is the iteration and k the number of visits to the cell, this one included.
"""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from risk_rl.checks import number_in
from risk_rl.compiling import inline

ADAPTIVE, HARMONIC, POLYNOMIAL = range(3)


@dataclass(frozen=True)
class Adaptive:
    """The default, which needs no tuning: rewards of any scale give the same policy.

    gamma is a multiple of 1/k of the cell's mean distance from target to quantile, and a quantile
    never steps past its target. eta is c/k or so. Q is projected above the cell's lowest target.
    """

    kind: ClassVar[int] = ADAPTIVE


@dataclass(frozen=True)
class Harmonic:
    """The paper's rule: gamma = quantile / n and eta = q / n.

    A cell is seldom visited, so both must be several times the number of state-action pairs.
    """

    quantile: float
    q: float
    kind: ClassVar[int] = HARMONIC

    def __post_init__(self) -> None:
        number_in("the stepsize's quantile", self.quantile, "(0, inf)")
        number_in("the stepsize's q", self.q, "(0, inf)")


@dataclass(frozen=True)
class Polynomial(Harmonic):
    """gamma = quantile / k**power and eta = q / k**power."""

    q: float = 1.0
    power: float = 0.8
    kind: ClassVar[int] = POLYNOMIAL

    def __post_init__(self) -> None:
        super().__post_init__()
        number_in("power", self.power, "(0.5, 1]")


Stepsize = Adaptive | Harmonic | Polynomial
STEPSIZES: dict[str, Any] = {"adaptive": Adaptive, "harmonic": Harmonic, "polynomial": Polynomial}


def as_numbers(rule: Stepsize) -> tuple[int, float, float, float] | None:
    """None for the adaptive rule, so that its kernel is compiled without the others."""
    if not isinstance(rule, Adaptive | Harmonic):
        raise TypeError(
            f"stepsize must be Adaptive(), Harmonic(...) or Polynomial(...), got {rule!r}"
        )
    quantile, q, power = (float(getattr(rule, name, 1)) for name in ("quantile", "q", "power"))
    return None if rule.kind == ADAPTIVE else (rule.kind, quantile, q, power)


def lags(horizon: int) -> np.ndarray:
    """(horizon, 2): what the adaptive rule adds to c for good, and what it adds early on.

    Each later stage delays a change in this one's target. So far from the horizon a cell must
    forget faster, and most of all at first, while all the values are still on their way.
    """
    stages_left = np.arange(horizon)[::-1]
    return np.column_stack([stages_left**2 / (4 * stages_left + 200), 25 * stages_left])


@inline
def stepsizes(rule: Any, n: int, k: float, lag: np.ndarray) -> tuple[float, float]:
    """(gamma, eta). The adaptive gamma has yet to be multiplied by the cell's mean distance."""
    if rule is None:
        # eta = c / (k - 1 + c) with c = 1.5 + lag[0] + lag[1] / (k + 30), in one division.
        top = (1.5 + lag[0]) * (k + 30) + lag[1]
        return (1.5 + lag[0]) * (1 / (k + 1)), top / ((k - 1) * (k + 30) + top)
    kind, quantile, q, power = rule
    decay = 1 / n if kind == HARMONIC else k**-power
    return quantile * decay, min(q * decay, 1.0)
