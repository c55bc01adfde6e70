"""Measures as plain data, for saved agents and settings files."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from risk_rl.measures.measures import (
    CVaR,
    Entropic,
    EVaR,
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
}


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


def missing_phi(reward: float, quantiles: tuple[float, ...]) -> float:
    if not np.isnan(reward):  # Always, but numba needs a path that returns.
        raise ValueError("phi is code, so it was not saved; pass risk=... to QBRMAgent.load")
    return reward
