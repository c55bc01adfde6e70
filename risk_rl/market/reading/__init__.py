"""Price files as one series.

`files` turns paths into grids of text, `table` finds the header and the prices in a grid, `stamps`
finds when each row is, and `series` joins the tables. They share `spelling` (what a cell means),
`zones` (clock changes) and `operators` (what only a publisher's practice can tell).
"""

from risk_rl.market.reading.options import PriceFileError
from risk_rl.market.reading.series import read_prices

__all__ = ["PriceFileError", "read_prices"]
