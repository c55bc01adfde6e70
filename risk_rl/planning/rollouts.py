"""Whole episodes under the true distribution."""

from collections.abc import Callable, Iterator

import numpy as np

from risk_rl.checks import whole_number
from risk_rl.envs.stack import Problem, agreed, env_of, unaltered_model
from risk_rl.envs.vector import advance
from risk_rl.memory import require_memory
from risk_rl.model import Model
from risk_rl.planning.plan import plan_of
from risk_rl.planning.policies import Policy, actions_on, as_table, is_table
from risk_rl.planning.stage import in_parallel
from risk_rl.planning.stepping import roll_out
from risk_rl.planning.thresholds import ThresholdPolicy

Chooser = Callable[[int, np.ndarray, np.ndarray], np.ndarray]  # Actions, from t, states and earned.
Stages = Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]
_STEP_COST = 30  # A step of an episode takes as long as looking at this many outcomes.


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
    return final_totals(episodes(model, policy, n, seed))


def episodes(
    model: Model, policy: Policy, n: int, seed: int, masks_from: Model | None = None
) -> Stages:
    """For each t in turn: all n episodes' states, their actions, and what they have then earned.

    A policy that takes masks gets the model's own, or those of another with the same shape.
    """
    choose = _chooser(masks_from or model, policy)
    return _stages(model, choose, n, np.random.default_rng([seed, 2]))


def final_totals(stages: Stages) -> np.ndarray:
    for *_, earned in stages:  # noqa: B007
        pass
    return earned


def totals_of_thresholds(
    model: Model, policy: ThresholdPolicy, n_batches: int, n: int, seed: int
) -> np.ndarray:
    """Of so many batches of n episodes, which share the cores."""
    totals = np.empty((n_batches, n))

    def run(batches: slice) -> None:
        for batch in range(batches.start, batches.stop):
            rng = np.random.default_rng([seed, 2, batch])
            totals[batch] = final_totals(_stages(model, policy.choose, n, rng))

    in_parallel(run, n_batches, _STEP_COST * totals.size * model.horizon)
    return totals.ravel()


def _chooser(model: Model, policy: Policy) -> Chooser:
    if plan := plan_of(policy):
        plan.require_shape(model.horizon, model.n_states, model.dynamics.has_stand_in)
        return plan.numbers
    if is_table(policy):
        table = as_table(model, policy)
        return lambda t, states, earned: table[t, states]
    return lambda t, states, earned: actions_on(
        model, policy, np.full(len(states), t), states, earned
    )


def _stages(model: Model, choose: Chooser, n: int, rng: np.random.Generator) -> Stages:
    states, earned = model.draw_starts(n, rng), np.zeros(n)
    for t in range(model.horizon):
        actions = choose(t, states, earned)
        next_states, rewards = advance(model, t, states, actions, rng)
        earned = earned + model.discount**t * rewards
        yield states, actions, earned
        states = next_states
