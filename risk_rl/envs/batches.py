"""Batches of observations or actions, as vector envs have them."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import concatenate, create_empty_array


def stacked(space: gym.Space, members: list[Any]) -> Any:
    if space.shape is not None:  # The usual case, kept quick.
        return np.array(members, space.dtype).reshape(len(members), *space.shape)
    room: Any = create_empty_array(space, len(members))
    return concatenate(space, members, room)


def lane_of(lane: int, batch: Any) -> Any:
    if isinstance(batch, dict):
        return {key: lane_of(lane, part) for key, part in batch.items()}
    if isinstance(batch, tuple):
        return tuple(lane_of(lane, part) for part in batch)
    return batch[lane]


def autoreset_mode_of(env: VectorEnv) -> AutoresetMode:
    """Vector envs of one class can share their metadata, so the attribute comes first."""
    declared = env.metadata.get("autoreset_mode", AutoresetMode.NEXT_STEP)
    return AutoresetMode(getattr(env.unwrapped, "autoreset_mode", declared))
