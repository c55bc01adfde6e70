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
        yardsticks_stored: What the two yardsticks have stored after each interval.
        source: The market, files, column and zone of the prices, and the training period.
    """

    battery: Battery
    risk: RiskMeasure
    trades: pd.DataFrame = field(repr=False)
    yardsticks: pd.DataFrame = field(repr=False)
    missing_hours: float
    yardsticks_stored: pd.DataFrame | None = field(default=None, repr=False)
    source: dict[str, str] = field(default_factory=dict, repr=False)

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
        """Cash by local date. Energy counts when it is bought or sold, not while it is held."""
        return by_day(self.trades["profit"])

    @property
    def daily_valued_profit(self) -> pd.Series:
        """Cash, plus the change in what the store is worth at each day's median price."""
        return valued_by_day(self.trades)

    def summary(self) -> dict[str, float]:
        """The report's figures. A daily CVaR is the mean of the worst 5% of days."""
        released = -np.minimum(np.diff(self.trades["stored"], prepend=0), 0).sum()
        figures = profit_figures(self.trades, self.perfect_foresight)
        return {**figures, "cycles": float(released / self.battery.capacity) + 0.0}


def by_day(profits: pd.Series) -> pd.Series:
    return profits.groupby(_local_days(profits.index)).sum()


def valued_by_day(trades: pd.DataFrame) -> pd.Series:
    days = trades.groupby(_local_days(trades.index))
    worth = days["stored"].last() * days["price"].median()
    return (days["profit"].sum() + worth - worth.shift(fill_value=0)).rename("profit")


def _local_days(starts: pd.DatetimeIndex) -> pd.DatetimeIndex:
    return starts.tz_localize(None).normalize().rename("day")


def source_of(train: pd.Series, test: pd.Series) -> dict[str, str]:
    """`read_prices` leaves the market and the files in a series' `attrs`."""

    def either(values: list) -> str:
        return "\n".join(dict.fromkeys(x for v in values if v for x in str(v).split("\n")))

    source = {key: either([x.attrs.get(key) for x in (train, test)]) for key in ("market", "files")}
    return source | {
        "column": either([train.name, test.name]),
        "zone": str(test.index.tz),
        "train_first_start": train.index[0].tz_convert(test.index.tz).isoformat(),
        "train_last_start": train.index[-1].tz_convert(test.index.tz).isoformat(),
    }


def profit_figures(trades: pd.DataFrame, perfect_foresight: float) -> dict[str, float]:
    daily, valued, total = (
        by_day(trades["profit"]),
        valued_by_day(trades),
        float(trades["profit"].sum()),
    )
    running = np.r_[0, daily.cumsum()]
    return {
        "profit": total,
        "percent_of_foresight": 100 * total / perfect_foresight
        if perfect_foresight > 0
        else np.nan,
        "valued_daily_cvar": DAILY_TAIL(valued),
        "valued_worst_day": float(valued.min()),
        "daily_cvar": DAILY_TAIL(daily),
        "worst_day": float(daily.min()),
        "max_drawdown": float((np.maximum.accumulate(running) - running).max()),
    }
