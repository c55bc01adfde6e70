"""Problems for the static learner's benchmarks. The tests have some that they share."""

import sys
from pathlib import Path

import gymnasium as gym
import numpy as np

from risk_rl import Model

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from truth import Hidden, large_inventory

__all__ = [
    "Hidden",
    "binned",
    "built_in",
    "crashes",
    "large_inventory",
    "mountain_car",
    "slipping_pole",
]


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


def binned(env, edges):
    """Each part of the observation becomes the number of its bin. The result is not Markov."""
    space = gym.spaces.MultiDiscrete([len(part) + 1 for part in edges])

    def bins(seen):
        return np.array([np.searchsorted(part, x) for part, x in zip(edges, seen, strict=True)])

    return gym.wrappers.TransformObservation(env, bins, space)


def mountain_car(n_bins=15):
    env = gym.make("MountainCar-v0")
    limits = zip(env.observation_space.low, env.observation_space.high, strict=True)
    return binned(env, [np.linspace(low, high, n_bins + 1)[1:-1] for low, high in limits])


class Slipping(gym.ActionWrapper):
    """One action in four is replaced by a random one."""

    def action(self, action):
        return (
            self.np_random.integers(self.action_space.n)
            if self.np_random.random() < 0.25
            else action
        )


def slipping_pole():
    env = Slipping(gym.make("CartPole-v1", max_episode_steps=200))
    return binned(
        env, [[-1, 1], [-0.5, 0.5], np.linspace(-0.12, 0.12, 7), np.linspace(-1.2, 1.2, 7)]
    )
