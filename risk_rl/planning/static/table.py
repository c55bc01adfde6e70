"""A problem as lists of outcomes, which is all that the static recursions need."""

import math
from typing import NamedTuple

import numpy as np

from risk_rl.compiling import inline
from risk_rl.model import Model
from risk_rl.planning.static.atoms import outcomes_of
from risk_rl.planning.static.scenarios import atoms_of
from risk_rl.support.memory import require_memory

ENDED = -1  # The next state of an outcome that ends the episode.
# A discount's powers stop here, before they round to 0 and make all actions look alike.
LEAST_WEIGHT = 1e-100
_BYTES_PER_CELL = 17.0  # Whether it is allowed, its mean and its rank.


class Table(NamedTuple):
    """Each cell has a row of outcomes. An episode also ends where no action is allowed."""

    allowed: np.ndarray  # (horizon, states, actions)
    first_rows: np.ndarray  # Each stage's row of state 0 and action 0. Stages may share rows.
    starts: np.ndarray  # Each row's first entry in the next three.
    next_states: np.ndarray
    rewards: np.ndarray
    probabilities: np.ndarray
    counts: np.ndarray  # How many samples each row rests on, where `Caution` needs that.
    terminal_reward: np.ndarray  # (states + 1,); the last is 0, for ENDED.
    initial: np.ndarray  # The chance of starting in each state.
    discount: float

    @property
    def n_outcomes(self) -> np.ndarray:
        """For each stage."""
        return self.starts[self.first_rows + self.allowed[0].size] - self.starts[self.first_rows]

    def restricted_to(self, policy: np.ndarray) -> "Table":
        """With only the actions of a (horizon, states) policy."""
        return self._replace(allowed=_only(policy, self.allowed))


def table_of(model: Model, n_scenarios: int, seed: int, policy: np.ndarray | None = None) -> Table:
    """A finite model's own outcomes, or else those of the scenarios that `solve` would use.

    A (horizon, states) `policy` leaves out all other actions.
    """
    require_memory(_BYTES_PER_CELL * math.prod(model.shape), f"planning for {model}")
    allowed = np.array(model.dynamics.allowed, order="C")
    if policy is not None:
        allowed = _only(policy, allowed)
    if listed := model.dynamics.outcomes:
        rows_per_stage = listed.rows_per_stage
        next_states = listed.next_states.view(np.int32)
        outcomes = listed.starts, next_states, listed.rewards, listed.probabilities
    else:
        rows_per_stage = 0 if model.is_stationary else model.n_states * model.n_actions
        sampled = allowed if rows_per_stage else allowed.any(axis=0, keepdims=True)
        outcomes = outcomes_of(atoms_of(model, np.asarray(sampled), (n_scenarios, seed)))
    return Table(
        allowed,
        rows_per_stage * np.arange(model.n_stages),
        *outcomes,
        counts=np.empty(0),
        terminal_reward=np.append(model.terminal_reward, 0.0),
        initial=model.initial_distribution.copy(),
        discount=model.discount,
    )


@inline
def row_at(table: Table, t: int, state: int, action: int) -> int:
    return table.first_rows[t] + state * table.allowed.shape[2] + action


@inline
def entries_at(table: Table, t: int, state: int, action: int) -> range:
    row = row_at(table, t, state, action)
    return range(table.starts[row], table.starts[row + 1])


@inline
def reward_at(table: Table, t: int, entry: int) -> float:
    """Not yet discounted. At the last stage it includes the terminal reward."""
    if t + 1 < len(table.first_rows):
        return table.rewards[entry]
    return table.rewards[entry] + table.discount * table.terminal_reward[table.next_states[entry]]


@inline
def weight_at(table: Table, t: int) -> float:
    """What a reward of 1 at t is worth at t = 0."""
    return max(table.discount ** float(t), LEAST_WEIGHT)


def _only(policy: np.ndarray, allowed: np.ndarray) -> np.ndarray:
    """The last row of the policy serves for any later stage."""
    rows = policy[np.minimum(np.arange(len(allowed)), len(policy) - 1)]
    return allowed & np.equal.outer(rows, np.arange(allowed.shape[2]))
