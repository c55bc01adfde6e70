"""Numbers and tables for a terminal."""

import math
import textwrap
from collections.abc import Iterable, Sequence
from itertools import accumulate

WIDTH, _NAME_WIDTH = 100, 24


def number(value: float | None, scale: float | None = None) -> str:
    """With the decimals that give `scale`, by default the value itself, four digits."""
    if value is None or not math.isfinite(value):
        return "-"
    digits = math.floor(math.log10(abs(scale or value) or 1))
    return f"{value:z,.{max(3 - digits, 0)}f}" if -6 < digits < 15 else f"{value:.3e}"


def count(value: float) -> str:
    """With up to three digits, like 1.26M."""
    for size, suffix in ((1e12, "T"), (1e9, "G"), (1e6, "M"), (1e3, "k")):
        if value >= size:
            return f"{value / size:.3g}{suffix}" if value < 999.5 * size else f"{value:.2g}"
    return number(value, 1000)


def wrapped(lines: Iterable[str]) -> str:
    """For a terminal. Tables and indented commands stay as they are."""
    return "\n".join(
        line
        if "\n" in line or line.startswith("  ")
        else textwrap.fill(_printable(line), WIDTH, break_on_hyphens=False)
        for line in lines
    )


def columns(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    """A row of one cell is a heading. Columns that do not fit go on in a second table."""
    lines = [[*map(_printable, row)] for row in (header, *rows)]
    full = [line for line in lines if len(line) == len(header)]
    first, *widths = (max(map(len, column)) for column in zip(*full, strict=True))
    first = min(first, max(WIDTH - sum(widths) - 2 * len(widths), _NAME_WIDTH))
    n = max(sum(first + end <= WIDTH for end in accumulate(w + 2 for w in widths)), 1)
    text: list[str] = []
    for name, *cells in lines:
        if cells and len(name) > first:  # A long name gets a line to itself.
            text, name = [*text, *textwrap.wrap(name, WIDTH)], ""
        text.append("  ".join([name.ljust(first), *map(str.rjust, cells[:n], widths)]).rstrip())
    if n < len(widths):
        head, *rest = ([line[0], *line[n + 1 :]] for line in lines)
        text += ["", columns(head, rest)]
    return "\n".join(text)


def _printable(text: str) -> str:
    return "".join(c if c.isprintable() else " " for c in text)


def gap_text(percent: float) -> str:
    """The end of a sentence about an agent."""
    if math.isnan(percent):
        return "has no gap to close: the risk-neutral policy is as good as any."
    noise = " What is over 100% is noise." * (percent > 100.05)
    return f"has closed {percent:.1f}% of the gap from risk-neutral to optimal.{noise}"


def needs_training(percent: float | None) -> bool:
    return percent is not None and percent < 90


def interval(estimate: Sequence[float], scale: float) -> str:
    """From (value, low, high)."""
    value, low, high = estimate
    return (
        "-"
        if math.isnan(value)
        else f"{number(value, scale)} +/- {number(max(high - value, value - low), scale)}"
    )


def span(estimate: Sequence[float], scale: float, plus: str = "") -> str:
    """The ends of (value, low, high). `plus` goes before one that is positive."""
    _, low, high = estimate
    if math.isinf(high - low):
        return "any range"
    return " to ".join((plus if end > 0 else "") + number(end, scale) for end in (low, high))


def with_span(estimate: Sequence[float], scale: float) -> str:
    """For an interval that may be lopsided, and is too wide for a fourth digit to matter."""
    if math.isnan(estimate[0]):
        return "-"
    return f"{number(estimate[0], 10 * scale)} ({span(estimate, 10 * scale)})"


def thin_text(subject: str, shortage: str) -> str:
    return f"The log is too thin to tell how good {subject} is: {shortage}"
