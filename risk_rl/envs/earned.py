"""The wrapper that a static CVaR plan needs."""

import gymnasium as gym
import numpy as np

from risk_rl.envs.model_env import Env, Info, ModelEnv, Step, Wrapper


class ObserveEarned(Wrapper, gym.utils.RecordConstructorArgs):
    """Observations become [t, state, earned], where `earned` is the discounted reward so far."""

    def __init__(self, env: Env) -> None:
        gym.utils.RecordConstructorArgs.__init__(self)
        super().__init__(env)
        base = env.unwrapped
        if not isinstance(base, ModelEnv) or env.observation_space != base.observation_space:
            raise ValueError(f"ObserveEarned needs a ModelEnv's [t, state] observations, got {env}")
        self._discount, self._earned = base.model.discount, 0.0
        low, high = [0, 0, -1e300], [base.model.horizon, base.model.n_states, 1e300]
        self.observation_space = gym.spaces.Box(np.array(low), np.array(high), dtype=np.float64)

    def reset(
        self, *, seed: int | None = None, options: Info | None = None
    ) -> tuple[np.ndarray, Info]:
        observation, info = self.env.reset(seed=seed, options=options)
        self._earned = 0.0
        return np.array([*observation, 0.0]), info

    def step(self, action: int) -> Step:
        observation, reward, terminated, truncated, info = self.env.step(action)
        self._earned += self._discount ** (observation[0] - 1) * float(reward)
        return np.array([*observation, self._earned]), float(reward), terminated, truncated, info
