"""What every agent shares: `learn`, with its callbacks and its log. It knows nothing of tables."""

import copy
import math
import warnings
from abc import abstractmethod
from collections.abc import Callable
from contextlib import ExitStack, closing
from importlib.util import find_spec
from pathlib import Path
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike
from tqdm import tqdm

from risk_rl.agents import advice
from risk_rl.agents.callbacks import Callback, Hooks, Report
from risk_rl.agents.evaluation import Evaluator, OnModel, Rollouts, evaluator_on_model
from risk_rl.agents.monitor import N_RECORDS, Logbook, Monitor
from risk_rl.agents.pacing import Pacer
from risk_rl.agents.saving import Saving
from risk_rl.agents.tally import TALLY, tally_arrays
from risk_rl.compiling.pipelines import announced
from risk_rl.envs.earned import ObserveEarned
from risk_rl.envs.stack import Problem, agreed, horizon_of
from risk_rl.measures.description import describe
from risk_rl.measures.measures import Floor, Risk, alpha_of, strictest_alpha
from risk_rl.model import Model
from risk_rl.planning.optimality import Optima, Scorer, Scores
from risk_rl.planning.policies import Policy
from risk_rl.planning.stage import scenarios_kept
from risk_rl.stepping.lanes import Lanes
from risk_rl.support.archives import Archive, File
from risk_rl.support.checks import number_in, whole_number
from risk_rl.support.files import PathLike, Record
from risk_rl.support.horizons import require_finite_total
from risk_rl.support.waiting import telling

_TAGS = {"mean": "mean_reward"}  # As in stable-baselines3, so that curves overlay.


class Agent(Saving, advice.Advice):
    """A subclass supplies `predict`, its training in `_advance`, and what `Saving` asks for.

    Attributes:
        lanes: Its env, as it steps it. None for an agent that was loaded without one.
        model: The `Model` that it trains on directly, or None for a black box.
        seconds: Spent on learning; not on compiling, logging or callbacks. NaN once loaded.
        trained_on: The digest of the log that it was fitted to, if any.
    """

    OBJECTIVE: ClassVar[str]  # "nested" or "static"
    subject_to: Floor | None = None
    _is_learning = False

    def __init__(
        self,
        env: Problem | Lanes | None,
        risk: Risk,
        seed: int | None,
        horizon: float | None,
        discount: float | None,
        tensorboard_log: PathLike | None,
        verbose: int,
        eval_env: Problem | None,
        unknown: Record,
    ) -> None:
        advice.refuse_policy_name(type(self).__name__, env)
        advice.refuse(type(self).__name__, unknown)
        self.lanes = lanes = None if env is None else Lanes.of(env)
        self._eval_lanes = None if eval_env is None else Lanes.of(eval_env)
        model, limit = (lanes.model, lanes.time_limit) if lanes else (None, None)
        self.horizon = self._horizon_on(model, horizon, limit)
        discount = agreed(model, "discount", discount)
        if discount is None and lanes and self.OBJECTIVE == "static":
            discount = lanes.earned_discount
        self.discount = number_in("discount", 1.0 if discount is None else discount, "[0, 1]")
        require_finite_total(self.horizon, self.discount)
        self._risk, self.tensorboard_log = copy.copy(risk), tensorboard_log
        self._seed = None if seed is None else whole_number("seed", seed, 0)
        *self._rngs, self._predict_rng = np.random.default_rng(self._seed).spawn(5)
        self._tally, self.seconds = np.zeros(1, TALLY), 0.0
        self.verbose = whole_number("verbose", 1 if verbose is True else verbose or 0, 0, 2)
        self.logbook, self._vec_env = Logbook(), None
        self.model: Model | None = None
        self.trained_on: str | None = None
        self.optima: Optima | None = None

    @property
    def env(self) -> Any:
        """An agent keeps count of its earnings itself, so this lacks an outer `ObserveEarned`."""
        env = self.lanes and self.lanes.env
        return env.env if isinstance(env, ObserveEarned) else env

    @property
    def risk(self) -> Risk:
        return self._risk

    @property
    def num_timesteps(self) -> int:
        return int(self._tally["timesteps"][0])

    @property
    def num_episodes(self) -> int:
        """On a model, every `horizon` timesteps count as one."""
        if self.model:
            return self.num_timesteps // self.model.n_stages
        return int(self._tally["episodes"][0])

    @property
    def samples(self) -> int:
        """The transitions that training has drawn."""
        return self.num_timesteps

    @property
    def steps_at_once(self) -> int:
        """A callback would find nothing new after fewer."""
        return 1

    def reloaded_from(self, path: File) -> Self:
        """A checkpoint, on this one's env."""
        return self.load(path, self.env)

    def optima_of(self, model: Model, n_scenarios: int) -> Optima:
        """The exact answers to score it by. They are kept, so a log and a summary share them."""
        if not (self.optima and self.optima.serves(model, n_scenarios)):
            self.optima = Optima(model, n_scenarios)
        return self.optima

    def learn(
        self,
        total_timesteps: int,
        callback: Callback = None,
        *,
        interval: int | None = None,
        progress_bar: bool = False,
        tb_log_name: str | None = None,
        reset_num_timesteps: bool = False,
        eval_env: Problem | None = None,
        **unknown: object,
    ) -> Self:
        """Train for `total_timesteps` more. After Ctrl-C the agent can be saved or go on.

        How a run is cut into calls changes nothing, except on a vector env.

        Args:
            callback: A function of the agent, one of stable-baselines3's callbacks, or a list of
                them. A function stops the run by returning False.
            interval: The timesteps between calls. By default a function is called 50 times in all,
                and your own subclass of `BaseCallback` at every step.
            tb_log_name: With a number, it names the subfolder of `tensorboard_log`.
            eval_env: For this call, in place of the constructor's.
        """
        advice.refuse(f"{type(self).__name__}.learn", unknown)
        left = whole_number("total_timesteps", total_timesteps, 0)
        if reset_num_timesteps and self.num_timesteps:
            raise ValueError(
                "an agent always counts on; leave out reset_num_timesteps, and pass a new "
                "tb_log_name for a new curve"
            )
        if self.lanes is None:
            raise ValueError(
                f"this agent has no env to learn from; use {self.NAME}Agent.load(path, env=env), "
                "or set_env(env)"
            )
        self._prepare(left)
        hooks = Hooks(self, callback, interval, left)
        eval_lanes = self._eval_lanes if eval_env is None else Lanes.of(eval_env)
        with ExitStack() as stack:
            self._is_learning = True
            stack.callback(setattr, self, "_is_learning", False)
            if self.verbose or progress_bar:
                stack.enter_context(announced(tqdm.write))
            is_shown = self.verbose or progress_bar
            stack.enter_context(
                telling("" if is_shown else "learning; progress_bar=True shows how far")
            )
            log = stack.enter_context(closing(self._open_log(left, tb_log_name)))
            evaluator = self._evaluator(log, eval_lanes, left)
            self.note_env_used()  # The user has had control.
            pacer = Pacer(self._advance, longest=-(-left // N_RECORDS) if log.is_on else left)
            if isinstance(evaluator, OnModel):
                stack.enter_context(scenarios_kept())
                log.has_optima = stack.enter_context(evaluator.usual.preparing())
            bar = tqdm(total=left, unit="step", unit_scale=True, disable=not progress_bar)
            stack.enter_context(bar)
            stack.enter_context(hooks.running(log, tb_log_name or self.NAME))
            while left > 0:
                stretch = int(min(left, hooks.wait))
                for n_steps, seconds in pacer.run(stretch):
                    left, self.seconds = left - n_steps, self.seconds + seconds
                    bar.update(n_steps)
                    log.spacing.note_training(n_steps, seconds)
                    pacer.is_creeping = log.is_due and not self._record(log, evaluator)
                left = left if hooks.after(stretch, is_last=not left) else 0
        return self

    def get_env(self) -> Any:
        """A VecEnv that suits `predict`, or without stable-baselines3 the env as it is."""
        if self.lanes is None or not all(map(find_spec, ("stable_baselines3", "torch"))):
            return self.env
        from risk_rl.agents.vec_envs import vec_env_of

        self._vec_env = self._vec_env or vec_env_of(self)
        return self._vec_env

    def set_env(self, env: Problem, **unknown: object) -> None:
        """Go on in another instance of the same problem, which is checked as `load` checks it."""
        advice.refuse(f"{type(self).__name__}.set_env", unknown)
        if self._is_learning:
            raise ValueError("set_env cannot be called from a callback; call it between two learns")
        kept = {name: vars(self)[name] for name in ("seconds", "logbook", "verbose", "_eval_lanes")}
        moved = self._reloaded(env, self.risk, {"tensorboard_log": self.tensorboard_log})
        vars(self).update(vars(moved) | kept)

    @abstractmethod
    def predict(
        self,
        observation: ArrayLike,
        state: ArrayLike | None = None,
        episode_start: ArrayLike | None = None,
        deterministic: bool = True,
        action_masks: ArrayLike | None = None,
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """As in stable-baselines3. A masked action gives way to the first that is allowed."""

    @abstractmethod
    def note_env_used(self) -> None:
        """Hear that something else has reset or stepped its env."""

    @abstractmethod
    def report(self) -> Report:
        """For callbacks."""

    def __getstate__(self) -> Record:
        """A callback may copy the agent. The copy has no part in the run under way."""
        state = {name: x for name, x in vars(self).items() if name != "logger"}
        return state | {"_vec_env": None, "_is_learning": False}

    def __repr__(self) -> str:
        return f"{type(self).__name__}(risk={self.risk!r}, timesteps={self.num_timesteps:,})"

    @abstractmethod
    def _advance(self, n_steps: int) -> None:
        """Train for so many timesteps, and count them in the tally. 0 only prepares."""

    @property
    @abstractmethod
    def _is_between_episodes(self) -> bool:
        """Whether its env could be used now, with nothing lost."""

    def _horizon_on(self, model: Model | None, given: float | None, limit: int | None) -> float:
        return horizon_of(model, given, limit, self.lanes)

    def _prepare(self, n_steps: int) -> None:
        """Hear that a run of so many timesteps begins."""

    def _policy_to_log(self) -> Policy:
        return self

    def _is_worth_scoring(self) -> bool:
        """For a record before the last."""
        return True

    @property
    def _has_true_rewards(self) -> bool:
        """Whether training's own episodes follow the true distribution."""
        return True

    def _against_optimum(self, scorer: Scorer, scores: Scores) -> Callable[[], Scores]:
        """More for the log. It may be called later, once the optimum has been found."""
        return lambda: {"eval/gap_closed": scorer.gap_closed(scores)}

    def _scalars(self) -> Scores:
        """What a subclass adds to the log. Finding it must change nothing that is learned."""
        return {}

    def _settings(self) -> Record:
        common = {"seed": self._seed, "horizon": self.horizon, "discount": self.discount}
        return {"risk": describe(self.risk), **common}

    def _metadata(self) -> Record:
        return {
            "rngs": [rng.bit_generator.state for rng in self._rngs],
            "log_name": self.logbook.name,
            "trained_on": self.trained_on,
        }

    def _arrays(self) -> dict[str, np.ndarray]:
        return tally_arrays(self._tally)

    def _restore(self, archive: Archive) -> None:
        archive.fill(self._arrays())
        if archive.arrays["clock"].min() < 0:
            raise ValueError("its clock is out of range")
        for rng, position in zip(self._rngs, archive.metadata["rngs"], strict=True):
            rng.bit_generator.state = position
        self.logbook, self.seconds = Logbook(archive.metadata["log_name"]), math.nan
        self.trained_on = self.trained_on or archive.metadata.get("trained_on")

    def _record(self, log: Monitor, evaluator: Evaluator | None) -> bool:
        """Say whether it did. It waits a while for the end of an episode that scoring would cut."""
        if not (log.is_last or (log.spacing.can_afford_one and self._is_worth_scoring())):
            evaluator = None
        is_in_the_way = isinstance(evaluator, Rollouts) and evaluator.is_on_own_env
        if is_in_the_way and not (log.is_last or self._is_between_episodes):
            if self.lanes and self.lanes.is_single and not log.is_overdue:
                return False
            evaluator = None
        scalars, scores, later = log.training(self._has_true_rewards), {}, None
        if evaluator:
            with log.spacing.scoring():
                scores = evaluator.own_scores(policy := self._policy_to_log())
        if isinstance(evaluator, OnModel):
            later = self._against_optimum(evaluator.usual, scores)
            if log.is_last and evaluator.last is not evaluator.usual:
                scores = evaluator.last.own_scores(policy)
        if evaluator and is_in_the_way:
            self.note_env_used()
        if scores and self.logbook.curve is not None:
            self.logbook.curve.append((self.samples, scores))
        scalars |= {f"eval/{_TAGS.get(name, name)}": x for name, x in scores.items()}
        log.record(scalars | self._scalars(), later)
        self.dump_logs()
        return True

    def _evaluator(self, log: Monitor, given: Lanes | None, n_steps: int) -> Evaluator | None:
        if not log.is_on:
            if given:
                message = "eval_env is scored only for a log; pass verbose=1 or tensorboard_log"
                warnings.warn(message, stacklevel=3)
            return None
        assert self.lanes
        risk, alpha = self._measures()
        if self.model and (given is None or given.unaltered_model is self.model):
            return evaluator_on_model(
                self.model, n_steps, self.optima, risk, self.OBJECTIVE, alpha, self.subject_to
            )
        lanes, limits = given or self.lanes.unrecorded(), (self.horizon, self.discount, n_steps)
        is_on_own_env = not self.model and lanes.shares_env_with(self.lanes)
        static = risk if self.OBJECTIVE == "static" else None
        return Rollouts(lanes, is_on_own_env, *limits, alpha, static)

    def _measures(self) -> tuple[Risk, float]:
        """To score it by: an objective, and the level of the static CVaR."""
        own = self.risk, strictest_alpha(self.risk, alpha_of(self.subject_to))
        return self.logbook.measures or own

    def _open_log(self, n_steps: int, name: str | None) -> Monitor:
        parent, end = self.tensorboard_log, self.num_timesteps + n_steps
        if name is not None and not (parent and name and Path(name).name == name):
            raise ValueError(
                f"tb_log_name={name!r} must be the plain name of a folder, and the agent needs "
                "tensorboard_log=... to put it in"
            )
        folder = self.logbook.folder(parent, name, self.NAME, end) if parent else None
        log = Monitor(folder, self.logbook, self._tally, n_steps, self.verbose)
        log.settings({"env": str(self.lanes), "objective": repr(self.risk), **self._settings()})
        return log
