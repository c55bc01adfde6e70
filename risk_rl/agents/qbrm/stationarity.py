"""Whether a black box behaves the same at every t, so that all stages may share each step.

Sharing multiplies the data by the horizon. It is right for an env whose observation is its whole
state, and wrong for one with a hidden clock, so it lasts only until the data speak against it.
"""

import math

import numpy as np

from risk_rl.compiling import jit
from risk_rl.memory import require_memory

N_FEATURES = 4
_LEAST_COUNT = 10
_THRESHOLD = 6.0  # In standard deviations. A false alarm costs only speed.


def is_due(n_episodes: int) -> bool:
    """Three times for each doubling of their number."""
    return n_episodes // (n_episodes & -n_episodes) <= 5


class Evidence:
    """For each cell, the number of its own steps and the sums of their features and squares."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        size = (*shape, 1 + 2 * N_FEATURES)
        require_memory(
            40.0 * math.prod(size), f"the tables for (horizon, states, actions) = {shape}"
        )
        self.sums, self.is_stationary = np.zeros(size), True

    def weigh(self, steps: np.ndarray, n_episodes: int) -> bool:
        """Add an episode, and test now and then."""
        _add(self.sums, steps)
        if is_due(n_episodes):
            self.is_stationary = self._score() < _THRESHOLD
        return self.is_stationary

    def sure_steps(self) -> np.ndarray:
        """State, action, next state and reward of each pair, or none once any outcome has varied.

        Where there is chance, a pair that has not varied yet is more likely lucky than sure.
        """
        pooled = self.sums.sum(axis=0)
        pairs = np.argwhere(pooled[..., 0] > 0)
        sums = pooled[tuple(pairs.T)]
        mean, mean_square = np.split(sums[:, 1:] / sums[:, :1], 2, axis=1)
        steps = np.column_stack([pairs, np.rint(mean[:, 2]), mean[:, 0]])
        return steps if (mean_square - mean**2 <= 1e-14 * mean_square).all() else steps[:0]

    def _score(self) -> float:
        """Analysis of variance across t, summed over states and actions, for the worst feature."""
        sums = np.where(self.sums[..., :1] >= _LEAST_COUNT, self.sums, 0)
        counts, totals, squares = np.split(sums, [1, 1 + N_FEATURES], axis=-1)
        n = np.maximum(counts.sum(axis=0), 1)
        mean, mean_square = totals.sum(axis=0) / n, squares.sum(axis=0) / n
        variance = mean_square - mean**2
        varies = variance > 1e-9 * mean_square
        between = ((totals - counts * mean) ** 2 / np.maximum(counts, 1)).sum(axis=0)
        chi_square = (varies * between / np.where(varies, variance, 1)).sum(axis=(0, 1))
        freedom = (varies * np.maximum((counts > 0).sum(axis=0) - 1, 0)).sum(axis=(0, 1))
        return float(np.max((chi_square - freedom) / np.sqrt(2 * freedom + 16)))


@jit
def _add(sums: np.ndarray, steps: np.ndarray) -> None:
    for t in range(len(steps)):
        cell = sums[t, int(steps[t, 0]), int(steps[t, 1])]
        next_state, reward = steps[t, 2], steps[t, 3]
        cell[0] += 1
        # A sine tells apart next states whose numbers have the same mean.
        for i, feature in enumerate((reward, abs(reward), next_state, math.sin(2.4 * next_state))):
            cell[1 + i] += feature
            cell[1 + N_FEATURES + i] += feature**2
