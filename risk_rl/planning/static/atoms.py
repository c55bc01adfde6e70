"""Any number of outcomes for each cell, in bounded memory.

An *atom* stands for outcomes with one next state and nearly one reward. It keeps their weight, mean
and variance. A cell's rewards stay exact until it has too many, and then neighbours are merged.
"""

import math
from typing import NamedTuple

import numpy as np

from risk_rl.compiling import helper, inline, jit

ATOM = np.dtype(
    [
        ("cell", np.int64),
        ("next_state", np.int64),
        ("reward", np.float64),
        ("variance", np.float64),
        ("weight", np.float64),
    ]
)
Spread = tuple[float, float, float]  # A median, and 1 over the distance to each quartile.
_PER_NEXT_STATE = 4  # The atoms that a cell may keep for each next state, beside its `room`.


class Atoms(NamedTuple):
    """Sorted by cell, next state and reward. Cell i owns `rows[starts[i] : starts[i + 1]]`."""

    starts: np.ndarray
    rows: np.ndarray


def gather(rows: np.ndarray, n_cells: int, room: int) -> Atoms:
    """Sort and merge `rows` of ATOM. It is quickest where each cell's come in order."""
    counts = np.bincount(rows["cell"], minlength=n_cells)
    starts = np.concatenate([[0], np.cumsum(counts)])
    merged = np.empty_like(rows)
    _by_cell(rows, starts[:-1].copy(), merged)
    _merge_cells(merged, starts, room)
    return Atoms(starts, merged[: starts[-1]].copy())


@jit
def _by_cell(rows: np.ndarray, places: np.ndarray, ordered: np.ndarray) -> None:
    for i in range(len(rows)):
        ordered[places[rows[i].cell]] = rows[i]
        places[rows[i].cell] += 1


@jit
def _merge_cells(rows: np.ndarray, starts: np.ndarray, room: int) -> None:
    """In place: what is kept moves to the front, and `starts` follows it."""
    end = source = 0
    for cell in range(len(starts) - 1):
        first, limit = end, 2 * room
        for source in range(source, starts[cell + 1]):  # noqa: B020
            end = _insert(rows, first, end, source)
            if end - first > limit:
                end = _coarsen(rows, first, end, room)
                limit = end - first + room
        source = starts[cell + 1]
        starts[cell + 1] = end = _coarsen(rows, first, end, room)


@inline
def _insert(rows: np.ndarray, first: int, end: int, source: int) -> int:
    """Put `rows[source]` in its place among the sorted `rows[first:end]`, and give the new end."""
    new, low, high = rows[source], first, end
    cell, state, reward = new.cell, new.next_state, new.reward
    variance, weight = new.variance, new.weight
    while low < high:
        middle = high - 1 if high == end else (low + high) // 2  # Most come in order.
        other = rows[middle]
        is_after = other.next_state < state or (other.next_state == state and other.reward < reward)
        low, high = (middle + 1, high) if is_after else (low, middle)
    if low < end and rows[low].next_state == state and rows[low].reward == reward:
        _absorb(rows[low], new)
        return end
    for i in range(end, low, -1):
        rows[i] = rows[i - 1]
    atom = rows[low]
    atom.cell, atom.next_state, atom.reward = cell, state, reward
    atom.variance, atom.weight = variance, weight
    return end + 1


@helper
def _coarsen(rows: np.ndarray, first: int, end: int, room: int) -> int:
    """Merge within the finest bins that leave few enough atoms, and give the new end."""
    if end - first <= room:
        return end
    places, run = np.empty(end - first), first
    for i in range(first + 1, end + 1):
        if i == end or rows[i].next_state != rows[run].next_state:
            spread = _spread_of(rows[run:i])
            for j in range(run, i):
                places[j - first] = stretch(rows[j].reward, spread)
            room, run = room + _PER_NEXT_STATE, i
    if end - first <= room:
        return end
    coarse, fine = -12, 24  # The bins in one unit of `stretch`, as powers of two.
    while fine - coarse > 1:
        middle, count = (coarse + fine) // 2, 1
        for i in range(first + 1, end):
            count += not _share_a_bin(rows[first:], places, i - first, 2.0**middle)
        coarse, fine = (middle, fine) if count <= room else (coarse, middle)
    last = first
    for i in range(first + 1, end):
        if _share_a_bin(rows[first:], places, i - first, 2.0**coarse):
            _absorb(rows[last], rows[i])
        else:
            last += 1
            rows[last] = rows[i]
    return last + 1


@inline
def _share_a_bin(rows: np.ndarray, places: np.ndarray, i: int, density: float) -> bool:
    same_bin = np.floor(places[i - 1] * density) == np.floor(places[i] * density)
    return same_bin & (rows[i - 1].next_state == rows[i].next_state)


@inline
def _spread_of(rows: np.ndarray) -> Spread:
    total = so_far = 0.0
    for row in rows:
        total += row.weight
    low = middle = high = rows[0].reward
    for row in rows:
        low = row.reward if so_far < 0.25 * total else low
        middle = row.reward if so_far < 0.5 * total else middle
        high = row.reward if so_far < 0.75 * total else high
        so_far += row.weight
    return spread_from(rows[0].reward, low, middle, high, rows[-1].reward)


@inline
def spread_from(lowest: float, low: float, middle: float, high: float, highest: float) -> Spread:
    """From the extremes and the quartiles."""
    below = (
        max(middle - low, 1e-9 * (middle - lowest)) if low < middle else 1e-4 * (middle - lowest)
    )
    above = (
        max(high - middle, 1e-9 * (highest - middle))
        if middle < high
        else 1e-4 * (highest - middle)
    )
    return middle, 1 / below if below else 0.0, 1 / above if above else 0.0


@inline
def stretch(reward: float, spread: Spread) -> float:
    """Linear near the median and logarithmic far from it, so that outliers do not blur the rest."""
    gap = reward - spread[0]
    # A float's bits are a rough logarithm, and far cheaper than the real one.
    bits = np.float32(1 + abs(gap) * (spread[1] if gap < 0 else spread[2])).view(np.int32)
    return math.copysign(bits * 2.0**-23 - 127, gap)


@inline
def _absorb(atom: np.record, other: np.record) -> None:
    share, gap = other.weight / (atom.weight + other.weight), other.reward - atom.reward
    atom.variance += share * (other.variance - atom.variance + (1 - share) * gap * gap)
    atom.reward += share * gap
    atom.weight += other.weight
