"""From a path or an open file to its sheets: folders, archives, and formats told by content."""

import bz2
import csv
import gzip
import io
import lzma
import os
import re
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path, PurePath
from typing import IO, Any, TypeAlias

import pandas as pd
import pyarrow
from python_calamine import CalamineError

from risk_rl.support.memory import TooLargeError
from risk_rl.tables import dataframes, delimited, json_tables, workbooks
from risk_rl.tables.errors import NoSuchFile, TableError, UnreadFormat
from risk_rl.tables.limits import Budget
from risk_rl.tables.sheets import Frame, TextSheet

Source: TypeAlias = str | os.PathLike[str] | IO | pd.Series | pd.DataFrame

_PACKERS: dict[bytes, Callable] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9]": bz2.open,
    rb"\xfd7zXZ": lzma.open,
    rb"\x28\xb5\x2f\xfd": lambda file: pyarrow.CompressedInputStream(file, "zstd"),
}
_ZIP, _TAR = rb"PK\x03\x04|PK\x05\x06", rb".{257}ustar(\0|  )"
_OLD_EXCEL, _PARQUET = rb"\xd0\xcf\x11\xe0", rb"PAR1"
_NOT_READ = {
    rb"(?i)(\xef\xbb\xbf)?\s*<(\?xml|!doctype|html|[\w:]+ xmlns)": "XML or HTML",
    rb"%PDF": "a PDF",
    rb"7z\xbc|Rar!": "a 7z or rar archive",
    rb"ARROW1|\x89HDF|SQLite format|\x80[\x02-\x05]": "Feather, HDF5, SQLite or a pickle",
}
_SUFFIX = re.compile(
    r"\.(csv|tsv|txt|xls[xmb]?|ods|zip|tar|t?gz|bz2|xz|zst|jsonl?|parquet|xml|\d)", re.I
)
_DAMAGE = (
    *(ValueError, OSError, EOFError, RuntimeError, csv.Error, CalamineError),
    *(zipfile.BadZipFile, tarfile.TarError, zlib.error, lzma.LZMAError, pyarrow.ArrowException),
)


def is_file_or_folder(source: object) -> bool:
    return isinstance(source, str | os.PathLike) or callable(getattr(source, "read", None))


class Loader:
    """Reads the files of one call, within one size limit, and lists those that it `skipped`."""

    def __init__(self, sense: delimited.Sense, encoding: str | None = None) -> None:
        self._sense, self._encoding = sense, encoding
        self._budget = Budget()
        self.skipped: list[str] = []

    def sheets(self, source: Source) -> Iterator[TextSheet | Frame]:
        if isinstance(source, pd.Series | pd.DataFrame):
            yield Frame(f"the {type(source).__name__}", "", source)
        elif hasattr(source, "read"):
            yield from self._in_file(str(getattr(source, "name", "the open file")), source)
        elif not isinstance(source, str | os.PathLike):
            raise TypeError(f"pass paths, open files, Series or DataFrames, not {type(source)}")
        elif (path := Path(source).expanduser()).is_dir():
            for file in filter(self._is_wanted, sorted(path.iterdir())):
                yield from self.sheets(file)
        elif path.exists():
            with path.open("rb") as opened:
                yield from self._in_file(str(path), opened)
        else:
            raise NoSuchFile(f"{path}: no such file or folder.")

    def _is_wanted(self, path: PurePath) -> bool:
        is_hidden = path.name.startswith((".", "~$"))
        if not (is_hidden or _SUFFIX.fullmatch(path.suffix)):
            self.skipped.append(f"{path}: is a folder, or not named as a table. Pass it by itself.")
        return not is_hidden and bool(_SUFFIX.fullmatch(path.suffix))

    def _in_file(self, name: str, file: Any) -> Iterator[TextSheet | Frame]:
        """Whatever goes wrong in here gets the file's name, once."""
        try:
            encoding = "utf-8" if isinstance(file.read(0), str) else self._encoding
            data = self._unpacked(file)
            if _begins(data, _TAR) or (_begins(data, _ZIP) and not workbooks.is_zipped_book(data)):
                self._budget.refund(len(data))
                yield from self._in_archive(name, data)
            else:
                yield from self._in_bytes(name, data, encoding)
        except UnreadFormat as error:
            self.skipped.append(f"{name}: {error}")
        except (TableError, TooLargeError) as error:
            is_named = str(error).startswith(f"{name}/")  # By a member of this archive.
            raise TableError(str(error) if is_named else f"{name}: {error}") from error.__cause__
        except MemoryError:
            raise TableError(f"{name}: its size fills the memory. Read less at once.") from None
        except _DAMAGE as error:
            fix = "If it is damaged or cut short, export or copy it again."
            raise TableError(f"{name}: cannot be read: {str(error).strip()}. {fix}") from error

    def _unpacked(self, file: Any) -> bytes:
        data = self._budget.read(file)
        if not data and file.seekable():  # It was read before.
            file.seek(0)
            data = self._budget.read(file)
        for mark, opener in _PACKERS.items():
            if _begins(data, mark):
                self._budget.refund(len(data))
                return self._unpacked(opener(io.BytesIO(data)))
        return data

    def _in_archive(self, name: str, data: bytes) -> Iterator[TextSheet | Frame]:
        open_member: Callable
        if _begins(data, _ZIP):
            zipped = zipfile.ZipFile(io.BytesIO(data))
            members, open_member = [x for x in zipped.namelist() if x[-1:] != "/"], zipped.open
        else:
            tar = tarfile.TarFile(fileobj=io.BytesIO(data))
            members, open_member = [x.name for x in tar if x.isfile()], tar.extractfile
        for member in sorted(members):
            path = f"{name}/{member}"
            if len(members) == 1 or self._is_wanted(PurePath(path)):
                yield from self._in_file(path, open_member(member))

    def _in_bytes(
        self, name: str, data: bytes, encoding: str | None
    ) -> Iterator[TextSheet | Frame]:
        for mark, kind in _NOT_READ.items():
            if _begins(data, mark):
                raise UnreadFormat(
                    f"is {kind}, a format that is not read, so no table was found. Export it as "
                    "CSV, or read it with pandas and pass the DataFrame."
                )
        if _begins(data, _ZIP):
            workbooks.require_room_to_unzip(data, self._budget)
            yield from workbooks.sheets_in(name, data)
        elif _begins(data, _OLD_EXCEL):
            yield from workbooks.sheets_in(name, data)
        elif _begins(data, _PARQUET):
            yield Frame(name, "", dataframes.read_parquet(data, self._budget))
        else:
            content, is_guessed = delimited.decoded(data, encoding)
            if json_tables.is_json(content):
                yield from json_tables.frames_in(name, content)
            else:
                yield delimited.grid_of(name, content, self._sense, is_guessed)


def _begins(data: bytes, mark: bytes) -> bool:
    return re.match(mark, data, re.DOTALL) is not None
