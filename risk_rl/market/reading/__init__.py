"""Prices as one series: text in `price_sheets`, prices in `long_form`, and times in `stamps`."""

from risk_rl.market.reading.hints import PriceFileError
from risk_rl.market.reading.series import read_prices

__all__ = ["PriceFileError", "read_prices"]
