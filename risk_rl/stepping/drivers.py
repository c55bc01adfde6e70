"""How each kind of env is reset, stepped and asked. Nothing else tells them apart."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv, VectorWrapper
from gymnasium.vector.utils import iterate

from risk_rl.envs.batches import autoreset_mode_of, lane_of, stacked
from risk_rl.envs.model_env import Info, Step
from risk_rl.envs.spaces import Observation
from risk_rl.envs.stack import wrappers_of

Start = tuple[Observation, Info]


class Move(NamedTuple):
    """What a step did in one lane."""

    step: Step | None  # None if it only reset the lane.
    start: Start | None  # Of the next episode, if that has begun.


class Driver(ABC):
    n_lanes: int
    spaces: tuple[gym.Space, gym.Space]  # Of one lane's observations and actions.

    def __init__(self, env: Any) -> None:
        self.env = env

    @abstractmethod
    def reset(self, seed: int) -> list[Start]:
        """Lane i gets seed + i."""

    @abstractmethod
    def step(self, actions: list[Any]) -> list[Move]: ...

    @abstractmethod
    def call(self, method: str, *arguments: object) -> list[Any]:
        """A method of each lane's env."""

    @abstractmethod
    def outer_layers(self) -> Iterator[Any]:
        """What stands over all lanes together, from the outside in."""

    def ask(self, name: str) -> list[Any]:
        """Each lane's attribute, or nothing if one lacks it. A failure would end a worker."""
        return self.call("get_wrapper_attr", name) if self.has(name) else []

    def has(self, name: str) -> bool:
        return all(self.call("has_wrapper_attr", name) or [False])


def driver_for(env: object) -> Driver:
    if isinstance(env, gym.Env):
        return Single(env)
    if isinstance(env, VectorEnv):
        return GymnasiumVector(env)
    if hasattr(env, "step_wait"):
        return BaselinesVector(env)
    raise TypeError(f"expected a Model, a Gymnasium env, its id or a vector env, got {env!r}")


class Single(Driver):
    """It never starts an episode by itself."""

    n_lanes = 1

    def __init__(self, env: gym.Env) -> None:
        super().__init__(env)
        self.spaces = env.observation_space, env.action_space

    def reset(self, seed: int) -> list[Start]:
        return [self.env.reset(seed=seed)]

    def step(self, actions: list[Any]) -> list[Move]:
        return [Move(self.env.step(actions[0]), None)]

    def call(self, method: str, *arguments: object) -> list[Any]:
        return [self.env.get_wrapper_attr(method)(*arguments)]

    def outer_layers(self) -> Iterator[Any]:
        return wrappers_of(self.env)


class GymnasiumVector(Driver):
    def __init__(self, env: Any) -> None:
        super().__init__(env)
        self.n_lanes = env.num_envs
        self.spaces = env.single_observation_space, env.single_action_space
        self._mode = autoreset_mode_of(env)
        self._were_over = np.zeros(self.n_lanes, bool)

    def reset(self, seed: int) -> list[Start]:
        self._were_over[:] = False
        return self._split(*self.env.reset(seed=seed))

    def step(self, actions: list[Any]) -> list[Move]:
        batch = stacked(self.spaces[1], actions)
        observations, rewards, terminated, truncated, info = self.env.step(batch)
        ends = starts = self._split(observations, info)
        are_over = np.logical_or(terminated, truncated)
        if self._mode == AutoresetMode.SAME_STEP:
            ends = [
                (own["final_obs"], own.get("final_info", {})) if is_over else (seen, own)
                for (seen, own), is_over in zip(starts, are_over, strict=True)
            ]
        elif self._mode == AutoresetMode.DISABLED and are_over.any():
            starts = self._split(*self.env.reset(options={"reset_mask": are_over.copy()}))

        resets_later = self._mode == AutoresetMode.NEXT_STEP
        have_begun = self._were_over if resets_later else are_over
        self._were_over, moves = are_over, []
        for lane, (seen, own) in enumerate(ends):
            step = seen, rewards[lane], terminated[lane], truncated[lane], own
            if not have_begun[lane]:
                moves.append(Move(step, None))
            else:
                moves.append(Move(None if resets_later else step, starts[lane]))
        return moves

    def call(self, method: str, *arguments: object) -> list[Any]:
        base = self.env.unwrapped  # A native vector env holds no single ones.
        return list(base.call(method, *arguments)) if hasattr(base, "call") else []

    def outer_layers(self) -> Iterator[Any]:
        layer = self.env
        while isinstance(layer, VectorWrapper):
            yield layer
            layer = layer.env
        yield layer

    def _split(self, observations: Observation, info: Info | list[Info]) -> list[Start]:
        each = iterate(self.env.observation_space, copy.deepcopy(observations))
        if not isinstance(info, list):
            info = [_info_of(lane, info) for lane in range(self.n_lanes)]
        return list(zip(each, info, strict=True))


def _info_of(lane: int, info: Info) -> Info:
    """Beside each key stands "_key", which says what lanes have it."""
    return {
        key: _info_of(lane, values) if isinstance(values, dict) else values[lane]
        for key, values in info.items()
        if not (str(key).startswith("_") and str(key)[1:] in info)
        and (isinstance(values, dict) or np.shape(values)[:1] > (lane,))
        and (f"_{key}" not in info or info[f"_{key}"][lane])
    }


class BaselinesVector(Driver):
    """stable-baselines3 resets a lane within its last step, and has one flag for both endings."""

    def __init__(self, env: Any) -> None:
        super().__init__(env)
        self.n_lanes, self.spaces = env.num_envs, (env.observation_space, env.action_space)

    def reset(self, seed: int) -> list[Start]:
        self.env.seed(seed)
        return self._starts(self.env.reset())

    def step(self, actions: list[Any]) -> list[Move]:
        batch = actions if self.spaces[1].shape is None else np.array(actions)
        observations, rewards, dones, infos = self.env.step(batch)
        moves = []
        for lane, start in enumerate(self._starts(observations)):
            done, info = bool(dones[lane]), infos[lane]
            seen = info["terminal_observation"] if done else start[0]
            truncated = done and info.get("TimeLimit.truncated", False)
            step = seen, rewards[lane], done and not truncated, truncated, info
            moves.append(Move(step, start if done else None))
        return moves

    def call(self, method: str, *arguments: object) -> list[Any]:
        return list(self.env.env_method(method, *arguments))

    def outer_layers(self) -> Iterator[Any]:
        layer = self.env
        while layer is not None:
            yield layer
            layer = vars(layer).get("venv")

    def _starts(self, batch: Observation) -> list[Start]:
        infos = self.env.unwrapped.reset_infos
        return [(lane_of(lane, batch), dict(info)) for lane, info in enumerate(infos)]
