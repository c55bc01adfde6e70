"""How well a plan keeps its floor, and what the floor costs."""

import math
from dataclasses import dataclass
from typing import Any, Self

from risk_rl.measures import Chance, CVaR, RiskMeasure, VaR
from risk_rl.measures.description import describe, describe_floor, restore, restore_floor
from risk_rl.measures.measures import Floor
from risk_rl.planning.estimates import Estimate
from risk_rl.support.files import Record

_ROUNDING = 1e-11  # Relative.


@dataclass(frozen=True, repr=False)
class FloorReport:
    """Printed, it says all this in words.

    Attributes:
        price: The objective that is lost, against the best plan with no floor.
        marginal_price: The mean that one more unit of `safety` would cost, as planning saw it.
            It is 0 where the floor does not bind, and inf where no more is to be had.
    """

    subject_to: Floor
    estimate: Estimate
    objective: RiskMeasure
    price: float
    safety: RiskMeasure
    marginal_price: float

    @property
    def value(self) -> float:
        """The floor's measure of the plan: exact, or else on luck that did not choose it."""
        return self.estimate.value

    @property
    def interval(self) -> tuple[float, float]:
        return self.estimate.low, self.estimate.high

    @property
    def is_sure(self) -> bool:
        """Whether the whole of the 95% interval keeps the floor."""
        return is_kept(self.subject_to, self.estimate.low)

    def saved(self) -> Record:
        return vars(self) | {
            "subject_to": describe_floor(self.subject_to),
            "objective": describe(self.objective),
            "safety": describe(self.safety),
        }

    @classmethod
    def read(cls, saved: Record) -> Self:
        def number(x: Any) -> float:
            return math.nan if x is None else float(x)

        measures: Record = {name: restore(saved[name]) for name in ("objective", "safety")}
        prices: Record = {name: number(saved[name]) for name in ("price", "marginal_price")}
        estimate = Estimate(*map(number, saved["estimate"]))
        return cls(restore_floor(saved["subject_to"]), estimate, **measures, **prices)

    def __repr__(self) -> str:
        return f"{verdict(self.subject_to, self.estimate)} {self.prices}"

    @property
    def prices(self) -> str:
        if not (self.price or self.marginal_price):
            return "The floor has no price: the best plan keeps it anyway."
        price = f"The floor's price is {self.price:.4g} of {name_of(self.objective)}."
        if self.marginal_price == math.inf:
            return f"{price} No more safety is to be had."
        is_chance = isinstance(self.safety, Chance)
        step, size = ("percentage point", 0.01) if is_chance else ("unit", 1)
        return (
            f"{price} One more {step} of {name_of(self.safety)} would cost about "
            f"{size * self.marginal_price:.3g} of the average."
        )


def is_kept(floor: Floor, value: float) -> bool:
    return value >= floor.at_least - _ROUNDING * abs(floor.at_least)


def verdict(floor: Floor, estimate: Estimate, episodes: str = "episodes") -> str:
    """A sentence."""
    if is_kept(floor, estimate.low):
        lead = "It keeps the floor"
    elif is_kept(floor, estimate.value):
        lead = "It probably keeps the floor, but that is not sure"
    else:
        lead = "It may miss the floor" if is_kept(floor, estimate.high) else "It misses the floor"
    found = in_words(floor.measure, estimate, in_percent=True)
    wanted = in_words(floor.measure, Estimate.around(floor.at_least), in_percent=True)
    return f"{lead}: {name_of(floor.measure, episodes)} is {found}, and must be at least {wanted}."


def name_of(measure: RiskMeasure, episodes: str = "episodes") -> str:
    if isinstance(measure, Chance):
        return f"the chance of a total of at least {measure.at_least:g}"
    if isinstance(measure, VaR):
        return f"the total that {100 * measure.alpha:.6g}% of {episodes} reach"
    if isinstance(measure, CVaR) or vars(measure).get("weight"):
        return f"the average of the worst {100 * (1 - vars(measure)['alpha']):.6g}% of {episodes}"
    return "the average"


def in_words(measure: RiskMeasure, estimate: Estimate, in_percent: bool = False) -> str:
    is_percent = in_percent and isinstance(measure, Chance)
    value, low, high = (f"{100 * x:.4g}%" if is_percent else f"{x:z.5g}" for x in estimate)
    return value if low == high else f"{value} (95% interval {low} to {high})"
