"""Policies as plain arrays, and which of them to keep."""

from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import numpy as np
import torch

from risk_rl.measures import RiskMeasure

_N_RESAMPLES, _CLEARLY = 200, 0.95
_OWN_ARRAYS = ("mean", "variance", "to_come", "target", "totals")


class Snapshot(NamedTuple):
    """All that a policy acts by, and its totals in the episodes that every snapshot meets."""

    weights: dict[str, np.ndarray]
    mean: np.ndarray  # Of the inputs, as is the variance.
    variance: np.ndarray
    to_come: np.ndarray  # See `RewardStatistics`.
    target: float
    totals: np.ndarray

    @classmethod
    def read(cls, arrays: Mapping[str, np.ndarray], prefix: str) -> Self:
        *tables, target, totals = (arrays[f"{prefix}_{name}"] for name in _OWN_ARRAYS)
        return cls(under(arrays, f"{prefix}/"), *tables, float(target), totals)  # type: ignore[call-arg, arg-type]

    def arrays(self, prefix: str) -> dict[str, np.ndarray]:
        own = {f"{prefix}_{name}": np.asarray(getattr(self, name)) for name in _OWN_ARRAYS}
        return own | {f"{prefix}/{name}": x for name, x in self.weights.items()}

    def lead_over(self, other: "Snapshot", risk: RiskMeasure) -> float:
        """In the episodes that both have met."""
        n = min(len(self.totals), len(other.totals))
        return risk(self.totals[:n]) - risk(other.totals[:n]) if n else np.inf

    def is_clearly_worse(self, other: "Snapshot", risk: RiskMeasure) -> bool:
        """By the paired bootstrap. A few episodes would flatter whichever was lucky."""
        n = min(len(self.totals), len(other.totals))
        resamples = np.random.default_rng(0).integers(n, size=(_N_RESAMPLES, n))
        trails = [risk(self.totals[some]) < risk(other.totals[some]) for some in resamples]
        return bool(np.mean(trails) >= _CLEARLY)


def weights_of(module: Any) -> dict[str, np.ndarray]:
    return {name: tensor.cpu().numpy().copy() for name, tensor in module.state_dict().items()}


def set_weights(module: Any, weights: Mapping[str, np.ndarray]) -> None:
    module.load_state_dict({name: torch.tensor(array) for name, array in weights.items()})


def under(arrays: Mapping[str, np.ndarray], prefix: str) -> dict[str, np.ndarray]:
    return {name.removeprefix(prefix): x for name, x in arrays.items() if name.startswith(prefix)}
