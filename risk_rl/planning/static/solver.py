"""From a measure of total reward to the recursion that maximizes it."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from risk_rl.checks import whole_number
from risk_rl.envs.spaces import Spaces
from risk_rl.envs.stack import Problem, model_of
from risk_rl.measures import CVaR, Entropic, EVaR, Mean, MeanCVaR, RiskMeasure, VaR
from risk_rl.measures.measures import Risk, stage_terms
from risk_rl.model import Model
from risk_rl.planning.plan import Grid, StaticPlan
from risk_rl.planning.rollouts import simulate
from risk_rl.planning.static import exponential, surplus
from risk_rl.planning.static.grid import (
    Outlook,
    exact_grid,
    outlook_of,
    spread_grid,
    usual_rewards,
)
from risk_rl.planning.static.table import Caution, Table, table_of

Objective = Mean | MeanCVaR | VaR | Entropic | EVaR
_ZOOM, _MOST_GRIDS = 8, 7
# The mean's least weight, or a plan that has met its target would stop trying. It is the first of
# these that costs next to nothing. The last only breaks ties.
_SLIVERS = (4e-3, 4e-5, 1e-9)
_NEXT_TO_NOTHING = 0.02  # Of the distance from the target down to the CVaR.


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
    plan = solver_of(model, n_scenarios, seed, n_points).plan(risk, is_finite)
    if is_finite:
        return plan
    # On its own scenarios a plan looks too good, and they hold few episodes' worth of the tail.
    if isinstance(objective_of(risk), Entropic | EVaR):  # Whole episodes would miss what it weighs.
        policy = plan.numbers(np.arange(model.horizon)[:, None], np.arange(model.n_states), 0.0)
        fresh = table_of(model, n_scenarios, seed + 2**32, only=policy)
        return replace(plan, value=Solver(fresh, plan.spaces).plan(risk).value)
    n_episodes = max(min(15 * n_scenarios, 12_000_000 // model.horizon), 10_000)
    return replace(plan, value=risk(simulate(model, plan, n_episodes, seed + 2**32)))


def solver_of(model: Model, n_scenarios: int, seed: int, n_points: int | None = None) -> "Solver":
    spaces = Spaces.of_layout(model.horizon, model.layout)
    return Solver(table_of(model, n_scenarios, seed), spaces, n_points=n_points)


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
        spaces: Spaces,
        caution: Caution = Caution(),  # noqa: B008 (immutable)
        n_points: int | None = None,
        work: float = 2.0**30,
    ) -> None:
        self._table, self._spaces, self._caution = table, spaces, caution
        self._zooms = caution.choosing <= 0  # A plan for exploring need not be fine.
        per_point = table.n_outcomes @ table.discount ** np.arange(len(table.allowed)) + 1
        self._n_points = n_points or int(np.clip(work / per_point, 1024, 2**16))

    def plan(self, risk: RiskMeasure, is_finite: bool = False) -> StaticPlan:
        """`is_finite` says that the table is the model itself, so exactness is worth having."""
        objective, table = objective_of(risk), self._table
        if isinstance(objective, MeanCVaR | VaR):
            return replace(self._plan_for_target(objective, is_finite), risk=risk)
        if isinstance(objective, EVaR):
            spreads = (
                self._outlook.at_start(table.initial)[1][0],
                self._outlook.widest(table.initial),
            )
            value, policy = exponential.best_evar(table, objective.alpha, spreads, self._caution)
        else:
            aversion = objective.aversion if isinstance(objective, Entropic) else 0.0
            value, policy = exponential.recurse(table, aversion, self._caution)
        actions = np.pad(policy, (0, 1)).astype(np.min_scalar_type(policy.max()))
        grid = Grid(np.zeros(actions.shape), np.arange(actions.size + 1), 1.0)  # A point for each.
        return self._plan(value, np.nan, risk, grid, actions.ravel())

    def _plan(
        self, value: float, target: float, risk: RiskMeasure, grid: Grid, actions: np.ndarray
    ) -> StaticPlan:
        return StaticPlan(
            float(value), float(target), risk, grid, actions, self._spaces, self._table.discount
        )

    @cached_property
    def _outlook(self) -> Outlook:
        return outlook_of(self._table)

    @cached_property
    def _usual(self) -> np.ndarray:
        return usual_rewards(self._table)

    def _plan_for_target(self, objective: MeanCVaR | VaR, is_finite: bool) -> StaticPlan:
        table, outlook = self._table, self._outlook
        if grid := exact_grid(table, outlook, self._n_points):
            return self._on_grid(objective, grid, _SLIVERS[-1:] if is_finite else _SLIVERS, blur=0)
        widest, (_, deviations) = outlook.widest(table.initial), outlook.at_start(table.initial)
        # VaR is won by gambles that neither of those policies takes, and doubt may lead anywhere.
        doubt = math.sqrt(self._caution.prior_variance) / 10
        first = max(*deviations, doubt, widest / 20 * isinstance(objective, VaR))

        def plan_around(centres: np.ndarray, deviation: float) -> StaticPlan:
            grid = spread_grid(outlook, widest, centres, deviation, objective.alpha, self._n_points)
            # Interpolation blurs by a fraction of a point at each stage whose rewards still count.
            n_stages = np.sum(np.max(outlook.best - outlook.worst, axis=1) > grid.spacing)
            return self._on_grid(
                objective, grid, _SLIVERS, math.ceil(1 + 1.5 * math.sqrt(n_stages))
            )

        # A wild action or an outlier makes this grid too coarse for totals near a cautious target.
        # So zoom in while the target is near. Every grid errs on the side of caution.
        best = plan_around(outlook.means[..., 1], first)
        zooms = [(outlook.means[..., 1], deviations[1]), (self._usual, 0.0)] if self._zooms else []
        for centres, finest in zooms:
            for deviation in first / _ZOOM ** np.arange(1, _MOST_GRIDS):
                distance = abs(best.target - table.initial @ centres[0, :-1])
                if deviation <= finest or distance > _ZOOM * deviation / 2:
                    break
                best = max(best, plan_around(centres, deviation), key=lambda plan: plan.value)
        return best

    def _on_grid(
        self, objective: MeanCVaR | VaR, grid: Grid, slivers: tuple[float, ...], blur: int
    ) -> StaticPlan:
        if isinstance(objective, VaR):
            return self._for_var(objective, grid, blur)
        plans = []
        for sliver in slivers:
            plan, promised = self._for_cvar(objective, grid, sliver)
            plans.append(plan)
            # No policy beats what is promised, because its mean is at least its CVaR.
            allowance = _NEXT_TO_NOTHING * abs(plan.target - plan.value) + 1e-9 * abs(promised)
            if promised - plan.value <= allowance:
                break
        return next((one for one in plans if one.value >= plan.value - allowance / 10), plan)

    def _for_cvar(self, objective: MeanCVaR, grid: Grid, sliver: float) -> tuple[StaticPlan, float]:
        """The plan, and its value with the sliver of the mean counted in."""
        table, caution, weight = self._table, self._caution, min(objective.weight, 1 - sliver)
        targets, expected, actions = surplus.recurse(
            table, grid, _hinge(objective, weight), caution
        )
        best = np.argmax(targets + expected)
        promised = value = targets[best] + expected[best]
        if objective.weight - weight > 2 * _SLIVERS[-1]:
            utility = _hinge(objective, objective.weight)
            value = targets[best] + surplus.recurse(table, grid, utility, caution, actions)[1][best]
        return self._plan(value, targets[best], objective, grid, actions), promised

    def _for_var(self, objective: VaR, grid: Grid, blur: int) -> StaticPlan:
        tail, doubt = 1 - objective.alpha, math.sqrt(self._caution.prior_variance)
        step = max(
            grid.spacing * np.diff(grid.offsets).max(), 10 * doubt
        )  # In reward, as doubt is.
        utility = surplus.Utility(_SLIVERS[-1] * tail, _SLIVERS[-1] * tail, step)
        targets, expected, actions = surplus.recurse(self._table, grid, utility, self._caution)
        is_met = expected >= expected[-1] - step * (tail * (1 + 1e-7) + 1e-13)
        target = float(
            targets[is_met.argmax()] - blur * grid.spacing
        )  # On the blur it may give up.
        return self._plan(target, target, objective, grid, actions)


def _hinge(objective: MeanCVaR, weight: float) -> surplus.Utility:
    return surplus.Utility(1 - weight + weight / (1 - objective.alpha), 1 - weight, 0.0)
