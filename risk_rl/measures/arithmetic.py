"""The arithmetic of every measure: rho(X) = E[Phi(X, u)], where u holds quantiles of X.

All but the `entropic` ones share one form, so no kernel knows which one it has:

    Phi(x, u) = mean_weight * x + sum over levels i of
        quantile_weight_i * u_i - shortfall_weight_i * max(u_i - x, 0) + phi_weight_i * phi_i(x, u)
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numba import float64

from risk_rl.compiling import borrow, inline, jit
from risk_rl.compiling.functions import Adapter
from risk_rl.compiling.native import FLOATS, Pointer, caller, read_tuple
from risk_rl.measures.entropic import tilted
from risk_rl.measures.weights import Weights, mass_of, weight_of

# Placeholders; see `Adapter`.
FUNCTION: Any = None
WIDTH = 0

LEVEL = np.dtype(
    [
        ("tail", "f8"),  # 1 - alpha
        ("quantile_weight", "f8"),
        ("shortfall_weight", "f8"),
        ("phi_weight", "f8"),
        ("phi", "i8"),  # The address of a user's Phi, which reads the quantiles from this level on.
        ("inverse_tail", "f8"),
        ("reach", "f8"),  # Makes a high quantile's steps the mirror image of a low one's.
    ]
)
# An entropic term has an aversion. EVaR has a budget instead: -log(1 - alpha).
TILT = np.dtype([("weight", "f8"), ("aversion", "f8"), ("budget", "f8")])


class Terms(NamedTuple):
    """One measure for each stage."""

    mean_weight: np.ndarray  # (stages,)
    levels: np.ndarray  # (stages, levels) of LEVEL
    tilts: np.ndarray | None  # (stages, tilts) of TILT. None spares most kernels their code.


def _user_phi(x: float, quantiles: Pointer) -> float:
    return FUNCTION(x, read_tuple(quantiles, 0, 1, WIDTH))


PHI = Adapter(_user_phi, float64(float64, FLOATS))
_call_phi = caller(PHI.signature)


@inline
def phi(mean_weight: float, levels: np.ndarray, x: float, quantiles: np.ndarray) -> float:
    total = mean_weight * x
    for i in range(len(quantiles)):
        level, u = levels[i], quantiles[i]
        total += level.quantile_weight * u - level.shortfall_weight * max(u - x, 0.0)
        if level.phi:
            total += level.phi_weight * _call_phi(level.phi, (x, quantiles[i:].ctypes))
            if not np.isfinite(total):
                raise ValueError("the risk measure's phi must return a finite number")
    return total


@jit
def measure(
    terms: Terms, t: int, values: np.ndarray, weights: Weights, scratch: np.ndarray
) -> float:
    """Stage t's measure of `values`. `scratch` is (3, at least as many as values and levels)."""
    terms, values, scratch = borrow((terms, values, scratch))
    quantiles = scratch[2, : terms.levels.shape[1]]
    mass = mass_of(values, weights)
    is_linear = True
    for i in range(len(quantiles)):
        quantiles[i] = quantile(values, weights, terms.levels[t, i].tail, scratch)
        is_linear &= terms.levels[t, i].phi == 0
    if not is_linear:
        total = 0.0
        for j in range(len(values)):
            total += weight_of(weights, j) * phi(
                terms.mean_weight[t], terms.levels[t], values[j], quantiles
            )
        return total / mass + tilted(terms.tilts, t, values, weights)
    # The same expectation, term by term, in loops that vectorize.
    total = terms.mean_weight[t] * _sum(values, weights) / mass
    for i in range(len(quantiles)):
        level, u = terms.levels[t, i], quantiles[i]
        total += level.quantile_weight * u
        total -= level.shortfall_weight * _shortfall(values, weights, u) / mass
    return total + tilted(terms.tilts, t, values, weights)


_vectorized = partial(inline, forceinline=False, fastmath={"reassoc", "nsz", "contract"})


@_vectorized
def _sum(values: np.ndarray, weights: Weights) -> float:
    total = 0.0
    for i in range(len(values)):
        total += weight_of(weights, i) * values[i]
    return total


@_vectorized
def _shortfall(values: np.ndarray, weights: Weights, u: float) -> float:
    total = 0.0
    for i in range(len(values)):
        total += weight_of(weights, i) * (u - values[i] if values[i] < u else 0.0)
    return total


@_vectorized
def _mass_around(values: np.ndarray, weights: Weights, pivot: float) -> tuple[float, float]:
    below = at = 0.0
    for i in range(len(values)):
        weight = weight_of(weights, i)
        below += weight if values[i] < pivot else 0.0
        at += weight if values[i] == pivot else 0.0
    return below, at


@inline
def quantile(values: np.ndarray, weights: Weights, tail: float, scratch: np.ndarray) -> float:
    """The largest u with P(X < u) <= tail."""
    n = len(values)
    tail = tail * (1 + 1e-11) + 2e-16  # So that rounding in 1 - alpha never drops a whole atom.
    pivot = values[n // 2]
    if weights is None:
        if n >= 4096:
            # A first pivot just above the answer leaves little more than the tail to search.
            expected = tail * (n // 32)
            pivot = _select(
                values[: n // 32], None, expected + 3 * expected**0.5 + 1, pivot, scratch
            )
        tail *= n
    return _select(values, weights, tail, pivot, scratch)


@partial(inline, forceinline=False)
def _select(
    values: np.ndarray, weights: Weights, mass: float, pivot: float, scratch: np.ndarray
) -> float:
    """Quickselect without branches on the data: the largest value with at most `mass` below it."""
    values, weights, scratch = borrow((values, weights, scratch))
    kept, kept_weights = scratch[0], scratch[1]
    while True:
        below, at = _mass_around(values, weights, pivot)
        side = -1.0 if below > mass else 1.0
        if below <= mass:
            mass -= below + at
            if mass < 0:
                return pivot
        n = np.uintp(0)
        for i in range(len(values)):
            value = values[i]
            kept[n] = value
            if weights is not None:
                kept_weights[n] = weights[i]
            n += np.uintp(side * value > side * pivot)
        if n == 0:
            return pivot
        values = kept[:n]
        if weights is not None:
            weights = kept_weights[:n]
        pivot = values[n * np.uintp(618) // np.uintp(1000)]  # Off-centre, to dodge patterns.
