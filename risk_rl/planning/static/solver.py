"""From a problem and a measure to a plan: find candidates, measure them, and keep the best.

A recursion interpolates, and on a sampled model it knows only its own draws. So its figures serve
to find candidates, and are never reported.
"""

import warnings
from functools import partial

from risk_rl.checks import whole_number
from risk_rl.envs.stack import Problem, model_of
from risk_rl.measures import MeanCVaR, RiskMeasure
from risk_rl.model import Model
from risk_rl.planning.plan import StaticPlan
from risk_rl.planning.static.objectives import objective_for
from risk_rl.planning.static.promises import promise_of
from risk_rl.planning.static.search import Search
from risk_rl.planning.static.selection import best_plan, candidates_for, favourite_plan
from risk_rl.planning.static.table import table_of

_MORE_SCENARIOS = 8  # The factor for planning again after a broken promise,
_MOST_CALLS = 3e9  # as long as that calls the model no more often than this (some seconds' worth),
_MOST_SCENARIOS = 5_000_000  # and the scenarios of a stage stay within this.
_FEWEST_POINTS = 16  # That a user may ask for.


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
    n_points = None if n_points is None else whole_number("n_points", n_points, _FEWEST_POINTS)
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
        objective = objective_for(risk)
        candidates = candidates_for(objective, self._search)
        refit = partial(favourite_plan, risk=risk)
        plan = best_plan(self._model, risk, candidates, self._n_scenarios, self._seed, refit)
        if self._model.dynamics.outcomes:  # It is finite, so no draw can have missed anything.
            return plan

        table, favourite = self._search.table, candidates[0]
        promise = promise_of(table, objective, favourite, self._n_scenarios, self._seed)
        if promise.is_kept_by(plan.value):
            return plan
        more = _MORE_SCENARIOS * self._n_scenarios
        if self._can_afford(more):
            return Solver(self._model, more, self._seed, self._search.n_points).plan(risk)
        warnings.warn(
            f"the plan's {self._n_scenarios:,} scenarios promised {promise.value:.6g}, and fresh "
            f"episodes give {plan.value:.6g}, so the scenarios may have missed a rare disaster, "
            f"and a better plan may exist; raise n_scenarios (--scenarios) to {more:,} or more",
            stacklevel=4,
        )
        return plan

    def _can_afford(self, n_scenarios: int) -> bool:
        n_calls = n_scenarios * int(self._search.table.allowed.sum())
        is_small = n_calls <= _MOST_CALLS and n_scenarios <= _MOST_SCENARIOS
        return is_small and self._model.dynamics.is_compiled
