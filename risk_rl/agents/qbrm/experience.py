"""Learning without a simulator: from a black box's episodes, and from a log."""

import numpy as np

from risk_rl.agents.qbrm.algorithm import Learner, project, q_step, quantile_step, visit
from risk_rl.agents.qbrm.estimators import Target
from risk_rl.agents.qbrm.tables import cell_at, h
from risk_rl.compiling import borrow, jit
from risk_rl.measures.kernels import measure
from risk_rl.measures.measures import scratch_for
from risk_rl.model.logs import Log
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
            future = 0.0 if after == ENDED else learner.tables.value[t + 1, after]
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


def fit(learner: Learner, log: Log) -> None:
    """Replayed for ever, a log would give the measure of each cell's rows. One pass finds that."""
    tables, terms = learner.tables, learner.terms
    (horizon, n_states, n_actions), visits = tables.cells.shape, tables.cells["visits"]
    stages, usual = log.stages, log.usual_actions()
    cells = (stages * n_states + log.state) * n_actions + log.action
    order = np.argsort(cells, kind="stable")
    rows_by_stage: list[list[np.ndarray]] = [[] for _ in range(horizon)]
    for rows in np.split(order, np.flatnonzero(np.diff(cells[order])) + 1):
        rows_by_stage[stages[rows[0]]].append(rows)

    scratch = scratch_for(terms, len(order))
    for t in reversed(range(horizon)):
        for rows in rows_by_stage[0 if log.t is None else t]:
            after, goes_on = log.next_state[rows], ~log.terminated[rows]
            targets = log.reward[rows] + learner.discount * goes_on * tables.value[t + 1, after]
            chances = log.likelihood_ratio[rows] / log.likelihood_ratio[rows].sum()
            q, u = measure(terms, t, targets, chances, scratch), scratch[2, : terms.levels.shape[1]]
            learned = q, len(rows), targets.min(), u, abs(targets[:, None] - u).mean(axis=0)
            tables.cells[t, log.state[rows[0]], log.action[rows[0]]] = learned
        tables.policy[t] = np.where(
            visits[t].any(axis=1), tables.cells["q"][t].argmax(axis=1), usual
        )
        tables.value[t] = np.where(visits[t].any(axis=1), tables.cells["q"][t].max(axis=1), 0)
