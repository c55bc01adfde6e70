"""From a grid to the table under its header: without titles, units, comments and empty rows."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from risk_rl.tables.cells import tidy, words
from risk_rl.tables.delimited import too_many_cells
from risk_rl.tables.sheets import HEAD_ROWS, TextSheet


@dataclass
class HeadedTable:
    rows: pd.DataFrame  # Text under the header's names, indexed by row number.
    labels: dict[str, str]  # Each column's name and units, as `words`.


def head_of(cells: pd.DataFrame) -> dict[int, list[str]]:
    """The first rows that are not empty, by row number. The header is among them."""
    rows = cells.head(HEAD_ROWS).itertuples(name=None)
    return {number: list(map(tidy, row)) for number, *row in rows if "".join(row).strip()}


def table_under(grid: TextSheet, header: int, units: Sequence[int]) -> HeadedTable:
    """`header` and `units` are row numbers."""
    head = head_of(grid.cells)
    body = grid.cells.loc[header + 1 :].drop(list(units))
    body = body[~_rows_equal_to(body, grid.cells.loc[header])]  # As where files were joined.
    table = headed_table(body, head[header], [head[number] for number in units])
    if grid.separator == ",":
        n_named = max(i for i, name in enumerate(head[header], 1) if name)
        unnamed = table.rows.iloc[:, n_named:].stack()
        for row, _ in unnamed.index[unnamed.astype(str).str.fullmatch(r"[\d.]+")]:
            raise too_many_cells(row)
    return table


def headed_table(
    body: pd.DataFrame, names: Sequence[str], units: Sequence[list[str]] = ()
) -> HeadedTable:
    """A name that is missing or taken gets its place added, as in "column 3"."""
    labels: dict[str, str] = {}
    for position in range(body.shape[1]):
        name = unique = names[position] if position < len(names) else ""
        while not unique or unique in labels:
            unique = f"{unique} column {position + 1}".strip()
        labels[unique] = words(" ".join([name, *(row[position] for row in units)]))
    return HeadedTable(body[~_holds_nothing(body)].set_axis(list(labels), axis=1), labels)


def _rows_equal_to(body: pd.DataFrame, row: pd.Series) -> np.ndarray:
    return (body.to_numpy() == row.to_numpy()).all(axis=1)


def _holds_nothing(body: pd.DataFrame) -> np.ndarray:
    """Whether each row is empty, or has only a comment in its first cell."""
    cells = body.to_numpy()
    is_void = (cells[:, 1:] == "").all(axis=1)
    is_void[is_void] = [cell.strip()[:1] in ("", "#") for cell in cells[is_void, 0]]
    return is_void
