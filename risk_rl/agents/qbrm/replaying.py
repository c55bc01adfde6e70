"""Learning without a simulator: from a black box's episodes, and from a log."""

from typing import NamedTuple

import numpy as np

from risk_rl.agents.qbrm.algorithm import Learner, project, q_step, quantile_step, visit
from risk_rl.agents.qbrm.cells import cell_at, h, value_after
from risk_rl.agents.qbrm.estimators import Target
from risk_rl.compiling import borrow, inline, jit
from risk_rl.measures.arithmetic import measure
from risk_rl.measures.measures import scratch_for
from risk_rl.model.logs import Entries, Log
from risk_rl.planning.static.table import ENDED


@jit
def try_action(
    cells: np.ndarray, best: int, allowed: np.ndarray, tries: np.ndarray, explores: bool
) -> int:
    """Each action of a (t, state) once; then the best, or when exploring the one tried least.

    Visits are counted when an episode ends. Until then its `tries` keep it out of a rut.
    """
    least, fewest, is_new = 0, np.inf, False
    for action, cell in enumerate(cells):
        is_new |= allowed[action] and cell.visits == 0
        if allowed[action] and cell.visits + tries[action] < fewest:
            least, fewest = action, cell.visits + tries[action]
    return least if explores or is_new or not allowed[best] else best


@jit
def replay(learner: Learner, steps: np.ndarray, shares: bool, n: int) -> np.ndarray:
    """Learn from the n-th episode, backwards, so that its last reward reaches its start.

    One draw serves steps 4 and 5, which is unbiased because Q uses the quantile from before it. If
    the episode `shares`, each step teaches every stage. Returns each step's size, for a sampler.
    """
    learner, sizes = borrow(learner), np.zeros(len(steps))
    for own in range(len(steps) - 1, -1, -1):
        state, action, after = int(steps[own, 0]), int(steps[own, 1]), int(steps[own, 2])
        # Earlier stages first: else a step that stays in its state would feed on itself.
        for t in range(len(learner.tables.policy)) if shares else range(own, own + 1):
            future = 0.0 if after == ENDED else value_after(learner.tables, t)[after]
            target = Target(steps[own, 3] + learner.discount * future, steps[own, 4])
            cell = cell_at(learner.tables, learner.terms, (t, state, action))
            gamma, eta = visit(learner, cell, target.value, target.value, n)
            estimate, size = learner.estimator.estimate(cell, target, target, eta)
            quantile_step(learner, cell, target, target, gamma)
            q_step(learner, cell, estimate, eta)
            sizes[own] = abs(size) if t == own else sizes[own]
    return sizes


@jit
def recall(learner: Learner, sure_steps: np.ndarray) -> None:
    """Bring up to date the cells that have had one outcome: any measure of that is its target.

    Otherwise good news would travel back only as fast as exploration retries each action.
    """
    learner = borrow(learner)
    for t in range(len(learner.tables.policy) - 1, -1, -1):
        for state, action, after, reward in sure_steps:
            future = 0.0 if after == ENDED else learner.tables.value[t + 1, int(after)]
            target = reward + learner.discount * future
            cell = cell_at(learner.tables, learner.terms, (t, int(state), int(action)))
            cell.learned.lowest = min(cell.learned.lowest, target)
            for i in range(len(cell.levels)):
                cell.learned.quantiles[i] = project(target, learner.quantile_bounds)
            q_step(learner, cell, h(cell, target), 1.0)


class LoggedCells(NamedTuple):
    """A log's distinct outcomes, sorted by stage, state and action."""

    stage_spans: np.ndarray  # (horizon, 2): the first of each stage's cells, and the end.
    states: np.ndarray  # For each cell,
    actions: np.ndarray
    starts: np.ndarray  # with the first of its outcomes, and one more for the end.
    next_states: np.ndarray  # For each outcome. It may be ENDED.
    rewards: np.ndarray
    chances: np.ndarray
    n_rows: np.ndarray


def fit(learner: Learner, log: Log, endless_value: np.ndarray | None) -> None:
    """Replayed for ever, a log would give the measure of each cell's rows. One pass finds that.

    On an endless problem, that pass must start from the value that it leads to.
    """
    tables = learner.tables
    if endless_value is not None:
        value = np.array([endless_value, endless_value])
        learner = learner._replace(tables=tables._replace(value=value))
    logged = _cells_of(log)
    longest = int(np.diff(logged.starts).max())
    learner.tables.policy[:] = log.usual_actions()  # It stays where nothing was logged.
    _fit_backwards(learner, logged, np.empty(longest), scratch_for(learner.terms, longest))
    tables.value[0] = learner.tables.value[0]


def _cells_of(log: Log) -> LoggedCells:
    n_states = log.shape[1]
    cells = np.ravel_multi_index((log.stages, log.state, log.action), log.shape)
    next_states = np.where(log.terminated, n_states, log.next_state)
    entries = Entries(cells, next_states, log.reward, log.likelihood_ratio)
    (cells, next_states, rewards, weights), n_rows = entries.merged(n_states + 1)
    firsts = np.flatnonzero(np.diff(cells, prepend=-1))
    starts = np.append(firsts, len(cells))
    chances = weights / np.repeat(np.add.reduceat(weights, firsts), np.diff(starts))
    stages, states, actions = np.array(np.unravel_index(cells[firsts], log.shape))
    taught_by = np.zeros(log.shape[0], int) if log.t is None else np.arange(log.shape[0])
    spans = np.searchsorted(stages, taught_by[:, None] + [0, 1])
    next_states = np.where(next_states == n_states, ENDED, next_states)
    return LoggedCells(spans, states, actions, starts, next_states, rewards, chances, n_rows)


@jit
def _fit_backwards(
    learner: Learner, logged: LoggedCells, scratch_targets: np.ndarray, scratch: np.ndarray
) -> None:
    learner, logged, scratch_targets, scratch = borrow((learner, logged, scratch_targets, scratch))
    tables = learner.tables
    for t in range(len(tables.policy) - 1, -1, -1):
        last_state = -1
        for i in range(logged.stage_spans[t, 0], logged.stage_spans[t, 1]):
            state, action = logged.states[i], logged.actions[i]
            first, end = logged.starts[i], logged.starts[i + 1]
            targets = scratch_targets[: end - first]
            for k in range(first, end):
                after = logged.next_states[k]
                future = 0.0 if after == ENDED else tables.value[t + 1, after]
                targets[k - first] = logged.rewards[k] + learner.discount * future
            learned = tables.cells[t, state, action]
            learned.q = measure(learner.terms, t, targets, logged.chances[first:end], scratch)
            _describe(learned, targets, logged.n_rows[first:end], scratch[2])
            if state != last_state or learned.q > tables.value[t, state]:
                tables.value[t, state], tables.policy[t, state] = learned.q, action
            last_state = state


@inline
def _describe(
    learned: np.record, targets: np.ndarray, n_rows: np.ndarray, quantiles: np.ndarray
) -> None:
    """What a cell needs besides Q, so that training can go on from it."""
    visits, lowest = 0, np.inf
    for k in range(len(targets)):
        visits += n_rows[k]
        lowest = min(lowest, targets[k])
    learned.visits, learned.lowest = visits, lowest
    for i in range(len(learned.quantiles)):
        distance = 0.0
        for k in range(len(targets)):
            distance += n_rows[k] * abs(targets[k] - quantiles[i])
        learned.quantiles[i], learned.distances[i] = quantiles[i], distance / visits
