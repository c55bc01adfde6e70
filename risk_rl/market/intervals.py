"""From a series of prices to intervals: their lengths, their gaps and the local clock."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

HOUR = pd.Timedelta(hours=1)
SHORTEST_HISTORY_DAYS = 3
_ROUND_STEPS = [60 * minutes for minutes in (5, 10, 15, 20, 30, 60)]


def checked(name: str, prices: Any) -> pd.Series:
    """`prices` as floats without NaN, which counts as a gap."""
    if not isinstance(prices, pd.Series) or not isinstance(prices.index, pd.DatetimeIndex):
        raise TypeError(f"{name} must be a pandas Series indexed by time; read_prices makes one")
    if prices.index.tz is None:
        raise ValueError(f"{name} has no time zone; give it one with .tz_localize(...)")
    if not (prices.index.is_monotonic_increasing and prices.index.is_unique):
        raise ValueError(
            f"{name} must be ascending, with one price for each time; sort or merge it"
        )
    prices = prices.dropna()
    if prices.empty or prices.dtype.kind not in "iuf":
        raise ValueError(f"{name} must hold numbers, got {len(prices)} values of {prices.dtype}")
    if "kwh" in str(prices.name).lower() and "files" not in prices.attrs:  # Else the reader spoke.
        advice = "convert it with read_prices(series, unit='kWh')"
        warnings.warn(
            f"{name} is called {prices.name!r}, but counts as per MWh; {advice}", stacklevel=3
        )
    for start in prices.index[np.isinf(prices)]:
        raise ValueError(f"{name} has an infinite price at {start}; correct it or drop it")
    return prices.astype(float).set_axis(prices.index.as_unit("us"))


def usual_steps(times: np.ndarray, may_lengthen: bool = False) -> np.ndarray:
    """The market's step between each two of these times, in seconds. Markets change theirs.

    A step holds once it has come six times running. At the end, a round step that is shorter holds
    at once. A longer one looks like gaps; with `may_lengthen`, twice and on the clock is enough.
    """
    steps = pd.Series(np.diff(times))
    runs = (steps.diff() != 0).cumsum()
    length, is_round = steps.groupby(runs).transform("size"), steps.isin(_ROUND_STEPS)
    is_last = (
        is_round & (length >= 2) & (runs == runs.max()) & (times[1:] % steps.clip(1, 1800) == 0)
    )
    steady = steps.where(((length >= 6) & (steps <= 3600)) | (is_last & may_lengthen))
    before, after = steady.ffill(), steady.bfill()
    after = after.fillna(steps[is_round & after.isna() & (steps < before)].min())
    known = steps.where((steps == before) | (steps == after))
    return known.ffill().bfill().fillna(steps.mode().min()).to_numpy()


def own_lengths(times: np.ndarray, usual: np.ndarray) -> np.ndarray:
    """An interval lasts until the next starts, unless that leaves room for a whole missing step."""
    return np.where(np.diff(times) < 2 * usual, np.diff(times), usual)


def spread_out(starts: np.ndarray, prices: np.ndarray, spans: np.ndarray) -> tuple:
    """Repeat a price over the steps that its row's range covers, if ranges fit the stamps."""
    room = np.diff(starts, append=np.inf)
    if np.mean((spans > 0) & (spans <= room)) <= 0.5:
        return starts, prices
    usual = usual_steps(starts)
    steps = np.clip(np.r_[usual, usual[-1:]] if len(usual) else spans, 300, 3600)
    covered = np.minimum(np.nan_to_num(spans) + 60, room)  # A range may end at 04:59.
    counts = np.maximum(covered // steps, 1).astype(int)
    places = np.arange(counts.sum()) - np.repeat(counts.cumsum() - counts, counts)
    return starts.repeat(counts) + places * steps.repeat(counts), prices.repeat(counts)


def gaps_in(prices: pd.Series) -> list[str]:
    """A note, if any prices are NaN or left out."""
    starts, missing = prices.index.as_unit("s").asi8, prices.isna().to_numpy().astype(int)
    absent = np.r_[np.maximum(np.diff(starts) // usual_steps(starts) - 1, 0), 0]
    total, first = int(missing.sum() + absent.sum()), np.argmax(missing + absent > 0)
    return [
        f"The prices have gaps: {total:,} missing interval{'s' * (total > 1)}, the first "
        f"{'at' if missing[first] else 'after'} {prices.index[first]}. Nothing was filled in."
    ] * bool(total)


def intervals_of(prices: pd.Series) -> pd.DataFrame:
    """Columns: price, and in hours the market's `step`, its own `hours` and what is `missing`."""
    starts = prices.index.as_unit("us").asi8 / 1e6
    spacing, usual = np.diff(starts), usual_steps(starts, may_lengthen=True)
    if not len(spacing) or max(np.median(spacing), usual.max()) > 3600:
        raise ValueError(
            f"prices must be at most 60 minutes apart, got {len(prices):,} that are typically "
            f"{np.median(spacing) / 60 if len(spacing) else 0:g} minutes apart"
        )
    lengths = own_lengths(starts, usual)
    seconds = {
        "step": np.r_[usual, usual[-1]],
        "hours": np.r_[lengths, usual[-1]],
        "missing": np.r_[spacing - lengths, 0],
    }
    return pd.DataFrame({"price": prices, **{name: x / 3600 for name, x in seconds.items()}})


def history_of(name: str, prices: pd.Series, n_training: int) -> pd.DataFrame:
    """The intervals, once the first `n_training` are known to suffice and gaps are reported."""
    too_short = f"{name} must hold at least {SHORTEST_HISTORY_DAYS} days of prices, got"
    if n_training < 2:
        raise ValueError(f"{too_short} one price")
    intervals = intervals_of(prices)
    hours = intervals["hours"].iloc[:n_training].sum()
    if hours < 24 * SHORTEST_HISTORY_DAYS - 1.001:  # A day may have 23 hours.
        raise ValueError(f"{too_short} {hours:.4g} hours; add earlier prices")
    gaps = intervals["missing"][intervals["missing"] > 0]
    if len(gaps):
        warnings.warn(
            f"{gaps.sum():,.6g} hours have no price, in {len(gaps):,} gap(s), the first after "
            f"{gaps.index[0]}. The battery idles in a gap, and forecasts use earlier prices there.",
            stacklevel=3,
        )
    return intervals


def clock_slots(starts: pd.DatetimeIndex, slots_per_day: int) -> np.ndarray:
    """Number the slots of the local clock from the first midnight, leaving out empty days.

    When clocks go back the number waits, so that a later price never lands in an earlier slot.
    """
    local = starts.tz_localize(None).as_unit("s").asi8
    day, slot = np.divmod(np.maximum.accumulate(local * slots_per_day // 86_400), slots_per_day)
    return np.unique(day, return_inverse=True)[1] * slots_per_day + slot


def slot_prices(intervals: pd.DataFrame, slots: np.ndarray, slots_per_day: int) -> np.ndarray:
    """Each slot's mean price, for forecasting. An empty slot repeats the day before."""
    size = (slots[-1] // slots_per_day + 1) * slots_per_day
    hours = pd.Series(np.bincount(slots, intervals["hours"], size))
    means = np.bincount(slots, intervals["price"] * intervals["hours"], size) / hours
    return means.groupby(means.index % slots_per_day).ffill().ffill().bfill().to_numpy()


def coarsen(prices: pd.Series, minutes: int) -> pd.Series:
    """Time-weighted means over longer intervals. A last one that is not over yet is left out."""
    intervals, step = intervals_of(prices), pd.Timedelta(minutes=minutes)
    if intervals["step"].median() > minutes / 60 + 1e-9:
        raise ValueError(
            f"the prices are {60 * intervals['step'].median():g} minutes apart and cannot be "
            f"split into {minutes}; choose a longer step"
        )
    local = prices.index.tz_localize(None)
    starts = prices.index - (local - local.floor(step))
    hours = intervals["hours"].groupby(starts).sum()
    means = (prices * intervals["hours"]).groupby(starts).sum() / hours
    end = prices.index[-1] + (intervals["hours"].iloc[-1] * HOUR).round("s")
    means.name, means.attrs = prices.name, prices.attrs
    return means[means.index + step <= end]
