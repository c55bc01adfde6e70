"""Probabilities, or None where all values are equally likely, read in one way."""

import numpy as np

from risk_rl.compiling import inline

Weights = np.ndarray | None


@inline
def mass_of(values: np.ndarray, weights: Weights) -> float:
    return len(values) if weights is None else 1.0


@inline
def weight_of(weights: Weights, i: int) -> float:
    if weights is None:
        return 1.0
    return weights[i]
