"""A way for learners that know no masks to train on an env that has them."""

from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from risk_rl.envs.model_env import Env, Info, Step, Wrapper
from risk_rl.envs.spaces import Observation, Spaces


class NearestFeasible(Wrapper, gym.utils.RecordConstructorArgs):
    """Turns a masked action into the allowed one with the nearest number, the lower in a tie."""

    def __init__(self, env: Env) -> None:
        gym.utils.RecordConstructorArgs.__init__(self)
        if not isinstance(env, gym.Env):
            raise TypeError(f"wrap one env, such as gym.make(id) or ModelEnv(model), not {env!r}")
        super().__init__(env)
        if not isinstance(env.action_space, gym.spaces.Discrete):
            raise ValueError(
                f"NearestFeasible needs Discrete actions, got {env.action_space}; for parts, use "
                "MaskablePPO from sb3-contrib, and for real values clip the action in transition"
            )
        self._spaces, self._info = Spaces.of_actions(env.action_space), dict[str, Any]()

    def reset(
        self, *, seed: int | None = None, options: Info | None = None
    ) -> tuple[Observation, Info]:
        observation, self._info = self.env.reset(seed=seed, options=options)
        return observation, self._info

    def step(self, action: int) -> Step:
        if action in self.action_space:  # The env has its own words for any other.
            action = _replaced(self._spaces, action, self._allowed()).item()
        observation, reward, terminated, truncated, self._info = self.env.step(action)
        return observation, float(reward), terminated, truncated, self._info

    def policy_of(self, learner: Any) -> "_Replacing":
        """What `learner` does under this wrapper, for `simulate` or `compare` on the plain env."""
        return _Replacing(learner, self._spaces)

    def _allowed(self) -> np.ndarray:
        mask = self._info.get("action_mask")
        if mask is None and self.env.has_wrapper_attr("action_masks"):
            mask = self.env.get_wrapper_attr("action_masks")()
        return self._spaces.allowed_by(mask)


class _Replacing:
    def __init__(self, learner: Any, spaces: Spaces) -> None:
        self._learner, self._spaces = learner, spaces
        self.observation_space = getattr(learner, "observation_space", None)

    def predict(
        self, observation: Observation, deterministic: bool = True, action_masks: Any = None
    ) -> tuple[np.ndarray, None]:
        actions, _ = self._learner.predict(observation, deterministic=deterministic)
        if action_masks is not None:
            actions = _replaced(self._spaces, actions, np.asarray(action_masks, bool))
        return actions, None


def nearest(allowed: np.ndarray, numbers: np.ndarray) -> np.ndarray:
    distances = abs(np.arange(allowed.shape[-1]) - numbers[..., None])
    return np.where(allowed, distances, allowed.shape[-1] + distances).argmin(axis=-1)


def _replaced(spaces: Spaces, actions: ArrayLike, allowed: np.ndarray) -> np.ndarray:
    return spaces.action_of(nearest(allowed, np.asarray(actions, np.int64) - spaces.first_action))
