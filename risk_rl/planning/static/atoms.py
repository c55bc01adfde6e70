"""Any number of outcomes for each cell, in bounded memory.

An *atom* stands for outcomes with one next state and nearly one reward. It keeps their weight, mean
and variance. A cell's rewards stay exact until it has too many, and then neighbours are merged.
"""

import math
from typing import NamedTuple

import numpy as np

from risk_rl.compiling import inline, jit

ATOM = np.dtype(
    [
        ("cell", np.int64),
        ("next_state", np.int64),
        ("reward", np.float64),
        ("variance", np.float64),
        ("weight", np.float64),
    ]
)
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


@inline
def _coarsen(rows: np.ndarray, first: int, end: int, room: int) -> int:
    """Merge within the finest bins that leave few enough atoms, and give the new end.

    The bins' widths are powers of two, so that coarser ones never cut finer ones.
    """
    if end - first <= room:
        return end
    largest = 0.0
    for i in range(first, end):
        largest = max(largest, abs(rows[i].reward))
        room += _PER_NEXT_STATE * (i == first or rows[i].next_state != rows[i - 1].next_state)
    if end - first <= room:
        return end
    coarse = math.frexp(largest)[1]
    fine = coarse - 52
    while coarse - fine > 1:
        middle, count = (coarse + fine) // 2, 1
        for i in range(first + 1, end):
            count += not _share_a_bin(rows[i - 1], rows[i], math.ldexp(1.0, -middle))
        coarse, fine = (middle, fine) if count <= room else (coarse, middle)
    last = first
    for i in range(first + 1, end):
        if _share_a_bin(rows[last], rows[i], math.ldexp(1.0, -coarse)):
            _absorb(rows[last], rows[i])
        else:
            last += 1
            rows[last] = rows[i]
    return last + 1


@inline
def _share_a_bin(one: np.record, other: np.record, density: float) -> bool:
    same_bin = np.floor(one.reward * density) == np.floor(other.reward * density)
    return same_bin & (one.next_state == other.next_state)


@inline
def _absorb(atom: np.record, other: np.record) -> None:
    share, gap = other.weight / (atom.weight + other.weight), other.reward - atom.reward
    atom.variance += share * (other.variance - atom.variance + (1 - share) * gap * gap)
    atom.reward += share * gap
    atom.weight += other.weight
