"""Numbers and tables for a terminal."""

import math
from collections.abc import Sequence


def number(value: float | None, scale: float | None = None) -> str:
    """With the decimals that give `scale`, by default the value itself, four digits."""
    if value is None or not math.isfinite(value):
        return "-"
    digits = math.floor(math.log10(abs(scale or value) or 1))
    return f"{value:z,.{max(3 - digits, 0)}f}" if -6 < digits < 15 else f"{value:.3e}"


def columns(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    lines = [
        ["".join(c if c.isprintable() else " " for c in cell) for cell in row]
        for row in (header, *rows)
    ]
    first, *widths = (max(map(len, column)) for column in zip(*lines, strict=True))
    return "\n".join(
        "  ".join([name.ljust(first), *map(str.rjust, cells, widths)]).rstrip()
        for name, *cells in lines
    )


def gap_text(percent: float) -> str:
    """The end of a sentence about an agent."""
    if math.isnan(percent):
        return "has no gap to close: the risk-neutral policy is as good as any."
    return f"has closed {percent:.1f}% of the gap from risk-neutral to optimal."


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
