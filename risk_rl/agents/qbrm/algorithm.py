"""Algorithms 1 and 2 of Jiang and Powell, mirrored from costs to rewards, with their step numbers.

A *target* is a reward plus the discounted value of the state that it leads to. Step 5 comes before
step 4, because it needs the quantiles as they were.
"""

from typing import NamedTuple

import numpy as np

from risk_rl.agents.qbrm.estimators import Estimator, Target, tail_begins
from risk_rl.agents.qbrm.simulator import Simulator, draw_noise, outcome, pick_pair, true_ratio
from risk_rl.agents.qbrm.stepsizes import Rule
from risk_rl.agents.qbrm.tables import Cell, Tables, cell_at, h, set_q
from risk_rl.agents.tally import count_step, next_stage
from risk_rl.compiling import borrow, inline, jit
from risk_rl.measures.kernels import Terms
from risk_rl.model.calls import Place
from risk_rl.sampling.mixture import Mixture, adapt


class Learner(NamedTuple):
    tables: Tables
    terms: Terms  # The risk measure.
    rule: Rule  # For stepsizes.
    estimator: Estimator
    weighted_tails: float  # A quantile with a tail below this learns from the weighted draw.
    discount: float
    quantile_bounds: tuple[float, float]
    q_bounds: tuple[float, float]


@jit
def run(
    n_steps: int, learner: Learner, simulator: Simulator, sampler: Mixture | None, tally: np.record
) -> None:
    """Algorithm 1, or Algorithm 2 given a `sampler`, for `n_steps` updates."""
    learner, simulator, sampler = borrow((learner, simulator, sampler))
    for _ in range(n_steps):
        n = tally.episodes + 1
        cell = cell_at(learner.tables, learner.terms, choose(learner, simulator, tally))  # 2 and 7
        first, second = targets(learner, simulator, sampler, cell, tally)  # Step 3.
        gamma, eta = visit(learner, cell, first, second, n)
        estimate, size = learner.estimator.estimate(cell, first, second, eta)  # Step 5.
        quantile_step(learner, cell, first, second, gamma)  # Step 4.
        q_step(learner, cell, estimate, eta)  # Step 6.
        sampler_step(simulator, sampler, cell, size)  # Step 7 of Algorithm 2.


@inline
def choose(learner: Learner, simulator: Simulator, tally: np.record) -> Place:
    """Section 5.3: a pair at random, as always at t = 0, or else the best action where we are."""
    t = next_stage(tally, len(learner.tables.policy))
    chance = simulator.exploration if t else 1.0
    return pick_pair(simulator, t, chance, tally.state, learner.tables.policy[t, tally.state])


@inline
def targets(
    learner: Learner, simulator: Simulator, sampler: Mixture | None, cell: Cell, tally: np.record
) -> tuple[Target, Target]:
    """Two independent targets: of a true draw, and of another or of the sampler's."""
    future, n_draws = learner.tables.value[cell.place[0] + 1], learner.estimator.n_draws
    ratio = draw_noise(simulator, sampler, cell.place, n_draws)
    after, reward = outcome(simulator, cell.place, 0)
    count_step(tally, len(learner.tables.policy), after, reward, ratio)
    x = y = reward + learner.discount * future[after]
    if n_draws == 2 and ratio > 0:  # The model need not cope with noise that cannot occur.
        after, reward = outcome(simulator, cell.place, 1)
        y = reward + learner.discount * future[after]
    if sampler is not None and x < tail_begins(cell):  # The true draw's ratio counts only there.
        return Target(x, true_ratio(simulator, sampler, cell.place)), Target(y, ratio)
    return Target(x, 1.0), Target(y, ratio)


@inline
def visit(
    learner: Learner, cell: Cell, first: Target, second: Target, n: int
) -> tuple[float, float]:
    """Count the visit, and give its stepsizes. A cell starts at its data, of whatever scale."""
    learned, lower = cell.learned, min(first.value, second.value)
    learned.visits += 1
    learned.lowest = min(learned.lowest, lower)
    if learned.visits == 1:
        for i in range(len(learned.quantiles)):
            learned.quantiles[i] = project(lower, learner.quantile_bounds)
        learned.q = h(cell, first.value)
    return learner.rule.stepsizes(cell.place[0], n, learned.visits)


@inline
def quantile_step(
    learner: Learner, cell: Cell, first: Target, second: Target, gamma: float
) -> None:
    """u <- project(u + gamma * (1 - 1{x < u} / (1 - alpha)))"""
    u = cell.learned.quantiles
    for i in range(len(u)):
        level = cell.levels[i]
        x, weight = second if level.tail < learner.weighted_tails else Target(first.value, 1.0)
        gradient = 1 - (x < u[i]) * weight * level.inverse_tail
        moved = learner.rule.move(cell, i, gamma * gradient, first.value, x)
        u[i] = project(moved, learner.quantile_bounds)


@inline
def q_step(learner: Learner, cell: Cell, estimate: float, eta: float) -> None:
    """Q <- project(Q + eta * (estimate - Q))"""
    q = cell.learned.q + eta * (estimate - cell.learned.q)
    set_q(learner.tables, cell, project(max(q, learner.rule.floor(cell)), learner.q_bounds))


@inline
def sampler_step(simulator: Simulator, sampler: Mixture | None, cell: Cell, size: float) -> None:
    if sampler is not None:
        adapt(sampler, cell.place, simulator.draws[1], abs(size))


@inline
def project(x: float, bounds: tuple[float, float]) -> float:
    return min(max(x, bounds[0]), bounds[1])
