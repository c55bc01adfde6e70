"""A sampled model's outcomes. Each cell meets the stage's scenarios, and these become its atoms.

Sorting all of a cell's rewards would take far longer than computing them, so they go through a
histogram first.
"""

import numpy as np

from risk_rl.compiling import borrow, inline, jit
from risk_rl.model import Model
from risk_rl.planning.stage import Sampled, Stage, share_stage
from risk_rl.planning.static.atoms import ATOM, Atoms, Scale, gather, scale_from, stretch
from risk_rl.support.memory import require_memory

_ALL_ATOMS = 2**22  # Shared among the cells, within the next limits.
_FEWEST_ATOMS, _MOST_ATOMS = 16, 128
_BYTES_PER_ATOM = 100.0  # With the copies that are made on the way.
_FEWEST_BINS, _MOST_BINS, _SCENARIOS_PER_BIN = 16, 256, 8
_PILOT = 31  # The first rewards of a cell, whose quartiles place its bins.
_CELL_COST = 2  # Binning an outcome takes about as long as computing it.
_COUNT, _SUM, _SQUARES, _N_SUMS = range(4)  # What a bin holds, of its rewards less the median.
_NO_VARIANCE = 1e-9  # Below this share of the mean square, a variance is only rounding.


def atoms_of(model: Model, allowed: np.ndarray, sampling: tuple[int, int]) -> Atoms:
    """For the cells that are `allowed`. `sampling` is (n_scenarios, seed)."""
    room = int(np.clip(_ALL_ATOMS // allowed.size, _FEWEST_ATOMS, _MOST_ATOMS))
    n_atoms = allowed.size * min(room, sampling[0])
    require_memory(_BYTES_PER_ATOM * n_atoms, f"the outcomes of {model}")
    stages = [_sample_stage(model, t, allowed[t], sampling, room) for t in range(len(allowed))]
    return gather(np.concatenate(stages), allowed.size, room)


def _sample_stage(
    model: Model, t: int, allowed: np.ndarray, sampling: tuple[int, int], room: int
) -> np.ndarray:
    parts = {}

    def run(stage: Stage, part: slice) -> None:
        assert isinstance(stage, Sampled)
        cells = part.start + np.flatnonzero(allowed.ravel()[part])
        n_bins = min(_FEWEST_BINS + stage.longest // _SCENARIOS_PER_BIN, _MOST_BINS)
        bins = np.zeros((model.n_states, n_bins, _N_SUMS))
        rows = np.empty(len(cells) * min(stage.longest, model.n_states * n_bins), ATOM)
        n_rows = _histograms(stage, cells, model.n_actions, bins, rows)
        parts[part.start] = gather(rows[:n_rows], allowed.size, room).rows

    share_stage(model, t, sampling, run, allowed.size, cost=_CELL_COST * allowed.mean())
    rows = np.concatenate([parts[start] for start in sorted(parts)])
    rows["cell"] += t * allowed.size
    return rows


@jit
def _histograms(
    stage: Sampled, cells: np.ndarray, n_actions: int, bins: np.ndarray, rows: np.ndarray
) -> int:
    """Fill `rows` with an atom for each cell, next state and bin of rewards, and count them.

    `bins` (states, bins, sums) is scratch space, and is 0 before and after.
    """
    stage, bins, rows = borrow((stage, bins, rows))
    is_reached, pilot = np.zeros(len(bins), np.bool_), np.empty(_PILOT)
    flat_bins, n_rows = bins.reshape(-1), 0
    for cell in cells:
        next_states, rewards, _ = stage.outcomes(cell // n_actions, cell % n_actions)
        for state in next_states:
            is_reached[np.uint32(state)] = True
        median = _fill_bins(next_states, rewards, pilot, bins.shape[1], flat_bins)
        for state in range(len(bins)):
            if is_reached[state]:
                n_rows += _empty_bins(bins[state], cell, state, median, rows[n_rows:])
                is_reached[state] = False
    return n_rows


@inline
def _fill_bins(
    next_states: np.ndarray, rewards: np.ndarray, pilot: np.ndarray, n_bins: int, bins: np.ndarray
) -> float:
    """Add the outcomes to the flat `bins`, and give the median that they are measured from.

    `next_states` is overwritten.
    """
    lowest, highest = _extremes(rewards)
    scale = _pilot_scale(rewards, lowest, highest, pilot)
    first = stretch(lowest, scale)
    width = stretch(highest, scale) - first
    bins_per_unit = (n_bins - 1) / width if width else 0.0
    places = next_states
    for i in range(len(rewards)):  # Apart from the next loop, this one vectorizes.
        column = np.int32((stretch(rewards[i], scale) - first) * bins_per_unit)
        places[i] = _N_SUMS * (next_states[i] * n_bins + column)
    for i in range(len(rewards)):
        place, gap = np.uint32(places[i]), rewards[i] - scale.median
        bins[place + np.uint32(_COUNT)] += 1
        bins[place + np.uint32(_SUM)] += gap
        bins[place + np.uint32(_SQUARES)] += gap * gap
    return scale.median


@inline
def _pilot_scale(rewards: np.ndarray, lowest: float, highest: float, pilot: np.ndarray) -> Scale:
    for i in range(_PILOT):  # Insertion sort.
        reward, j = rewards[i % len(rewards)], i
        while j and pilot[j - 1] > reward:
            pilot[j] = pilot[j - 1]
            j -= 1
        pilot[j] = reward
    return scale_from(lowest, pilot[_PILOT // 4], pilot[_PILOT // 2], pilot[-_PILOT // 4], highest)


@inline
def _empty_bins(
    bins: np.ndarray, cell: int, next_state: int, median: float, rows: np.ndarray
) -> int:
    """Write an atom for each bin that holds any outcome, and count them."""
    n = 0
    for column in range(len(bins)):
        count = bins[column, _COUNT]
        if count:
            gap = bins[column, _SUM] / count
            variance = bins[column, _SQUARES] / count - gap**2
            atom = rows[n]
            atom.cell, atom.next_state = cell, next_state
            atom.reward, atom.weight = median + gap, count
            atom.variance = variance if variance > _NO_VARIANCE * gap**2 else 0.0
            bins[column] = 0.0
            n += 1
    return n


@inline
def _extremes(values: np.ndarray) -> tuple[float, float]:
    """Four at a time, because each comparison waits for the one before it."""
    lowest = highest = values[-1]
    for i in range(0, len(values) - 3, 4):
        a, b, c, d = values[i], values[i + 1], values[i + 2], values[i + 3]
        lowest = min(lowest, min(min(a, b), min(c, d)))
        highest = max(highest, max(max(a, b), max(c, d)))
    for value in values[-4:]:
        lowest, highest = min(lowest, value), max(highest, value)
    return lowest, highest
