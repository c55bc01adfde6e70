"""Bid a battery on real prices: read them, backtest on them, and place the next bids."""

from risk_rl.market.backtest_report import save_report
from risk_rl.market.battery import Battery
from risk_rl.market.env import BatteryArbitrageEnv
from risk_rl.market.reading import PriceFileError, read_prices
from risk_rl.market.result import BacktestResult
from risk_rl.market.synthetic import synthetic_prices
from risk_rl.market.trading import Bids, backtest, next_bids

__all__ = [
    "BacktestResult",
    "Battery",
    "BatteryArbitrageEnv",
    "Bids",
    "PriceFileError",
    "backtest",
    "next_bids",
    "read_prices",
    "save_report",
    "synthetic_prices",
]
