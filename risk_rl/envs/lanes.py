"""A vector env, of Gymnasium or of stable-baselines3, as separate lanes of episodes."""

import copy
from typing import Any, NamedTuple, Self

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv, VectorWrapper
from gymnasium.vector.utils import iterate

from risk_rl.envs.model_env import Env, Info, ModelEnv, Step, Wrapper
from risk_rl.envs.spaces import Masks, Observation, Spaces
from risk_rl.model import Model

Start = tuple[Observation, Info]
_HARMFUL = {
    "NormalizeReward": "rescales rewards as it goes, which changes what is risky",
    "DictInfoToList": "hides the masks and the last observations",
}
_USED = ("action_mask", "likelihood_ratio")


class Move(NamedTuple):
    """What a vector step did in one lane."""

    step: Step | None  # None if it only reset the lane.
    start: Start | None  # Of the next episode, if that has begun.


def is_vector(env: object) -> bool:
    return isinstance(env, VectorEnv) or hasattr(env, "step_wait")


class Lanes(Wrapper):
    """An agent trains in all lanes. To everything else this is one env: the first lane.

    What it wraps is never stepped. It tells the spaces, the time limit and any `Model`.
    """

    def __init__(self, vector: Any) -> None:
        self.vector, self.num_envs = vector, vector.num_envs
        self._dialect = _Gymnasium(vector) if isinstance(vector, VectorEnv) else _Baselines(vector)
        if self._dialect.ask("observes_earned"):
            raise ValueError("an agent counts its own earnings; remove ObserveEarned from the envs")
        model = self._dialect.ask("model") if self._dialect.ask("state_name") else None
        model = getattr(vector.unwrapped, "__dict__", {}).get("model", model)
        face: Env = ModelEnv(model) if isinstance(model, Model) else _Face()
        limit = self._dialect.ask("_max_episode_steps")
        limit = limit or vars(vector.unwrapped).get("max_episode_steps")
        super().__init__(gym.wrappers.TimeLimit(face, limit) if limit else face)
        self.observation_space, self.action_space = self._dialect.spaces
        self._spaces, self._has_method = Spaces.of(self), self._dialect.has("action_masks")
        self._masks = Masks(_Face(), self._spaces)
        self._infos: list[Info] = []  # The latest of each lane.

    @property
    def can_be_copied(self) -> bool:
        return not hasattr(self.vector.unwrapped, "processes")

    def reset_all(self, seed: int | None) -> list[Start]:
        moves = self._with_masks([Move(None, start) for start in self._dialect.reset(seed)])
        return [move.start for move in moves if move.start]

    def step_all(self, actions: list[Any]) -> list[Move]:
        """A lane whose action is None takes the first that is allowed."""
        actions = [
            self._spaces.action_of(self._masks.allowed(info).argmax()) if given is None else given
            for given, info in zip(actions, self._infos, strict=True)
        ]
        return self._with_masks(self._dialect.step(np.array(actions)))

    def reset(self, *, seed: int | None = None, options: Info | None = None) -> Start:
        return self.reset_all(seed)[0]

    def step(self, action: Any) -> Step:
        if (step := self.step_all([action, *[None] * (self.num_envs - 1)])[0].step) is None:
            raise gym.error.ResetNeeded("the episode is over; call reset() first")
        return step

    def __deepcopy__(self, memo: dict[int, object]) -> Self:
        if not self.can_be_copied:
            raise TypeError("a vector env that has its own processes cannot be copied")
        twin = copy.copy(self)
        vars(twin).update(copy.deepcopy(vars(self), memo))
        return twin

    def __str__(self) -> str:
        return f"<{type(self.vector).__name__} of {self.num_envs} envs>"

    def _with_masks(self, moves: list[Move]) -> list[Move]:
        self._infos = [(move.start or move.step or ({},))[-1] for move in moves]
        if self._has_method and all(info.get("action_mask") is None for info in self._infos):
            for info, mask in zip(self._infos, self._dialect.call("action_masks"), strict=True):
                info["action_mask"] = copy.copy(mask)
        return moves


class _Face(Env):
    observation_space = action_space = gym.spaces.Discrete(1)


class _Dialect:
    def __init__(self, vector: Any) -> None:
        self.vector = vector

    def call(self, method: str, *arguments: object) -> list[Any]:
        """A method of each env."""
        raise NotImplementedError

    def has(self, name: str) -> bool:
        return any(self.call("has_wrapper_attr", name))

    def ask(self, name: str) -> Any:
        """The first env's attribute, or None. A failed call would end a worker process."""
        return self.call("get_wrapper_attr", name)[0] if self.has(name) else None


class _Gymnasium(_Dialect):
    def __init__(self, vector: Any) -> None:
        super().__init__(vector)
        self.spaces = vector.single_observation_space, vector.single_action_space
        layer = vector
        while isinstance(layer, VectorWrapper):
            if harm := _HARMFUL.get(name := type(layer).__name__):
                raise ValueError(f"{name} {harm}; remove it, since the agents do not need it")
            layer = layer.env
        # Vector envs of one class can share their metadata, so the attribute comes first.
        declared = vector.metadata.get("autoreset_mode", AutoresetMode.NEXT_STEP)
        self._mode = AutoresetMode(getattr(vector.unwrapped, "autoreset_mode", declared))
        self._were_over = np.zeros(vector.num_envs, bool)

    def call(self, method: str, *arguments: object) -> list[Any]:
        base = self.vector.unwrapped  # A native vector env holds no single ones.
        return list(base.call(method, *arguments)) if hasattr(base, "call") else []

    def reset(self, seed: int | None) -> list[Start]:
        self._were_over[:] = False
        return self._split(*self.vector.reset(seed=seed))

    def step(self, actions: np.ndarray) -> list[Move]:
        observations, rewards, terminated, truncated, info = self.vector.step(actions)
        ends = starts = self._split(observations, info)
        are_over = np.logical_or(terminated, truncated)
        if self._mode == AutoresetMode.SAME_STEP and are_over.any():
            ends = [
                (info["final_obs"][i], _info_of(i, info["final_info"])) if is_over else starts[i]
                for i, is_over in enumerate(are_over)
            ]
        elif self._mode == AutoresetMode.DISABLED and are_over.any():
            starts = self._split(*self.vector.reset(options={"reset_mask": are_over}))
        waits = self._mode == AutoresetMode.NEXT_STEP
        have_begun, self._were_over = self._were_over if waits else are_over, are_over
        return [
            Move(
                None
                if waits and has_begun
                else (seen, rewards[i], terminated[i], truncated[i], own),
                starts[i] if has_begun else None,
            )
            for i, ((seen, own), has_begun) in enumerate(zip(ends, have_begun, strict=True))
        ]

    def _split(self, observations: Observation, info: Info) -> list[Start]:
        each = iterate(self.vector.observation_space, copy.deepcopy(observations))
        return [(observation, _info_of(i, info)) for i, observation in enumerate(each)]


def _info_of(lane: int, info: Info) -> Info:
    given = (key for key in _USED if key in info)
    return {key: info[key][lane] for key in given if f"_{key}" not in info or info[f"_{key}"][lane]}


class _Baselines(_Dialect):
    """stable-baselines3 resets a lane within its last step, and has one flag for both endings."""

    def __init__(self, vector: Any) -> None:
        super().__init__(vector)
        self.spaces = vector.observation_space, vector.action_space
        if hasattr(vector, "normalize_reward"):
            raise ValueError(
                "VecNormalize rescales rewards as it goes, which changes what is risky; remove it, "
                "since the agents cope with rewards of any size"
            )

    def call(self, method: str, *arguments: object) -> list[Any]:
        return list(self.vector.env_method(method, *arguments))

    def reset(self, seed: int | None) -> list[Start]:
        if seed is not None:
            self.vector.seed(seed)
        return self._starts(self.vector.reset())

    def step(self, actions: np.ndarray) -> list[Move]:
        observations, rewards, dones, infos = self.vector.step(actions)
        moves = []
        for start, reward, done, info in zip(
            self._starts(observations), rewards, dones, infos, strict=True
        ):
            seen = info["terminal_observation"] if done else start[0]
            truncated = done and info.get("TimeLimit.truncated", False)
            step = seen, reward, done and not truncated, truncated, info
            moves.append(Move(step, start if done else None))
        return moves

    def _starts(self, batch: Observation) -> list[Start]:
        def of(lane: int, part: Observation) -> Observation:
            if isinstance(part, dict):
                return {key: of(lane, x) for key, x in part.items()}
            return tuple(of(lane, x) for x in part) if isinstance(part, tuple) else part[lane]

        infos = self.vector.unwrapped.reset_infos
        return [(of(lane, batch), dict(info)) for lane, info in enumerate(infos)]
