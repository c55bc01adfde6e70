"""The tables in JSON. An answer from a web service keeps them somewhere inside."""

import json
import re
from collections.abc import Iterator
from typing import Any, TypeAlias

import pandas as pd

from risk_rl.tables.dataframes import frame_of
from risk_rl.tables.errors import TableError
from risk_rl.tables.sheets import Frame

_SHARED = re.compile(r"unit|time_?zone", re.I)  # Keys beside a table that hold for all its rows.
_ROW_KEY = re.compile(r"\d{4}|\d+$")  # A time, or a row's number.
_LONGEST_CELL = 12  # A longer list within a record is a table of its own.

Values: TypeAlias = pd.DataFrame | pd.Series


def is_json(text: str) -> bool:
    return re.match(r'\s*(\{\s*"|\[\s*[\[{])', text) is not None


def frames_in(name: str, text: str) -> Iterator[Frame]:
    content, lines = _parsed(text)
    found = dict(_tables_in(content, "")) or {"": frame_of([content])}
    headers = [set(pd.DataFrame(values)) for values in found.values() if len(values) > 1]
    for key, values in found.items():
        # A list of one record is seldom a table, unless it is like another, or there is no other.
        if not headers or set(pd.DataFrame(values)) in headers:
            yield Frame(name, key, values, lines if len(values) == len(lines) else None)


def _parsed(text: str) -> tuple[Any, list[int]]:
    """The content, and if it has a record on each line, the numbers of those."""
    if not re.search(r"\}\s*\n\s*\{", text) or text.lstrip().startswith("["):
        return _loaded(text, 1), []
    lines = {number: line for number, line in enumerate(text.split("\n"), 1) if line.strip()}
    return [_loaded(line, number) for number, line in lines.items()], list(lines)


def _loaded(text: str, first_line: int) -> Any:
    try:
        return json.loads(text)
    except json.JSONDecodeError as error:
        place = f"row {first_line + error.lineno - 1}, column {error.colno}"
        fix = "Correct it, or if it was cut short, copy it again."
        raise TableError(f"cannot be read as JSON at {place}: {error.msg}. {fix}") from None


def _tables_in(content: Any, path: str) -> Iterator[tuple[str, Values]]:
    if not (content and isinstance(content, list | dict)):
        return
    table = _of_rows(content) if isinstance(content, list) else _of_mapping(content)
    if table is not None:
        yield path, table
        return
    items = dict(enumerate(content)) if isinstance(content, list) else content
    shared = {str(k): x for k, x in items.items() if _SHARED.search(str(k)) and isinstance(x, str)}
    for key, inner in items.items():
        for name, values in _tables_in(inner, f"{path}.{key}".lstrip(".")):
            yield name, _with(shared, values)


def _with(shared: dict[str, str], values: Values) -> Values:
    if not shared:
        return values
    frame = values.to_frame(values.name or "value") if values.ndim == 1 else values
    return frame.assign(**{key: x for key, x in shared.items() if key not in frame})


def _of_rows(rows: list) -> Values | None:
    if all(isinstance(row, dict) for row in rows) and not _holds_table(rows[0]):
        return frame_of([dict(_fields(row, "")) for row in rows])
    return frame_of(rows) if all(isinstance(row, list) for row in rows) else None


def _of_mapping(content: dict) -> Values | None:
    if "data" in content and "columns" in content:  # pandas' "split"
        return pd.DataFrame(content["data"], content.get("index"), content["columns"], object)
    if "data" in content and "index" in content:
        return pd.Series(content["data"], content["index"], object, content.get("name"))
    if all(map(_ROW_KEY.match, content)):
        return _by_row(content)
    return _by_column(content)


def _by_row(content: dict) -> Values | None:
    if not any(map(_is_nested, content.values())):
        return _numbered(pd.Series(content, dtype=object))
    if any(isinstance(row, list) and any(map(_is_nested, row)) for row in content.values()):
        return None  # It has a table for each month, say.
    table = _of_rows(list(content.values()))
    return None if table is None else _numbered(table.set_axis(list(content)))


def _by_column(content: dict) -> Values | None:
    columns = {name: x for name, x in content.items() if _is_nested(x) and x}
    cells = [list(x.values()) if isinstance(x, dict) else x for x in columns.values()]
    is_plain = [not any(_is_nested(x) and len(x) > 1 for x in column) for column in cells]
    has_records = any(isinstance(cell, dict) for column in cells for cell in column)
    # Beside a plain column of their own length, lists are cells. Alone, they are a table's rows.
    if len({*map(len, cells)}) != 1 or has_records or not any(is_plain):
        return None
    return _numbered(frame_of(columns | {k: x for k, x in content.items() if _SHARED.search(k)}))


def _numbered(values: Values) -> Values:
    """Without keys that only count the rows."""
    return values.reset_index(drop=True) if str(values.index[0]) == "0" else values


def _fields(record: dict, prefix: str) -> Iterator[tuple[str, Any]]:
    """A record within a record gives the columns "outer.inner"."""
    for key, value in record.items():
        if isinstance(value, dict):
            yield from _fields(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value


def _is_nested(value: object) -> bool:
    return isinstance(value, list | dict)


def _holds_table(record: dict) -> bool:
    return any(isinstance(x, list) and len(x) > _LONGEST_CELL for _, x in _fields(record, ""))
