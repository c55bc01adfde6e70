"""The sheets of an Excel or OpenDocument workbook, as text."""

import io
import zipfile
from collections.abc import Iterator
from datetime import datetime, timedelta

import pandas as pd
from python_calamine import CalamineError, CalamineWorkbook

from risk_rl.tables.errors import TableError
from risk_rl.tables.limits import TOO_MANY_CELLS, Budget, require_room_for
from risk_rl.tables.sheets import TextSheet

_CONTENTS = {"[Content_Types].xml", "content.xml"}  # A zip with one of these is a workbook.


def is_zipped_book(data: bytes) -> bool:
    return not _CONTENTS.isdisjoint(zipfile.ZipFile(io.BytesIO(data)).namelist())


def require_room_to_unzip(data: bytes, budget: Budget) -> None:
    budget.spend(sum(member.file_size for member in zipfile.ZipFile(io.BytesIO(data)).infolist()))


def sheets_in(name: str, data: bytes) -> Iterator[TextSheet]:
    """Those that are not empty, hidden ones too."""
    workbook = CalamineWorkbook.from_filelike(io.BytesIO(data))
    for title in workbook.sheet_names:
        try:
            sheet = workbook.get_sheet_by_name(title)
        except CalamineError as error:
            if "Cell limit" in str(error):
                raise TableError(TOO_MANY_CELLS) from None
            raise
        if sheet.end is None:
            continue
        last_row, last_column = sheet.end
        require_room_for(last_row + 1, last_column + 1)
        rows = sheet.to_python(skip_empty_area=False)
        texts = [[cell if type(cell) is str else _text(cell) for cell in row] for row in rows]
        yield TextSheet(name, title, pd.DataFrame(texts, range(1, len(texts) + 1), dtype=object))


def _text(cell: object) -> str:
    if isinstance(cell, datetime):  # Spreadsheets drift by fractions of a second.
        return (cell + timedelta(seconds=0.5)).isoformat(" ", "seconds")
    if isinstance(cell, timedelta):  # That is how 24:00 is stored.
        return "{}:{:02}".format(*divmod(round(cell.total_seconds() / 60), 60))
    return str(cell).removesuffix(".0")
