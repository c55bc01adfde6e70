"""From what the caller gives to grids of text cells: folders, zips, workbooks and separators."""

import csv
import io
import os
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import suppress
from datetime import datetime, timedelta, tzinfo
from pathlib import Path, PurePath
from typing import IO, Any, NamedTuple, TypeAlias

import pandas as pd
from python_calamine import CalamineError, CalamineWorkbook

from risk_rl import tables
from risk_rl.market.reading.options import PriceFileError
from risk_rl.market.reading.spelling import is_date, is_number, words

Source: TypeAlias = str | os.PathLike[str] | IO | pd.Series | pd.DataFrame
MAX_BYTES = 1_000_000_000
MAX_CELLS = 100_000_000  # also the workbook reader's own limit
HEAD_ROWS = 100  # the separator and the header must show within these
_TOO_MANY = f"is over the size limit of {MAX_CELLS:,} cells. Delete needless rows and columns."
_SUFFIX = re.compile(r"\.(csv|tsv|txt|xls[xmb]?|ods|zip|gz|bz2|xz|jsonl?|parquet|xml|\d)", re.I)
_DAMAGE = (zipfile.BadZipFile, zlib.error, CalamineError, csv.Error, ValueError, RuntimeError)


class Grid(NamedTuple):
    name: str
    cells: pd.DataFrame  # text, indexed by the row numbers that a spreadsheet shows
    separator: str = ""
    sheet: str = ""
    zones: dict[str, tzinfo] | None = None  # of a DataFrame's columns, by their `words`
    column: str | None = None  # a Series' name
    is_guessed: bool = False  # whether its code page is


class Loader:
    """Reads the files of one call, within one size limit, and lists those that it `skipped`."""

    def __init__(self, encoding: str | None) -> None:
        self.encoding, self.size, self.skipped = encoding, 0, list[str]()

    def grids(self, source: Source) -> Iterator[Grid]:
        if isinstance(source, pd.Series | pd.DataFrame):
            yield _of_frame(f"the {type(source).__name__}", source)
        elif hasattr(source, "read"):
            yield from self._grids(str(getattr(source, "name", "the open file")), source)
        elif not isinstance(source, str | os.PathLike):
            raise TypeError(f"pass paths, open files, Series or DataFrames, not {type(source)}")
        elif (path := Path(source).expanduser()).is_dir():
            for file in filter(self._is_wanted, sorted(path.iterdir())):
                yield from self.grids(file)
        elif path.is_file():
            with path.open("rb") as opened:
                yield from self._grids(str(path), opened)
        else:
            raise PriceFileError(f"{path}: no such file or folder.")

    def _is_wanted(self, path: PurePath) -> bool:
        is_hidden = path.name.startswith((".", "~$"))
        if not (is_hidden or _SUFFIX.fullmatch(path.suffix)):
            self.skipped.append(f"{path}: is a folder, or not named as a table. Pass it by itself.")
        return not is_hidden and bool(_SUFFIX.fullmatch(path.suffix))

    def _count(self, n_bytes: int) -> None:
        self.size += n_bytes
        if self.size > MAX_BYTES:
            raise ValueError(f"the size limit is {MAX_BYTES:,} bytes unpacked. Read less at once.")

    def _grids(self, name: str, file: Any) -> Iterator[Grid]:
        try:
            if not (data := file.read(MAX_BYTES + 1)) and file.seekable():  # It was read before.
                data = file.seek(0) or file.read(MAX_BYTES + 1)
            data, encoding = (data.encode(), "utf8") if type(data) is str else (data, self.encoding)
            self._count(len(data := tables.unpacked(data, MAX_BYTES + 1)))
            if data.startswith((b"PK\x03\x04", b"PK\x05\x06")):
                yield from self._unzip(name, data)
            elif data.startswith(b"\xd0\xcf\x11\xe0"):  # the old Excel format
                yield from _sheets(name, data)
            elif frames := tables.frames_in(data):
                for key, frame in frames.items():
                    yield _of_frame(f"{name}, sheet {key!r}" if key else name, frame, key)
            else:
                yield _of_text(name, data, encoding)
        except tables.UnreadFormat as error:
            self.skipped.append(f"{name}: {error}")
        except PriceFileError:
            raise
        except (*_DAMAGE, *tables.DAMAGE) as error:
            cause = _TOO_MANY if "Cell limit" in str(error) else f"cannot be read: {error}"
            raise PriceFileError(f"{name}: {cause.strip()}") from error

    def _unzip(self, name: str, data: bytes) -> Iterator[Grid]:
        archive = zipfile.ZipFile(io.BytesIO(data))
        if {"[Content_Types].xml", "content.xml"} & {*archive.namelist()}:
            self._count(sum(member.file_size for member in archive.infolist()))
            yield from _sheets(name, data)
            return
        for member in sorted(archive.namelist()):
            if not member.endswith("/") and self._is_wanted(PurePath(f"{name}/{member}")):
                yield from self._grids(f"{name}/{member}", archive.open(member))


def _sheets(name: str, data: bytes) -> Iterator[Grid]:
    workbook = CalamineWorkbook.from_filelike(io.BytesIO(data))
    for sheet in workbook.sheet_names:
        rows = workbook.get_sheet_by_name(sheet).to_python(skip_empty_area=False)
        if texts := [[cell if type(cell) is str else _text(cell) for cell in row] for row in rows]:
            cells = pd.DataFrame(texts, index=range(1, len(texts) + 1), dtype=object)
            yield Grid(f"{name}, sheet {sheet!r}", cells, sheet=sheet)


def _text(cell: object) -> str:
    if isinstance(cell, datetime):  # spreadsheets drift by fractions of a second
        return (cell + timedelta(seconds=0.5)).isoformat(" ", "seconds")
    if isinstance(cell, timedelta):  # how 24:00 is stored
        return "{}:{:02}".format(*divmod(round(cell.total_seconds() / 60), 60))
    return str(cell).removesuffix(".0")


def _of_frame(name: str, table: pd.Series | pd.DataFrame, sheet: str = "") -> Grid:
    column = str(table.name or "price") if table.ndim == 1 else None
    frame = tables.flat(table.rename(column) if column else table)
    header = [""] * frame.shape[1] if [*frame][:2] == [0, 1] else [*map(str, frame)]
    rows = [header, *frame.astype(str).where(frame.notna(), "").to_numpy().tolist()]
    kinds = zip(header, (getattr(kind, "tz", "UTC") for kind in frame.dtypes), strict=True)
    zones: dict[str, Any] = {words(c): zone for c, zone in kinds if str(zone) != "UTC"}
    cells = pd.DataFrame(rows, range(1, len(rows) + 1), dtype=object)
    return Grid(name, cells, "", sheet, zones, column)


def _of_text(name: str, data: bytes, encoding: str | None) -> Grid:
    # Code pages agree on digits, so a wrong one can garble names but not prices.
    candidates = [encoding] if encoding else [tables.unicode_of(data), "cp1252", "latin-1"]
    for candidate in candidates:
        with suppress(UnicodeError, LookupError):
            text = data.decode(candidate).replace("\ufeff", "").replace("\0", "")
            break
    else:
        raise PriceFileError(f"{name}: is not {encoding} text. Pass another encoding=.")
    if not (text := text.replace("\r\n", "\n").replace("\r", "\n")) or text.isspace():
        return Grid(name, pd.DataFrame())
    lines = text[:1_000_000].split("\n", HEAD_ROWS)[:HEAD_ROWS]
    heads = {s: list(csv.reader(lines, delimiter=s, skipinitialspace=True)) for s in "\t;,|"}

    def values_found(separator: str) -> int:
        rows = [row for row in heads[separator] if len(row) > 1][-10:]
        return sum(is_date(cell) or is_number(cell) for row in rows for cell in row[:50])

    separator = max(heads, key=values_found)
    width = max(1, *map(len, heads[separator]))
    if text.count("\n") * width > MAX_CELLS:
        raise PriceFileError(f"{name}: {_TOO_MANY}")
    style = {"na_filter": False, "skipinitialspace": True, "skip_blank_lines": False}
    content = io.BytesIO(text.encode())
    cells = pd.read_csv(content, sep=separator, names=range(width), dtype=object, **style)
    cells = cells.set_axis(range(1, len(cells) + 1))
    return Grid(name, cells, separator, is_guessed=candidate != candidates[0])
