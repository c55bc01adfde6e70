"""The measures that can be planned for. Each says how to find its policies and how to score one."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from risk_rl.measures import CVaR, Entropic, EVaR, Mean, MeanCVaR, RiskMeasure, VaR
from risk_rl.measures.measures import Risk, stage_terms
from risk_rl.model import Model
from risk_rl.planning.estimates import Estimate, from_episodes, from_repeats
from risk_rl.planning.rollouts import totals_of_thresholds
from risk_rl.planning.static.caution import Caution
from risk_rl.planning.static.curves import ROUNDING, Utility
from risk_rl.planning.static.exponential import EntropicSolution, best_evar, solve_entropic
from risk_rl.planning.static.surplus import SurplusSolution, solve_surplus, work_per_point
from risk_rl.planning.static.table import Table, table_of
from risk_rl.planning.static.totals import exact_totals, sampled_totals
from risk_rl.planning.thresholds import ThresholdPolicy

# The points of a curve. A small table gets as many as this work allows, and so an exact answer.
_WORK, _MOST_POINTS = 1e8, 2**15
# Interpolation adds a little variance at each stage, by the square of the points' spacing. So the
# fewest points grow with the root of the number of stages.
_POINTS_PER_ROOT_STAGE = 40
# A plan for VaR that misses its target a little too often may fall far below it. So there are also
# candidates that leave these shares of the tail unused.
_VAR_MARGINS = (0.0, 0.02, 0.1)
_TIE = 1e-9  # A chance that exceeds 1 - alpha by this share of it does so only by rounding.
_MOST_STEPS = 1e6  # Of the episodes in one repeat.
_FEWEST_EPISODES = 1000  # In one repeat.
_EPISODES_PER_SCENARIO = 1.25  # In one repeat.


@dataclass(frozen=True)
class Search:
    """What an objective looks for its policies in. Without `n_points`, they suit the table."""

    table: Table
    caution: Caution = Caution()  # noqa: RUF009 (immutable)
    n_points: int | None = None

    @cached_property
    def neutral(self) -> EntropicSolution:
        return solve_entropic(self.table, 0.0, self.caution)

    def maximize(self, utility: Utility) -> SurplusSolution:
        n_points = self.n_points or _points_for(self.table)
        return solve_surplus(self.table, utility, self.caution, n_points, self.neutral.scores)


@dataclass(frozen=True)
class Objective(ABC):
    risk: Any  # The measure, in the form that the subclass names.

    @abstractmethod
    def policies(self, search: Search) -> list[ThresholdPolicy]:
        """The recursion's favourite first. Its own figures serve to find them, and nothing else."""

    @abstractmethod
    def on_table(
        self, table: Table, policy: ThresholdPolicy, n_repeats: int, seed: int
    ) -> Estimate:
        """A policy's value if the table is the truth: exact, or from so many random repeats."""

    @abstractmethod
    def on_fresh_noise(
        self, model: Model, policy: ThresholdPolicy, n_repeats: int, sampling: tuple[int, int]
    ) -> Estimate:
        """Its value on a sampled model. `sampling` is (n_scenarios, seed), the size of a repeat."""


class _WithTarget(Objective):
    """Its policies depend on the earnings, so they are scored by their totals."""

    def on_table(
        self, table: Table, policy: ThresholdPolicy, n_repeats: int, seed: int
    ) -> Estimate:
        if exact := exact_totals(table, policy):
            return Estimate.around(self.risk(exact.earned, exact.chances))
        rng = np.random.default_rng(seed)
        samples = (sampled_totals(table, policy, rng) for _ in range(n_repeats))
        return from_repeats([self.risk(one.earned, one.chances) for one in samples])

    def on_fresh_noise(
        self, model: Model, policy: ThresholdPolicy, n_repeats: int, sampling: tuple[int, int]
    ) -> Estimate:
        n_scenarios, seed = sampling
        n_episodes = min(_EPISODES_PER_SCENARIO * n_scenarios, _MOST_STEPS / model.horizon)
        n_episodes = int(max(n_episodes, _FEWEST_EPISODES))
        totals = totals_of_thresholds(model, policy, n_repeats, n_episodes, seed)
        return from_episodes(self.risk, totals)


class _MeanCVaR(_WithTarget):
    """By Rockafellar and Uryasev, the measure is the largest target + E[utility(total - target)]

    for utility(y) = (1 - weight) * y + weight / (1 - alpha) * min(y, 0).
    """

    def policies(self, search: Search) -> list[ThresholdPolicy]:
        tail, weight = 1 - self.risk.alpha, self.risk.weight
        if weight == 0:
            return [ThresholdPolicy.of_table(search.neutral.policy)]
        hinge = Utility(1 - weight + weight / tail, 1 - weight, step=0.0, tail=tail)
        solution = search.maximize(hinge)
        best = np.argmax(solution.targets + solution.utilities)
        return [solution.policy_for(solution.targets[best])]


class _VaR(_WithTarget):
    """The largest target that is missed with a chance of at most 1 - alpha."""

    def policies(self, search: Search) -> list[ThresholdPolicy]:
        tail = 1 - self.risk.alpha
        cost = search.caution.prior_deviation or 1.0  # Of a miss, in the units that caution has.
        solution = search.maximize(Utility(0.0, 0.0, step=cost, tail=tail))
        chances = (solution.utilities[-1] - solution.utilities) / cost  # Of missing each target.
        limits = [tail * (1 - margin + _TIE) + ROUNDING for margin in _VAR_MARGINS]
        targets = dict.fromkeys(solution.targets[np.argmax(chances <= limit)] for limit in limits)
        # A little lower, or the rounding in `earned` could lose a total that just meets it.
        return [solution.policy_for(target - ROUNDING * abs(target)) for target in targets]


class _WithoutTarget(Objective):
    """Its policies ignore the earnings, so the recursion scores them, on their own actions alone.

    Whole episodes would miss the runs of bad luck that an entropic measure weighs most.
    """

    @abstractmethod
    def best_value(self, table: Table) -> float: ...

    def on_table(
        self, table: Table, policy: ThresholdPolicy, n_repeats: int, seed: int
    ) -> Estimate:
        return Estimate.around(self.best_value(table.restricted_to(policy.first_actions)))

    def on_fresh_noise(
        self, model: Model, policy: ThresholdPolicy, n_repeats: int, sampling: tuple[int, int]
    ) -> Estimate:
        n_scenarios, seed = sampling
        seeds = range(seed, seed + n_repeats)
        tables = (table_of(model, n_scenarios, one, policy.first_actions) for one in seeds)
        return from_repeats([*map(self.best_value, tables)])


class _Mean(_WithoutTarget):
    def policies(self, search: Search) -> list[ThresholdPolicy]:
        return [ThresholdPolicy.of_table(search.neutral.policy)]

    def best_value(self, table: Table) -> float:
        return solve_entropic(table, 0.0, Caution()).value


class _Entropic(_WithoutTarget):
    def policies(self, search: Search) -> list[ThresholdPolicy]:
        solution = solve_entropic(search.table, self.risk.aversion, search.caution)
        return [ThresholdPolicy.of_table(solution.policy)]

    def best_value(self, table: Table) -> float:
        return solve_entropic(table, self.risk.aversion, Caution()).value


class _EVaR(_WithoutTarget):
    def policies(self, search: Search) -> list[ThresholdPolicy]:
        _, aversion = best_evar(search.table, self.risk.alpha, search.caution)
        solution = solve_entropic(search.table, aversion, search.caution)
        return [ThresholdPolicy.of_table(solution.policy)]

    def best_value(self, table: Table) -> float:
        return best_evar(table, self.risk.alpha, Caution())[0]


_OBJECTIVES: dict[type, Callable[[Any], Objective]] = {
    Mean: _Mean,
    MeanCVaR: _MeanCVaR,
    VaR: _VaR,
    Entropic: _Entropic,
    EVaR: _EVaR,
}


def objective_for(risk: Risk) -> Objective:
    measure = static_measure(risk)
    return next(make(measure) for kind, make in _OBJECTIVES.items() if isinstance(measure, kind))


def static_measure(risk: Risk) -> RiskMeasure:
    """The same measure, as one of the kinds that can be planned for."""
    if isinstance(risk, RiskMeasure):
        stage_terms(risk, 1)  # A mix's weights must sum to 1.
        parts = [(share, part) for share, part in risk.weighted_parts() if share]
        if len(parts) == 1 and isinstance(parts[0][1], tuple(_OBJECTIVES)):
            return parts[0][1]
        if mix := _as_mean_cvar(parts):
            return mix
    error = ValueError if isinstance(risk, RiskMeasure | list | tuple) else TypeError
    raise error(
        f"a static objective must be one of Mean, VaR, CVaR, MeanCVaR, Entropic and EVaR, got "
        f"{risk!r}; solve and QBRMAgent take other mixes, a QuantileMeasure, and a measure for "
        "each stage, as nested objectives"
    )


def _as_mean_cvar(parts: list[tuple[float, RiskMeasure]]) -> RiskMeasure | None:
    """None unless it mixes only the mean, and CVaR at one level."""
    alphas, weight = set(), 0.0
    for share, part in parts:
        if isinstance(part, CVaR | MeanCVaR):
            alphas.add(part.alpha)
            weight += share * getattr(part, "weight", 1.0)
        elif not isinstance(part, Mean):
            return None
    if len(alphas) > 1:
        return None
    return MeanCVaR(alphas.pop(), min(weight, 1.0)) if alphas else Mean()


def _points_for(table: Table) -> int:
    n_stages = np.sum(table.discount ** np.arange(len(table.allowed)))  # That count.
    fewest = _POINTS_PER_ROOT_STAGE * math.sqrt(n_stages)
    return int(np.clip(_WORK / (work_per_point(table).sum() + 1), fewest, _MOST_POINTS))
