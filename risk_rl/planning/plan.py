"""`StaticPlan`: what a static solver or learner gives."""

import math
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from risk_rl.archives import Archive, File, write_archive
from risk_rl.compiling import inline, jit
from risk_rl.envs.spaces import Spaces
from risk_rl.measures import RiskMeasure
from risk_rl.measures.description import describe, restore
from risk_rl.planning.estimates import Estimate
from risk_rl.planning.frames import policy_frame
from risk_rl.planning.policies import cell_of, locate

if TYPE_CHECKING:
    import pandas as pd


class Grid(NamedTuple):
    """Point j of (t, state) is the surplus `origins[t, state] + j * spacing`."""

    origins: np.ndarray  # (horizon + 1, states + 1); the last state is for an episode that ended.
    offsets: np.ndarray  # Each window's first place among all points, and then their number.
    spacing: float


@dataclass(frozen=True, eq=False)
class StaticPlan:
    """A policy that also looks at the discounted reward earned so far.

    Attributes:
        value: Its `risk` of total reward. On a sampled model it is measured on fresh noise, and
            from `StaticAgent.plan_for` it is an estimate from the agent's own experience.
        target: The total that it tries not to fall below. NaN where the measure has no use for one.
    """

    value: float
    target: float
    risk: RiskMeasure
    grid: Grid = field(repr=False)
    actions: np.ndarray = field(repr=False)  # For each point of the grid, counted from 0.
    spaces: Spaces = field(repr=False)
    discount: float = field(repr=False)

    observation_space = gym.spaces.Box(-np.inf, np.inf, (3,), np.float64)

    @property
    def shape(self) -> tuple[int, int]:
        """(horizon, states)"""
        return len(self.grid.origins) - 1, self.grid.origins.shape[1] - 1

    @property
    def alpha(self) -> float:
        """The measure's confidence level, or NaN if it has none."""
        return getattr(self.risk, "alpha", np.nan)

    @property
    def weight(self) -> float:
        """A `MeanCVaR`'s share for the tail, or else NaN."""
        return getattr(self.risk, "weight", np.nan)

    def with_estimate(self, estimate: Estimate) -> Self:
        """The same policy, with a value that was measured elsewhere."""
        return replace(self, value=estimate.value)

    def action(self, t: ArrayLike, state: Any, earned: ArrayLike) -> np.ndarray:
        """The action to take. The arguments may be arrays, and `state` a tuple of its parts."""
        cell = locate(self.shape, t, self.spaces.state_numbers(state))
        return self.spaces.action_of(self.numbers(*cell, earned))

    def predict(
        self,
        observation: ArrayLike,
        state: object = None,
        episode_start: object = None,
        deterministic: bool = True,
    ) -> tuple[np.ndarray, None]:
        """The action for `ObserveEarned`'s [t, state, earned], or for each row of a batch."""
        numbers = self.numbers(*cell_of(self.spaces, self.shape[0], observation, 3))
        return self.spaces.action_of(numbers), None

    def to_frame(self) -> "pd.DataFrame":
        """A row for each t, state and range of earnings, from `earned_from` up to `earned_to`."""
        (origins, offsets, spacing), (horizon, n_states) = self.grid, self.shape
        points = np.union1d(offsets[:-1], np.flatnonzero(np.diff(self.actions)) + 1)
        windows = np.searchsorted(offsets, points, "right") - 1
        low = self.target + origins.ravel()[windows] + spacing * (points - offsets[windows] - 0.5)
        low = np.where(points == offsets[windows], -np.inf, low)
        high = np.where(np.roll(low, -1) == -np.inf, np.inf, np.roll(low, -1))
        t, states = np.divmod(windows, n_states + 1)
        kept = (t < horizon) & (states < n_states)
        rows = t[kept], states[kept], self.actions[points[kept]]
        return policy_frame(self.spaces.layout, *rows, earned_from=low[kept], earned_to=high[kept])

    def numbers(self, t: ArrayLike, states: ArrayLike, earned: ArrayLike) -> np.ndarray:
        """Like `action`, but all by number. Whoever calls it has checked t and `states`."""
        surplus = np.asarray(earned, float) - np.nan_to_num(self.target)
        if not np.isfinite(surplus).all():
            raise ValueError(f"earned must be finite, got {earned!r}")
        given = np.broadcast_arrays(t, states, surplus)
        columns = (np.require(x, requirements=("C", "O")).ravel() for x in given)
        return _look_up(self.grid, self.actions, *columns).reshape(given[0].shape)[()]

    def number(self, t: int, state: int, earned: float) -> int:
        """`numbers` for one situation, which is far quicker."""
        surplus = earned if math.isnan(self.target) else earned - self.target
        return action_at(self.grid, self.actions, t, state, surplus)

    def require_shape(self, horizon: int, n_states: int, has_stand_in: bool) -> None:
        if self.shape not in ((horizon, n_states), (horizon, n_states - has_stand_in)):
            raise ValueError(
                f"the plan is for (horizon, states) = {self.shape}, not {horizon, n_states}"
            )

    def earnings_that_matter(self, t: int) -> tuple[float, float]:
        """The range of `earned` that holds most changes of action at t, or NaN if there is none."""
        changes = []
        for state in range(self.shape[1]):
            first, n = window_at(self.grid, t, state)
            points = np.flatnonzero(np.diff(self.actions[first : first + n])) + 0.5
            changes += (
                self.target + self.grid.origins[t, state] + points * self.grid.spacing
            ).tolist()
        return tuple(np.quantile(changes, (0.05, 0.95))) if changes else (np.nan, np.nan)

    def save(self, path: File) -> None:
        """An earlier file stays whole until this one is."""
        numbers = [self.value, self.target, self.grid.spacing]
        arrays = {
            "origins": self.grid.origins,
            "offsets": self.grid.offsets,
            "actions": self.actions,
        }
        facts = {
            "risk": describe(self.risk),
            "spaces": self.spaces.saved(),
            "discount": self.discount,
        }
        write_archive(path, "StaticPlan", facts, arrays | {"numbers": np.array(numbers)})

    @classmethod
    def load(cls, path: File) -> Self:
        """No code is run."""
        archive = Archive(path, "StaticPlan")
        with archive.blamed():
            arrays, risk = archive.arrays, restore(archive.metadata["risk"])
            value, target, spacing = arrays["numbers"].tolist()
            grid = Grid(
                arrays["origins"].astype(float), arrays["offsets"].astype(np.int64), spacing
            )
            actions, (n_rows, n_columns) = arrays["actions"], grid.origins.shape
            spaces = Spaces.read(archive.metadata["spaces"])
            fits = grid.offsets.shape == (n_rows * n_columns + 1,) and min(n_rows, n_columns) > 1
            fits = fits and spaces.n_states == n_columns - 1 and actions.max() < spaces.n_actions
            fits = fits and grid.offsets[0] == 0 and actions.shape == (grid.offsets[-1],)
            is_usable = (
                np.isfinite(grid.origins).all() and spacing > 0 and actions.dtype.kind == "u"
            )
            if not (fits and is_usable and np.diff(grid.offsets).min() > 0):
                raise ValueError("its grid does not fit its actions")
            assert isinstance(risk, RiskMeasure)
            return cls(
                value, target, risk, grid, actions, spaces, float(archive.metadata["discount"])
            )


def plan_of(policy: object) -> StaticPlan | None:
    """The policy itself if it is a plan, or a static agent's."""
    plan = getattr(policy, "plan", policy)
    return plan if isinstance(plan, StaticPlan) else None


@inline
def window_at(grid: Grid, t: int, state: int) -> tuple[int, int]:
    """Its first place among all points, and its size."""
    place = t * grid.origins.shape[1] + (state if state >= 0 else grid.origins.shape[1] - 1)
    return grid.offsets[place], grid.offsets[place + 1] - grid.offsets[place]


@inline
def action_at(grid: Grid, actions: np.ndarray, t: int, state: int, surplus: float) -> int:
    first, n = window_at(grid, t, state)
    point = (surplus - grid.origins[t, state]) / grid.spacing + 0.5
    return actions[first + int(min(max(point, 0), n - 1))]


@jit
def _look_up(
    grid: Grid, actions: np.ndarray, t: np.ndarray, states: np.ndarray, surpluses: np.ndarray
) -> np.ndarray:
    found = np.empty(len(t), np.int64)
    for i in range(len(t)):
        found[i] = action_at(grid, actions, t[i], states[i], surpluses[i])
    return found
