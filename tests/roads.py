"""An env with real values and a known answer, for learners that take any env."""

import gymnasium as gym
import numpy as np

FAST, SAFE = 0, 1


class Roads(gym.Env):
    """Three trips. The fast road pays 2, but -8 one time in 20, so 1.5 on average; the safe pays 1.

    All fast has the best mean, 4.5. Under MeanCVaR(0.9, 0.8) all safe is best, with 3.
    """

    observation_space = gym.spaces.Box(0, 1000, (1,), np.float64)
    action_space = gym.spaces.Discrete(2)

    def __init__(self, unit=1.0):
        self.unit = unit

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.t = 0
        return self.np_random.uniform(0, 1000, 1), {}

    def step(self, action):
        self.t += 1
        luck = self.np_random.random()
        fast = -8.0 if luck < 0.05 else 2.0
        reward = fast + float(np.sum(action)) * (1 - fast)  # Roads between the two are mixtures.
        return self.np_random.uniform(0, 1000, 1), self.unit * reward, self.t == 3, False, {}


class MixedRoads(Roads):
    action_space = gym.spaces.Box(0, 1, (1,), np.float64)
