"""Models of part of a log's rows: one kind to plan on, and one to score on.

All have the shape and the layout of the whole log's model. One to score on has outcomes for every
action that the user permits, because a policy may go where the part has no rows.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from risk_rl.model.logs import Entries, Log
from risk_rl.model.model import Model, model_of_outcomes

N_FOLDS = 3  # With more, the held-out part lacks too many cells; with fewer, the rest plans badly.
FEWEST_ROWS = 10  # In a cell. With fewer, it is thin: a third of them shows next to nothing.
_LONGEST_SHARE = 0.2  # An episode with more of the log's rows cannot be dealt out evenly,
_N_RUNS = 50  # so it is cut into runs of rows, of a length at which the log would have this many.
_MOST_BORROWED = 12  # Rows for one cell: enough to show a spread, and still from nearby stages.
_BORROWING_BUDGET = 500_000  # Rows for all the cells of one model.


class Split(NamedTuple):
    training: Model  # Of the rows that are not held out.
    held_out: Model  # A cell with no held-out row borrows from cells like it.
    topped_up: Model  # Such a cell takes its own training rows instead, which flatters.


class Shock(NamedTuple):
    loss: float
    end: int | None = None  # The state in which it ends the episode, if it does.


def groups_of(log: Log) -> np.ndarray:
    """For each row, the number of the group that it is held out with: as a rule, its episode."""
    _, episodes, sizes = np.unique(log.episode, return_inverse=True, return_counts=True)
    is_long = sizes[episodes] > _LONGEST_SHARE * len(log)
    runs = np.where(is_long, np.arange(len(log)) // max(len(log) // _N_RUNS, 1), 0)
    return np.unique(episodes * len(log) + runs, return_inverse=True)[1]


class Splitter:
    """For a log's model. Equal seeds give equal splits."""

    def __init__(self, model: Model, seed: int) -> None:
        assert model.log
        self._model, self._log, self._seed = model, model.log, seed
        self._rows, self._shape = model.log.entries()
        self._groups = groups_of(model.log)
        self.n_groups = int(self._groups.max()) + 1
        self._permitted = np.broadcast_to(model.log_options["feasible"], model.shape)
        self._everything = np.ones(len(model.log), bool)
        # Neighbours lend their rows, so those of one stage must be in no telling order.
        self._shuffled = np.random.default_rng([seed, 4]).permutation(len(model.log))

    def splits(self, n_rounds: int) -> Iterator[Split]:
        """Each round deals the groups into `N_FOLDS` parts, and holds out each in turn."""
        rng = np.random.default_rng([self._seed, 5])
        for _ in range(n_rounds):
            folds = (rng.permutation(self.n_groups) % N_FOLDS)[self._groups]
            for fold in range(N_FOLDS):
                yield self._split(folds == fold)

    def whole(self) -> Model:
        """All the rows, to score on."""
        return self._to_score_on(self._filled(self._rows, self._everything), self._everything)

    def shocked(self, shock: Shock, chance: float) -> Model:
        """The whole, where each step also has this chance of the shock."""
        entries = self._filled(self._rows, self._everything)
        hit = entries._replace(
            rewards=entries.rewards - shock.loss, weights=entries.weights * chance / (1 - chance)
        )
        if shock.end is not None:
            hit = hit._replace(next_states=np.full_like(hit.next_states, shock.end))
        return self._to_score_on(Entries.joined(entries, hit), self._everything)

    def pooled(self, n_rows: int) -> Model:
        """The whole, where a cell with fewer rows has those of cells like it too."""
        has_enough = self._rows.counts(self._shape).ravel()[self._rows.cells] >= n_rows
        sizes = min(FEWEST_ROWS, n_rows), n_rows
        entries = self._filled(self._rows.take(has_enough), self._everything, *sizes)
        return self._to_score_on(entries, self._everything)

    def _split(self, is_held_out: np.ndarray) -> Split:
        held_out = self._rows.take(is_held_out)
        borrowing = self._to_score_on(self._filled(held_out, is_held_out), is_held_out)
        is_lacking = held_out.counts(self._shape).ravel()[self._rows.cells] == 0
        topped_up = borrowing
        if is_lacking.any():
            entries = self._filled(self._rows.take(is_held_out | is_lacking), is_held_out)
            topped_up = self._to_score_on(entries, is_held_out)
        return Split(self._to_plan_on(~is_held_out), borrowing, topped_up)

    def _to_plan_on(self, rows: np.ndarray) -> Model:
        """As `Model.from_transitions` makes it: only logged actions, or else idling for nothing."""
        entries = self._rows.take(rows)
        has_rows = entries.counts(self._shape) > 0
        logged = has_rows & self._permitted
        idle = ~logged.any(axis=2, keepdims=True) & self._model.dynamics.allowed
        is_idle = self._by_stage(idle) & ~has_rows
        model = self._model_of(Entries.joined(entries, Entries.idle(is_idle)), rows, logged | idle)
        model.log, model.log_options = self._log.take(rows), self._model.log_options
        return model

    def _to_score_on(self, entries: Entries, rows: np.ndarray) -> Model:
        """A state in which nothing was ever logged is the end, as in the log's own model."""
        idle = Entries.idle(entries.counts(self._shape) == 0)
        return self._model_of(Entries.joined(entries, idle), rows, self._permitted)

    def _filled(
        self, entries: Entries, lenders: np.ndarray, least: int = 1, most: int = _MOST_BORROWED
    ) -> Entries:
        """With stand-ins for the cells that have no entry.

        A cell borrows the rows of its state and action at the nearest stages, among `lenders`.
        If there are fewer than `least`, it borrows its state's rows whatever their action, and
        only as a last resort those of the whole log.
        The last stage is kept apart if it can be, because its rows may end the episode.
        """
        n_stages, n_states, n_actions = self._shape
        t, state, action = np.indices(self._shape).reshape(3, -1)
        place = state + n_states * (t == n_stages - 1)
        is_lacking = entries.counts(self._shape) == 0
        lacking = np.flatnonzero(is_lacking & self._by_stage(self._permitted))
        n_each = int(np.clip(_BORROWING_BUDGET // max(len(lacking), 1), 1, most))
        found = [entries]
        for kinds, rows, fewest in (
            (place * n_actions + action, lenders, least),
            (place, lenders, least),
            (place, self._everything, least),
            (state, self._everything, 1),
        ):
            if len(lacking):
                offered = self._rows.take(self._shuffled[rows[self._shuffled]])
                n_offered = np.bincount(kinds[offered.cells], minlength=kinds.max() + 1)
                served = lacking[n_offered[kinds[lacking]] >= fewest]
                found.append(_borrowed(served, offered, kinds, t, n_each))
                lacking = np.setdiff1d(lacking, served)
        return Entries.joined(*found)

    def _by_stage(self, cells: np.ndarray) -> np.ndarray:
        """From (horizon, states, actions) to the stages that the log tells apart."""
        return np.max(cells, axis=0, keepdims=True) if self._log.t is None else cells

    def _model_of(self, entries: Entries, rows: np.ndarray, feasible: np.ndarray) -> Model:
        model, options = self._model, dict(self._model.log_options)
        if options["initial_distribution"] is None:
            has_starts = self._log.is_first[rows].any()
            starts = (self._log.take(rows) if has_starts else self._log).starts()
            options["initial_distribution"] = np.pad(starts, (0, model.n_states - len(starts)))
        options["feasible"] = feasible[0] if (feasible == feasible[0]).all() else feasible
        table = entries.outcomes(self._shape, model.dynamics.has_stand_in)
        states, actions = model.layout
        return model_of_outcomes(
            table, model.horizon, n_states=states, n_actions=actions, **options
        )


def _borrowed(
    lacking: np.ndarray, offered: Entries, kinds: np.ndarray, stages: np.ndarray, n_each: int
) -> Entries:
    """For each lacking cell, up to `n_each` entries of cells of its kind, at the nearest stages."""
    n_stages = stages[-1] + 1
    keys = kinds * n_stages + stages
    offered = offered.take(np.argsort(keys[offered.cells], kind="stable"))
    offered_keys = keys[offered.cells]
    first = np.searchsorted(offered_keys, kinds[lacking] * n_stages)
    end = np.searchsorted(offered_keys, (kinds[lacking] + 1) * n_stages)
    middle = sum(np.searchsorted(offered_keys, keys[lacking], s) for s in ("left", "right")) // 2
    start = np.maximum(np.minimum(middle - n_each // 2, end - n_each), first)
    window = start[:, None] + np.arange(n_each)
    exists = window < end[:, None]
    return offered.take(window[exists])._replace(cells=np.repeat(lacking, exists.sum(axis=1)))
