"""Every source of prices as grids of text, so that dates and numbers are read in one way."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import tzinfo
from typing import Any

import pandas as pd

from risk_rl.market.reading.spelling import is_date
from risk_rl.support.memory import require_memory
from risk_rl.tables.cells import words
from risk_rl.tables.dataframes import flat
from risk_rl.tables.numbers import is_number
from risk_rl.tables.sheets import Frame, TextSheet
from risk_rl.tables.sources import Loader, Source

_LAST_HOUR = 25
_MEMORY_PER_ROW, _MEMORY_PER_CELL = 500, 100  # In bytes, for the text and the times read from it.


@dataclass(frozen=True, eq=False)
class PriceSheet(TextSheet):
    """With what a DataFrame or a Series knows, and its text does not."""

    zones: dict[str, tzinfo] = field(default_factory=dict)  # Of its columns, by their `words`.
    column: str | None = None  # A Series' name.


def values_found(rows: list[list[str]]) -> tuple[int]:
    """The right separator leaves the most dates and numbers."""
    last_rows = [row for row in rows if len(row) > 1][-10:]
    return (sum(is_date(cell) or is_number(cell) for row in last_rows for cell in row[:50]),)


def price_sheets_in(loader: Loader, source: Source) -> Iterator[PriceSheet]:
    for sheet in loader.sheets(source):
        yield _of_frame(sheet) if isinstance(sheet, Frame) else PriceSheet(**vars(sheet))


def _of_frame(sheet: Frame) -> PriceSheet:
    values = sheet.values
    column = str(values.name or "price") if values.ndim == 1 else None
    frame = values.to_frame(column) if column else values
    frame = flat(frame.rename_axis(_level_names(frame.index)))
    n_bytes = _MEMORY_PER_ROW * len(frame) + _MEMORY_PER_CELL * frame.size
    require_memory(n_bytes, f"{sheet.name}: its {len(frame):,} rows", "read less at once")
    header = [""] * frame.shape[1] if [*frame][:2] == [0, 1] else [*map(str, frame)]
    rows = [header, *frame.astype(str).where(frame.notna(), "").to_numpy().tolist()]
    numbers = [min(sheet.row_numbers, default=0) - 1, *sheet.row_numbers]
    kinds = zip(header, (getattr(kind, "tz", "UTC") for kind in frame.dtypes), strict=True)
    zones: dict[str, Any] = {words(name): zone for name, zone in kinds if str(zone) != "UTC"}
    cells = pd.DataFrame(rows, numbers, dtype=object)
    return PriceSheet(sheet.file, sheet.sheet, cells, zones=zones, column=column)


def _level_names(index: pd.Index) -> list:
    """An index without a name may still hold the times. One that only counts the rows gets none."""
    names = list(index.names)
    for i in (i for i, name in enumerate(index.names) if name is None):
        level = index.get_level_values(i)
        is_whole = level.dtype.kind in "iu"
        if index.nlevels == 1:
            name = None if is_whole else "time"
        elif is_whole and i and level.max() <= _LAST_HOUR:
            name = "hour"
        else:
            name = "time" if level.dtype.kind == "M" else f"level {i}"
        names[i] = f"level {i}" if name and name in names else name
    return names
