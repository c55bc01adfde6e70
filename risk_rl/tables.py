"""What a user's file is, told by its content: packed, text, or a table that pandas reads."""

import bz2
import codecs
import gzip
import io
import json
import lzma
import re
from collections.abc import Callable, Iterator
from typing import Any

import pandas as pd

_PACKERS: dict[bytes, Callable] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_NOT_READ = {
    rb"(\xef\xbb\xbf)?\s*<(\?xml|!doctype|html|[\w:]+ xmlns)": "XML or HTML",
    rb"%PDF": "a PDF",
    rb"7z\xbc|Rar!|\x28\xb5\x2f\xfd|.{257}ustar": "a 7z, rar, zstd or tar archive",
    rb"ARROW1|\x89HDF|SQLite format|\x80[\x02-\x05]": "Feather, HDF5, SQLite or a pickle",
}
_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
}
DAMAGE = (OSError, EOFError, lzma.LZMAError)


class UnreadFormat(ValueError):
    """A format that is known, and not read."""


def unpacked(data: bytes, limit: int = -1) -> bytes:
    """Up to `limit` bytes of what gzip, bzip2 or xz holds. Other data comes back as it is."""
    opener = next((opener for mark, opener in _PACKERS.items() if data.startswith(mark)), None)
    return opener(io.BytesIO(data)).read(limit) if opener else data


def unicode_of(data: bytes) -> str:
    """The encoding that `data` has, if it is Unicode at all."""
    if marked := next((name for name, marks in _MARKS.items() if data.startswith(marks)), None):
        return marked
    if data[:100].count(0) > len(data[:100]) / 3:
        return "utf-16-be" if data[0] == 0 else "utf-16-le"
    return "utf-8-sig"


def frame_in(data: bytes) -> pd.DataFrame | None:
    """The table of a Parquet or JSON file, or None for what may be a workbook or plain text."""
    for pattern, name in _NOT_READ.items():
        if re.match(pattern, data[:300], re.DOTALL | re.IGNORECASE):
            raise UnreadFormat(
                f"is {name}, a format that is not read, so no table was found. Export it as CSV, "
                "or read it with pandas and pass the DataFrame."
            )
    if data.startswith(b"PAR1"):
        return pd.read_parquet(io.BytesIO(data))
    encoding = unicode_of(data)
    if not re.match(r'\s*(\{\s*"|\[\s*[\[{])', data[:1000].decode(encoding, "ignore")):
        return None
    text = data.decode(encoding)
    is_lines = re.search(r"\}\s*\n\s*\{", text)
    content = (
        [*map(json.loads, filter(str.strip, text.split("\n")))] if is_lines else json.loads(text)
    )
    return max(_tables_in(content), key=len, default=pd.DataFrame())


def flat(table: pd.DataFrame | pd.Series) -> pd.DataFrame:
    """With an index that means something as columns, and the rows numbered from 0."""
    frame, index = pd.DataFrame(table), table.index
    names = [
        name if name is not None or index.get_level_values(i).dtype.kind in "iu" else "time"
        for i, name in enumerate(index.names)
    ]
    kept = [name for name in names if name is not None and name not in frame]
    return frame.rename_axis(names).reset_index(kept).reset_index(drop=True)


def _tables_in(content: Any) -> Iterator[pd.DataFrame]:
    """An answer from a web service keeps its records, or its columns, somewhere inside."""
    if isinstance(content, list) and all(isinstance(row, dict) for row in content):
        yield pd.json_normalize(content)
    elif isinstance(content, list) and all(isinstance(row, list) for row in content):
        yield pd.DataFrame(content)
    elif isinstance(content, dict) and {"columns", "data"} <= content.keys():  # pandas' "split".
        yield flat(pd.DataFrame(content["data"], content.get("index"), content["columns"]))
    elif isinstance(content, dict):
        columns = {name: x for name, x in content.items() if isinstance(x, list | dict) and x}
        values = [[*x.values()] if isinstance(x, dict) else x for x in columns.values()]
        if len({*map(len, values)}) == 1 and not any(isinstance(x[0], list | dict) for x in values):
            frame = pd.DataFrame(columns)
            is_counted = str(frame.index[0]) == "0"
            yield frame.reset_index(drop=True) if is_counted else flat(frame)
        for inner in columns.values():
            yield from _tables_in(inner)
