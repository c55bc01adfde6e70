"""Policies whose action depends on t, the state, and the thresholds that `earned` has passed."""

from collections.abc import Mapping
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from risk_rl.compiling import inline, jit


class ThresholdPolicy(NamedTuple):
    """Each (t, state) has a list of entries in rising order, and follows the last one reached."""

    n_states: int
    starts: np.ndarray  # The first entry of each (t, state), and then the number of entries.
    earned_from: np.ndarray  # Each entry's threshold. The first of a list is -inf.
    actions: np.ndarray  # Each entry's action, counted from 0.
    target: float  # NaN if the objective has none.

    @classmethod
    def of_entries(
        cls,
        n_states: int,
        owners: np.ndarray,
        earned_from: np.ndarray,
        actions: np.ndarray,
        target: float,
    ) -> Self:
        """`owners` is each entry's t * n_states + state, sorted."""
        starts = np.searchsorted(owners, np.arange(owners[-1] + 2))
        earned_from = np.array(earned_from, float)
        earned_from[starts[:-1]] = -np.inf
        return cls(n_states, starts, earned_from, actions.astype(np.int32), float(target))

    @classmethod
    def of_table(cls, actions: np.ndarray) -> Self:
        """From (horizon, states) actions, which ignore the earnings."""
        owners = np.arange(actions.size)
        return cls.of_entries(actions.shape[1], owners, owners, actions.ravel(), np.nan)

    @classmethod
    def read(
        cls, arrays: Mapping[str, np.ndarray], shape: tuple[int, ...], prefix: str = ""
    ) -> Self:
        """The inverse of `arrays`, for (horizon, states, actions). Kernels check no index."""
        horizon, n_states, n_actions = shape
        starts = arrays[f"{prefix}offsets"].astype(np.int64, casting="same_kind")
        actions = arrays[f"{prefix}actions"].astype(np.int32, casting="same_kind")
        earned_from = arrays[f"{prefix}earned_from"].astype(float)
        if horizon < 1 or starts.shape != (horizon * n_states + 1,):
            raise ValueError("its offsets do not fit its states")
        if starts[0] != 0 or np.diff(starts).min() < 1:
            raise ValueError("its offsets do not rise from 0")
        if not actions.shape == earned_from.shape == (starts[-1],):
            raise ValueError("its offsets do not fit its actions")
        if np.isnan(earned_from).any() or not 0 <= actions.min() <= actions.max() < n_actions:
            raise ValueError("its thresholds or actions are impossible")
        return cls(n_states, starts, earned_from, actions, float(arrays[f"{prefix}target"]))

    def arrays(self, prefix: str = "") -> dict[str, np.ndarray]:
        return {
            f"{prefix}offsets": self.starts,
            f"{prefix}earned_from": self.earned_from,
            f"{prefix}actions": self.actions,
            f"{prefix}target": np.array(self.target),
        }

    def ending_with(self, actions: np.ndarray) -> Self:
        """Its last stage takes these actions, one for each state, whatever has been earned."""
        n_before = self.starts[-1 - self.n_states]
        starts = np.append(self.starts[: -self.n_states], n_before + 1 + np.arange(self.n_states))
        earned_from = np.append(self.earned_from[:n_before], np.full(self.n_states, -np.inf))
        actions = np.append(self.actions[:n_before], actions).astype(np.int32)
        return self._replace(starts=starts, earned_from=earned_from, actions=actions)

    def merged(self) -> Self:
        """The same policy, with no entry that is never reached or that changes nothing."""
        is_reached = self.earned_from < self.earned_to
        owners, earned_from, actions = (
            column[is_reached] for column in (self.owners, self.earned_from, self.actions)
        )
        is_new = np.append(True, (np.diff(owners) != 0) | (np.diff(actions) != 0))
        entries = owners[is_new], earned_from[is_new], actions[is_new]
        return self.of_entries(self.n_states, *entries, self.target)

    def acts_as(self, other: "ThresholdPolicy") -> bool:
        has_same_actions = np.array_equal(self.actions, other.actions)
        return has_same_actions and np.array_equal(self.earned_from, other.earned_from)

    @property
    def shape(self) -> tuple[int, int]:
        """(horizon, states)"""
        return (len(self.starts) - 1) // self.n_states, self.n_states

    @property
    def owners(self) -> np.ndarray:
        """Each entry's t * n_states + state."""
        return np.repeat(np.arange(len(self.starts) - 1), np.diff(self.starts))

    @property
    def earned_to(self) -> np.ndarray:
        """Where each entry gives way to the next."""
        ends = np.roll(self.earned_from, -1)
        ends[self.starts[1:] - 1] = np.inf
        return ends

    @property
    def first_actions(self) -> np.ndarray:
        """(horizon, states). This is the whole of a policy that ignores the earnings."""
        return self.actions[self.starts[:-1]].reshape(self.shape)

    @property
    def ignores_earnings(self) -> bool:
        return len(self.actions) == len(self.starts) - 1

    def choose(self, t: ArrayLike, states: ArrayLike, earned: ArrayLike) -> np.ndarray:
        """The arguments broadcast together. Whoever calls it has checked t and `states`."""
        given = np.broadcast_arrays(t, states, np.asarray(earned, float))
        columns = (np.require(x, requirements=("C", "O")).ravel() for x in given)
        return _actions_at(self, *columns).reshape(given[0].shape)[()]


@inline
def action_at(policy: ThresholdPolicy, t: int, state: int, earned: float) -> int:
    """The last stage serves for any later t."""
    owner = min(t * policy.n_states, len(policy.starts) - 1 - policy.n_states) + state
    entry = policy.starts[owner]
    n_left = policy.starts[owner + 1] - entry
    while n_left > 1:  # Bisection.
        half = n_left // 2
        if policy.earned_from[entry + half] <= earned:
            entry += half
        n_left -= half
    return policy.actions[entry]


@jit
def _actions_at(
    policy: ThresholdPolicy, t: np.ndarray, states: np.ndarray, earned: np.ndarray
) -> np.ndarray:
    found = np.empty(len(t), np.int64)
    for i in range(len(t)):
        found[i] = action_at(policy, t[i], states[i], earned[i])
    return found
