"""Algorithms 1 and 2 of Jiang and Powell, mirrored from costs to rewards, with their step numbers.

A *target* is a reward plus the discounted value of the state that it leads to.
"""

from typing import NamedTuple

import numpy as np

from risk_rl.agents.stepsizes import ADAPTIVE, stepsizes
from risk_rl.agents.tables import (
    ITERATIONS,
    RATIO,
    RATIO_SQUARED,
    REWARD,
    STATE,
    TIMESTEPS,
    Settings,
    Tables,
)
from risk_rl.compiling import inline, jit
from risk_rl.compiling.native import borrow, row_at, select
from risk_rl.envs.mixture import Draws, Mixture, adapt, is_paper, propose
from risk_rl.measures.kernels import Terms, phi
from risk_rl.model.calls import FOLLOW, SKIP, Handle, draw, step

# How the two targets of an update were drawn, and so how step 5 estimates E[H].
TRUE_DRAWS = 0  # Algorithm 1.
AS_PRINTED = 1  # Algorithm 2: ratio * H.
SPLIT = 2  # The default sampler: the true draw stands for the bulk, the weighted one for the tail.
ONE_DRAW = 3  # A black box: both are one draw, which may be weighted.
SETTLED = 100  # Updates of a cell's mixture weights.


class Iteration(NamedTuple):
    """Room for one forward pass, with a row for each stage."""

    states: np.ndarray
    actions: np.ndarray
    cells: np.ndarray  # The flat index of (t, state, action).
    after_first: np.ndarray  # The next state under each draw.
    after_second: np.ndarray
    first: np.ndarray  # The reward under each draw.
    second: np.ndarray
    sizes: np.ndarray  # What `update` returned.
    draws: Draws


@jit
def run(
    n_steps: int,
    tables: Tables,
    settings: Settings,
    terms: Terms,
    model: Handle,
    pairs: tuple[np.ndarray, np.ndarray],
    mixture: Mixture | None,
    rngs: tuple[np.random.Generator, ...],
    now: Iteration,
) -> None:
    """Algorithm 1, or Algorithm 2 given a `mixture`, for `n_steps` updates.

    An update at t changes nothing that the rest of its iteration reads. So each step of the
    algorithm is its own short loop over t, which a CPU runs much faster than one long one.
    Each loop has its own generator, so stopping in mid-iteration changes no draw.
    `pairs` is the feasible (state, action) pairs, and each stage's first row and count of them.
    """
    tables, settings, terms, model = borrow((tables, settings, terms, model))
    pairs, sampler, (rng, second_rng, exploring_rng), now = borrow((pairs, mixture, rngs, now))
    (horizon, n_states, n_actions), clock, totals = tables.q.shape, tables.clock, tables.totals
    noise, ratios = now.draws.noise, now.draws.ratios
    method = TRUE_DRAWS
    if mixture is not None:
        method = AS_PRINTED if is_paper(sampler) else SPLIT
    # With no quantile to learn and no sampler, this is Q-learning, on one draw.
    draws_twice = len(settings.levels) > 0 or mixture is not None

    while n_steps > 0:
        start = clock[TIMESTEPS] % horizon
        n = min(horizon - start, n_steps)
        rows = range(np.uintp(n))

        for i in rows:  # Steps 2 and 7: a pair at random, or else the best action where we are.
            t, luck = start + np.intp(i), exploring_rng.random()
            chance, (first_row, count) = settings.exploration if t else 1.0, row_at(pairs[1], t, 2)
            pair = row_at(pairs[0], first_row + min(int(luck * (count / chance)), count - 1), 2)
            now.states[i], now.actions[i] = select(luck < chance, np.intp(pair[0]), FOLLOW), pair[1]

        draw(model, start, 1, n, rng, noise)  # Step 3: the first draw, from the true distribution.
        now.after_first[0] = clock[STATE]
        path = now.states, now.actions, noise, now.after_first, now.first
        step(model, start, 1, n, path, tables.policy)
        for i in rows:
            here = (start + np.intp(i)) * n_states + now.states[i]
            now.cells[i] = here * n_actions + now.actions[i]
            totals[REWARD] += now.first[i]

        after, second = now.after_first, now.first
        if draws_twice:  # Step 3: the second draw.
            after, second = now.after_second, now.second
            for i in rows:
                after[i], second[i] = now.states[i], now.first[i]
            if mixture is None:
                draw(model, start, 1, n, second_rng, noise)
            else:
                propose(model, sampler, start, 1, now.cells[:n], second_rng, now.draws)
                for i in rows:  # The model need not cope with noise that cannot occur.
                    after[i] = select(ratios[i] > 0, after[i], SKIP)
                    totals[RATIO] += ratios[i]
                    totals[RATIO_SQUARED] += ratios[i] ** 2
            step(model, start, 1, n, (after, now.actions, noise, after, second), tables.policy[:0])

        for i in rows:  # Steps 4 to 6.
            t = start + np.intp(i)
            future = row_at(tables.value, t + 1, n_states)
            ratio = 1.0 if mixture is None else ratios[i]
            reached = select(ratio > 0, after[i], now.after_first[i])
            x = now.first[i] + settings.discount * future[np.uintp(now.after_first[i])]
            y = second[i] + settings.discount * future[np.uintp(reached)]
            cell = t, now.states[i], now.actions[i]
            now.sizes[i] = update(tables, settings, terms, cell, x, y, ratio, method)

        if mixture is not None:
            # Weights that have settled lose little by hearing of only every eighth draw.
            settled = np.inf if method == AS_PRINTED or clock[ITERATIONS] % 8 == 0 else SETTLED
            for i in rows:  # Step 7 of Algorithm 2.
                if row_at(sampler.history, now.cells[i], 2)[0] < settled:
                    adapt(sampler, start + np.intp(i), now.cells[i], now.draws, i, now.sizes[i])

        n_steps -= n
        clock[TIMESTEPS] += n
        clock[ITERATIONS] += start + n == horizon
        clock[STATE] = now.after_first[n - 1]


@inline
def update(
    tables: Tables,
    settings: Settings,
    terms: Terms,
    cell: tuple[int, int, int],
    first: float,
    second: float,
    ratio: float,
    method: int,
) -> float:
    """Steps 4 to 6, given two targets and the second's likelihood ratio.

    Returns the size of what the ratio multiplied, which is what a sampler should aim at.
    """
    (t, state, action), (_, n_states, n_actions) = cell, tables.q.shape
    here = t * n_states + state  # Flat indices take far fewer instructions.
    index, n_levels = here * n_actions + action, len(settings.levels)
    u = row_at(tables.quantiles, index, n_levels)
    distances = row_at(tables.distances, index, n_levels)
    levels, mean_weight = row_at(terms.levels, t, n_levels), terms.mean_weight.flat[t]
    k, q = tables.visits.flat[index] + 1, tables.q.flat[index]
    if k == 1:  # Start at the data, since the scale of the rewards is unknown.
        for i in range(n_levels):
            u[i] = _project(min(first, second), settings.quantile_bounds)
        q = phi(mean_weight, levels, first, u)

    # Step 5, with the quantiles as they were: the estimate is baseline + ratio * excess.
    excess = phi(mean_weight, levels, second, u)
    baseline = 0.0 if method == AS_PRINTED else q
    if method == SPLIT:
        cut = u[0] if n_levels else q
        for i in range(1, n_levels):
            cut = max(cut, u[i])
        baseline = phi(mean_weight, levels, max(first, cut), u)
        excess -= phi(mean_weight, levels, max(second, cut), u)
    else:
        excess -= baseline
    is_adaptive = settings.stepsize[0] == ADAPTIVE
    gamma, eta = stepsizes(
        settings.stepsize, tables.clock[ITERATIONS] + 1, k, row_at(settings.lags, t, 2)
    )

    # A weighted draw is safe for the quantile where a step cannot overshoot.
    is_weighted = method == ONE_DRAW or (method == SPLIT and is_adaptive)
    x, weight = (second, ratio) if is_weighted else (first, 1.0)
    for i in range(n_levels):  # Step 4.
        is_below = x < u[i]
        gradient = 1 - select(is_below, weight * levels[i].inverse_tail, 0.0)
        if is_adaptive:
            distances[i] += (abs(first - u[i]) - distances[i]) * (2 * (1 / (k + 1)))
            moved = u[i] + gamma * distances[i] * gradient
            moved = select(is_below, max(moved, x), min(moved, x))
        else:
            moved = u[i] + gamma * gradient
        u[i] = _project(moved, settings.quantile_bounds)

    share = eta * ratio if method == AS_PRINTED else min(eta * ratio, 1.0)
    q += eta * (baseline - q) + share * excess  # Step 6.
    if is_adaptive:  # Or an early error would be multiplied by 1 / (1 - alpha) at every stage.
        lowest = tables.lowest.flat[index] = min(tables.lowest.flat[index], min(first, second))
        q = max(q, lowest)
    q = _project(q, settings.q_bounds)
    tables.visits.flat[index], tables.q.flat[index] = k, q

    is_best = action == tables.policy.flat[here]
    value = select(is_best, q, tables.value.flat[here])
    rival = max(tables.rival.flat[here], select(is_best, -np.inf, q))
    if rival >= value:
        tables.policy.flat[here], value, rival = _top_two(row_at(tables.q, here, n_actions))
    tables.value.flat[here], tables.rival.flat[here] = value, rival
    return abs(excess)


@inline
def _project(x: float, bounds: tuple[float, float]) -> float:
    return min(max(x, bounds[0]), bounds[1])


@inline
def _top_two(row: np.ndarray) -> tuple[int, float, float]:
    """The first place of the highest entry, that entry, and the highest of the others."""
    place, best, second = 0, -np.inf, -np.inf
    for i in range(len(row)):
        place = i if row[i] > best else place
        best, second = max(best, row[i]), max(second, min(best, row[i]))
    return place, best, second
