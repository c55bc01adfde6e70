"""`StaticPlan`: what a static solver or learner gives."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import ArrayLike

from risk_rl.envs.spaces import Spaces
from risk_rl.measures import RiskMeasure
from risk_rl.measures.description import describe, restore
from risk_rl.planning.estimates import UNMEASURED, Estimate
from risk_rl.planning.floor_report import FloorReport
from risk_rl.planning.frames import policy_frame
from risk_rl.planning.grids.acting import GridPolicy
from risk_rl.planning.policies import cell_of, earned_space, locate
from risk_rl.planning.thresholds import ThresholdPolicy
from risk_rl.support.archives import Archive, File, write_archive
from risk_rl.support.waiting import telling

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False, repr=False)
class StaticPlan:
    """A policy that also looks at the discounted reward earned so far.

    Attributes:
        measurement: Its value, or a function that measures that when it is first asked for.
        trained_on: The digest of the log that it was fitted to, if any.
        grid_notes: With a `Grid`: where it is too narrow, and the verdict of `check_grid`.
        floor_measurement: Its `floor`, or a function that makes that, given a way to its value.
    """

    risk: RiskMeasure
    thresholds: ThresholdPolicy
    spaces: Spaces
    discount: float
    measurement: Estimate | Callable[[], Estimate] = UNMEASURED
    trained_on: str | None = None
    on_grid: GridPolicy | None = None  # With a `Grid`: `thresholds`, at any real state.
    grid_notes: tuple[str, ...] = ()
    floor_measurement: FloorReport | Callable[[Callable[[], float]], FloorReport] | None = None

    observation_space = earned_space(None)

    def __post_init__(self) -> None:
        vars(self).update(observation_space=earned_space(self.spaces.layout))

    @cached_property
    @telling("measuring the plan")
    def estimate(self) -> Estimate:
        return self.measurement() if callable(self.measurement) else self.measurement

    @property
    def value(self) -> float:
        """Its `risk` of total reward: exact, or else measured on luck that did not choose it."""
        return self.estimate.value

    @property
    def interval(self) -> tuple[float, float]:
        """(low, high) for `value`, at 95% confidence. The ends are equal where that is exact."""
        return self.estimate.low, self.estimate.high

    @cached_property
    @telling("measuring the floor")
    def floor(self) -> FloorReport | None:
        """If it was planned `subject_to` one: how well it keeps that, and at what price."""
        report = self.floor_measurement
        return report(lambda: self.value) if callable(report) else report

    @property
    def target(self) -> float:
        """The total that it tries not to fall below. NaN where the measure has no use for one."""
        return self.thresholds.target

    @property
    def shape(self) -> tuple[int, int]:
        """(horizon, states)"""
        return self.thresholds.shape

    @property
    def alpha(self) -> float:
        """The measure's confidence level, or NaN if it has none."""
        return getattr(self.risk, "alpha", np.nan)

    @property
    def weight(self) -> float:
        """A `MeanCVaR`'s share for the tail, or else NaN."""
        return getattr(self.risk, "weight", np.nan)

    def with_estimate(self, measurement: Estimate | Callable[[], Estimate]) -> Self:
        """The same policy, with a value that is measured elsewhere."""
        return replace(self, measurement=measurement)

    def action(self, t: ArrayLike, state: Any, earned: ArrayLike) -> np.ndarray:
        """The action to take. The arguments may be arrays, and `state` a tuple of its parts.

        With a `Grid`, both are real values, and an array has the parts on its last axis.
        """
        if self.on_grid:
            return self.on_grid.action(t, state, earned)
        spaces = self.spaces.speaking_as(state)
        cell = locate(self.shape, t, spaces.state_numbers(state), spaces.is_endless)
        return spaces.action_of(self.numbers(*cell, earned))

    def predict(
        self,
        observation: ArrayLike,
        state: object = None,
        episode_start: object = None,
        deterministic: bool = True,
    ) -> tuple[np.ndarray, None]:
        """The action for `ObserveEarned`'s [t, state, earned], or for each row of a batch."""
        if self.on_grid:
            return self.on_grid.predict(observation, has_earned=True), None
        numbers = self.numbers(*cell_of(self.spaces, self.shape[0], observation, 3))
        return self.spaces.action_of(numbers), None

    def to_frame(self) -> "pd.DataFrame":
        """A row for each t, state and range of earnings, from `earned_from` up to `earned_to`."""
        policy = self.thresholds.merged()
        t, states = np.divmod(policy.owners, policy.n_states)
        ranges = {"earned_from": policy.earned_from, "earned_to": policy.earned_to}
        return policy_frame(self.spaces.layout, t, states, policy.actions, **ranges)

    def numbers(self, t: ArrayLike, states: ArrayLike, earned: ArrayLike) -> np.ndarray:
        """Like `action`, but all by number. Whoever calls it has checked t and `states`."""
        if not np.isfinite(np.asarray(earned, float)).all():
            raise ValueError(f"earned must be finite, got {earned!r}")
        # A model may have one more state, which stands in for the end. Any action will do there.
        planned = np.mod(states, self.thresholds.n_states)
        return self.thresholds.choose(t, planned, earned)

    def require_shape(self, horizon: int, n_states: int, has_stand_in: bool) -> None:
        horizon = self.shape[0] if self.spaces.is_endless else horizon
        if self.shape not in ((horizon, n_states), (horizon, n_states - has_stand_in)):
            raise ValueError(
                f"the plan is for (horizon, states) = {self.shape}, not {horizon, n_states}"
            )

    def earnings_that_matter(self, t: int) -> tuple[float, float]:
        """The range of `earned` that holds most changes of action at t, or NaN if there is none."""
        n_states, starts, earned_from, _, _ = self.thresholds
        changes = earned_from[starts[t * n_states] : starts[(t + 1) * n_states]]
        changes = changes[np.isfinite(changes)]
        return tuple(np.quantile(changes, (0.05, 0.95))) if len(changes) else (np.nan, np.nan)

    def save(self, path: File) -> None:
        """An earlier file stays whole until this one is."""
        facts: dict[str, object] = {
            "risk": describe(self.risk),
            "spaces": self.spaces.saved(),
            "discount": self.discount,
            "trained_on": self.trained_on,
            "floor": self.floor and self.floor.saved(),
        }
        arrays = self.thresholds.arrays() | {"estimate": np.array(self.estimate)}
        if self.on_grid:
            facts["grid_notes"] = self.grid_notes
            arrays |= self.on_grid.arrays()
        write_archive(path, "StaticPlan", facts, arrays)

    @classmethod
    def load(cls, path: File) -> Self:
        """No code is run."""
        archive = Archive(path, "StaticPlan")
        with archive.blamed():
            facts = archive.metadata
            arrays = _from_version_1(archive.arrays) if archive.version == 1 else archive.arrays
            spaces = Spaces.read(facts["spaces"])
            horizon = (len(arrays["offsets"]) - 1) // spaces.n_states
            thresholds = ThresholdPolicy.read(arrays, (horizon, spaces.n_states, spaces.n_actions))
            estimate = Estimate(*arrays["estimate"].tolist())
            risk = restore(facts["risk"])
            assert isinstance(risk, RiskMeasure)
            discount = float(facts["discount"])
            plan = cls(risk, thresholds, spaces, discount, estimate, facts.get("trained_on"))
            if facts.get("floor"):
                plan = replace(plan, floor_measurement=FloorReport.read(facts["floor"]))
            if not spaces.layout.has_grid:
                return plan
            on_grid = GridPolicy.read(spaces, thresholds, arrays)
            return replace(plan, on_grid=on_grid, grid_notes=tuple(facts["grid_notes"]))

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"measurement": self.estimate, "floor_measurement": self.floor}

    def __repr__(self) -> str:
        known = f"value={self.value!r}, interval={self.interval!r}, target={self.target!r}"
        notes = f", grid_notes={self.grid_notes!r}" if self.grid_notes else ""
        floor = f", floor={str(self.floor)!r}" if self.floor else ""
        return f"StaticPlan({known}, risk={self.risk!r}{floor}{notes})"


def plan_of(policy: object) -> StaticPlan | None:
    """The policy itself if it is a plan, or a static agent's."""
    plan = getattr(policy, "plan", policy)
    return plan if isinstance(plan, StaticPlan) else None


def _from_version_1(arrays: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """It had an action for each of many evenly spaced points, and took that of the nearest."""
    value, target, spacing = arrays["numbers"].tolist()
    origins, offsets, actions = arrays["origins"], arrays["offsets"], arrays["actions"]
    if offsets.shape != (origins.size + 1,) or actions.shape != (offsets[-1],) or not spacing > 0:
        raise ValueError("its grid does not fit its actions")
    changes = np.union1d(offsets[:-1], np.flatnonzero(np.diff(actions)) + 1)
    windows = np.searchsorted(offsets, changes, "right") - 1
    surplus = origins.ravel()[windows] + spacing * (changes - offsets[windows] - 0.5)
    earned_from = surplus + (0.0 if math.isnan(target) else target)
    horizon, n_states = np.subtract(origins.shape, 1)  # The last were for a finished episode.
    t, states = np.divmod(windows, n_states + 1)
    kept = (t < horizon) & (states < n_states)
    entries = (t * n_states + states)[kept], earned_from[kept], actions[changes[kept]]
    thresholds = ThresholdPolicy.of_entries(n_states, *entries, target)
    # Nothing says how sure the value was.
    return thresholds.arrays() | {"estimate": np.array([value, -np.inf, np.inf])}
