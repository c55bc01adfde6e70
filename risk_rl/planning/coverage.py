"""How many rows of a log stand behind a policy, in the cells that it visits."""

import math
from typing import NamedTuple

import numpy as np

from risk_rl.model import Model
from risk_rl.model.labels import labels_of
from risk_rl.model.splits import FEWEST_ROWS
from risk_rl.planning.episodes import Stages
from risk_rl.planning.estimates import effective_counts

_THIN_SHARE = 0.1  # Of a policy's steps. Fewer than this in thin cells seldom move its scores.
FEWEST_IN_TAIL = 2  # Episodes or rows, below which the log has hardly seen a tail.
_N_NAMED = 5  # Cells.


class Coverage(NamedTuple):
    """The arrays are (stages, states, actions), with one stage if the log has no t."""

    model: Model
    visits: np.ndarray  # The policy's, per episode. None are counted once an episode has ended.
    rows: np.ndarray
    effective_rows: np.ndarray  # Fewer, where likelihood ratios differ.

    @property
    def n_behind(self) -> float:
        """The rows that would tell as much, if the policy had logged them itself."""
        shares = self.visits / (self.visits.sum() or 1.0)
        return 1 / (np.sum(shares**2 / np.maximum(self.effective_rows, 1)) or 1.0)

    @property
    def untried_steps(self) -> float:
        """Per episode: those whose action was never logged in their state, at any stage."""
        return float(self.visits.sum(axis=0)[self.rows.sum(axis=0) == 0].sum())

    def shortage(self, alpha: float) -> str:
        """Why the log is too thin to judge the policy and its tail, or "" if it is not."""
        n_steps = self.visits.sum()
        if not n_steps:
            return ""
        is_thin = self.rows < FEWEST_ROWS
        share = self.visits[is_thin].sum() / n_steps
        if share >= _THIN_SHARE or self.untried_steps >= 1 - alpha:
            return (
                f"{math.ceil(100 * share - 1e-6)}% of its steps are in cells with fewer than "
                f"{FEWEST_ROWS} rows. " + self._cells_in_need(is_thin)
            )
        n_episodes, n_needed = self.n_behind / n_steps, FEWEST_IN_TAIL / (1 - alpha)
        if n_episodes < n_needed:
            return (
                f"the rows behind it amount to {n_episodes:,.0f} of its episodes, and its worst "
                f"{100 * (1 - alpha):.6g}% need at least {n_needed:,.0f}. "
                + self._cells_in_need(np.ones_like(is_thin))
            )
        return ""

    def _cells_in_need(self, among: np.ndarray) -> str:
        need = np.where(among, self.visits / np.sqrt(self.rows + 0.5), 0.0).ravel()
        cells = np.argsort(-need, kind="stable")[: min(np.count_nonzero(need), _N_NAMED)]
        named = "; ".join(map(self._name, cells.tolist()))
        n_more = np.count_nonzero(need) - len(cells)
        more = f"; and {n_more:,} more" if n_more else ""
        return f"The cells that most need rows are: {named}{more}."

    def _name(self, cell: int) -> str:
        t, state, action = map(int, np.unravel_index(cell, self.rows.shape))
        states, actions = map(labels_of, self.model.layout)
        stage = f"t={t}, " if len(self.rows) > 1 else ""
        n = self.rows.flat[cell]
        count = "1 row" if n == 1 else f"{n:,} rows"
        return f"{stage}state={states[state]}, action={actions[action]} ({count})"


def coverage_of(model: Model, stages: Stages) -> Coverage:
    """From a policy's episodes, for a log's model."""
    assert model.log
    entries, shape = model.log.entries()
    rows = entries.counts(shape)
    visits = np.zeros(shape)
    for t, (states, actions, _) in enumerate(stages):
        counts = np.bincount(states * model.n_actions + actions, minlength=visits[0].size)
        visits[min(t, len(visits) - 1)] += counts.reshape(shape[1:]) / len(states)
    ends = np.setdiff1d(entries.next_states[model.log.terminated], model.log.state)
    visits[:, ends] = 0
    sums = np.bincount(entries.cells, entries.weights, rows.size)
    squares = np.bincount(entries.cells, entries.weights**2, rows.size)
    effective_rows = effective_counts(sums, squares)
    return Coverage(model, visits, rows, effective_rows.reshape(shape))
