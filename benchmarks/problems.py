"""Problems for the static learner's benchmarks, and a way to hide a model in a black box."""

import gymnasium as gym
import numpy as np

from risk_rl import Model
from risk_rl.envs import ModelEnv


class Hidden(gym.Env):
    """A model that shows neither itself nor t, with its rewards multiplied by `scale`."""

    def __init__(self, model, scale=1.0):
        self.inner, self.scale = ModelEnv(model), scale
        self.observation_space = gym.spaces.Discrete(model.n_states)
        self.action_space = self.inner.action_space

    def reset(self, *, seed=None, options=None):
        observation, info = self.inner.reset(seed=seed)
        return int(observation[1]), info

    def step(self, action):
        observation, reward, *rest = self.inner.step(action)
        return int(observation[1]), self.scale * reward, *rest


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
