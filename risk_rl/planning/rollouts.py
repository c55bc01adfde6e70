"""Whole episodes under the true distribution."""

from collections.abc import Iterator

import numpy as np

from risk_rl.checks import require_memory, whole_number
from risk_rl.envs.stack import Problem, model_of
from risk_rl.envs.vector import advance
from risk_rl.model import Model
from risk_rl.planning.policies import Policy, as_table, is_table, observes_earned, predict_batch


def simulate(
    problem: Problem, policy: Policy, n_episodes: int = 100_000, seed: int = 0
) -> np.ndarray:
    """The total discounted reward of each episode, for a table or anything with `predict`.

    Its mean is the policy's **mean**, and a `CVaR` of it the **static CVaR**. One seed gives every
    policy the same noise, and never the noise that a solver used.
    """
    for *_, earned in episodes(model_of(problem), policy, n_episodes, seed):  # noqa: B007
        pass
    return earned


def episodes(
    model: Model, policy: Policy, n_episodes: int, seed: int
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """For each t in turn: all episodes' states, their actions, and what they have then earned."""
    n = whole_number("n_episodes", n_episodes)
    require_memory(100.0 * n, f"{n:,} episodes")
    rng = np.random.default_rng([whole_number("seed", seed, 0), 2])
    table = as_table(model, policy) if is_table(policy) else None
    if (
        (shape := getattr(policy, "shape", None))
        and observes_earned(policy)
        and shape[:2] != model.shape[:2]
    ):
        raise ValueError(f"the policy is for (horizon, states) = {shape[:2]}, and {model} is not")
    states, earned = np.full(n, model.initial_state), np.zeros(n)
    for t in range(model.horizon):
        if hasattr(policy, "action") and observes_earned(policy):  # Spares packing observations.
            actions = policy.action(t, states, earned)
        elif table is None:
            columns = (np.full(n, t), states, earned)[: 2 + observes_earned(policy)]
            actions = predict_batch(policy, np.column_stack(columns))
        else:
            actions = table[t, states]
        next_states, rewards = advance(model, t, states, actions, rng)
        earned = earned + model.discount**t * rewards
        yield states, actions, earned
        states = next_states
