"""Whether 01/02/2024 has its day or its month first, by all that a file shows."""

import re
from collections.abc import Iterable
from pathlib import PurePath

import numpy as np
import pandas as pd

from risk_rl.market.reading import spelling
from risk_rl.market.reading.hints import PriceFileError
from risk_rl.market.reading.long_form import PriceTable
from risk_rl.market.reading.spelling import DAY

_ORDERS = True, False  # As values of `dayfirst`.
_YEAR_LAST = r"(?<!\d)\d\d?[-_/.]\d\d?[-_/.](?:19|20)\d\d(?!\d)"
# Any time may follow. A date with its year last is matched only to use up its digits.
_IN_NAME = re.compile(
    rf"{_YEAR_LAST}|(?<!\d)(?P<year>(?:19|20)\d\d)(?P<mark>[-_.]?)(?P<month>\d\d)(?P=mark)"
    r"(?P<day>\d\d)(?:\d\d){0,3}(?!\d)"
)


class UnknownDateOrder(PriceFileError):
    """A table's dates fit day first and month first. Another table may tell which."""


def midnights(
    table: PriceTable, dates: np.ndarray, dayfirst: bool | None
) -> tuple[np.ndarray, bool | None]:
    """Each row's midnight, and the order of day and month if the dates prove it."""
    codes, texts = pd.factorize(dates)
    read = {order: np.array([spelling.day(text, order) for text in texts]) for order in _ORDERS}
    if dayfirst is not None or np.array_equal(read[True], read[False], equal_nan=True):
        return read[bool(dayfirst)][codes], None
    failures = {order: np.isnan(days).sum() for order, days in read.items()}
    if failures[True] != failures[False]:
        proven = bool(failures[True] < failures[False])
        return read[proven][codes], proven

    example = texts[np.flatnonzero(np.abs(read[True] - read[False]) > 0)[0]]
    days = {order: np.unique(x[np.isfinite(x)]) for order, x in read.items()}
    in_name = _days_in_name(PurePath(table.grid.file).name + " " + table.grid.sheet)
    by_name = {order for order in _ORDERS if days[order][0] in in_name}
    by_other_dates = _proven_by([*table.title, *table.rows.iloc[[0, -1]].to_numpy().ravel()])
    told = by_other_dates | (by_name if len(by_name) == 1 else set())
    usual = {True if "." in example else table.operator.dayfirst} - {None}
    unbroken = {order for order in _ORDERS if set(np.diff(days[order])) == {DAY}}
    if len(orders := unbroken | (told or usual)) == 1:
        return read[bool(orders.pop())][codes], None
    raise UnknownDateOrder(f"{example!r} is ambiguous. Pass dayfirst=True or dayfirst=False.")


def _days_in_name(name: str) -> set[float]:
    """The dates that stand in it by themselves, with the year first."""
    found = (x for x in _IN_NAME.finditer(name) if x["year"])
    return {spelling.day(x.expand(r"\g<year>-\g<month>-\g<day>"), False) for x in found}


def _proven_by(cells: Iterable[str]) -> set[bool]:
    """The orders of the dates in these cells that can be read in only one."""
    proven: set[bool] = set()
    for date in re.findall(_YEAR_LAST, "\n".join(cells)):
        fitting = [order for order in _ORDERS if np.isfinite(spelling.day(date, order))]
        proven.update(fitting if len(fitting) == 1 else ())
    return proven
