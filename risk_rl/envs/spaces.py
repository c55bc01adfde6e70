"""Discrete Gymnasium spaces, numbered from 0 for the tables."""

import math
from dataclasses import dataclass
from typing import Any, Self

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from risk_rl.envs.model_env import Env, ModelEnv


@dataclass(frozen=True)
class Spaces:
    """An observation has `shape`; its entries, flattened, have these `starts` and `sizes`."""

    shape: tuple[int, ...]
    starts: tuple[int, ...]
    sizes: tuple[int, ...]
    has_time: bool  # Whether an observation is a Model's [t, state].
    first_action: int
    n_actions: int

    @classmethod
    def of(cls, env: Env) -> Self:
        space, actions = env.observation_space, env.action_space
        if not isinstance(actions, gym.spaces.Discrete):
            raise ValueError(
                f"the action space must be Discrete, got {actions}; a Box can be made discrete "
                "with gymnasium.wrappers.DiscretizeAction(env, bins=...)"
            )
        if isinstance(space, gym.spaces.Tuple) and {*map(type, space)} == {gym.spaces.Discrete}:
            starts, sizes = np.transpose([(part.start, part.n) for part in space])
        elif isinstance(space, gym.spaces.Discrete | gym.spaces.MultiDiscrete):
            starts, sizes = space.start, getattr(space, "nvec", None) if space.shape else space.n  # type: ignore[union-attr]
        else:
            raise ValueError(
                "the observation space must be Discrete, MultiDiscrete or a Tuple of Discrete, "
                f"got {space}; a Box can be made discrete with "
                "gymnasium.wrappers.DiscretizeObservation(env, bins=...)"
            )
        has_time = isinstance(env.unwrapped, ModelEnv) and space == env.unwrapped.observation_space
        flat = (tuple(np.ravel(numbers).tolist()) for numbers in (starts, sizes))
        return cls(np.shape(sizes), *flat, has_time, int(actions.start), int(actions.n))  # type: ignore[call-arg, arg-type]

    @classmethod
    def of_shape(cls, shape: tuple[int, int, int]) -> Self:
        """Those of a `Model` with this (horizon, states, actions)."""
        return cls((2,), (0, 0), (shape[0] + 1, shape[1]), True, 0, shape[2])

    @classmethod
    def read(cls, fields: dict[str, Any]) -> Self:
        """The inverse of `asdict`, by way of JSON."""
        fields = {key: tuple(x) if isinstance(x, list) else x for key, x in fields.items()}
        return cls(**fields)

    def __str__(self) -> str:
        return (
            f"observations of sizes {self.sizes} from {self.starts}, and {self.n_actions} actions"
        )

    @property
    def n_states(self) -> int:
        return math.prod(self.sizes[self.has_time :])

    def state_of(self, observation: np.ndarray) -> int:
        """The state's number, counting the last entry fastest."""
        entries = np.ravel(observation).tolist() if self.shape else (observation,)
        state = 0
        for entry, start, size in zip(entries, self.starts, self.sizes, strict=True):
            if not start <= entry < start + size:
                raise ValueError(f"the observation {observation} is outside the env's space")
            state = state * size + int(entry) - start
        return state % self.sizes[1] if self.has_time else state

    def states_of(self, observations: ArrayLike) -> np.ndarray:
        """`state_of` for one observation or a batch; a Tuple's batch may be a tuple of arrays."""
        given = np.asarray(observations)
        given = given.T if isinstance(observations, tuple) and len(self.shape) == 1 else given
        batch = given.shape[: given.ndim - len(self.shape)]
        if (*batch, *self.shape) != given.shape:
            raise ValueError(f"an observation must have shape {self.shape}, got {given.shape}")
        entries = given.reshape(-1, len(self.sizes)) - self.starts
        if not ((entries >= 0) & (entries < self.sizes) & (entries % 1 == 0)).all():
            raise ValueError(f"the observation {given} is outside the env's space")
        return np.ravel_multi_index(tuple(entries.T.astype(int)), self.sizes).reshape(batch)
