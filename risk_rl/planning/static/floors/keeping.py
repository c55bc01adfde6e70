"""A plan that keeps its floor on luck that did not plan it, with a report on the floor."""

import math
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from risk_rl.measures import Mean, RiskMeasure
from risk_rl.planning.estimates import Estimate
from risk_rl.planning.floor_report import FloorReport, in_words
from risk_rl.planning.plan import StaticPlan
from risk_rl.planning.static.floors.frontier import Frontier, reaches
from risk_rl.planning.static.floors.grounds import Ground
from risk_rl.planning.static.floors.trades import Point, Trade
from risk_rl.planning.static.objectives import Objective, objective_for
from risk_rl.planning.thresholds import ThresholdPolicy

# A measure of a policy's totals. The objective is what would plan its like from other data.
Measuring = Callable[[ThresholdPolicy, Objective, RiskMeasure], Estimate]
_MOST_CHECKS = 5
_SLACK = 1.5  # In margins of the check. A plan with no more than this to spare is not loosened.
_ALLOWANCE = (
    0.15  # In margins too: how far above the floor a new aim is. It doubles with each miss.
)


class Witness(NamedTuple):
    """Where policies are measured."""

    choosing: Measuring
    reporting: Measuring  # On yet other luck.
    plan_of: Callable[[ThresholdPolicy], StaticPlan]
    # With little data, a plan that was sure to keep its floor would give up far too much.
    can_be_sure: bool = True


class Outcome(NamedTuple):
    plan: StaticPlan
    complaint: str = ""  # Why it may not keep the floor.
    is_hopeless: bool = False
    like: Objective | None = None  # What would plan its like from other data.

    def accepted(self) -> StaticPlan:
        if self.is_hopeless:
            raise ValueError(self.complaint)
        if self.complaint:
            warnings.warn(self.complaint, stacklevel=3)
        return self.plan


def plan_under_floor(trade: Trade, ground: Ground, witness: Witness) -> Outcome:
    """Where no policy keeps it, the plan is the one that comes closest."""
    frontier = Frontier(trade, ground)
    point, estimate = checked_best(trade, frontier, witness.choosing, witness.can_be_sure)

    def report(point: Point, risk: RiskMeasure) -> Estimate:
        return witness.reporting(point.policy, _planner_of(point, trade, frontier), risk)

    plan = replace(
        witness.plan_of(point.policy),
        measurement=partial(report, point, trade.risk),
        floor_measurement=partial(_report_on, trade, frontier, point, report),
    )
    like = _planner_of(point, trade, frontier)
    if reaches(estimate.low if witness.can_be_sure else estimate.value, trade.level):
        return Outcome(plan, like=like)
    is_hopeless = not reaches(max(estimate.value, trade.bounded_at(point)), trade.level)
    if trade.floor.measure != trade.bounded and is_hopeless:  # A floor on VaR.
        objective = objective_for(trade.floor.measure)
        found = [witness.choosing(x, objective, objective.risk) for x in ground.policies(objective)]
        best = in_words(trade.floor.measure, max(found))
    else:
        best = in_words(trade.bounded, estimate)
    verdict = "keeps" if is_hopeless else "is sure to keep"
    complaint = f"no policy {verdict} {trade.floor!r}; the best possible is {best}. Lower the floor"
    return Outcome(plan, complaint, is_hopeless, like)


def checked_best(
    trade: Trade, frontier: Frontier, measuring: Measuring, can_be_sure: bool
) -> tuple[Point, Estimate]:
    """Each check shows how far the ground's scores are off, and the next aim allows for that."""

    def check(point: Point) -> Estimate:
        return measuring(point.policy, _planner_of(point, trade, frontier), trade.bounded)

    aim, allowance = trade.level, _ALLOWANCE
    checked: list[tuple[Point, Estimate]] = []
    passed: list[tuple[Point, Estimate]] = []
    for _ in range(_MOST_CHECKS):
        point = frontier.best(aim)
        if any(point.policy.acts_as(earlier.policy) for earlier, _ in checked):
            break
        checked.append((point, estimate := check(point)))
        relied_on = estimate.low if can_be_sure else estimate.value
        margin = estimate.value - relied_on
        if reaches(relied_on, trade.level):
            passed.append(checked[-1])
            if relied_on - trade.level <= _SLACK * estimate.margin or len(passed) > 1:
                break
        elif passed:
            break
        else:
            allowance *= 2
        aim = trade.bounded_at(point) + trade.level - relied_on + allowance * margin
    if passed:
        return max(passed, key=lambda one: trade.objective_at(one[0]))
    known = (estimate for point, estimate in checked if point is frontier.furthest)
    return frontier.furthest, next(known, None) or check(frontier.furthest)


def _planner_of(point: Point, trade: Trade, frontier: Frontier) -> Objective:
    if 0 < point.multiplier < math.inf:
        return trade.weighed(point.multiplier, frontier.safest.policy.target)
    return objective_for(trade.safety if point.multiplier > 0 else Mean())


def _report_on(
    trade: Trade,
    frontier: Frontier,
    point: Point,
    measured: Callable[[Point, RiskMeasure], Estimate],
    own_value: Callable[[], float],
) -> FloorReport:
    is_free = point is frontier.free
    price = 0.0 if is_free else measured(frontier.free, trade.risk).value - own_value()
    marginal = 0.0 if is_free and not trade.is_on_mean else frontier.marginal_price(point)
    estimate = measured(point, trade.floor.measure)
    return FloorReport(trade.floor, estimate, trade.risk, price, trade.safety, marginal)
