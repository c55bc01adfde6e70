"""Risk-averse reinforcement learning on Gymnasium. Importing it registers the built-in envs."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

import gymnasium as _gym

if TYPE_CHECKING:
    from risk_rl.agents.loading import load
    from risk_rl.measures import (
        Chance,
        CVaR,
        Entropic,
        EVaR,
        Mean,
        MeanCVaR,
        Mix,
        QuantileMeasure,
        VaR,
    )
    from risk_rl.model import Grid, Model
    from risk_rl.planning import (
        Solution,
        StaticPlan,
        evaluate,
        myopic_policy,
        percent_optimal,
        simulate,
        solve,
        solve_static,
        solve_static_cvar,
    )

__version__ = "0.1.0"
__all__ = [
    "CVaR",
    "Chance",
    "EVaR",
    "Entropic",
    "Grid",
    "Mean",
    "MeanCVaR",
    "Mix",
    "Model",
    "QuantileMeasure",
    "Solution",
    "StaticPlan",
    "VaR",
    "evaluate",
    "load",
    "myopic_policy",
    "percent_optimal",
    "simulate",
    "solve",
    "solve_static",
    "solve_static_cvar",
]

# Entry points are strings, so registering imports nothing heavy.
_ENTRY_POINTS = {
    "EnergyBidding": "risk_rl.envs.energy:EnergyBiddingEnv",
    "Inventory": "risk_rl.envs.inventory:InventoryEnv",
    "Maintenance": "risk_rl.envs.maintenance:MaintenanceEnv",
    "Hedging": "risk_rl.envs.hedging:HedgingEnv",
    "BatteryArbitrage": "risk_rl.market.env:BatteryArbitrageEnv",
}


def _register_built_ins() -> None:
    for name, entry_point in _ENTRY_POINTS.items():
        env_id = f"risk_rl/{name}-v0"
        _gym.register(env_id, entry_point, vector_entry_point=f"risk_rl.envs.vector:{env_id}")


_register_built_ins()


def __getattr__(name: str) -> Any:
    """Import on first use, so that `risk-rl --help` does not wait for numba."""
    if name in __all__:
        for package in ("measures", "model", "planning", "agents.loading"):
            module = import_module(f"risk_rl.{package}")
            if name in module.__all__:
                return getattr(module, name)
    raise AttributeError(f"module 'risk_rl' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
