"""Discrete Gymnasium spaces, numbered from 0 for the tables."""

import math
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field, fields
from functools import reduce
from operator import getitem
from typing import Any, Self

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Box, Dict, Discrete, MultiBinary, MultiDiscrete, Tuple
from numpy.typing import ArrayLike

from risk_rl.envs.model_env import Env, Info, ModelEnv
from risk_rl.files import Record
from risk_rl.model.labels import Lookup
from risk_rl.model.parts import Layout, Parts

Path = tuple[str | int, ...]  # The keys that lead to one array in a Dict or a Tuple.
Observation = Any


@dataclass(frozen=True)
class Spaces:
    """An observation's entries, flattened, have these `starts` and `sizes`.

    It is an array of `shape`, or else a nest with arrays at `paths`.
    """

    shape: tuple[int, ...]
    starts: tuple[int, ...]
    sizes: tuple[int, ...]
    has_time: bool  # Whether an observation is a Model's [t, state].
    first_action: int
    n_actions: int
    layout: Layout = field(compare=False)
    paths: tuple[Path, ...] = ()
    action_shape: tuple[int, ...] = ()  # Of a MultiDiscrete action, whose parts are in `layout`.
    action_dtype: str = field(default="int64", compare=False)
    takes_labels: bool = field(default=False, compare=False)  # In place of numbers, as a log may.

    @classmethod
    def of(cls, env: Env) -> Self:
        if isinstance(env, gym.vector.VectorEnv) or not hasattr(env, "observation_space"):
            raise TypeError(f"expected a Model or a single Gymnasium env, got {env!r}")
        space, actions = env.observation_space, env.action_space
        base: Any = env.unwrapped
        has_grid = isinstance(base, ModelEnv) and base.model.real
        if has_grid and (space, actions) == (base.observation_space, base.action_space):
            return cls.of_layout(base.model.horizon, base.model.layout)
        if not isinstance(actions, Discrete | MultiDiscrete):
            raise ValueError(f"actions must be Discrete or MultiDiscrete, {_advice(actions, True)}")
        leaves = list(_leaves(space, ()))
        states = {
            name: x for path, leaf in leaves for name, x in _ranges("state", path, leaf).items()
        }
        moves = _ranges("action", (), actions)
        layout = Layout(_parts(states, space), _parts(moves, actions))
        has_time = isinstance(base, ModelEnv) and space == base.observation_space
        if has_time:
            own = base.model.layout
            layout = Layout(
                own.states, own.actions if actions == base.action_space else layout.actions
            )
        is_flat = isinstance(space, Tuple) and all(isinstance(part, Discrete) for part in space)
        return cls(
            shape=(len(states),) if space.shape is None else space.shape,
            starts=tuple(values.start for values in states.values()),
            sizes=tuple(map(len, states.values())),
            has_time=has_time,
            first_action=0 if actions.shape else int(actions.start),
            n_actions=math.prod(map(len, moves.values())),
            layout=layout,
            paths=() if is_flat or space.shape is not None else tuple(path for path, _ in leaves),
            action_shape=actions.shape or (),
            action_dtype=str(actions.dtype),
        )

    @classmethod
    def of_layout(cls, horizon: int, layout: Layout, takes_labels: bool = False) -> Self:
        """Those of a `Model`, or of a log."""
        sizes = horizon + 1, layout.states.size
        return cls(
            (2,), (0, 0), sizes, True, 0, layout.actions.size, layout, takes_labels=takes_labels
        )

    @classmethod
    def read(cls, saved: Record) -> Self:
        """The inverse of `saved`, by way of JSON."""
        given: Record = {key: tuple(x) if isinstance(x, list) else x for key, x in saved.items()}
        plain = Layout.of(math.prod(given["sizes"][given["has_time"] :]), given["n_actions"])
        layout = Layout.read(saved["layout"]) if "layout" in saved else plain
        if [parts.size for parts in layout] != [parts.size for parts in plain]:
            raise ValueError("its parts do not fit its sizes")
        given |= {"layout": layout, "paths": tuple(map(tuple, saved.get("paths", ())))}
        return cls(**given)

    def saved(self) -> Record:
        return {f.name: getattr(self, f.name) for f in fields(self)} | {
            "layout": self.layout.saved()
        }

    def __str__(self) -> str:
        return (
            f"observations of sizes {self.sizes} from {self.starts}, and {self.n_actions} actions"
        )

    @property
    def n_states(self) -> int:
        return math.prod(self.sizes[self.has_time :])

    def state_of(self, observation: Observation) -> int:
        """The state's number, counting the last entry fastest."""
        given = self._unnested(observation) if self.paths else observation
        entries, state = np.ravel(given).tolist() if self.shape else (given,), 0
        for entry, start, size in zip(entries, self.starts, self.sizes, strict=True):
            if not start <= entry < start + size:
                raise ValueError(f"the observation {observation} is outside the env's space")
            state = state * size + int(entry) - start
        return state % self.sizes[1] if self.has_time else state

    def states_of(self, observations: Observation) -> np.ndarray:
        """`state_of` for one observation or a batch; a Tuple's batch may be a tuple of arrays."""
        if (
            self.paths
            and isinstance(observations, list)
            and isinstance(observations[0], dict | tuple)
        ):
            return np.array([*map(self.state_of, observations)])
        given = self._unnested(observations) if self.paths else np.asarray(observations)
        given = (
            given.T
            if isinstance(observations, tuple) and len(self.shape) == 1 and not self.paths
            else given
        )
        batch = given.shape[: given.ndim - len(self.shape)]
        if (*batch, *self.shape) != given.shape:
            raise ValueError(f"an observation must have shape {self.shape}, got {given.shape}")
        entries = given.reshape(-1, len(self.sizes)) - self.starts
        if not ((entries >= 0) & (entries < self.sizes) & (entries % 1 == 0)).all():
            raise ValueError(f"the observation {given} is outside the env's space")
        return np.ravel_multi_index(tuple(entries.T.astype(int)), self.sizes).reshape(batch)

    def state_numbers(self, states: Any) -> ArrayLike:
        """From numbers, from a tuple of parts as the problem shows them, or from a log's labels."""
        parts = self.layout.states
        if self.takes_labels and not parts.is_numbered:
            return Lookup(parts).states(states)
        if not (parts.sizes and isinstance(states, tuple | dict)):
            return states
        values = [states[name] for name in parts.names] if isinstance(states, dict) else states
        firsts = (0,) * len(parts.sizes) if self.has_time else self.starts
        try:
            indices = (np.subtract(*pair) for pair in zip(values, firsts, strict=True))
            return np.ravel_multi_index(tuple(indices), parts.sizes)
        except (ValueError, TypeError):
            raise ValueError(
                f"a state must have the parts {parts.names}, of sizes {parts.sizes}, got {states}"
            ) from None

    def action_of(self, numbers: ArrayLike) -> np.ndarray:
        """As the env takes it, for one number or an array."""
        if self.takes_labels or self.action_shape:
            columns = list(self.layout.actions.columns(np.ravel(numbers)).values())
            shape = self.action_shape or ((len(columns),) if len(columns) > 1 else ())
            actions = np.stack(columns, axis=-1).reshape(np.shape(numbers) + shape)
            return (actions if self.takes_labels else actions.astype(self.action_dtype))[()]
        return np.add(numbers, self.first_action).astype(self.action_dtype)

    def mask_of(self, given: Any) -> np.ndarray | None:
        """Booleans for each action, or None if that tells nothing.

        A MultiDiscrete's may be one mask for each part, in a tuple or joined end to end.
        """
        sizes = self.layout.actions.sizes if self.action_shape else ()
        is_apart = bool(sizes) and isinstance(given, tuple)
        mask = np.array(np.concatenate(given) if is_apart else given, bool).ravel()
        if sizes and len(mask) == sum(sizes) and np.ndim(given[0]) == is_apart:
            mask = reduce(np.logical_and.outer, np.split(mask, np.cumsum(sizes)[:-1])).ravel()
        if len(mask) != self.n_actions:
            warnings.warn(
                f"the action mask has {len(mask)} entries for {self.n_actions} actions, so it is "
                "not used; a wrapper that changes the actions must change their mask too",
                stacklevel=2,
            )
        return mask if len(mask) == self.n_actions and np.count_nonzero(mask) else None

    def _unnested(self, nest: Observation) -> np.ndarray:
        """(..., entries). All arrays in a batch have its shape in front."""
        try:
            leaves = [np.asarray(reduce(getitem, path, nest)) for path in self.paths]
        except (LookupError, TypeError):
            raise ValueError(
                f"the observation {nest} lacks one of {self.layout.states.names}"
            ) from None
        n = sum(leaf.size for leaf in leaves) // len(self.sizes)
        is_batch = all(leaf.shape[:1] == (n,) for leaf in leaves)
        entries = np.concatenate([leaf.reshape(n, -1) for leaf in leaves], axis=1)
        return entries if is_batch else entries[0]


class Masks:
    """Reads an env's mask of actions, from its info or from its `action_masks()`."""

    def __init__(self, env: Env, spaces: Spaces) -> None:
        self._env, self._spaces, self._has_method = (
            env,
            spaces,
            env.has_wrapper_attr("action_masks"),
        )
        self._everything = np.ones(spaces.n_actions, bool)

    def given(self, info: Info) -> object:
        """In the env's own form, or None."""
        if (mask := info.get("action_mask")) is None and self._has_method:
            return self._env.get_wrapper_attr("action_masks")()
        return mask

    def allowed(self, info: Info) -> np.ndarray:
        given = self.given(info)
        mask = None if given is None else self._spaces.mask_of(given)
        return self._everything if mask is None else mask


def _leaves(space: gym.Space, path: Path) -> Iterator[tuple[Path, gym.Space]]:
    if isinstance(space, Dict | Tuple):
        for key, part in space.items() if isinstance(space, Dict) else enumerate(space):
            yield from _leaves(part, (*path, key))
    elif isinstance(space, Discrete | MultiDiscrete | MultiBinary):
        yield path, space
    else:
        part = "".join(f"[{key!r}]" for key in path)
        raise ValueError(
            f"observations{part} must be Discrete, MultiDiscrete, MultiBinary, or a Tuple or Dict "
            f"of those, {_advice(space, False, bool(path))}"
        )


def _ranges(what: str, path: Path, space: Any) -> dict[str, range]:
    """The values of each of a space's entries, by name."""
    sizes = (
        np.full(space.shape, 2) if isinstance(space, MultiBinary) else getattr(space, "nvec", None)
    )
    sizes = np.ravel(space.n if sizes is None else sizes).tolist()
    starts = np.broadcast_to(np.ravel(getattr(space, "start", 0)), len(sizes)).tolist()
    stem = "_".join(map(str, path if path and isinstance(path[0], str) else (what, *path)))
    names = [f"{stem}_{i}" for i in range(len(sizes))] if space.shape else [stem]
    return {name: range(a, a + n) for name, a, n in zip(names, starts, sizes, strict=True)}


def _parts(ranges: dict[str, range], space: gym.Space) -> Parts:
    return Parts.listed(ranges) if isinstance(space, Discrete) else Parts.product(ranges)


def _advice(space: gym.Space, is_action: bool, is_part: bool = False) -> str:
    kind = "Action" if is_action else "Observation"
    if not isinstance(space, Box):
        fix = f"map it to a Discrete with gymnasium.wrappers.Transform{kind}(env, function, space)"
    elif (
        space.dtype is not None
        and space.dtype.kind != "f"
        and space.is_bounded()
        and len(space.shape) < 2
    ):
        fix = f"it holds whole numbers, so declare it as a MultiDiscrete, or use Transform{kind}"
    elif space.is_bounded():
        fix = f"make it discrete with gymnasium.wrappers.Discretize{kind}(env, bins=...)"
    else:
        clip = "lambda x: x" if is_action else "lambda x: x.clip(low, high)"
        fix = (
            "its bounds are infinite, so choose arrays low and high, and with gymnasium.wrappers "
            f"use Discretize{kind}(Transform{kind}(env, {clip}, Box(low, high)), bins=...)"
        )
    if is_part and isinstance(space, Box):
        fix = (
            "bin that part with gymnasium.wrappers.TransformObservation, "
            "or drop it with FilterObservation"
        )
    return f"got {space}; {fix}"
