"""What every agent shares: `learn`, callbacks, the log, its file, and stepping a black box."""

import copy
import io
import math
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import ExitStack, closing
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike
from tqdm import tqdm

from risk_rl.agents import acting, habits
from risk_rl.agents.black_box import BlackBox, Pupil, Situation
from risk_rl.agents.callbacks import Callback, Hooks
from risk_rl.agents.fingerprint import Fingerprint
from risk_rl.agents.judging import Judge, judge_on_black_box, judge_on_model
from risk_rl.agents.monitor import N_RECORDS, Logbook, Monitor
from risk_rl.agents.pacing import Pacer
from risk_rl.agents.tally import TALLY, tally_arrays
from risk_rl.agents.vector_box import VectorBox
from risk_rl.archives import Archive, File, write_archive
from risk_rl.checks import number_in, whole_number
from risk_rl.compiling.pipelines import announced
from risk_rl.envs.earned import ObserveEarned
from risk_rl.envs.lanes import Lanes
from risk_rl.envs.model_env import Env
from risk_rl.envs.spaces import Spaces
from risk_rl.envs.stack import (
    Problem,
    agreed,
    alterations,
    env_of,
    model_under,
    sampler_of,
    time_limit,
)
from risk_rl.files import PathLike, Record
from risk_rl.measures.description import describe, restore
from risk_rl.measures.measures import Risk, stage_terms, strictest_alpha
from risk_rl.model import Model
from risk_rl.planning.grids.acting import GridPolicy
from risk_rl.planning.policies import Policy
from risk_rl.planning.stepping import Trial
from risk_rl.planning.yardstick import Optima, Scores, Yardstick
from risk_rl.sampling.mixture import Mixture

if TYPE_CHECKING:
    import pandas as pd

_TAGS = {"mean": "mean_reward"}  # As in stable-baselines3, so that curves overlay.
# A refit learns for no longer than the larger of these, since a log's luck outweighs the rest.
_MOST_REFIT_STEPS, _REFIT_STEPS_PER_CELL = 1_000_000, 1000


class Agent(habits.Habits, ABC):
    """A subclass supplies the abstract methods: its step, its arrays and its scalars.

    Attributes:
        model: The `Model` that it trains on, or None for a black box.
        seconds: Spent on learning; not on compiling, logging or callbacks. NaN once loaded.
        trained_on: The digest of the log that it was fitted to, if any.
    """

    NAME: ClassVar[str]  # Of its log folders; with "Agent", of its file format.
    OBJECTIVE: ClassVar[str]  # "nested" or "static"
    HEEDS_MASKS = True  # Rolled out, a masked action gives way to the first that is allowed.
    _exploration: float
    _is_learning = False

    def __init__(
        self,
        env: Problem | Spaces,
        risk: Risk,
        seed: int | None,
        horizon: int | None,
        discount: float | None,
        tensorboard_log: PathLike | None,
        verbose: int,
        unknown: Record,
    ) -> None:
        habits.refuse_policy_name(type(self).__name__, env)
        habits.refuse(type(self).__name__, unknown)
        self.env = None if isinstance(env, Spaces) else _to_step(env)
        self.spaces = env if isinstance(env, Spaces) else Spaces.of(self.env or _to_step(env))
        model = model_under(self.env)
        steps, discount = agreed(model, "horizon", horizon), agreed(model, "discount", discount)
        if (steps := time_limit(self.env) if steps is None else steps) is None:
            raise ValueError(
                f"{env} has no time limit, so pass horizon=..., the steps in an episode"
            )
        self.horizon = whole_number("horizon", steps)
        self.discount = number_in("discount", 1.0 if discount is None else discount, "[0, 1]")
        self.shape = self.horizon, self.spaces.n_states, self.spaces.n_actions
        self._risk, self.tensorboard_log = copy.copy(risk), tensorboard_log
        self._seed = None if seed is None else whole_number("seed", seed, 0)
        *self._rngs, self._predict_rng = np.random.default_rng(self._seed).spawn(5)
        has_masks = model and model.shape == self.shape
        self._feasible = model.feasible if model and has_masks else np.ones(self.shape[2], bool)
        self._tally, self.seconds = np.zeros(1, TALLY), 0.0
        self.verbose = whole_number("verbose", 1 if verbose is True else verbose or 0, 0, 2)
        self.logbook, self._vec_env = Logbook(), None
        self._fingerprint: Fingerprint | None = None
        self.optima: Optima | None = None

        if self.env and self.spaces.layout.has_grid and (altered := alterations(self.env)):
            raise ValueError(
                f"{', '.join(altered)} may change this env, so it could only be stepped, and a "
                "table cannot learn real values that way; pass the Model or its plain env"
            )
        sampler = sampler_of(self.env)
        self._mixture = sampler.fresh_mixture() if sampler else None
        self.model = model if model and self.env and _is_unaltered(self.env) else None
        self.trained_on = self.model.log.digest if self.model and self.model.log else None
        box: Callable[..., BlackBox] = VectorBox if isinstance(self.env, Lanes) else BlackBox
        self._black_box = box(self.env, self.spaces, self.horizon, self._tally)

    @property
    def risk(self) -> Risk:
        return self._risk

    @property
    def num_timesteps(self) -> int:
        return int(self._tally["timesteps"][0])

    @property
    def num_episodes(self) -> int:
        """On a model, every `horizon` timesteps count as one."""
        return self.num_timesteps // self.horizon if self.model else int(self._tally["episodes"][0])

    @property
    def _is_from_log(self) -> bool:
        return self.env is None and (not self._fingerprint or self._fingerprint.black_box is None)

    @property
    def samples(self) -> int:
        """The transitions that training has drawn."""
        return self.num_timesteps

    def optima_of(self, model: Model, n_scenarios: int) -> Optima:
        """The exact answers to score it by. They are kept, so a log and a summary share them."""
        if not (self.optima and self.optima.serves(model, n_scenarios)):
            self.optima = Optima(model, n_scenarios)
        return self.optima

    def refitted(self, model: Model) -> Self:
        """A new agent with this one's settings, that has learned as long on part of a log."""
        settings = self._settings() | {"risk": self.risk}
        del settings["sampler"]
        most = max(_MOST_REFIT_STEPS, _REFIT_STEPS_PER_CELL * int(model.dynamics.allowed.sum()))
        return type(self)(model, **self._arguments(settings)).learn(min(self.num_timesteps, most))

    def learn(
        self,
        total_timesteps: int,
        callback: Callback = None,
        *,
        interval: int | None = None,
        progress_bar: bool = False,
        tb_log_name: str | None = None,
        reset_num_timesteps: bool = False,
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
        """
        habits.refuse(f"{type(self).__name__}.learn", unknown)
        left = whole_number("total_timesteps", total_timesteps, 0)
        hooks = Hooks(self, callback, interval, left, self._black_box)
        if reset_num_timesteps and self.num_timesteps:
            raise ValueError(
                "an agent always counts on; leave out reset_num_timesteps, and pass a new "
                "tb_log_name for a new curve"
            )
        if self.env is None:
            raise ValueError(
                f"this agent has no env to learn from; use {self.NAME}Agent.load(path, env=env), "
                "or set_env(env)"
            )
        if (sampler := sampler_of(self.env)) and self._mixture:
            sampler.mixture = self._mixture
        with ExitStack() as stack:
            self._is_learning = True
            stack.callback(setattr, self, "_is_learning", False)
            if self.verbose or progress_bar:
                stack.enter_context(announced(tqdm.write))
            log = stack.enter_context(closing(self._open_log(left, tb_log_name)))
            pacer = Pacer(self._advance, longest=-(-left // N_RECORDS) if log.is_on else left)
            judge = self._judge(left) if log.is_on else None
            bar = tqdm(total=left, unit="step", unit_scale=True, disable=not progress_bar)
            stack.enter_context(bar)
            stack.enter_context(hooks.running(log, tb_log_name or self.NAME))
            self._black_box.in_step = False  # The user has had control, and may have used the env.
            while left > 0:
                stretch = int(min(left, hooks.wait))
                for n_steps, seconds in pacer.run(stretch):
                    left, self.seconds = left - n_steps, self.seconds + seconds
                    bar.update(n_steps)
                    if log.is_due:
                        self._record(log, judge)
                left = left if hooks.after(stretch, is_last=not left) else 0
        return self

    def get_env(self) -> Any:
        """A VecEnv that suits `predict`, or without stable-baselines3 the env as it is."""
        if self.env is None or not all(map(find_spec, ("stable_baselines3", "torch"))):
            return self.env.vector if isinstance(self.env, Lanes) else self.env
        from risk_rl.agents.sb3 import vec_env_of

        self._vec_env = self._vec_env or vec_env_of(self, self._black_box)
        return self._vec_env

    def set_env(self, env: Problem, **unknown: object) -> None:
        """Go on in another instance of the same problem, which is checked as `load` checks it."""
        habits.refuse(f"{type(self).__name__}.set_env", unknown)
        if self._is_learning:
            raise ValueError("set_env cannot be called from a callback; call it between two learns")
        self.checkpoint(saved := io.BytesIO())
        archive = Archive(saved, f"{self.NAME}Agent")
        archive.path = "this agent"
        kept = {name: vars(self)[name] for name in ("seconds", "logbook", "verbose")}
        moved = self._from(archive, env, self.risk, {"tensorboard_log": self.tensorboard_log})
        vars(self).update(vars(moved) | kept)

    def save(self, path: File) -> None:
        """Write all that training needs to go on. An earlier file stays whole until this one is."""
        if hasattr(self, "logger") and isinstance(path, str) and not Path(path).suffix:
            path += ".zip"  # The name that stable-baselines3's callbacks promise.
        self._write(path, self._results())

    def checkpoint(self, path: File) -> None:
        """Like `save`, but at once: without what takes time to find, and training does not need."""
        self._write(path, {})

    def _write(self, path: File, more: dict[str, np.ndarray]) -> None:
        self._fingerprint = self._fingerprint or Fingerprint.of(self.env, self.model is None)
        facts, probes = self._fingerprint.saved()
        metadata = {
            "settings": self._settings(),
            "spaces": self.spaces.saved(),
            "rngs": [rng.bit_generator.state for rng in self._rngs],
            "log_name": self.logbook.name,
            "env": facts | self._facts(),
            "trained_on": self.trained_on,
        }
        arrays = self._arrays() | self._extras() | more | probes | {"feasible": self._feasible}
        write_archive(path, f"{self.NAME}Agent", metadata, arrays)

    @classmethod
    def load(
        cls,
        path: File,
        env: Problem | None = None,
        *,
        risk: Risk | None = None,
        tensorboard_log: PathLike | None = None,
        verbose: int = 0,
        **unknown: object,
    ) -> Self:
        """Read a saved agent; no code is run. It predicts without `env`, and learns on with it.

        `risk` is needed only to go on learning with a `QuantileMeasure`, whose phi is not saved.
        """
        habits.refuse(f"{cls.__name__}.load", unknown)
        logging = {"tensorboard_log": tensorboard_log, "verbose": verbose}
        return cls._from(Archive(path, f"{cls.NAME}Agent"), env, risk, logging)

    @classmethod
    def _from(
        cls, archive: Archive, problem: Problem | None, risk: Risk | None, logging: Record
    ) -> Self:
        env = None if problem is None else _to_step(problem)
        with archive.blamed():
            spaces, fingerprint = Spaces.read(archive.metadata["spaces"]), Fingerprint.read(archive)
            options = archive.metadata["settings"] | logging
            sampler, saved_risk = options.pop("sampler"), restore(options["risk"])
            options = cls._arguments(options | {"risk": risk or saved_risk})
        if describe(options["risk"]) != describe(saved_risk):
            raise ValueError(f"{archive.path} was trained with {saved_risk!r}, not with {risk!r}")
        with archive.blamed("is damaged" if env is None else "was saved for another env"):
            if env is not None:
                fingerprint.require_match(env, spaces, bool(sampler))
            agent: Self = cls(spaces if env is None else env, **options)
        with archive.blamed():
            agent._fingerprint = fingerprint if env is None else None
            agent._restore(archive)
        return agent

    def __getstate__(self) -> Record:
        """A callback may copy the agent. The copy has no part in the run under way."""
        state = {name: x for name, x in vars(self).items() if name != "logger"}
        return state | {"_vec_env": None, "_is_learning": False}

    def __repr__(self) -> str:
        return f"{type(self).__name__}(risk={self.risk!r}, timesteps={self.num_timesteps:,})"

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
    def to_frame(self) -> "pd.DataFrame":
        """The policy, with a column for each part of the state and of the action."""

    @property
    @abstractmethod
    def _known(self) -> np.ndarray:
        """(horizon, states, actions): what it knows to be allowed, and so may explore."""

    @abstractmethod
    def _train(self, model: Model, n_steps: int) -> None:
        """Take `n_steps` on a model, and count them in the tally. 0 only compiles."""

    @abstractmethod
    def _choose(self, here: Situation) -> int:
        """The action to try in a black box."""

    @abstractmethod
    def _learn_episode(self, steps: np.ndarray, role: int) -> np.ndarray | None:
        """Learn from rows of `black_box.Step`. It may give each one's size, for a sampler."""

    @abstractmethod
    def _policy_to_log(self) -> Policy: ...

    def _is_worth_judging(self) -> bool:
        """For a record before the last."""
        return True

    def _next_role(self) -> int:
        """What a black box's next episode is for, if the agent has several kinds."""
        return 0

    def _scalars(self, yardstick: Yardstick | None, scores: Scores) -> Scores:
        """What a subclass adds to the log. Finding it must change nothing that is learned."""
        return {}

    def _facts(self) -> Record:
        """What has been found out about the env, as plain data. A subclass adds its own."""
        return {"episode": self._black_box.episode and self._black_box.episode.saved()}

    def _settings(self) -> dict[str, object]:
        """The constructor's arguments as plain data. A subclass adds its own."""
        common = {"seed": self._seed, "horizon": self.horizon, "discount": self.discount}
        return {
            "risk": describe(self.risk),
            **common,
            "sampler": self._mixture and self._mixture.name,
        }

    @classmethod
    def _arguments(cls, settings: Record) -> Record:
        """The inverse of what a subclass adds to `_settings`."""
        return settings

    def _arrays(self) -> dict[str, np.ndarray]:
        """Views of all that is learned, to save or to fill. A subclass adds its own."""
        return tally_arrays(self._tally) | (self._mixture.arrays() if self._mixture else {})

    def _extras(self) -> dict[str, np.ndarray]:
        """What is saved too, but cannot be filled in place. A subclass reads it in `_restore`."""
        return {}

    def _results(self) -> dict[str, np.ndarray]:
        """What else `save` keeps. A subclass reads it in `_restore`."""
        return {}

    def _restore(self, archive: Archive) -> None:
        """Kernels check no index, so a subclass checks all else that they will index with."""
        self._mixture = None
        if method := archive.metadata["settings"]["sampler"]:
            _, n_normals, _, width = archive.arrays["sampler_normals"].shape
            model = model_under(self.env)
            width = model.dynamics.noise_size if model else width
            self._mixture = Mixture.empty(method, self.shape, n_normals, width)
        archive.fill(self._arrays())
        if self.env is None:
            self._feasible = archive.arrays["feasible"].astype(bool)
        (timesteps, state, episodes), n_states = archive.arrays["clock"], self.shape[1]
        if not (min(timesteps, state, episodes) >= 0 and state < n_states):
            raise ValueError("its clock is out of range")
        for rng, position in zip(self._rngs, archive.metadata["rngs"], strict=True):
            rng.bit_generator.state = position
        self.logbook, self.seconds = Logbook(archive.metadata["log_name"]), math.nan
        self.trained_on = self.trained_on or archive.metadata.get("trained_on")
        self._black_box.restore(archive.metadata["env"].get("episode"))

    def _advance(self, n_steps: int) -> None:
        if self.model:
            return self._train(self.model, n_steps)
        calls = self._choose, self._learn_episode, self._next_role
        self._black_box.advance(
            n_steps, Pupil(self._exploration, self.discount, *calls), self._rngs[0]
        )

    def _record(self, log: Monitor, judge: Judge) -> None:
        scalars = log.training(has_true_rewards=bool(self.model or not self._mixture))
        if self._mixture and (model := model_under(self.env)):
            scalars["sampler/effective_sample_size"] = self._mixture.effective_share(model)
        judge = judge if log.is_last or self._is_worth_judging() else None
        scores = judge.scores(self._policy_to_log()) if judge else {}
        self._black_box.in_step &= not isinstance(judge, Trial) or judge.has_copy
        scalars |= {f"eval/{_TAGS.get(name, name)}": x for name, x in scores.items()}
        log.record(scalars | self._scalars(judge if isinstance(judge, Yardstick) else None, scores))
        self.dump_logs()

    def _judge(self, n_steps: int) -> Judge:
        assert self.env
        own = self.risk, strictest_alpha(stage_terms(self.risk, self.horizon))
        risk, alpha = self.logbook.measures or own
        if not self.model:
            static = risk if self.OBJECTIVE == "static" else None
            return judge_on_black_box(self.env, self.horizon, self.discount, static, alpha, n_steps)
        judge, optima = judge_on_model(self.model, self.optima, risk, self.OBJECTIVE, alpha)
        self.optima = self.optima or optima
        return judge

    def _act(
        self, cell: tuple, numbers: np.ndarray, masks: ArrayLike | None, deterministic: bool
    ) -> np.ndarray:
        """The end of `predict`."""
        if self._is_from_log and not self._known[cell].any(axis=-1).all():
            message = "nothing was logged in this (t, state), so the action is only the usual one"
            warnings.warn(message, stacklevel=3)
        if masks is None and deterministic:
            return self.spaces.action_of(numbers)
        allowed = acting.allowed_by(masks, self.spaces, np.shape(numbers))
        numbers = acting.kept_to(allowed, numbers)
        if not deterministic:
            chance = self._exploration
            numbers = acting.explored(
                allowed & self._known[cell], numbers, chance, self._predict_rng
            )
        return self.spaces.action_of(numbers)

    def _act_on_grid(
        self, policy: GridPolicy, observation: ArrayLike, masks: Any, deterministic: bool
    ) -> np.ndarray:
        """All of `predict`. Masks and exploring go by the actions' points."""
        chosen = policy.predict(observation, has_earned=self.OBJECTIVE == "static")
        if masks is None and deterministic:
            return chosen
        actions, has_grid = policy.layout.coordinates[1], policy.layout.actions.has_grid
        nearest = actions.nearest(chosen) if has_grid else chosen
        allowed = policy.masks(observation) & acting.allowed_by(
            masks, self.spaces, np.shape(nearest)
        )
        numbers = nearest if masks is None else acting.kept_to(allowed, nearest)
        if not deterministic:
            numbers = acting.explored(allowed, numbers, self._exploration, self._predict_rng)
        if not has_grid:
            return numbers
        return np.where((numbers == nearest)[..., None], chosen, actions.points[numbers])

    def _open_log(self, n_steps: int, name: str | None) -> Monitor:
        parent, end = self.tensorboard_log, self.num_timesteps + n_steps
        if name is not None and not (parent and name and Path(name).name == name):
            raise ValueError(
                f"tb_log_name={name!r} must be the plain name of a folder, and the agent needs "
                "tensorboard_log=... to put it in"
            )
        folder = self.logbook.folder(parent, name, self.NAME, end) if parent else None
        log = Monitor(folder, self.logbook.reached, self._tally, n_steps, self.verbose)
        log.settings({"env": str(self.env), "objective": repr(self.risk), **self._settings()})
        return log


def _to_step(problem: Problem) -> Env:
    """An agent keeps count of t and of its earnings itself."""
    return problem.env if isinstance(problem, ObserveEarned) else env_of(problem)


def _is_unaltered(env: Env) -> bool:
    if (altered := alterations(env)) and not isinstance(env, Lanes):
        warnings.warn(
            f"{', '.join(altered)} may change rewards, observations or actions, so training steps "
            "the env instead of running the compiled loop, and is hundreds of times slower; for "
            "full speed, write the change into the Model",
            stacklevel=4,
        )
    return not altered
