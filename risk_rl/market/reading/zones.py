"""From wall-clock times to instants, through clock changes. Both are seconds since 1970."""

import re
from datetime import UTC, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from risk_rl.market.reading.hints import PriceFileError
from risk_rl.market.reading.spelling import DAY, HOUR

_FIXED = r"(?:\b(?:utc|gmt)|(?:utc|gmt)\b)(?: ?([-+])(\d\d?)(?::?(\d\d))?)?"
_EUROPE = {"ces?t": "Brussels", "ees?t": "Athens", "wet": "Lisbon", "bst": "London"}
_USA = {"eastern": "New_York", "central": "Chicago", "mountain": "Denver", "pacific": "Los_Angeles"}
_STATED = {rf"\b{name}\b": f"Europe/{city}" for name, city in _EUROPE.items()}
_REGIONS = _STATED | {rf"\b{name} time": f"America/{city}" for name, city in _USA.items()}


def region_in(label: str, regions: dict[str, str] = _REGIONS) -> tzinfo | None:
    return next((ZoneInfo(zone) for name, zone in regions.items() if re.search(name, label)), None)


def zone_in(label: str) -> tzinfo | None:
    """The zone that a column's name states."""
    if (region := region_in(label, _STATED)) or not (fixed := re.search(_FIXED, label)):
        return region
    sign, hours, minutes = fixed.groups("0")
    offset = timedelta(hours=int(hours) % 24, minutes=int(minutes))
    return timezone(-offset if sign == "-" else offset) if offset else UTC


def zone_named(name: str) -> tzinfo:
    offset = re.sub(r"^(?=[-+])", "utc", name.strip().lower())
    if re.fullmatch(_FIXED, offset) and (fixed := zone_in(offset)):
        return fixed
    try:
        return ZoneInfo(name.strip())
    except (KeyError, ValueError, OSError):
        raise PriceFileError(f"unknown timezone {name!r}; try 'Asia/Tokyo' or 'UTC+9'.") from None


def zone_showing(rows: pd.DataFrame, notes: list[str]) -> tzinfo:
    """A zone whose clocks have the rows' offsets, or else the lowest of those."""
    times, offsets = rows[["time", "offset"]].dropna().to_numpy().T
    zone: tzinfo = timezone(timedelta(seconds=offsets.min() * (abs(offsets.min()) < DAY)))
    if offsets.min() < offsets.max():
        known = map(ZoneInfo, ["Europe/London", *_REGIONS.values(), "Australia/Sydney"])
        zone = next((z for z in known if all((readings(times + offsets, z) == times).any(0))), zone)
        notes.append(f"The offsets name no zone, so days are cut in {zone}. Pass timezone=.")
    return zone


def mend_offsets(wall: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """Give a row its neighbours' offset where the clock runs evenly through it, and list those."""
    steps, jumps = np.diff(wall), np.diff(offsets)
    is_even = (steps[1:] == steps[:-1]) & (abs(steps[1:]) <= HOUR) & (steps[1:] != 0)
    odd = np.flatnonzero(is_even & (jumps[1:] == -jumps[:-1]) & (jumps[1:] != 0)) + 1
    offsets[odd] = offsets[odd - 1]
    return odd


def as_index(seconds: np.ndarray) -> pd.DatetimeIndex:
    return pd.DatetimeIndex(seconds.astype(np.int64).astype("datetime64[s]")).as_unit("us")


def readings(wall: np.ndarray, zone: tzinfo) -> np.ndarray:
    """The (2, n) first and last instants at which clocks show `wall`; NaN if they skip it."""
    codes, quarters = pd.factorize(wall // 900 * 900)  # clocks change on the quarter-hour
    naive = as_index(quarters)
    offsets = []
    for summer in (True, False):
        local = naive.tz_localize(zone, ambiguous=np.full(len(naive), summer), nonexistent="NaT")
        offsets.append((local.tz_convert(None) - naive).total_seconds().to_numpy())
    return wall + np.sort(offsets, axis=0)[:, codes]


def direction(wall: np.ndarray) -> int:
    """1 if the rows run forward in time, -1 if backward, 0 if they are in no order."""
    moves = np.sign(np.diff(wall))
    return int(np.sign(moves.sum())) if abs(moves.sum()) >= 0.6 * np.abs(moves).sum() else 0


def localize(wall: np.ndarray, zone: tzinfo, repeat: np.ndarray, ends: bool) -> np.ndarray:
    """Instants, NaN where clocks skip. `repeat` flags rows as a repeated hour's second pass."""
    both = readings(wall, zone)
    if ends:
        # An interval that ends at a clock change is stamped by the old clock or by the new one.
        # Whichever stamp comes twice in autumn tells which.
        by_old_clock = readings(wall - 1, zone) + 1
        twice = pd.Index(wall).duplicated(keep=False) | repeat
        new, old = both[0] < both[1], by_old_clock[0] < by_old_clock[1]
        prefer_new = (twice & new & ~old).any() and not (twice & old & ~new).any()
        first, fallback = (both, by_old_clock) if prefer_new else (by_old_clock, both)
        both = np.where(np.isnan(first), fallback, first)
    unclear = both[0] < both[1]
    second = repeat & unclear
    # A flag that is also set on ordinary rows means something else, such as summer time.
    if unclear.any() and (not second.any() or (repeat & ~unclear).any()):
        order = direction(wall)
        times = pd.Series(wall[unclear] * (order or 1))
        if not order and times.duplicated().any():
            raise PriceFileError(
                f"{as_index(wall[unclear])[0]} comes twice as the clocks go back, and the rows are "
                "in no order that tells which is first. Export them in order, or with UTC offsets."
            )
        times = times.iloc[:: order or 1].abs()
        passes = times.groupby(times)
        went_back = times < times.groupby((times + HOUR * 3) // DAY).cummax()
        later = (passes.cumcount() % 2 == 1) | (went_back & (passes.transform("size") == 1))
        second[unclear] = later.sort_index().to_numpy() & bool(order)
    return np.where(second, both[1], both[0])


def counted_on(days: np.ndarray, seconds: np.ndarray, zone: tzinfo) -> np.ndarray:
    """The instants of starts that count on from midnight through a clock change, else NaN.

    Such a day's starts are evenly spaced from 00:00, and the last is one step short of its 23 or
    25 hours. Those that follow the clock skip or repeat an hour instead.
    """
    midnight, next_midnight = _day_edges(days, zone)
    lengths, instants = next_midnight - midnight, np.full(len(days), np.nan)
    for day in np.unique(days[lengths != DAY]):
        rows = (days == day) & np.isfinite(seconds)
        starts, n_rows = np.unique(seconds[rows], return_counts=True)
        steps = np.diff(starts, append=lengths[days == day][0])
        if len(starts) > 1 and starts[0] == 0 and np.ptp(steps) == np.ptp(n_rows) == 0:
            instants[rows] = midnight[rows] + seconds[rows]
    return instants


def _day_edges(days: np.ndarray, zone: tzinfo) -> list[np.ndarray]:
    """The instants at which each day begins and ends, also where clocks skip midnight."""
    return [np.fmin(readings(x, zone)[0], readings(x - 1, zone)[1] + 1) for x in (days, days + DAY)]


def period_starts(
    days: np.ndarray,
    counts: np.ndarray,
    length: int,
    zone: tzinfo,
    repeat: np.ndarray,
    priced: np.ndarray,
) -> np.ndarray:
    """The starts of periods numbered from 1 each day; NaN for one that its day does not have.

    When clocks change, some files count on from midnight (1 to 23 or 25) and others follow the
    clock (up to 24, skipping or repeating a number). Each day's numbers show which.
    """
    midnight, next_midnight = _day_edges(days, zone)
    # Wide tables keep empty cells for hours that a day does not have.
    by_day = pd.Series(np.where(priced, counts, np.nan)).groupby(days)
    first, last, distinct, size = (
        by_day.transform(summary).to_numpy() for summary in ("min", "max", "nunique", "count")
    )
    unbroken = (distinct == last - first + 1) & (distinct == size)
    is_counted_on = (last * length > DAY) | (
        (last * length < DAY) & unbroken & ((next_midnight - midnight < DAY) | (length < HOUR))
    )
    ends = midnight + counts * length
    ends[ends > next_midnight] = np.nan
    by_clock = np.full(len(days), np.nan)
    rows = ~is_counted_on & (counts * length <= DAY) & (priced | ~repeat)
    by_clock[rows] = localize((days + counts * length)[rows], zone, repeat[rows], ends=True)
    return np.where(is_counted_on, ends, by_clock) - length
