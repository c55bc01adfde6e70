"""From tables to one series: overlaps, interval ends and gaps."""

import re
import warnings
from collections.abc import Iterable, Mapping
from datetime import tzinfo
from os import PathLike
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from risk_rl.checks import one_of
from risk_rl.market.intervals import own_lengths, spread_out, usual_steps
from risk_rl.market.reading import zones
from risk_rl.market.reading.files import Grid, Loader, Source
from risk_rl.market.reading.options import NoMatch, NoPrices, Options, PriceFileError, listing
from risk_rl.market.reading.spelling import MISSING, each, is_date, is_number, key, tidy, words
from risk_rl.market.reading.stamps import Stamps, UnknownDateOrder, read_stamps
from risk_rl.market.reading.table import NOT_A_LABEL, Table, find_table, is_notes, read_numbers


class Part(NamedTuple):
    table: Table
    column: str
    prices: np.ndarray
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
    one_of("stamps", stamps or "end", ("start", "end")), one_of("decimal", decimal or ".", [*".,"])
    one_of("unit", unit or "MWh", ("MWh", "kWh"))
    one_of("conflicts", conflicts or "mean", ("first", "last", "mean"))
    zone = zones.zone_named(timezone) if isinstance(timezone, str) else timezone
    options = Options(price_column, where or {}, zone, time_column, stamps, dayfirst, decimal)
    one = path_or_paths
    is_one = isinstance(one, str | PathLike | pd.Series | pd.DataFrame) or hasattr(one, "read")
    parts, notes = _read_parts([one] if is_one else [*one], Loader(encoding), options)  # type: ignore[misc]
    first, rows = parts[0], pd.concat([_rows_of(*numbered) for numbered in enumerate(parts)])
    rows = rows.dropna(subset="time").reset_index(names="position")
    shown = first.stamps.zone or zones.zone_showing(rows, notes)
    rows = _one_per_interval(rows, parts, conflicts, shown)
    if rows["end"].any():
        if len(ends := rows.loc[rows["end"], "time"].to_numpy()) < 2:
            raise PriceFileError(f"{first.name}: one interval's end does not tell its start.")
        lengths = np.r_[usual_steps(np.diff(ends))[0], own_lengths(np.diff(ends))]
        rows.loc[rows["end"], "time"] = ends - lengths
        rows = _one_per_interval(rows.assign(end=False), parts, conflicts, shown)
    starts, values = spread_out(*(rows[name].to_numpy() for name in ("time", "price", "span")))
    index = zones.as_index(starts).tz_localize("UTC").tz_convert(shown)
    prices = pd.Series(values * (1000 if unit == "kWh" else 1), index, name=first.column)
    for note in [*notes, *_doubts(parts, unit), *_gaps(starts, prices)]:
        warnings.warn(note, stacklevel=2)
    market = [first.table.operator.name, *options.where.values(), *first.table.places()]
    prices.attrs = {
        "market": " ".join(dict.fromkeys(map(str, market))).strip(),
        "files": "\n".join(dict.fromkeys(p.name.partition(", sheet ")[0] for p in parts)),
    }
    return prices.dropna()


def _read_parts(sources: list, loader: Loader, options: Options) -> tuple[list[Part], list[str]]:
    """Every table's part of the series, and a note for each grid that was skipped."""
    parts, notes, unmatched, undecided = [], [], [], []
    for source in sources:
        seen, empty, loader.skipped = 0, [], []
        for grid in loader.grids(source):
            seen += 1
            try:
                parts.append(_read_part(grid, options))
            except NoMatch as error:
                unmatched.append(str(error))
            except UnknownDateOrder:
                undecided.append(grid)
            except PriceFileError as error:
                if not (isinstance(error, NoPrices) or is_notes(grid)):
                    raise
                empty.append((grid.cells.size, str(error)))
                loader.skipped.append(f"{grid.name}: no prices were found in it.")
        if len(empty) == seen:
            reasons = [*(reason for _, reason in sorted(empty)[-1:]), *loader.skipped]
            raise PriceFileError(reasons[0] if reasons else f"{source}: holds no CSV or table.")
        notes += [f"Skipped {reason}" for reason in loader.skipped]
    proven = {part.stamps.dayfirst for part in parts} - {None}
    options = options._replace(dayfirst=proven.pop() if len(proven) == 1 else None)
    parts += [_read_part(grid, options) for grid in undecided]
    if not parts:
        raise PriceFileError(unmatched[-1] if unmatched else "no price files were given.")
    return parts, notes


def _read_part(grid: Grid, options: Options) -> Part:
    try:
        table, column = find_table(grid, options)
        prices = read_numbers(table, column, options.decimal)
        if not (priced := np.isfinite(prices)).any():
            raise NoPrices(f"{column!r} holds no price, only {listing(table.rows[column], 3)}.")
        stamps = read_stamps(table, column, priced, options)
        unread = table.rows[column][~priced & np.isfinite(stamps.instants)]
        for row, cell in unread[~each(unread, lambda x: MISSING.fullmatch(tidy(x)), bool)].items():
            fix = "Check decimal=." if is_number(cell) else "Correct or empty it."
            raise PriceFileError(f"row {row}: {cell!r} is not a price. {fix}")
    except PriceFileError as error:
        hint = " If names look garbled, pass encoding=." * (grid.is_guessed and "'" in str(error))
        raise type(error)(f"{grid.name}: {error}{hint}") from None
    return Part(table, column, prices, stamps, grid.name)


def _rows_of(number: int, part: Part) -> pd.DataFrame:
    time, end, span, offset, *_ = part.stamps
    columns = {"time": time, "price": part.prices, "end": end, "span": span, "offset": offset}
    return pd.DataFrame(columns | {"part": number})


def _one_per_interval(
    rows: pd.DataFrame, parts: list[Part], conflicts: str | None, zone: tzinfo
) -> pd.DataFrame:
    """Sorted rows without repeats. A start and an end at one instant are different intervals."""
    if conflicts:
        rows = rows.assign(price=rows.groupby(["time", "end"])["price"].transform(conflicts))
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
    fix = "Check timezone= and time_column=, or pass conflicts='first', 'last' or 'mean'"
    when = pd.Timestamp(pair["time"].iloc[0], unit="s", tz=zone)
    rows = zip(pair["price"], tables, (one, other), strict=True)
    both = ", and ".join(f"{price} in {t.grid.name}, row {row.name}" for price, t, row in rows)
    fix = f"Pick rows with where=: {picks}" if picks else fix
    return PriceFileError(f"two prices for {when}: {both}. {fix}.")


def _doubts(parts: list[Part], unit: str | None) -> list[str]:
    """Each is said once, of the first table that raises it."""
    said = {note: part.name for part in reversed(parts) for note in part.table.notes}
    if len({words(part.column) for part in parts}) > 1:
        said[f"other columns join it: {listing(part.column for part in parts)}."] = parts[0].name
    if all(part.stamps.assumed_starts for part in parts):
        said["its stamps look like ends, and count as starts. Pass stamps='end'."] = parts[0].name
    for table, column, *_, name in parts if unit is None else ():
        cells = (x for c in table.rows if c == column or "unit" in key(c) for x in table.sample(c))
        if re.search("kwh|kilowatt", key(str([table.labels.get(column), *table.title, *cells]))):
            said.setdefault("its prices seem to be per kWh. Pass unit='kWh' or unit='MWh'.", name)
    return [f"{name}: {note}" for note, name in said.items()]


def _gaps(starts: np.ndarray, prices: pd.Series) -> list[str]:
    missing = prices.isna().to_numpy().astype(int)
    absent = np.r_[np.maximum(np.diff(starts) // usual_steps(np.diff(starts)) - 1, 0), 0]
    total, first = int(missing.sum() + absent.sum()), np.argmax(missing + absent > 0)
    return [
        f"The prices have gaps: {total:,} missing interval{'s' * (total > 1)}, the first "
        f"{'at' if missing[first] else 'after'} {prices.index[first]}. Nothing was filled in."
    ] * bool(total)
