"""States and actions in named parts. Tables number them from 0, counting the last part fastest."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from numbers import Real
from typing import Any, NamedTuple, Self

import numpy as np

from risk_rl.model.coordinates import Coordinates
from risk_rl.model.grid import Grid
from risk_rl.support.checks import whole_number
from risk_rl.support.files import Record

Size = int | Grid | Sequence[int | Grid] | Mapping[str, int | Grid]
Member = float | tuple[float, ...] | Mapping[str, float]  # A state or an action, or its number.
BAD_PART = -(2**31) + 1  # As a next state, this plus i says that part i was out of range.


@dataclass(frozen=True)
class Parts:
    """Without `sizes`, functions take plain numbers, and `labels` has a value for each of those."""

    names: tuple[str, ...]
    sizes: tuple[int, ...]
    labels: tuple[Any, ...]  # For each part, a `Grid`, or what to show for each of its values.

    @classmethod
    def of(cls, what: str, given: "Size | Parts") -> "Parts":
        """From a `Model`'s n_states or n_actions. `what` is "state" or "action"."""
        if isinstance(given, Parts):
            return given
        if not isinstance(given, Mapping | tuple | list):
            return cls.listed({what: _values_of(f"n_{what}s", given)})
        named = (
            given if isinstance(given, Mapping) else {f"{what}_{i}": n for i, n in enumerate(given)}
        )
        if not named or not all(isinstance(name, str) for name in named):
            raise ValueError(f"n_{what}s must be a number, sizes, or sizes by name, got {given!r}")
        return cls.product({k: _values_of(f"the size of {k}", n) for k, n in named.items()})

    @classmethod
    def product(cls, labels: Mapping[str, Sequence | Grid]) -> Self:
        return cls(tuple(labels), tuple(map(len, labels.values())), tuple(labels.values()))

    @classmethod
    def listed(cls, columns: Mapping[str, Sequence | Grid]) -> Self:
        return cls(tuple(columns), (), tuple(columns.values()))

    @property
    def size(self) -> int:
        return math.prod(self.sizes) if self.sizes else len(self.labels[0])

    @property
    def is_numbered(self) -> bool:
        """Whether it is just the numbers from 0."""
        return not self.sizes and self.labels == (range(self.size),)

    @property
    def has_grid(self) -> bool:
        return any(isinstance(labels, Grid) for labels in self.labels)

    def coarser(self) -> Self:
        """With half as many points in each `Grid`."""
        labels = tuple(
            replace(x, n=max((x.n + 1) // 2, 2)) if isinstance(x, Grid) else x for x in self.labels
        )
        return replace(self, labels=labels, sizes=self.sizes and tuple(map(len, labels)))

    def split(self, number: int) -> Any:
        """As the model's functions take it."""
        return tuple(map(int, np.unravel_index(number, self.sizes))) if self.sizes else number

    def number(self, name: str, member: object) -> int:
        """The inverse of `split`, which also takes a number as it is, and parts by name."""
        if isinstance(member, Mapping) and set(member) == set(self.names):
            member = tuple(member[part] for part in self.names)
        if isinstance(member, str) and member in self.labels[0] and len(self.names) == 1:
            return self.labels[0].index(member)
        if not self.sizes or isinstance(member, Real):
            return whole_number(name, member, 0, self.size - 1)
        if not isinstance(member, tuple | list | np.ndarray) or len(member) != len(self.sizes):
            raise ValueError(f"{name} must have the parts {self.names}, got {member!r}")
        number = 0
        for part, value, size in zip(self.names, member, self.sizes, strict=True):
            number = number * size + whole_number(f"{name}'s {part}", value, 0, size - 1)
        return number

    def columns(self, numbers: np.ndarray) -> dict[str, np.ndarray]:
        """Each part's label, for each of `numbers`."""
        places = (
            np.unravel_index(numbers, self.sizes) if self.sizes else [numbers] * len(self.names)
        )
        named = zip(self.names, self.labels, places, strict=True)
        return {name: _as_array(labels)[place] for name, labels, place in named}

    def describe(self, number: int) -> str:
        if self.has_grid:
            return self.as_states.describe(self.as_states.points[number])
        if not (self.sizes and 0 <= number < self.size):
            return str(number)
        return f"({', '.join(map('{}={}'.format, self.names, self.split(number)))})"

    @cached_property
    def as_states(self) -> Coordinates:
        return self._coordinates("state")

    @cached_property
    def as_actions(self) -> Coordinates:
        return self._coordinates("action")

    def _coordinates(self, what: str) -> Coordinates:
        values = [x if isinstance(x, Grid) else range(len(x)) for x in self.labels]
        parts = dict(zip(self.names, values if self.sizes else values[:1], strict=False))
        return Coordinates(what, parts, is_bare=not self.sizes)


class Layout(NamedTuple):
    states: Parts
    actions: Parts

    @classmethod
    def of(cls, n_states: Size | Parts, n_actions: Size | Parts) -> Self:
        layout = cls(Parts.of("state", n_states), Parts.of("action", n_actions))
        if len(set(names := ("t", *layout.states.names, *layout.actions.names))) < len(names):
            raise ValueError(
                f"the parts' names must differ from each other and from t, got {names[1:]}"
            )
        return layout

    @classmethod
    def read(cls, saved: list[Record]) -> Self:
        """The inverse of `saved`."""

        def labels_from(x: Record | list) -> Sequence | Grid:
            if isinstance(x, list):
                return x
            return range(x["start"], x["stop"]) if "start" in x else Grid(**x)

        return cls._make(
            Parts(tuple(p["names"]), tuple(p["sizes"]), tuple(map(labels_from, p["labels"])))
            for p in saved
        )

    def saved(self) -> list[Record]:
        def plain(x: Sequence | Grid) -> Record | list:
            if isinstance(x, Grid):
                return asdict(x)
            return {"start": x.start, "stop": x.stop} if isinstance(x, range) else list(x)

        return [
            {"names": parts.names, "sizes": parts.sizes, "labels": [*map(plain, parts.labels)]}
            for parts in self
        ]

    @property
    def has_grid(self) -> bool:
        return self.states.has_grid or self.actions.has_grid

    @property
    def coordinates(self) -> tuple[Coordinates, Coordinates]:
        return self.states.as_states, self.actions.as_actions

    def name_cell(self, t: int, state: int, action: int) -> str:
        return f"t={t}, state={self.states.describe(state)}, action={self.actions.describe(action)}"

    def on_numbers(self, transition: Callable) -> Callable:
        """A `transition` on tuples as one on numbers. Written out, it compiles to arithmetic."""
        if not (self.states.sizes or self.actions.sizes):
            return transition
        state, action = _split_in_code("state", self.states), _split_in_code("action", self.actions)
        lines = [
            "def transition(t, state, action, noise, *parameters):",
            f"    after, reward = in_parts(t, {state}, {action}, noise, *parameters)",
        ]
        if sizes := self.states.sizes:
            lines += [f"    {''.join(f'part_{i}, ' for i in range(len(sizes)))} = after"]
            terms = (f"int(part_{i}) * {math.prod(sizes[i + 1 :])}" for i in range(len(sizes)))
            lines += [f"    number = {' + '.join(terms)}"]
            for i, size in enumerate(sizes):
                fits = f"(part_{i} >= 0) & (part_{i} < {size}) & (part_{i} == int(part_{i}))"
                lines += [f"    number = number if {fits} else {BAD_PART + i}"]
        lines += [f"    return {'number' if sizes else 'after'}, reward"]
        scope: dict[str, Any] = {"__name__": "parts", "in_parts": transition}
        exec("\n".join(lines), scope)  # Only sizes, which are whole numbers, enter the text.
        return scope["transition"]


def _values_of(name: str, size: object) -> Grid | range:
    return size if isinstance(size, Grid) else range(whole_number(name, size))


def _split_in_code(name: str, parts: Parts) -> str:
    terms = (
        f"{name} // {math.prod(parts.sizes[i + 1 :])} % {n}, " for i, n in enumerate(parts.sizes)
    )
    return f"({''.join(terms)})" if parts.sizes else name


def _as_array(labels: Sequence | Grid) -> np.ndarray:
    if isinstance(labels, Grid):
        return labels.points
    if all(isinstance(label, Real) for label in labels):
        return np.asarray(labels)
    return np.fromiter(labels, object, len(labels))
