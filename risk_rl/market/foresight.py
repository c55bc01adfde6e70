"""The two yardsticks of a backtest: perfect foresight, and a fixed daily schedule."""

from typing import Any

import numpy as np
import pandas as pd

from risk_rl.compiling import jit
from risk_rl.market.battery import ROUNDING, Physics, profit, storage_levels
from risk_rl.support.memory import require_memory

Dispatch = tuple[np.ndarray, np.ndarray]  # Each interval's profit, and the MWh stored after it.


def perfect_foresight(test: pd.DataFrame, battery: Physics) -> Dispatch:
    """The best path with all prices known, at any power up to full."""
    return _follow_best_path(test["price"].to_numpy(), test, battery, np.ceil)


def fixed_schedule(train: pd.DataFrame, test: pd.DataFrame, battery: Physics) -> Dispatch:
    """The best path for the training prices' mean by time of day."""
    minutes = max(1, round(60 * train["step"].median()))
    past, future = ((60 * x.index.hour + x.index.minute) // minutes for x in (train, test))
    means = train["price"].groupby(past).mean().reindex(future, method="nearest")
    return _follow_best_path(means.to_numpy(), test, battery, np.floor)


def _follow_best_path(
    believed: np.ndarray, test: pd.DataFrame, battery: Physics, rounding: Any
) -> Dispatch:
    # Some best path stays on these levels, so this is exact wherever intervals are whole ticks.
    # Uneven ones are rounded: up for foresight, a bound; down for the schedule, which is feasible.
    hours = test["hours"].to_numpy()
    seconds = np.rint(3600 * hours).astype(np.int64)
    tick = max(np.gcd.reduce(seconds), np.median(seconds) / 12) / 3600
    reach = battery.power * tick * rounding(np.round(hours / tick, 6))
    levels = storage_levels(tick, battery, battery.reserve)
    require_memory(2.0 * len(hours) * len(levels), "perfect foresight")
    path = levels[_best_path(believed.copy(), hours.copy(), reach, levels, battery)]
    return profit(path[:-1], path[1:], test["price"].to_numpy(), hours, battery), path[1:]


@jit
def _best_path(
    prices: np.ndarray, hours: np.ndarray, reach: np.ndarray, levels: np.ndarray, battery: Physics
) -> np.ndarray:
    """Indices into `levels`, starting from empty, by backward recursion."""
    choice = np.empty((len(prices), len(levels)), np.uint16)
    value, future = np.zeros(len(levels)), np.zeros(len(levels))
    for t in range(len(prices) - 1, -1, -1):
        value, future = future, value
        limit = reach[t] + ROUNDING * battery.capacity
        for i, before in enumerate(levels):
            value[i] = profit(before, before, prices[t], hours[t], battery) + future[i]
            choice[t, i] = i
            for direction in (-1, 1):
                j = i + direction
                while 0 <= j < len(levels) and abs(levels[j] - before) <= limit:
                    total = profit(before, levels[j], prices[t], hours[t], battery) + future[j]
                    if total > value[i]:
                        value[i], choice[t, i] = total, j
                    j += direction
    path = np.zeros(len(prices) + 1, np.int64)
    for t in range(len(prices)):
        path[t + 1] = choice[t, path[t]]
    return path
