"""Many copies of a `Model`, stepped by one compiled loop."""

from collections.abc import Callable
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from risk_rl.envs.model_env import Info, ModelEnv
from risk_rl.model import Model
from risk_rl.support.checks import whole_number


class ModelVectorEnv(VectorEnv[np.ndarray, np.ndarray, np.ndarray]):
    """`num_envs` independent episodes in lockstep. The step after the last resets them all."""

    metadata: Info = ModelEnv.metadata | {"autoreset_mode": AutoresetMode.NEXT_STEP}

    def __init__(
        self,
        model: Model,
        num_envs: int = 1,
        max_episode_steps: int | None = None,
        render_mode: str | None = None,
    ) -> None:
        self._single = single = ModelEnv(model, render_mode)
        is_limited, self.render_mode = max_episode_steps not in (None, -1), render_mode
        self._limit = whole_number("max_episode_steps", max_episode_steps) if is_limited else np.inf
        self._history: list[tuple[np.ndarray, np.ndarray]] = []  # States and rewards, to render.
        self.model, self.num_envs = model, whole_number("num_envs", num_envs)
        self.single_observation_space = single.observation_space
        self.single_action_space = single.action_space
        self.observation_space = batch_space(single.observation_space, self.num_envs)
        self.action_space = batch_space(single.action_space, self.num_envs)
        self._face = single.face
        self._t = 0
        self._states = np.zeros(0, np.int64)

    def reset(
        self, *, seed: int | None = None, options: Info | None = None
    ) -> tuple[np.ndarray, Info]:
        if options and not np.all(options.get("reset_mask", True)):
            raise ValueError("these envs run in lockstep, so reset_mask must select all of them")
        super().reset(seed=seed)
        self._t, self._states = 0, self._face.starts(options, self.num_envs, self.np_random)
        self._history = [(self._states, np.zeros(self.num_envs))]
        return self._observe()

    def step(
        self, actions: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, Info]:
        if not len(self._states):
            raise gym.error.ResetNeeded("call reset() before step()")
        if np.shape(actions)[:1] != (self.num_envs,):
            raise ValueError(f"expected {self.num_envs} actions, got shape {np.shape(actions)}")
        if self._t == min(self.model.horizon, self._limit):
            self.reset()
            rewards = np.zeros(self.num_envs)
        else:
            self._states, rewards = self._face.advance(
                self._stage, self._states, np.asarray(actions), self.np_random
            )
            self._t += 1
            self._history += [(self._states, rewards)] * bool(self.render_mode)
        observations, info = self._observe()
        terminated = np.full(self.num_envs, self._t == self.model.horizon)
        truncated = np.full(self.num_envs, self._t == self._limit)
        return observations, rewards, terminated, truncated, info

    def render(self) -> tuple | None:
        """A frame for each env."""
        if self.render_mode is None or not self._history:
            return self._single.render()
        states, rewards = (
            np.swapaxes(column, 0, 1).tolist() for column in zip(*self._history, strict=True)
        )
        return tuple(
            self._single.picture_of(s, r[1:]) for s, r in zip(states, rewards, strict=True)
        )

    def action_masks(self) -> np.ndarray:
        """(envs, actions) booleans."""
        return self._face.masks(min(self._stage, self.model.n_stages - 1), self._states)

    @property
    def _stage(self) -> int:
        return 0 if self.model.is_endless else self._t

    def _observe(self) -> tuple[np.ndarray, Info]:
        observations = self._face.observe(self._stage, self._states)
        if not self._face.has_masks:
            return observations, {}
        masks = self.action_masks().view(np.int8)
        return observations, {"action_mask": masks, "_action_mask": np.ones(self.num_envs, bool)}


def register_model(env_id: str, model: Model) -> None:
    """Make `model` available to `gym.make`, and natively to `gym.make_vec`, as `env_id`."""
    vector = f"{__name__}:{env_id}"
    gym.register(
        env_id, "risk_rl.envs:ModelEnv", vector_entry_point=vector, kwargs={"model": model}
    )


def _make(
    env_id: str,
    num_envs: int,
    max_episode_steps: int | None = None,
    render_mode: str | None = None,
    **arguments: Any,
) -> ModelVectorEnv:
    model = gym.make(env_id, **arguments).get_wrapper_attr("model")
    return ModelVectorEnv(model, num_envs, max_episode_steps, render_mode)


def __getattr__(env_id: str) -> Callable[..., ModelVectorEnv]:
    """The vector entry point "risk_rl.envs.vector:ID". Gymnasium passes no id to an entry point."""
    if env_id not in gym.registry:
        raise AttributeError(env_id)
    return partial(_make, env_id)
