"""The nested value, which is the paper's objective, by backward recursion.

    V_T(s) = terminal_reward(s)
    Q_t(s, a) = rho_t(reward + discount * V_{t+1}(next state))
    V_t(s) = max over a of Q_t(s, a), or Q_t(s, policy_t(s))

Finite models are solved exactly. On others each stage's noise is replaced by `n_scenarios` draws,
and equal `n_scenarios` and `seed` mean equal draws, so that values can be compared. With a `Grid`,
the states are its points, and the draws are first condensed; see `grids`. An endless
problem has one stage, which leads to itself; see `fixed_point`.
"""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from risk_rl.compiling import jit
from risk_rl.envs.faces import check_actions
from risk_rl.envs.spaces import Spaces
from risk_rl.envs.stack import Problem, model_of
from risk_rl.measures.arithmetic import Terms
from risk_rl.measures.measures import Risk, RiskMeasure, stage_terms
from risk_rl.model import Model
from risk_rl.planning.backup import backup
from risk_rl.planning.fixed_point import fixed_point
from risk_rl.planning.grids.acting import GridPolicy
from risk_rl.planning.grids.choosers import chooser_on_grid
from risk_rl.planning.grids.coarser import nested_verdict, require_grid
from risk_rl.planning.grids.edges import edge_notes
from risk_rl.planning.grids.interpolation import backup_on_grid
from risk_rl.planning.grids.noise import scenarios_of
from risk_rl.planning.policies import Policy, require_no_earnings
from risk_rl.planning.renumbering import table_on
from risk_rl.planning.solution import Solution
from risk_rl.planning.stage import scenarios_kept
from risk_rl.support.memory import require_memory
from risk_rl.support.waiting import telling

_WORK_PER_SCENARIO = 400  # Outcomes that a grid may take, for each of the scenarios asked for.


@telling("solving")
def solve(
    problem: Problem,
    risk: Risk,
    n_scenarios: int = 50_000,
    seed: int = 0,
    *,
    check_grid: bool = False,
) -> Solution:
    """The optimal nested value and policy of an env or a `Model`.

    `check_grid` also solves on half as many points, to say whether more would pay.
    """
    model = model_of(problem)
    if check_grid:
        require_grid(model)
    solution = optimum(model, risk, n_scenarios, seed)
    if not solution.on_grid:
        return solution
    notes = edge_notes(model, solution.on_grid.choose, first_measure(risk), seed)
    for note in notes:
        warnings.warn(note, stacklevel=3)
    if check_grid:
        notes.append(check_solution(model, solution, n_scenarios, seed))
    return replace(solution, grid_notes=tuple(notes))


def optimum(model: Model, risk: Risk, n_scenarios: int, seed: int) -> Solution:
    """`solve`, without a word on any grid."""
    return optimize(model, risk, _sampling(model, n_scenarios, seed))


def check_solution(model: Model, solution: Solution, n_scenarios: int, seed: int) -> str:
    """The coarser grid meets the very same scenarios."""
    assert solution.on_grid and solution.risk
    coarse = optimize(model.coarser(), solution.risk, _sampling(model, n_scenarios, seed))
    values = solution.start_value, coarse.start_value
    return nested_verdict(model, solution.on_grid.choose, values, seed)


@telling("solving")
def myopic_policy(
    problem: Problem, risk: Risk, n_scenarios: int = 50_000, seed: int = 0
) -> np.ndarray:
    """(horizon, states): the best action for the coming reward alone."""
    model = model_of(problem)
    return optimize(model, risk, _sampling(model, n_scenarios, seed), look_ahead=False).policy


@telling("evaluating the policy")
def evaluate(
    problem: Problem, policy: Policy, risk: Risk, n_scenarios: int = 50_000, seed: int = 0
) -> np.ndarray:
    """(horizon + 1, states): the nested value of a table, or of anything with `predict`.

    On an endless problem it is (1, states).
    """
    model = model_of(problem)
    terms, value = stage_terms(risk, model.n_stages), _terminal_value(model)
    sampling = _sampling(model, n_scenarios, seed)
    actions_at = _actions_on_grid(model, policy) if model.real else _actions_of(model, policy)
    for t in reversed(range(model.n_stages)):
        actions, *rows = actions_at(t)
        back_up = partial(_q_of, model, terms, t, sampling, rows)
        if model.is_endless:
            with scenarios_kept():
                return fixed_point(back_up, actions, model.discount)[None]
        value[t] = back_up(model.discount * value[t + 1], actions)[:, 0]
    return value


def _actions_of(model: Model, policy: Policy) -> Callable[[int], tuple[np.ndarray, ...]]:
    table = table_on(model, policy)
    check_actions(model, np.arange(model.n_stages)[:, None], np.arange(model.n_states), table)
    return lambda t: (table[t].astype(np.int32).reshape(-1, 1),)


def _actions_on_grid(model: Model, policy: Policy) -> Callable[[int], tuple[np.ndarray, ...]]:
    """They need not be points, so each state has a row of its own."""
    require_no_earnings(policy, model.layout)
    choose, points = chooser_on_grid(model, policy), model.layout.coordinates[0].points

    def at(t: int) -> tuple[np.ndarray, ...]:
        assert model.real
        rows = np.array(choose(t, points, np.zeros(len(points))), order="C")
        model.real.require_feasible(t, points, rows)
        return np.arange(model.n_states, dtype=np.int32).reshape(-1, 1), rows

    return at


def _q_of(
    model: Model,
    terms: Terms,
    t: int,
    sampling: Any,
    rows: list[np.ndarray],
    future: np.ndarray,
    actions: np.ndarray,
    q: np.ndarray | None = None,
) -> np.ndarray:
    """A backup of the model's own kind. `rows` has any actions of a grid that are not points."""
    back_up: Callable[..., None] = backup_on_grid if model.real else backup
    q = np.empty(actions.shape) if q is None else q
    back_up(model, terms, t, future, actions, q, sampling, *rows)
    return q


def start_value(model: Model, values: np.ndarray, risk: Risk) -> float:
    """From `evaluate`'s values. The luck of the start counts as risk."""
    if model.real:
        rows, chances = model.starts
        starts = model.layout.coordinates[0].mesh.interpolate(values[0], rows)
    else:
        starts, chances = values[0], model.initial_distribution
    if chances.max() == 1:
        return float(starts[chances.argmax()])
    return first_measure(risk)(starts, chances)


def first_measure(risk: Risk) -> RiskMeasure:
    return risk[0] if isinstance(risk, Sequence) else risk


def optimize(model: Model, risk: Risk, sampling: Any, look_ahead: bool = True) -> Solution:
    """`sampling` is what the model's kind of backup takes."""
    require_memory(8.0 * np.prod(model.shape, dtype=float), f"Q, of shape {model.shape},")
    terms, value = stage_terms(risk, model.n_stages), _terminal_value(model)
    q, policy = np.empty(model.shape), np.empty(model.shape[:2], np.int64)
    actions = np.where(model.feasible, np.arange(model.n_actions, dtype=np.int32), np.int32(-1))
    for t in reversed(range(model.n_stages)):
        back_up = partial(_q_of, model, terms, t, sampling, [])
        if model.is_endless and look_ahead:
            with scenarios_kept():
                value[t + 1] = fixed_point(back_up, actions, model.discount)
        future = model.discount * look_ahead * value[t + 1]
        back_up(future, actions if actions.ndim == 2 else actions[t], q[t])
        _maximize(q[t], value[t], policy[t])
    return Solution(
        policy=policy,
        q=q,
        value=value[:1] if model.is_endless else value,
        risk=risk,
        start_value=start_value(model, value, risk),
        spaces=Spaces.of_model(model),
        trained_on=model.log.digest if model.log else None,
        on_grid=GridPolicy.of(model, policy) if model.real else None,
    )


def _sampling(model: Model, n_scenarios: int, seed: int) -> Any:
    if model.real:
        return scenarios_of(model, n_scenarios, seed, _WORK_PER_SCENARIO)
    return n_scenarios, seed


def _terminal_value(model: Model) -> np.ndarray:
    require_memory(8.0 * model.n_stages * model.n_states, f"the values of {model}")
    value = np.empty((model.n_stages + 1, model.n_states))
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
