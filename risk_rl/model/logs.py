"""Logged transitions, as numbers that the learners and `Model.from_transitions` can use."""

import hashlib
import math
import sys
import warnings
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from risk_rl.model.columns import Transitions
from risk_rl.model.labels import Lookup, labels_of
from risk_rl.model.outcomes import Outcomes, tabulate
from risk_rl.model.parts import Layout, Parts
from risk_rl.support.checks import whole_number
from risk_rl.support.horizons import checked_horizon, stages_in
from risk_rl.support.memory import require_memory
from risk_rl.support.waiting import telling

_MEMORY_PER_CELL = 8  # Of (horizon, states, actions), in bytes: the least that any solver needs.
_MEMORY_PER_STATE = 16  # At each stage: a value and an action.
_MEMORY_PER_LISTED_CELL = 48  # While the outcomes are listed, for each stage that t tells apart.


class Entries(NamedTuple):
    """Weighted outcomes in any order. A cell is a flat index into (stages, states, actions)."""

    cells: np.ndarray
    next_states: np.ndarray
    rewards: np.ndarray
    weights: np.ndarray

    @classmethod
    def idle(cls, is_idle: np.ndarray) -> Self:
        """Each marked cell stays put for nothing."""
        cells = np.flatnonzero(is_idle)
        _, states, _ = np.unravel_index(cells, is_idle.shape)
        return cls(cells, states, np.zeros(len(cells)), np.ones(len(cells)))

    @classmethod
    def joined(cls, *several: "Entries") -> Self:
        return cls(*map(np.concatenate, zip(*several, strict=True)))

    def take(self, which: np.ndarray) -> Self:
        return type(self)(*(column[which] for column in self))

    def counts(self, shape: tuple[int, ...]) -> np.ndarray:
        return np.bincount(self.cells, minlength=int(np.prod(shape))).reshape(shape)

    def merged(self, n_states: int) -> tuple[Self, np.ndarray]:
        """Sorted by cell, with equal entries as one, and how many went into each."""
        ordered = self.take(np.lexsort((self.rewards, self.cells * n_states + self.next_states)))
        differs = np.any([np.diff(column) != 0 for column in ordered[:3]], axis=0)
        firsts = np.flatnonzero(np.append(True, differs))
        merged = ordered.take(firsts)._replace(weights=np.add.reduceat(ordered.weights, firsts))
        return merged, np.diff(firsts, append=len(self.cells))

    def outcomes(self, shape: tuple[int, ...], has_stand_in: bool) -> Outcomes:
        (cells, next_states, rewards, weights), _ = self.merged(shape[1])
        chances = weights / np.bincount(cells, weights)[cells]
        table = tabulate(shape[0], Layout.of(*shape[1:]), cells, chances, next_states, rewards)
        return table._replace(has_stand_in=has_stand_in)


@dataclass(frozen=True, eq=False)
class Log:
    horizon: float
    layout: Layout
    t: np.ndarray | None  # Without it, every row holds for every stage.
    state: np.ndarray
    action: np.ndarray
    reward: np.ndarray
    next_state: np.ndarray  # Where a row has none, its own state.
    terminated: np.ndarray
    likelihood_ratio: np.ndarray
    is_first: np.ndarray  # Whether the row begins an episode.
    episode: np.ndarray  # A rising number, shared by the rows that belong together.

    def __len__(self) -> int:
        return len(self.state)

    @cached_property
    def digest(self) -> str:
        """The same for the same steps, in any order and from any kind of file."""
        rewards = self.reward.astype(np.float32) + 0.0  # Text loses the last digits, and -0.
        state, next_state = _ids(self.layout.states, np.array([self.state, self.next_state]))
        action = _ids(self.layout.actions, self.action)
        steps = np.array([state, action, next_state, rewards], "<f8")
        return hashlib.sha256(steps[:, np.lexsort(steps)].tobytes()).hexdigest()

    def take(self, rows: np.ndarray) -> Self:
        """Some of its rows, by number or by mask. The horizon and the layout stay."""
        columns = {field.name: getattr(self, field.name) for field in fields(self)}
        return replace(
            self, **{k: x[rows] for k, x in columns.items() if isinstance(x, np.ndarray)}
        )

    @property
    def shape(self) -> tuple[int, int, int]:
        return stages_in(self.horizon), self.layout.states.size, self.layout.actions.size

    @property
    def stages(self) -> np.ndarray:
        return np.zeros_like(self.state) if self.t is None else self.t

    @property
    def has_labels(self) -> bool:
        return not all(parts.is_numbered for parts in self.layout)

    @cached_property
    def has_ids(self) -> bool:
        """Whether its only labels are whole numbers that were too large for a table."""
        labels = [label for parts in self.layout for label in labels_of(parts)]
        return self.has_labels and all(isinstance(x, int) and x >= 0 for x in labels)

    def states_and_stand_in(self) -> Parts:
        """With a last state for the end of an episode; see `entries`."""
        states = self.layout.states
        if states.is_numbered:
            return Parts.of("state", states.size + 1)
        named = zip(states.names, states.labels, strict=True)
        return Parts.listed({name: [*labels, "(ended)"] for name, labels in named})

    def in_numbers(self, options: dict[str, Any]) -> dict[str, Any]:
        """A `Model`'s options, with numbers in place of the states that are given by label."""
        if self.layout.states.is_numbered:
            return options
        lookup, changed = Lookup(self.layout.states), dict(options)

        def number(state: object) -> object:
            place = lookup.get(state)
            return state if place is None else place

        if "initial_state" in options:
            changed["initial_state"] = number(options["initial_state"])
        for name in ("initial_distribution", "terminal_reward"):
            if hasattr(options.get(name), "items"):
                changed[name] = {number(state): x for state, x in options[name].items()}
        return changed

    def starts(self) -> np.ndarray:
        """The share of its episodes that start in each state."""
        if not self.is_first.any():
            raise ValueError("no row has t = 0; count t from 0, or pass initial_state=...")
        return np.bincount(self.state[self.is_first], minlength=self.shape[1]) / self.is_first.sum()

    def usual_actions(self) -> np.ndarray:
        """For each state, the action logged most there, or else anywhere."""
        counts = np.zeros(self.shape[1:])
        np.add.at(counts, (self.state, self.action), 1)
        return np.argmax(counts + counts.sum(axis=0) / (2 * len(self.state)), axis=1)

    def warn_of_blind(self, has_rows: np.ndarray) -> None:
        """`has_rows` (horizon, states, actions) is where there is any step to go by."""
        is_logged = np.asarray(has_rows.any(axis=2))
        goes_on = np.vstack([is_logged[1:], np.ones_like(is_logged[0])])
        if n_blind := np.sum(~goes_on[self.stages, self.next_state] & ~self.terminated):
            warnings.warn(
                f"{n_blind} logged steps lead to a (t, state) in which nothing was logged, and it "
                "is taken to be worth 0; log more data, or mark final steps as terminated",
                stacklevel=3,
            )

    def entries(self) -> tuple[Entries, tuple[int, int, int]]:
        """One for each row, and the (stages, states, actions) that their cells count in.

        If an episode ends in a state where others go on, a last state stands in for its end.
        """
        _, n_states, n_actions = self.shape
        needs_stand_in = self.terminated & np.isin(self.next_state, self.state)
        n_stages = 1 if self.t is None else self.shape[0]
        shape = n_stages, n_states + int(needs_stand_in.any()), n_actions
        cells = np.ravel_multi_index((self.stages, self.state, self.action), shape)
        next_states = np.where(needs_stand_in, n_states, self.next_state)
        return Entries(cells, next_states, self.reward, self.likelihood_ratio), shape

    def outcomes(self) -> Outcomes:
        """Each cell's rows. A state with none stays put for nothing, as does a last stand-in."""
        entries, shape = self.entries()
        n_states = self.shape[1]
        has_rows = entries.counts(shape) > 0
        self.warn_of_blind(np.broadcast_to(has_rows[:, :n_states], self.shape))
        is_idle = np.asarray(~has_rows.any(axis=2, keepdims=True) & has_rows.any(axis=(0, 1)))
        is_idle[:, n_states:] = True
        return Entries.joined(entries, Entries.idle(is_idle)).outcomes(shape, shape[1] > n_states)


@telling("reading the log")
def read_log(
    transitions: Transitions, horizon: float | None, n_states: int | None, n_actions: int | None
) -> Log:
    """The sizes are as given, or else the least that hold the log."""
    from risk_rl.model.transitions import boundaries, finding, numbering, values

    notes: list[str] = []
    rows = values.Rows(finding.sheets_of(transitions, notes))
    steps = boundaries.steps_of(rows)
    (both, states), ([action], actions) = numbering.numbered(rows, n_states, n_actions, notes)
    t, state, after = steps.t, both[0], boundaries.next_states(rows, steps, both)
    reward = rows.numbers("reward")
    weights = boundaries.weights_of(rows, [state, action] if t is None else [t, state, action])

    is_cut = (after < 0) & steps.truncated & ~steps.terminated
    if is_cut.any():
        notes.append(f"{is_cut.sum()} truncated rows have no next state, and are left out")
    terminated = steps.terminated | (after < 0)
    after = np.where(after < 0, state, after)
    is_new = np.roll(steps.is_last | terminated | (after != np.roll(state, -1)), 1)
    is_first = is_new if t is None else t == 0
    episode = np.cumsum(is_new) if steps.episode is None else steps.episode

    for note in notes:
        warnings.warn(note, stacklevel=4)
    if not (kept := (weights > 0) & ~is_cut).any():
        raise rows.error("none of the transitions can be used")
    horizon = _horizon(horizon, t, steps.episode)
    stages = None if horizon == math.inf else t  # There t only says where episodes start.
    columns = stages, state, action, reward, after, terminated, weights, is_first, episode
    log = Log(horizon, Layout(states, actions), *columns)
    _require_room(log)
    return log.take(kept)


def _horizon(given: float | None, t: np.ndarray | None, episode: np.ndarray | None) -> float:
    least = 1 if t is None else int(t.max()) + 1
    if given is not None:
        return checked_horizon(
            given if given == math.inf else whole_number("horizon", given, least)
        )
    if t is not None:
        return least
    if episode is None:
        raise ValueError("the transitions have no column t, so pass horizon=...")
    return int(np.bincount(episode).max())


def _require_room(log: Log) -> None:
    horizon, n_states, n_actions = log.shape
    n_listed = (1 if log.t is None else horizon) * n_states * n_actions
    n_bytes = horizon * n_states * (_MEMORY_PER_STATE + n_actions * _MEMORY_PER_CELL)
    what = f"a horizon of {horizon:,}, with {n_states:,} states and {n_actions:,} actions,"
    fix = "check horizon, n_states and n_actions, or put the log's states into fewer bins"
    n_bytes += n_listed * _MEMORY_PER_LISTED_CELL
    require_memory(min(n_bytes, sys.float_info.max), what, fix)


def _ids(parts: Parts, numbers: np.ndarray) -> np.ndarray:
    """The ids in the log, whether or not they were too large to be their own numbers."""
    labels = labels_of(parts)
    if parts.is_numbered or not all(isinstance(x, int) and x >= 0 for x in labels):
        return numbers
    return np.array(labels, float)[numbers]
