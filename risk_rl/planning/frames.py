"""Policies as DataFrames, with a column for each part of the state and of the action."""

from typing import TYPE_CHECKING

import numpy as np

from risk_rl.model.parts import Layout

if TYPE_CHECKING:
    import pandas as pd


def policy_frame(
    layout: Layout, t: np.ndarray, states: np.ndarray, actions: np.ndarray, **others: np.ndarray
) -> "pd.DataFrame":
    """`others` come last. A column whose name is taken gets an underscore."""
    import pandas as pd

    columns = {"t": t}
    for group in (layout.states.columns(states), layout.actions.columns(actions), others):
        for name, values in group.items():
            columns[name + "_" * (name in columns)] = values
    return pd.DataFrame(columns)


def table_frame(
    layout: Layout, policy: np.ndarray, value: np.ndarray, **others: np.ndarray
) -> "pd.DataFrame":
    t, states = np.indices(policy.shape).reshape(2, -1)
    return policy_frame(
        layout, t, states, policy.ravel(), value=value[: len(policy)].flatten(), **others
    )
