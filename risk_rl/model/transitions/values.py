"""The rows of a log's sheets as one table, whose errors name the file and the row."""

from typing import Any

import numpy as np
import pandas as pd

from risk_rl.model.transitions.finding import LogSheet
from risk_rl.tables.cells import each, tidy
from risk_rl.tables.errors import TableError
from risk_rl.tables.numbers import decimal_mark, numbers_in
from risk_rl.tables.sheets import HEAD_ROWS, TextSheet

_FLAGS = dict.fromkeys(("1", "1.0", "1,0", "true", "yes", "y", "t"), 1.0)
_FLAGS |= dict.fromkeys(("0", "0.0", "0,0", "false", "no", "n", "f", ""), 0.0)
_EMPTY = ("", "NaN", "nan")  # In a file of text. "None" and "NA" may be labels.
_LABELLED = ("state", "action", "next_state", "episode")
_WHICH_MARK = (
    "Save the numbers without separators of thousands, or read the file with pandas, which takes "
    "decimal= and thousands=, and pass the DataFrame."
)


class Rows:
    """Columns by role. Every array that it gives or takes is in the order of `places`."""

    def __init__(self, sheets: list[LogSheet]) -> None:
        self._sheets = sheets
        self._sheet_of = np.repeat(np.arange(len(sheets)), [len(x.rows) for x in sheets])
        self.places = np.arange(len(self._sheet_of))  # In the sheets, laid end to end.

    def __len__(self) -> int:
        return len(self.places)

    def __contains__(self, role: str) -> bool:
        return role in self._sheets[0].names

    @property
    def sheet_numbers(self) -> np.ndarray:
        return self._sheet_of[self.places]

    @property
    def is_text(self) -> bool:
        """Whether numbers come as text too, so that text does not mark a label."""
        return any(isinstance(sheet.source, TextSheet) for sheet in self._sheets)

    @property
    def decimal(self) -> str:
        """The mark that the first rows show, or else the one that goes with the separator."""
        sheet = self._sheets[0]
        if not isinstance(sheet.source, TextSheet):
            return "."
        shown = decimal_mark(sheet.rows[sheet.names["reward"]].head(HEAD_ROWS))
        shown = shown or decimal_mark(sheet.rows.head(HEAD_ROWS).to_numpy().ravel())
        return shown or ("," if sheet.source.separator == ";" else ".")

    def cells(self, role: str) -> np.ndarray:
        columns = [_cells(sheet, role) for sheet in self._sheets]
        is_plain = all(isinstance(x.dtype, np.dtype) and x.dtype.kind in "biuf" for x in columns)
        dtype = None if is_plain and len(columns) == 1 else object
        return np.concatenate([column.to_numpy(dtype) for column in columns])[self.places]

    def numbers(self, role: str) -> np.ndarray:
        values = np.concatenate([_numbers(sheet, role) for sheet in self._sheets])[self.places]
        self.refuse(role, ~np.isfinite(values), "finite, and written like -1234.5")
        return values

    def flags(self, role: str) -> np.ndarray:
        cells = self.cells(role)
        if cells.dtype == bool:
            return cells
        texts = [
            str(_unwrapped(cell)) for cell in np.where(pd.isna(cells), "", cells.astype(object))
        ]
        flags = each(texts, lambda text: _FLAGS.get(tidy(text).lower(), np.nan))
        self.refuse(role, np.isnan(flags), "true or false")
        return flags == 1

    def error(self, message: str) -> TableError:
        return self._sheets[0].error(message)

    def refuse(self, role: str, is_bad: np.ndarray, rule: str, fix: str = "") -> None:
        """Raise for the first row of the file that is marked, if any is."""
        if not is_bad.any():
            return
        place = self.places[is_bad].min()
        number = self._sheet_of[place]
        sheet, position = self._sheets[number], place - np.searchsorted(self._sheet_of, number)
        column = sheet.rows[sheet.names[role]]
        value = _unwrapped(column.iloc[position])
        got = "nothing" if pd.isna(value) is True or value == "" else repr(value)
        message = f"in row {column.index[position]}, {column.name} must be {rule}, got {got}"
        raise sheet.error(f"{message}; {fix}" if fix else message)


def _cells(sheet: LogSheet, role: str) -> pd.Series:
    column = sheet.rows[sheet.names[role]]
    if isinstance(sheet.source, TextSheet):
        return column.mask(each(column, lambda cell: cell.strip() in _EMPTY, bool))
    return column


def _numbers(sheet: LogSheet, role: str) -> np.ndarray:
    """NaN where there is none."""
    name = sheet.names[role]
    if not isinstance(sheet.source, TextSheet):
        column = sheet.rows[name]
        column = column.map(_unwrapped) if column.dtype == object else column
        return pd.to_numeric(column, errors="coerce").to_numpy(float, na_value=np.nan)
    labelled = [sheet.names[role] for role in _LABELLED if role in sheet.names]
    rows = sheet.rows.drop(columns=labelled)  # A label like 1.10 proves no decimal mark.
    try:
        return numbers_in(rows, name, sheet.source.separator, None, _WHICH_MARK)
    except TableError as error:
        raise sheet.error(str(error)) from None


def _unwrapped(value: Any) -> Any:
    """The number in an array or a list that holds only that."""
    value = value.tolist() if isinstance(value, np.ndarray | np.generic) else value
    while isinstance(value, list | tuple) and len(value) == 1:
        value = value[0]
    return value
