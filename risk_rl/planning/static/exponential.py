"""The mean, the entropic measure and EVaR of total reward. Their policies need no surplus.

Entropic(b) of the total is a nested measure, and the mean is its limit at b = 0:

    Q_t(s, a) = Entropic(b * discount**t) of (reward + discount * V_{t+1}(next state))
    V_t(s) = max over a of Q_t(s, a)

EVaR is the largest Entropic(b) + log(1 - alpha) / b, so it is a search over b.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from risk_rl.compiling import borrow, inline, jit
from risk_rl.measures.entropic import entropic
from risk_rl.planning.static.caution import Caution, standard_error
from risk_rl.planning.static.table import Table, reward_at, row_at, weight_at

WORST_CASE = 1e120  # An aversion at which nothing but the worst outcome counts.
_SCAN_FACTOR = 1.5  # From one aversion to the next. A policy's peak is wider than this.
_MOST_SCANNED = 80  # Aversions, which then span a factor of at least 1e14.
_CLOSE_ENOUGH = 1e-9  # The relative gain below which the scan ends.
_N_PEAKS = 3  # The highest of the scan, which are then climbed.
_PEAK_TOLERANCE = 1e-4  # In the logarithm of the aversion.


class EntropicSolution(NamedTuple):
    value: float  # From the start.
    scores: np.ndarray  # (horizon, states, actions): Q with any caution, or -inf if not allowed.

    @property
    def policy(self) -> np.ndarray:
        return self.scores.argmax(axis=2)


def solve_entropic(table: Table, aversion: float, caution: Caution) -> EntropicSolution:
    scores = np.full(table.allowed.shape, -np.inf)
    returns = np.empty(np.diff(table.starts).max(initial=0))
    return EntropicSolution(_back_up(table, aversion, caution, scores, returns), scores)


def best_evar(solve: Callable[[float], EntropicSolution], alpha: float) -> tuple[float, float]:
    """The best EVaR, and the aversion whose policy has it. Each policy has a peak of its own.

    `solve` gives the best entropic measure for an aversion.
    """
    from scipy.optimize import minimize_scalar

    budget = -math.log1p(-alpha)

    def evar_at(aversion: float) -> float:
        return solve(aversion).value - budget / aversion

    found = [(evar_at(WORST_CASE), WORST_CASE)]
    aversion, ceiling = 0.0, solve(0.0).value
    for _ in range(_MOST_SCANNED):
        # Entropic(b) falls as b rises, so a larger b can win only if budget / b is below this gap.
        gap = ceiling - max(found)[0]
        if gap <= _CLOSE_ENOUGH * abs(ceiling):
            break
        aversion = max(_SCAN_FACTOR * aversion, budget / gap)
        found.append((evar_at(aversion), aversion))
        ceiling = found[-1][0] + budget / aversion

    scan = [(-math.inf, 0.0), *found[1:], (-math.inf, math.inf)]
    peaks = [scan[i] for i in range(1, len(scan) - 1) if scan[i] == max(scan[i - 1 : i + 2])]
    for _, peak in sorted(peaks, reverse=True)[:_N_PEAKS]:
        climbed = minimize_scalar(
            lambda logarithm: -evar_at(math.exp(logarithm)),
            bounds=(math.log(peak / _SCAN_FACTOR), math.log(peak * _SCAN_FACTOR)),
            options={"xatol": _PEAK_TOLERANCE},
        )
        found.append((-climbed.fun, math.exp(climbed.x)))
    return max(found)


@jit
def _back_up(
    table: Table, aversion: float, caution: Caution, scores: np.ndarray, returns: np.ndarray
) -> float:
    table, scores, returns = borrow((table, scores, returns))
    horizon, n_states, n_actions = table.allowed.shape
    value, future = np.zeros(n_states + 1), np.zeros(n_states + 1)  # The last is for ENDED.
    variances, errors = np.empty(n_actions), np.zeros(n_actions)
    for t in range(horizon - 1, -1, -1):
        value, future = future, value
        stage_aversion = aversion * weight_at(table, t)
        for state in range(n_states):
            q = scores[t, state]
            for action in range(n_actions):
                if table.allowed[t, state, action]:
                    row = row_at(table, t, state, action)
                    first, end = table.starts[row], table.starts[row + 1]
                    for entry in range(first, end):
                        later = table.discount * future[table.next_states[entry]]
                        returns[entry - first] = reward_at(table, t, entry) + later
                    chances = table.probabilities[first:end]
                    q[action], variances[action] = entropic(
                        returns[: end - first], chances, stage_aversion
                    )
            if caution.choosing:
                _standard_errors(table, t, state, caution, variances, errors)
            value[state] = _choose(q, errors, caution)
    return entropic(value[:-1], table.initial, aversion)[0]


@inline
def _standard_errors(
    table: Table, t: int, state: int, caution: Caution, variances: np.ndarray, errors: np.ndarray
) -> None:
    all_counts = pooled = 0.0
    for action in range(len(errors)):
        if table.allowed[t, state, action]:
            count = table.counts[row_at(table, t, state, action)]
            all_counts += count
            pooled += count * variances[action]
    for action in range(len(errors)):
        if table.allowed[t, state, action]:
            count = table.counts[row_at(table, t, state, action)]
            errors[action] = standard_error(
                count, variances[action], pooled / all_counts, caution.prior_deviation
            )


@inline
def _choose(q: np.ndarray, errors: np.ndarray, caution: Caution) -> float:
    """Turn `q` into scores, and give the best action's value, or 0 if none is allowed."""
    best_score, value = -np.inf, 0.0
    for action in range(len(q)):
        score = q[action] + caution.choosing * errors[action]
        if score > best_score:
            best_score, value = score, q[action] + caution.carried * errors[action]
        q[action] = score
    return value
