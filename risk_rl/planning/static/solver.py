"""From a measure of total reward to the recursion that maximizes it."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from risk_rl.checks import whole_number
from risk_rl.envs.stack import Problem, model_of
from risk_rl.measures import CVaR, Entropic, EVaR, Mean, MeanCVaR, RiskMeasure, VaR
from risk_rl.measures.measures import Risk, stage_terms
from risk_rl.model import Model
from risk_rl.planning.rollouts import simulate
from risk_rl.planning.static import exponential, surplus
from risk_rl.planning.static.grid import Grid, Outlook, exact_grid, outlook_of, spread_grid
from risk_rl.planning.static.plan import StaticPlan
from risk_rl.planning.static.table import Caution, Table, table_of

Objective = Mean | MeanCVaR | VaR | Entropic | EVaR
_ZOOM, _MOST_GRIDS = 8, 7
# The mean's least weight, or a plan that has met its target would stop trying. It must outweigh
# the slight risk that interpolation sees everywhere, and where all is exact need only break ties.
_SLIVER, _TIE_BREAK = 4e-3, 1e-9


def solve_static(
    problem: Problem, risk: RiskMeasure, n_scenarios: int = 50_000, seed: int = 0
) -> StaticPlan:
    """The policy with the best `risk` of the episode's total reward.

    It takes Mean, VaR, CVaR, MeanCVaR, Entropic and EVaR. A finite model is solved as it is, and
    any other on `n_scenarios` draws for each stage.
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
    """`solve_static` for `MeanCVaR(alpha, weight)`, with `n_points` for the grid of earnings."""
    n_points = None if n_points is None else whole_number("n_points", n_points, 16)
    return _solve(model_of(problem), MeanCVaR(alpha, weight), n_scenarios, seed, n_points)


def _solve(
    model: Model, risk: RiskMeasure, n_scenarios: int, seed: int, n_points: int | None
) -> StaticPlan:
    objective_of(risk)  # Refuse before the wait.
    is_finite = model.dynamics.outcomes is not None
    plan = Solver(table_of(model, n_scenarios, seed), n_points=n_points).plan(risk, is_finite)
    if is_finite:
        return plan
    # On its own scenarios a plan looks too good, and they hold few episodes' worth of the tail.
    n_episodes = max(min(20 * n_scenarios, 12_000_000 // model.horizon), 10_000)
    return replace(plan, value=risk(simulate(model, plan, n_episodes, seed + 2**32)))


def objective_of(risk: Risk) -> Objective:
    """The same measure, as one of the kinds that can be planned for."""
    if isinstance(risk, RiskMeasure):
        stage_terms(risk, 1)  # A mix's weights must sum to 1.
        parts = [(share, part) for share, part in risk.weighted_parts() if share]
        if len(parts) == 1 and isinstance(parts[0][1], Objective):
            return parts[0][1]
        if all(isinstance(part, Mean | CVaR | MeanCVaR) for _, part in parts):
            tails = [(share, part) for share, part in parts if isinstance(part, CVaR | MeanCVaR)]
            weight = sum(share * getattr(part, "weight", 1.0) for share, part in tails)
            if len(alphas := {part.alpha for _, part in tails}) <= 1:
                return MeanCVaR(alphas.pop(), min(weight, 1.0)) if tails else Mean()
    raise (ValueError if isinstance(risk, RiskMeasure | list | tuple) else TypeError)(
        f"a static objective must be one of Mean, VaR, CVaR, MeanCVaR, Entropic and EVaR, got "
        f"{risk!r}; solve and QBRMAgent take other mixes, a QuantileMeasure, and a measure for "
        "each stage, as nested objectives"
    )


class Solver:
    """Plans on one table, for any objective. Without `n_points`, one takes about `work` steps."""

    def __init__(
        self,
        table: Table,
        caution: Caution = Caution(),  # noqa: B008 (immutable)
        n_points: int | None = None,
        work: float = 2.0**30,
    ) -> None:
        self._table, self._caution = table, caution
        per_point = table.n_outcomes @ table.discount ** np.arange(len(table.allowed)) + 1
        self._n_points = n_points or int(np.clip(work / per_point, 1024, 2**16))

    def plan(self, risk: RiskMeasure, exact_value: bool = False) -> StaticPlan:
        """Its `value` is the recursion's own, unless it takes another pass for an `exact_value`."""
        objective, table = objective_of(risk), self._table
        if isinstance(objective, MeanCVaR | VaR):
            return replace(self._plan_for_target(objective, exact_value), risk=risk)
        if isinstance(objective, EVaR):
            deviation = self._outlook.at_start(table.initial)[1][0]
            value, policy = exponential.best_evar(table, objective.alpha, deviation, self._caution)
        else:
            aversion = objective.aversion if isinstance(objective, Entropic) else 0.0
            value, policy = exponential.recurse(table, aversion, self._caution)
        return StaticPlan.of_table(value, risk, policy)

    @cached_property
    def _outlook(self) -> Outlook:
        return outlook_of(self._table)

    def _plan_for_target(self, objective: MeanCVaR | VaR, exact_value: bool) -> StaticPlan:
        table, outlook = self._table, self._outlook
        if grid := exact_grid(table, outlook, self._n_points):
            return self._on_grid(objective, grid, _TIE_BREAK if exact_value else _SLIVER, blur=0)
        (_, timid_mean), deviations = outlook.at_start(table.initial)
        # VaR is won by gambles that neither of those policies takes, and doubt may lead anywhere.
        widest = outlook.widest(table.initial) / 20 * isinstance(objective, VaR)
        deviation = max(*deviations, widest, math.sqrt(self._caution.prior_variance) / 10)
        blur = math.ceil(1 + 1.5 * math.sqrt(len(table.allowed)))  # In points, by interpolation.
        plans: list[StaticPlan] = []
        for _ in range(_MOST_GRIDS):
            grid = spread_grid(table, outlook, deviation, objective.alpha, self._n_points)
            plans.append(self._on_grid(objective, grid, _SLIVER, blur))
            # Zoom in while the plan is a timid one, whose downside this grid is too coarse to see.
            is_timid, deviation = abs(plans[-1].target - timid_mean) < deviation, deviation / _ZOOM
            if not (is_timid and deviation > deviations[1]):
                break
        plan = max(plans, key=lambda plan: plan.value)  # Every grid errs on the side of caution.
        if exact_value and isinstance(objective, MeanCVaR) and objective.weight > 1 - _SLIVER:
            utility = _hinge(objective, 0.0)
            targets, expected, _ = surplus.recurse(
                table, plan.grid, utility, Caution(), plan.actions
            )
            return replace(plan, value=plan.target + expected[abs(targets - plan.target).argmin()])
        return plan

    def _on_grid(
        self, objective: MeanCVaR | VaR, grid: Grid, sliver: float, blur: int
    ) -> StaticPlan:
        table, caution = self._table, self._caution
        if isinstance(objective, MeanCVaR):
            targets, expected, actions = surplus.recurse(
                table, grid, _hinge(objective, sliver), caution
            )
            best = np.argmax(targets + expected)
            value, target = targets[best] + expected[best], targets[best]
        else:
            step = grid.spacing * np.diff(grid.offsets).max()  # In units of reward, as caution is.
            utility = surplus.Utility(_TIE_BREAK, _TIE_BREAK, step)
            targets, expected, actions = surplus.recurse(table, grid, utility, caution)
            value = targets[
                np.argmax(expected >= expected[-1] - step * (1 - objective.alpha + 1e-7))
            ]
            target = value - blur * grid.spacing  # A plan that is on the blurred step may give up.
        return StaticPlan(float(value), float(target), objective, grid, actions)


def _hinge(objective: MeanCVaR, sliver: float) -> surplus.Utility:
    weight = min(objective.weight, 1 - sliver)
    return surplus.Utility(1 - weight + weight / (1 - objective.alpha), 1 - weight, 0.0)
