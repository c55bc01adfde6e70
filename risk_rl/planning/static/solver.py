"""From a problem and a measure to a plan: find candidates, measure them, and keep the best.

A recursion interpolates, and on a sampled model it knows only its own draws. So its figures serve
to find candidates, and are never reported.
"""

import warnings
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from risk_rl.envs.stack import Problem, model_of
from risk_rl.measures import MeanCVaR, RiskMeasure
from risk_rl.measures.measures import Floor
from risk_rl.model import Model
from risk_rl.planning.grids.coarser import require_grid, static_verdict
from risk_rl.planning.grids.edges import edge_notes
from risk_rl.planning.grids.noise import scenarios_of
from risk_rl.planning.plan import StaticPlan
from risk_rl.planning.static.floors.grounds import GridGround, TableGround
from risk_rl.planning.static.floors.keeping import Outcome, plan_under_floor
from risk_rl.planning.static.floors.trades import Trade, trade_for
from risk_rl.planning.static.grid_search import WORK_PER_SCENARIO, GridSearch
from risk_rl.planning.static.objectives import Sampling, objective_for
from risk_rl.planning.static.promises import promise_of
from risk_rl.planning.static.search import Search
from risk_rl.planning.static.selection import (
    best_plan,
    best_plan_on_grid,
    candidates_for,
    favourite_plan,
    witness_of,
)
from risk_rl.planning.static.spans import Span
from risk_rl.planning.static.table import table_of
from risk_rl.support.checks import whole_number
from risk_rl.support.waiting import telling

_MORE_SCENARIOS = 8  # The factor for planning again after a broken promise,
_MOST_CALLS = 3e9  # as long as that calls the model no more often than this (some seconds' worth),
_MOST_SCENARIOS = 5_000_000  # and the scenarios of a stage stay within this.
_FEWEST_POINTS = 16  # That a user may ask for.


def solve_static(
    problem: Problem,
    risk: RiskMeasure,
    n_scenarios: int = 50_000,
    seed: int = 0,
    *,
    subject_to: Floor | None = None,
    check_grid: bool = False,
) -> StaticPlan:
    """The policy with the best `risk` of the episode's total reward.

    It takes Mean, VaR, CVaR, MeanCVaR, Entropic, EVaR and Chance. A finite model is solved as it
    is, and any other on `n_scenarios` draws for each stage, or on more if fresh episodes contradict
    those. On an endless problem, it guards the stages that matter, and then turns risk-neutral.

    Args:
        subject_to: A floor: `CVaR(a) >= x`, `VaR(a) >= x` or `Chance(x) >= p` for `Mean()`, or
            `Mean() >= x` for `CVaR(a)`. The plan's `floor` then says what that costs.
        check_grid: With a `Grid`, also plan on half as many points, to say whether more would pay.
    """
    model = model_of(problem)
    if check_grid:
        require_grid(model)
    plan = _solve(model, risk, subject_to, n_scenarios, seed, None)
    if not check_grid:
        return plan
    with telling("checking the grid"):
        note = check_plan(model, plan, n_scenarios, seed)
    return replace(plan, grid_notes=(*plan.grid_notes, note))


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
    return _solve(model_of(problem), MeanCVaR(alpha, weight), None, n_scenarios, seed, n_points)


@telling("planning")
def _solve(
    model: Model,
    risk: RiskMeasure,
    floor: Floor | None,
    n_scenarios: int,
    seed: int,
    n_points: int | None,
) -> StaticPlan:
    objective_for(risk)  # Refuse before the wait.
    trade = None if floor is None else trade_for(risk, floor)
    solver = solver_for(model, n_scenarios, seed, n_points)
    plan = solver.plan_under(trade).accepted() if trade else solver.plan(risk)
    if not plan.on_grid:
        return plan
    notes = edge_notes(model, plan.on_grid.choose, risk, seed)
    for note in notes:
        warnings.warn(note, stacklevel=4)
    return replace(plan, grid_notes=tuple(notes))


def check_plan(model: Model, plan: StaticPlan, n_scenarios: int, seed: int) -> str:
    """Whether more points would pay. The coarser grid meets the very same scenarios."""
    guarded = Span.of(model, n_scenarios, seed).guarded
    scenarios = scenarios_of(guarded, n_scenarios, seed, WORK_PER_SCENARIO)
    span = Span.of(model.coarser(), n_scenarios, seed)
    solver = GridSolver(span, GridSearch(span.guarded, scenarios), Sampling(seed, n_scenarios))
    trade = plan.floor and trade_for(plan.risk, plan.floor.subject_to)
    coarse = solver.plan_under(trade).plan if trade else solver.plan(plan.risk)
    assert plan.on_grid and coarse.on_grid
    return static_verdict(model, plan.risk, plan.on_grid.choose, coarse.on_grid.choose, seed)


def solver_for(
    model: Model, n_scenarios: int, seed: int, n_points: int | None = None
) -> "Solver | GridSolver":
    span = Span.of(model, n_scenarios, seed)
    if not model.real:
        return Solver(span, n_scenarios, seed, n_points)
    scenarios = scenarios_of(span.guarded, n_scenarios, seed, WORK_PER_SCENARIO)
    search = GridSearch(span.guarded, scenarios, n_points)
    return GridSolver(span, search, Sampling(seed, n_scenarios))


class GridSolver(NamedTuple):
    """Plans on one model with a `Grid`, for any objective."""

    span: Span
    search: GridSearch
    sampling: Sampling

    def plan(self, risk: RiskMeasure) -> StaticPlan:
        candidates = self.search.candidates(objective_for(risk), self.sampling.seed)
        return best_plan_on_grid(self.span, risk, candidates, self.sampling)

    def plan_under(self, trade: Trade) -> Outcome:
        witness = witness_of(self.span, trade.risk, self.sampling, acting=self.search.acting)
        return plan_under_floor(trade, GridGround(self.search, self.sampling.seed), witness)


class Solver:
    """Plans on one model, for any objective. Its table is made once."""

    def __init__(
        self, span: Span, n_scenarios: int, seed: int, n_points: int | None = None
    ) -> None:
        self._span, self._model, self._n_scenarios, self._seed = span, span.model, n_scenarios, seed
        self._sampling = Sampling(seed, n_scenarios)
        self._search = Search(table_of(span.guarded, n_scenarios, seed), n_points=n_points)

    def plan_under(self, trade: Trade) -> Outcome:
        witness = witness_of(self._span, trade.risk, self._sampling)
        return plan_under_floor(
            trade, TableGround(self._search, self._seed, self._span.guarded), witness
        )

    def plan(self, risk: RiskMeasure) -> StaticPlan:
        objective = objective_for(risk)
        candidates = candidates_for(objective, self._search)
        refit = partial(favourite_plan, objective=objective)
        plan = best_plan(self._span, risk, candidates, self._sampling, refit)
        if self._model.dynamics.outcomes:  # It is finite, so no draw can have missed anything.
            return plan

        table, favourite = self._search.table, candidates[0]
        promise = promise_of(table, objective, favourite, self._n_scenarios, self._seed)
        if promise.is_kept_by(plan.value):
            return plan
        more = _MORE_SCENARIOS * self._n_scenarios
        if self._can_afford(more):
            return Solver(self._span, more, self._seed, self._search.n_points).plan(risk)
        warnings.warn(
            f"the plan's {self._n_scenarios:,} scenarios promised {promise.value:.6g}, and fresh "
            f"episodes give {plan.value:.6g}, so the scenarios may have missed a rare disaster, "
            f"and a better plan may exist; raise n_scenarios (--scenarios) to {more:,} or more",
            stacklevel=5,
        )
        return plan

    def _can_afford(self, n_scenarios: int) -> bool:
        n_calls = n_scenarios * int(self._search.table.allowed.sum())
        is_small = n_calls <= _MOST_CALLS and n_scenarios <= _MOST_SCENARIOS
        return is_small and self._model.is_compiled
