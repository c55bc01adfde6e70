"""When each row of a table is: which columns say so, and what they mean."""

import re
from datetime import UTC, timezone, tzinfo
from itertools import pairwise
from typing import NamedTuple
from zoneinfo import ZoneInfo, available_timezones

import numpy as np
import pandas as pd

from risk_rl.market.reading import spelling, zones
from risk_rl.market.reading.dates import midnights
from risk_rl.market.reading.hints import Options, PriceFileError
from risk_rl.market.reading.long_form import TIME_NAME, PriceTable, mostly
from risk_rl.market.reading.spelling import DATE, DAY, HOUR, is_clock, is_date
from risk_rl.tables.cells import each, key, tidy
from risk_rl.tables.errors import listing
from risk_rl.tables.numbers import read_number

_END = re.compile(
    r"\b(end(s|ing|e)?|he|to|until|bis|fin)\b|(hour|time|interval|period)end|\bend(time|date)"
)
_END_NOTE = re.compile(r"(hour|interval|period)s?\W*ending", re.I)
_START = re.compile(r"start|begin|\b(hb|from|von|anfang)\b")
_BOOKKEEPING = re.compile(r"publi|creat|updat|(?<!ex)chang|modif|issue|export|download|\brun\b")
_HOUR = re.compile(r"hour|\b(he|hb|hr|h|stunde|hora|ora|heure|uur)\b")
_PERIOD = re.compile(r"period|interval|quarter|\b(sp|tp)\b")
_ZONE_NOTE = re.compile(r"time ?(?:s|stamps|zone)\W+(?:are )?(?:in )?(.*)")
_SUMMARY = re.compile(r"((grand |sub)?total|summe|sum|average|avg|mean|m(in|ax)(imum)?)\b", re.I)
_RANGE_END = re.compile(r"(?:\S\s(?:-|to)\s|(?:^|\s)h?\d\d?(?::\d\d|h)?-h?(?!.*[-/]))(.*?)h?$")
_SERIAL_DAY_OF_1970 = 25569


class Stamps(NamedTuple):
    instants: np.ndarray  # NaN for a row that has neither a time nor a price
    ends: bool
    spans: np.ndarray  # the length that a row states, or NaN
    offsets: np.ndarray  # from UTC, as a row states it, or NaN
    zone: tzinfo | None  # to show them in, unless only the offsets tell
    dayfirst: bool | None  # if the dates prove it
    assumed_starts: bool


def read_stamps(
    table: PriceTable, price_column: str, priced: np.ndarray, options: Options
) -> Stamps:
    names = [n for n in table.labels if n != price_column and n in table.rows]
    names = [n for n in names if not _BOOKKEEPING.search(table.labels[n])]
    dates, times, label, side, last = _time_cells(table, names, options)
    days, dayfirst = midnights(table, dates, options.dayfirst)
    seconds, counts, offsets, repeat = each(times, spelling.clock).T
    if len(np.unique(offsets)) > 4:  # 00:00-01:00, 01:00-02:00 are ranges
        offsets = np.full(len(days), np.nan)
    for row in table.rows.index[zones.mend_offsets(days + seconds, offsets)][:1]:
        table.notes.append(f"row {row} has another UTC offset than its neighbours, and got theirs.")
    if flag := _named(names, "repeatedhourflag", "repeatedhour", "dstflag"):
        repeat = each(table.rows[flag], lambda cell: key(cell) in ("y", "yes", "true", "1"))
    numbered = np.isfinite(counts).sum() > np.isfinite(seconds).sum()
    if numbered and (minute := _named(names, "minute", "minutes")):
        seconds, numbered = counts * HOUR + 60 * each(table.rows[minute], read_number), False

    valid = np.isfinite(days + (counts if numbered else seconds))
    for position in np.flatnonzero(priced & ~valid):
        row = table.rows.iloc[position]
        if not (any(_SUMMARY.match(tidy(cell)) for cell in row) and (priced & valid).any()):
            raise PriceFileError(f"row {row.name} has a price but no time: {listing(row, 6)}.")
    days, seconds, counts, stated = days[valid], seconds[valid], counts[valid], offsets[valid]
    priced, repeat, marked = priced[valid], repeat[valid] == 1, np.isfinite(stated)
    zone, shown_zone = _zones(table, label, marked.all(), options.timezone)

    is_counted = np.zeros(len(days), bool)
    if numbered:
        counts[_closes_day(days, counts * HOUR) & (counts.max() == 23)] = 24
        if counts.max() == 25:  # some files call the repeated hour 25, and list it in its place
            extra = np.flatnonzero((counts[1:] == 25) & (counts[:-1] <= 4) & (np.diff(days) == 0))
            extra = extra[np.roll(counts, -2)[extra] == counts[extra] + 1]
            counts[extra + 1], repeat[extra + 1] = counts[extra], True
        counts, length = _periods(table, label, side, counts, valid)
        wall, ends = days + (counts - 1) * length, False
        local = zones.period_starts(days, counts, length, zone, repeat, priced)
    else:
        if side == "end within the hour":
            side = "end" if (seconds % HOUR).any() else "start"
        seconds[_closes_day(days, seconds)] = DAY
        ends = side == "end" or bool(side is None and (seconds == DAY).any() and seconds.all())
        wall = days + seconds
        local = wall if marked.all() else zones.localize(wall, zone, repeat, ends)
        if not (ends or marked.any()):
            elapsed = zones.counted_on(days, np.where(priced, seconds, np.nan), zone)
            is_counted = np.isfinite(elapsed)
            local = np.where(is_counted, elapsed, local)
            if last is not None:  # A range from 24:00 is the 25th hour of a day that begins at 0.
                is_extra = (seconds == DAY) & np.isin(days, days[seconds == 0])
                local[is_extra & ~is_counted] = np.nan
    instants = np.full(len(valid), np.nan)
    instants[valid] = np.where(marked, wall - stated, local)
    if (lost := priced & np.isnan(instants[valid])).any():
        raise PriceFileError(
            f"row {table.rows.index[valid][lost][0]} has a price for a time that clocks in {zone} "
            "never show. Pass the right timezone=, like 'UTC+1' if they ignore clock changes."
        )
    if table.operator.pads_spring:  # its hour 2 then falls on the same instant as hour 3
        instants[np.flatnonzero(valid)[:-1][(np.diff(local) == 0) & (np.diff(wall) > 0)]] = np.nan
    spans = np.full(len(valid), np.nan)
    if last is not None and not numbered:
        until, own = _ends(wall, last[valid], dayfirst or options.dayfirst)
        by_zone = np.where(is_counted, local + until - wall, zones.readings(until, zone)[0])
        until = np.where(marked, until - np.where(np.isnan(own), stated, own), by_zone)
        spans[valid] = until - instants[valid]
    fills_days_as_ends = wall.max() % DAY == 0 < wall.min() % DAY <= HOUR
    assumed = fills_days_as_ends and not (side or numbered or ends or marked.any())
    return Stamps(instants, ends, spans, offsets, shown_zone, dayfirst, assumed)


def _time_cells(table: PriceTable, names: list[str], options: Options) -> tuple:
    """Each row's date and time as text, their label, the side that they mark, and any ends."""
    cells, label = _date_cells(table, names, options)
    dates, times = _split_dates(cells)
    side = _side(label)
    if not _has_times(pd.unique(times)) and (column := _clock_column(table, names)):
        label, side = f"{label} {table.labels[column]}", _side(table.labels[column]) or side
        # Spreadsheets often give the date on a day's first row only.
        dates = pd.Series(dates).mask(cells == "").ffill().fillna("").to_numpy(dtype=object)
        cells = times = table.rows[column].replace("", "?").to_numpy()  # "" would be midnight
    last = [name for name in names if _side(table.labels[name]) == "end" != side]
    ends = _spelled_out(table.rows[last[0]].to_numpy()) if last else None
    if _RANGE_END.search(tidy(cells[len(cells) // 2])):
        ends = each(cells, lambda cell: (_RANGE_END.findall(tidy(cell)) or ["?"])[0], object)
    if column := _named(names, "timezone", "tz", "utcoffset"):
        marked = times + " " + table.rows[column].to_numpy()
        times = np.where(each(marked, is_clock, bool), marked, times)
    if " - " in times[0]:
        return dates, times, label, "start", ends
    noted = "end" if _END_NOTE.search(" ".join(table.title)) else None
    return dates, times, label, options.stamps or side or noted or table.operator.stamps, ends


def _ends(wall: np.ndarray, cells: np.ndarray, dayfirst: bool | None) -> tuple:
    """The wall time of each row's end, which may lack a date, and its offset or NaN."""
    dates, times = _split_dates(cells)
    seconds, hours, offsets, _ = each(np.where(dates == "", cells, times), spelling.clock).T
    rest = np.fmax(seconds, hours * HOUR) - wall
    whole = each(dates, lambda text: spelling.day(text, bool(dayfirst))) + rest
    return np.nan_to_num(wall + np.where(abs(whole) <= 7 * DAY, whole, rest % DAY)), offsets


def _closes_day(days: np.ndarray, seconds: np.ndarray) -> np.ndarray:
    """Where 00:00 stands for 24:00, as the last row under its date."""
    same_day = np.diff(days) == 0
    after_evening = np.r_[False, same_day & (seconds[:-1] >= DAY - HOUR)]
    forward = zones.direction(days + seconds) > 0
    return (seconds == 0) & after_evening & np.r_[~same_day, True] & forward


def _named(names: list[str], *keys: str) -> str | None:
    return next((name for name in names if key(name) in keys), None)


def _side(label: str) -> str | None:
    return "start" if _START.search(label) else "end" if _END.search(label) else None


def _split_dates(cells: np.ndarray | list[str]) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's date and the rest. Both repeat, so few distinct texts are left to parse."""
    found = [*map(DATE.match, cells)]
    rests = (x.string[x.end() :] if x else "" for x in found)
    times = [x if (cut := x.find(" - ", 1)) < 0 else x[:cut] + " - 0" for x in rests]  # not its end
    return np.array([x[1] if x else "" for x in found], object), np.array(times, object)


def _has_times(times: np.ndarray) -> bool:
    return any(is_clock(time) and spelling.clock(time).seconds != 0 for time in times)


def _spelled_out(cells: np.ndarray) -> np.ndarray:
    """Spreadsheet serial numbers and Unix times as ISO text; other cells as they are."""
    if not mostly(re.fullmatch(r"[2-6]\d{4}([.,]\d+)?|1\d{9}(\d{3})?(\.0)?", c) for c in cells[:9]):
        return cells
    numbers = each(cells, lambda cell: read_number(cell.replace(",", ".")))
    unix = np.nanmax(numbers) > 1e9
    seconds = np.where(numbers > 1e12, numbers / 1000, numbers)
    seconds = seconds if unix else (numbers - _SERIAL_DAY_OF_1970) * DAY
    known = (seconds >= 0) & (seconds < 5e9)
    texts = np.where(known, seconds, 0).round().astype(np.int64).astype("datetime64[s]")
    return np.where(known, texts.astype(str).astype(object) + ("Z" if unix else ""), cells)


def _date_cells(table: PriceTable, names: list[str], options: Options) -> tuple[np.ndarray, str]:
    """Each row's date, perhaps with a time, and the label that they stand under."""
    if options.time_column is not None:
        name = table.column(options.time_column, "time_column=")
        return _spelled_out(table.rows[name].to_numpy()), table.labels[name]
    ranks = {}
    for name in names:
        label, sample = table.labels[name], np.array(table.sample(name), dtype=object)
        timed = bool(TIME_NAME.search(label))
        sample = _spelled_out(sample) if timed else sample
        if mostly(is_date(cell) and (timed or not cell.isdigit()) for cell in sample):
            times = _split_dates(sample)[1]
            offsets = each(times, lambda time: spelling.clock(time).offset)
            absolute = np.isfinite(offsets).any() or isinstance(zones.zone_in(label), timezone)
            side = {options.stamps or "start": 2, None: 1}.get(_side(label), 0)
            local = np.nan_to_num(offsets).any()  # such offsets keep the zone
            ranks[name] = (_has_times(times), len(set(sample)) > 1, absolute, side, timed, local)
    if best := [name for name in ranks if ranks[name] == max(ranks.values())]:
        if not ranks[best[0]][2] and any(
            table.sample(name) != table.sample(best[0]) for name in best
        ):
            raise PriceFileError(f"several columns hold times. {table.hint('time_column=', best)}")
        return _spelled_out(table.rows[best[0]].to_numpy()), table.labels[best[0]]
    year, month, day = (_named(names, part) for part in ("year", "month", "day"))
    if year and month and day:
        return (table.rows[year] + "-" + table.rows[month] + "-" + table.rows[day]).to_numpy(), ""
    if len(in_title := _dates_in_title(table.title)) == 1:
        return np.full(len(table.rows), in_title.pop(), dtype=object), ""
    raise PriceFileError(f"no column holds dates. {table.hint('time_column=', table.rows)}")


def _dates_in_title(title: list[str]) -> set[str]:
    """Those that fill a cell, unless the cell before says that the file was made on that day."""
    dates = set()
    for before, cell in pairwise(["", *title]):
        is_caption = _BOOKKEEPING.search(before.casefold()) and not re.search(r"\d", before)
        if DATE.fullmatch(date := cell.rpartition(" FOR ")[2]) and not is_caption:
            dates.add(date)
    return dates


def _clock_column(table: PriceTable, names: list[str]) -> str | None:
    """The column that gives the time of day, or numbers the day's periods."""
    ranks = {}
    for name in names:
        label, sample = table.labels[name], table.sample(name)
        if not mostly(is_clock(cell) and not is_date(cell) for cell in sample):
            continue
        written = mostly(re.search(r"\d ?[:-]", cell) for cell in sample)
        counts = set(each(table.rows[name].unique(), lambda cell: spelling.clock(cell).ordinal))
        fills_day = any(counts >= set(range(1, n)) and len(counts) < n + 6 for n in (24, 48, 96))
        evidence = written, bool(_HOUR.search(label)), bool(_PERIOD.search(label)), fills_day
        if any(evidence) and (written or not mostly(re.search(r"\.\d*[1-9]", c) for c in sample)):
            ranks[name] = (written, bool(zones.zone_in(label)), _side(label) == "start", *evidence)
    return max(ranks, key=ranks.__getitem__, default=None)


def _zones(table: PriceTable, label: str, is_marked: bool, given: tzinfo | None) -> tuple:
    """The zone of the stamps that carry no offset, and the zone to show them in."""
    notes = _ZONE_NOTE.search(" ".join(table.title).casefold())
    stated = zones.zone_in(label) or zones.zone_in(notes[1][:12] if notes else "")
    usual = zones.zone_named(table.operator.zone) if table.operator.zone else None
    is_absolute, others = stated == UTC or is_marked, " ".join(table.labels.values())
    written = [x for x in table.rows.iloc[0] if re.fullmatch(r"[A-Z][a-z]+/[A-Z]\w+", x)]
    usual = next((ZoneInfo(x) for x in written if x in available_timezones()), usual)
    local = given or table.grid.zones.get(label) or usual
    local = local or zones.region_in(others if is_absolute else label)
    if not (stated or local or is_marked):
        raise PriceFileError("names no time zone. Pass timezone=, like 'Europe/Berlin' or 'UTC+1'.")
    clocks = [x for x in table.labels.values() if re.search("time|local", x) and _side(x) != "end"]
    is_lost = any(zones.zone_in(x) != UTC and not label.endswith(x) for x in clocks)
    if not local and stated == UTC and is_lost:
        table.notes.append("it has other times, but days are cut in UTC. Pass timezone=.")
    return stated or local or UTC, local or (None if is_marked else stated)


def _periods(
    table: PriceTable, label: str, side: str, counts: np.ndarray, valid: np.ndarray
) -> tuple:
    """Each row's period of the day, counted from 1, and the periods' length."""
    lengths = (m * 60 for m in (60, 30, 15, 5) if abs(counts.max() * m * 60 - DAY) <= HOUR)
    hourly = bool(_HOUR.search(label)) and counts.max() <= 25
    length = HOUR if hourly else (table.operator.minutes or 0) * 60 or next(lengths, 0)
    if not length:
        raise PriceFileError(f"{counts.max():.0f} periods leave their length unclear. Give a day.")
    if counts.min() == 0:
        counts = counts + (side != "end")
    elif side == "start" and counts.max() * length < DAY:
        counts = counts + 1
    elif counts.max() < 24 and not (side or table.operator.zone or _PERIOD.search(label)):
        raise PriceFileError("the hours include neither 0 nor 24. Pass stamps='start' or 'end'.")
    for name, own in table.labels.items() if length == HOUR else ():
        if _PERIOD.search(own) and own not in label and name in table.rows:
            parts = each(table.rows[name], read_number)[valid]
            if 1 <= parts.min() <= parts.max() <= 12:
                per_hour = 60 // table.operator.minutes if table.operator.minutes else parts.max()
                if per_hour in (2, 4, 6, 12):
                    return (counts - 1) * per_hour + parts, int(HOUR // per_hour)
    return counts, length
