"""Algorithms 1 and 2 of Jiang and Powell, mirrored from costs to rewards, with their step numbers.

A *target* is a reward plus the discounted value of the state that it leads to.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from risk_rl.agents.stepsizes import ADAPTIVE, stepsizes
from risk_rl.checks import require_memory
from risk_rl.compiling import inline, jit
from risk_rl.compiling.native import borrow
from risk_rl.envs.mixture import Mixture, adapt, draw_from_mixture
from risk_rl.measures.kernels import Terms, phi
from risk_rl.model.calls import Handle, draw, step, visit

# The entries of `Tables.clock` and of `Tables.totals`.
TIMESTEPS, STATE, ITERATIONS = range(3)
REWARD, RATIO, RATIO_SQUARED = range(3)


class Tables(NamedTuple):
    """All that is learned. The first axes are (horizon, states, actions)."""

    q: np.ndarray  # -inf until the first visit, so that an untried action is never the best.
    visits: np.ndarray
    lowest: np.ndarray  # The lowest target so far.
    quantiles: np.ndarray  # (..., levels)
    distances: np.ndarray  # (..., levels): the mean distance from target to quantile.
    value: np.ndarray  # (horizon + 1, states): the best Q, kept so that few steps scan the actions.
    policy: np.ndarray  # (horizon, states)
    clock: np.ndarray  # Timesteps done, the state that the next one starts from, whole iterations.
    totals: np.ndarray  # Sums over all timesteps, for the log.


class Settings(NamedTuple):
    stepsize: tuple[int, float, float, float]
    discount: float
    exploration: float
    quantile_bounds: tuple[float, float]
    q_bounds: tuple[float, float]


def layout(shape: tuple[int, ...], n_levels: int) -> dict[str, tuple[tuple[int, ...], type, float]]:
    """Each table's shape, type and first value."""
    return {
        "q": (shape, np.float64, -np.inf),
        "visits": (shape, np.int64, 0),
        "lowest": (shape, np.float64, np.inf),
        "quantiles": ((*shape, n_levels), np.float64, 0),
        "distances": ((*shape, n_levels), np.float64, 0),
        "value": ((shape[0] + 1, shape[1]), np.float64, 0),
        "policy": (shape[:2], np.int64, 0),
        "clock": ((3,), np.int64, 0),
        "totals": ((3,), np.float64, 0),
    }


def new_tables(shape: tuple[int, ...], n_levels: int) -> Tables:
    tables = layout(shape, n_levels).values()
    n_bytes = 8.0 * sum(math.prod(size) for size, _, _ in tables)
    require_memory(n_bytes, f"the agent's tables for (horizon, states, actions) = {shape}")
    return Tables(*(np.full(size, first, kind) for size, kind, first in tables))


@jit
def run(
    n_steps: int,
    tables: Tables,
    settings: Settings,
    terms: Terms,
    model: Handle,
    pairs: tuple[np.ndarray, np.ndarray],
    mixture: Mixture | None,
    rng: np.random.Generator,
    noise: np.ndarray,
    scratch: np.ndarray,
) -> None:
    """Algorithm 1, or Algorithm 2 given a `mixture`, for `n_steps` updates.

    `pairs` is the feasible (state, action) pairs, and each stage's first row and count of them.
    """
    tables, terms, model, pairs = borrow((tables, terms, model, pairs))
    rng, noise, scratch, sampler = borrow((rng, noise, scratch, mixture))
    horizon, clock, totals = len(tables.policy), tables.clock, tables.totals
    t = clock[TIMESTEPS] % horizon
    for _ in range(n_steps):
        # Steps 2 and 7 (8 in Algorithm 2): a pair at random, or the best action where we are.
        chance, luck = settings.exploration if t else 1.0, rng.random()
        if luck < chance:
            first_row, count = pairs[1][t, 0], pairs[1][t, 1]
            row = first_row + min(int(luck / chance * count), count - 1)
            state, action = np.intp(pairs[0][row, 0]), np.intp(pairs[0][row, 1])
        else:
            state = clock[STATE]
            action = tables.policy[t, state]
        visit(model, t, state, action)

        # Step 3: two independent draws, the first always from the true distribution.
        draw(model, t, rng, noise)
        next_state, reward = step(model, t, state, action, noise)
        first = second = reward + settings.discount * tables.value[t + 1, next_state]
        ratio, mixed, is_paper = 1.0, 1.0, False
        if mixture is not None:
            theta, is_paper = sampler.coefficients[t, state, action], sampler.is_paper
            mixed = draw_from_mixture(model, sampler, t, theta, rng, noise, scratch)
            ratio = scratch[0, 0] / mixed
        elif terms.levels.size:  # With no quantile to learn, this is Q-learning on one draw.
            draw(model, t, rng, noise)
        if ratio > 0 and (mixture is not None or terms.levels.size):
            other_state, other_reward = step(model, t, state, action, noise)
            second = other_reward + settings.discount * tables.value[t + 1, other_state]

        # Steps 4 to 6. A weighted draw is safe for the quantile only where steps cannot overshoot.
        weighted = mixture is not None and not is_paper and settings.stepsize[0] == ADAPTIVE
        cell = t, state, action
        size = update(tables, settings, terms, cell, first, second, ratio, weighted, is_paper)
        if mixture is not None:  # Step 7 of Algorithm 2.
            adapt(sampler, t, theta, sampler.history[t, state, action], size, mixed, scratch)

        totals[REWARD] += reward
        totals[RATIO] += ratio
        totals[RATIO_SQUARED] += ratio * ratio
        clock[TIMESTEPS] += 1
        clock[STATE] = next_state
        t += 1
        if t == horizon:
            t = 0
            clock[ITERATIONS] += 1


@inline
def update(
    tables: Tables,
    settings: Settings,
    terms: Terms,
    cell: tuple[int, int, int],
    first: float,
    second: float,
    ratio: float,
    weighted_quantile: bool,
    no_baseline: bool,
) -> float:
    """Steps 4 to 6, given two targets and the second's likelihood ratio. Returns |H - baseline|."""
    t, state, action = cell
    u, distances = tables.quantiles[cell], tables.distances[cell]
    k, q = tables.visits[cell] + 1, tables.q[cell]
    if k == 1:  # Start at the data, since the scale of the rewards is unknown.
        for i in range(len(u)):
            u[i] = _project(min(first, second), settings.quantile_bounds)
        q = phi(terms, t, first, u)
    h = phi(terms, t, second, u)  # Step 5, with the quantiles as they were.
    tables.visits[cell] = k
    is_adaptive = settings.stepsize[0] == ADAPTIVE
    stages_left = len(tables.policy) - 1 - t
    gamma, eta = stepsizes(settings.stepsize, tables.clock[ITERATIONS] + 1, k, stages_left)

    x, weight = (second, ratio) if weighted_quantile else (first, 1.0)
    for i in range(len(u)):  # Step 4.
        is_below = x < u[i]
        gradient = 1 - weight / terms.levels[t, i].tail if is_below else 1.0
        if is_adaptive:
            distances[i] += (abs(first - u[i]) - distances[i]) * 2 / (k + 1)
            moved = u[i] + gamma * distances[i] * gradient
            moved = max(moved, x) if is_below else min(moved, x)
        else:
            moved = u[i] + gamma * gradient
        u[i] = _project(moved, settings.quantile_bounds)

    # Step 6. With Q as the baseline b, the estimate b + ratio * (h - b) is still unbiased.
    size = abs(h) if no_baseline else abs(h - q)
    q += eta * (ratio * h - q) if no_baseline else min(eta * ratio, 1.0) * (h - q)
    if is_adaptive:  # Or an early error would be multiplied by 1 / (1 - alpha) at every stage.
        tables.lowest[cell] = min(tables.lowest[cell], min(first, second))
        q = max(q, tables.lowest[cell])
    q = tables.q[cell] = _project(q, settings.q_bounds)

    best = tables.policy[t, state]
    if q > tables.q[t, state, best]:
        best = action
    elif action == best and q < tables.value[t, state]:
        best = _argmax(tables.q[t, state])
    tables.policy[t, state], tables.value[t, state] = best, tables.q[t, state, best]
    return size


@inline
def _project(x: float, bounds: tuple[float, float]) -> float:
    return min(max(x, bounds[0]), bounds[1])


@inline
def _argmax(row: np.ndarray) -> int:
    best, choice = row[0], 0
    for i in range(1, len(row)):
        choice = i if row[i] > best else choice
        best = max(best, row[i])
    return choice
