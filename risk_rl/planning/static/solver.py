"""From a problem and a measure to a plan: find candidates, measure them, and keep the best.

A recursion interpolates, and on a sampled model it knows only its own draws. So its figures are
never reported. Candidates are compared on other noise than they were planned on, and the winner's
value is measured on yet other noise.
"""

import math
import warnings
from dataclasses import replace
from functools import partial

import numpy as np

from risk_rl.checks import whole_number
from risk_rl.envs.spaces import Spaces
from risk_rl.envs.stack import Problem, model_of
from risk_rl.measures import MeanCVaR, RiskMeasure
from risk_rl.model import Model
from risk_rl.planning.cross_validation import held_out_value
from risk_rl.planning.estimates import Estimate, from_episodes
from risk_rl.planning.plan import StaticPlan
from risk_rl.planning.static.objectives import Luck, Objective, objective_for
from risk_rl.planning.static.search import Search
from risk_rl.planning.static.table import table_of
from risk_rl.planning.static.totals import sampled_totals
from risk_rl.planning.thresholds import ThresholdPolicy

# Of a full measurement. The first is a glance, which is enough if the favourite is clearly ahead.
_GLANCE, _CHOOSING_EFFORT = 0.02, 0.5
# Added to the seed, so that neither meets the noise of planning, or a seed that a user would pick.
_CHOOSING_SEED, _MEASURING_SEED = 2**32, 2**33
_EQUALLY_GOOD = 1e-14  # A relative difference in value that only rounding has made.
# A plan is contradicted if it falls short of its table's promise by this many 95% margins. Choosing
# the best actions on one set of draws flatters them by about one.
_CONTRADICTION = 3.0
_PROMISE_EFFORT = 0.05
_PROMISE_EPISODES = (1000, 50_000)  # Above this, a table's merged outcomes err more than its luck.
_MORE_SCENARIOS = 8  # The factor for planning again after a contradiction,
_MOST_CALLS = 3e9  # as long as that calls the model no more often than this,
_MOST_SCENARIOS = 5_000_000  # and the scenarios stay within this.


def solve_static(
    problem: Problem, risk: RiskMeasure, n_scenarios: int = 50_000, seed: int = 0
) -> StaticPlan:
    """The policy with the best `risk` of the episode's total reward.

    It takes Mean, VaR, CVaR, MeanCVaR, Entropic and EVaR. A finite model is solved as it is, and
    any other on `n_scenarios` draws for each stage, or on more if fresh episodes contradict those.
    """
    return _solve(model_of(problem), risk, n_scenarios, seed, None)


def solve_static_cvar(
    problem: Problem,
    alpha: float = 0.99,
    weight: float = 1.0,
    n_scenarios: int = 50_000,
    seed: int = 0,
    n_points: int | None = None,
) -> StaticPlan:
    """`solve_static` for `MeanCVaR(alpha, weight)`, at `n_points` earnings in each (t, state)."""
    n_points = None if n_points is None else whole_number("n_points", n_points, 16)
    return _solve(model_of(problem), MeanCVaR(alpha, weight), n_scenarios, seed, n_points)


def _solve(
    model: Model, risk: RiskMeasure, n_scenarios: int, seed: int, n_points: int | None
) -> StaticPlan:
    objective_for(risk)  # Refuse before the wait.
    return Solver(model, n_scenarios, seed, n_points).plan(risk)


class Solver:
    """Plans on one model, for any objective. Its table is made once."""

    def __init__(
        self, model: Model, n_scenarios: int, seed: int, n_points: int | None = None
    ) -> None:
        self._model, self._n_scenarios, self._seed = model, n_scenarios, seed
        self._search = Search(table_of(model, n_scenarios, seed), n_points=n_points)

    def plan(self, risk: RiskMeasure) -> StaticPlan:
        model, objective = self._model, objective_for(risk)
        candidates = candidates_for(objective, self._search)
        plan = best_plan(model, risk, candidates, self._n_scenarios, self._seed)
        if model.dynamics.outcomes:
            return plan
        promise = self._promise(objective, candidates[0])
        if _keeps(promise, plan.value):
            return plan
        more = _MORE_SCENARIOS * self._n_scenarios
        if self._can_afford(more):
            return Solver(model, more, self._seed, self._search.n_points).plan(risk)
        warnings.warn(
            f"the plan's {self._n_scenarios:,} scenarios promised {promise.value:.6g}, and fresh "
            f"episodes give {plan.value:.6g}, so the scenarios may have missed a rare disaster, "
            f"and a better plan may exist; raise n_scenarios (--scenarios) to {more:,} or more",
            stacklevel=4,
        )
        return plan

    def _promise(self, objective: Objective, policy: ThresholdPolicy) -> Estimate:
        """A policy's value on the table, give or take the luck in that many scenarios."""
        table, rng = self._search.table, np.random.default_rng(self._seed)
        _, totals, chances = sampled_totals(table, policy, rng)
        n_episodes = int(np.clip(self._n_scenarios, *_PROMISE_EPISODES))
        drawn = from_episodes(objective.risk, rng.choice(totals, n_episodes, p=chances))
        margin = (drawn.high - drawn.value) * math.sqrt(max(n_episodes / self._n_scenarios, 1))
        promised = objective.on_table(table, policy, Luck(self._seed, 1, _PROMISE_EFFORT))
        return Estimate.around(promised.value, margin + promised.high - promised.value)

    def _can_afford(self, n_scenarios: int) -> bool:
        n_calls = n_scenarios * np.count_nonzero(self._search.table.allowed)
        is_small = n_calls <= _MOST_CALLS and n_scenarios <= _MOST_SCENARIOS
        return is_small and self._model.dynamics.is_compiled


def candidates_for(objective: Objective, search: Search) -> list[ThresholdPolicy]:
    """The objective's own, and then the risk-neutral policy unless it is one of them."""
    found = objective.policies(search)
    if any(policy.acts_as(search.neutral_policy) for policy in found):
        return found
    return [*found, search.neutral_policy]


def best_plan(
    model: Model, risk: RiskMeasure, candidates: list[ThresholdPolicy], n_scenarios: int, seed: int
) -> StaticPlan:
    """The candidate that measures best. Its value is measured when it is first asked for."""
    objective = objective_for(risk)
    best = _best_of(model, objective, candidates, n_scenarios, seed)
    plan = StaticPlan(risk, best, Spaces.of_layout(model.horizon, model.layout), model.discount)
    if model.log:  # Its outcomes are the very luck that chose the plan.
        refit = partial(solve_static, risk=risk, seed=seed)
        measure = partial(held_out_value, model, plan, objective.risk, refit, seed)
        return replace(plan, measurement=measure, trained_on=model.log.digest)
    luck = Luck(seed + _MEASURING_SEED, n_scenarios)
    return plan.with_estimate(partial(_measure, model, objective, best, luck))


def _best_of(
    model: Model,
    objective: Objective,
    candidates: list[ThresholdPolicy],
    n_scenarios: int,
    seed: int,
) -> ThresholdPolicy:
    """All meet the same noise. The earlier wins where the measurement cannot tell."""
    if len(candidates) == 1:
        return candidates[0]

    def measured(effort: float) -> list[Estimate]:
        luck = Luck(seed + _CHOOSING_SEED, n_scenarios, effort)
        return [_measure(model, objective, policy, luck) for policy in candidates]

    favourite, *rivals = measured(_GLANCE)
    if all(rival.high < favourite.low for rival in rivals):
        return candidates[0]
    estimates = measured(_CHOOSING_EFFORT)
    best = max(estimates)
    enough = best.low - _EQUALLY_GOOD * abs(best.low)
    return next(one for one, x in zip(candidates, estimates, strict=True) if x.value >= enough)


def _measure(model: Model, objective: Objective, policy: ThresholdPolicy, luck: Luck) -> Estimate:
    if model.dynamics.outcomes:
        return objective.on_table(table_of(model, luck.n_scenarios, luck.seed), policy, luck)
    return objective.on_fresh_noise(model, policy, luck)


def _keeps(promise: Estimate, value: float) -> bool:
    allowance = _CONTRADICTION * (promise.value - promise.low) + 1e-9 * abs(promise.value)
    return value >= promise.value - allowance
