"""Finite models: every (t, state, action) lists its outcomes, so solving needs no sampling."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from risk_rl.compiling import inline, jit
from risk_rl.model.parts import Layout
from risk_rl.support.checks import as_meant, plain_array
from risk_rl.support.waiting import telling

OutcomeFunction = Callable[..., Iterable[tuple[float, Any, float]]]


class Outcomes(NamedTuple):
    """Sparse rows. Cell (t, s, a) owns entries `starts[row]` to `starts[row + 1]`; see `row_of`."""

    n_actions: int
    rows_per_stage: int  # 0 where all stages share one set of rows.
    longest_row: int
    starts: np.ndarray
    probabilities: np.ndarray
    cumulative: np.ndarray  # Within each row.
    next_states: np.ndarray
    rewards: np.ndarray
    mean_rewards: np.ndarray  # One for each row.
    has_stand_in: bool = False  # Whether the last state only stands for an episode that has ended.

    def arguments(self) -> dict[str, Any]:
        """Those that make a `Model` of this table."""
        n_states = (self.rows_per_stage or len(self.mean_rewards)) // self.n_actions
        listed = np.diff(self.starts).reshape(-1, n_states, self.n_actions) > 0
        return {
            "n_states": n_states,
            "n_actions": self.n_actions,
            "sample": sample,
            "transition": transition,
            "feasible": listed[0] if (listed == listed[0]).all() else listed,
            "parameters": self,
        }


@inline
def row_of(t: int, state: int, action: int, table: Outcomes) -> int:
    return t * table.rows_per_stage + state * table.n_actions + action


def sample(t: int, rng: np.random.Generator, table: Outcomes) -> tuple[float]:
    return (rng.random(),)


def transition(t: int, state: int, action: int, noise: tuple, table: Outcomes) -> tuple[int, float]:
    row = row_of(t, state, action, table)
    low, high = table.starts[row], table.starts[row + 1] - 1
    while low < high:
        middle = (low + high) // 2
        low, high = (low, middle) if noise[0] < table.cumulative[middle] else (middle + 1, high)
    return int(table.next_states[low]), table.rewards[low]


@telling("listing the outcomes")
def from_function(
    outcomes: OutcomeFunction, n_stages: int, layout: Layout, allowed: ArrayLike = True
) -> Outcomes:
    """Call `outcomes` for every cell of (stages, states, actions) that is `allowed`."""
    shape, entries = (n_stages, layout.states.size, layout.actions.size), []
    states, actions = ([*map(parts.split, range(parts.size))] for parts in layout)
    for row in np.flatnonzero(np.broadcast_to(allowed, shape)).tolist():
        t, (state, action) = (
            row // (shape[1] * shape[2]),
            divmod(row % (shape[1] * shape[2]), shape[2]),
        )
        for outcome in outcomes(t, states[state], actions[action]) or ():
            try:
                if len(outcome) != 3:
                    raise ValueError(
                        f"an outcome must be (probability, next_state, reward), got {outcome!r}"
                    )
                chance, after, reward = outcome
                after = (
                    layout.states.number("the next state", after) if layout.states.sizes else after
                )
                entries.append((row, float(chance), float(after), float(reward)))
            except (ValueError, TypeError) as error:
                raise ValueError(f"at {layout.name_cell(t, state, action)}: {error}") from None
    return tabulate(n_stages, layout, *np.array(entries, float).reshape(-1, 4).T)


def from_arrays(rewards: Any, transitions: Any, states: Any, actions: Any) -> Outcomes:
    """Read either of QuantEcon's formulations; see `Model.from_arrays`."""
    from scipy import sparse

    if (states is None) != (actions is None):
        raise ValueError("pass both s_indices and a_indices, or neither")
    _require_same_labels(rewards, transitions, states, actions)
    rewards = plain_array("R", rewards, is_labelled=states is not None).astype(float)
    if not sparse.issparse(transitions):
        by_pair = states is not None and hasattr(transitions, "iloc")
        transitions = plain_array(
            "Q", transitions.reset_index(drop=True) if by_pair else transitions
        )
    if states is None:
        if rewards.ndim != 2 or np.shape(transitions) != (*rewards.shape, len(rewards)):
            raise ValueError(
                "R must be (states, actions) and Q (states, actions, states), or else pass "
                f"s_indices and a_indices; got shapes {rewards.shape} and {np.shape(transitions)}"
            )
        states, actions = np.indices(rewards.shape).reshape(2, -1)
        rewards, transitions = rewards.ravel(), np.reshape(transitions, (rewards.size, -1))
    states, actions = (
        plain_array("s_indices", states, True),
        plain_array("a_indices", actions, True),
    )
    if np.ndim(transitions) != 2 or (states % 1).any() or (actions % 1).any():
        raise ValueError("with the indices, which must be whole numbers, Q must be (pairs, states)")
    states, actions, matrix = (
        states.astype(np.int64),
        actions.astype(np.int64),
        sparse.csr_array(transitions),
    )
    if not states.shape == actions.shape == rewards.shape == matrix.shape[:1]:
        raise ValueError(
            "s_indices, a_indices, R and the rows of Q must be equally many, got shapes "
            f"{states.shape}, {actions.shape}, {rewards.shape} and {matrix.shape}"
        )
    n_states, n_actions = matrix.shape[1], int(actions.max()) + 1
    if min(states.min(), actions.min()) < 0 or states.max() >= n_states:
        raise ValueError(f"s_indices must be from 0 to {n_states - 1}, and a_indices at least 0")
    rows, pairs = states * n_actions + actions, matrix.tocoo()
    for row in np.flatnonzero(np.bincount(rows) > 1):
        raise ValueError(
            "state {}, action {} is listed twice; keep one".format(*divmod(row, n_actions))
        )
    # A zero for each pair, so that an empty row of Q is reported and not taken for infeasible.
    pair = np.concatenate([pairs.row, np.arange(len(rows))])
    probabilities, next_states = (np.pad(x, (0, len(rows))) for x in (pairs.data, pairs.col))
    kept = np.flatnonzero(rewards[pair] != -np.inf)
    kept = kept[np.argsort(rows[pair[kept]], kind="stable")]
    columns = rows[pair], probabilities.astype(float), next_states, rewards[pair]
    return tabulate(1, Layout.of(n_states, n_actions), *(column[kept] for column in columns))


def _require_same_labels(*columns: Any) -> None:
    labels = [list(column.index) for column in columns if hasattr(column, "iloc")]
    if any(one != labels[0] for one in labels):
        raise ValueError("R, Q and the indices have different row labels; put them in one order")


def tabulate(n_stages: int, layout: Layout, *columns: np.ndarray) -> Outcomes:
    """Check and pack (row, probability, next state, reward) columns that are sorted by row."""
    shape = n_stages, layout.states.size, layout.actions.size
    rows, probabilities, next_states, rewards = columns
    probabilities = as_meant(probabilities)
    rows, n_rows = rows.astype(np.int64), int(np.prod(shape))
    totals = np.bincount(rows, probabilities, n_rows)[rows]
    is_state = (next_states >= 0) & (next_states < shape[1]) & (next_states % 1 == 0)
    for values, usable, rule in (
        (probabilities, probabilities >= 0, "a probability must be at least 0"),
        (totals, abs(totals - 1) <= 1e-6, "the probabilities must sum to 1"),
        (next_states, is_state, f"the next state must be a whole number from 0 to {shape[1] - 1}"),
        (rewards, np.isfinite(rewards), "the reward must be finite"),
    ):
        if not usable.all():
            entry = np.argmin(usable)
            cell = layout.name_cell(*map(int, np.unravel_index(rows[entry], shape)))
            raise ValueError(f"at {cell}: {rule}, got {values[entry]:.10g}")
    possible = probabilities > 0
    rows = rows[possible]
    rewards = rewards[possible]
    probabilities = (probabilities / totals)[possible]
    starts = np.searchsorted(rows, np.arange(n_rows + 1))
    return Outcomes(
        n_actions=shape[2],
        rows_per_stage=0 if shape[0] == 1 else shape[1] * shape[2],
        longest_row=int(np.diff(starts).max()),
        starts=starts,
        probabilities=probabilities,
        cumulative=_accumulate(starts, probabilities),
        next_states=next_states[possible].astype(np.uint32),
        rewards=rewards,
        mean_rewards=np.bincount(rows, probabilities * rewards, n_rows),
    )


@jit
def _accumulate(starts: np.ndarray, probabilities: np.ndarray) -> np.ndarray:
    """Row by row, because one running total over all rows would round rare outcomes away."""
    cumulative = probabilities.copy()
    for row in range(len(starts) - 1):
        for i in range(starts[row] + 1, starts[row + 1]):
            cumulative[i] += cumulative[i - 1]
    return cumulative
