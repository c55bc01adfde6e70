"""Finding a log's columns among the sheets of a file, under their titles."""

import re
from dataclasses import dataclass

import pandas as pd

from risk_rl.model.columns import NAMES, NEEDED, Transitions, role_of
from risk_rl.tables.cells import MISSING
from risk_rl.tables.dataframes import flat, frame_of
from risk_rl.tables.delimited import too_many_cells
from risk_rl.tables.errors import TableError, listing
from risk_rl.tables.headers import head_of, table_under
from risk_rl.tables.numbers import is_number
from risk_rl.tables.sheets import Frame, TextSheet
from risk_rl.tables.sources import Loader, is_file_or_folder

_ROW_COUNTER = re.compile(r"(unnamed: \d+|index|column 1|#)?", re.I)  # As pandas saves its index.
_IN_BRACKETS = re.compile(r"\(\D*\)|\[\D*\]")


class NoLog(TableError):
    """A sheet holds no log. The sheets beside it still may."""


@dataclass(frozen=True, eq=False)
class LogSheet:
    source: TextSheet | Frame
    rows: pd.DataFrame  # Under the user's own names, indexed by row number.
    names: dict[str, str]  # Of the columns, by role.

    def error(self, message: str) -> TableError:
        return TableError(_at(self.source, message))


def sheets_of(transitions: Transitions, notes: list[str]) -> list[LogSheet]:
    """Those that hold the log. Every other sheet, file and column is named in `notes`."""
    loader, found, empty = Loader(_roles_found), [], []
    if is_file_or_folder(transitions):
        sources = list(loader.sheets(transitions))
    else:
        sources = [Frame("", "", frame_of(transitions))]
    for source in sources:
        try:
            found.append(_log_in(source, notes))
        except NoLog as error:
            empty.append(_at(source, error))
        except TableError as error:
            raise TableError(_at(source, error)) from None
    if not found:
        raise TableError("\n".join(empty + loader.skipped) or f"{transitions}: holds no table")
    notes += [f"Skipped {reason}" for reason in empty + loader.skipped]
    if len(found) > 1:
        _require_same_roles(found)
        joined = listing(sheet.source.sheet or sheet.source.file for sheet in found)
        fix = "to use only some, read those with pandas and pass the DataFrame"
        notes.append(f"{found[0].source.file}: {joined} are joined into one log; {fix}")
    return found


def _at(source: TextSheet | Frame, message: object) -> str:
    return f"{source.name}: {message}" if source.name else str(message)


def _roles_in(row: list[str]) -> set[str]:
    return {role for role in map(role_of, row) if role}


def _roles_found(rows: list[list[str]]) -> tuple[int, int]:
    """The right separator leaves a row with the most names of a log's columns."""
    return max(len(_roles_in(row)) for row in rows), min(map(len, filter(None, rows)), default=0)


def _log_in(source: TextSheet | Frame, notes: list[str]) -> LogSheet:
    if isinstance(source, TextSheet):
        rows = _rows_under_header(source)
    else:
        rows = flat(pd.DataFrame(source.values)).set_axis(source.row_numbers)
        _require_roles(list(rows))
        rows = rows.dropna(how="all")
    names = _names_by_role(list(rows))
    if rows.empty:
        raise NoLog("the transitions have no rows")
    unused = [
        name
        for name, column in rows.items()
        if not role_of(name) and not _ROW_COUNTER.fullmatch(str(name)) and _is_filled(column)
    ]
    if unused:
        fix = f"drop them, or rename any that mean one of {', '.join(NAMES)}"
        notes.append(_at(source, f"the columns {unused} are not used; {fix}"))
    if isinstance(source, TextSheet) and source.is_guessed:
        labels = (x for role in ("state", "action") for x in rows[names[role]].unique())
        if accented := next((label for label in labels if not label.isascii()), None):
            fix = f"if labels such as {accented!r} look garbled, save it as UTF-8"
            notes.append(_at(source, f"is not UTF-8, and was read as Windows-1252; {fix}"))
    return LogSheet(source, rows, names)


def _is_filled(column: pd.Series) -> bool:
    return any(not isinstance(cell, str) or cell.strip() for cell in column)


def _rows_under_header(grid: TextSheet) -> pd.DataFrame:
    if not (head := head_of(grid.cells)):
        raise NoLog("is empty, so the transitions have no rows")

    def likeness_to_header(row: int) -> tuple[int, int]:
        roles = _roles_in(head[row])
        return len(roles.intersection(NEEDED)), len(roles)

    header = max(head, key=likeness_to_header)
    names = [name for name in head[header] if name]
    _require_roles(names)
    _names_by_role(names)  # Before the table makes equal names differ.
    units = [header + 1] if _are_units(head.get(header + 1), head[header]) else []
    rows = table_under(grid, header, units).rows
    n_named = head[header].index(names[-1]) + 1
    if grid.separator and len(rows) and (rows.iloc[:, n_named:] != "").all().any():
        raise too_many_cells(rows.index[0])  # The names may stand over the wrong columns.
    return rows


def _are_units(row: list[str] | None, header: list[str]) -> bool:
    """Whether it has neither a number, nor a state or an action."""
    if row is None or any(map(is_number, row)):
        return False
    named = zip(header, row, strict=True)
    labels = [cell for name, cell in named if role_of(name) in ("state", "action")]
    return all(MISSING.fullmatch(cell) or _IN_BRACKETS.fullmatch(cell) for cell in labels)


def _require_roles(names: list) -> None:
    if missing := [role for role in NEEDED if role not in _roles_in(names)]:
        others = ", ".join(role for role in NAMES if role not in NEEDED)
        raise NoLog(
            f"the transitions lack the columns {missing}, and have [{listing(names)}]; they need "
            f"state, action and reward (a cost is a negative one), and may have {others}"
        )


def _names_by_role(names: list) -> dict[str, str]:
    found: dict[str, str] = {}
    for name in names:
        if (role := role_of(name)) in found:
            raise TableError(f"the columns {found[role]!r} and {name!r} both mean {role}; drop one")
        if role:
            found[role] = name
    return found


def _require_same_roles(sheets: list[LogSheet]) -> None:
    first = sheets[0]
    for other in sheets[1:]:
        if differing := sorted(first.names.keys() ^ other.names.keys()):
            raise TableError(
                f"only one of {first.source.name} and {other.source.name} has the columns "
                f"{differing}; give them the same ones, or read one with pandas and pass that"
            )
