"""A policy that was planned at the points, at any real state.

Each corner of the state proposes an action. Those that are close to the nearest corner's are
blended, so a policy that orders nothing or a whole lorry never orders half of one. Corners are
asked at equal *forecasts*: what has been earned, plus the mean still to come.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from risk_rl.compiling import borrow, inline, jit
from risk_rl.envs.spaces import Spaces
from risk_rl.model import Model
from risk_rl.model.mesh import Corners, Mesh, find_corners, heaviest, mean_at
from risk_rl.model.parts import Layout
from risk_rl.model.real import Constraint
from risk_rl.planning.grids.smoothness import can_blend
from risk_rl.planning.policies import locate
from risk_rl.planning.thresholds import ThresholdPolicy, action_at

# Two corners' actions are close if they differ by one step, or by up to this many times the change
# that the policy makes in the same direction just before or after them.
_STEEPENING = 2
_INWARD = 1e-9  # A blend on the edge of what is feasible moves in by this share, for rounding.


class _Tables(NamedTuple):
    thresholds: ThresholdPolicy
    means: np.ndarray
    feasible: np.ndarray  # (1 or horizon, states, actions); empty if all are.
    blends: bool
    mesh: Mesh
    rows: np.ndarray  # Of the actions' points, as are the places.
    places: np.ndarray
    is_real: np.ndarray  # For each part of the action.


@dataclass(frozen=True, eq=False)
class GridPolicy:
    """
    Attributes:
        feasible: At the points: (1 or horizon, states, actions), or empty if all actions are.
        blends: Whether actions between the points may be taken.
        constraint: The model's own word on what is feasible. It is code, so no file holds it.
        means: (horizon, states): what is still to come, discounted to t = 0.
    """

    layout: Layout
    feasible: np.ndarray
    blends: bool
    constraint: Constraint | None
    thresholds: ThresholdPolicy
    means: np.ndarray
    is_endless: bool

    @classmethod
    def of(cls, model: Model, table: np.ndarray) -> Self:
        """From (horizon, states) numbers of actions."""
        assert model.real
        feasible = model.feasible.reshape(-1, *model.shape[1:])
        feasible = np.array(feasible[:0] if model.real.constraint is None else feasible)
        rules = model.layout, feasible, can_blend(model), model.real.constraint
        return cls(
            *rules, ThresholdPolicy.of_table(table), np.zeros(table.shape), model.is_stationary
        )

    @classmethod
    def read(
        cls, spaces: Spaces, thresholds: ThresholdPolicy, arrays: Mapping[str, np.ndarray]
    ) -> Self:
        """The inverse of `arrays`. Kernels check no index."""
        layout = spaces.layout
        feasible, means = arrays["grid_feasible"].astype(bool), arrays["grid_means"].astype(float)
        horizon, sizes = thresholds.shape[0], (layout.states.size, layout.actions.size)
        if feasible.shape not in [(n_stages, *sizes) for n_stages in (0, 1, horizon)]:
            raise ValueError("its feasible actions do not fit its grid")
        if means.shape != (horizon, sizes[0]) or not np.isfinite(means).all():
            raise ValueError("its means do not fit its grid")
        blends = bool(arrays["grid_blends"])
        return cls(layout, feasible, blends, None, thresholds, means, spaces.is_endless)

    def arrays(self) -> dict[str, np.ndarray]:
        """All but the thresholds."""
        blends = np.array(self.blends)
        return {"grid_feasible": self.feasible, "grid_blends": blends, "grid_means": self.means}

    def following(self, thresholds: ThresholdPolicy) -> Self:
        return replace(self, thresholds=thresholds)

    def on(self, model: Model) -> Self:
        """For episodes of `model`, whose points need not be its own."""
        states, actions = self.layout
        horizon = model.horizon if self.is_endless else self.thresholds.shape[0]
        own = horizon, states.names, actions.names
        given = model.horizon, model.layout.states.names, model.layout.actions.names
        if own != given or not model.real:
            raise ValueError(
                f"the policy is for a Grid model with (horizon, state, action) = {own}, not for "
                f"{'one' if model.real else 'a model without a Grid,'} with {given}"
            )
        return replace(self, constraint=model.real.constraint)

    def action(self, t: ArrayLike, state: Any, earned: ArrayLike = 0.0) -> np.ndarray:
        """As the model's functions have it, with any parts on the last axis."""
        states, actions = self.layout.coordinates
        chosen = actions.for_env(self._checked_choice(t, states.rows(state), earned))
        return (chosen[..., 0] if actions.is_bare and actions.is_real.all() else chosen)[()]

    def predict(self, observation: ArrayLike, has_earned: bool) -> np.ndarray:
        """As the env has it."""
        states, actions = self.layout.coordinates
        given, names = (
            np.asarray(observation, float),
            ["t", *states.names, *["earned"] * has_earned],
        )
        if given.shape[-1:] != (len(names),):
            source = ", as from ObserveEarned(env)" * has_earned
            raise ValueError(
                f"an observation must be [{', '.join(names)}]{source}, got shape {given.shape}"
            )
        rows, earned = given[..., 1 : 1 + len(states)], given[..., -1] if has_earned else 0.0
        return actions.for_env(self._checked_choice(given[..., 0], rows, earned))

    def choose(self, t: int | np.ndarray, states: np.ndarray, earned: np.ndarray) -> np.ndarray:
        """From rows to rows. Whoever calls it has checked them."""
        own_states, actions = self.layout.coordinates
        planned = self.thresholds, self.means, self.feasible, self.blends, own_states.mesh
        tables = _Tables(*planned, actions.points, actions.places, actions.is_real)
        t = np.minimum(t, len(self.means) - 1)
        t, chosen = np.full(len(states), t, np.int64), np.empty((len(states), len(actions)))
        situations = t, np.array(states.T, order="C"), np.array(earned, float)
        corners = own_states.mesh.room()
        _choose(tables, *situations, corners, np.empty_like(corners.numbers), chosen)
        return self._kept_to(self.constraint, t, states, chosen) if self.constraint else chosen

    def masks(self, observation: ArrayLike) -> np.ndarray:
        """Which of the actions' points are feasible, for what `predict` has accepted."""
        states, actions = self.layout.coordinates
        given = np.reshape(observation, (-1, np.shape(observation)[-1]))
        t, _ = locate(self.thresholds.shape, given[:, 0], 0, self.is_endless)
        rows = given[:, 1 : 1 + len(states)]
        masks = np.ones((len(rows), len(actions.points)), bool)
        if self.constraint:
            masks = self.constraint.masks(t, rows, actions.points)
        elif len(self.feasible):
            masks = self.feasible[t % len(self.feasible), states.nearest(rows)]
        return masks.reshape(*np.shape(observation)[:-1], -1)

    def forecasts(self, t: int, states: np.ndarray, earned: ArrayLike) -> np.ndarray:
        means = self.means[min(t, len(self.means) - 1)]
        return np.add(earned, self.layout.coordinates[0].mesh.interpolate(means, states))

    def _checked_choice(self, t: ArrayLike, rows: np.ndarray, earned: ArrayLike) -> np.ndarray:
        states, actions = self.layout.coordinates
        t, _ = locate(self.thresholds.shape, t, 0, self.is_endless)
        if not np.isfinite(earned := np.asarray(earned, float)).all():
            raise ValueError(f"earned must be finite, got {earned!r}")
        t, earned, _ = np.broadcast_arrays(t, earned, states.checked(rows)[..., 0])
        rows = np.broadcast_to(rows, (*t.shape, len(states))).reshape(-1, len(states))
        return self.choose(t.ravel(), rows, earned.ravel()).reshape(*t.shape, len(actions))

    def _kept_to(
        self, constraint: Constraint, t: np.ndarray, states: np.ndarray, chosen: np.ndarray
    ) -> np.ndarray:
        """The corners can mislead, above all beyond a grid's end. Then the nearest point serves."""
        own_states, actions = self.layout.coordinates
        wrong = np.flatnonzero(~constraint.allows(t, states, chosen))
        masks = constraint.masks(t[wrong], states[wrong], actions.points)
        for i in wrong[~masks.any(axis=1)]:
            raise ValueError(
                f"at t={t[i]}, state={own_states.describe(states[i])}: none of the actions' points "
                "is feasible; allow at least one in every state that can be reached, and write an "
                "action that is forced into transition"
            )
        gaps = actions.places - actions.places[actions.nearest(chosen[wrong])][:, None]
        chosen[wrong] = actions.points[
            np.where(masks, abs(gaps).sum(axis=2), np.inf).argmin(axis=1)
        ]
        return chosen


@jit
def _choose(
    tables: _Tables,
    stages: np.ndarray,
    states: np.ndarray,
    earned: np.ndarray,
    corners: Corners,
    proposals: np.ndarray,
    chosen: np.ndarray,
) -> None:
    tables, states, corners, proposals, chosen = borrow(
        (tables, states, corners, proposals, chosen)
    )
    for i, t in enumerate(stages):
        n_corners = find_corners(tables.mesh, states, i, 0.0, corners)
        forecast = earned[i] + mean_at(corners, n_corners, tables.means[t])
        for corner in range(n_corners):
            proposals[corner] = _proposal(tables, t, corners.numbers[corner], forecast)
        _blend(tables, t, forecast, corners, proposals[:n_corners], chosen[i])


@inline
def _proposal(tables: _Tables, t: int, point: int, forecast: float) -> int:
    return action_at(tables.thresholds, t, point, forecast - tables.means[t, point])


@inline
def _blend(
    tables: _Tables,
    t: int,
    forecast: float,
    corners: Corners,
    proposals: np.ndarray,
    chosen: np.ndarray,
) -> None:
    """Write the action's row into `chosen`."""
    points, nearest = corners.numbers[: len(proposals)], heaviest(corners, len(proposals))
    own = tables.rows[proposals[nearest]]
    for part in range(len(chosen)):
        chosen[part] = 0.0
    weight, n_blended, is_safe = 0.0, 0, True
    for corner, action in enumerate(proposals):
        ends = points[nearest], proposals[nearest], points[corner], action
        if action == proposals[nearest] or (
            tables.blends and _are_close(tables, t, forecast, ends)
        ):
            weight += corners.weights[corner]
            n_blended += 1
            is_safe &= _is_feasible_at(tables, t, points, action)
            for part in range(len(chosen)):
                chosen[part] += corners.weights[corner] * (tables.rows[action, part] - own[part])
    for part in range(len(chosen)):
        chosen[part] = own[part] + chosen[part] / weight

    if not is_safe:  # A blend of all corners is feasible, if only just. Any other need not be.
        safe = tables.rows[_nearest_feasible_at(tables, t, points, proposals[nearest])]
        for part in range(len(chosen)):
            if n_blended < len(points):
                chosen[part] = safe[part]
            elif tables.is_real[part]:
                chosen[part] += _INWARD * (safe[part] - chosen[part])


@inline
def _are_close(tables: _Tables, t: int, forecast: float, ends: tuple[int, int, int, int]) -> bool:
    """`ends` is a point and its action, and then a neighbour and its action."""
    here, action_here, there, action_there = ends
    for part, is_real in enumerate(tables.is_real):
        at_here, at_there = tables.places[action_here, part], tables.places[action_there, part]
        change = at_there - at_here
        if abs(change) <= is_real:
            continue
        if not is_real:
            return False
        before = _proposal(tables, t, _past(tables.mesh, there, here), forecast)
        after = _proposal(tables, t, _past(tables.mesh, here, there), forecast)
        trends = at_here - tables.places[before, part], tables.places[after, part] - at_there
        trend = max(trends) if change > 0 else -min(trends)
        if abs(change) > 1 + _STEEPENING * trend:
            return False
    return True


@inline
def _past(mesh: Mesh, start: int, end: int) -> int:
    """The point as far past `end` as that is from `start`, or as far as the grid goes."""
    point = 0
    for axis in mesh.axes:
        place = 2 * (end // axis.stride % axis.n) - start // axis.stride % axis.n
        point += min(max(place, 0), axis.n - 1) * axis.stride
    return point


@inline
def _is_feasible_at(tables: _Tables, t: int, points: np.ndarray, action: int) -> bool:
    is_feasible = True
    if len(tables.feasible):
        for point in points:
            is_feasible &= tables.feasible[t % len(tables.feasible), point, action]
    return is_feasible


@inline
def _nearest_feasible_at(tables: _Tables, t: int, points: np.ndarray, wanted: int) -> int:
    """At all of them. Where there is none, it is `wanted` itself."""
    nearest, least = wanted, np.inf
    for action in range(len(tables.places)):
        distance = 0.0
        for part in range(len(tables.is_real)):
            distance += abs(tables.places[action, part] - tables.places[wanted, part])
        if distance < least and _is_feasible_at(tables, t, points, action):
            nearest, least = action, distance
    return nearest
