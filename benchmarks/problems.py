"""Problems for the static learner's benchmarks. The tests have some that they share."""

import sys
from pathlib import Path

import gymnasium as gym
import numpy as np

from risk_rl import Model

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from truth import Hidden, large_inventory

__all__ = ["Hidden", "built_in", "crashes", "large_inventory"]


def built_in(name):
    return gym.make(f"risk_rl/{name}-v0").unwrapped.model


def crashes(seed, clock=None, horizon=10, n_states=6, n_actions=3):
    """A random problem whose better-paid actions now and then crash.

    With a `clock`, the crashes come only in the "late" half, or in a "season" of a sine.
    """
    rng, shape = np.random.default_rng(seed), (n_states, n_actions)
    chance = rng.uniform(0, 0.03, shape) * (rng.random(shape) < 0.7)
    chance[:, 0], loss = 0, rng.uniform(20, 60, shape)
    pay = rng.normal(2, 0.3, shape) + chance * loss * rng.uniform(1, 2.5, shape)
    moves = rng.dirichlet(np.full(n_states, 0.5), shape)
    t = np.arange(horizon)
    danger = {None: 1 + 0 * t, "late": 2 * (t >= horizon / 2), "season": 1 + np.sin(t)}[clock]

    def outcomes(t, state, action):
        crash, cell = danger[t] * chance[state, action], (state, action)
        usual = [((1 - crash) / 2, pay[cell] + luck) for luck in (-1, 1)]
        rewards = [*usual, (crash, -loss[cell])]
        return [(p * q, after, r) for p, r in rewards for after, q in enumerate(moves[cell])]

    return Model.from_outcomes(outcomes, horizon=horizon, n_states=n_states, n_actions=n_actions)
