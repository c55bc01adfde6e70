"""Discrete Gymnasium spaces, numbered from 0 for the tables."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field, fields, replace
from functools import cached_property, reduce
from operator import getitem
from typing import Any, Self

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Discrete, Tuple
from numpy.typing import ArrayLike

from risk_rl.envs.faces import face_of
from risk_rl.envs.finite_spaces import (
    KeyPath,
    advice_for,
    is_finite,
    leaves_of,
    parts_of,
    ranges_of,
    stem_of,
)
from risk_rl.envs.masks import joint_mask
from risk_rl.model import Model
from risk_rl.model.labels import Lookup
from risk_rl.model.parts import Layout
from risk_rl.support.files import Record
from risk_rl.support.horizons import stages_in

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
    paths: tuple[KeyPath, ...] = ()
    action_shape: tuple[int, ...] = ()  # Of a MultiDiscrete action, whose parts are in `layout`.
    action_dtype: str = field(default="int64", compare=False)
    takes_labels: bool = field(default=False, compare=False)  # In place of numbers, as a log may.
    is_endless: bool = field(default=False, compare=False)  # Then a policy takes any t.

    @classmethod
    def of_spaces(cls, space: gym.Space, actions: Any, model: Model | None = None) -> Self:
        """`model` is any that lies under the env."""
        face = face_of(model) if model else None
        has_time = face is not None and space == face.observation_space
        has_own_actions = face is not None and has_time and actions == face.action_space
        if model and has_own_actions:
            return cls.of_layout(model.horizon, model.layout)
        if not is_finite(actions):
            raise ValueError(
                "actions must be Discrete, MultiDiscrete or whole-valued, "
                + advice_for(actions, True)
            )
        leaves = list(leaves_of(space, ()))
        states = {
            name: x for path, leaf in leaves for name, x in ranges_of("state", path, leaf).items()
        }
        moves = ranges_of("action", (), actions)
        parts = model.layout.states if model and has_time else parts_of(states, space)
        is_flat = isinstance(space, Tuple) and all(isinstance(part, Discrete) for part in space)
        return cls(
            shape=(len(states),) if space.shape is None else space.shape,
            starts=tuple(values.start for values in states.values()),
            sizes=tuple(map(len, states.values())),
            has_time=has_time,
            first_action=0 if actions.shape else moves["action"].start,
            n_actions=math.prod(map(len, moves.values())),
            layout=Layout(parts, parts_of(moves, actions)),
            paths=() if is_flat or space.shape is not None else tuple(path for path, _ in leaves),
            action_shape=actions.shape or (),
            action_dtype=str(actions.dtype),
        )

    @classmethod
    def of_actions(cls, actions: gym.Space) -> Self:
        """For an env whose observations may be anything."""
        return cls.of_spaces(Discrete(1), actions)

    @classmethod
    def of_model(cls, model: Model) -> Self:
        """Those of what is planned on it. A log's ids stand for themselves, however large."""
        return cls.of_layout(model.horizon, model.layout, bool(model.log and model.log.has_ids))

    @classmethod
    def of_layout(cls, horizon: float, layout: Layout, takes_labels: bool = False) -> Self:
        """Those of a `Model`, or of a log."""
        sizes = stages_in(horizon) + 1, layout.states.size
        spaces = cls((2,), (0, 0), sizes, True, 0, layout.actions.size, layout)
        return replace(spaces, takes_labels=takes_labels, is_endless=horizon == math.inf)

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

    @cached_property
    def all_actions(self) -> Any:
        """By number. Python's own ints are quicker, and are members of an ordinary Discrete."""
        actions = self.action_of(np.arange(self.n_actions))
        return actions.tolist() if actions.dtype == np.int64 and actions.ndim == 1 else actions

    def is_like(self, other: "Spaces") -> bool:
        """Equal, but for the order of a Dict's keys."""
        return self.in_key_order() == other.in_key_order()

    def earned_entries(self, observation: Observation) -> Iterable[float]:
        """What `ObserveEarned` shows of the state. Keys are sorted, so equal spaces show alike."""
        if self.layout.has_grid:
            return observation[1:]
        state = self.state_of(observation)
        return [_reordered(state, self.sizes, self._order) if self._order else state]

    def from_sorted(self, states: Any) -> Any:
        """The numbers of the states that `earned_entries` has shown."""
        if not self._order:
            return states
        return _reordered(states, self.in_key_order().sizes, np.argsort(self._order).tolist())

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
        entries = given.reshape(-1, len(self.sizes)) - np.array(self.starts)
        if not ((entries >= 0) & (entries < self.sizes) & (entries % 1 == 0)).all():
            raise ValueError(f"the observation {given} is outside the env's space")
        return np.ravel_multi_index(tuple(entries.T.astype(int)), self.sizes).reshape(batch)

    def speaking_as(self, states: Any) -> Self:
        """What goes by a log's numbers also answers a label that is text, and then in labels."""
        first = states[0] if isinstance(states, list | tuple) and states else states
        is_text = isinstance(first, str) or getattr(first, "dtype", np.dtype(int)).kind in "UO"
        return replace(self, takes_labels=True) if is_text else self

    def state_numbers(self, states: Any) -> ArrayLike:
        """From numbers, from a tuple of parts as the problem shows them, or from a log's labels."""
        parts = self.layout.states
        if self.takes_labels and not parts.is_numbered:
            return Lookup(parts).states(states)
        if not (parts.sizes or self.has_time):
            return self.states_of(states).astype(int)  # As the env shows it, from its start.
        if not (parts.sizes and isinstance(states, tuple | dict)):
            return states
        if isinstance(states, dict) and self.paths and states.keys() != {*parts.names}:
            return self.states_of(states)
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

    def allowed_by(self, mask: Any) -> np.ndarray:
        """A boolean for each action. Without a mask, or with one that allows nothing, all are."""
        if mask is None:
            return self._everything
        sizes = self.layout.actions.sizes if self.action_shape else (self.n_actions,)
        is_binary = bool(self.action_shape) and {*sizes} == {2}
        allowed = joint_mask(mask, sizes, is_binary)
        return self._everything if allowed is None else allowed

    @cached_property
    def _everything(self) -> np.ndarray:
        return np.ones(self.n_actions, bool)

    @cached_property
    def _order(self) -> list[int]:
        """The entries by their sorted keys, or nothing if they are so already."""
        owners: list[int] = []  # Each entry's place in `paths`.
        leaf = 0
        for name in self.layout.states.names if self.paths else ():
            stem = stem_of("state", self.paths[leaf])
            is_next = name not in (stem, f"{stem}_{owners.count(leaf)}")
            owners.append(leaf := leaf + is_next)
        order = sorted(range(len(owners)), key=lambda i: _sortable(self.paths[owners[i]]))
        return [] if order == sorted(order) else order

    def in_key_order(self) -> "Spaces":
        if not self._order:
            return self
        starts, sizes = (tuple(x[i] for i in self._order) for x in (self.starts, self.sizes))
        paths = tuple(sorted(self.paths, key=_sortable))
        return replace(self, starts=starts, sizes=sizes, paths=paths)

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


def _reordered(numbers: Any, sizes: tuple[int, ...], order: list[int]) -> Any:
    entries = np.unravel_index(numbers, sizes)
    return np.ravel_multi_index([entries[i] for i in order], [sizes[i] for i in order])


def _sortable(path: KeyPath) -> list[tuple[bool, str | int]]:
    return [(isinstance(key, str), key) for key in path]
