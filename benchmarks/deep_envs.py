"""Envs for `deep.py`, as a user would write them: raw units, and no clock in the observation."""

import gymnasium as gym
import numpy as np


class Hedge(gym.Env):
    """The built-in hedge."""

    observation_space = gym.spaces.Box(0, np.inf, (2,), np.float64)
    action_space = gym.spaces.Box(0, 1, (1,), np.float64)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.t, self.price, self.held = 0, 100.0, 0.0
        return np.array([self.price, self.held]), {}

    def step(self, action):
        price, hold = self.price, float(action[0])
        self.price *= np.exp(-0.02 / 250 + 0.2 / 250**0.5 * self.np_random.standard_normal())
        reward = hold * (self.price - price) - 0.002 * price * abs(hold - self.held)
        self.t, self.held = self.t + 1, hold
        reward -= (self.t == 20) * max(self.price - 100, 0)
        return np.array([self.price, self.held]), reward, self.t == 20, False, {}


class Trader(gym.Env):
    """One trade is too risky for a CVaR, and thirty are not. To do nothing scores 0."""

    observation_space = gym.spaces.Box(-np.inf, np.inf, (1,), np.float64)
    action_space = gym.spaces.Discrete(3, start=-1)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.signal = self.np_random.standard_normal(1)
        return self.signal, {}

    def step(self, action):
        reward = action * (0.8 * self.signal[0] + self.np_random.standard_normal())
        self.signal = self.np_random.standard_normal(1)
        return self.signal, reward - 0.1 * abs(action), False, False, {}


class Savings(gym.Env):
    """It pays only at the end: the wealth, after 24 months with a share of it in stocks."""

    observation_space = gym.spaces.Box(0, np.inf, (1,), np.float64)
    action_space = gym.spaces.Box(0, 100, (1,), np.float64)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.t, self.wealth = 0, 250_000.0
        return np.array([self.wealth]), {}

    def step(self, action):
        self.wealth *= 1 + action[0] / 100 * self.np_random.normal(0.01, 0.045)
        self.t += 1
        return np.array([self.wealth]), self.wealth * (self.t == 24), self.t == 24, False, {}


class Slipping(gym.ActionWrapper):
    def action(self, action):
        return 1 - action if self.np_random.random() < 0.1 else action


def scaled(make, factor):
    return gym.wrappers.TransformReward(make(), lambda reward: factor * reward)


def built_in(name):
    return gym.Wrapper(gym.make(f"risk_rl/{name}-v0").unwrapped)
