"""From a grid to a long table: its header, the wanted rows and their prices."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from risk_rl.market.reading import spelling
from risk_rl.market.reading.hints import NoMatch, NoPrices, Options, PriceFileError
from risk_rl.market.reading.operators import UNKNOWN, Operator, recognise
from risk_rl.market.reading.price_sheets import PriceSheet
from risk_rl.market.reading.spelling import is_date
from risk_rl.tables.cells import MISSING, each, key, tidy, words
from risk_rl.tables.errors import listing
from risk_rl.tables.headers import HeadedTable, head_of, headed_table, table_under
from risk_rl.tables.numbers import is_number, read_number

TIME_NAME = re.compile(
    r"date|time|hour|period|interval|zeit|datum|fecha|\b(day|dt|ts|mtu|utc|gmt|he|hr|start|end"
    r"|year|month|minute|quarter|tag|stunde|hora|ora|heure|uur|data|dato|epoch|unix)\b"
)
_PRICE_NAME = re.compile(
    r"pri[cjsx]|preis|precio|prezzo|lb?mp|rrp|(/|per) ?([mk] ?wh|megawatt)|^entry per area"
    r"|^(day.?ahead|real.?time|intra.?day|dam?|rtm?)( hourly| auction| ?\(\w{1,3}\))?$"
)
_PLACE = re.compile(r"(region(id)?|area|node|location|point)(name)?$")
_WEATHER = re.compile(r"\btemp(\b|erat)|bulb|\bdew ?(\b|point)|humid|wind ?speed|cloud|irradi|°")
NOT_A_LABEL = re.compile("|".join(x.pattern for x in (TIME_NAME, _WEATHER)))


@dataclass
class PriceTable(HeadedTable):
    grid: PriceSheet
    title: list[str]  # the cells above the header
    operator: Operator
    notes: list[str]  # to warn of

    def sample(self, column: str) -> list[str]:
        """Some cells from all over a column, leaving out those that hold nothing."""
        cells = self.rows[column].to_numpy()
        if len(cells) > 40:
            cells = cells[np.random.default_rng(0).integers(len(cells), size=40)]
        return [cell for cell in map(tidy, cells) if not MISSING.fullmatch(cell)]

    def column(self, wanted: object, option: str) -> str:
        if len(found := _columns_named(wanted, self.rows)) == 1:
            return found[0]
        raise PriceFileError(f"no column is named {wanted!r}. {self.hint(option, self.rows)}")

    def places(self) -> list[str]:
        """The one region or node that all rows are for, if a column says so."""
        named = [name for name in self.rows if _PLACE.search(key(name))]
        return [cells[0] for c in named if len(cells := self.rows[c].unique()) == 1]

    def hint(self, option: str, names: Iterable[str]) -> str:
        return f"Pass {option} one of {listing(x for x in names if not _WEATHER.search(words(x)))}."


def mostly(answers: Iterable[object]) -> bool:
    votes = list(map(bool, answers))
    return sum(votes) > len(votes) / 2


def likeness_to_prices(grid: PriceSheet, wanted: str | None) -> tuple[bool, bool, bool]:
    """Whether it has the wanted column, an operator's header, and any name for prices.

    Notes and weather have none of those over rows of values.
    """
    rows = [*head_of(grid.cells).values()]
    if not mostly(map(_has_values, rows[-len(rows) // 2 :])):
        return False, False, False
    cells = [cell for row in rows[:20] for cell in row]
    is_wanted = wanted is not None and bool(_columns_named(wanted, cells))
    is_named = any(_PRICE_NAME.search(words(cell)) for cell in cells)
    return is_wanted, is_named and recognise(cells) is not UNKNOWN, is_named


def _columns_named(wanted: object, names: Iterable[str]) -> list[str]:
    """Exactly, or else in any spelling, or else as the last key of a column in nested JSON."""
    name, names = tidy(str(wanted)), list(names)
    exact = [x for x in names if x == name]
    alike = [x for x in names if key(x) == key(name)]
    return exact or alike or [x for x in names if key(x.rpartition(".")[2]) == key(name) != ""]


def _has_values(row: list[str]) -> bool:
    return sum(is_date(c) or is_number(c) or spelling.is_clock(c) for c in row[:50]) > 1


def find_table(grid: PriceSheet, options: Options) -> tuple[PriceTable, str]:
    """The table with one wanted price to a row, and the name of the prices' column."""
    grid = replace(grid, cells=_dates_downward(grid.cells))
    head = head_of(grid.cells)
    header, first_values = _find_header(head, options)
    top = first_values if header is None else header
    title = [cell for row in head if row < top for cell in head[row]]
    if header is None:
        operator = recognise(title)
        found = headed_table(grid.cells.loc[first_values:], operator.header.split())
    else:
        operator = recognise(title + head[header])
        units = [n for n in head if header < n < first_values and not any(map(is_date, head[n]))]
        found = table_under(grid, header, units)
    labels, emptied = found.labels, replace(grid, cells=pd.DataFrame())
    table = PriceTable(found.rows, labels, emptied, title, operator, [])
    for name, value in options.where.items():
        if grid.sheet and key(name) == "sheet" and "sheet" not in map(key, labels):
            table.rows = table.rows.assign(sheet=grid.sheet)
        _keep(table, table.column(name, "where="), value)
    if times := _time_headers([] if header is None else list(labels)):
        return table, _stack(table, times, options.price_column and str(options.price_column))
    return table, _price_column(table, options.price_column or grid.column)


def _dates_downward(cells: pd.DataFrame) -> pd.DataFrame:
    """Turn a grid that has a column per day and a row per time of day."""
    if len(cells) < 400 and cells.size and _time_headers(list(cells[0])):
        dated = [number for number, row in head_of(cells).items() if any(map(is_date, row[1:]))]
        if len(dated) == 1 and mostly(map(is_date, cells.loc[dated[0]].iloc[1:])):
            return cells.loc[dated[0] :].T.set_axis(range(1, cells.shape[1] + 1))
    return cells


def _find_header(head: dict[int, list[str]], options: Options) -> tuple[int | None, int]:
    """The row numbers of the header, if there is one, and of the first row of values."""

    def dates(row: list[str]) -> list[bool]:
        return [is_date(cell) for cell in row]

    def likeness_to_header(number: int) -> tuple[int, ...]:
        names = set(head[number]) - {""}
        asked = {key(str(name)) for name in (options.price_column, *options.where) if name}
        timed = any(TIME_NAME.search(words(name)) for name in names)
        known = recognise(names) is not UNKNOWN
        return len(asked & set(map(key, names))), known, len(names) + timed, number

    numbers, candidates = list(head), []
    for number, below in zip(numbers, numbers[1:] + numbers[-1:], strict=True):
        row = head[number]
        if _time_headers(row):
            return number, number + 1
        if _has_values(row) and _has_values(head[below]) and dates(row) == dates(head[below]):
            break
        if not any(dates(row)) and len(set(row) - {""}) > bool(row[0]):  # an index has no name
            candidates.append(number)
    else:  # the first rows may all lack a price
        dated = [number for number in numbers if any(dates(head[number]))]
        if not (dated and candidates and candidates[0] < dated[-1]):
            raise NoPrices("holds no table of times and prices.")
        candidates = [number for number in candidates if number < dated[-1]]
        number = dated[-1]
    if not candidates:
        return None, number
    header = max(candidates, key=likeness_to_header)
    return header, next((n for n in numbers if header < n and _has_values(head[n])), number)


def _time_headers(names: list[str]) -> list[str]:
    """The names that run through a day in a wide table, like HE 1 to HE 24."""
    found = [name for name in names if spelling.is_clock(name)] if len(names) > 22 else []
    times = [np.fmax(x.seconds / spelling.HOUR, x.ordinal) for x in map(spelling.clock, found)]
    steps = np.diff(times)
    in_order = len(found) > 22 and times[0] <= 1 and ((steps > 0) & (steps <= 1)).mean() > 0.85
    return found if in_order else []


def _keep(table: PriceTable, column: str, value: object) -> None:
    wanted = tidy(str(value)).casefold()
    cells, as_number = table.rows[column], read_number(wanted)
    matches = each(cells, lambda x: tidy(x).casefold() == wanted or read_number(x) == as_number)
    table.rows = table.rows[matches == 1]
    if table.rows.empty:
        raise NoMatch(f"no row has {column!r} = {value!r}. Pass where= one of {listing(cells)}.")


def _stack(table: PriceTable, times: list[str], price_column: str | None) -> str:
    """Turn a column per time of day into a row per time of day, and name the prices' column."""
    others = [name for name in table.rows if name not in times]
    if price_column and key(price_column) not in map(key, ["price", *others]):
        # A wide table names its quantities in a column's cells.
        naming = (c for c in others if key(price_column) in map(key, table.rows[c].unique()))
        if (column := next(naming, None)) is None:
            raise PriceFileError("has a column per time of day. Pass where=, not price_column=.")
        _keep(table, column, price_column)
    wide, name = table.rows, "price" if price_column in (None, *others) else str(price_column)
    long = {"period": times * len(wide), name: wide[times].to_numpy().ravel()}
    table.rows = wide[others].iloc[np.repeat(np.arange(len(wide)), len(times))].assign(**long)
    table.labels["period"] = "period " + re.sub(r"\d", " ", table.labels[times[0]])
    return name


def _price_column(table: PriceTable, wanted: str | None) -> str:
    if wanted is not None:
        return table.column(wanted, "price_column=")
    usual = [name for x in table.operator.prices.split() for name in table.rows if key(name) == x]
    if len(usual := [name for name in usual if table.sample(name)] or usual[:1]) > 1:
        table.notes.append(f"{usual[0]!r} was taken. {table.hint('price_column=', usual)}")
    if usual:
        return usual[0]
    samples = {name: table.sample(name) for name in table.labels}
    numeric = [name for name in samples if mostly(map(is_number, samples[name]))]
    possible = [name for name in samples if name in numeric or not samples[name]]
    named = [name for name in possible if _PRICE_NAME.search(table.labels[name])]
    untimed = [name for name in numeric if not NOT_A_LABEL.search(table.labels[name])]
    if len(choices := [name for name in named if samples[name]] or named or untimed) == 1:
        return choices[0]
    hint = table.hint("price_column=", choices or table.rows)
    raise (PriceFileError if choices else NoPrices)(f"the column of prices is unclear. {hint}")
