"""The wrapper that a static plan or agent acts under."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from risk_rl.envs.faces import NO_LIMIT
from risk_rl.envs.model_env import Env, Info, ModelEnv, Step, Wrapper
from risk_rl.envs.spaces import Spaces
from risk_rl.support.checks import number_in


class EarnedView(NamedTuple):
    inner: gym.Space
    outer: gym.Space
    discount: float


class ObserveEarned(Wrapper, gym.utils.RecordConstructorArgs):
    """Observations become [t, state, earned], where `earned` is the discounted reward so far.

    It wraps any discrete env, and numbers its states from 0 as the agents do, but with any
    Dict's keys sorted. For a model with a `Grid`, the state's parts stand in place of its number.

    Args:
        discount: By default a `Model`'s own, or else 1. It must be the plan's.
    """

    def __init__(self, env: Env, discount: float | None = None) -> None:
        gym.utils.RecordConstructorArgs.__init__(self, discount=discount)
        if not isinstance(env, gym.Env):
            raise TypeError(f"wrap one env, such as gym.make(id) or ModelEnv(model), not {env!r}")
        super().__init__(env)
        model = env.unwrapped.model if isinstance(env.unwrapped, ModelEnv) else None
        self._spaces = Spaces.of_spaces(env.observation_space, env.action_space, model)
        if model and discount not in (None, model.discount):
            raise ValueError(
                f"discount={discount}, but the Model's is {model.discount}; set it there"
            )
        usual = model.discount if model else 1.0
        self.discount = number_in("discount", usual if discount is None else discount, "[0, 1]")
        self._t, self._earned = 0, 0.0
        low, high = [0.0, 0.0], [0.0, self._spaces.n_states]
        if isinstance(space := env.observation_space, gym.spaces.Box) and self._spaces.has_time:
            low, high = space.low.tolist(), space.high.tolist()
        high[0] = min(model.horizon, NO_LIMIT) if model else NO_LIMIT
        bounds = np.array([*low, -NO_LIMIT]), np.array([*high, NO_LIMIT])
        self.observation_space = gym.spaces.Box(*bounds, dtype=np.float64)
        # A vector env can tell an attribute of its lanes, but not their class.
        self.earned_view = EarnedView(env.observation_space, self.observation_space, self.discount)
        self.inner_observation: Any = None

    def reset(
        self, *, seed: int | None = None, options: Info | None = None
    ) -> tuple[np.ndarray, Info]:
        observation, info = self.env.reset(seed=seed, options=options)
        self._t, self._earned, self._state = 0, 0.0, self._state_in(observation)
        return np.array([0, *self._state, 0.0]), info

    def step(self, action: Any) -> Step:
        observation, reward, terminated, truncated, info = self.env.step(action)
        self._t, self._earned = self._t + 1, self._earned + self.discount**self._t * float(reward)
        if not terminated or observation in self.env.observation_space:  # A last one need not be.
            self._state = self._state_in(observation)
        seen = np.array([self._t, *self._state, self._earned])
        return seen, float(reward), terminated, truncated, info

    def _state_in(self, observation: Any) -> Iterable[float]:
        self.inner_observation = observation
        return self._spaces.earned_entries(observation)
