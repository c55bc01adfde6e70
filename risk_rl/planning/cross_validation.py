"""What a policy is worth in the world that a log came from, by repeated cross-validation.

A log's model flatters a policy that was fitted to it, because the policy seeks out lucky rows. So
the same kind of policy is fitted to part of the rows, and scored on the rest. docs/logs.md has the
method in full.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Self

import numpy as np

from risk_rl.measures import Entropic, EVaR, Mean, RiskMeasure
from risk_rl.model import Model
from risk_rl.model.splits import N_FOLDS, Split, Splitter
from risk_rl.planning.coverage import Coverage, coverage_of
from risk_rl.planning.estimates import Estimate, student_t
from risk_rl.planning.nested import solve
from risk_rl.planning.plan import plan_of
from risk_rl.planning.policies import Policy, as_table, is_table
from risk_rl.planning.rollouts import episodes
from risk_rl.planning.static.objectives import Luck, objective_for
from risk_rl.planning.static.table import table_of
from risk_rl.planning.thresholds import ThresholdPolicy

Refit = Callable[[Model], Policy]
# Some scores of a policy, from (a model, the policy, a function that simulates its totals there).
Scorer = Callable[[Model, Policy, Callable[[], np.ndarray]], Iterable[float]]

_N_ROUNDS = 4  # Each costs N_FOLDS refits. More would narrow the intervals by a tenth at most.
_FEWEST_GROUPS = 2 * N_FOLDS  # With fewer, the splits show nothing of the log's luck.
_EPISODES_PER_LOGGED = 4  # Simulated on each split, so that the log's luck outweighs theirs,
_EPISODES_IN_TAIL = 100  # and so that about this many fall in the tail,
_EPISODES = (4000, 100_000)  # within these bounds.
_MORE_ON_WHOLE = 4  # The whole log is scored once, so on this many times the episodes.
# A policy's regret is at most half its optimism, and 1.5 times as large on two thirds of the rows.
_LEARNING_SHARE = 0.25
# A small sample's bias is taken to fall as 1 / rows. In a thin tail it falls slower, and then this
# many times the measured difference may be left.
_SLOW_BIAS = 1.0
_STAND_IN_SHARE = 0.5  # Of the difference between the two ways to fill a cell: the truth is near.
_UNSEEN_SHOCKS = 2.0  # An event that is due this often is missing from one log in seven.
_MOST_SHOCKED = 0.5  # Of all steps.


@dataclass(frozen=True)
class Measurement:
    """One score of one policy. Those of one log can be added and scaled, which pairs the splits."""

    value: float
    by_split: np.ndarray  # Only their spread counts.
    in_sample: float  # On the whole log.
    # How far the truth may lie from `value`, and which way, for reasons that the spread misses:
    learning: float  # The policy had more rows than its refits.
    slow_bias: float  # Few rows show too little of a tail.
    unseen: float  # The log may have been spared some shocks.
    # And either way:
    stand_ins: float  # Some cells had no held-out rows.
    untried: float  # Some actions were never logged. It never cancels between two policies.

    def __add__(self, other: Self) -> Self:
        return type(self)(*(getattr(self, f.name) + getattr(other, f.name) for f in fields(self)))

    def __rmul__(self, factor: float) -> Self:
        scaled = {f.name: factor * getattr(self, f.name) for f in fields(self)}
        return type(self)(**scaled | {"untried": abs(factor) * self.untried})

    def __sub__(self, other: Self) -> Self:
        return self + -1 * other

    @property
    def estimate(self) -> Estimate:
        n = len(self.by_split)
        if not n:
            return Estimate(self.value, -math.inf, math.inf)
        # Nadeau and Bengio's variance: the splits share one log, whose luck no repeat averages out.
        variance = (1 / n + 1 / (N_FOLDS - 1)) * np.var(self.by_split, ddof=1)
        luck = student_t(n - 1) * math.sqrt(variance)

        def reach(way: int) -> float:
            chance = math.hypot(luck, max(way * self.unseen, 0), self.stand_ins)
            bias = max(way * self.learning, 0) + max(way * self.slow_bias, 0)
            return chance + bias + self.untried

        return Estimate(self.value, self.value - reach(-1), self.value + reach(1))


class CrossValidation:
    """Scores policies on one log's model, all on the same splits and the same simulated luck.

    `alpha` is the level of the deepest tail that will be scored.
    """

    def __init__(self, model: Model, alpha: float, seed: int) -> None:
        assert model.log
        self.model, self.log, self._seed = model, model.log, seed
        self._splitter = Splitter(model, seed)
        n_logged = len(self.log) / model.horizon
        wanted = max(_EPISODES_PER_LOGGED * n_logged, _EPISODES_IN_TAIL / (1 - alpha))
        self._n_episodes = int(np.clip(wanted, *_EPISODES))

    @cached_property
    def whole(self) -> Model:
        """The log's model, with stand-ins for the cells that it lacks."""
        return self._splitter.whole()

    @cached_property
    def splits(self) -> list[Split]:
        if self._splitter.n_groups < _FEWEST_GROUPS:
            return []
        return list(self._splitter.splits(_N_ROUNDS))

    def coverage(self, policy: Policy) -> Coverage:
        stages = episodes(self.whole, policy, _EPISODES[0], self._seed, self.model)
        return coverage_of(self.model, stages)

    def measure(self, policy: Policy, refit: Refit | None, scorer: Scorer) -> list[Measurement]:
        """One for each of the scores. Without `refit`, the policy is one that never saw the log."""

        def scores(model: Model, policy: Policy, seed: int, more: int = 1) -> np.ndarray:
            n_episodes = more * self._n_episodes
            return np.array(
                [*scorer(model, policy, lambda: totals(model, policy, n_episodes, seed))]
            )

        def totals(model: Model, policy: Policy, n_episodes: int, seed: int) -> np.ndarray:
            for *_, earned in episodes(model, policy, n_episodes, seed, self.model):  # noqa: B007
                pass
            return earned

        in_sample = scores(self.whole, policy, self._seed, _MORE_ON_WHOLE)
        if not self.splits:
            return [Measurement(x, np.empty(0), x, 0, 0, 0, 0, 0) for x in in_sample.tolist()]

        held_out, topped_up, unchanged = np.empty((3, len(self.splits), len(in_sample)))
        for i, split in enumerate(self.splits):
            seed = self._seed + 1 + i
            refitted = refit(split.training) if refit else policy
            held_out[i] = topped_up[i] = scores(split.held_out, refitted, seed)
            if split.topped_up is not split.held_out:
                topped_up[i] = scores(split.topped_up, refitted, seed)
            unchanged[i] = scores(split.topped_up, policy, seed) if refit else topped_up[i]

        # Even one and the same policy scores higher on fewer rows, which miss more of the tail.
        from_fewer_rows = unchanged.mean(axis=0) - in_sample
        unbiased = in_sample - from_fewer_rows / (N_FOLDS - 1)
        optimism = (unchanged - held_out).mean(axis=0) if refit else np.zeros_like(in_sample)

        coverage = self.coverage(policy)
        chance = min(_UNSEEN_SHOCKS / coverage.n_behind, _MOST_SHOCKED)
        shocked = self._splitter.whole(self._worst_shock, chance)
        columns = (
            unbiased - optimism,
            held_out.T,
            in_sample,
            _LEARNING_SHARE * optimism,
            -_SLOW_BIAS * from_fewer_rows,
            scores(shocked, policy, self._seed, _MORE_ON_WHOLE) - in_sample,
            _STAND_IN_SHARE * (topped_up - held_out).mean(axis=0),
            np.full_like(in_sample, coverage.untried_steps * np.ptp(self.log.reward)),
        )
        return [Measurement(*one) for one in zip(*columns, strict=True)]

    @cached_property
    def _worst_shock(self) -> float:
        """The most by which a row fell short of its cell's average, counting what came after it."""
        rows, _ = self.log.entries()
        to_come = solve(self.whole, Mean()).value[self.log.stages + 1, rows.next_states]
        returns = rows.rewards + self.model.discount * to_come
        sums = np.bincount(rows.cells, rows.weights * returns)[rows.cells]
        return float(np.max(sums / np.bincount(rows.cells, rows.weights)[rows.cells] - returns))


def held_out_value(
    model: Model, policy: Policy, risk: RiskMeasure, refit: Refit, seed: int
) -> Estimate:
    """The `risk` of total reward that `policy` has in the world that a log came from.

    `policy` was fitted to the log's `model`, and `refit` does the same to a model of fewer rows.
    """

    def scorer(model: Model, policy: Policy, totals: Callable[[], np.ndarray]) -> list[float]:
        return [static_value(model, policy, risk, totals)]

    validation = CrossValidation(model, getattr(risk, "alpha", 0.0), seed)
    (measurement,) = validation.measure(policy, refit, scorer)
    return Estimate(*map(float, measurement.estimate))


def static_value(
    model: Model, policy: Policy, risk: RiskMeasure, totals: Callable[[], np.ndarray]
) -> float:
    """By recursion where it can be: episodes miss the bad runs that an entropic measure weighs."""
    if isinstance(risk, Mean | Entropic | EVaR) and (table := _table(model, policy)) is not None:
        outcomes = table_of(model, 1, 0)
        return (
            objective_for(risk)
            .on_table(outcomes, ThresholdPolicy.of_table(table), Luck(0, 1))
            .value
        )
    return risk(totals())


def _table(model: Model, policy: Policy) -> np.ndarray | None:
    """None unless the policy is known to look at t and the state alone."""
    if plan := plan_of(policy):
        first_actions = plan.thresholds.first_actions
        has_thresholds = len(plan.thresholds.actions) > first_actions.size
        return None if has_thresholds else as_table(model, first_actions)
    return as_table(model, policy) if is_table(policy) else None
