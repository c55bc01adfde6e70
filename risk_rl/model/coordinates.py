"""The states or the actions of a model with a `Grid`, as *rows*: one float for each part."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from risk_rl.model.grid import Grid
from risk_rl.model.mesh import Mesh

_ROUNDING = 1.2e-7  # Relative. After float32, an action may miss its bound by this.


class Coordinates:
    """`what` is "state" or "action". One that `is_bare` is a plain number, and not a tuple."""

    def __init__(self, what: str, parts: Mapping[str, Grid | range], is_bare: bool) -> None:
        self.what, self.is_bare = what, is_bare
        self.names, self.parts = tuple(parts), tuple(parts.values())
        self.sizes = tuple(map(len, self.parts))
        self.is_real = np.array([isinstance(part, Grid) for part in self.parts])
        self.low = np.array([part[0] for part in self.parts], float)
        self.high = np.array([part[-1] for part in self.parts], float)

    def __len__(self) -> int:
        return len(self.parts)

    @cached_property
    def mesh(self) -> Mesh:
        return Mesh.of(self.parts)

    @cached_property
    def places(self) -> np.ndarray:
        """(points, parts): how many steps along each part every point lies."""
        return np.ascontiguousarray(np.indices(self.sizes).reshape(len(self), -1).T)

    @cached_property
    def points(self) -> np.ndarray:
        """The row of every point, by its number."""
        return self.mesh.ticks[self.mesh.axes["first"] + self.places]

    def nearest(self, rows: np.ndarray) -> np.ndarray:
        """The number of the point that is nearest to each row."""
        places = [
            np.rint(np.interp(rows[..., i], list(part), range(len(part)))).astype(np.int64)
            for i, part in enumerate(self.parts)
        ]
        return np.ravel_multi_index(tuple(places), self.sizes)

    def member(self, row: Sequence[float] | np.ndarray) -> Any:
        """A row as the model's functions take it."""
        pairs = zip(row, self.is_real.tolist(), strict=True)
        values = tuple(float(value) if is_real else int(value) for value, is_real in pairs)
        return values[0] if self.is_bare else values

    def describe(self, row: Sequence[float] | np.ndarray) -> str:
        if self.is_bare:
            return f"{row[0]:.10g}"
        return f"({', '.join(map('{}={:.10g}'.format, self.names, row))})"

    def rows(self, given: Any) -> np.ndarray:
        """(..., parts), from a tuple or a dict of parts, or an array with them on its last axis.

        Each part may be an array. Where there is only one part, the axis may be left out.
        """
        if hasattr(given, "keys") and getattr(given, "ndim", 2) + len(self) > 2:
            given = tuple(given[name] for name in self._require_names(given))
        try:
            if isinstance(given, tuple) and len(given) == len(self):
                rows = np.stack(np.broadcast_arrays(*given), axis=-1, dtype=float)
            else:
                rows = np.asarray(given, float)
                has_axis = rows.shape[-1:] == (1,) and rows.ndim > self.is_bare
                rows = rows[..., None] if len(self) == 1 and not has_axis else rows
        except (TypeError, ValueError):
            rows = np.empty(0)
        if rows.shape[-1:] != (len(self),):
            raise ValueError(
                f"the {self.what} must be numbers for the parts {self.names}, as a tuple or on an "
                f"array's last axis, got {given!r:.200}"
            )
        return rows

    def one_row(self, given: Any) -> np.ndarray:
        if (row := self.rows(given)).size != len(self):
            raise ValueError(f"expected one {self.what}, of the parts {self.names}, got {given!r}")
        return self.checked(row.ravel())

    def checked(self, rows: np.ndarray) -> np.ndarray:
        """Real parts must be finite, and the others whole and in range."""
        for i, (name, part) in enumerate(zip(self.names, self.parts, strict=True)):
            values = rows[..., i]
            if isinstance(part, Grid):
                rule, is_usable = "finite, not NaN or inf", np.isfinite(values)
            else:
                rule = f"a whole number from 0 to {len(part) - 1}"
                is_usable = (values >= 0) & (values < len(part)) & (np.rint(values) == values)
            if not is_usable.all():
                fault = values.flat[np.argmin(is_usable)]
                raise ValueError(f"{self._title(name)} must be {rule}, got {fault:.10g}")
        return rows

    def chosen(self, given: Any, batch: tuple[int, ...]) -> np.ndarray:
        """The checked rows of a `batch` of actions. Without a `Grid`, they may be by number."""
        has_grid = self.is_real.any()
        if not (has_grid or isinstance(given, tuple | Mapping)) and np.shape(given) == batch:
            by_number = Coordinates(self.what, {self.what: range(len(self.points))}, is_bare=True)
            numbers = by_number.checked(np.asarray(given, float)[..., None])
            return self.points[numbers[..., 0].astype(np.int64)]
        rows = self.rows(given)
        if rows.shape[:-1] != batch and not (rows.size == len(self) and batch in ((), (1,))):
            raise ValueError(
                f"expected actions of shape {(*batch, len(self))}, got shape {rows.shape}"
            )
        rows = rows.reshape(*batch, len(self))
        return self._bounded(rows) if has_grid else self.checked(rows)

    def for_env(self, rows: np.ndarray) -> np.ndarray:
        """Actions as a `ModelEnv`'s space has them: the inverse of `chosen`."""
        return rows if self.is_real.any() else self.nearest(rows)

    def _bounded(self, rows: np.ndarray) -> np.ndarray:
        """Whole parts are rounded, since a Box has none."""
        slack = _ROUNDING * np.maximum(abs(self.low), abs(self.high))
        is_inside = (rows >= self.low - slack) & (rows <= self.high + slack)
        if not is_inside.all():
            *row, i = np.unravel_index(np.argmin(is_inside), rows.shape)
            raise ValueError(
                f"{self._title(self.names[i])} must be from {self.low[i]:g} to {self.high[i]:g}, "
                f"got {rows[(*row, i)]:.10g}; clip it in the policy, or widen it in n_actions"
            )
        rows = rows if self.is_real.all() else np.where(self.is_real, rows, np.rint(rows))
        return rows.clip(self.low, self.high)

    def _title(self, name: str) -> str:
        return f"the {self.what}" if name == self.what else f"the {self.what}'s {name}"

    def _require_names(self, given: Any) -> tuple[str, ...]:
        if set(given.keys()) != set(self.names):
            raise ValueError(
                f"the {self.what} must have the parts {self.names}, got {tuple(given.keys())}"
            )
        return self.names
