"""The densities that risk-directed sampling mixes with the true one."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

_TAILS = (0.01,)


@dataclass(frozen=True, eq=False)
class Basis:
    """Normal densities with independent coordinates. The true density is always added, first.

    Attributes:
        means: (components, noise size), or (horizon, components, noise size).
        deviations: Positive, and broadcast to the shape of `means`.
        box: (lowest, highest) noise over which the paper's step 7 measures its fit. By default it
            spans a sample of the noise.
    """

    means: ArrayLike
    deviations: ArrayLike
    box: ArrayLike | None = None

    def _for_stages(self, horizon: int, width: int) -> tuple[np.ndarray, np.ndarray]:
        """Means and deviations, each (horizon, components, width)."""
        means, deviations = np.array(self.means, float), np.array(self.deviations, float)
        if means.ndim not in (2, 3) or means.shape[-1] != width or not np.isfinite(means).all():
            raise ValueError(
                f"the basis' means must be finite, of shape (components, {width}), got {means}"
            )
        if not (np.isfinite(deviations) & (deviations > 0)).all():
            raise ValueError(f"the basis' deviations must be positive, got {deviations}")
        shape = (horizon, *means.shape[-2:])
        return np.broadcast_to(means, shape).copy(), np.broadcast_to(deviations, shape).copy()


def tail_normals(noise: np.ndarray, is_whole: np.ndarray) -> tuple[Any, Any]:
    """A normal on each end of each coordinate of `noise` (draws, width): means and deviations.

    Nothing says yet which end does harm. Each cell finds that out as it learns its weights.
    """
    means, deviations = [], []
    least = np.where(is_whole, 0.4, 0.02 * noise.std(axis=0) + 1e-300)
    for column in noise.T:
        order = np.argsort(column, kind="stable")
        for n in (int(tail * len(noise)) for tail in _TAILS):
            for ends in (noise[order[:n]], noise[order[-n:]]):
                means.append(ends.mean(axis=0))
                deviations.append(np.maximum(ends.std(axis=0), least))
    return means, deviations
