"""Whole episodes under the true distribution."""

import warnings

import numpy as np

from risk_rl.checks import whole_number
from risk_rl.envs.stack import Problem, agreed, env_of, unaltered_model
from risk_rl.memory import require_memory
from risk_rl.model import Model
from risk_rl.planning.episodes import Chooser, Stages, final_totals, run_episodes
from risk_rl.planning.grids.choosers import chooser_on_grid, grid_policy_of
from risk_rl.planning.grids.edges import Reach
from risk_rl.planning.plan import plan_of
from risk_rl.planning.policies import Policy, actions_on, as_table, is_table
from risk_rl.planning.stepping import roll_out


def simulate(
    problem: Problem,
    policy: Policy,
    n_episodes: int = 100_000,
    seed: int = 0,
    *,
    horizon: int | None = None,
    discount: float | None = None,
) -> np.ndarray:
    """The total discounted reward of each episode.

    Its mean is the policy's **mean**, and a `CVaR` of it the **static CVaR**. One seed gives every
    policy the same noise, and never the noise that a solver used.

    Args:
        problem: A `Model`, or any env that the agents take. A black box runs at its own speed.
        policy: A table, anything with `predict`, or a function of the observation, of (t, state) or
            of (t, state, earned).
        horizon, discount: For a black box. By default the policy's, or else until it ends, and 1.
    """
    n, seed = whole_number("n_episodes", n_episodes), whole_number("seed", seed, 0)
    require_memory(100.0 * n, f"{n:,} episodes")
    if not (model := unaltered_model(env := env_of(problem))):
        return roll_out(env, policy, n, seed, horizon, discount)
    agreed(model, "horizon", horizon), agreed(model, "discount", discount)
    if not (planned := model.real and grid_policy_of(model, policy)):
        return totals_of(model, policy, n, seed)
    reach = Reach(planned.layout.states)
    totals = final_totals(reach.watching(episodes(model, policy, n, seed)))
    for note in reach.notes():
        warnings.warn(note, stacklevel=2)
    return totals


def totals_of(model: Model, policy: Policy, n: int, seed: int) -> np.ndarray:
    return final_totals(episodes(model, policy, n, seed))


def episodes(
    model: Model, policy: Policy, n: int, seed: int, masks_from: Model | None = None
) -> Stages:
    """A policy that takes masks gets the model's own, or those of another with the same shape."""
    choose = chooser_of(masks_from or model, policy)
    return run_episodes(model, choose, n, np.random.default_rng([seed, 2]))


def chooser_of(model: Model, policy: Policy) -> Chooser:
    if model.real:
        return chooser_on_grid(model, policy)
    if planned := getattr(policy, "on_grid", None):
        planned.on(model)  # It refuses.
    if plan := plan_of(policy):
        plan.require_shape(model.horizon, model.n_states, model.dynamics.has_stand_in)
        return plan.numbers
    if is_table(policy):
        table = as_table(model, policy)
        return lambda t, states, earned: table[t, states]
    return lambda t, states, earned: actions_on(
        model, policy, np.full(len(states), t), states, earned
    )
