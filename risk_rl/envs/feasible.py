"""A way for learners that know no masks to train on an env that has them."""

from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from risk_rl.envs.finite_spaces import is_finite
from risk_rl.envs.model_env import Env, Info, Step, Wrapper
from risk_rl.envs.spaces import Observation, Spaces
from risk_rl.model import Model

_TINY = 1e-300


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


def nearest_in_mask(space: gym.Space, action: Any, mask: Any) -> Any:
    """The action itself if the mask allows it, or else the allowed one with the nearest number."""
    if mask is None:
        return action
    if isinstance(space, gym.spaces.Discrete) and len(mask) == space.n:  # The usual case, quickly.
        number = action - int(space.start)
        if mask[number] or not any(mask):
            return action
        return int(nearest(np.asarray(mask, bool), np.asarray(number)) + space.start)
    if not is_finite(space):
        return action
    spaces = Spaces.of_actions(space)
    is_same = np.reshape(np.equal(spaces.all_actions, action), (spaces.n_actions, -1)).all(axis=1)
    return spaces.all_actions[nearest(spaces.allowed_by(mask), np.asarray(is_same.argmax()))]


def nearest_feasible(model: Model, observations: np.ndarray, actions: Any) -> np.ndarray:
    """For a batch of a `ModelEnv`'s observations and actions."""
    t, actions = np.minimum(observations[:, 0], model.n_stages - 1).astype(int), np.array(actions)
    if not model.real:
        return nearest(model.dynamics.allowed[t, observations[:, 1]], actions)
    if not (constraint := model.real.constraint):
        return actions
    states, parts = observations[:, 1:], model.layout.coordinates[1]
    if not model.layout.actions.has_grid:
        return nearest(constraint.masks(t, states, parts.points), actions)
    rows = parts.chosen(actions, t.shape)
    wrong = np.flatnonzero(~constraint.allows(t, states, rows))
    if len(wrong):
        gaps = (parts.points - rows[wrong, None]) / np.maximum(parts.high - parts.low, _TINY)
        allowed = constraint.masks(t[wrong], states[wrong], parts.points)
        rows[wrong] = parts.points[np.where(allowed, (gaps**2).sum(axis=2), np.inf).argmin(axis=1)]
    return rows


def _replaced(spaces: Spaces, actions: ArrayLike, allowed: np.ndarray) -> np.ndarray:
    return spaces.action_of(nearest(allowed, np.asarray(actions, np.int64) - spaces.first_action))
