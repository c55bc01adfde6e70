"""Reading a table of logged transitions."""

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


def read_log(table: Transitions) -> Log:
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
