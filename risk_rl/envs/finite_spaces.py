"""Which Gymnasium spaces are finite, the values of their entries, and advice for the others."""

import math
from collections.abc import Iterator
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Box, Dict, Discrete, MultiBinary, MultiDiscrete, Tuple

from risk_rl.model.parts import Parts

KeyPath = tuple[str | int, ...]  # The keys that lead to one array in a Dict or a Tuple.
_MOST_IN_A_BOX = 10**7  # Values. A whole-valued Box with more is an image or a count, and no table.


def is_finite(space: gym.Space) -> bool:
    if not isinstance(space, Box):
        return isinstance(space, Discrete | MultiDiscrete | MultiBinary)
    is_whole = np.dtype(space.dtype).kind in "iub" and space.is_bounded()
    return is_whole and np.log1p(space.high - space.low.astype(float)).sum() <= math.log(
        _MOST_IN_A_BOX
    )


def leaves_of(space: gym.Space, path: KeyPath) -> Iterator[tuple[KeyPath, gym.Space]]:
    if isinstance(space, Dict | Tuple):
        for key, part in space.items() if isinstance(space, Dict) else enumerate(space):
            yield from leaves_of(part, (*path, key))
    elif is_finite(space):
        yield path, space
    else:
        part = "".join(f"[{key!r}]" for key in path)
        raise ValueError(
            f"observations{part} must be Discrete, MultiDiscrete, MultiBinary, a small "
            f"whole-valued Box, or a Tuple or Dict of those, {advice_for(space, False, bool(path))}"
        )


def ranges_of(what: str, path: KeyPath, space: Any) -> dict[str, range]:
    """The values of each of a space's entries, by name."""
    if isinstance(space, Box):
        starts, sizes = space.low.astype(int), space.high.astype(int) - space.low + 1
    elif isinstance(space, MultiBinary):
        starts, sizes = np.zeros(space.shape, int), np.full(space.shape, 2)
    else:
        starts, sizes = space.start, space.n if isinstance(space, Discrete) else space.nvec
    starts, sizes = (np.ravel(x).astype(int).tolist() for x in (starts, sizes))
    stem = stem_of(what, path)
    names = [f"{stem}_{i}" for i in range(len(sizes))] if space.shape else [stem]
    return {name: range(a, a + n) for name, a, n in zip(names, starts, sizes, strict=True)}


def stem_of(what: str, path: KeyPath) -> str:
    return "_".join(map(str, path if path and isinstance(path[0], str) else (what, *path)))


def parts_of(ranges: dict[str, range], space: gym.Space) -> Parts:
    return Parts.listed(ranges) if space.shape == () else Parts.product(ranges)


def advice_for(space: gym.Space, is_action: bool, is_part: bool = False) -> str:
    kind = "Action" if is_action else "Observation"
    if not isinstance(space, Box):
        fix = f"map it to a Discrete with gymnasium.wrappers.Transform{kind}(env, function, space)"
    elif len(space.shape) != 1:
        fix = f"reduce it to a few numbers with gymnasium.wrappers.Transform{kind}, and bin those"
    elif space.is_bounded():
        fix = f"make it discrete with gymnasium.wrappers.Discretize{kind}(env, bins=...)"
    else:
        clip = "lambda x: x" if is_action else "lambda x: x.clip(low, high)"
        fix = (
            "as its bounds are infinite, choose arrays low and high, and with gymnasium.wrappers "
            f"use Discretize{kind}(Transform{kind}(env, {clip}, Box(low, high)), bins=...)"
        )
    if is_part and isinstance(space, Box):
        fix = (
            "bin that part with gymnasium.wrappers.TransformObservation, "
            "or drop it with FilterObservation"
        )
    return f"got {space}; use DeepAgent, which takes real values, or {fix}"
