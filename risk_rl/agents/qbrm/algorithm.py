"""Algorithms 1 and 2 of Jiang and Powell, mirrored from costs to rewards, with their step numbers.

A *target* is a reward plus the discounted value of the state that it leads to. Step 5 comes before
step 4, because it needs the quantiles as they were.
"""

from typing import NamedTuple

import numpy as np

from risk_rl.agents.qbrm.cells import Cell, Tables, cell_at, h, set_q, value_after
from risk_rl.agents.qbrm.estimators import Estimator, Target, tail_begins
from risk_rl.agents.qbrm.simulator import Simulator, any_pair, draw_second, either
from risk_rl.agents.qbrm.stepsizes import Rule
from risk_rl.agents.tally import count_step, next_stage
from risk_rl.compiling import borrow, inline, jit
from risk_rl.measures.arithmetic import Terms
from risk_rl.model.calls import Place, draw
from risk_rl.sampling.mixture import Mixture, adapt, ratio_of_true_draw, weigh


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
        place = choose(learner, simulator, tally)  # Steps 2 and 7.
        cell = cell_at(learner.tables, learner.terms, place)
        x, y = targets(learner, simulator, sampler, cell.place, tally)  # Step 3.
        gamma, eta = visit(learner, cell, x, y, n)
        first, second = with_ratios(simulator, sampler, cell, x, y)
        estimate, size = learner.estimator.estimate(cell, first, second, eta)  # Step 5.
        quantile_step(learner, cell, first, second, gamma)  # Step 4.
        q_step(learner, cell, estimate, eta)  # Step 6.
        sampler_step(simulator, sampler, cell, size)  # Step 7 of Algorithm 2.


@inline
def choose(learner: Learner, simulator: Simulator, tally: np.record) -> Place:
    """Section 5.3: a pair at random, as always at t = 0, or else the best action where we are."""
    t = next_stage(tally, len(learner.tables.policy))
    luck, chance = simulator.exploring_rng.random(), simulator.exploration if t else 1.0
    best = t, tally.state, learner.tables.policy[t, tally.state]
    return either(luck < chance, any_pair(simulator, t, luck / chance), best)


@inline
def targets(
    learner: Learner, simulator: Simulator, sampler: Mixture | None, place: Place, tally: np.record
) -> tuple[float, float]:
    """Of a true draw, and of an independent one, which a sampler makes if there is one."""
    model, draws, future = simulator.model, simulator.draws, value_after(learner.tables, place[0])
    draw(model, place[0], simulator.first_rng, draws[0].noise)
    has_second = learner.estimator.n_draws == 2 and draw_second(simulator, sampler, place)
    next_state, reward, later = simulator.steps.outcome(place, draws[0].noise, future)
    count_step(tally, len(learner.tables.policy), next_state, reward)
    x = reward + learner.discount * later
    if has_second:
        _, reward, later = simulator.steps.outcome(place, draws[1].noise, future)
    return x, reward + learner.discount * later


@inline
def visit(learner: Learner, cell: Cell, x: float, y: float, n: int) -> tuple[float, float]:
    """Count the visit, and give its stepsizes. A cell starts at its data, of whatever scale."""
    learned = cell.learned
    learned.visits += 1
    learned.lowest = min(learned.lowest, min(x, y))
    if learned.visits == 1:
        for i in range(len(learned.quantiles)):
            learned.quantiles[i] = project(min(x, y), learner.quantile_bounds)
        learned.q = h(cell, x)
    return learner.rule.stepsizes(cell.place[0], n, learned.visits)


@inline
def with_ratios(
    simulator: Simulator, sampler: Mixture | None, cell: Cell, x: float, y: float
) -> tuple[Target, Target]:
    """Likelihood ratios are costly, so each is found only where it will count."""
    first = second = 1.0
    if sampler is not None:
        model, draws, cut = simulator.model, simulator.draws, tail_begins(cell)
        if y < cut or not sampler.method.tail_only:
            second = weigh(sampler, cell.place[0], draws[1])
        if x < cut and sampler.method.tail_only:
            first = ratio_of_true_draw(
                sampler, model, cell.place, simulator.spreading_rng, draws[0]
            )
    return Target(x, first), Target(y, second)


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
