"""Which stages behave alike, so that they may share their outcomes.

Sharing multiplies the data by the size of a group, and is wrong across a hidden clock. So all
stages start as one group, which is split for as long as a part differs from the rest. The test is
Bernstein's inequality, which one rare disaster cannot pass by luck.
"""

import math

import numpy as np

from risk_rl.compiling import inline, jit

_N_OF_REWARD, _N_FEATURES = 2, 5


def stage_groups(atoms: np.ndarray, shape: tuple[int, int, int], is_sampled: bool) -> np.ndarray:
    """Each stage's group, numbered from 0.

    A sampled model's cells meet the same draws, so their evidence cannot be added up. And only
    there does the last stage's next state matter, for its terminal reward.
    """
    horizon, n_states, n_actions = shape
    moments = np.zeros((n_states * n_actions, _N_FEATURES, horizon, 3))
    spans = np.zeros((n_states * n_actions, _N_FEATURES, 2)) + np.array([np.inf, -np.inf])
    _add_up(atoms, moments, spans, horizon - (not is_sampled))
    groups, unsettled, n_groups = np.zeros(horizon, np.int64), [np.arange(horizon)], 0
    while unsettled:
        members = unsettled.pop()
        scores = np.zeros((2, 2, len(members)))
        n_tests = _compare(moments, spans, members, n_actions, scores)
        scores -= np.log(2 * len(members) * np.maximum(n_tests, 1))[:, None, None]
        scores = scores[: 2 - is_sampled].max(axis=0)
        is_prefix, place = np.unravel_index(scores.argmax(), scores.shape)
        if (
            scores.max() > 0
        ):  # Luck's bound, over all tests, is below 1. The bound is far from tight.
            part = members <= members[place] if is_prefix else members == members[place]
            unsettled += [members[part], members[~part]]
        else:
            groups[members], n_groups = n_groups, n_groups + 1
    return groups


@jit
def _add_up(atoms: np.ndarray, moments: np.ndarray, spans: np.ndarray, n_followed: int) -> None:
    """Each feature's weight, sum and sum of squares by pair and stage, and its extremes by pair."""
    n_pairs = len(moments)
    totals = np.zeros((n_pairs, 2))
    for atom in atoms:
        totals[atom.cell % n_pairs, 0] += atom.weight
        totals[atom.cell % n_pairs, 1] += atom.weight * atom.reward
    for atom in atoms:
        t, pair = divmod(atom.cell, n_pairs)
        gap, after = atom.reward - totals[pair, 1] / totals[pair, 0], atom.next_state
        # A sine tells apart next states whose numbers have the same mean.
        features = gap, abs(gap), float(after), math.sin(2.4 * after), 1.0 * (after < 0)
        for k in range(_N_FEATURES if t < n_followed else _N_OF_REWARD):
            moments[pair, k, t, 0] += atom.weight
            moments[pair, k, t, 1] += atom.weight * features[k]
            moments[pair, k, t, 2] += atom.weight * (
                features[k] ** 2 + atom.variance * (k < _N_OF_REWARD)
            )
            spans[pair, k, 0] = min(spans[pair, k, 0], features[k])
            spans[pair, k, 1] = max(spans[pair, k, 1], features[k])


@jit
def _compare(
    moments: np.ndarray, spans: np.ndarray, members: np.ndarray, n_actions: int, scores: np.ndarray
) -> tuple[int, int]:
    """Hold each member, and each member with those before it, against the rest.

    `scores` gets the strongest evidence for each: from one pair, and from one action in all states.
    Returns how many features of each kind varied.
    """
    by_action = np.zeros((n_actions * _N_FEATURES, 2, len(members), 2))  # Excess, and its variance.
    reaches, n_tests = np.zeros(n_actions * _N_FEATURES), 0
    for pair, k in np.ndindex(moments.shape[:2]):
        (lowest, highest), own = spans[pair, k], moments[pair, k]
        if not highest - lowest > 1e-9 * max(abs(lowest), abs(highest)):
            continue
        n = total = square = 0.0
        for t in members:
            n, total, square = n + own[t, 0], total + own[t, 1], square + own[t, 2]
        if not (n and square / n - (total / n) ** 2 > 1e-12 * (highest - lowest) ** 2):
            continue
        mean, variance, row = (
            total / n,
            square / n - (total / n) ** 2,
            pair % n_actions * _N_FEATURES + k,
        )
        reach, n_so_far, so_far = max(highest - mean, mean - lowest), 0.0, 0.0
        reaches[row], n_tests = max(reaches[row], reach), n_tests + 1
        for i, t in enumerate(members):
            n_so_far, so_far = n_so_far + own[t, 0], so_far + own[t, 1]
            for kind, (count, part) in enumerate(((own[t, 0], own[t, 1]), (n_so_far, so_far))):
                excess, spread = part - count * mean, variance * count * (1 - count / n)
                scores[0, kind, i] = max(scores[0, kind, i], _surprise(excess, spread, reach))
                by_action[row, kind, i, 0] += excess
                by_action[row, kind, i, 1] += spread
    for row, kind, i in np.ndindex(by_action.shape[:3]):
        surprise = _surprise(by_action[row, kind, i, 0], by_action[row, kind, i, 1], reaches[row])
        scores[1, kind, i] = max(scores[1, kind, i], surprise)
    return n_tests, int(np.count_nonzero(reaches))


@inline
def _surprise(excess: float, variance: float, reach: float) -> float:
    """-log of the most chance that a sum, of terms within `reach`, has of such an excess."""
    return (
        excess**2 / (2 * max(variance, 0.0) + 2 * reach * abs(excess) / 3)
        if reach and excess
        else 0.0
    )
