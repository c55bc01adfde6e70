"""The entropic measure and EVaR. Both tilt the chances by exp(-aversion * value)."""

import math

import numpy as np

from risk_rl.compiling import inline
from risk_rl.measures.weights import Weights, mass_of, weight_of


@inline
def tilted(tilts: np.ndarray | None, t: int, values: np.ndarray, weights: Weights) -> float:
    """The sum of stage t's terms of these two kinds."""
    total = 0.0
    if tilts is not None:
        for tilt in tilts[t]:
            if tilt.budget:
                total += tilt.weight * _evar(values, weights, tilt.budget)
            elif tilt.aversion:
                total += tilt.weight * entropic(values, weights, tilt.aversion)[0]
    return total


@inline
def entropic(values: np.ndarray, weights: Weights, aversion: float) -> tuple[float, float]:
    """The measure, which at an aversion of 0 is the mean, and its variance from one sample."""
    lowest, mass = _lowest(values, weights), mass_of(values, weights)
    mean = square = rest = 0.0
    for i in range(len(values)):
        gap, chance = max(values[i] - lowest, 0.0), weight_of(weights, i) / mass
        # expm1 keeps the digits of a slight aversion, and exp those of a rare disaster.
        is_slight = aversion * gap < 1e-3
        tilt = math.expm1(-aversion * gap) if is_slight else math.exp(-aversion * gap)
        gain = (1 - is_slight - tilt) / aversion if aversion else gap
        mean, square = mean + chance * gain, square + chance * gain**2
        rest += chance * (tilt + is_slight)
    logarithm = math.log1p(-aversion * mean) if rest > 0.5 else math.log(rest)
    variance = max(square - mean**2, 0.0) / max(rest, 1e-100) ** 2
    return lowest + (-logarithm / aversion if aversion else mean), variance


@inline
def _evar(values: np.ndarray, weights: Weights, budget: float) -> float:
    """Newton's method finds the aversion whose tilt diverges from the true chances by `budget`."""
    lowest, at_lowest = _lowest(values, weights), 0.0
    for i in range(len(values)):
        at_lowest += weight_of(weights, i) * (values[i] == lowest)
    if at_lowest / mass_of(values, weights) >= math.exp(-budget) * (1 - 1e-12):
        return lowest
    low, high = 0.0, np.inf
    aversion = math.sqrt(2 * budget / entropic(values, weights, 0.0)[1])  # Right for a normal.
    for _ in range(200):
        total = mean = square = 0.0
        for i in range(len(values)):
            gap = aversion * (values[i] - lowest)
            chance = weight_of(weights, i) * math.exp(-gap)
            total, mean, square = total + chance, mean + chance * gap, square + chance * gap**2
        mean, variance = mean / total, square / total - (mean / total) ** 2
        excess = -mean - math.log(total / mass_of(values, weights)) - budget
        if abs(excess) < 1e-7 * budget or high < low * (1 + 1e-9):
            break
        low, high = (low, aversion) if excess > 0 else (aversion, high)
        aversion *= math.exp(min(max(-excess / max(variance, 1e-300), -2.0), 2.0))
        aversion = aversion if low < aversion < high else math.sqrt(low * high)
    return entropic(values, weights, aversion)[0] - budget / aversion


@inline
def _lowest(values: np.ndarray, weights: Weights) -> float:
    lowest = np.inf
    for i in range(len(values)):
        lowest = min(lowest, values[i]) if weight_of(weights, i) else lowest
    return lowest
