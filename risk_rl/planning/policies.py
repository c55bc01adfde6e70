"""Policies as tables, and as objects with stable-baselines3's `predict`."""

from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from risk_rl.model import Model


class Predictor(Protocol):
    def predict(self, observation: Any, *, deterministic: bool) -> tuple[ArrayLike, object]: ...


Policy = Predictor | ArrayLike  # The array is a (horizon, states) table of actions.


def cell_of(shape: tuple[int, ...], observation: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    observation = np.asarray(observation)
    if observation.shape[-1:] != (2,):
        raise ValueError(f"an observation must be [t, state], got shape {observation.shape}")
    return locate(shape, observation[..., 0], observation[..., 1])


def locate(shape: tuple[int, ...], t: ArrayLike, state: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """Checked indices into a (horizon, states) table. The final observation gets the last row."""
    t, state = np.asarray(t), np.asarray(state)
    for name, given, high in (("t", t, shape[0]), ("state", state, shape[1] - 1)):
        usable = (given >= 0) & (given <= high) & (given.dtype.kind in "iu" or given % 1 == 0)
        if not usable.all():
            raise ValueError(
                f"an observation's {name} must be a whole number from 0 to {high}, got "
                f"{given.flat[np.argmin(usable)]}"
            )
    return np.minimum(t, shape[0] - 1).astype(np.int64), state.astype(np.int64, copy=False)


def is_table(policy: Policy) -> bool:
    """Whether `policy` is a table of actions, or holds one as its `policy`."""
    return not hasattr(policy, "predict") or isinstance(getattr(policy, "policy", None), np.ndarray)


def observes_earned(policy: Policy) -> bool:
    """Whether `policy` acts on `ObserveEarned`'s [t, state, earned]."""
    return getattr(getattr(policy, "observation_space", None), "shape", None) == (3,)


def as_table(model: Model, policy: Policy) -> np.ndarray:
    """(horizon, states): `policy` itself, or what its `predict` does in each cell."""
    shape = model.shape[:2]
    if observes_earned(policy):
        raise ValueError("this policy also depends on the reward so far; use simulate() for it")
    if not is_table(policy):
        return predict_batch(policy, np.indices(shape).reshape(2, -1).T).reshape(shape)
    table = np.asarray(getattr(policy, "policy", policy))
    if table.shape != shape:
        raise ValueError(
            f"a policy must have predict(), or be a table of shape (horizon, states) = {shape}, "
            f"got shape {table.shape}"
        )
    return table


def predict_batch(policy: Any, observations: np.ndarray) -> np.ndarray:
    """One action for each row, also from a `predict` that takes one observation at a time."""
    try:
        actions = np.asarray(policy.predict(observations, deterministic=True)[0])
        # With as many rows as columns, a predict that reads observation[1] would seem to work.
        if actions.shape == (len(observations),) != observations.shape[1:]:
            return actions
    except (TypeError, ValueError, IndexError):
        pass  # A real fault shows again below.
    return np.array([policy.predict(row, deterministic=True)[0] for row in observations]).ravel()
