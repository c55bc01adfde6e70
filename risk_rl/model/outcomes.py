"""Finite models: every (t, state, action) lists its outcomes, so solving needs no sampling."""

from collections.abc import Callable, Iterable
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from risk_rl.compiling import inline, jit

OutcomeFunction = Callable[[int, int, int], Iterable[tuple[float, int, float]]]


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


def from_function(outcomes: OutcomeFunction, shape: tuple[int, int, int]) -> Outcomes:
    """Call `outcomes` for every cell of (stages, states, actions)."""
    entries = []
    for row, cell in enumerate(product(*map(range, shape))):
        for outcome in outcomes(*cell) or ():
            if len(outcome) != 3:
                raise ValueError(
                    f"at {name_cell(*cell)}: an outcome must be (probability, next_state, reward), "
                    f"got {outcome!r}"
                )
            entries.append((row, *outcome))
    return _tabulate(shape, *np.array(entries, float).reshape(-1, 4).T)


def from_arrays(rewards: Any, transitions: Any, states: Any, actions: Any) -> Outcomes:
    """Read either of QuantEcon's formulations; see `Model.from_arrays`."""
    from scipy import sparse

    rewards = np.asarray(rewards, float)
    if states is None and actions is None:
        if rewards.ndim != 2 or np.shape(transitions) != (*rewards.shape, len(rewards)):
            raise ValueError(
                "R must be (states, actions) and Q (states, actions, states), or else pass "
                f"s_indices and a_indices; got shapes {rewards.shape} and {np.shape(transitions)}"
            )
        states, actions = np.indices(rewards.shape).reshape(2, -1)
        rewards, transitions = rewards.ravel(), np.reshape(transitions, (rewards.size, -1))
    states, actions, matrix = np.asarray(states), np.asarray(actions), sparse.csr_array(transitions)
    if not states.shape == actions.shape == rewards.shape == matrix.shape[:1]:
        raise ValueError(
            "s_indices, a_indices, R and the rows of Q must be equally many, got shapes "
            f"{states.shape}, {actions.shape}, {rewards.shape} and {matrix.shape}"
        )
    n_states, n_actions = matrix.shape[1], int(actions.max()) + 1
    if min(states.min(), actions.min()) < 0 or states.max() >= n_states:
        raise ValueError(f"s_indices must be from 0 to {n_states - 1}, and a_indices at least 0")
    rows, pairs = states.astype(np.int64) * n_actions + actions, matrix.tocoo()
    # A zero for each pair, so that an empty row of Q is reported and not taken for infeasible.
    pair = np.concatenate([pairs.row, np.arange(len(rows))])
    probabilities, next_states = (np.pad(x, (0, len(rows))) for x in (pairs.data, pairs.col))
    kept = np.flatnonzero(rewards[pair] != -np.inf)
    kept = kept[np.argsort(rows[pair[kept]], kind="stable")]
    columns = rows[pair], probabilities.astype(float), next_states, rewards[pair]
    return _tabulate((1, n_states, n_actions), *(column[kept] for column in columns))


def from_toy_text(table: Any, starts: Iterable[int]) -> Outcomes:
    """Read `P[state][action] = [(probability, next_state, reward, terminated), ...]`."""
    entered: dict[bool, set[int]] = {False: set(starts), True: set()}
    unexplored = list(entered[False])
    while unexplored:
        for listed in table[unexplored.pop()].values():
            for probability, state, _, terminated in listed:
                if probability > 0 and state not in entered[bool(terminated)]:
                    entered[bool(terminated)].add(state)
                    unexplored += [] if terminated else [state]
    # Final states become absorbing. One that can also be passed through needs a stand-in.
    final, stand_in = entered[True] - entered[False], len(table)
    needs_stand_in = final != entered[True]

    def outcomes(t: int, state: int, action: int) -> list[tuple[float, int, float]]:
        if state in final or state == stand_in:
            return [(1.0, state, 0.0)]
        return [
            (p, stand_in if done and needs_stand_in and to not in final else to, reward)
            for p, to, reward, done in table[state].get(action, ())
        ]

    n_actions = 1 + max(max(actions) for actions in table.values())
    return from_function(outcomes, (1, len(table) + needs_stand_in, n_actions))


def name_cell(t: int, state: int, action: int) -> str:
    return f"t={t}, state={state}, action={action}"


def _tabulate(shape: tuple[int, int, int], *columns: np.ndarray) -> Outcomes:
    """Check and pack (row, probability, next state, reward) columns that are sorted by row."""
    rows, probabilities, next_states, rewards = columns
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
            cell = name_cell(*map(int, np.unravel_index(rows[entry], shape)))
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
