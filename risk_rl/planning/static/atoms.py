"""Any number of outcomes for each cell, in bounded memory.

An atom stands for outcomes with one next state and nearly one reward. It keeps their weight, mean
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
_PER_NEXT_STATE = 4  # The atoms that a cell may keep for each next state, beside its `room`.
_COARSEST, _FINEST = -12, 24  # The bins in one unit of `stretch`, as powers of two.
# A scale's unit on either side is the distance to the quartile, but at least the first of these
# shares of the distance to the extreme. Where the quartile is the median, it is the second.
_LEAST_UNIT, _UNIT_WITHOUT_QUARTILE = 1e-9, 1e-4
_NO_DEVIATION = 1e-9  # Below this share of the reward, a deviation is only rounding.
_MANTISSA_BITS, _EXPONENT_BIAS = 23, 127  # Of a float32.


class Atoms(NamedTuple):
    """Sorted by cell, next state and reward. Cell i owns `rows[starts[i] : starts[i + 1]]`."""

    starts: np.ndarray
    rows: np.ndarray


class Scale(NamedTuple):
    """For `stretch`: the rewards' median, and 1 over their unit below it and above it."""

    median: float
    below: float
    above: float


def gather(rows: np.ndarray, n_cells: int, room: int, more: np.ndarray | None = None) -> Atoms:
    """Sort and merge `rows` of ATOM, and any `more`. It is quickest where a cell's are in order."""
    parts = [rows] if more is None else [rows, more]
    counts = sum(np.bincount(part["cell"], minlength=n_cells) for part in parts)
    starts = np.append(0, np.cumsum(counts))
    merged, places = np.empty(starts[-1], ATOM), starts[:-1].copy()
    for part in parts:
        _sort_by_cell(part, places, merged)
    _merge_cells(merged, starts, room)
    merged.resize(starts[-1], refcheck=False)  # numpy would copy records field by field.
    return Atoms(starts, merged)


def outcomes_of(atoms: Atoms) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """A table's starts, next states, rewards and probabilities.

    An atom with any variance becomes two outcomes, one standard deviation to either side.
    """
    rows = atoms.rows
    deviations = np.sqrt(rows["variance"])
    is_spread = deviations > _NO_DEVIATION * abs(rows["reward"])
    deviations[~is_spread] = 0.0
    copies = np.where(is_spread, 2, 1)
    ends = np.concatenate([[0], np.cumsum(copies)])
    rewards = np.repeat(rows["reward"] - deviations, copies)
    rewards[ends[1:] - 1] = rows["reward"] + deviations
    cell_weights = np.bincount(rows["cell"], rows["weight"])
    chances = rows["weight"] / cell_weights[rows["cell"]] / copies
    next_states = np.repeat(rows["next_state"].astype(np.int32), copies)
    return ends[atoms.starts], next_states, rewards, np.repeat(chances, copies)


@inline
def scale_from(lowest: float, low: float, median: float, high: float, highest: float) -> Scale:
    """From the extremes and the quartiles."""
    below = _inverse_unit(median - low, median - lowest)
    above = _inverse_unit(high - median, highest - median)
    return Scale(median, below, above)


@inline
def stretch(reward: float, scale: Scale) -> float:
    """Linear near the median and logarithmic far from it, so that outliers leave the rest apart."""
    gap = reward - scale.median
    units = abs(gap) * (scale.below if gap < 0 else scale.above)
    # A float's bits are a rough logarithm, and far cheaper than the real one.
    bits = np.float32(1 + units).view(np.int32)
    return math.copysign(bits * 2.0**-_MANTISSA_BITS - _EXPONENT_BIAS, gap)


@inline
def _inverse_unit(to_quartile: float, to_extreme: float) -> float:
    if to_quartile > 0:
        return 1 / max(to_quartile, _LEAST_UNIT * to_extreme)
    if to_extreme > 0:
        return 1 / (_UNIT_WITHOUT_QUARTILE * to_extreme)
    return 0.0


@jit
def _sort_by_cell(rows: np.ndarray, places: np.ndarray, ordered: np.ndarray) -> None:
    for i in range(len(rows)):
        ordered[places[rows[i].cell]] = rows[i]
        places[rows[i].cell] += 1


@jit
def _merge_cells(rows: np.ndarray, starts: np.ndarray, room: int) -> None:
    """In place: what is kept moves to the front, and `starts` follows it."""
    end = first_source = 0
    for cell in range(len(starts) - 1):
        first = end
        limit = 2 * room  # Merging on the way keeps insertion quick.
        for source in range(first_source, starts[cell + 1]):
            end = _insert(rows, first, end, source)
            if end - first > limit:
                end = first + _coarsen(rows[first:end], room)
                limit = end - first + room
        end = first + _coarsen(rows[first:end], room)
        first_source = starts[cell + 1]
        starts[cell + 1] = end


@inline
def _insert(rows: np.ndarray, first: int, end: int, source: int) -> int:
    """Put `rows[source]` in its place among the sorted `rows[first:end]`, and give the new end."""
    new = rows[source]
    cell, state, reward = new.cell, new.next_state, new.reward  # Shifting may overwrite `new`.
    variance, weight = new.variance, new.weight
    low, high = first, end
    while low < high:
        middle = high - 1 if high == end else (low + high) // 2  # Most come in order.
        other = rows[middle]
        if other.next_state < state or (other.next_state == state and other.reward < reward):
            low = middle + 1
        else:
            high = middle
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
def _coarsen(rows: np.ndarray, room: int) -> int:
    """Merge one cell's atoms within the finest bins that leave few enough, and count those."""
    if len(rows) <= room:
        return len(rows)
    places = np.empty(len(rows))
    room += _PER_NEXT_STATE * _stretch_by_next_state(rows, places)
    if len(rows) <= room:
        return len(rows)
    coarse, fine = _COARSEST, _FINEST
    while fine - coarse > 1:  # Bisection.
        middle, n_bins = (coarse + fine) // 2, 1
        for i in range(1, len(rows)):
            n_bins += not _share_a_bin(rows, places, i, 2.0**middle)
        if n_bins <= room:
            coarse = middle
        else:
            fine = middle
    last = 0
    for i in range(1, len(rows)):
        if _share_a_bin(rows, places, i, 2.0**coarse):
            _absorb(rows[last], rows[i])
        else:
            last += 1
            rows[last] = rows[i]
    return last + 1


@inline
def _stretch_by_next_state(rows: np.ndarray, places: np.ndarray) -> int:
    """Fill `places`, on a scale of its own for each next state, and count those."""
    first = n_next_states = 0
    for end in range(1, len(rows) + 1):
        if end == len(rows) or rows[end].next_state != rows[first].next_state:
            scale = _scale_of(rows[first:end])
            for i in range(first, end):
                places[i] = stretch(rows[i].reward, scale)
            n_next_states += 1
            first = end
    return n_next_states


@inline
def _share_a_bin(rows: np.ndarray, places: np.ndarray, i: int, bins_per_unit: float) -> bool:
    """Whether atom i does with the one before it."""
    same_bin = np.floor(places[i - 1] * bins_per_unit) == np.floor(places[i] * bins_per_unit)
    return same_bin & (rows[i - 1].next_state == rows[i].next_state)


@inline
def _scale_of(rows: np.ndarray) -> Scale:
    total = so_far = 0.0
    for row in rows:
        total += row.weight
    low = median = high = rows[0].reward
    for row in rows:
        low = row.reward if so_far < 0.25 * total else low
        median = row.reward if so_far < 0.5 * total else median
        high = row.reward if so_far < 0.75 * total else high
        so_far += row.weight
    return scale_from(rows[0].reward, low, median, high, rows[-1].reward)


@inline
def _absorb(atom: np.record, other: np.record) -> None:
    share = other.weight / (atom.weight + other.weight)
    gap = other.reward - atom.reward
    atom.variance += share * (other.variance - atom.variance + (1 - share) * gap * gap)
    atom.reward += share * gap
    atom.weight += other.weight
