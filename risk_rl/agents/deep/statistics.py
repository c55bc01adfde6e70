"""The usual size of rewards. With them centred and scaled, their units and offset do not matter."""

import math
from collections import deque

import numpy as np

_KEPT = 0.9  # The share of the steps' counts that outlasts a refresh.
_N_RECENT = 300
_LATER_FIRST = 2  # An episode's weight in the scale is about its number to this power.


class RewardStatistics:
    """`to_come` has, by t, the mean of the rewards still to come.

    Paying the changes in earned + to_come[t], and not the rewards, shifts all totals alike.
    """

    def __init__(self, horizon: int) -> None:
        self.to_come = np.zeros(horizon + 1)
        self.by_stage = np.zeros((3, horizon))  # Steps, their rewards, and those that were last.
        self.moments = np.zeros(2)  # Episodes, and the mean square of what they were paid.
        self._recent: deque[float] = deque(maxlen=_N_RECENT)

    @property
    def scale(self) -> float:
        return math.sqrt(self.moments[1])

    @property
    def recent_totals(self) -> np.ndarray:
        return np.array(self._recent or [0.0])

    @property
    def deviation(self) -> float:
        """Of recent totals, the mean distance from their mean."""
        totals = self.recent_totals
        return float(np.mean(abs(totals - totals.mean())))

    @property
    def episode_length(self) -> float:
        steps = self.by_stage[0]
        return float(steps.sum() / steps.max()) if steps.any() else float(len(steps))

    def note_steps(self, t: np.ndarray, rewards: np.ndarray, are_last: np.ndarray) -> None:
        for sums, values in zip(
            self.by_stage, np.array([np.ones(len(t)), rewards, are_last]), strict=True
        ):
            np.add.at(sums, t, values)

    def note_totals(self, totals: np.ndarray) -> None:
        self._recent.extend(totals.tolist())

    def note_paid(self, paid: np.ndarray) -> None:
        """What whole episodes were. Later ones count for more, as the first policies are wild."""
        n_episodes, square = self.moments
        n_episodes += len(paid)
        kept = (1 - len(paid) / n_episodes) ** (_LATER_FIRST + 1)
        self.moments[:] = n_episodes, kept * square + (1 - kept) * np.mean(paid**2)

    def refresh(self) -> None:
        steps, rewards, ends = self.by_stage
        for t in np.flatnonzero(steps)[::-1].tolist():
            self.to_come[t] = (rewards[t] + (steps[t] - ends[t]) * self.to_come[t + 1]) / steps[t]
        self.by_stage *= _KEPT
