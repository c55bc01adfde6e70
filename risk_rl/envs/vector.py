"""Many copies of a `Model`, stepped by one compiled loop."""

from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from risk_rl.checks import whole_number
from risk_rl.compiling import jit
from risk_rl.envs.model_env import ModelEnv, check_actions
from risk_rl.model import Model
from risk_rl.model.calls import Handle, draw, step


class ModelVectorEnv(VectorEnv[np.ndarray, np.ndarray, np.ndarray]):
    """`num_envs` independent episodes in lockstep. The step after the horizon resets them all."""

    metadata: dict[str, Any] = {"autoreset_mode": AutoresetMode.NEXT_STEP}  # noqa: RUF012

    def __init__(self, model: Model, num_envs: int = 1) -> None:
        single = ModelEnv(model)
        self.model, self.num_envs = model, whole_number("num_envs", num_envs)
        self.single_observation_space = single.observation_space
        self.single_action_space = single.action_space
        self.observation_space = batch_space(single.observation_space, self.num_envs)
        self.action_space = batch_space(single.action_space, self.num_envs)
        self._allowed = model._allowed
        self._t = 0
        self._states: Any = None

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        if options and not np.all(options.get("reset_mask", True)):
            raise ValueError("these envs run in lockstep, so reset_mask must select all of them")
        super().reset(seed=seed)
        self._t, self._states = 0, np.full(self.num_envs, self.model.initial_state)
        return self._observe()

    def step(self, actions: np.ndarray) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
        if self._states is None:
            raise gym.error.ResetNeeded("call reset() before step()")
        if np.shape(actions) != (self.num_envs,):
            raise ValueError(f"expected {self.num_envs} actions, got shape {np.shape(actions)}")
        if self._t == self.model.horizon:
            self.reset()
            rewards = np.zeros(self.num_envs)
        else:
            self._states, rewards = advance(
                self.model, self._t, self._states, actions, self.np_random
            )
            self._t += 1
        observations, info = self._observe()
        terminated = np.full(self.num_envs, self._t == self.model.horizon)
        return observations, rewards, terminated, np.zeros(self.num_envs, bool), info

    def action_masks(self) -> np.ndarray:
        """(envs, actions) booleans."""
        return self._allowed[min(self._t, self.model.horizon - 1)].take(self._states, axis=0)

    def _observe(self) -> tuple[np.ndarray, dict[str, Any]]:
        observations = np.empty((self.num_envs, 2), np.int64)
        observations[:, 0], observations[:, 1] = self._t, self._states
        masks = self.action_masks().view(np.int8)
        return observations, {"action_mask": masks, "_action_mask": np.ones(self.num_envs, bool)}


def advance(
    model: Model, t: int, states: np.ndarray, actions: Any, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Next states and rewards of many episodes. The noise does not depend on states or actions."""
    n, actions = len(states), check_actions(model, t, states, actions).astype(np.int64)
    next_states, rewards = np.zeros(n, np.int64), np.empty(n)
    with model._compiled("sample", "step") as handle:
        _advance(
            handle,
            t,
            rng,
            (states, actions, np.empty((n, model._noise_size)), next_states, rewards),
        )
    if t + 1 == model.horizon:
        rewards += model.discount * model.terminal_reward[next_states]
    return next_states, rewards


@jit
def _advance(model: Handle, t: int, rng: np.random.Generator, rows: tuple[Any, ...]) -> None:
    draw(model, t, 0, len(rows[0]), rng, rows[2])
    step(model, t, 0, len(rows[0]), rows, rows[0][:0])


def register_model(env_id: str, model: Model) -> None:
    """Make `model` available to `gym.make`, and natively to `gym.make_vec`, as `env_id`."""
    vector = f"{__name__}:{env_id}"
    gym.register(
        env_id, "risk_rl.envs:ModelEnv", vector_entry_point=vector, kwargs={"model": model}
    )


def _make(env_id: str, num_envs: int, **arguments: Any) -> ModelVectorEnv:
    env: Any = gym.make(env_id, **arguments).unwrapped
    return ModelVectorEnv(env.model, num_envs)


def __getattr__(env_id: str) -> Any:
    """The vector entry point "risk_rl.envs.vector:ID". Gymnasium passes no id to an entry point."""
    if env_id not in gym.registry:
        raise AttributeError(env_id)
    return partial(_make, env_id)
