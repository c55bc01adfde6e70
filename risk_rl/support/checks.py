"""Argument checks whose errors give the expected and the actual value."""

import difflib
from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

import numpy as np

_DENOMINATORS = (1e4, 5040.0)  # Of four decimals, and of the fractions from halves to tenths.
_FLOAT32_ROUNDING = 1e-6  # Relative. It leaves room for a subtraction, as in 1 - 0.9.


class Default(int):
    """A default number that can be told from the same one given on purpose."""


def whole_number(name: str, value: object, low: int = 1, high: float = float("inf")) -> int:
    """Return `value` as an int in [low, high]. A float such as 1e6 counts as whole."""
    number = int(value) if isinstance(value, float) and value.is_integer() else value
    if isinstance(number, Integral) and not isinstance(number, bool) and low <= int(number) <= high:
        return int(number)
    bounds = f"of at least {low}" if high == float("inf") else f"from {low} to {high}"
    raise ValueError(f"{name} must be a whole number {bounds}, got {value!r}")


def number_in(name: str, value: object, interval: str = "(-inf, inf)") -> float:
    """Return `value` as a float inside an interval written like "(0, 1]"."""
    low, high = map(float, interval[1:-1].split(","))
    if isinstance(value, Real) and not isinstance(value, bool):
        number = float(value)
        above = number >= low if interval[0] == "[" else number > low
        below = number <= high if interval[-1] == "]" else number < high
        if above and below:
            return number
    raise ValueError(f"{name} must be a number in {interval}, got {value!r}")


def one_of(what: str, given: object, choices: Collection[str]) -> str:
    if isinstance(given, str) and given in choices:
        return given
    close = difflib.get_close_matches(str(given), choices, 1)
    hint = f"did you mean {close[0]!r}?" if close else f"choose from {', '.join(choices)}"
    raise ValueError(f"unknown {what} {given!r}; {hint}")


def plain_array(name: str, value: Any, is_labelled: bool = False) -> np.ndarray:
    """`value` as real numbers. What would lose its meaning with its mask or labels is refused.

    Labels are harmless if the caller has dealt with them (`is_labelled`), or they count from 0.
    """
    if np.ma.is_masked(value) or (
        isinstance(value, list | tuple) and any(map(np.ma.is_masked, value))
    ):
        raise ValueError(f"{name} has masked entries; fill them or leave them out first")
    axes = getattr(value, "axes", None) or getattr(value, "indexes", {}).values()
    if not is_labelled and any(list(axis) != list(range(len(axis))) for axis in axes):
        raise ValueError(
            f"{name} has labels, and they do not count from 0 in order; sort it as you mean it, "
            "and pass its .to_numpy()"
        )
    try:
        array = np.array(value)
        if array.dtype.kind in "OUS":
            array = array.astype(float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be an array of numbers: {error}") from None
    if array.dtype.kind not in "biuf":
        raise ValueError(f"{name} must hold real numbers, got {array.dtype}")
    return array


def as_meant(probabilities: np.ndarray) -> np.ndarray:
    """As float64, with those that have been through float32 put back at their plain fractions.

    A float32's 0.1 is a little more than a tenth, which is enough to lose VaR a whole outcome.
    """
    meant = probabilities.astype(float).ravel()
    rounded = np.flatnonzero(meant == meant.clip(0, 1).astype(np.float32))
    for denominator in _DENOMINATORS:
        fractions = np.round(meant[rounded] * denominator) / denominator
        is_near = abs(fractions - meant[rounded]) <= _FLOAT32_ROUNDING * fractions
        meant[rounded[is_near]] = fractions[is_near]
    return meant.reshape(probabilities.shape)
