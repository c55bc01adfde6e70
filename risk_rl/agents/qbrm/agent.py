"""`QBRMAgent`: what a user holds. The mathematics is in `algorithm`."""

import math
import warnings
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import ArrayLike

from risk_rl.agents.black_box import Pace, Situation
from risk_rl.agents.qbrm import algorithm, replaying
from risk_rl.agents.qbrm.cells import Tables
from risk_rl.agents.qbrm.estimators import AsPrinted, BulkAndTail, Estimator, OneDraw, Plain
from risk_rl.agents.qbrm.sharing import Sharing, is_due, widest_extremes
from risk_rl.agents.qbrm.simulator import Simulator, feasible_pairs, guess_values, linked
from risk_rl.agents.qbrm.stepsizes import Adaptive, Stepsize, describe_stepsize, restore_stepsize
from risk_rl.agents.tabular import TabularAgent
from risk_rl.envs.spaces import Spaces
from risk_rl.envs.stack import Problem
from risk_rl.measures import MeanCVaR
from risk_rl.measures.measures import Risk, stage_terms
from risk_rl.model import Model
from risk_rl.model.columns import Transitions
from risk_rl.model.logs import Log, read_log
from risk_rl.model.model import model_of_log
from risk_rl.planning.frames import table_frame
from risk_rl.planning.grids.acting import GridPolicy
from risk_rl.planning.nested import solve
from risk_rl.planning.optimality import Scorer, Scores
from risk_rl.planning.policies import cell_of, locate
from risk_rl.planning.thresholds import ThresholdPolicy
from risk_rl.sampling.mixture import new_draws
from risk_rl.stepping.lanes import Lanes
from risk_rl.support.archives import Archive
from risk_rl.support.checks import number_in, whole_number
from risk_rl.support.files import PathLike, Record
from risk_rl.support.horizons import stages_in, steps_in

if TYPE_CHECKING:
    import pandas as pd

# An endless black box is reset no sooner than this, and is learned from after each so many steps.
_FEWEST_STEPS, _LESSON = 200, 20
Bounds = tuple[float, float] | None


class QBRMAgent(TabularAgent):
    """Jiang and Powell's Dynamic-QBRM ADP: learns the policy with the best nested value.

    A `Model`, or an env made from one, trains in the compiled loop. Any other discrete env, and any
    env under a wrapper that may change it, is a black box that trains through `reset` and `step`.

    Args:
        env: Also a registered id, or a vector env, which is always a black box.
        risk: A measure, or a list with one for each stage.
        horizon, discount: For a black box. By default its time limit, and 1. With `math.inf` and
            a discount below 1, it learns one table for all t.
        exploration: The chance of exploring: the paper's epsilon times the number of pairs.
        quantile_bounds, q_bounds: The projection intervals, as (low, high).
        tensorboard_log: A folder; each agent logs to a new subfolder.
        watch: The (t, state, action) whose quantiles, Q and mixture weights are logged.
        verbose: 1 prints the main scores of each record, and 2 all that is logged.
        eval_env: To score the policy on for the log. By default that is `env` itself.
    """

    NAME, OBJECTIVE = "QBRM", "nested"

    def __init__(
        self,
        env: Problem | Lanes | Spaces,
        risk: Risk = MeanCVaR(),  # noqa: B008 (immutable)
        *,
        seed: int | None = None,
        horizon: float | None = None,
        discount: float | None = None,
        exploration: float = 0.45,
        stepsize: Stepsize = Adaptive(),  # noqa: B008 (immutable)
        quantile_bounds: Bounds = None,
        q_bounds: Bounds = None,
        tensorboard_log: PathLike | None = None,
        watch: tuple[int, int, int] | None = None,
        verbose: int = 0,
        eval_env: Problem | None = None,
        **unknown: object,
    ) -> None:
        super().__init__(
            env, risk, seed, horizon, discount, tensorboard_log, verbose, eval_env, unknown
        )
        if not isinstance(stepsize, Stepsize):
            raise TypeError(
                f"stepsize must be Adaptive(), Harmonic(...) or Polynomial(...), got {stepsize!r}"
            )
        self._stepsize, self._terms = stepsize, stage_terms(self._risk, self.shape[0])
        if self._terms.tilts is not None:
            raise ValueError(
                f"QBRMAgent learns measures of quantiles, and {risk!r} is not one; StaticAgent "
                "learns Entropic and EVaR of the total, and solve takes them as nested measures"
            )
        self._exploration = number_in("exploration", exploration, "(0, 1]")
        bounds = {"quantile_bounds": quantile_bounds, "q_bounds": q_bounds}
        self._bounds = {name: _interval(name, given) for name, given in bounds.items()}
        self._watch = None if watch is None else _cell(watch, self.shape)
        self._tables = Tables.empty(self.shape, self._terms.levels.shape[1], self.spaces.is_endless)
        self._tables.policy[:] = self._feasible.argmax(axis=-1)
        self._pairs = self.model and feasible_pairs(self.model)
        self._acting: GridPolicy | None = None  # With a `Grid`: all of `on_grid` but the actions.
        if self.model and self.model.real:
            self._acting = GridPolicy.of(self.model, self._tables.policy)
        self._learner = self._assemble()
        self._sharing = (
            None if self.spaces.has_time or self.spaces.is_endless else Sharing(self.shape)
        )

    @classmethod
    def from_transitions(
        cls,
        transitions: Transitions,
        risk: Risk,
        *,
        horizon: float | None = None,
        n_states: int | None = None,
        n_actions: int | None = None,
        discount: float = 1.0,
    ) -> Self:
        """Learn from a log: a path, a DataFrame, a list of dicts or a dict of columns.

        It has state, action, reward and next_state, and may have t, episode, done and the like.
        Without t, a row holds for every stage. The sizes default to what the log shows. The agent
        observes [t, state], in the log's own labels, and takes only logged actions.
        """
        log = read_log(transitions, horizon, n_states, n_actions)
        spaces = Spaces.of_layout(log.horizon, log.layout, log.has_labels)
        agent: Self = cls(spaces, risk, horizon=log.horizon, discount=discount)
        replaying.fit(agent._learner, log, _endless_value(log, risk, discount))
        log.warn_of_blind(agent.visits > 0)
        agent._tally["timesteps"] = len(log)
        agent.trained_on = log.digest
        return agent

    @property
    def q(self) -> np.ndarray:
        """(horizon, states, actions); 0 for an untried action, -inf for an infeasible one."""
        return np.where((self.visits == 0) & self._feasible, 0.0, self._tables.cells["q"])

    @property
    def quantiles(self) -> np.ndarray:
        """(horizon, states, actions, levels)"""
        return self._tables.cells["quantiles"].copy()

    @property
    def policy(self) -> np.ndarray:
        """(horizon, states): the best action tried so far, counted from 0."""
        return self._tables.policy.copy()

    @property
    def visits(self) -> np.ndarray:
        """(horizon, states, actions): the number of updates of each cell."""
        return self._tables.cells["visits"].astype(np.int64)

    @property
    def on_grid(self) -> GridPolicy | None:
        return self._acting and self._acting.following(
            ThresholdPolicy.of_table(self._tables.policy)
        )

    @property
    def samples(self) -> int:
        return self.num_timesteps * self._learner.estimator.n_draws

    def predict(
        self,
        observation: ArrayLike,
        state: ArrayLike | None = None,
        episode_start: ArrayLike | None = None,
        deterministic: bool = True,
        action_masks: ArrayLike | None = None,
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """The action for an observation or a batch, and the `state` to pass to the next call.

        A black box's observation has no t, so `state` carries it, as a recurrent policy's state
        does in stable-baselines3: None or `episode_start` means 0.
        """
        if on_grid := self.on_grid:
            return self._act_on_grid(on_grid, observation, action_masks, deterministic), None
        table, clock = self._tables.policy, None
        if self._is_under_earned(observation):
            cell = cell_of(self.spaces, self.shape[0], observation, 3)[:2]
        elif self.spaces.has_time:
            cell = cell_of(self.spaces, self.shape[0], observation)
        else:
            states = self.spaces.states_of(observation)
            t = np.broadcast_to(0 if state is None else state, states.shape)
            t = t if episode_start is None else np.where(np.reshape(episode_start, t.shape), 0, t)
            cell, clock = locate(table.shape, np.minimum(t, len(table)), states, False), t + 1
        return self._act(cell, table[cell], action_masks, deterministic), clock

    def to_frame(self) -> "pd.DataFrame":
        """A row for each t and state, with the action's parts, the value and the visits."""
        tables, visits = self._tables, self.visits.sum(axis=2).ravel()
        return table_frame(self.spaces.layout, tables.policy, tables.value, visits=visits)

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state)
        # In a copy, the machine code of a user's phi has another address.
        self._terms.levels[:] = stage_terms(self._risk, self.shape[0]).levels

    @property
    def _known(self) -> np.ndarray:
        if self._is_from_log or not self.spaces.has_time:
            return self._tables.cells["visits"] > 0  # Only that tells what is allowed.
        return np.broadcast_to(self._feasible, self.shape)

    def _is_under_earned(self, observation: Any) -> bool:
        """Whether its env has `ObserveEarned`, and this comes from there."""
        has_wrapper = self.lanes and self.lanes.earned_discount is not None
        is_real = isinstance(observation, np.ndarray) and observation.dtype == np.float64
        return bool(has_wrapper and is_real and observation.shape[-1:] == (3,))

    def _n_stages(self) -> int:
        return stages_in(self.horizon)

    def _pace(self) -> Pace:
        if not self.spaces.is_endless:
            return super()._pace()
        return Pace(max(steps_in(self.horizon, self.discount), _FEWEST_STEPS), _LESSON)

    def _train(self, model: Model, n_steps: int) -> None:
        assert self._pairs
        if not self.num_timesteps:
            guess_values(model, *self._pairs, self._tables.value)
        draws = new_draws(2, model.dynamics.noise_size, self._mixture)
        with linked(model, bool(self._mixture)) as calls:
            simulator = Simulator(*calls, self._exploration, *self._pairs, draws, *self._rngs)
            algorithm.run(n_steps, self._learner, simulator, self._mixture, self._tally[0])

    def _choose(self, here: Situation) -> int:
        place = min(here.t, self.shape[0] - 1), here.state
        cells, best = self._tables.cells[place], self._tables.policy[place]
        return replaying.try_action(cells, best, here.allowed, here.tries, here.explores)

    def _learn_episode(self, steps: np.ndarray, role: int) -> np.ndarray:
        n, sharing = self._tally["episodes"][0] + 1, self._sharing
        shares = bool(sharing and sharing.is_stationary and len(steps))
        sizes = replaying.replay(self._learner, steps, shares or self.spaces.is_endless, n)
        if sharing and shares and not sharing.weigh(steps, n):
            self._tables.forget()  # What the stages lent each other was wrong.
        elif sharing and sharing.is_stationary and is_due(n):
            replaying.recall(self._learner, sharing.sure_steps())
        return sizes

    def _assemble(self) -> algorithm.Learner:
        estimator: Estimator
        if self.model is None or not (self._mixture or self._terms.levels.size):
            estimator, weighted_tails = OneDraw(), 1.0  # With no quantile, that is Q-learning.
        elif self._mixture and self._mixture.name == "default":
            # A weighted draw helps only a low tail, and is safe only if no step can overshoot.
            estimator, weighted_tails = BulkAndTail(), 0.5 * isinstance(self._stepsize, Adaptive)
        else:
            estimator, weighted_tails = AsPrinted() if self._mixture else Plain(), 0.0
        rule = self._stepsize.rule(self.horizon, self.discount)
        bounds = (given or (-math.inf, math.inf) for given in self._bounds.values())
        parts = self._tables, self._terms, rule, estimator
        return algorithm.Learner(*parts, weighted_tails, self.discount, *bounds)

    def _against_optimum(self, scorer: Scorer, scores: Scores) -> Callable[[], Scores]:
        common, q = super()._against_optimum(scorer, scores), self.q

        def later() -> Scores:
            own = {"eval/percent_optimal": scorer.percent_optimal(scores["nested_value"])}
            return (
                common() | own | ({"eval/q_error": scorer.q_error(q)} if self._is_charted else {})
            )

        return later

    @property
    def _is_charted(self) -> bool:
        """Whether its own estimates are of the quantity that the log's charts hold."""
        return not self.logbook.measures or self.logbook.measures[0] == self.risk

    def _scalars(self) -> Scores:
        scalars = super()._scalars()
        if not self._is_charted:
            return scalars
        model, allowed = self.model, np.broadcast_to(self._feasible, self.shape)
        t, state = (
            (self.shape[0] - 1, int(model.initial_distribution.argmax())) if model else (0, 0)
        )
        place = self._watch or (t, state, int(allowed[t, state].argmax()))
        cell = self._tables.cells[place]
        scalars |= {f"cell/quantile_{i}": u for i, u in enumerate(cell["quantiles"])}
        scalars["cell/q"] = cell["q"] if cell["visits"] else 0.0
        if self._mixture:
            scalars |= {f"sampler/weight_{k}": w for k, w in enumerate(self._mixture.shares(place))}
        return scalars

    def _adopt(self, saved: dict[str, np.ndarray], states: np.ndarray, actions: np.ndarray) -> None:
        (cells, value, _, policy), feasible = (
            self._tables,
            np.broadcast_to(self._feasible, self.shape),
        )
        t, state, action = np.nonzero(saved["visits"])
        kept = feasible[t, states[state], actions[action]]
        t, state, action = t[kept], state[kept], action[kept]
        for name in cells.dtype.names or ():
            cells[name][t, states[state], actions[action]] = saved[name][t, state, action]
        usual = np.argmax(feasible * (1 + self.visits.sum(axis=(0, 1))), axis=2)
        is_logged = self.visits.any(axis=2)
        policy[:] = np.where(is_logged, cells["q"].argmax(axis=2), usual)
        value[: len(policy)] = np.where(is_logged, cells["q"].max(axis=2), 0.0)
        if self.model and not self.model.is_endless:
            value[-1] = self.model.terminal_reward

    def _facts(self) -> Record:
        found = {"is_stationary": self._sharing.is_stationary} if self._sharing else {}
        return super()._facts() | found

    def _settings(self) -> dict[str, object]:
        own = {"exploration": self._exploration, "watch": self._watch, **self._bounds}
        return super()._settings() | own | {"stepsize": describe_stepsize(self._stepsize)}

    @classmethod
    def _arguments(cls, settings: Record) -> Record:
        return super()._arguments(settings) | {"stepsize": restore_stepsize(settings["stepsize"])}

    def _arrays(self) -> dict[str, np.ndarray]:
        cells, value, _, policy = self._tables
        fields = {name: cells[name] for name in cells.dtype.names or ()}
        fields |= self._sharing.arrays() if self._sharing else {}
        return super()._arrays() | fields | {"value": value, "policy": policy}

    def _extras(self) -> dict[str, np.ndarray]:
        return super()._extras() | (self._acting.arrays() if self._acting else {})

    def _restore(self, archive: Archive) -> None:
        if self._sharing and "env_extremes" not in archive.arrays:  # They are optional.
            archive.arrays["env_extremes"] = widest_extremes(archive.arrays["env_evidence"])
        super()._restore(archive)
        (cells, value, _, policy), self._learner = self._tables, self._assemble()
        if self._sharing:
            self._sharing.is_stationary = archive.metadata["env"]["is_stationary"]
        if self.model and self._tally["episodes"] != self.num_episodes:
            raise ValueError("its clock is out of range")
        if not 0 <= policy.min() <= policy.max() < self.shape[2]:
            raise ValueError("its policy is out of range")
        if np.isnan(cells["q"]).any() or not np.isfinite(value).all() or self.visits.min() < 0:
            raise ValueError("its tables hold impossible values")
        if (self.visits * ~self._feasible).any():
            raise ValueError("it has tried actions that are not feasible here")
        if self.spaces.layout.has_grid and not self._acting:
            thresholds = ThresholdPolicy.of_table(policy)
            self._acting = GridPolicy.read(self.spaces, thresholds, archive.arrays)


def _endless_value(log: Log, risk: Risk, discount: float) -> np.ndarray | None:
    if log.horizon < math.inf:
        return None
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # The agent gives them.
        model = model_of_log(log, discount=discount, initial_state=0)
    return solve(model, risk).value[0, : log.shape[1]]


def _interval(name: str, bounds: Bounds) -> Bounds:
    if bounds is not None and (np.shape(bounds) != (2,) or not float(bounds[0]) < float(bounds[1])):
        raise ValueError(f"{name} must be (low, high) with low < high, got {bounds!r}")
    return None if bounds is None else (float(bounds[0]), float(bounds[1]))


def _cell(cell: Sequence[int], shape: tuple[int, int, int]) -> tuple[int, ...]:
    if np.shape(cell) != (3,):
        raise ValueError(f"watch must be (t, state, action), got {cell!r}")
    parts = zip(("t", "state", "action"), cell, shape, strict=True)
    return tuple(whole_number(f"watch's {name}", i, 0, size - 1) for name, i, size in parts)
