"""The mean, the entropic measure and EVaR of total reward. Their policies need no surplus.

Entropic(b) of the total is the nested measure that has aversion b * discount**t at stage t, and the
mean is its limit at b = 0. EVaR is the largest Entropic(b) + log(1 - alpha) / b, so it is a search.
"""

import math

import numpy as np

from risk_rl.compiling import borrow, jit
from risk_rl.measures.entropic import entropic
from risk_rl.planning.static.table import Caution, Table, reward_at, row_at, standard_error


def recurse(table: Table, aversion: float, caution: Caution) -> tuple[float, np.ndarray]:
    """The best entropic value, and its (horizon, states) policy."""
    policy = np.zeros(table.allowed.shape[:2], np.int64)
    return _back_up(table, aversion, caution, policy), policy


def best_evar(
    table: Table, alpha: float, spreads: tuple[float, float], caution: Caution
) -> tuple[float, np.ndarray]:
    """Each policy has a peak in b, so scan first. `spreads` is the totals' deviation and range."""
    from scipy.optimize import minimize_scalar

    def loss(log_aversion: float) -> float:
        aversion = math.exp(log_aversion)
        return -recurse(table, aversion, caution)[0] - math.log1p(-alpha) / aversion

    if not spreads[0] and not caution.choosing:  # The best mean can be had for sure.
        return recurse(table, 0.0, caution)
    widest = spreads[1] or 1.0
    # Below the first, the second term alone costs more than the range. The last few are for a
    # policy whose best is its worst case, which b reaches only at infinity.
    first, last = math.log(-math.log1p(-alpha) / widest), 6 - math.log(spreads[0] or widest)
    scan = np.append(np.arange(first, last, 0.4), last + np.arange(0, 20, 3))
    losses = np.array([np.inf, *map(loss, scan), np.inf])
    peaks = np.flatnonzero((losses[1:-1] <= losses[:-2]) & (losses[1:-1] <= losses[2:]))
    found = [(losses[i + 1], scan[i]) for i in peaks]
    for i in peaks[np.argsort(losses[peaks + 1])[:3]]:
        bounds = scan[max(i - 1, 0)], scan[min(i + 1, len(scan) - 1)]
        result = minimize_scalar(loss, bounds=bounds, options={"xatol": 1e-4})
        found.append((result.fun, result.x))
    least, log_aversion = min(found)
    return -least, recurse(table, math.exp(log_aversion), caution)[1]


@jit
def _back_up(table: Table, aversion: float, caution: Caution, policy: np.ndarray) -> float:
    table, (horizon, n_states, n_actions) = borrow(table), table.allowed.shape
    value, future = np.zeros(n_states + 1), np.zeros(n_states + 1)
    q, variances = np.empty(n_actions), np.empty(n_actions)
    longest = 0
    for row in range(len(table.starts) - 1):
        longest = max(longest, table.starts[row + 1] - table.starts[row])
    targets = np.empty(longest)
    for t in range(horizon - 1, -1, -1):
        value, future, scale = future, value, table.discount**t
        for state in range(n_states):
            value[state], best, total, pooled = 0.0, -np.inf, 0.0, 0.0
            for action in range(n_actions):
                if table.allowed[t, state, action]:
                    row = row_at(table, t, state, action)
                    first, end = table.starts[row], table.starts[row + 1]
                    for k in range(first, end):
                        after = table.next_states[k]
                        targets[k - first] = scale * reward_at(table, t, k) + future[after]
                    chances = table.probabilities[first:end]
                    q[action], variances[action] = entropic(
                        targets[: end - first], chances, aversion
                    )
                    count = table.counts[row] if caution.choosing else 1.0
                    total, pooled = total + count, pooled + count * variances[action]
            for action in range(n_actions):
                if table.allowed[t, state, action]:
                    count = (
                        table.counts[row_at(table, t, state, action)] if caution.choosing else 1.0
                    )
                    error = standard_error(caution, count, variances[action], pooled / total)
                    if q[action] + caution.choosing * error > best:
                        best, policy[t, state] = q[action] + caution.choosing * error, action
                        value[state] = q[action] + caution.carried * error
    return entropic(value[:-1], table.initial, aversion)[0]
