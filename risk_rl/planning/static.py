"""The best static CVaR: a risk measure of the episode's total reward R, not a nested one.

By Rockafellar and Uryasev's formula, with slope = weight / (1 - alpha),

    (1 - weight) E[R] + weight CVaR(R) = max over u of
        weight * u + E[(1 - weight) R + slope * min(R - u, 0)].

For a given target u this is an ordinary expectation, once the surplus y = earned - u joins the
state. So one recursion over a grid of y serves every u:

    W_T(s, y) = slope * min(y, 0)
    W_t(s, y) = max over a of E[(1 - weight) r + W_{t+1}(next state, y + r)]

Here r is discounted to time 0 and includes the terminal reward. W is linear between grid points,
has slope `slope` below the grid, and is flat above it.
"""

from dataclasses import dataclass, field, replace

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from risk_rl.checks import require_memory
from risk_rl.compiling import jit
from risk_rl.envs.stack import Problem, model_of
from risk_rl.measures import MeanCVaR
from risk_rl.measures.kernels import mass_of, weight_of
from risk_rl.model import Model
from risk_rl.planning.grids import Grid, choose_grids
from risk_rl.planning.policies import locate
from risk_rl.planning.rollouts import simulate
from risk_rl.planning.stage import Stage, share_stage


@dataclass(frozen=True, eq=False)
class StaticPlan:
    """A policy that also looks at the discounted reward earned so far.

    Attributes:
        value: (1 - weight) * mean + weight * static CVaR of total reward. Where the model is
            sampled, it is measured on fresh episodes.
        target: The total that the plan tries not to fall below; its VaR.
    """

    value: float
    target: float
    alpha: float
    weight: float
    _grid: Grid = field(repr=False)
    _actions: np.ndarray = field(repr=False)  # (horizon, states, grid points)

    observation_space = gym.spaces.Box(-np.inf, np.inf, (3,), np.float64)

    def action(self, t: ArrayLike, state: ArrayLike, earned: ArrayLike) -> np.ndarray:
        """The action to take. The arguments may be arrays."""
        t, state = locate(self._actions.shape, t, state)
        if not np.isfinite(earned).all():
            raise ValueError(f"earned must be finite, got {earned!r}")
        point = np.rint(
            (np.asarray(earned) - self.target - self._grid.lowest[t]) / self._grid.spacing
        )
        return self._actions[t, state, np.clip(point, 0, self._grid.size - 1).astype(int)].astype(
            int
        )

    def predict(
        self,
        observation: ArrayLike,
        state: object = None,
        episode_start: object = None,
        deterministic: bool = True,
    ) -> tuple[np.ndarray, None]:
        """The action for `ObserveEarned`'s [t, state, earned], or for each row of a batch."""
        if np.shape(observation)[-1:] != (3,):
            raise ValueError(
                f"an observation must be [t, state, earned], got shape {np.shape(observation)}; "
                "wrap the env in risk_rl.envs.ObserveEarned"
            )
        return self.action(*np.moveaxis(np.asarray(observation), -1, 0)), None


def solve_static_cvar(
    problem: Problem,
    alpha: float = 0.99,
    weight: float = 1.0,
    n_scenarios: int = 50_000,
    seed: int = 0,
    n_points: int | None = None,
) -> StaticPlan:
    """Maximize (1 - weight) * mean + weight * CVaR(alpha) of the episode's total reward.

    `n_points` is the size of the grid of earnings. The answer is exact on a finite, undiscounted
    model whose rewards are multiples of one step, if their sums fit on the grid.
    """
    model, objective = model_of(problem), MeanCVaR(alpha, weight)
    grids = choose_grids(model, objective.alpha, n_points, seed)
    # Every grid errs on the side of caution, so the one that claims most is the best.
    plans = (_plan(model, objective, grid, (n_scenarios, seed)) for grid in grids)
    plan = max(plans, key=lambda plan: plan.value)
    if model.dynamics.outcomes:
        return plan
    # On its own scenarios a plan looks too good, and they hold few episodes' worth of the tail.
    n_episodes = max(min(40 * n_scenarios, 20_000_000 // model.horizon), 10_000)
    return replace(plan, value=objective(simulate(model, plan, n_episodes, seed + 2**32)))


def _plan(model: Model, objective: MeanCVaR, grid: Grid, sampling: tuple[int, int]) -> StaticPlan:
    shape = (model.horizon, model.n_states, grid.size)
    action_type = np.min_scalar_type(model.n_actions)
    require_memory((model.horizon * action_type.itemsize + 128.0) * shape[1] * shape[2], "the plan")
    actions, points = np.zeros(shape, action_type), grid.spacing * np.arange(grid.size)

    slope = objective.weight / (1 - objective.alpha)
    value = np.tile(slope * np.minimum(grid.lowest[-1] + points, 0), (model.n_states, 1))
    for t in reversed(range(model.horizon)):
        value = _backup(model, t, value, grid, objective, actions[t], sampling)

    targets = -(grid.lowest[0] + points)
    totals = objective.weight * targets + value[model.initial_state]
    best = np.argmax(totals)
    worth, target = float(totals[best]), float(targets[best])
    return StaticPlan(worth, target, objective.alpha, objective.weight, grid, actions)


def _backup(
    model: Model,
    t: int,
    value: np.ndarray,
    grid: Grid,
    objective: MeanCVaR,
    actions: np.ndarray,
    sampling: tuple[int, int],
) -> np.ndarray:
    """W_t (states, points) from W_{t+1}, filling `actions` on the way."""
    n, scale = grid.size, model.discount**t
    drop = grid.spacing * objective.weight / (1 - objective.alpha)
    extended = np.pad(value, ((0, 0), (n, n + 1)), "edge")
    extended[:, :n] -= drop * np.arange(n, 0, -1)
    bonus = model.discount * model.terminal_reward * (t + 1 == model.horizon)
    # A sliver of the mean breaks ties, or a plan that has met its target would stop trying.
    mean_weight = max(1 - objective.weight, 1e-10)
    # In grid points, a reward r that leads to state s moves the surplus by gain * r + shifts[s].
    gain = scale / grid.spacing
    shifts = gain * bonus + (grid.lowest[t] - grid.lowest[t + 1]) / grid.spacing
    worth = mean_weight * grid.spacing
    best = np.full_like(value, -np.inf)

    def run(stage: Stage, part: slice) -> None:
        scratch = np.zeros((model.n_states, 2 * n + 2)), np.empty(n)
        for state, action in np.add(np.argwhere(model.dynamics.allowed[t, part]), (part.start, 0)):
            moved = _expect(stage, state, action, gain, shifts, extended, drop, *scratch)
            q = scratch[1] + mean_weight * (grid.lowest[t + 1] - grid.lowest[t]) + worth * moved
            actions[state, q > best[state]] = action
            np.maximum(q, best[state], out=best[state])

    share_stage(model, t, sampling, run, model.n_states, 100.0 * model.n_actions)
    return best


@jit
def _expect(
    stage: Stage,
    state: int,
    action: int,
    gain: float,
    shifts: np.ndarray,
    extended: np.ndarray,
    drop: float,
    mass: np.ndarray,
    expected: np.ndarray,
) -> float:
    """Fill `expected` with E[W_{t+1}] at each point, and return the mean move in points.

    Outcomes are first gathered into `mass`, by next state and move, so that the work for each point
    does not grow with their number. `mass` is all zero before and after.
    """
    n, (next_states, rewards, weights) = len(expected), stage.outcomes(state, action)
    mean_move = beyond = 0.0
    touched = np.empty((2 * len(rewards), 2), np.int32)
    n_touched = 0
    for i in range(len(rewards)):
        state, probability = (
            int(next_states[i]),
            weight_of(weights, i) / mass_of(rewards, weights),
        )
        move = gain * rewards[i] + shifts[state]
        mean_move += probability * move
        beyond += probability * min(move + n, 0.0)
        place = min(max(move + n, 0.0), 2.0 * n)
        left = int(place)
        for column, share in ((left, left + 1 - place), (left + 1, place - left)):
            if mass[state, column] == 0 and probability * share > 0:
                touched[n_touched, 0], touched[n_touched, 1] = state, column
                n_touched += 1
            mass[state, column] += probability * share
    expected[:] = drop * beyond
    for k in range(n_touched):
        state, column = touched[k, 0], touched[k, 1]
        weight, row = mass[state, column], extended[state, column : column + n]
        mass[state, column] = 0.0
        for j in range(n):
            expected[j] += weight * row[j]
    return mean_move
