"""Prices as one series: `grids` gives text, `table` its prices, and `stamps` their times."""

from risk_rl.market.reading.options import PriceFileError
from risk_rl.market.reading.series import read_prices

__all__ = ["PriceFileError", "read_prices"]
