"""`QBRMAgent`: what a user holds. The mathematics is in `algorithm`."""

import copy
import math
import warnings
from collections.abc import Callable
from contextlib import closing
from typing import Any, Self

import numpy as np
from tqdm import tqdm

from risk_rl.agents import logged, saving
from risk_rl.agents.black_box import BlackBoxPath
from risk_rl.agents.compiled_path import CompiledPath
from risk_rl.agents.monitor import N_RECORDS, Monitor
from risk_rl.agents.pacing import Pacer
from risk_rl.agents.spaces import Spaces
from risk_rl.agents.stepsizes import Adaptive, Stepsize, as_numbers, lags
from risk_rl.agents.tables import TIMESTEPS, Settings, new_tables
from risk_rl.checks import number_in, whole_number
from risk_rl.envs import ModelEnv
from risk_rl.envs.mixture import Mixture
from risk_rl.envs.stack import alterations, sampler_of
from risk_rl.files import PathLike
from risk_rl.measures import MeanCVaR
from risk_rl.measures.measures import Risk, stage_terms
from risk_rl.model import Model
from risk_rl.planning.policies import cell_of, locate

Bounds = tuple[float, float] | None


class QBRMAgent:
    """Jiang and Powell's Dynamic-QBRM ADP: learns the policy with the best nested value.

    A `Model`, or an env made from one, trains in the compiled loop. Any other discrete env, and any
    env under a wrapper that may change it, is a black box that trains through `reset` and `step`.

    Args:
        risk: A measure, or a list with one for each stage.
        horizon, discount: For a black box. By default its time limit, and 1.
        exploration: The chance of exploring: the paper's epsilon times the number of pairs.
        quantile_bounds, q_bounds: The projection intervals, as (low, high).
        tensorboard_log: A folder; each agent logs to a new subfolder.
        watch: The (t, state, action) whose quantiles, Q and mixture weights are logged.
    """

    def __init__(
        self,
        env: Any,
        risk: Risk = MeanCVaR(),  # noqa: B008 (immutable)
        *,
        seed: int | None = None,
        horizon: int | None = None,
        discount: float | None = None,
        exploration: float = 0.45,
        stepsize: Stepsize = Adaptive(),  # noqa: B008 (immutable)
        quantile_bounds: Bounds = None,
        q_bounds: Bounds = None,
        tensorboard_log: PathLike | None = None,
        watch: tuple[int, int, int] | None = None,
    ) -> None:
        env = ModelEnv(env) if isinstance(env, Model) else env
        self._spaces = env if isinstance(env, Spaces) else Spaces.of(env)
        self.env: Any = None if isinstance(env, Spaces) else env
        base = getattr(env, "unwrapped", None)
        model = base.model if isinstance(base, ModelEnv) else None
        self.horizon = _horizon(env, model, horizon)
        if model and discount not in (None, model.discount):
            raise ValueError(
                f"discount={discount}, but the Model's is {model.discount}; set it there"
            )
        discount = model.discount if model else 1.0 if discount is None else discount
        self._risk = copy.copy(risk)
        self._stepsize = stepsize
        self.tensorboard_log = tensorboard_log
        self._seed = None if seed is None else whole_number("seed", seed, 0)
        self._terms = stage_terms(self._risk, self.horizon)
        self._settings = Settings(
            levels=tuple(range(self._terms.levels.shape[1])),
            stepsize=as_numbers(stepsize),
            lags=lags(self.horizon),
            discount=number_in("discount", discount, "[0, 1]"),
            exploration=number_in("exploration", exploration, "(0, 1]"),
            quantile_bounds=_interval("quantile_bounds", quantile_bounds),
            q_bounds=_interval("q_bounds", q_bounds),
        )
        shape = (self.horizon, self._spaces.n_states, self._spaces.n_actions)
        self._tables = new_tables(shape, self._terms.levels.shape[1])
        self._feasible = (
            model.feasible if model and model.shape == shape else np.ones(shape[2], bool)
        )
        self._tables.policy[:] = self._feasible.argmax(axis=-1)
        self._watch = _cell(watch, shape) if watch is not None else None
        *rngs, self._predict_rng = np.random.default_rng(self._seed).spawn(5)
        self._rngs = tuple(rngs)
        self._log_name: str | None = None
        self._seconds = 0.0  # Spent on updates; not on compiling, logging or callbacks.
        self._kept: saving.Kept | None = None

        self._mixture: Mixture | None = None
        if sampler := sampler_of(env):
            # Each agent learns its own weights, whatever the env has been through.
            self._mixture = copy.deepcopy(sampler._start)
        self._path: Any = self.env and self._choose_path(model)
        self._model = model if isinstance(self._path, CompiledPath) else None  # If it is used.

    @classmethod
    def from_transitions(
        cls,
        transitions: Any,
        risk: Risk,
        *,
        horizon: int | None = None,
        n_states: int | None = None,
        n_actions: int | None = None,
        discount: float = 1.0,
    ) -> Self:
        """Learn from a log: a DataFrame or dict with columns state, action, reward and next_state.

        Columns t and terminated are optional; without t, a row holds for every stage. The sizes
        default to what the log shows. The agent observes [t, state] and takes only logged actions.
        """
        log = logged.read_log(transitions)
        horizon, n_states, n_actions = logged.shape_of(log, horizon, n_states, n_actions)
        spaces = Spaces((2,), (0, 0), (horizon + 1, n_states), True, 0, n_actions)
        agent = cls(spaces, risk, horizon=horizon, discount=discount)
        logged.fit(log, agent._tables, agent._terms, agent._settings.discount)
        return agent

    @property
    def risk(self) -> Risk:
        return self._risk

    @property
    def q(self) -> np.ndarray:
        """(horizon, states, actions); 0 for an untried action, -inf for an infeasible one."""
        return np.where((self._tables.visits == 0) & self._feasible, 0.0, self._tables.q)

    @property
    def quantiles(self) -> np.ndarray:
        """(horizon, states, actions, levels)"""
        return self._tables.quantiles.copy()

    @property
    def policy(self) -> np.ndarray:
        """(horizon, states): the best action tried so far, counted from 0."""
        return self._tables.policy.copy()

    @property
    def visits(self) -> np.ndarray:
        """(horizon, states, actions): the number of updates of each cell."""
        return self._tables.visits.astype(np.int64)

    @property
    def num_timesteps(self) -> int:
        return int(self._tables.clock[TIMESTEPS])

    def learn(
        self,
        total_timesteps: int,
        callback: Callable[[Self], bool | None] | None = None,
        *,
        interval: int | None = None,
        progress_bar: bool = False,
    ) -> Self:
        """Train for `total_timesteps` more updates. How a run is cut into calls changes nothing.

        Every `interval` timesteps, by default 50 times in all, it calls `callback(agent)`,
        which stops the run by returning False. After Ctrl-C the agent can be saved or go on.
        """
        left = whole_number("total_timesteps", total_timesteps, 0)
        spacing = max(math.ceil(left / N_RECORDS), 1)
        interval = spacing if interval is None else whole_number("interval", interval)
        if self._path is None:
            raise ValueError(
                "this agent has no env to learn from; use QBRMAgent.load(path, env=env)"
            )
        if (sampler := sampler_of(self.env)) and self._mixture:
            sampler._mixture = self._mixture
        # A copy of the agent in another process has its phi at another address.
        self._terms.levels[:] = stage_terms(self._risk, self.horizon).levels
        self._forget_env_position()
        pacer = Pacer(self._advance, longest=spacing if self.tensorboard_log else left)
        bar = tqdm(total=left, unit="step", unit_scale=True, disable=not progress_bar)
        with bar, closing(Monitor(self, left)) as monitor:
            while left > 0:
                for n_steps, seconds in pacer.run(min(interval, left)):
                    left -= n_steps
                    self._seconds += seconds
                    bar.update(n_steps)
                    monitor.record()
                if callback:
                    answer = callback(self)
                    self._forget_env_position()
                    if answer is not None and not answer:
                        break
        return self

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
    ) -> tuple[Any, Any]:
        """The action for an observation or a batch, and the `state` to pass to the next call.

        A black box's observation has no t, so `state` carries it, as a recurrent policy's state
        does in stable-baselines3: None or `episode_start` means 0.
        """
        table, clock = self._tables.policy, None
        if self._spaces.has_time:
            cell = cell_of(table.shape, observation)
        else:
            states = self._spaces.states_of(observation)
            t = np.broadcast_to(0 if state is None else state, states.shape)
            t = t if episode_start is None else np.where(np.reshape(episode_start, t.shape), 0, t)
            cell, clock = locate(table.shape, np.minimum(t, self.horizon), states), t + 1
        actions = table[cell]
        if not deterministic:
            allowed = np.broadcast_to(self._feasible, self._tables.q.shape)[cell]
            if not self._spaces.has_time:  # A black box's masks are known only by what was tried.
                allowed = self._tables.visits[cell] > 0
            anything = np.argmax(allowed * (1 + self._predict_rng.random(allowed.shape)), axis=-1)
            explores = self._predict_rng.random(np.shape(actions)) < self._settings.exploration
            actions = np.where(explores, anything, actions)[()]
        return actions + self._spaces.first_action, clock

    def save(self, path: PathLike) -> None:
        """Write all that training needs to go on. An earlier file stays whole until this one is."""
        saving.save(self, path)

    @classmethod
    def load(
        cls,
        path: PathLike,
        env: Any = None,
        *,
        risk: Risk | None = None,
        tensorboard_log: PathLike | None = None,
    ) -> Self:
        """Read a saved agent; no code is run. It predicts without `env`, and learns on with it.

        `risk` is needed only to go on learning with a `QuantileMeasure`, whose phi is not saved.
        """
        return saving.load(cls, path, env, risk, tensorboard_log)

    def __repr__(self) -> str:
        return f"QBRMAgent(risk={self.risk!r}, timesteps={self.num_timesteps:,})"

    def _choose_path(self, model: Model | None) -> CompiledPath | BlackBoxPath:
        learner = self._tables, self._settings, self._terms
        if model and not alterations(self.env):
            return CompiledPath(model, *learner)
        if model:
            warnings.warn(
                f"{', '.join(alterations(self.env))} may change rewards, observations or actions, "
                "so training steps the env instead of running the compiled loop, and is hundreds "
                "of times slower; for full speed, write the change into the Model",
                stacklevel=3,
            )
        return BlackBoxPath(self.env, self._spaces, *learner)

    def _advance(self, n_steps: int) -> None:
        if self._model:
            self._path.advance(n_steps, self._mixture, self._rngs)
        else:
            self._path.advance(n_steps, self._rngs[0])

    def _forget_env_position(self) -> None:
        """The user has had control, and may have stepped the env."""
        if isinstance(self._path, BlackBoxPath):
            self._path.in_step = False


def _horizon(env: Any, model: Model | None, horizon: int | None) -> int:
    if model and horizon not in (None, model.horizon):
        raise ValueError(f"horizon={horizon}, but the Model's is {model.horizon}; set it there")
    if horizon is None:
        horizon = model.horizon if model else getattr(env.spec, "max_episode_steps", None)
    if horizon is None:
        raise ValueError(f"{env} has no time limit, so pass horizon=..., the steps in an episode")
    return whole_number("horizon", horizon)


def _interval(name: str, bounds: Any) -> Bounds:
    if bounds is None:
        return None
    if np.shape(bounds) != (2,) or not float(bounds[0]) < float(bounds[1]):
        raise ValueError(f"{name} must be (low, high) with low < high, got {bounds!r}")
    return float(bounds[0]), float(bounds[1])


def _cell(cell: Any, shape: tuple[int, int, int]) -> tuple[int, ...]:
    if np.shape(cell) != (3,):
        raise ValueError(f"watch must be (t, state, action), got {cell!r}")
    parts = zip(("t", "state", "action"), cell, shape, strict=True)
    return tuple(whole_number(f"watch's {name}", i, 0, size - 1) for name, i, size in parts)
