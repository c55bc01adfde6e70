"""Whether all stages of a black box may share each step: they do until a clock shows."""

import math

import numpy as np

from risk_rl.agents.clocks import (
    COUNT,
    HIGHEST,
    LOWEST,
    NEXT_STATE,
    REWARD,
    SQUARES,
    SUMS,
    Evidence,
    differing_part,
    note,
)
from risk_rl.compiling import jit
from risk_rl.support.memory import require_memory

_LEVEL = 0.05  # The test is made many times, and a false alarm costs all that was learned.


def is_due(n_episodes: int) -> bool:
    """Three times for each doubling of their number."""
    return n_episodes // (n_episodes & -n_episodes) <= 5


class Sharing:
    def __init__(self, shape: tuple[int, int, int]) -> None:
        require_memory(
            360.0 * math.prod(shape), f"the tables for (horizon, states, actions) = {shape}"
        )
        self._evidence = Evidence.empty(shape)
        self.is_stationary = True

    def weigh(self, steps: np.ndarray, n_episodes: int) -> bool:
        """Add an episode, and test now and then."""
        _note_episode(self._evidence, steps)
        if is_due(n_episodes):
            stages = np.arange(len(self._evidence.moments))
            self.is_stationary = not differing_part(self._evidence, stages, _LEVEL).any()
        return self.is_stationary

    def sure_steps(self) -> np.ndarray:
        """State, action, next state and reward of each pair, or none once any outcome has varied.

        Where there is chance, a pair that has not varied yet is more likely lucky than sure.
        """
        pooled = self._evidence.moments.sum(axis=0)
        pairs = np.argwhere(pooled[..., COUNT] > 0)
        moments = pooled[tuple(pairs.T)]
        mean, mean_square = np.split(moments[:, SUMS:] / moments[:, [COUNT]], 2, axis=1)
        steps = np.column_stack([pairs, np.rint(mean[:, NEXT_STATE]), mean[:, REWARD]])
        return steps if (mean_square - mean**2 <= 1e-14 * mean_square).all() else steps[:0]

    def arrays(self) -> dict[str, np.ndarray]:
        return {"env_evidence": self._evidence.moments, "env_extremes": self._evidence.extremes}


def widest_extremes(moments: np.ndarray) -> np.ndarray:
    """For evidence that lacks its extremes: as wide as its sums of squares allow."""
    counts = moments[..., [COUNT]]
    means = moments[..., SUMS:SQUARES] / np.maximum(counts, 1)
    reaches = np.sqrt(np.maximum(moments[..., SQUARES:] - counts * means**2, 0))
    extremes = np.empty((*means.shape[1:], 2))
    extremes[..., LOWEST] = np.where(counts > 0, means - reaches, np.inf).min(axis=0)
    extremes[..., HIGHEST] = np.where(counts > 0, means + reaches, -np.inf).max(axis=0)
    return extremes


@jit
def _note_episode(evidence: Evidence, steps: np.ndarray) -> None:
    for t, (state, action, next_state, reward, _) in enumerate(steps):
        note(evidence, (t, int(state), int(action)), int(next_state), reward, 0.0, 1.0)
