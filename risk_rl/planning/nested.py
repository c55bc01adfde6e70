"""The nested value, which is the paper's objective, by backward recursion.

    V_T(s) = terminal_reward(s)
    Q_t(s, a) = rho_t(reward + discount * V_{t+1}(next state))
    V_t(s) = max over a of Q_t(s, a), or Q_t(s, policy_t(s))

Finite models are solved exactly. On others each stage's noise is replaced by `n_scenarios` draws,
and equal `n_scenarios` and `seed` mean equal draws, so that values can be compared.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from risk_rl.compiling import jit
from risk_rl.envs.model_env import check_actions
from risk_rl.envs.spaces import Spaces
from risk_rl.envs.stack import Problem, model_of
from risk_rl.measures.measures import Risk, stage_terms
from risk_rl.memory import require_memory
from risk_rl.model import Model
from risk_rl.planning.backup import backup
from risk_rl.planning.frames import table_frame
from risk_rl.planning.policies import Policy, as_table, cell_of

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False)
class Solution:
    """An optimal `policy` (horizon, states), with `predict`.

    Attributes:
        q: (horizon, states, actions); -inf where the action is infeasible.
        value: (horizon + 1, states), the nested value.
        start_value: That of the whole episode. The first stage's measure judges a random start.
        trained_on: The digest of the log that it was fitted to, if any. Its values are then those
            of the log's own rows, which flatter it; `compare` estimates the true ones.
    """

    policy: np.ndarray = field(repr=False)
    q: np.ndarray = field(repr=False)
    value: np.ndarray = field(repr=False)
    risk: Risk
    start_value: float
    spaces: Spaces = field(repr=False)
    trained_on: str | None = field(default=None, repr=False)

    def to_frame(self) -> "pd.DataFrame":
        """A row for each t and state, with the action's parts and the value."""
        return table_frame(self.spaces.layout, self.policy, self.value)

    def predict(
        self,
        observation: ArrayLike,
        state: object = None,
        episode_start: object = None,
        deterministic: bool = True,
    ) -> tuple[np.ndarray, None]:
        """The action for [t, state], or for each row of a batch of them."""
        return self.policy[cell_of(self.spaces, len(self.policy), observation)], None


def solve(problem: Problem, risk: Risk, n_scenarios: int = 50_000, seed: int = 0) -> Solution:
    """The optimal nested value and policy of an env or a `Model`."""
    return _optimize(model_of(problem), risk, (n_scenarios, seed), look_ahead=True)


def myopic_policy(
    problem: Problem, risk: Risk, n_scenarios: int = 50_000, seed: int = 0
) -> np.ndarray:
    """(horizon, states): the best action for the coming reward alone."""
    return _optimize(model_of(problem), risk, (n_scenarios, seed), look_ahead=False).policy


def evaluate(
    problem: Problem, policy: Policy, risk: Risk, n_scenarios: int = 50_000, seed: int = 0
) -> np.ndarray:
    """(horizon + 1, states): the nested value of a table, or of anything with `predict`."""
    model = model_of(problem)
    terms, value = stage_terms(risk, model.horizon), _terminal_value(model)
    table = as_table(model, policy)
    check_actions(model, np.arange(model.horizon)[:, None], np.arange(model.n_states), table)
    for t in reversed(range(model.horizon)):
        actions, q = table[t].astype(np.int32).reshape(-1, 1), value[t].reshape(-1, 1)
        backup(model, terms, t, model.discount * value[t + 1], actions, q, (n_scenarios, seed))
    return value


def start_value(model: Model, values: np.ndarray, risk: Risk) -> float:
    """From `evaluate`'s values. The luck of the start counts as risk."""
    if model.initial_distribution[model.initial_state] == 1:
        return float(values[0, model.initial_state])
    return (risk[0] if isinstance(risk, Sequence) else risk)(values[0], model.initial_distribution)


def _optimize(model: Model, risk: Risk, sampling: tuple[int, int], look_ahead: bool) -> Solution:
    require_memory(8.0 * np.prod(model.shape, dtype=float), f"Q, of shape {model.shape},")
    terms, value = stage_terms(risk, model.horizon), _terminal_value(model)
    q, policy = np.empty(model.shape), np.empty(model.shape[:2], np.int64)
    actions = np.where(model.feasible, np.arange(model.n_actions, dtype=np.int32), np.int32(-1))
    for t in reversed(range(model.horizon)):
        future = model.discount * look_ahead * value[t + 1]
        backup(
            model, terms, t, future, actions if actions.ndim == 2 else actions[t], q[t], sampling
        )
        _maximize(q[t], value[t], policy[t])
    return Solution(
        policy,
        q,
        value,
        risk,
        start_value(model, value, risk),
        Spaces.of_layout(model.horizon, model.layout),
        model.log.digest if model.log else None,
    )


def _terminal_value(model: Model) -> np.ndarray:
    require_memory(8.0 * model.horizon * model.n_states, f"the values of {model}")
    value = np.empty((model.horizon + 1, model.n_states))
    value[-1] = model.terminal_reward
    return value


@jit
def _maximize(q: np.ndarray, value: np.ndarray, policy: np.ndarray) -> None:
    """numpy's max and argmax over short rows would cost as much as a sparse backup."""
    for state in range(len(q)):
        best, choice = q[state, 0], 0
        for action in range(1, q.shape[1]):
            choice = action if q[state, action] > best else choice
            best = max(best, q[state, action])
        value[state], policy[state] = best, choice
