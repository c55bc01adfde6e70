"""Whole episodes under the true distribution: all at once on a model, or else step by step."""

import math
import warnings
from contextlib import ExitStack
from typing import Any

import numpy as np

from risk_rl.envs.stack import Problem, agreed
from risk_rl.model import Model
from risk_rl.planning.actors import actor_for, as_stepped_by_hand, chooser_by_observations
from risk_rl.planning.episodes import Chooser, Stages, final_totals, run_episodes
from risk_rl.planning.grids.choosers import chooser_on_grid, grid_policy_of
from risk_rl.planning.grids.edges import Reach
from risk_rl.planning.plan import plan_of
from risk_rl.planning.policies import Policy, actions_on, as_table, is_table, takes_own_observations
from risk_rl.planning.renumbering import thresholds_on
from risk_rl.stepping.lanes import Lanes
from risk_rl.stepping.waves import global_draws_undone, step_episodes
from risk_rl.support.checks import number_in, whole_number
from risk_rl.support.horizons import steps_in
from risk_rl.support.memory import require_memory
from risk_rl.support.waiting import telling


@telling("simulating; fewer n_episodes would be quicker")
def simulate(
    problem: Problem,
    policy: Policy,
    n_episodes: int = 100_000,
    seed: int = 0,
    *,
    horizon: float | None = None,
    discount: float | None = None,
) -> np.ndarray:
    """The total discounted reward of each episode.

    Its mean is the policy's **mean**, and a `CVaR` of it the **static CVaR**. One seed gives every
    policy the same noise, and never the noise that a solver used.

    Args:
        problem: A `Model`, or any env, single or vector. A black box runs at its own speed.
        policy: A table, anything with `predict`, or a function of the observation, of (t, state) or
            of (t, state, earned).
        horizon, discount: For a black box. By default the policy's, or else until it ends, and 1.
            An endless problem runs until the rest cannot matter, or for this `horizon`.
    """
    n, seed = whole_number("n_episodes", n_episodes), whole_number("seed", seed, 0)
    require_memory(100.0 * n, f"{n:,} episodes")
    lanes = Lanes.of(problem)
    if not (model := lanes.unaltered_model):
        return roll_out(lanes, policy, n, seed, horizon, discount)
    if model.is_endless and horizon is None and takes_own_observations(policy):
        horizon = getattr(policy, "horizon", None)
    if model.is_endless and horizon not in (None, math.inf):
        model = model.cut(whole_number("horizon", horizon))
    agreed(model, "horizon", horizon), agreed(model, "discount", discount)
    if not (planned := model.real and grid_policy_of(model, policy)):
        return totals_of(model, as_stepped_by_hand(lanes, policy), n, seed)
    reach = Reach(planned.layout.states)
    totals = final_totals(reach.watching(episodes(model, policy, n, seed)))
    for note in reach.notes():
        warnings.warn(note, stacklevel=3)
    return totals


def roll_out(
    lanes: Lanes,
    policy: Any,
    n: int,
    seed: int,
    horizon: float | None,
    discount: float | None,
    n_steps: float = math.inf,
) -> np.ndarray:
    """By stepping: the totals of n episodes, or of as many as take about `n_steps`."""
    known = [discount, *(getattr(x, "discount", None) for x in (lanes.model, policy))]
    discount = next(x for x in (*known, lanes.earned_discount, 1.0) if x is not None)
    discount = number_in("discount", discount, "[0, 1]")
    act, longest = actor_for(lanes, policy)
    if not (is_given := horizon is not None):
        horizon = longest or (
            lanes.model.horizon if lanes.model and lanes.model.is_endless else None
        )
    elif not horizon == (longest or math.inf) == math.inf:
        horizon = whole_number("horizon", horizon, 1, longest or math.inf)
    if horizon == math.inf and discount == 1 and not is_given:  # The env may end by itself.
        horizon = None
    length = None if horizon is None else steps_in(horizon, discount)
    with ExitStack() as stack:
        own = getattr(policy, "lanes", None)
        if isinstance(own, Lanes) and own.shares_env_with(lanes):  # It may go on learning there.
            stack.enter_context(global_draws_undone())
            policy.note_env_used()
        return step_episodes(lanes, act, n, seed, length, discount, n_steps)


def totals_of(model: Model, policy: Policy, n: int, seed: int) -> np.ndarray:
    return final_totals(episodes(model, policy, n, seed))


def episodes(
    model: Model, policy: Policy, n: int, seed: int, masks_from: Model | None = None
) -> Stages:
    """A policy that takes masks gets the model's own, or those of another with the same shape."""
    choose = chooser_of(masks_from or model, policy)
    return run_episodes(model, choose, n, np.random.default_rng([seed, 2]))


def chooser_of(model: Model, policy: Policy) -> Chooser:
    model = model.with_an_end()
    if takes_own_observations(policy):
        return chooser_by_observations(model, policy)
    if model.real:
        return chooser_on_grid(model, policy)
    if renumbered := thresholds_on(model, policy):
        return renumbered.choose
    if plan := plan_of(policy):
        plan.require_shape(model.n_stages, model.n_states, model.dynamics.has_stand_in)
        return plan.numbers
    if is_table(policy):
        table = as_table(model, policy)
        return lambda t, states, earned: table[t, states]
    return lambda t, states, earned: actions_on(
        model, policy, np.full(len(states), t), states, earned
    )
