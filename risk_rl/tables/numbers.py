"""Numbers as people write them: with either decimal mark, thousands, currencies and brackets."""

import re
from collections.abc import Iterable
from contextlib import suppress
from math import nan

import numpy as np
import pandas as pd

from risk_rl.tables.cells import each, tidy
from risk_rl.tables.errors import TableError
from risk_rl.tables.sheets import HEAD_ROWS

_UNIT = r"(?:[$€£¥]|[A-Z]{3}|kr\.?)(?: ?/ ?[MkK]W[Hh]r?)?"
_NUMBER = re.compile(
    rf"([-+(]?) ?(?:{_UNIT})? ?([-(]?)([.,]?\d[\d.,' ]*?(?:[eE][-+]?\d+)?) ?(?:{_UNIT})?([-)]?)"
)
_GROUPED = re.compile(r"[1-9]\d{0,2}([.,' ])\d{3}(?:\1\d{3})*")


def numbers_in(
    rows: pd.DataFrame, column: str, separator: str, decimal: str | None, fix: str
) -> np.ndarray:
    """The column's numbers, NaN where there is none. `fix` is for a mark that is left open."""
    cells = rows[column]
    mark = decimal or decimal_mark(cells) or decimal_mark(rows.head(HEAD_ROWS).to_numpy().ravel())
    if mark is None:
        # Semicolons are the separator of those who write a point between thousands.
        doubtful = "[.,]" if separator == ";" else ","
        for row, cell in cells.drop_duplicates().items():
            if re.search(doubtful, cell) and is_number(cell):
                raise TableError(f"row {row}: {cell!r} may have decimals or thousands. {fix}")
    if mark != ",":
        with suppress(ValueError):  # Plain numbers throughout are the usual case, and quick.
            plain = cells.to_numpy().astype(float)
            return np.where(np.isfinite(plain), plain, nan)
    return each(cells, lambda cell: read_number(cell, mark or "."))


def read_number(text: str, decimal: str = ".") -> float:
    if text.replace(decimal, "", 1).removeprefix("-").isdecimal():
        return float(text.replace(decimal, "."))
    if not (match := _NUMBER.fullmatch(tidy(text))):
        return nan
    before, inside, digits, after = match.groups()
    whole, _, fraction = digits.partition(decimal)
    if _GROUPED.fullmatch(whole):
        whole = re.sub(r"\D", "", whole)
    elif "." in whole:
        return nan
    try:
        size = float(f"{whole}.{fraction}" if fraction else whole)
    except ValueError:
        return nan
    sign = {"": 1, "+": 1, "-": -1, "()": -1}.get(before + inside + after, nan)
    return sign * size if np.isfinite(size) else nan


def is_number(text: str) -> bool:
    return not (np.isnan(read_number(text, ".")) and np.isnan(read_number(text, ",")))


def decimal_mark(cells: Iterable[str]) -> str | None:
    """The mark of the first cell that is a number with only one of the two."""
    for text in cells:
        if "." in text or "," in text:
            fitting = [mark for mark in ".," if not np.isnan(read_number(text, mark))]
            if len(fitting) == 1:
                return fitting[0]
    return None
