"""From tables to one series: overlaps, interval ends and gaps."""

import warnings
from collections.abc import Iterable, Mapping
from dataclasses import replace
from datetime import tzinfo
from os import PathLike
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from risk_rl.market.reading import zones
from risk_rl.market.reading.files import Grid, Loader
from risk_rl.market.reading.options import (
    NoMatch,
    NoPrices,
    Options,
    PriceFileError,
    UnknownDateOrder,
    listing,
)
from risk_rl.market.reading.spelling import HOUR, MISSING, each, is_date, is_number, tidy, words
from risk_rl.market.reading.stamps import Stamps, read_stamps
from risk_rl.market.reading.table import TIME_NAME, Table, find_table, read_numbers


class Part(NamedTuple):
    table: Table
    column: str
    prices: np.ndarray
    stamps: Stamps


def read_prices(
    path_or_paths: str | PathLike[str] | Iterable[str | PathLike[str]],
    price_column: str | None = None,
    where: Mapping[str, object] | None = None,
    timezone: str | tzinfo | None = None,
    *,
    time_column: str | None = None,
    stamps: Literal["start", "end"] | None = None,
    dayfirst: bool | None = None,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
) -> pd.Series:
    """Read prices as an ascending float series, indexed by time-zone-aware interval starts.

    Every option is needed only when the files leave it open, and the error then asks for it.

    Args:
        path_or_paths: CSV, TSV, Excel or zip files, or folders of them; 1 GB in all, unpacked.
        price_column: The name of the column of prices.
        where: The rows to keep, like ``{"Name": "N.Y.C."}``. ``"sheet"`` picks a workbook's sheet.
        timezone: The zone of unmarked stamps and of the result, like "Europe/Berlin" or "UTC+10".
            It never shifts stamps that state their own zone or offset.
        time_column: The name of the column of stamps or dates.
        stamps: Whether a stamp is the start or the end of its interval.
        dayfirst: Whether 01/02/2024 is in February.
        decimal: The decimal mark.
        encoding: The code page of text files, like "cp932".

    Raises:
        PriceFileError: A file is unusable or ambiguous, or one interval has two prices.

    Warns:
        UserWarning: Intervals have no price. They are left out, never filled.
    """
    if stamps not in (None, "start", "end"):
        raise ValueError(f"stamps must be 'start' or 'end', not {stamps!r}")
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', not {decimal!r}")
    zone = zones.zone_named(timezone) if isinstance(timezone, str) else timezone
    options = Options(price_column, where or {}, zone, time_column, stamps, dayfirst, decimal)
    given = [path_or_paths] if isinstance(path_or_paths, str | PathLike) else path_or_paths
    paths = [Path(path).expanduser() for path in given]
    if not paths:
        raise PriceFileError("no price files were given.")

    parts, notes = _read_parts(paths, Loader(paths, encoding), options)
    rows = _merge(parts)
    if rows["end"].any():
        ends = rows.loc[rows["end"], "time"].to_numpy()
        rows.loc[rows["end"], "time"] = ends - _lengths(ends, parts[0].table.name)
        rows = _one_per_interval(rows, parts)
    index = zones.as_index(rows["time"].to_numpy()).tz_localize("UTC")
    prices = pd.Series(
        rows["price"].to_numpy(), index.tz_convert(parts[0].stamps.zone), name="price"
    )
    if all(part.stamps.assumed_starts for part in parts):
        notes.append(
            f"{parts[0].table.name}: the stamps run from just after midnight to midnight, as "
            "interval ends do, but were read as starts. Pass stamps='end' or stamps='start'."
        )
    for note in notes + _gaps(rows["time"].to_numpy(), prices):
        warnings.warn(note, stacklevel=2)
    return prices.dropna()


def _read_parts(
    paths: list[Path], loader: Loader, options: Options
) -> tuple[list[Part], list[str]]:
    """Every table's part of the series, and a note for each grid that was skipped."""
    parts, notes, unmatched, undecided = [], [], [], []
    for path in paths:
        seen, empty = 0, []
        for grid in loader.grids(path):
            seen += 1
            try:
                parts.append(_read_part(grid, options))
            except NoPrices as error:
                empty.append(str(error))
            except NoMatch as error:
                unmatched.append(str(error))
            except UnknownDateOrder:
                undecided.append(grid)
        if len(empty) == seen:
            raise PriceFileError(empty[0] if empty else f"{path}: holds no CSV or Excel table.")
        notes += [f"Skipped {reason}" for reason in empty]
    proven = {part.stamps.dayfirst for part in parts} - {None}
    options = replace(options, dayfirst=proven.pop() if len(proven) == 1 else None)
    parts += [_read_part(grid, options) for grid in undecided]
    if not parts:
        raise PriceFileError(unmatched[0])
    return parts, notes


def _read_part(grid: Grid, options: Options) -> Part:
    try:
        table, column = find_table(grid, options)
        prices = read_numbers(table, column, options.decimal)
        priced = np.isfinite(prices)
        if not priced.any():
            raise NoPrices(f"{column!r} holds no price, only {listing(table.rows[column], 3)}.")
        stamps = read_stamps(table, column, priced, options)
        unread = table.rows[column][~priced & np.isfinite(stamps.instants)]
        unread = unread[~each(unread, lambda cell: bool(MISSING.fullmatch(tidy(cell))), bool)]
        if len(unread):
            mixed = " Check decimal=." if is_number(unread.iloc[0]) else " Correct or empty it."
            raise PriceFileError(
                f"row {unread.index[0]}: {unread.iloc[0]!r} is not a price.{mixed}"
            )
    except PriceFileError as error:
        raise type(error)(f"{grid.name}: {error}") from None
    return Part(table, column, prices, stamps)


def _merge(parts: list[Part]) -> pd.DataFrame:
    frames = [
        pd.DataFrame({"time": stamps.instants, "price": prices, "end": stamps.ends, "part": number})
        for number, (_, _, prices, stamps) in enumerate(parts)
    ]
    rows = pd.concat(frames).dropna(subset="time").reset_index(names="position")
    return _one_per_interval(rows, parts)


def _one_per_interval(rows: pd.DataFrame, parts: list[Part]) -> pd.DataFrame:
    """Sorted rows without repeats. A start and an end at one instant are different intervals."""
    rows = rows.iloc[np.lexsort((rows["price"], rows["end"], rows["time"]))]
    time, end, price = (rows[name].to_numpy() for name in ("time", "end", "price"))
    repeats = (time[1:] == time[:-1]) & (end[1:] == end[:-1])
    if (clashes := repeats & (np.abs(np.diff(price)) > 1e-9 * np.abs(price[1:]))).any():
        raise _two_prices(rows.iloc[clashes.argmax() :].head(2), parts)
    return rows[np.r_[True, ~repeats]].copy()


def _two_prices(pair: pd.DataFrame, parts: list[Part]) -> PriceFileError:
    tables = [parts[number].table for number in pair["part"]]
    one, other = (t.rows.iloc[p] for t, p in zip(tables, pair["position"], strict=True))
    shared = one.index.intersection(other.index).drop([p.column for p in parts], errors="ignore")
    differing = [c for c in shared if one[c] != other[c] and not TIME_NAME.search(words(c))]
    labels = [c for c in differing if not (is_number(one[c]) or is_date(one[c]))]
    labels = labels or [c for c in differing if one[c].isdigit() and other[c].isdigit()]
    choices = [f"{c!r} is one of {listing(x for t in tables for x in t.rows[c])}" for c in labels]
    fix = (
        f"Pick rows with where=: {'; '.join(choices)}."
        if choices
        else ("Remove one, check timezone= and time_column=, or pass where={'sheet': ...}.")
    )
    when = zones.as_index(pair["time"].to_numpy()).tz_localize("UTC")[0]
    return PriceFileError(
        f"two prices for {when.tz_convert(parts[0].stamps.zone)}: "
        f"{pair['price'].iloc[0]} in {tables[0].name}, row {one.name}, and "
        f"{pair['price'].iloc[1]} in {tables[1].name}, row {other.name}. {fix}"
    )


def _usual_steps(times: np.ndarray) -> np.ndarray:
    """The resolution around each step between stamps, since markets change theirs."""
    steps = pd.Series(np.diff(times))
    run_length = steps.groupby((steps.diff() != 0).cumsum()).transform("size")
    steady = steps.where((run_length >= 6) & (steps <= HOUR))
    return np.fmax(steady.ffill(), steady.bfill()).fillna(steps.mode().min()).to_numpy()


def _lengths(ends: np.ndarray, name: str) -> np.ndarray:
    """An interval starts where the one before it ended, unless a gap lies between."""
    if len(ends) < 2:
        raise PriceFileError(f"{name}: one interval's end does not tell when it starts.")
    steps, usual = np.diff(ends), _usual_steps(ends)
    return np.r_[usual[0], np.where(steps < 2 * usual, steps, usual)]


def _gaps(starts: np.ndarray, prices: pd.Series) -> list[str]:
    missing = prices.isna().to_numpy().astype(int)
    absent = np.r_[np.maximum(np.diff(starts) // _usual_steps(starts) - 1, 0), 0]
    if not (total := int(missing.sum() + absent.sum())):
        return []
    first = np.flatnonzero(missing + absent)[0]
    return [
        f"The prices have gaps: {total:,} missing interval{'s' * (total > 1)}, the first "
        f"{'at' if missing[first] else 'after'} {prices.index[first]}. Nothing was filled in."
    ]
