"""`risk_rl/BatteryArbitrage-v0`."""

import numpy as np
import pandas as pd

from risk_rl.envs.model_env import ModelEnv
from risk_rl.market.arbitrage import arbitrage_model
from risk_rl.market.battery import Battery, physics_of, storage_levels
from risk_rl.market.forecast import fit_chain
from risk_rl.market.intervals import checked, clock_slots, history_of, slot_prices
from risk_rl.market.synthetic import synthetic_prices
from risk_rl.support.checks import whole_number


class BatteryArbitrageEnv(ModelEnv):
    """The hours that follow `prices`, under the price model fitted on them.

    The state is `level * n_nodes + node`, where `levels[level]` MWh are stored and the price is
    `node_prices[t, node]`. Actions 0, 1 and 2 discharge, hold and charge at that price.

    Args:
        prices: As from `read_prices`. Default: SYNTHETIC prices.
        hours: The length of an episode, up to 48.
        step_minutes: The length of a step, which divides an hour.
        battery: The arguments of `Battery`. Default: power=1, capacity=4.
    """

    def __init__(
        self,
        prices: pd.Series | None = None,
        *,
        hours: int = 24,
        step_minutes: int = 60,
        render_mode: str | None = None,
        **battery: float,
    ) -> None:
        self.battery = Battery(**{"power": 1.0, "capacity": 4.0, **battery})
        hours = whole_number("hours", hours, 2, 48)
        minutes = whole_number("step_minutes", step_minutes, 5, 60)
        if 60 % minutes:
            raise ValueError(f"step_minutes must divide an hour, like 5, 15 or 30, got {minutes}")
        prices = synthetic_prices(step_minutes=minutes) if prices is None else prices
        prices = checked("prices", prices)
        intervals = history_of("prices", prices, len(prices))
        if (step := round(60 * intervals["step"].median())) > minutes:
            raise ValueError(f"step_minutes must be at least the prices' own {step}, got {minutes}")
        per_hour = 60 // minutes
        slots = clock_slots(prices.index, 24 * per_hour)
        history = slot_prices(intervals, slots, 24 * per_hour)[: slots[-1] + 1]
        chain = fit_chain(history, 24 * per_hour, hours * per_hour)
        physics = physics_of(self.battery)
        self.levels: np.ndarray = storage_levels(minutes / 60, physics)
        self.node_prices: np.ndarray = chain.prices
        super().__init__(arbitrage_model(chain, minutes / 60, physics), render_mode)
