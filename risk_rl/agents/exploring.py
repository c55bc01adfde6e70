"""The end of an agent's `predict`: masks, and exploring."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from risk_rl.envs.spaces import Spaces


def allowed_by(masks: ArrayLike | None, spaces: Spaces, batch: tuple[int, ...]) -> np.ndarray:
    """(*batch, actions) booleans."""
    allowed = np.ones((int(np.prod(batch)), spaces.n_actions), bool)
    if masks is not None:
        rows: Any = [masks]
        if batch and isinstance(masks, list) and len(masks) == len(allowed):
            rows = masks
        elif batch:
            rows = np.reshape(masks, (len(allowed), -1))
        allowed[:] = [*map(spaces.allowed_by, rows)]
    return allowed.reshape(*batch, -1)


def kept_to(allowed: np.ndarray, numbers: np.ndarray) -> np.ndarray:
    """A masked action gives way to the first that is allowed."""
    is_allowed = np.take_along_axis(allowed, np.expand_dims(numbers, -1), -1)[..., 0]
    return np.where(is_allowed, numbers, allowed.argmax(axis=-1))


def explored(
    allowed: np.ndarray, numbers: np.ndarray, chance: float, rng: np.random.Generator
) -> np.ndarray:
    anything = np.argmax(allowed * (1 + rng.random(allowed.shape)), axis=-1)
    explores = rng.random(numbers.shape) < chance
    return np.where(explores & allowed.any(axis=-1), anything, numbers)
