"""The wrapper that a static plan or agent acts under."""

import gymnasium as gym
import numpy as np

from risk_rl.checks import number_in
from risk_rl.envs.model_env import Env, Info, ModelEnv, Step, Wrapper
from risk_rl.envs.spaces import Spaces

_NO_LIMIT = 1e300  # Gymnasium's checker warns of an infinite bound.


class ObserveEarned(Wrapper, gym.utils.RecordConstructorArgs):
    """Observations become [t, state, earned], where `earned` is the discounted reward so far.

    It wraps any discrete env, and numbers its states from 0 as the agents do.

    Args:
        discount: By default a `Model`'s own, or else 1. It must be the plan's.
    """

    observes_earned = True  # A vector env can tell an attribute, but not a class.

    def __init__(self, env: Env, discount: float | None = None) -> None:
        gym.utils.RecordConstructorArgs.__init__(self, discount=discount)
        super().__init__(env)
        self._spaces, model = (
            Spaces.of(env),
            isinstance(env.unwrapped, ModelEnv) and env.unwrapped.model,
        )
        if model and discount not in (None, model.discount):
            raise ValueError(
                f"discount={discount}, but the Model's is {model.discount}; set it there"
            )
        usual = model.discount if model else 1.0
        self.discount = number_in("discount", usual if discount is None else discount, "[0, 1]")
        self._t, self._earned = 0, 0.0
        high = [model.horizon if model else _NO_LIMIT, self._spaces.n_states, _NO_LIMIT]
        low = np.array([0, 0, -_NO_LIMIT])
        self.observation_space = gym.spaces.Box(low, np.array(high), dtype=np.float64)

    def reset(
        self, *, seed: int | None = None, options: Info | None = None
    ) -> tuple[np.ndarray, Info]:
        observation, info = self.env.reset(seed=seed, options=options)
        self._t, self._earned, self._state = 0, 0.0, self._spaces.state_of(observation)
        return np.array([0, self._state, 0.0]), info

    def step(self, action: int) -> Step:
        observation, reward, terminated, truncated, info = self.env.step(action)
        self._t, self._earned = self._t + 1, self._earned + self.discount**self._t * float(reward)
        if not terminated or observation in self.env.observation_space:  # A last one need not be.
            self._state = self._spaces.state_of(observation)
        seen = np.array([self._t, self._state, self._earned])
        return seen, float(reward), terminated, truncated, info
