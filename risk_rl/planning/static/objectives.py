"""The measures that can be planned for. Each says how to find its policies and how to score one."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from risk_rl.measures import Chance, CVaR, Entropic, EVaR, Mean, MeanCVaR, RiskMeasure, VaR
from risk_rl.measures.measures import Risk, stage_terms
from risk_rl.model import Model
from risk_rl.planning.episodes import Chooser, totals_in_batches
from risk_rl.planning.estimates import Estimate, from_episodes, from_repeats
from risk_rl.planning.static.caution import Caution
from risk_rl.planning.static.curves import ROUNDING, Utility
from risk_rl.planning.static.exponential import best_evar, solve_entropic
from risk_rl.planning.static.search import Recursions, Search
from risk_rl.planning.static.surplus import SurplusSolution
from risk_rl.planning.static.table import Table, table_of
from risk_rl.planning.static.totals import Branches, exact_totals, sampled_totals
from risk_rl.planning.thresholds import ThresholdPolicy

# Pure CVaR would give up any amount of the mean for the last billionth of a chance of a miss. So
# its first candidate is *lenient*: it leaves the mean this weight.
_LEAST_MEAN_WEIGHT = 0.005
# On a large table, pure CVaR is not solved as well if leniency can cost at most this share of the
# tail's scale. The true cost is far below that bound.
_NEGLIGIBLE = 0.25
_TAIL_LEVELS = np.array([0.4, 0.6, 0.8, 1.0])  # Shares of the tail, for `_tail_scale`.
# A plan for VaR that misses its target a little too often may fall far below it. So there are also
# candidates that leave these shares of the tail unused: about what fine and coarse curves err by.
_VAR_MARGINS = (0.0, 0.005, 0.04)
_VAR_POINTS = 3  # A step takes this many times the points of a hinge.
# A plan that interpolates may land just short of a goal. So there are also candidates that aim this
# many of the curve's points higher.
_GOAL_MARGINS = (2, 6)
_UNKNOWN_TAIL = 0.9  # It spreads a curve's points over small chances and large ones alike.
_TIE = 1e-9  # A chance that exceeds 1 - alpha by this share of it does so only by rounding.
_N_REPEATS = 8  # Of a random measurement, whose spread gives its interval.
_FEWER_DRAWS = 16  # The factor for a second measurement, which shows the bias of the first.
_EPISODES_PER_SCENARIO = 10  # So that fresh episodes meet what the scenarios missed,
_MOST_STEPS = 4e6  # within about half a second,
_FEWEST_EPISODES = 8000  # but with some in a 1% tail.


class Sampling(NamedTuple):
    """Which noise a measurement meets, and how much of it."""

    seed: int
    n_scenarios: int  # As many as planning had. More of them also buy more episodes.
    effort: float = 1.0  # A share of the usual work.


@dataclass(frozen=True)
class Objective(ABC):
    risk: Any  # The measure, in the form that the subclass names.

    @abstractmethod
    def policies(self, search: Recursions) -> list[ThresholdPolicy]:
        """The recursion's favourite first. Its own figures serve to find them, and nothing else."""

    @abstractmethod
    def on_table(self, table: Table, policy: ThresholdPolicy, sampling: Sampling) -> Estimate:
        """A policy's value if the table is the truth: exact, or else from random repeats."""

    @abstractmethod
    def on_fresh_noise(self, model: Model, policy: ThresholdPolicy, sampling: Sampling) -> Estimate:
        """Its value on a sampled model."""

    @abstractmethod
    def on_sample(self, table: Table, policy: ThresholdPolicy, sample: Branches) -> float:
        """A quick `on_table`, for which one `sample` of the policy's totals is at hand."""

    @property
    def steadier(self) -> "Objective | None":
        """One whose plan suffers less from a grid's error, and so may do better for this one."""
        return None

    def score(self, totals: np.ndarray) -> float:
        return self.risk(totals)

    def missing(self, totals: np.ndarray) -> tuple[int, float]:
        """How many of these sorted totals miss the target, and that target."""
        n_missed = math.ceil((1 - getattr(self.risk, "alpha", 0.5)) * len(totals))
        n_missed = min(n_missed, len(totals) - 1)
        return n_missed, totals[n_missed]

    def on_episodes(self, model: Model, choose: Chooser, sampling: Sampling) -> Estimate:
        n_episodes = min(_EPISODES_PER_SCENARIO * sampling.n_scenarios, _MOST_STEPS / model.n_steps)
        batch = int(max(sampling.effort * n_episodes, _FEWEST_EPISODES) / _N_REPEATS)
        totals = totals_in_batches(model, choose, _N_REPEATS, batch, sampling.seed)
        return from_episodes(self.risk, totals)


class ByTotals(Objective):
    """It scores policies by their totals, as it must those that depend on the earnings."""

    def policies(self, search: Recursions) -> list[ThresholdPolicy]:
        return objective_for(self.risk).policies(search)

    def on_table(self, table: Table, policy: ThresholdPolicy, sampling: Sampling) -> Estimate:
        if exact := exact_totals(table, policy, sampling.effort):
            return Estimate.around(self.risk(exact.earned, exact.chances))
        rng = np.random.default_rng(sampling.seed)
        samples = [sampled_totals(table, policy, rng, sampling.effort) for _ in range(_N_REPEATS)]
        repeats = from_repeats([self.risk(one.earned, one.chances) for one in samples])
        # Together they have less of the bias that a measure has on a small sample.
        _, totals, chances = np.concatenate(samples, axis=1)
        return Estimate.around(self.risk(totals, chances / _N_REPEATS), repeats.margin)

    def on_fresh_noise(self, model: Model, policy: ThresholdPolicy, sampling: Sampling) -> Estimate:
        return self.on_episodes(model, policy.choose, sampling)

    def on_sample(self, table: Table, policy: ThresholdPolicy, sample: Branches) -> float:
        return self.risk(sample.earned, sample.chances)


class _MeanCVaR(ByTotals):
    """By Rockafellar and Uryasev, the measure is the largest target + E[utility(total - target)]

    for utility(y) = (1 - weight) * y + weight / (1 - alpha) * min(y, 0).
    """

    def policies(self, search: Recursions) -> list[ThresholdPolicy]:
        mean_weight = 1 - self.risk.weight
        if mean_weight == 1:
            return [search.neutral_policy]
        hinge = self._hinge(max(mean_weight, _LEAST_MEAN_WEIGHT))
        solution = search.maximize(hinge)
        found = [_best_policy(solution)]
        if mean_weight >= _LEAST_MEAN_WEIGHT:
            return found
        # Leniency costs at most its weight times the gap from CVaR up to the best mean of all.
        value = np.max(solution.targets + solution.utilities)
        most_cost = _LEAST_MEAN_WEIGHT * (search.neutral.value - value)
        if search.is_large and most_cost <= _NEGLIGIBLE * _tail_scale(solution, hinge):
            return found
        return [*found, _best_policy(search.maximize(self._hinge(mean_weight)))]

    def _hinge(self, mean_weight: float) -> Utility:
        tail = 1 - self.risk.alpha
        slope_below = mean_weight + (1 - mean_weight) / tail
        return Utility(slope_below, slope_above=mean_weight, step=0.0, tail=tail)


def _best_policy(solution: SurplusSolution) -> ThresholdPolicy:
    best = np.argmax(solution.targets + solution.utilities)
    return solution.policy_for(solution.targets[best])


def _tail_scale(solution: SurplusSolution, hinge: Utility) -> float:
    """The narrowest gap between some quantiles of the total in the tail. No outlier widens it."""
    slopes = -np.diff(solution.utilities) / np.diff(solution.targets)
    chances = (slopes - hinge.slope_above) / (hinge.slope_below - hinge.slope_above)
    chances = np.append(chances, 0.0)  # Of missing each target.
    levels = hinge.tail * _TAIL_LEVELS
    quantiles = [solution.targets[np.argmax(chances <= level)] for level in levels]
    return np.diff(quantiles).min()


class _VaR(ByTotals):
    """The largest target that is missed with a chance of at most 1 - alpha."""

    @property
    def steadier(self) -> Objective:
        return _MeanCVaR(MeanCVaR(self.risk.alpha, 1.0))

    def policies(self, search: Recursions) -> list[ThresholdPolicy]:
        tail = 1 - self.risk.alpha
        cost = search.caution.prior_deviation or 1.0  # Of a miss, in the units that caution has.
        solution = search.maximize(Utility(0.0, 0.0, step=cost, tail=tail), _VAR_POINTS)
        chances = (solution.utilities[-1] - solution.utilities) / cost  # Of missing each target.
        limits = [tail * (1 - margin + _TIE) + ROUNDING for margin in _VAR_MARGINS]
        targets = dict.fromkeys(solution.targets[np.argmax(chances <= limit)] for limit in limits)
        # A little lower, or the rounding in `earned` could lose a total that just meets it.
        return [solution.policy_for(target - ROUNDING * abs(target)) for target in targets]


class _Chance(ByTotals):
    """Where the goal is sure or out of reach, all actions tie, and so the best mean decides."""

    def policies(self, search: Recursions) -> list[ThresholdPolicy]:
        cost, goal = search.caution.prior_deviation or 1.0, self.risk.at_least
        solution = search.maximize(Utility(0.0, 0.0, cost, _UNKNOWN_TAIL), _VAR_POINTS)
        higher = solution.targets[solution.targets > goal][::-1]
        targets = [
            goal - ROUNDING * abs(goal),
            *(higher[i] for i in _GOAL_MARGINS if i < len(higher)),
        ]
        return [*map(solution.policy_for, targets)]

    def missing(self, totals: np.ndarray) -> tuple[int, float]:
        n_missed = np.searchsorted(totals, self.risk.at_least)
        return int(np.clip(n_missed, 1, len(totals) - 1)), self.risk.at_least


@dataclass(frozen=True)
class MeanAndChance(_Chance):
    """The mean, plus a `prize` for reaching the goal. It aims at `target`, which may be higher."""

    prize: float
    target: float
    tail: float  # The chance of a miss that is expected.

    def policies(self, search: Recursions) -> list[ThresholdPolicy]:
        solution = search.maximize(Utility(1.0, 1.0, self.prize, self.tail), _VAR_POINTS)
        return [solution.policy_for(self.target)]

    def score(self, totals: np.ndarray) -> float:
        return totals.mean() + self.prize * self.risk(totals)


class _WithoutTarget(Objective):
    """Its policies ignore the earnings, so the recursion scores them, on their own actions alone.

    Whole episodes would miss the runs of bad luck that an entropic measure weighs most.
    """

    @abstractmethod
    def best_value(self, table: Table) -> float: ...

    def on_table(self, table: Table, policy: ThresholdPolicy, sampling: Sampling) -> Estimate:
        return Estimate.around(self.best_value(table.restricted_to(policy.first_actions)))

    def on_fresh_noise(self, model: Model, policy: ThresholdPolicy, sampling: Sampling) -> Estimate:
        def measured(n_scenarios: float) -> Estimate:
            seeds = range(sampling.seed, sampling.seed + _N_REPEATS)
            n, actions = math.ceil(n_scenarios), policy.first_actions
            return from_repeats([self.best_value(table_of(model, n, x, actions)) for x in seeds])

        n_scenarios = sampling.effort * sampling.n_scenarios
        estimate = measured(n_scenarios)
        # Draws miss the rarest outcomes, which a strong aversion weighs most. If fewer draws give a
        # higher value, then still more would give a lower one.
        flattery = measured(n_scenarios / _FEWER_DRAWS).value - estimate.value
        return estimate._replace(low=estimate.low - max(flattery, 0.0))

    def on_sample(self, table: Table, policy: ThresholdPolicy, sample: Branches) -> float:
        return self.best_value(table.restricted_to(policy.first_actions))


class _Mean(_WithoutTarget):
    def policies(self, search: Recursions) -> list[ThresholdPolicy]:
        return [search.neutral_policy]

    def best_value(self, table: Table) -> float:
        return solve_entropic(table, 0.0, Caution()).value


class _Entropic(_WithoutTarget):
    def policies(self, search: Recursions) -> list[ThresholdPolicy]:
        return [ThresholdPolicy.of_table(search.entropic(self.risk.aversion).policy)]

    def best_value(self, table: Table) -> float:
        return solve_entropic(table, self.risk.aversion, Caution()).value


class _EVaR(_WithoutTarget):
    def policies(self, search: Recursions) -> list[ThresholdPolicy]:
        _, aversion = best_evar(search.entropic, self.risk.alpha)
        return [ThresholdPolicy.of_table(search.entropic(aversion).policy)]

    def best_value(self, table: Table) -> float:
        return best_evar(Search(table).entropic, self.risk.alpha)[0]


_OBJECTIVES: dict[type, Callable[[Any], Objective]] = {
    Mean: _Mean,
    MeanCVaR: _MeanCVaR,
    VaR: _VaR,
    Entropic: _Entropic,
    EVaR: _EVaR,
    Chance: _Chance,
}


def objective_for(risk: Risk) -> Objective:
    measure = static_measure(risk)
    return next(make(measure) for kind, make in _OBJECTIVES.items() if isinstance(measure, kind))


def static_measure(risk: Risk) -> RiskMeasure:
    """The same measure, as one of the kinds that can be planned for."""
    if isinstance(risk, Chance):
        return risk
    if isinstance(risk, RiskMeasure):
        stage_terms(risk, 1)  # A mix's weights must sum to 1.
        parts = [(share, part) for share, part in risk.weighted_parts() if share]
        if len(parts) == 1 and isinstance(parts[0][1], tuple(_OBJECTIVES)):
            return parts[0][1]
        if mix := _as_mean_cvar(parts):
            return mix
    error = ValueError if isinstance(risk, RiskMeasure | list | tuple) else TypeError
    raise error(
        f"a static objective must be one of Mean, VaR, CVaR, MeanCVaR, Entropic, EVaR and "
        "Chance, got "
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
