"""Measures as plain data, for saved agents and settings files."""

import re
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from risk_rl.measures.measures import (
    PAIRS,
    Chance,
    CVaR,
    Entropic,
    EVaR,
    Floor,
    Mean,
    MeanCVaR,
    Mix,
    QuantileMeasure,
    Risk,
    VaR,
)

MEASURES: dict[str, Any] = {
    "mean": Mean,
    "var": VaR,
    "cvar": CVaR,
    "mean_cvar": MeanCVaR,
    "entropic": Entropic,
    "evar": EVaR,
    "chance": Chance,
}
_FLOOR = re.compile(r"\s*(?P<name>\w+)\s*(\((?P<arguments>[^()]*)\))?\s*>=(?P<at_least>.+)")


def describe(risk: Risk) -> object:
    if isinstance(risk, Sequence):
        return [describe(stage) for stage in risk]
    if isinstance(risk, Mix):
        return {
            "measure": "mix",
            "parts": [[weight, describe(part)] for weight, part in risk.parts],
        }
    if isinstance(risk, QuantileMeasure):
        return {"measure": "own", "levels": list(risk.levels)}
    name = next(name for name, kind in MEASURES.items() if isinstance(risk, kind))
    return {"measure": name, **vars(risk)}


def restore(description: Any) -> Risk:
    """The inverse of `describe`. Code is never saved, so a user's own phi is `missing_phi`."""
    if isinstance(description, list):
        return [restore(stage) for stage in description]  # type: ignore[misc]
    arguments = dict(description)
    name = arguments.pop("measure")
    if name == "mix":
        return Mix((weight, restore(part)) for weight, part in arguments["parts"])  # type: ignore[misc]
    if name == "own":
        return QuantileMeasure(arguments["levels"], missing_phi)
    return MEASURES[name](**arguments)


def describe_floor(floor: Floor) -> str:
    """Like "cvar(0.95) >= -500.0"."""
    name = next((k for k, kind in MEASURES.items() if isinstance(floor.measure, kind)), "mix")
    arguments = ", ".join(map(repr, vars(floor.measure).values()))
    return f"{name}{f'({arguments})' if arguments else ''} >= {floor.at_least!r}"


def restore_floor(text: object, alpha: float = 0.99) -> Floor:
    """The inverse of `describe_floor`. A measure of the tail that has no level gets `alpha`."""
    if isinstance(text, Floor):
        return text
    if isinstance(text, list | tuple) or str(text).count(">=") > 1:
        raise ValueError(f"there can be only one floor, got {text!r}. {PAIRS}")
    found = _FLOOR.fullmatch(str(text).lower())
    with suppress(TypeError, _NotANumberError):
        if found and (kind := MEASURES.get(found["name"])):
            given = [*map(_number, filter(str.strip, (found["arguments"] or "").split(",")))]
            arguments = given or ([alpha] if kind in (VaR, CVaR) else [])
            return Floor(kind(*arguments), _number(found["at_least"]))
    raise ValueError(
        f'cannot read the floor {text!r}; write it in quotes, like "cvar(0.95) >= -500", '
        '"var(0.95) >= 0", "chance(0) >= 95%" or "mean >= 250"'
    )


class _NotANumberError(Exception):
    pass


def _number(text: str) -> float:
    digits = text.strip().removesuffix("%")
    try:
        return float(digits) / (100 if "%" in text else 1)
    except ValueError:
        raise _NotANumberError from None


def missing_phi(reward: float, quantiles: tuple[float, ...]) -> float:
    if not np.isnan(reward):  # Always, but numba needs a path that returns.
        raise ValueError("phi is code, so it was not saved; pass risk=... to QBRMAgent.load")
    return reward
