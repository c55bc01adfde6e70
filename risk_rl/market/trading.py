"""Walking forward. `backtest` and `next_bids` share one loop, so they place the same bids."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from risk_rl.compiling import jit
from risk_rl.market.arbitrage import BidCurves, plan_bids
from risk_rl.market.battery import ROUNDING, Battery, Physics, physics_of, profit, stored_after
from risk_rl.market.forecast import fit_chain
from risk_rl.market.foresight import fixed_schedule, perfect_foresight
from risk_rl.market.intervals import HOUR, checked, clock_slots, history_of, slot_prices
from risk_rl.market.result import BacktestResult, source_of
from risk_rl.measures.measures import Mean, RiskMeasure
from risk_rl.support.checks import number_in
from risk_rl.support.waiting import telling

REPLAN_HOURS = 8
HORIZON_HOURS = 28
RISK_NEUTRAL = Mean()


class Bids(NamedTuple):
    """For the interval from `start`: charge below `buy_bid`, and discharge above `sell_bid`."""

    start: pd.Timestamp
    buy_bid: float
    sell_bid: float


@telling("backtesting")
def backtest(
    train: pd.Series, test: pd.Series, battery: Battery, risk: RiskMeasure = RISK_NEUTRAL
) -> BacktestResult:
    """Bid through `test`, starting empty. Each bid uses only earlier prices, of either series.

    `risk` is nested: it is applied to each hour's price move, not to the total.
    """
    physics, train, test = physics_of(battery), checked("train", train), checked("test", test)
    source = source_of(train, test)
    if train.index[-1] >= test.index[0]:
        raise ValueError(
            f"train must end before test begins, but it runs to {train.index[-1]} and test starts "
            f"at {test.index[0]}; choose periods that do not overlap"
        )
    prices = pd.concat([train.tz_convert(test.index.tz), test])
    intervals = history_of("train", prices, len(train))
    past, traded = intervals.iloc[: len(train)], intervals.iloc[len(train) :]
    paths = {
        "perfect_foresight": perfect_foresight(traded, physics),
        "fixed_schedule": fixed_schedule(past, traded, physics),
    }
    profits, levels = (
        pd.DataFrame({name: path[i] for name, path in paths.items()}, test.index) for i in (0, 1)
    )
    trades = _walk(intervals, len(train), 0.0, physics, risk)
    missing_hours = float(traded["missing"].sum())
    return BacktestResult(battery, risk, trades, profits, missing_hours, levels, source)


def next_bids(
    prices: pd.Series, battery: Battery, stored: float, risk: RiskMeasure = RISK_NEUTRAL
) -> Bids:
    """The bids for the interval after the last of `prices`, with `stored` MWh in the battery."""
    physics, prices = physics_of(battery), checked("prices", prices)
    stored = number_in("stored, in MWh,", stored, f"[0, {battery.capacity}]")
    intervals = history_of("the history", prices, len(prices))
    start = prices.index[-1] + (intervals["hours"].iloc[-1] * HOUR).round("s")
    # A stand-in row for the coming interval. Its price cannot reach its own bids.
    intervals = pd.concat([intervals, intervals.iloc[-1:].set_axis([start])])
    trade = _walk(intervals, len(prices), stored, physics, risk).iloc[0]
    return Bids(start, float(trade["buy_bid"]), float(trade["sell_bid"]))


def _walk(
    intervals: pd.DataFrame, first: int, stored: float, battery: Physics, risk: RiskMeasure
) -> pd.DataFrame:
    """Trade the intervals from `first` on. Plans are hourly, and begin at fixed times of day."""
    if not isinstance(risk, RiskMeasure):
        raise TypeError(f"risk must be a measure, such as Mean() or CVaR(0.95), got {risk!r}")
    slots = clock_slots(intervals.index, 24)
    hourly = slot_prices(intervals, slots, 24)
    traded, (plans, leads) = intervals.iloc[first:], np.divmod(slots[first:], REPLAN_HOURS)
    steps = intervals["step"].shift().bfill().to_numpy()  # A bid knows only the step before.
    market = np.column_stack([traded["price"], steps[first:], traded["hours"]])
    market, trades = np.ascontiguousarray(market), np.empty((len(traded), 4))
    numbers, begins = np.unique(plans, return_index=True)
    for plan, begin, end in zip(numbers, begins, [*begins[1:], len(traded)], strict=True):
        chain = fit_chain(hourly[: plan * REPLAN_HOURS], 24, HORIZON_HOURS)
        stop = battery.reserve if steps[np.searchsorted(slots, plan * REPLAN_HOURS)] < 1 else 0.0
        curves = plan_bids(chain, 1.0, battery, risk, REPLAN_HOURS, stop)
        own = slice(begin, end)
        stored = _trade(curves, leads[own], market[own], stored, battery, trades[own])
    table = pd.DataFrame(trades, traded.index, ["buy_bid", "sell_bid", "stored", "profit"])
    return pd.concat([traded["price"], table], axis=1).rename_axis("start")


@jit
def _trade(
    curves: BidCurves,
    leads: np.ndarray,
    market: np.ndarray,
    stored: float,
    battery: Physics,
    trades: np.ndarray,
) -> float:
    """Fill `trades` for one plan's intervals, and return the level after them."""
    split = curves.n_below_stop
    for i, lead in enumerate(leads):
        price, step, hours = market[i]
        up, down = stored_after(stored, 1, step, battery), stored_after(stored, -1, step, battery)
        buy = _bid(stored, up, curves.buy_levels, curves.buy_bids[lead], split, battery)
        sell = _bid(down, stored, curves.sell_levels, curves.sell_bids[lead], split, battery)
        if buy > sell:  # Both moves beat holding, as at negative prices. Bids must not cross.
            buy = sell = buy if down == stored else sell if up == stored else (buy + sell) / 2
        after = stored_after(stored, int(price < buy) - int(price > sell), hours, battery)
        trades[i] = buy, sell, after, profit(stored, after, price, hours, battery)
        stored = after
    return stored


@jit
def _bid(
    low: float, high: float, levels: np.ndarray, bids: np.ndarray, split: int, battery: Physics
) -> float:
    """Interpolate for the move between two levels, but not across the jump at the reserve."""
    is_short = split > 0 and low < battery.reserve - ROUNDING * battery.capacity
    side = slice(0, split) if is_short or split == len(bids) else slice(split, len(bids))
    return np.interp((low + high) / 2, levels[side], bids[side])
