"""What a policy is worth in the world that a log came from, by repeated cross-validation.

A log's model flatters a policy that was fitted to it, because the policy seeks out lucky rows. So
the same kind of policy is fitted to part of the rows, and scored on the rest. docs/logs.md has the
method in full.
"""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np

from risk_rl.measures import Entropic, EVaR, Mean, RiskMeasure
from risk_rl.model import Model
from risk_rl.model.splits import N_FOLDS, Split, Splitter
from risk_rl.planning.coverage import Coverage, coverage_of
from risk_rl.planning.estimates import Estimate
from risk_rl.planning.measurements import Measurement
from risk_rl.planning.nested import solve
from risk_rl.planning.plan import plan_of
from risk_rl.planning.policies import Policy, as_table, is_table
from risk_rl.planning.rollouts import episodes
from risk_rl.planning.static.objectives import objective_for
from risk_rl.planning.static.table import table_of
from risk_rl.planning.thresholds import ThresholdPolicy

Refit = Callable[[Model], Policy]
Score = Callable[[Model, Policy, np.ndarray], float]  # The array is its totals on that model.

_N_ROUNDS = 4  # Each costs N_FOLDS refits. More would narrow the intervals by a tenth at most.
_FEWEST_GROUPS = 2 * N_FOLDS  # With fewer, the splits show nothing of the log's luck.
_EPISODES_PER_LOGGED = 4  # Simulated on each split, so that the log's luck outweighs theirs,
_EPISODES_IN_TAIL = 100  # and so that about this many fall in the tail,
_EPISODES = (4000, 100_000)  # within these bounds.
_WHOLE = -1  # In place of a split's number.
_MORE_ON_WHOLE = 4  # The whole log is scored once, so on this many times the episodes.
# A policy's regret is at most half its optimism, and 1.5 times as large on two thirds of the rows.
_LEARNING_SHARE = 0.25
# A small sample's bias is taken to fall as 1 / rows. In a thin tail it falls slower, and then this
# many times the measured difference may be left.
_SLOW_BIAS = 1.0
_STAND_IN_SHARE = 0.5  # Of the difference between the two ways to fill a cell: the truth is near.
_UNSEEN_SHOCKS = 2.0  # An event that is due this often is missing from one log in seven.
_MOST_SHOCKED = 0.5  # Of all steps.


class Validated(NamedTuple):
    measurements: dict[str, Measurement]
    totals: np.ndarray  # Of the refits on held-out rows, or of a fixed policy on all the rows.
    coverage: Coverage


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

    def validate(
        self, policy: Policy, refit: Refit | None, scores: Mapping[str, Score]
    ) -> Validated:
        """Without `refit`, the policy is taken to be fixed: one that never saw the log."""

        def scored(model: Model, policy: Policy, split: int) -> tuple[np.ndarray, np.ndarray]:
            totals = self._totals(model, policy, split)
            return np.array([score(model, policy, totals) for score in scores.values()]), totals

        stages = episodes(self.whole, policy, _EPISODES[0], self._seed, self.model)
        coverage = coverage_of(self.model, stages)
        in_sample, totals = scored(self.whole, policy, _WHOLE)
        if not self.splits:
            unsure = map(Measurement, in_sample.tolist())
            return Validated(dict(zip(scores, unsure, strict=True)), totals, coverage)

        held_out, topped_up, not_refitted = np.empty((3, len(self.splits), len(scores)))
        held_out_totals = []
        for i, split in enumerate(self.splits):
            refitted = refit(split.training) if refit else policy
            held_out[i], split_totals = scored(split.held_out, refitted, i)
            held_out_totals.append(split_totals)
            has_stand_ins = split.topped_up is not split.held_out
            topped_up[i] = scored(split.topped_up, refitted, i)[0] if has_stand_ins else held_out[i]
            not_refitted[i] = scored(split.topped_up, policy, i)[0] if refit else topped_up[i]

        # Even one and the same policy scores higher on fewer rows, which miss more of the tail.
        from_fewer_rows = not_refitted.mean(axis=0) - in_sample
        sample_bias = from_fewer_rows / (N_FOLDS - 1)  # The jackknife's.
        optimism = np.zeros(len(scores))
        if refit:
            optimism = (not_refitted - held_out).mean(axis=0)
            totals = np.column_stack(held_out_totals).ravel()
        chance = min(_UNSEEN_SHOCKS / coverage.n_behind, _MOST_SHOCKED)
        shocked, _ = scored(self._splitter.whole(self._worst_shock, chance), policy, _WHOLE)
        measurements = {
            name: Measurement(
                value=float(in_sample[j] - sample_bias[j] - optimism[j]),
                by_split=held_out[:, j],
                learning=float(_LEARNING_SHARE * optimism[j]),
                slow_bias=float(-_SLOW_BIAS * from_fewer_rows[j]),
                unseen=float(shocked[j] - in_sample[j]),
                stand_ins=float(_STAND_IN_SHARE * np.mean(topped_up[:, j] - held_out[:, j])),
                untried=coverage.untried_steps * float(np.ptp(self.log.reward)),
            )
            for j, name in enumerate(scores)
        }
        return Validated(measurements, totals, coverage)

    def _totals(self, model: Model, policy: Policy, split: int) -> np.ndarray:
        n = _MORE_ON_WHOLE * self._n_episodes if split == _WHOLE else self._n_episodes
        for *_, earned in episodes(model, policy, n, self._seed + 1 + split, self.model):  # noqa: B007
            pass
        return earned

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
    validation = CrossValidation(model, getattr(risk, "alpha", 0.0), seed)
    validated = validation.validate(policy, refit, {"value": static_score(risk)})
    return validated.measurements["value"].estimate


def static_score(risk: RiskMeasure, n_scenarios: int = 1, seed: int = 0) -> Score:
    """By recursion where it can be: episodes miss the bad runs that an entropic measure weighs.

    The scenarios are for a model that is not finite.
    """

    def score(model: Model, policy: Policy, totals: np.ndarray) -> float:
        is_exact_mean = isinstance(risk, Mean) and model.dynamics.outcomes
        wants_recursion = is_exact_mean or isinstance(risk, Entropic | EVaR)
        table = _table(model, policy) if wants_recursion else None
        if table is None:
            return risk(totals)
        outcomes = table_of(model, n_scenarios, seed, table)
        return objective_for(risk).on_table(outcomes, ThresholdPolicy.of_table(table), 1, 0).value

    return score


def _table(model: Model, policy: Policy) -> np.ndarray | None:
    """None unless the policy is known to look at t and the state alone."""
    if plan := plan_of(policy):
        first_actions = plan.thresholds.first_actions
        has_thresholds = len(plan.thresholds.actions) > first_actions.size
        return None if has_thresholds else as_table(model, first_actions)
    return as_table(model, policy) if is_table(policy) else None
