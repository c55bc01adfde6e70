"""Delimited text: its encoding, its separator, and the line on which each row starts."""

import codecs
import csv
import io
import re
from collections.abc import Callable

import numpy as np
import pandas as pd

from risk_rl.tables.cells import each
from risk_rl.tables.errors import TableError
from risk_rl.tables.limits import require_room_for
from risk_rl.tables.sheets import HEAD_ROWS, TextSheet

# How much sense a file's first rows make to their reader, if they are split in this way.
Sense = Callable[[list[list[str]]], tuple[int, ...]]

_SEPARATORS = "\t;,|"  # The first wins a tie.
_DECLARED = re.compile(r'"?sep=(.)"?[\t;,| ]*(?:\n|$)', re.I)  # A first line, for Excel.
_HEAD_CHARACTERS = 1_000_000
_BYTE_ORDER_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
}
# From the surrogate that stands for a byte that is not UTF-8, to that byte in Windows-1252.
_STRAY_BYTES = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)
}


def decoded(data: bytes, encoding: str | None) -> tuple[str, bool]:
    """The text with plain line ends, and whether its code page is a guess."""
    codec, is_guessed = encoding or _unicode_of(data), False
    try:
        text = data.decode(codec)
    except (UnicodeError, LookupError):
        if encoding:
            raise TableError(f"is not {encoding} text. Pass another encoding=.") from None
        if codec != "utf-8":
            raise
        # Code pages agree on digits, so a wrong one can garble names but not numbers.
        text, is_guessed = data.decode(codec, "surrogateescape").translate(_STRAY_BYTES), True
    text = text.replace("\ufeff", "").replace("\0", "")
    return text.replace("\r\n", "\n").replace("\r", "\n"), is_guessed


def grid_of(name: str, text: str, sense: Sense, is_guessed: bool) -> TextSheet:
    separators = _SEPARATORS
    if declared := _DECLARED.match(text):
        separators, text = declared[1], "\n" + text[declared.end() :]
    if not text or text.isspace():
        return TextSheet(name, "", pd.DataFrame())
    lines = text[:_HEAD_CHARACTERS].split("\n", HEAD_ROWS)[:HEAD_ROWS]
    heads = {x: list(csv.reader(lines, delimiter=x, skipinitialspace=x != " ")) for x in separators}
    separator = max(heads, key=lambda x: sense(heads[x]))
    width = max(1, *map(len, heads[separator]))
    n_lines = text.count("\n") + (not text.endswith("\n"))
    require_room_for(n_lines, width)
    try:
        cells = pd.read_csv(
            io.BytesIO(text.encode()),
            sep=separator,
            names=range(width),
            dtype=object,
            na_filter=False,
            skipinitialspace=True,
            skip_blank_lines=False,
        )
    except pd.errors.ParserError:
        _refuse_broken_row(text, separator, width)
        raise
    return TextSheet(name, "", cells.set_axis(_first_lines(cells, n_lines)), separator, is_guessed)


def too_many_cells(row: object) -> TableError:
    fix = "Put quotes around numbers that hold a comma, or name every column."
    return TableError(f"row {row} has more cells than the header. {fix}")


def _unicode_of(data: bytes) -> str:
    """The encoding that `data` has, if it is Unicode at all."""
    for encoding, marks in _BYTE_ORDER_MARKS.items():
        if data.startswith(marks):
            return encoding
    start = data[:100]
    if start.count(0) > len(start) / 3:  # Every other byte of Latin letters.
        return "utf-16-be" if data[0] == 0 else "utf-16-le"
    return "utf-8"


def _first_lines(cells: pd.DataFrame, n_lines: int) -> np.ndarray:
    """A quoted cell may span several lines."""
    heights = np.ones(len(cells), int)
    if len(cells) < n_lines:
        for column in cells:
            heights += each(cells[column], lambda cell: cell.count("\n"), int)
    return 1 + np.cumsum(heights) - heights


def _refuse_broken_row(text: str, separator: str, width: int) -> None:
    """pandas counts rows in its own way, so the line is looked for again."""
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True, strict=True)
    line = 1
    try:
        for row in reader:
            if len(row) > width:
                raise too_many_cells(line) from None
            line = reader.line_num + 1
    except csv.Error:
        raise TableError(
            f"row {line} has a quote that is not closed. Close or delete it."
        ) from None
