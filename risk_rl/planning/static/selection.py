"""Choosing among candidate policies by measuring them, and stating the winner's value.

Candidates are compared on other noise than they were planned on, and the winner's value is measured
on yet other noise. So neither planning nor this choice flatters it.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TypeVar

from risk_rl.envs.spaces import Spaces
from risk_rl.measures import RiskMeasure
from risk_rl.model import Model
from risk_rl.planning.cross_validation import Refit, RoughRefit, held_out_value
from risk_rl.planning.estimates import Estimate
from risk_rl.planning.grids.acting import GridPolicy
from risk_rl.planning.plan import StaticPlan
from risk_rl.planning.static.curves import ROUNDING
from risk_rl.planning.static.floors.keeping import Witness
from risk_rl.planning.static.objectives import ByTotals, Objective, Sampling, objective_for
from risk_rl.planning.static.search import Search
from risk_rl.planning.static.spans import Span
from risk_rl.planning.static.table import table_of
from risk_rl.planning.thresholds import ThresholdPolicy

Candidate = TypeVar("Candidate")
# As shares of the effort that the winner's value gets:
_GLANCE = 0.02  # Enough if the favourite is clearly ahead, as it mostly is.
_CLOSE_LOOK = 0.5
# Added to the seed, so that neither meets the noise of planning, or a seed that a user would pick.
_CHOOSING_SEED, _MEASURING_SEED = 2**32, 2**33


def candidates_for(objective: Objective, search: Search) -> list[ThresholdPolicy]:
    """The objective's own, and then the risk-neutral policy unless it is one of them."""
    found = objective.policies(search)
    if any(policy.acts_as(search.neutral_policy) for policy in found):
        return found
    return [*found, search.neutral_policy]


def best_plan(
    span: Span,
    risk: RiskMeasure,
    candidates: list[ThresholdPolicy],
    sampling: Sampling,
    refit: Refit,
) -> StaticPlan:
    """The candidate that measures best. Its value is measured when it is first asked for.

    On a log's model, `refit` makes a plan from part of the rows as the candidates were made.
    """
    objective, completed = objective_for(risk), [*map(span.completed, candidates)]
    best = _best_of(completed, partial(_measure, span.guarded, objective), _choosing(sampling))
    plan = _plan_of(span.model, risk, best)
    if span.model.log:  # It has no other luck than that of its rows, so some of them are held out.
        arguments = span.model, plan, objective.risk, refit, sampling.seed
        return plan.with_estimate(partial(held_out_value, *arguments))
    return plan.with_estimate(partial(_measure, span.whole, objective, best, _measuring(sampling)))


def best_plan_on_grid(
    span: Span, risk: RiskMeasure, candidates: list[GridPolicy], sampling: Sampling
) -> StaticPlan:
    """The same. Every measure is taken of episodes, since only those follow the true process."""
    objective = objective_for(risk)

    def measure(model: Model, policy: GridPolicy, sampling: Sampling) -> Estimate:
        return objective.on_episodes(model, policy.choose, sampling)

    completed = [one.following(span.completed(one.thresholds)) for one in candidates]
    best = _best_of(completed, partial(measure, span.guarded), _choosing(sampling))
    plan = replace(_plan_of(span.model, risk, best.thresholds), on_grid=best)
    return plan.with_estimate(partial(measure, span.whole, best, _measuring(sampling)))


def favourite_plan(model: Model, objective: Objective) -> StaticPlan:
    """A finite model's first candidate, unmeasured. It is quick, for refitting to part of a log."""
    span = Span.of(model, n_scenarios=1, seed=0)
    search = Search(table_of(span.guarded, n_scenarios=1, seed=0))
    favourite = objective.policies(replace(search, n_points=search.fewest_points))[0]
    return _plan_of(model, objective.risk, span.completed(favourite))


def rough_refit(like: Objective) -> Refit:
    return RoughRefit(partial(favourite_plan, objective=like))


def witness_of(
    span: Span,
    risk: RiskMeasure,
    sampling: Sampling,
    completed: Callable[[ThresholdPolicy], ThresholdPolicy] = lambda policy: policy,
    acting: Callable[[ThresholdPolicy], GridPolicy] | None = None,
) -> Witness:
    """For a floor's policies, once they are `completed`. A `Grid` needs `acting`."""

    def plan_of(policy: ThresholdPolicy) -> StaticPlan:
        policy = span.completed(completed(policy))
        return replace(_plan_of(span.model, risk, policy), on_grid=acting and acting(policy))

    def measured(
        sampling: Sampling, policy: ThresholdPolicy, planner: Objective, measure: RiskMeasure
    ) -> Estimate:
        plan = plan_of(policy)
        if span.model.log:
            return held_out_value(span.model, plan, measure, rough_refit(planner), sampling.seed)
        if plan.on_grid:
            return ByTotals(measure).on_episodes(span.whole, plan.on_grid.choose, sampling)
        return _measure(span.whole, ByTotals(measure), plan.thresholds, sampling)

    choosing, reporting = (partial(measured, x(sampling)) for x in (_choosing, _measuring))
    return Witness(choosing, reporting, plan_of, can_be_sure=not span.model.log)


def _choosing(sampling: Sampling) -> Sampling:
    return sampling._replace(seed=sampling.seed + _CHOOSING_SEED)


def _measuring(sampling: Sampling) -> Sampling:
    return sampling._replace(seed=sampling.seed + _MEASURING_SEED)


def _best_of(
    candidates: list[Candidate],
    measure: Callable[[Candidate, Sampling], Estimate],
    sampling: Sampling,
) -> Candidate:
    """All meet the same noise. The earlier wins where the measurement cannot tell."""
    if len(candidates) == 1:
        return candidates[0]

    def measured(effort: float) -> list[Estimate]:
        return [measure(one, sampling._replace(effort=effort)) for one in candidates]

    favourite, *rivals = measured(_GLANCE)
    if all(rival.high < favourite.low for rival in rivals):
        return candidates[0]
    estimates = measured(_CLOSE_LOOK)
    best = max(estimates, key=lambda estimate: estimate.value)
    enough = best.low - ROUNDING * abs(best.low)
    is_good_enough = [estimate.value >= enough for estimate in estimates]
    return candidates[is_good_enough.index(True)]


def _measure(
    model: Model, objective: Objective, policy: ThresholdPolicy, sampling: Sampling
) -> Estimate:
    if model.dynamics.outcomes:  # It is finite, so its table is the truth.
        return objective.on_table(
            table_of(model, sampling.n_scenarios, sampling.seed), policy, sampling
        )
    return objective.on_fresh_noise(model, policy, sampling)


def _plan_of(model: Model, risk: RiskMeasure, policy: ThresholdPolicy) -> StaticPlan:
    digest = model.log.digest if model.log else None
    return StaticPlan(risk, policy, Spaces.of_model(model), model.discount, trained_on=digest)
