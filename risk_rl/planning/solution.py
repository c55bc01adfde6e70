"""Policies that are a table by t and state: a bare one, and the `Solution` that `solve` gives."""

import math
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import ArrayLike

from risk_rl.envs.spaces import Spaces
from risk_rl.measures.description import describe, restore
from risk_rl.measures.measures import Risk
from risk_rl.model.parts import Layout
from risk_rl.planning.frames import policy_frame, table_frame
from risk_rl.planning.grids.acting import GridPolicy
from risk_rl.planning.policies import cell_of, locate
from risk_rl.planning.thresholds import ThresholdPolicy
from risk_rl.support.archives import Archive, File, write_archive
from risk_rl.support.files import Record

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False, kw_only=True)
class PolicyTable:
    """A `policy` (horizon, states), with what it takes to act on it and to save it."""

    policy: np.ndarray = field(repr=False)
    spaces: Spaces = field(repr=False)
    trained_on: str | None = field(default=None, repr=False)
    on_grid: GridPolicy | None = field(default=None, repr=False)

    def action(self, t: ArrayLike, state: Any) -> np.ndarray:
        """The action to take. The arguments may be arrays, and `state` a tuple of its parts."""
        if self.on_grid:
            return self.on_grid.action(t, state)
        spaces = self.spaces.speaking_as(state)
        cell = locate(self.policy.shape, t, spaces.state_numbers(state), spaces.is_endless)
        return spaces.action_of(self.policy[cell])

    def predict(
        self,
        observation: ArrayLike,
        state: object = None,
        episode_start: object = None,
        deterministic: bool = True,
    ) -> tuple[np.ndarray, None]:
        """The action for [t, state], or for each row of a batch of them."""
        if self.on_grid:
            return self.on_grid.predict(observation, has_earned=False), None
        cell = cell_of(self.spaces, len(self.policy), observation)
        return self.spaces.action_of(self.policy[cell]), None

    def to_frame(self) -> "pd.DataFrame":
        """A row for each t and state, with the action's parts."""
        t, states = np.indices(self.policy.shape).reshape(2, -1)
        return policy_frame(self.spaces.layout, t, states, self.policy.ravel())

    def save(self, path: File) -> None:
        """An earlier file stays whole until this one is."""
        write_archive(path, type(self).__name__, *self._saved())

    @classmethod
    def load(cls, path: File) -> Self:
        """No code is run."""
        archive = Archive(path, cls.__name__)
        with archive.blamed():
            return cls(**cls._read(archive))

    def _saved(self) -> tuple[Record, dict[str, np.ndarray]]:
        facts = {"spaces": self.spaces.saved(), "trained_on": self.trained_on}
        return facts, {"policy": self.policy} | (self.on_grid.arrays() if self.on_grid else {})

    @classmethod
    def _read(cls, archive: Archive) -> Record:
        facts, arrays = archive.metadata, archive.arrays
        policy = arrays["policy"].astype(np.int64, casting="same_kind")
        if "spaces" in facts:
            spaces = Spaces.read(facts["spaces"])
        else:  # The first release saved only the tables.
            spaces = Spaces.of_layout(len(policy), Layout.of(*arrays["q"].shape[1:]))
        is_in_range = 0 <= policy.min() <= policy.max() < spaces.n_actions
        if policy.shape[1:] != (spaces.n_states,) or not is_in_range:
            raise ValueError("its policy does not fit its states and actions")
        found: Record = {"policy": policy, "spaces": spaces, "trained_on": facts.get("trained_on")}
        if spaces.layout.has_grid:
            found["on_grid"] = GridPolicy.read(spaces, ThresholdPolicy.of_table(policy), arrays)
        return found


@dataclass(frozen=True, eq=False, kw_only=True)
class Solution(PolicyTable):
    """An optimal `policy` (horizon, states). An endless problem's tables all have one stage.

    Attributes:
        q: (horizon, states, actions); -inf where the action is infeasible.
        value: (horizon + 1, states), the nested value.
        risk: None if it was loaded from a file that did not say.
        start_value: That of the whole episode. The first stage's measure judges a random start.
        trained_on: The digest of the log that it was fitted to, if any. Its values are then those
            of the log's own rows, which flatter it; `compare` estimates the true ones.
        grid_notes: With a `Grid`: where it is too narrow, and the verdict of `check_grid`. The
            tables are then by the points' numbers, and the values have the grid's error.
    """

    q: np.ndarray = field(repr=False)
    value: np.ndarray = field(repr=False)
    risk: Risk | None
    start_value: float
    grid_notes: tuple[str, ...] = ()

    def to_frame(self) -> "pd.DataFrame":
        """A row for each t and state, with the action's parts and the value."""
        return table_frame(self.spaces.layout, self.policy, self.value)

    def _saved(self) -> tuple[Record, dict[str, np.ndarray]]:
        facts, arrays = super()._saved()
        facts |= {"risk": self.risk and describe(self.risk), "grid_notes": self.grid_notes}
        facts["start_value"] = self.start_value
        return facts, arrays | {"q": self.q, "value": self.value}

    @classmethod
    def _read(cls, archive: Archive) -> Record:
        found, facts = super()._read(archive), archive.metadata
        q, value = (archive.arrays[name].astype(float) for name in ("q", "value"))
        if q.shape[:2] != found["policy"].shape or value.shape[1:] != q.shape[1:2]:
            raise ValueError("its values do not fit its policy")
        start_value = facts.get("start_value")
        return found | {
            "q": q,
            "value": value,
            "risk": facts.get("risk") and restore(facts["risk"]),
            "start_value": math.nan if start_value is None else float(start_value),
            "grid_notes": tuple(facts.get("grid_notes", ())),
        }
