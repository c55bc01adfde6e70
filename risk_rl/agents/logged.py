"""Learning from a table of logged transitions.

Replaying a fixed table through the algorithm for ever would converge to the measure of each cell's
own rows. One backward pass computes that limit directly.
"""

import warnings
from typing import Any, NamedTuple

import numpy as np

from risk_rl.agents.tables import TIMESTEPS, Tables
from risk_rl.checks import whole_number
from risk_rl.measures.kernels import Terms, measure
from risk_rl.measures.measures import scratch_for


class Log(NamedTuple):
    t: np.ndarray | None  # Without it, every row holds for every stage.
    state: np.ndarray
    action: np.ndarray
    reward: np.ndarray
    next_state: np.ndarray
    terminated: np.ndarray


def read_log(table: Any) -> Log:
    """Check a DataFrame, a dict of columns or a record array."""
    names = getattr(getattr(table, "dtype", None), "names", None) or list(table)
    if missing := [name for name in Log._fields[1:5] if name not in names]:
        raise ValueError(
            f"the transitions lack the columns {missing}; they need state, action, reward and "
            "next_state, and may have t and terminated"
        )
    columns: dict[str, Any] = {"t": None, "terminated": np.zeros(len(table["state"]), int)}
    for name in filter(names.__contains__, Log._fields):
        try:
            values = np.asarray(table[name], float)
        except ValueError as error:
            raise ValueError(f"the column {name} must hold numbers: {error}") from None
        if values.shape != columns["terminated"].shape or not values.size:
            raise ValueError(
                f"the columns must be equally long and not empty; {name} is {values.shape}"
            )
        usable = np.isfinite(values) & (
            (name == "reward") | (values >= 0) & (values == np.floor(values))
        )
        for row in np.flatnonzero(~usable):
            rule = "finite" if name == "reward" else "a whole number of at least 0"
            raise ValueError(f"in row {row}, {name} must be {rule}, got {values[row]}")
        columns[name] = values if name == "reward" else values.astype(np.int64)
    return Log(**columns)


def shape_of(log: Log, *given: int | None) -> tuple[int, ...]:
    """(horizon, states, actions): as `given`, or else the least that holds the log."""
    if log.t is None and given[0] is None:
        raise ValueError("the transitions have no column t, so pass horizon=...")
    seen = {"horizon": log.t, "n_states": (log.state, log.next_state), "n_actions": log.action}
    least = {
        name: 1 if values is None else int(np.max(values)) + 1 for name, values in seen.items()
    }
    return tuple(
        whole_number(name, least[name] if size is None else size, least[name])
        for name, size in zip(least, given, strict=True)
    )


def fit(log: Log, tables: Tables, terms: Terms, discount: float) -> None:
    horizon, n_states, n_actions = tables.q.shape
    stages = np.zeros_like(log.state) if log.t is None else log.t
    cells = (stages * n_states + log.state) * n_actions + log.action
    order = np.argsort(cells, kind="stable")
    rows_by_stage: list[list[np.ndarray]] = [[] for _ in range(horizon)]
    for rows in np.split(order, np.flatnonzero(np.diff(cells[order])) + 1):
        rows_by_stage[stages[rows[0]]].append(rows)

    scratch, n_blind = scratch_for(terms, len(order)), 0
    for t in reversed(range(horizon)):
        unseen = ~tables.visits[t + 1].any(axis=1) if t + 1 < horizon else np.zeros(n_states, bool)
        for rows in rows_by_stage[0 if log.t is None else t]:
            cell, goes_on = (t, log.state[rows[0]], log.action[rows[0]]), log.terminated[rows] == 0
            targets = (
                log.reward[rows] + discount * goes_on * tables.value[t + 1, log.next_state[rows]]
            )
            n_blind += int(np.sum(goes_on & unseen[log.next_state[rows]]))
            tables.q[cell] = measure(terms, t, targets, None, scratch)
            tables.quantiles[cell] = quantiles = scratch[2, : terms.levels.shape[1]]
            tables.distances[cell] = abs(targets[:, None] - quantiles).mean(axis=0)
            tables.visits[cell], tables.lowest[cell] = len(rows), targets.min()
        tables.policy[t] = tables.q[t].argmax(axis=1)
        tables.value[t] = np.where(tables.visits[t].any(axis=1), tables.q[t].max(axis=1), 0)
    tables.clock[TIMESTEPS] = len(order)
    if n_blind:
        warnings.warn(
            f"{n_blind} logged steps lead to a (t, state) in which nothing was logged, and it is "
            "taken to be worth 0; log more data, or mark final steps as terminated",
            stacklevel=3,
        )
