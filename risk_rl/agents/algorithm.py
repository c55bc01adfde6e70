"""Algorithms 1 and 2 of Jiang and Powell, mirrored from costs to rewards, with their step numbers.

A *target* is a reward plus the discounted value of the state that it leads to.
"""

from typing import Any, NamedTuple

import numpy as np

from risk_rl.agents.stepsizes import stepsizes
from risk_rl.agents.tables import (
    ITERATIONS,
    LOWEST,
    QUANTILES,
    RATIO,
    RATIO_SQUARED,
    REWARD,
    STATE,
    TIMESTEPS,
    VISITS,
    Q,
    Settings,
    Tables,
)
from risk_rl.compiling import inline, jit
from risk_rl.compiling.native import borrow, prefetch, row_at, select
from risk_rl.envs.mixture import Draws, Mixture, adapt, is_paper, propose, ratio_at
from risk_rl.measures.kernels import Terms, phi
from risk_rl.model.calls import FOLLOW, SKIP, Handle, draw, step

# How the two targets of an update were drawn, and so how step 5 estimates E[H].
TRUE_DRAWS = 0  # Algorithm 1.
AS_PRINTED = 1  # Algorithm 2: ratio * H.
SPLIT = 2  # The default sampler: the true draw stands for the bulk, and both for the tail.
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
    noise: np.ndarray  # The first draw.
    draws: Draws  # The second.
    spare: Draws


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
    pairs, sampler, rngs, now = borrow((pairs, mixture, rngs, now))
    first_rng, second_rng, exploring_rng, spare_rng = rngs
    (horizon, n_states, n_actions), clock, totals = (
        tables.cells.shape[:3],
        tables.clock,
        tables.totals,
    )
    method, ratios = TRUE_DRAWS, now.draws.ratios
    if mixture is not None:
        method = AS_PRINTED if is_paper(sampler) else SPLIT

    while n_steps > 0:
        start = clock[TIMESTEPS] % horizon
        n = min(horizon - start, n_steps)
        rows = range(np.uintp(n))

        for i in rows:  # Steps 2 and 7: a pair at random, or else the best action where we are.
            t, luck = start + np.intp(i), exploring_rng.random()
            chance, (first_row, count) = settings.exploration if t else 1.0, row_at(pairs[1], t, 2)
            pair = row_at(pairs[0], first_row + min(int(luck * (count / chance)), count - 1), 2)
            now.states[i], now.actions[i] = select(luck < chance, np.intp(pair[0]), FOLLOW), pair[1]

        draw(model, start, 1, n, first_rng, now.noise)  # Step 3: the first draw, a true one.
        now.after_first[0] = clock[STATE]
        path = now.states, now.actions, now.noise, now.after_first, now.first
        step(model, start, 1, n, path, tables.policy)
        earned = totals[REWARD]
        for i in rows:
            here = (start + np.intp(i)) * n_states + now.states[i]
            now.cells[i], now.after_second[i] = here * n_actions + now.actions[i], now.states[i]
            earned += now.first[i]
            prefetch(_cell_at(tables, settings, now.cells[i])[0], 0)

        if mixture is not None:  # Step 3: the second draw.
            propose(model, sampler, start, 1, now.cells[:n], second_rng, now.draws)
            for i in rows:  # The model need not cope with noise that cannot occur.
                now.after_second[i] = select(ratios[i] > 0, now.states[i], SKIP)
                totals[RATIO] += ratios[i]
                totals[RATIO_SQUARED] += ratios[i] ** 2
        elif len(settings.levels):
            draw(model, start, 1, n, second_rng, now.draws.noise)
        else:  # With no quantile to learn, this is Q-learning, and one draw will do.
            now.after_second[:] = SKIP
        path = now.after_second, now.actions, now.draws.noise, now.after_second, now.second
        step(model, start, 1, n, path, tables.policy[:0])

        for i in rows:  # Steps 4 to 6.
            t, after = start + np.intp(i), now.after_second[i]
            future = row_at(tables.value, t + 1, n_states)
            x = now.first[i] + settings.discount * future[np.uintp(now.after_first[i])]
            y = now.second[i] + settings.discount * future[np.uintp(max(after, 0))]
            weights = 0.0, 1.0
            if mixture is not None:
                weights, (row, u, _) = (0.0, ratios[i]), _cell_at(tables, settings, now.cells[i])
                if method == SPLIT and x < _cut(row, u):  # Seldom, so the first ratio costs little.
                    where = t, now.cells[i], now.noise[i]
                    weights = ratio_at(model, sampler, *where, spare_rng, now.spare), ratios[i]
            cell, targets = (t, now.states[i], now.actions[i]), (x, select(after == SKIP, x, y))
            now.sizes[i] = update(tables, settings, terms, cell, targets, weights, method)

        if mixture is not None:
            # Weights that have settled lose little by hearing of only every eighth draw.
            settled = np.inf if method == AS_PRINTED or clock[ITERATIONS] % 8 == 0 else SETTLED
            for i in rows:  # Step 7 of Algorithm 2.
                if row_at(sampler.history, now.cells[i], 2)[0] < settled:
                    adapt(sampler, start + np.intp(i), now.cells[i], now.draws, i, now.sizes[i])

        totals[REWARD] = earned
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
    targets: tuple[float, float],
    ratios: tuple[float, float],
    method: int,
) -> float:
    """Steps 4 to 6, given the two draws' targets and likelihood ratios.

    Returns the size of what the second ratio multiplied, which is what a sampler should aim at.
    """
    (t, state, action), (first, second), (first_ratio, ratio) = cell, targets, ratios
    here = t * tables.cells.shape[1] + state  # Flat indices take far fewer instructions.
    row, u, distance = _cell_at(tables, settings, here * tables.cells.shape[2] + action)
    levels = row_at(terms.levels, t, len(u))
    measure = terms.mean_weight.flat[t], levels
    k = row[VISITS] = row[VISITS] + 1
    if k == 1:  # Start at the data, since the scale of the rewards is unknown.
        for i in range(len(u)):
            u[i] = _project(min(first, second), settings.quantile_bounds)
        row[Q] = phi(*measure, first, u)
    q = row[Q]
    is_adaptive, lag = settings.stepsize is None, row_at(settings.lags, t, 2)
    gamma, eta = stepsizes(settings.stepsize, tables.clock[ITERATIONS] + 1, k, lag)

    # Step 5, with the quantiles as they were: an unbiased estimate of E[H].
    size = h = phi(*measure, second, u)
    if method == AS_PRINTED:
        estimate = ratio * h
    elif method == SPLIT:
        # H above the cut comes from the true draw. What falls below is shared between the two
        # draws by the balance heuristic, so that neither is ever weighted by more than 1.
        cut = _cut(row, u)
        size, bulk = h - phi(*measure, max(second, cut), u), phi(*measure, max(first, cut), u)
        estimate = bulk + ratio / (1 + ratio) * size
        if first_ratio > 0:
            estimate += first_ratio / (1 + first_ratio) * (phi(*measure, first, u) - bulk)
    elif method == ONE_DRAW:  # Q is a baseline, so that the ratio multiplies only a difference.
        size, estimate = h - q, q + min(ratio, 1 / eta) * (h - q)
    else:
        estimate = h

    for i in range(len(u)):  # Step 4.
        # A weighted draw is safe only for a step that cannot overshoot, and helps only a low tail.
        is_weighted = method == ONE_DRAW or (
            method == SPLIT and is_adaptive and levels[i].tail < 0.5
        )
        x, weight = (second, ratio) if is_weighted else (first, 1.0)
        gradient = 1 - select(x < u[i], weight * levels[i].inverse_tail, 0.0)
        if is_adaptive:
            distance[i] += (abs(first - u[i]) - distance[i]) * (2 * (1 / (k + 1)))
            moved = u[i] + gamma * distance[i] * levels[i].reach * gradient
            moved = select(x < u[i], max(moved, x), min(moved, x))
        else:
            moved = u[i] + gamma * gradient
        u[i] = _project(moved, settings.quantile_bounds)

    q += eta * (estimate - q)  # Step 6.
    if is_adaptive:  # Or an early error would be multiplied by 1 / (1 - alpha) at every stage.
        row[LOWEST] = min(row[LOWEST], min(first, second))
        q = max(q, row[LOWEST])
    q = row[Q] = _project(q, settings.q_bounds)
    _keep_best(tables, here, action, q)
    return abs(size)


@inline
def _cell_at(tables: Tables, settings: Settings, index: int) -> tuple[Any, Any, Any]:
    """A cell's row, and in it the quantiles and their distances."""
    n = len(settings.levels)
    row = row_at(tables.cells, index, QUANTILES + 2 * n)
    rest = row[QUANTILES:]
    return row, row_at(rest, 0, n), row_at(rest, 1, n)


@inline
def _cut(row: np.ndarray, u: np.ndarray) -> float:
    """Where a cell's tail begins: at its highest quantile, or at Q if it has none."""
    cut = u[0] if len(u) else row[Q]
    for i in range(1, len(u)):
        cut = max(cut, u[i])
    return cut


@inline
def _keep_best(tables: Tables, here: int, action: int, q: float) -> None:
    """Bring a (t, state)'s value and policy up to date with an action's new Q."""
    is_best = action == tables.policy.flat[here]
    value = select(is_best, q, tables.value.flat[here])
    rival = max(tables.rival.flat[here], select(is_best, -np.inf, q))
    if rival >= value:
        t, state = divmod(here, tables.cells.shape[1])
        tables.policy.flat[here], value, rival = _top_two(tables.cells[t, state, :, Q])
    tables.value.flat[here], tables.rival.flat[here] = value, rival


@inline
def _project(x: float, bounds: tuple[float, float] | None) -> float:
    if bounds is None:
        return x
    return min(max(x, bounds[0]), bounds[1])


@inline
def _top_two(row: np.ndarray) -> tuple[int, float, float]:
    """The first place of the highest entry, that entry, and the highest of the others."""
    place, best, second = 0, -np.inf, -np.inf
    for i in range(len(row)):
        place = i if row[i] > best else place
        best, second = max(best, row[i]), max(second, min(best, row[i]))
    return place, best, second
