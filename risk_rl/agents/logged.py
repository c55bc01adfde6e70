"""Reading a table of logged transitions."""

import warnings
from typing import Any, NamedTuple

import numpy as np

from risk_rl.checks import whole_number

Transitions = Any  # A DataFrame, a dict of columns or a record array.


class Log(NamedTuple):
    t: np.ndarray | None  # Without it, every row holds for every stage.
    state: np.ndarray
    action: np.ndarray
    reward: np.ndarray
    next_state: np.ndarray
    terminated: np.ndarray
    likelihood_ratio: np.ndarray


def read_log(table: Transitions) -> Log:
    names = getattr(getattr(table, "dtype", None), "names", None) or list(table)
    if missing := [name for name in Log._fields[1:5] if name not in names]:
        raise ValueError(
            f"the transitions lack the columns {missing}; they need state, action, reward and "
            "next_state, and may have t, terminated and likelihood_ratio"
        )
    columns: dict[str, Any] = {"t": None, "terminated": np.zeros(len(table["state"]), int)}
    columns["likelihood_ratio"] = 1.0 + columns["terminated"]
    for name in filter(names.__contains__, Log._fields):
        try:
            values = np.asarray(table[name], float)
        except ValueError as error:
            raise ValueError(f"the column {name} must hold numbers: {error}") from None
        if values.shape != columns["terminated"].shape or not values.size:
            raise ValueError(
                f"the columns must be equally long and not empty; {name} is {values.shape}"
            )
        rule, usable = "finite", np.isfinite(values)
        if name != "reward":
            is_whole = name != "likelihood_ratio"
            rule = f"a {'whole ' * is_whole}number of at least 0"
            usable &= (values >= 0) & ((values == np.floor(values)) | (not is_whole))
        for row in np.flatnonzero(~usable):
            raise ValueError(f"in row {row}, {name} must be {rule}, got {values[row]}")
        columns[name] = values.astype(np.int64) if "whole" in rule else values
    counts = columns["likelihood_ratio"] > 0
    return Log._make(x if x is None else x[counts] for x in map(columns.get, Log._fields))


def shape_of(log: Log, *given: int | None) -> tuple[int, int, int]:
    """(horizon, states, actions): as `given`, or else the least that holds the log."""
    if log.t is None and given[0] is None:
        raise ValueError("the transitions have no column t, so pass horizon=...")
    seen = {"horizon": log.t, "n_states": (log.state, log.next_state), "n_actions": log.action}
    least = {
        name: 1 if values is None else int(np.max(values)) + 1 for name, values in seen.items()
    }
    horizon, n_states, n_actions = (
        whole_number(name, least[name] if size is None else size, least[name])
        for name, size in zip(least, given, strict=True)
    )
    return horizon, n_states, n_actions


def starts_of(log: Log, n_states: int, initial_state: int | None) -> np.ndarray:
    """The chance of starting in each state: as given, or else as the log's episodes do."""
    if initial_state is not None:
        return 1.0 * (
            np.arange(n_states) == whole_number("initial_state", initial_state, 0, n_states - 1)
        )
    breaks = (log.terminated[:-1] > 0) | (log.next_state[:-1] != log.state[1:])
    is_first = np.append(True, breaks) if log.t is None else log.t == 0
    if not is_first.any():
        raise ValueError("no row has t = 0; count t from 0, or pass initial_state=...")
    return np.bincount(log.state[is_first], minlength=n_states) / is_first.sum()


def warn_of_blind(log: Log, has_rows: np.ndarray) -> None:
    """`has_rows` (horizon, states, actions) is where the agent has any step to go by."""
    is_logged = np.asarray(has_rows.any(axis=2))
    goes_on = np.vstack([is_logged[1:], np.ones_like(is_logged[0])])
    is_seen = goes_on[0 if log.t is None else log.t, log.next_state]
    if n_blind := np.sum(~is_seen & (log.terminated == 0)):
        warnings.warn(
            f"{n_blind} logged steps lead to a (t, state) in which nothing was logged, and it is "
            "taken to be worth 0; log more data, or mark final steps as terminated",
            stacklevel=3,
        )
