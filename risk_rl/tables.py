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
    rb"7z\xbc|Rar!|\x28\xb5\x2f\xfd|.{257}ustar(\0|  )": "a 7z, rar, zstd or tar archive",
    rb"ARROW1|\x89HDF|SQLite format|\x80[\x02-\x05]": "Feather, HDF5, SQLite or a pickle",
}
_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
}
_SHARED = re.compile(r"unit|time_?zone", re.IGNORECASE)
DAMAGE = (OSError, EOFError, lzma.LZMAError)


class UnreadFormat(ValueError):
    """A format that is known, and not read."""


def unpacked(data: bytes, limit: int) -> bytes:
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


def frames_in(data: bytes) -> dict[str, pd.DataFrame] | None:
    """The tables of a Parquet or JSON file by key, or None for a workbook or plain text."""
    for pattern, name in _NOT_READ.items():
        if re.match(pattern, data[:300], re.DOTALL | re.IGNORECASE):
            raise UnreadFormat(
                f"is {name}, a format that is not read, so no table was found. Export it as CSV, "
                "or read it with pandas and pass the DataFrame."
            )
    if data.startswith(b"PAR1"):
        return {"": pd.read_parquet(io.BytesIO(data))}
    encoding = unicode_of(data)
    if not re.match(r'\s*(\{\s*"|\[\s*[\[{])', data[:1000].decode(encoding, "ignore")):
        return None
    text = data.decode(encoding)
    is_lines = re.search(r"\}\s*\n\s*\{", text)
    content = (
        [*map(json.loads, filter(str.strip, text.split("\n")))] if is_lines else json.loads(text)
    )
    found = dict(_tables_in(content, ""))
    # A list of one record is seldom a table, unless there is no other.
    return {key: x for key, x in found.items() if len(x) > 1} or found or {"": pd.DataFrame()}


def flat(table: pd.DataFrame | pd.Series) -> pd.DataFrame:
    """With an index that means something as columns, and the rows numbered from 0."""
    frame, index = pd.DataFrame(table), table.index
    frame = frame.set_axis(
        [" ".join(map(str, c)) if isinstance(c, tuple) else c for c in frame], axis=1
    )
    for i, name in reversed([*enumerate(index.names)]):
        level = index.get_level_values(i)
        if name is None and level.dtype.kind in "iu" and index.nlevels > 1:
            name = "hour" if i and level.max() <= 25 else f"level {i}"
        elif name is None and level.dtype.kind not in "iu":
            name = "time" if level.dtype.kind == "M" or index.nlevels == 1 else f"level {i}"
        if name is not None and name not in frame:
            frame.insert(0, name, level)
    return frame.reset_index(drop=True)


def _tables_in(content: Any, path: str) -> Iterator[tuple[str, pd.DataFrame]]:
    """An answer from a web service keeps its records, or its columns, somewhere inside."""
    if not (content and isinstance(content, list | dict)):
        return
    items = dict(enumerate(content)) if isinstance(content, list) else content
    if (frame := _as_table(content)) is not None:
        yield path, frame
        return
    # What is said of all rows stands beside them.
    shared = {str(k): x for k, x in items.items() if _SHARED.search(str(k)) and isinstance(x, str)}
    for key, inner in items.items():
        for name, frame in _tables_in(inner, f"{path}.{key}".lstrip(".")):
            yield name, frame.assign(**{k: x for k, x in shared.items() if k not in frame})


def _as_table(content: list | dict) -> pd.DataFrame | None:
    if isinstance(content, list):
        are_records = all(isinstance(row, dict) for row in content)
        if are_records and not _holds_table(content[0]):
            return pd.json_normalize(content)
        return pd.DataFrame(content) if all(isinstance(row, list) for row in content) else None
    if "data" in content and content.keys() & {"columns", "index"}:  # pandas' "split"
        names = content.get("columns", [content.get("name") or "price"])
        return flat(pd.DataFrame(content["data"], content.get("index"), names))
    if all(re.match(r"\d{4}", key) for key in content):  # A row for each time.
        frame = pd.DataFrame.from_dict(content, "index")
        return flat(frame.rename(columns={0: "price"}))
    columns = {name: x for name, x in content.items() if isinstance(x, list | dict) and x}
    values = [[*x.values()] if isinstance(x, dict) else x for x in columns.values()]
    if len({*map(len, values)}) != 1 or any(isinstance(y, list | dict) for x in values for y in x):
        return None
    frame = pd.DataFrame(columns | {k: x for k, x in content.items() if _SHARED.search(k)})
    return frame.reset_index(drop=True) if str(frame.index[0]) == "0" else flat(frame)


def _holds_table(record: dict) -> bool:
    return any(
        _holds_table(x) if isinstance(x, dict) else isinstance(x, list) and len(x) > 12
        for x in record.values()
    )
