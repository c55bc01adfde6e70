"""A problem as lists of outcomes, which is all that the static recursions need."""

from typing import NamedTuple

import numpy as np

from risk_rl.compiling import borrow, inline, jit
from risk_rl.memory import require_memory
from risk_rl.model import Model
from risk_rl.planning.stage import Sampled, Stage, share_stage
from risk_rl.planning.static.atoms import ATOM, Atoms, gather, spread_from, stretch

_BINS = 256  # For a cell's scenarios, before they become atoms.
_PILOT = 31  # Of them, to place the bins by.


class Table(NamedTuple):
    """A next state of -1 ends the episode, as does a state in which nothing is allowed."""

    allowed: np.ndarray  # (horizon, states, actions)
    first_rows: np.ndarray  # Each stage's row of state 0 and action 0. Stages may share rows.
    starts: np.ndarray  # Each row's first entry in the next three.
    next_states: np.ndarray
    rewards: np.ndarray
    probabilities: np.ndarray
    counts: np.ndarray  # How many samples each row rests on, where `Caution` needs that.
    terminal_reward: np.ndarray  # (states + 1,)
    initial: np.ndarray  # The chance of starting in each state.
    discount: float

    @property
    def n_outcomes(self) -> np.ndarray:
        """For each stage."""
        return self.starts[self.first_rows + self.allowed[0].size] - self.starts[self.first_rows]


class Caution(NamedTuple):
    """What to add to an estimated value, in standard errors. It is negative for pessimism."""

    choosing: float = 0.0  # When picking an action.
    carried: float = 0.0  # In the value that earlier stages see.
    prior_variance: float = 0.0  # Of one imagined sample, so that no cell looks certain.


_POOLED_SAMPLES = 30.0


@inline
def standard_error(caution: Caution, count: float, variance: float, pooled: float) -> float:
    """A cell that has yet to meet its disaster looks safe, so it borrows its state's variance."""
    total = count * variance + _POOLED_SAMPLES * pooled + caution.prior_variance
    return np.sqrt(max(total, 0.0) / ((count + _POOLED_SAMPLES) * count))


@inline
def row_at(table: Table, t: int, state: int, action: int) -> int:
    return table.first_rows[t] + state * table.allowed.shape[2] + action


@inline
def reward_at(table: Table, t: int, entry: int) -> float:
    """Not yet discounted. At the last stage it includes the terminal reward."""
    if t + 1 < len(table.first_rows):
        return table.rewards[entry]
    return table.rewards[entry] + table.discount * table.terminal_reward[table.next_states[entry]]


def table_of(model: Model, n_scenarios: int, seed: int, only: np.ndarray | None = None) -> Table:
    """A finite model's own outcomes, or else those of the scenarios that `solve` would use.

    `only` is a (horizon, states) policy, to leave out all other actions.
    """
    allowed = np.array(model.dynamics.allowed, order="C")
    allowed &= only is None or np.equal.outer(only, range(model.n_actions))
    listed, (horizon, n_states, n_actions) = model.dynamics.outcomes, model.shape
    if listed:
        first_rows = listed.rows_per_stage * np.arange(horizon)
        entries = listed.next_states.view(np.int32), listed.rewards, listed.probabilities
        outcomes: tuple[np.ndarray, ...] = listed.starts, *entries
    else:
        n_cells = horizon * n_states * n_actions
        room = int(np.clip(2**22 // n_cells, 16, 128))
        require_memory(100.0 * n_cells * min(room, n_scenarios), f"the outcomes of {model}")
        stages = [
            _sample_stage(model, t, allowed[t], (n_scenarios, seed), room) for t in range(horizon)
        ]
        first_rows = n_states * n_actions * np.arange(horizon)
        outcomes = outcomes_of(gather(np.concatenate(stages), n_cells, room))
    ends = np.append(model.terminal_reward, 0.0), model.initial_distribution.copy()
    return Table._make([allowed, first_rows, *outcomes, np.empty(0), *ends, model.discount])


def outcomes_of(atoms: Atoms) -> tuple[np.ndarray, ...]:
    """A table's starts, next states, rewards and probabilities. A spread atom becomes two."""
    rows, deviations = atoms.rows, np.sqrt(atoms.rows["variance"])
    copies = 1 + (deviations > 1e-9 * abs(rows["reward"]))
    ends = np.concatenate([[0], np.cumsum(copies)])
    rewards = np.repeat(rows["reward"] - (copies - 1) * deviations, copies)
    rewards[ends[1:] - 1] = rows["reward"] + (copies - 1) * deviations
    chances = rows["weight"] / np.bincount(rows["cell"], rows["weight"])[rows["cell"]] / copies
    next_states = np.repeat(rows["next_state"].astype(np.int32), copies)
    return ends[atoms.starts], next_states, rewards, np.repeat(chances, copies)


def _sample_stage(
    model: Model, t: int, allowed: np.ndarray, sampling: tuple[int, int], room: int
) -> np.ndarray:
    parts = {}

    def run(stage: Stage, part: slice) -> None:
        assert isinstance(stage, Sampled)
        cells = part.start + np.flatnonzero(allowed.ravel()[part])
        sums = np.zeros((model.n_states, min(_BINS, 16 + stage.longest // 8), 3))
        rows = np.empty(len(cells) * min(stage.longest, sums.size // 3), ATOM)
        n_rows = _histograms(stage, cells, model.n_actions, sums, rows)
        parts[part.start] = gather(rows[:n_rows], allowed.size, room).rows

    share_stage(model, t, sampling, run, allowed.size, cost=2 * allowed.mean())
    rows = np.concatenate([parts[start] for start in sorted(parts)])
    rows["cell"] += t * allowed.size
    return rows


@jit
def _histograms(
    stage: Sampled, cells: np.ndarray, n_actions: int, sums: np.ndarray, rows: np.ndarray
) -> int:
    """Fill `rows` with an atom for each cell, next state and bin of rewards, and count them.

    `sums` (states, bins, 3) is for each bin's count and two moments. It is 0 before and after.
    """
    stage, sums, rows = borrow((stage, sums, rows))
    n_rows, n_bins, is_reached = 0, sums.shape[1], np.zeros(len(sums), np.bool_)
    flat, pilot = sums.reshape(-1), np.empty(_PILOT)
    for cell in cells:
        next_states, rewards, _ = stage.outcomes(cell // n_actions, cell % n_actions)
        for i in range(_PILOT):  # Sorted as they come.
            reward, j = rewards[i % len(rewards)], i
            while j and pilot[j - 1] > reward:
                pilot[j], j = pilot[j - 1], j - 1
            pilot[j] = reward
        lowest, highest = _extremes(rewards)
        spread = spread_from(
            lowest, pilot[_PILOT // 4], pilot[_PILOT // 2], pilot[-_PILOT // 4], highest
        )
        first = stretch(lowest, spread)
        density = (n_bins - 1) / (stretch(highest, spread) - first + 1e-9)
        for state in next_states:
            is_reached[np.uint32(state)] = True
        for i in range(len(rewards)):  # Apart from the next loop, this one vectorizes.
            column = np.int32((stretch(rewards[i], spread) - first) * density)
            next_states[i] = 3 * (next_states[i] * n_bins + column)
        for i in range(len(rewards)):
            place, gap = np.uint32(next_states[i]), rewards[i] - spread[0]
            flat[place] += 1
            flat[place + np.uint32(1)] += gap
            flat[place + np.uint32(2)] += gap * gap
        for reached in range(len(sums)):
            if is_reached[reached]:
                n_rows = _empty_bins(sums[reached], (cell, reached), spread[0], rows, n_rows)
                is_reached[reached] = False
    return n_rows


@inline
def _empty_bins(
    sums: np.ndarray, move: tuple[int, int], centre: float, rows: np.ndarray, n: int
) -> int:
    for column in range(len(sums)):
        count = sums[column, 0]
        if count:
            atom, gap = rows[n], sums[column, 1] / count
            variance = sums[column, 2] / count - gap**2
            atom.cell, atom.next_state = move
            atom.reward, atom.weight = centre + gap, count
            atom.variance = variance if variance > 1e-9 * gap**2 else 0.0  # Else it is rounding.
            sums[column], n = 0.0, n + 1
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
