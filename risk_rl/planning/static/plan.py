"""`StaticPlan`: what a static solver or learner gives."""

from dataclasses import dataclass, field
from typing import Self

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from risk_rl.archives import Archive, write_archive
from risk_rl.compiling import inline, jit
from risk_rl.files import PathLike
from risk_rl.measures import RiskMeasure
from risk_rl.measures.description import describe, restore
from risk_rl.planning.policies import locate
from risk_rl.planning.static.grid import Grid, window_at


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
    first_action: int = field(default=0, repr=False)

    observation_space = gym.spaces.Box(-np.inf, np.inf, (3,), np.float64)

    @classmethod
    def of_table(cls, value: float, risk: RiskMeasure, policy: np.ndarray) -> Self:
        """One that ignores what it has earned."""
        padded = np.pad(policy, (0, 1)).astype(np.min_scalar_type(policy.max()))
        grid = Grid(np.zeros(padded.shape), np.arange(padded.size + 1), 1.0)
        return cls(value, np.nan, risk, grid, padded.ravel())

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

    def action(self, t: ArrayLike, state: ArrayLike, earned: ArrayLike) -> np.ndarray:
        """The action to take. The arguments may be arrays."""
        surplus = np.asarray(earned, float) - np.nan_to_num(self.target)
        if not np.isfinite(surplus).all():
            raise ValueError(f"earned must be finite, got {earned!r}")
        given = np.broadcast_arrays(*locate(self.shape, t, state), surplus)
        found = _look_up(
            self.grid,
            self.actions,
            *(np.require(x, requirements=("C", "O")).ravel() for x in given),
        )
        return found.reshape(given[0].shape)[()] + self.first_action

    def predict(
        self,
        observation: ArrayLike,
        state: object = None,
        episode_start: object = None,
        deterministic: bool = True,
    ) -> tuple[np.ndarray, None]:
        """The action for `ObserveEarned`'s [t, state, earned], or for each row of a batch."""
        if np.shape(observation)[-1:] != (3,):
            raise ValueError(
                f"an observation must be [t, state, earned], got shape {np.shape(observation)}; "
                "wrap the env in risk_rl.envs.ObserveEarned"
            )
        return self.action(*np.moveaxis(np.asarray(observation), -1, 0)), None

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

    def save(self, path: PathLike) -> None:
        """An earlier file stays whole until this one is."""
        numbers = [self.value, self.target, self.grid.spacing]
        arrays = {
            "origins": self.grid.origins,
            "offsets": self.grid.offsets,
            "actions": self.actions,
        }
        facts = {"risk": describe(self.risk), "first_action": self.first_action}
        write_archive(path, "StaticPlan", facts, arrays | {"numbers": np.array(numbers)})

    @classmethod
    def load(cls, path: PathLike) -> Self:
        """No code is run."""
        archive = Archive(path, "StaticPlan")
        with archive.blamed():
            arrays, risk = archive.arrays, restore(archive.metadata["risk"])
            value, target, spacing = arrays["numbers"].tolist()
            grid = Grid(
                arrays["origins"].astype(float), arrays["offsets"].astype(np.int64), spacing
            )
            actions, (n_rows, n_columns) = arrays["actions"], grid.origins.shape
            fits = grid.offsets.shape == (n_rows * n_columns + 1,) and min(n_rows, n_columns) > 1
            fits = fits and grid.offsets[0] == 0 and actions.shape == (grid.offsets[-1],)
            is_usable = (
                np.isfinite(grid.origins).all() and spacing > 0 and actions.dtype.kind == "u"
            )
            if not (fits and is_usable and np.diff(grid.offsets).min() > 0):
                raise ValueError("its grid does not fit its actions")
            assert isinstance(risk, RiskMeasure)
            return cls(value, target, risk, grid, actions, int(archive.metadata["first_action"]))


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
