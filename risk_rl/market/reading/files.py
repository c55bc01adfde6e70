"""From paths to grids of text cells: folders, zips, workbooks, encodings and separators."""

import codecs
import csv
import io
import re
import zipfile
import zlib
from collections.abc import Iterator
from datetime import datetime, timedelta
from pathlib import Path, PurePath
from typing import NamedTuple

import pandas as pd
from python_calamine import CalamineError, CalamineWorkbook

from risk_rl.market.reading.options import PriceFileError
from risk_rl.market.reading.spelling import is_date, is_number

MAX_BYTES = 1_000_000_000
MAX_CELLS = 100_000_000  # also the workbook reader's own limit
MAX_ZIP_DEPTH = 3
HEAD_ROWS = 100  # the separator and the header must show within these
_TOO_MANY_CELLS = (
    f"is over the size limit of {MAX_CELLS:,} cells. Delete needless rows and columns."
)
_SUFFIX = re.compile(r"\.(csv|tsv|txt|xls[xmb]?|ods|zip|\d)", re.I)
_DAMAGE = (zipfile.BadZipFile, zlib.error, CalamineError, csv.Error, pd.errors.ParserError)
_UNREADABLE = (*_DAMAGE, OSError, EOFError, RuntimeError)


class Grid(NamedTuple):
    name: str
    cells: pd.DataFrame  # text, indexed by the row numbers that a spreadsheet shows
    separator: str = ""
    sheet: str = ""


class Loader:
    """Reads the files of one call, within one size limit."""

    def __init__(self, paths: list[Path], encoding: str | None) -> None:
        self.encoding = encoding
        self.size = 0
        self.files = {path: _files_in(path) for path in paths}
        for file in (file for files in self.files.values() for file in files):
            self._count(str(file), file)

    def grids(self, path: Path) -> Iterator[Grid]:
        for file in self.files[path]:
            yield from self._grids(str(file), file, depth=0)

    def _count(self, name: str, source: Path | io.BytesIO) -> None:
        """Add the unpacked size, which a zip's directory tells without unpacking anything."""
        try:
            with zipfile.ZipFile(source) as archive:
                self.size += sum(member.file_size for member in archive.infolist())
        except _UNREADABLE:
            self.size += source.stat().st_size if isinstance(source, Path) else 0
        if self.size > MAX_BYTES:
            raise PriceFileError(
                f"{name}: the files unpack to more than the size limit of {MAX_BYTES / 1e6:,.0f} "
                "MB. Export fewer locations, or read fewer files at once."
            )

    def _grids(self, name: str, source: Path | bytes, depth: int) -> Iterator[Grid]:
        try:
            data = source.read_bytes() if isinstance(source, Path) else source
            if data.startswith(b"\xd0\xcf\x11\xe0"):  # the old Excel format
                yield from _sheets(name, data)
            elif data.startswith((b"PK\x03\x04", b"PK\x05\x06")):
                yield from self._unzip(name, data, depth)
            else:
                yield _split(name, _decode(name, data, self.encoding))
        except _UNREADABLE as error:
            cause = _TOO_MANY_CELLS if "Cell limit" in str(error) else f"cannot be read: {error}"
            raise PriceFileError(f"{name}: {cause.strip()}") from error

    def _unzip(self, name: str, data: bytes, depth: int) -> Iterator[Grid]:
        if depth > MAX_ZIP_DEPTH:
            raise PriceFileError(f"{name}: zips are nested too deeply. Unpack them first.")
        if depth:
            self._count(name, io.BytesIO(data))
        archive = zipfile.ZipFile(io.BytesIO(data))
        members = archive.namelist()
        if {"[Content_Types].xml", "content.xml"}.isdisjoint(members):
            for member in sorted(m for m in members if _may_hold_prices(PurePath(m))):
                yield from self._grids(f"{name}/{member}", archive.read(member), depth + 1)
        else:
            yield from _sheets(name, data)


def _may_hold_prices(path: PurePath) -> bool:
    return bool(_SUFFIX.fullmatch(path.suffix)) and not path.name.startswith((".", "~$"))


def _files_in(path: Path) -> list[Path]:
    if path.is_dir():
        return sorted(file for file in path.iterdir() if file.is_file() and _may_hold_prices(file))
    if not path.is_file():
        raise PriceFileError(f"{path}: no such file or folder.")
    return [path]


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


def _decode(name: str, data: bytes, encoding: str | None) -> str:
    if encoding:
        candidates = [encoding]
    elif data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        candidates = ["utf-32"]
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        candidates = ["utf-16"]
    elif data[:100].count(0) > len(data[:100]) / 3:
        candidates = ["utf-16-be" if data[0] == 0 else "utf-16-le"]
    else:  # code pages agree on digits, so a wrong one can garble names but not prices
        candidates = ["utf-8", "cp1252", "latin-1"]
    for candidate in candidates:
        try:
            return data.decode(candidate).replace("\ufeff", "").replace("\0", "")
        except (UnicodeError, LookupError):
            continue
    raise PriceFileError(f"{name}: is not {candidates[0]} text. Pass another encoding=.")


def _split(name: str, text: str) -> Grid:
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    if not text or text.isspace():
        return Grid(name, pd.DataFrame())
    lines = text[:1_000_000].split("\n", HEAD_ROWS)[:HEAD_ROWS]
    heads = {s: list(csv.reader(lines, delimiter=s, skipinitialspace=True)) for s in "\t;,|"}

    def values_found(separator: str) -> int:
        rows = [row for row in heads[separator] if len(row) > 1][-10:]
        return sum(is_date(cell) or is_number(cell) for row in rows for cell in row[:50])

    separator = max(heads, key=values_found)
    width = max(1, *map(len, heads[separator]))
    if text.count("\n") * width > MAX_CELLS:
        raise PriceFileError(f"{name}: {_TOO_MANY_CELLS}")
    cells = pd.read_csv(
        io.BytesIO(text.encode()),
        sep=separator,
        names=range(width),
        dtype=object,
        na_filter=False,
        skipinitialspace=True,
        skip_blank_lines=False,
    )
    return Grid(name, cells.set_axis(range(1, len(cells) + 1)), separator)
