"""The built-in env ids. Entry points are strings, so registering imports nothing heavy."""

import gymnasium as gym

_ENTRY_POINTS = {
    "EnergyBidding": "risk_rl.envs.energy:EnergyBiddingEnv",
    "Inventory": "risk_rl.envs.inventory:InventoryEnv",
    "Maintenance": "risk_rl.envs.maintenance:MaintenanceEnv",
    "Hedging": "risk_rl.envs.hedging:HedgingEnv",
    "BatteryArbitrage": "risk_rl.market.env:BatteryArbitrageEnv",
}


def register_built_ins() -> None:
    for name, entry_point in _ENTRY_POINTS.items():
        env_id = f"risk_rl/{name}-v0"
        gym.register(env_id, entry_point, vector_entry_point=f"risk_rl.envs.vector:{env_id}")
