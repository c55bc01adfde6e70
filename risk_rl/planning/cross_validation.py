"""What a policy is worth in the world that a log came from, by repeated cross-validation.

A log's model flatters a policy that was fitted to it, because the policy seeks out lucky rows. So
the same kind of policy is fitted to part of the rows, and scored on the rest. docs/logs.md has the
method in full.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from risk_rl.measures import Chance, Mean, RiskMeasure
from risk_rl.model import Model
from risk_rl.model.splits import N_FOLDS, Shock, Split, Splitter
from risk_rl.planning.coverage import FEWEST_IN_TAIL, Coverage, coverage_of
from risk_rl.planning.episodes import final_totals
from risk_rl.planning.estimates import Estimate, wilson
from risk_rl.planning.measurements import Measurement
from risk_rl.planning.nested import solve
from risk_rl.planning.policies import Policy
from risk_rl.planning.rollouts import episodes
from risk_rl.planning.scoring import Score, StaticScore

Refit = Callable[[Model], Policy]

_N_ROUNDS = 4  # Each costs N_FOLDS refits. More would narrow the intervals by a tenth at most.
_FEWEST_GROUPS = 2 * N_FOLDS  # With fewer, the splits show nothing of the log's luck.
_EPISODES_PER_LOGGED = 4  # Simulated on each split, so that the log's luck outweighs theirs,
_EPISODES_IN_TAIL = 100  # and so that about this many fall in the tail,
_EPISODES = (4000, 100_000)  # within these bounds.
_WHOLE = -1  # In place of a split's number.
_MORE_ON_WHOLE = 4  # The whole log is scored once, so on this many times the episodes.
# A policy's regret is at most half its optimism, and 1.5 times as large on two thirds of the rows.
_LEARNING_SHARE = 0.25
_STAND_IN_SHARE = 0.5  # Of the difference between the two ways to fill a cell: the truth is near.
_UNSEEN_SHOCKS = 2.0  # An event that is due this often is missing from one log in seven.
_MOST_SHOCKED = 0.5  # Of all steps.


@dataclass(frozen=True)
class RoughRefit:
    """Its policies may be bolder or more cautious than the original.

    So they are not held against that, but each against itself on the whole log.
    """

    fit: Refit

    def __call__(self, model: Model) -> Policy:
        return self.fit(model)


class Validated(NamedTuple):
    measurements: dict[str, Measurement]
    totals: np.ndarray  # Of the refits on held-out rows, or of a fixed policy on all the rows.
    coverage: Coverage


class _Run(NamedTuple):
    scores: dict[str, float]
    totals: np.ndarray


class _SplitRuns(NamedTuple):
    held_out: _Run  # The refit's.
    topped_up: _Run  # The refit's.
    not_refitted: _Run  # The policy's own, on the topped-up model.
    on_whole: _Run  # A rough refit's. For any other, this is not used.


class CrossValidation:
    """Scores policies on one log's model, all on the same splits and the same simulated luck.

    `alpha` is the level of the deepest tail that will be scored.
    """

    def __init__(self, model: Model, alpha: float, seed: int) -> None:
        assert model.log
        self.model, self.log = model, model.log
        self._alpha, self._seed = alpha, seed
        self._splitter = Splitter(model, seed)
        n_logged = len(self.log) / model.n_steps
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

    def validate(
        self, policy: Policy, refit: Refit | None, scores: Mapping[str, Score]
    ) -> Validated:
        """Without `refit`, the policy is taken to be fixed: one that never saw the log."""
        stages = episodes(self.whole, policy, _EPISODES[0], self._seed, self.model)
        coverage = coverage_of(self.model, stages)
        whole = self._run(self.whole, policy, scores, _WHOLE)
        if not self.splits:
            unsure = {name: Measurement(value) for name, value in whole.scores.items()}
            return Validated(unsure, whole.totals, coverage)

        runs = [self._runs_on(i, policy, refit, scores) for i in range(len(self.splits))]
        is_rough = isinstance(refit, RoughRefit)
        is_alike = refit and not is_rough
        totals = _pooled([run.held_out.totals for run in runs]) if is_alike else whole.totals
        chance = min(_UNSEEN_SHOCKS / coverage.n_behind, _MOST_SHOCKED)
        shocked = self._run(self._splitter.shocked(self._shock, chance), policy, scores, _WHOLE)

        def measured(name: str) -> Measurement:
            by_split = np.array([[one.scores[name] for one in run] for run in runs])
            held_out, topped_up, not_refitted, on_whole = by_split.T
            in_sample = whole.scores[name]
            # Even one and the same policy scores higher on fewer rows, which show less of the tail.
            from_fewer_rows = not_refitted.mean() - in_sample
            jackknife_bias = from_fewer_rows / (N_FOLDS - 1)
            optimism = np.mean(not_refitted - held_out) if refit else 0.0
            if is_rough:
                optimism = np.mean(on_whole - held_out) + from_fewer_rows
            value = in_sample - jackknife_bias - optimism
            believed = value
            if scores[name].is_a_reward:  # Refits of another temper may beat even `in_sample`.
                pooled = scores[name].on_pooled(self._pooled, policy, totals)
                believed = min(value, pooled, in_sample if refit else value)
            return Measurement(
                value=believed,
                by_split=held_out - on_whole if is_rough else held_out,
                lowered=value - believed,
                learning=_LEARNING_SHARE * optimism,
                slow_bias=-from_fewer_rows,
                unseen=shocked.scores[name] - in_sample,
                stand_ins=_STAND_IN_SHARE * np.mean(topped_up - held_out),
                untried=coverage.untried_steps * np.ptp(self.log.reward),
            )

        return Validated({name: measured(name) for name in scores}, totals, coverage)

    def _runs_on(
        self, i: int, policy: Policy, refit: Refit | None, scores: Mapping[str, Score]
    ) -> _SplitRuns:
        split = self.splits[i]
        refitted = refit(split.training) if refit else policy
        held_out = topped_up = self._run(split.held_out, refitted, scores, i)
        if split.topped_up is not split.held_out:
            topped_up = self._run(split.topped_up, refitted, scores, i)
        not_refitted = self._run(split.topped_up, policy, scores, i) if refit else topped_up
        is_rough = isinstance(refit, RoughRefit)
        on_whole = self._run(self.whole, refitted, scores, i) if is_rough else held_out
        return _SplitRuns(held_out, topped_up, not_refitted, on_whole)

    def _run(self, model: Model, policy: Policy, scores: Mapping[str, Score], split: int) -> _Run:
        n = _MORE_ON_WHOLE * self._n_episodes if split == _WHOLE else self._n_episodes
        totals = final_totals(episodes(model, policy, n, self._seed + 1 + split, self.model))
        return _Run({name: x.on(model, policy, totals) for name, x in scores.items()}, totals)

    @cached_property
    def _pooled(self) -> Model:
        return self._splitter.pooled(round(FEWEST_IN_TAIL / (1 - self._alpha)))

    @cached_property
    def _shock(self) -> Shock:
        """That of the row which fell furthest below its cell's average, with all that followed."""
        rows, _ = self.log.entries()

        def shortfalls(values: np.ndarray) -> np.ndarray:
            sums = np.bincount(rows.cells, rows.weights * values)[rows.cells]
            return sums / np.bincount(rows.cells, rows.weights)[rows.cells] - values

        value = solve(self.whole, Mean()).value
        to_come = value[self.model.stage_at(self.log.stages + 1), rows.next_states]
        losses = shortfalls(rows.rewards + self.model.discount * to_come)
        worst = np.argmax(losses)
        if self.log.terminated[worst] and self.log.stages[worst] + 1 < self.model.horizon:
            return Shock(shortfalls(rows.rewards)[worst], rows.next_states[worst])
        return Shock(losses[worst])


def _pooled(totals: list[np.ndarray]) -> np.ndarray:
    """Interleaved, and each split's moved to the common mean: how they differ there is no risk."""
    columns = np.column_stack(totals)
    return (columns - (columns.mean(axis=0) - columns.mean())).ravel()


def held_out_value(
    model: Model, policy: Policy, risk: RiskMeasure, refit: Refit, seed: int
) -> Estimate:
    """The `risk` of total reward that `policy` has in the world that a log came from.

    `policy` was fitted to the log's `model`, and `refit` does the same to a model of fewer rows.
    """
    validation = CrossValidation(model, getattr(risk, "alpha", 0.0), seed)
    validated = validation.validate(policy, refit, {"value": StaticScore(risk)})
    found = validated.measurements["value"]
    return as_chance(found, validated.coverage) if isinstance(risk, Chance) else found.estimate


def as_chance(measurement: Measurement, coverage: Coverage) -> Estimate:
    """An untried step may decide its episode, and a chance of 0 is only as sure as its rows."""
    value, low, high = replace(measurement, untried=coverage.untried_steps).estimate
    value = min(max(value, 0.0), 1.0)
    counted = wilson(value, coverage.n_behind)
    return Estimate(value, max(min(low, counted.low), 0.0), min(max(high, counted.high), 1.0))
