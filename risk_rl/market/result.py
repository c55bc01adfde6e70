"""What a backtest gives."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from risk_rl.market.battery import Battery
from risk_rl.measures.measures import CVaR, RiskMeasure

DAILY_TAIL = CVaR(0.95)


@dataclass(frozen=True, eq=False)
class BacktestResult:
    """Money is in the currency of the prices, after wear and penalties.

    Attributes:
        trades: For each interval: price, buy_bid, sell_bid, stored (MWh, after it) and profit.
        yardsticks: For each interval, the profit of perfect_foresight and of the fixed_schedule.
        missing_hours: How long the test's gaps last in all.
    """

    battery: Battery
    risk: RiskMeasure
    trades: pd.DataFrame = field(repr=False)
    yardsticks: pd.DataFrame = field(repr=False)
    missing_hours: float

    @property
    def profit(self) -> float:
        return float(self.trades["profit"].sum())

    @property
    def perfect_foresight(self) -> float:
        """The most that could be earned with every price known."""
        return float(self.yardsticks["perfect_foresight"].sum())

    @property
    def fixed_schedule(self) -> float:
        """The profit of the best plan for the training prices' mean by time of day."""
        return float(self.yardsticks["fixed_schedule"].sum())

    @property
    def daily_profit(self) -> pd.Series:
        """By local date. Energy counts when it is bought or sold, not while it is held."""
        return by_day(self.trades["profit"])

    def summary(self) -> dict[str, float]:
        """The report's figures. `daily_cvar` is the mean of the worst 5% of days."""
        released = -np.minimum(np.diff(self.trades["stored"], prepend=0), 0).sum()
        figures = profit_figures(self.trades["profit"], self.perfect_foresight)
        return {**figures, "cycles": float(released / self.battery.capacity) + 0.0}


def by_day(profits: pd.Series) -> pd.Series:
    return profits.groupby(profits.index.tz_localize(None).normalize().rename("day")).sum()


def profit_figures(profits: pd.Series, perfect_foresight: float) -> dict[str, float]:
    daily, total = by_day(profits), float(profits.sum())
    running = np.r_[0, daily.cumsum()]
    return {
        "profit": total,
        "percent_of_foresight": 100 * total / perfect_foresight
        if perfect_foresight > 0
        else np.nan,
        "daily_cvar": DAILY_TAIL(daily),
        "worst_day": float(daily.min()),
        "max_drawdown": float((np.maximum.accumulate(running) - running).max()),
    }
