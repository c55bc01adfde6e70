"""Observations and actions as a network has them, for whole batches."""

from contextlib import suppress
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Box, Dict, Discrete, MultiBinary, MultiDiscrete, Tuple

from risk_rl.support.files import Record

_MOST_ONE_HOT = 2000  # Values. A part with more is only a number.
_MIRROR = 1.25  # A little beyond the bounds, so that an action can rest on one.
_NO_BOUND = 1e30  # An action's bound beyond this says nothing of its scale.


def features_of(space: Any, batch: Any) -> np.ndarray:
    """(n, features). A discrete value is one-hot, and a number too, as near ones may be alike."""
    if isinstance(space, Dict | Tuple):
        return np.hstack([features_of(part, batch[key]) for key, part in _parts_of(space)])
    values = np.asarray(batch, float).reshape(len(batch), -1)
    if isinstance(space, Box | MultiBinary):
        return values
    sizes = np.ravel(space.n if isinstance(space, Discrete) else space.nvec)
    places = (values - np.ravel(space.start)).astype(np.int64)
    if ((places < 0) | (places >= sizes)).any():
        raise ValueError(f"an observation is outside the env's space, {space}")
    places, sizes = places[:, sizes <= _MOST_ONE_HOT], sizes[sizes <= _MOST_ONE_HOT]
    one_hot = np.zeros((len(values), sizes.sum()))
    np.put_along_axis(one_hot, places + sizes.cumsum() - sizes, 1.0, axis=1)
    return np.hstack([one_hot, values])


def is_one(space: Any, given: Any) -> bool:
    """Whether it is one observation, and not a batch. It refuses what is neither."""
    if isinstance(space, Dict | Tuple):
        with suppress(LookupError, TypeError):
            kinds = {is_one(part, given[key]) for key, part in _parts_of(space)}
            if len(given) == len(space) and len(kinds) == 1:
                return kinds.pop()
    elif space.shape in (np.shape(given), np.shape(given)[1:]):
        return np.shape(given) == space.shape
    raise ValueError(
        f"expected an observation from {space}, or a batch of them, got {given!r:.200}"
    )


def _parts_of(space: Dict | Tuple) -> list[tuple[Any, Any]]:
    """A Dict's in the order of its keys, however it lists them."""
    if isinstance(space, Tuple):
        return list(enumerate(space))
    return sorted(space.items(), key=lambda item: str(item[0]))


def learners_actions(space: Any, reach: float = 1.0) -> gym.Space:
    """Counted from 0, or with the bounds at -1 and 1. A learner may `reach` beyond those."""
    if isinstance(space, Discrete):
        return Discrete(space.n)
    if isinstance(space, MultiDiscrete):
        return MultiDiscrete(space.nvec.ravel())
    if isinstance(space, MultiBinary):
        return MultiDiscrete(np.full(space.shape, 2).ravel())
    if not isinstance(space, Box):
        raise ValueError(
            f"actions must be Discrete, MultiDiscrete or a Box, got {space}; map one of those to "
            "it with gymnasium.wrappers.TransformAction(env, function, space)"
        )
    if max(abs(space.low.astype(float)).max(), abs(space.high.astype(float)).max()) > _NO_BOUND:
        raise ValueError(
            f"the actions {space} have no bounds, so their scale is unknown; give them some with "
            "gymnasium.wrappers.TransformAction(env, lambda x: x, Box(low, high))"
        )
    return Box(-reach, reach, (space.low.size,))


def envs_actions(space: Any, batch: np.ndarray) -> np.ndarray:
    """The inverse of `learners_actions`, in the user's own units."""
    batch = np.reshape(batch, (len(batch), *space.shape))
    if not isinstance(space, Box):
        return (batch + getattr(space, "start", 0)).astype(space.dtype)
    low, high = space.low.astype(float), space.high.astype(float)
    actions = low + (high - low) * (_mirrored(batch.astype(float)) + 1) / 2
    actions = actions if np.dtype(space.dtype).kind == "f" else np.rint(actions)
    return actions.clip(low, high).astype(space.dtype)


def _mirrored(values: np.ndarray) -> np.ndarray:
    """If they were only clipped, a learner that is pushed past a bound would never come back."""
    return abs((values - _MIRROR) % (4 * _MIRROR) - 2 * _MIRROR) - _MIRROR


def record_of(space: Any) -> Record:
    """As plain data. It refuses a space that has no features."""
    kind = type(space).__name__
    if isinstance(space, Dict):
        return {"kind": "Dict", "keys": list(space), "parts": [*map(record_of, space.values())]}
    if isinstance(space, Tuple):
        return {"kind": "Tuple", "parts": [*map(record_of, space)]}
    for known, names in _FIELDS.items():
        if isinstance(space, known):
            fields = {name: np.asarray(getattr(space, name)).tolist() for name in names}
            return {"kind": known.__name__, "dtype": str(vars(space)["dtype"]), **fields}
    raise ValueError(
        f"a network cannot take a {kind} space; turn it into a Box with "
        "gymnasium.wrappers.TransformObservation"
    )


def space_of(record: Record) -> gym.Space:
    """The inverse of `record_of`, by way of JSON."""
    if "parts" in record:
        parts = [*map(space_of, record["parts"])]
        return (
            Dict([*zip(record["keys"], parts, strict=True)]) if "keys" in record else Tuple(parts)
        )
    if record["kind"] == "Box":
        low, high = (np.array(record[name], float).astype(record["dtype"]) for name in _FIELDS[Box])
        return Box(low, high, dtype=record["dtype"])
    if record["kind"] == "MultiDiscrete":
        return MultiDiscrete(record["nvec"], record["dtype"], start=record["start"])
    if record["kind"] == "Discrete":
        return Discrete(record["n"], start=record["start"])
    return MultiBinary(record["n"])


_FIELDS = {
    Box: ("low", "high"),
    Discrete: ("n", "start"),
    MultiDiscrete: ("nvec", "start"),
    MultiBinary: ("n",),
}
