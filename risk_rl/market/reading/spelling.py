"""The date or time that a cell spells. Both are seconds, and NaN where there is none."""

import re
from datetime import date
from math import nan
from typing import NamedTuple

import numpy as np

from risk_rl.tables.cells import tidy

HOUR, DAY = 3600, 86400

_MONTHS = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
_MONTH = rf"(?:{_MONTHS})[a-z]*"
DATE = re.compile(
    r"\s*(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*[,. ]+)?("
    r"\d{4}[-/.年]\d\d?[-/.月]\d\d?日?"
    r"|\d\d?[-/.] ?\d\d?[-/.] ?(?:\d{4}|\d\d(?!\d))"
    rf"|\d\d?(?:st|nd|rd|th)?[-/. ]*{_MONTH}[-/., ]*(?:\d{{4}}|\d\d)"
    rf"|{_MONTH}[-. ]+\d\d?(?:st|nd|rd|th)?[-, ]+\d{{4}}"
    r"|(?:19|20)\d\d[01]\d[0-3]\d)",
    re.I,
)
_HOURS_EAST = {"z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "bst": 1, "cet": 1, "cest": 2}
_HOURS_EAST |= {"mez": 1, "mesz": 2, "eet": 2, "eest": 3, "aest": 10, "aedt": 11}
_HOURS_EAST |= {"est": -5, "edt": -4, "cst": -6, "cdt": -5, "mst": -7, "mdt": -6}
_HOURS_EAST |= {"pst": -8, "pdt": -7, "nzst": 12, "nzdt": 13}
_CLOCK = re.compile(
    r"(?:hour ending|hour|period|he|hr|sp|tp|[ht])?[-_, ]*"
    r"(?:(?P<count>\d{1,3})(?:\.0+)?(?! ?[ap]\.?m)"
    r"|(?P<hour>\d\d?)(?:[:.h]?(?P<minute>[0-5]\d)(?:[:.]?(?P<second>[0-5]\d(?:\.\d+)?))?)?)"
    r" ?(?:(?P<half>[ap])\.?m\.?)?(?P<repeat>[abx*])?"
    rf" ?\(?(?P<zone>{'|'.join(_HOURS_EAST)})?\)?"
    r"(?: ?(?P<sign>[-+])(?P<east>\d\d?):?(?P<east_minutes>\d\d)?)?(?:\[.*\])?"
)


class Clock(NamedTuple):
    seconds: float = nan  # after midnight
    ordinal: float = nan  # a bare number: of an hour, or of a shorter period
    offset: float = nan  # from UTC
    repeat: bool = False  # marked as the second pass through a clock change, like 02X or 3B


def day(text: str, dayfirst: bool) -> float:
    """Midnight of a date that `DATE` matched."""
    parts = re.findall(r"\d+", text)
    if name := re.search(_MONTHS, text.lower()):
        day_of_month, year = parts
        month = _MONTHS.split("|").index(name[0]) + 1
    elif len(parts) == 1:
        year, month, day_of_month = text[:4], int(text[4:6]), text[6:]
    elif len(parts) == 3:
        order = (0, 1, 2) if len(parts[0]) == 4 else (2, 1, 0) if dayfirst else (2, 0, 1)
        year, month, day_of_month = parts[order[0]], int(parts[order[1]]), parts[order[2]]
    else:
        return nan
    century = 0 if len(year) == 4 else 2000 if int(year) < 70 else 1900
    try:
        found = date(century + int(year), month, int(day_of_month))
    except ValueError:
        return nan
    return (found - date(1970, 1, 1)).days * DAY if 1900 <= found.year < 2200 else nan


def clock(text: str) -> Clock:
    """A time of day, or the start of a range of them. No text is midnight."""
    text = tidy(text).lower()
    if not text:
        return Clock(0)
    if hours := re.fullmatch(r"h?(\d\d?)h? ?- ?h?\d\d?h?", text):
        return Clock(int(hours[1]) * HOUR)
    if quarter := re.fullmatch(r"h(\d\d?)q([1-4])", text):
        return Clock(ordinal=4 * (int(quarter[1]) - 1) + int(quarter[2]))
    if not (found := _CLOCK.fullmatch(re.split(r"(?<=\S) (?:-|to) ", text)[0])):
        return Clock()
    offset = _HOURS_EAST.get(found["zone"], nan) * HOUR
    if found["sign"]:
        offset = int(found["east"]) * HOUR + int(found["east_minutes"] or 0) * 60
        offset *= -1 if found["sign"] == "-" else 1
    repeat = found["repeat"] in ("b", "x", "*")
    if found["count"]:
        return Clock(nan, int(found["count"]), offset, repeat)
    hour = int(found["hour"])
    if found["half"]:
        hour = hour % 12 + 12 * (found["half"] == "p")
    seconds = round(hour * HOUR + int(found["minute"] or 0) * 60 + float(found["second"] or 0))
    return Clock(seconds if seconds <= DAY else nan, nan, offset, repeat)


def is_clock(text: str) -> bool:
    return bool(text.strip()) and not np.isnan(clock(text)[:2]).all()


def is_date(text: str) -> bool:
    """Whether the cell is a date, with or without a time."""
    found = DATE.match(text)
    return found is not None and not np.isnan(clock(text[found.end() :])[:2]).all()
