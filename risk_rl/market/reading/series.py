"""From tables to one series: overlaps, interval ends and gaps."""

import re
import warnings
from collections.abc import Iterable, Iterator, Mapping
from datetime import UTC, tzinfo
from itertools import groupby
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from risk_rl.market.intervals import gaps_in, own_lengths, spread_out, usual_steps
from risk_rl.market.reading import zones
from risk_rl.market.reading.dates import UnknownDateOrder
from risk_rl.market.reading.hints import NoMatch, NoPrices, Options, PriceFileError
from risk_rl.market.reading.long_form import NOT_A_LABEL, PriceTable, find_table, likeness_to_prices
from risk_rl.market.reading.price_sheets import PriceSheet, price_sheets_in, values_found
from risk_rl.market.reading.spelling import is_date
from risk_rl.market.reading.stamps import Stamps, read_stamps
from risk_rl.support.checks import one_of
from risk_rl.support.memory import TooLargeError
from risk_rl.tables.cells import MISSING, each, key, tidy, words
from risk_rl.tables.errors import TableError, listing
from risk_rl.tables.numbers import is_number, numbers_in
from risk_rl.tables.sources import Loader, Source, is_file_or_folder

_WHICH_MARK = "Pass decimal='.' or decimal=','."
_NO_LABEL = "Check timezone= and time_column=, or pass conflicts='first' (or last, or mean)"


class Part(NamedTuple):
    table: PriceTable
    column: str
    rows: pd.DataFrame
    stamps: Stamps
    name: str


def read_prices(
    path_or_paths: Source | Iterable[Source],
    price_column: str | None = None,
    where: Mapping[str, object] | None = None,
    timezone: str | tzinfo | None = None,
    *,
    time_column: str | None = None,
    stamps: Literal["start", "end"] | None = None,
    dayfirst: bool | None = None,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
    unit: Literal["MWh", "kWh"] | None = None,
    conflicts: Literal["first", "last", "mean"] | None = None,
) -> pd.Series:
    """Read prices as an ascending float series, indexed by time-zone-aware interval starts.

    It takes files, folders, open files, Series and DataFrames. An option is needed only when they
    leave it open, and a `PriceFileError` or a warning then asks for it. Gaps are never filled.

    Args:
        where: The rows to keep, like ``{"Name": "N.Y.C."}``. ``"sheet"`` picks a workbook's sheet.
        timezone: Of unmarked stamps and of the result. It never shifts a stamp that has an offset.
        stamps: Whether a stamp is the start or the end of its interval.
        dayfirst: Whether 01/02/2024 is in February.
        unit: What the file's prices are for. Those per kWh are multiplied by 1000.
        conflicts: What to keep where an interval has several prices.
    """
    one_of("stamps", stamps or "end", ("start", "end"))
    one_of("decimal", decimal or ".", (".", ","))
    one_of("unit", unit or "MWh", ("MWh", "kWh"))
    one_of("conflicts", conflicts or "mean", ("first", "last", "mean"))
    zone = zones.zone_named(timezone) if isinstance(timezone, str) else timezone
    options = Options(price_column, where or {}, zone, time_column, stamps, dayfirst, decimal)
    one: Any = path_or_paths
    is_one = isinstance(one, pd.Series | pd.DataFrame) or is_file_or_folder(one)
    loader = Loader(values_found, encoding)
    try:
        parts, notes = _read_parts([one] if is_one else [*one], loader, options)
    except (TableError, TooLargeError) as error:
        raise PriceFileError(str(error)) from error.__cause__
    first, rows = parts[0], pd.concat([part.rows.assign(part=i) for i, part in enumerate(parts)])
    rows = rows.dropna(subset="time").reset_index(names="position")
    known = sorted(filter(None, (part.stamps.zone for part in parts)), key=lambda x: x == UTC)
    shown = known[0] if known else zones.zone_showing(rows, notes)
    rows = _distinct(rows, parts, conflicts, shown)
    if rows["end"].any():
        if len(ends := rows.loc[rows["end"], "time"].to_numpy()) < 2:
            raise PriceFileError(f"{first.name}: one interval's end does not tell its start.")
        usual = usual_steps(ends)
        rows.loc[rows["end"], "time"] = ends - np.r_[usual[0], own_lengths(ends, usual)]
        rows = _distinct(rows.assign(end=False), parts, conflicts, shown)
    starts, values = spread_out(*(rows[name].to_numpy() for name in ("time", "price", "span")))
    index = zones.as_index(starts).tz_localize("UTC").tz_convert(shown)
    prices = pd.Series(values * (1000 if unit == "kWh" else 1), index, name=first.column)
    notes += _doubts(parts, unit or getattr(one, "attrs", {}).get("unit"))
    for note in notes + gaps_in(prices):
        warnings.warn(note, stacklevel=2)
    market = [first.table.operator.name, *options.where.values(), *first.table.places()]
    prices.attrs = {
        "unit": unit and "MWh",
        "market": " ".join(dict.fromkeys(map(str, market))).strip(),
        "files": "\n".join(dict.fromkeys(part.table.grid.file for part in parts)),
    }
    return prices.dropna()


def _read_parts(sources: list, loader: Loader, options: Options) -> tuple[list[Part], list[str]]:
    """Every table's part of the series, and a note for each grid that was skipped."""
    parts, notes, unmatched, undecided = [], [], {}, []
    for source in sources:
        seen, empty, loader.skipped = 0, [], []
        for grid in _price_sheets(loader, source, options):
            seen += 1
            try:
                parts.append(_read_part(grid, options))
            except NoPrices as error:
                empty.append(str(error))
            except NoMatch as error:
                unmatched[grid.name] = str(error)
            except UnknownDateOrder:
                undecided.append(grid)
            except TableError as error:  # The fix may be to read another sheet.
                others = [x for x in loader.skipped if x.startswith(f"{grid.file}, sheet ")]
                lines = [*(f"Skipped {reason}" for reason in others), str(error)]
                raise PriceFileError("\n".join(lines)) from None
        if len(empty) == seen:
            raise PriceFileError([*empty, *loader.skipped, f"{source}: holds no CSV or table."][0])
        notes += [f"Skipped {reason}" for reason in (*empty, *loader.skipped)]
    if files := [name for name in unmatched if ", sheet " not in name]:
        notes.append(f"Skipped {listing(files, 3)}: no row matches where=.")
    proven = {part.stamps.dayfirst for part in parts} - {None}
    options = options._replace(dayfirst=proven.pop() if len(proven) == 1 else None)
    parts += [_read_part(grid, options) for grid in undecided]
    if not parts:
        tried = f" No other matches: {listing([*unmatched][1:], 12)}." * (len(unmatched) > 1)
        raise PriceFileError([*unmatched.values(), "no price files were given."][0] + tried)
    return parts, notes


def _price_sheets(loader: Loader, source: Source, options: Options) -> Iterator[PriceSheet]:
    """Of a workbook, the sheet that is asked for, or else those that are most like prices."""
    asked = {key(str(x)) for name, x in options.where.items() if key(name) == "sheet"}
    for _, group in groupby(price_sheets_in(loader, source), lambda grid: grid.file):
        grids = list(group)
        kept = [grid for grid in grids if key(grid.sheet) in asked] or _likeliest(grids, options)
        fix = "other sheets are more like prices. To read it, pass where={'sheet': ...}."
        loader.skipped += [f"{x.name}: {fix}" for x in grids if not (asked or x in kept)]
        yield from kept


def _likeliest(grids: list[PriceSheet], options: Options) -> list[PriceSheet]:
    if len(grids) == 1:
        return grids
    likeness = [likeness_to_prices(grid, options.price_column) for grid in grids]
    return [grid for grid, own in zip(grids, likeness, strict=True) if own == max(likeness)]


def _read_part(grid: PriceSheet, options: Options) -> Part:
    try:
        table, column = find_table(grid, options)
        prices = numbers_in(table.rows, column, grid.separator, options.decimal, _WHICH_MARK)
        if not (priced := np.isfinite(prices)).any():
            raise NoPrices(f"{column!r} holds no price, only {listing(table.rows[column], 3)}.")
        stamps = read_stamps(table, column, priced, options)
        unread = table.rows[column][~priced & np.isfinite(stamps.instants)]
        for row, cell in unread[~each(unread, lambda x: MISSING.fullmatch(tidy(x)), bool)].items():
            fix = "Check decimal=." if is_number(cell) else "Correct or empty it."
            raise PriceFileError(f"row {row}: {cell!r} is not a price. {fix}")
    except TableError as error:
        hint = " If names look garbled, pass encoding=." * (grid.is_guessed and "'" in str(error))
        raise type(error)(f"{grid.name}: {error}{hint}") from None
    rows = pd.DataFrame(dict(zip(("time", "end", "span", "offset"), stamps, strict=False)))
    return Part(table, column, rows.assign(price=prices), stamps, grid.name)


def _distinct(rows: pd.DataFrame, parts: list[Part], keep: str | None, zone: tzinfo) -> Any:
    """Sorted rows without repeats. A start and an end at one instant are different intervals."""
    if keep:
        rows = rows.assign(price=rows.groupby(["time", "end"])["price"].transform(keep))
    rows = rows.iloc[np.lexsort((rows["price"], ~rows["end"], rows["time"]))]
    time, end, price = (rows[name].to_numpy() for name in ("time", "end", "price"))
    repeats = (time[1:] == time[:-1]) & (end[1:] == end[:-1])
    if (clashes := repeats & (np.abs(np.diff(price)) > 1e-9 * np.abs(price[1:]))).any():
        raise _two_prices(rows.iloc[clashes.argmax() :].head(2), parts, zone)
    return rows[np.r_[True, ~repeats]].copy()


def _two_prices(pair: pd.DataFrame, parts: list[Part], zone: tzinfo) -> PriceFileError:
    tables = [parts[number].table for number in pair["part"]]
    one, other = (t.rows.iloc[p] for t, p in zip(tables, pair["position"], strict=True))
    shared = one.index.intersection(other.index).drop([p.column for p in parts], errors="ignore")
    differing = [c for c in shared if one[c] != other[c] and not NOT_A_LABEL.search(words(c))]
    labels = [c for c in differing if not (is_number(one[c]) or is_date(one[c]))]
    codes = [c for c in differing if one[c].isdigit() and other[c].isdigit()]
    choices = {c: [x for t in tables for x in t.rows[c]] for c in labels or codes}
    if tables[0].grid.sheet != tables[1].grid.sheet and not labels:
        choices = {"sheet": [part.table.grid.sheet for part in parts]}
    picks = "; ".join(f"{name!r} is one of {listing(cells)}" for name, cells in choices.items())
    fix = f"Pick rows with where=: {picks}" if picks else _NO_LABEL
    when = pd.Timestamp(pair["time"].iloc[0], unit="s", tz=zone)
    rows = zip(pair["price"], tables, (one, other), strict=True)
    both = ", and ".join(f"{price} in {t.grid.name}, row {row.name}" for price, t, row in rows)
    return PriceFileError(f"two prices for {when}: {both}. {fix}.")


def _doubts(parts: list[Part], unit: str | None) -> list[str]:
    """Each is said once, of the first table that raises it."""
    said = {note: part.name for part in reversed(parts) for note in part.table.notes}
    if len({words(part.column) for part in parts}) > 1:
        said[f"{listing(p.column for p in parts)} are joined. Pass price_column=."] = parts[0].name
    if all(part.stamps.assumed_starts for part in parts):
        said["its stamps look like ends, and count as starts. Pass stamps='end'."] = parts[0].name
    for table, column, *_, name in parts if unit is None else ():
        label, cells = table.labels.get(column, ""), table.rows.iloc[[0, -1]].to_numpy().ravel()
        words_near = key(label if "mwh" in key(label) else " ".join([label, *table.title, *cells]))
        if re.search("kwh|kwt|kilowatt|квт|千瓦", words_near):
            said.setdefault("its prices seem to be per kWh. Pass unit='kWh' or unit='MWh'.", name)
    return [f"{name}: {note}" for note, name in said.items()]
