"""The test for a hidden clock: which stages behave alike, so that they may share their steps.

An env has a *hidden clock* if its rewards or moves depend on t, which its states do not show.
Sharing multiplies the data by the size of a group, and is wrong across a clock. So all stages start
as one group, which is split for as long as a part of it differs from the rest, in the mean of some
feature of some (state, action) *pair*.

The test is Bernstein's inequality, which one rare disaster cannot pass by luck.
"""

import math
from typing import Any, NamedTuple, Self

import numpy as np

from risk_rl.compiling import borrow, inline, jit

REWARD, SIZE_OF_REWARD, NEXT_STATE, SINE_OF_NEXT_STATE, N_FEATURES = range(5)
COUNT, SUMS, SQUARES = 0, 1, 1 + N_FEATURES  # Where each starts in a cell's moments.
LOWEST, HIGHEST = range(2)
# The two kinds of part that are held against the rest: one stage, and all stages up to it.
_ALONE, _WITH_EARLIER = range(2)
_FREQUENCY = 2.4  # Near the golden angle, so that the sines of small numbers differ.
_NO_SPREAD, _NO_VARIANCE = 1e-9, 1e-12  # Relative. Less than this, only rounding has made.


class Evidence(NamedTuple):
    moments: np.ndarray  # (horizon, states, actions, 9): the count, sums and sums of squares.
    extremes: np.ndarray  # (states, actions, features, 2): the lowest and the highest.

    @classmethod
    def empty(cls, shape: tuple[int, int, int]) -> Self:
        extremes = np.empty((*shape[1:], N_FEATURES, 2))
        extremes[..., LOWEST] = np.inf
        extremes[..., HIGHEST] = -np.inf
        return cls(np.zeros((*shape, SQUARES + N_FEATURES)), extremes)


class _Tests(NamedTuple):
    """Each array has an entry for either kind of part, at each stage of a group."""

    by_pair: np.ndarray  # The greatest surprise in any one pair and feature.
    # For each action and feature, summed over the states:
    excesses: np.ndarray
    variances: np.ndarray
    reaches: np.ndarray  # (actions, features): the furthest that a step lay from its pair's mean.


@inline
def note(
    evidence: Evidence,
    cell: tuple[int, int, int],
    next_state: int,
    reward: float,
    variance: float,
    weight: float,
) -> None:
    """Add steps with this total `weight`, and this mean and `variance` of reward."""
    t, state, action = cell
    moments, extremes = evidence.moments[t, state, action], evidence.extremes[state, action]
    moments[COUNT] += weight
    # A sine tells apart next states whose numbers have the same mean.
    features = reward, abs(reward), float(next_state), math.sin(_FREQUENCY * next_state)
    for k, feature in enumerate(features):
        moments[SUMS + k] += weight * feature
        moments[SQUARES + k] += weight * feature**2
        extremes[k, LOWEST] = min(extremes[k, LOWEST], feature)
        extremes[k, HIGHEST] = max(extremes[k, HIGHEST], feature)
    moments[SQUARES + REWARD] += weight * variance
    moments[SQUARES + SIZE_OF_REWARD] += weight * variance


def stage_groups(
    evidence: Evidence, ignores_last_move: bool, are_pairs_independent: bool
) -> np.ndarray:
    """Each stage's group, numbered from 0. The arguments are those of `differing_part`."""
    groups, n_groups = np.zeros(len(evidence.moments), np.int64), 0
    untested = [np.arange(len(groups))]
    while untested:
        stages = untested.pop()
        # The bound is far from tight, so even at a level of 1 few alarms are false.
        part = differing_part(evidence, stages, 1.0, ignores_last_move, are_pairs_independent)
        if part.any():
            untested += [stages[part], stages[~part]]
        else:
            groups[stages] = n_groups
            n_groups += 1
    return groups


def differing_part(
    evidence: Evidence,
    stages: np.ndarray,
    level: float,
    ignores_last_move: bool = False,
    are_pairs_independent: bool = True,
) -> np.ndarray:
    """Marks those of the rising `stages` that differ most from the others, or else none.

    Args:
        level: A bound on the chance that luck alone gets any marked.
        ignores_last_move: Whether it does not matter where the horizon's last step leads.
        are_pairs_independent: False where all states meet the same draws, so that their evidence
            cannot be added up.
    """
    n_actions, each = evidence.moments.shape[2], (2, len(stages))
    excesses, variances = np.zeros((2, n_actions, N_FEATURES, *each))
    tests = _Tests(np.zeros(each), excesses, variances, np.zeros((n_actions, N_FEATURES)))
    n_varying = _test_pairs(evidence, stages, ignores_last_move, tests)
    surprises = tests.by_pair - _log_of_tries(n_varying, stages)
    if are_pairs_independent:
        by_action = _surprise(tests.excesses, tests.variances, tests.reaches[..., None, None])
        by_action = by_action.max(axis=(0, 1)) - _log_of_tries(
            int(np.count_nonzero(tests.reaches)), stages
        )
        surprises = np.maximum(surprises, by_action)
    if surprises.max() <= -math.log(level):
        return np.zeros(len(stages), bool)
    kind, place = np.unravel_index(surprises.argmax(), each)
    if kind == _WITH_EARLIER:
        return stages <= stages[place]
    return stages == stages[place]


def _log_of_tries(n_features: int, stages: np.ndarray) -> float:
    """Bonferroni's correction, for either kind of part at every stage."""
    return math.log(2 * len(stages) * max(n_features, 1))


@jit
def _test_pairs(
    evidence: Evidence, stages: np.ndarray, ignores_last_move: bool, tests: _Tests
) -> int:
    """Fill in `tests`, and count the features of pairs that vary at all."""
    evidence, stages, tests = borrow((evidence, stages, tests))
    ends_the_horizon = stages[-1] == len(evidence.moments) - 1
    n_varying = 0
    for state, action, feature in np.ndindex(evidence.extremes.shape[:3]):
        tested = stages
        if ignores_last_move and ends_the_horizon and feature >= NEXT_STATE:
            tested = stages[:-1]
        n_varying += _test_feature(evidence, tested, state, action, feature, tests)
    return n_varying


@inline
def _test_feature(
    evidence: Evidence, stages: np.ndarray, state: int, action: int, feature: int, tests: _Tests
) -> bool:
    """Hold each part of the stages against the rest. False if the feature never varies."""
    lowest = evidence.extremes[state, action, feature, LOWEST]
    highest = evidence.extremes[state, action, feature, HIGHEST]
    if not highest - lowest > _NO_SPREAD * max(abs(lowest), abs(highest)):
        return False
    moments = evidence.moments[:, state, action]
    n = total = squares = 0.0
    for t in stages:
        n += moments[t, COUNT]
        total += moments[t, SUMS + feature]
        squares += moments[t, SQUARES + feature]
    mean = total / n
    variance = squares / n - mean**2
    if not variance > _NO_VARIANCE * max((highest - lowest) ** 2, mean**2):
        return False
    reach = max(highest - mean, mean - lowest)
    tests.reaches[action, feature] = max(tests.reaches[action, feature], reach)

    n_so_far = total_so_far = 0.0
    for place, t in enumerate(stages):
        alone = moments[t, COUNT], moments[t, SUMS + feature]
        n_so_far += alone[0]
        total_so_far += alone[1]
        for kind, (count, part) in enumerate((alone, (n_so_far, total_so_far))):
            excess = part - count * mean
            spread = variance * count * max(1 - count / n, 0.0)
            surprise = _surprise(excess, spread, reach)
            tests.by_pair[kind, place] = max(tests.by_pair[kind, place], surprise)
            tests.excesses[action, feature, kind, place] += excess
            tests.variances[action, feature, kind, place] += spread
    return True


@inline
def _surprise(excess: Any, variance: Any, reach: Any) -> Any:
    """Bernstein's exponent: -log of the most chance of this excess, from terms within `reach`."""
    return excess**2 / (2 * variance + 2 * reach * abs(excess) / 3 + np.finfo(np.float64).tiny)
