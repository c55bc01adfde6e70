"""What a file holds: one sheet, or several in a workbook or in JSON."""

from collections.abc import Sequence
from dataclasses import dataclass

import pandas as pd

HEAD_ROWS = 100  # The separator and the header must show within these.


@dataclass(frozen=True, eq=False)
class Sheet:
    file: str
    sheet: str  # Its name in a workbook, or its key in JSON. Else it is empty.

    @property
    def name(self) -> str:
        return f"{self.file}, sheet {self.sheet!r}" if self.sheet else self.file


@dataclass(frozen=True, eq=False)
class TextSheet(Sheet):
    """Text cells, with a header somewhere among them."""

    cells: pd.DataFrame  # Indexed by the row numbers that an editor or a spreadsheet shows.
    separator: str = ""
    is_guessed: bool = False  # Whether its code page is.


@dataclass(frozen=True, eq=False)
class Frame(Sheet):
    """Values that have their own types, in columns that have their names."""

    values: pd.DataFrame | pd.Series
    lines: Sequence[int] | None = None  # Where a file has a line for each row.

    @property
    def row_numbers(self) -> Sequence[int]:
        return self.lines or range(len(self.values))
