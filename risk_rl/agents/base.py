"""What every agent shares: `learn`, callbacks, the log, its file, and stepping a black box."""

import copy
import math
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import ExitStack, closing
from pathlib import Path
from typing import TYPE_CHECKING, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike
from tqdm import tqdm

from risk_rl.agents.black_box import BlackBox, Pupil, Situation
from risk_rl.agents.fingerprint import Fingerprint
from risk_rl.agents.monitor import N_RECORDS, Monitor
from risk_rl.agents.pacing import Pacer
from risk_rl.agents.tally import TALLY, tally_arrays
from risk_rl.archives import Archive, write_archive
from risk_rl.checks import number_in, whole_number
from risk_rl.envs.earned import ObserveEarned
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
from risk_rl.files import PathLike, Record, numbered_folder
from risk_rl.measures.description import describe, restore
from risk_rl.measures.measures import Risk, stage_terms, strictest_alpha
from risk_rl.model import Model
from risk_rl.planning.policies import Policy
from risk_rl.planning.stepping import Trial
from risk_rl.planning.yardstick import Optima, Scores, Yardstick
from risk_rl.sampling.mixture import Mixture

if TYPE_CHECKING:
    import pandas as pd

_TAGS = {"mean": "mean_reward"}  # As in stable-baselines3, so that curves overlay.


class Agent(ABC):
    """A subclass supplies the abstract methods: its step, its arrays and its scalars.

    Attributes:
        model: The `Model` that it trains on, or None for a black box.
        seconds: Spent on learning; not on compiling, logging or callbacks. NaN once loaded.
        log_name: Its subfolder of `tensorboard_log`.
    """

    NAME: ClassVar[str]  # Of its log folders; with "Agent", of its file format.
    OBJECTIVE: ClassVar[str]  # "nested" or "static"
    HEEDS_MASKS = True  # Rolled out, a masked action gives way to the first that is allowed.
    _exploration: float

    def __init__(
        self,
        env: Problem | Spaces,
        risk: Risk,
        seed: int | None,
        horizon: int | None,
        discount: float | None,
        tensorboard_log: PathLike | None,
    ) -> None:
        self.env = None if isinstance(env, Spaces) else _to_step(env)
        self.spaces = env if isinstance(env, Spaces) else Spaces.of(_to_step(env))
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
        self.log_name: str | None = None
        self._fingerprint: Fingerprint | None = None
        self.optima: Optima | None = None

        sampler = sampler_of(self.env)
        self._mixture = sampler.fresh_mixture() if sampler else None
        self.model = model if model and self.env and _is_unaltered(self.env) else None
        self._black_box = BlackBox(self.env, self.spaces, self.horizon, self._tally)

    @property
    def risk(self) -> Risk:
        return self._risk

    @property
    def num_timesteps(self) -> int:
        return int(self._tally["timesteps"][0])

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

    def learn(
        self,
        total_timesteps: int,
        callback: Callable[[Self], bool | None] | None = None,
        *,
        interval: int | None = None,
        progress_bar: bool = False,
    ) -> Self:
        """Train for `total_timesteps` more. How a run is cut into calls changes nothing.

        Every `interval` timesteps, by default 50 times in all, it calls `callback(agent)`,
        which stops the run by returning False. After Ctrl-C the agent can be saved or go on.
        """
        left = whole_number("total_timesteps", total_timesteps, 0)
        spacing = max(math.ceil(left / N_RECORDS), 1)
        interval = spacing if interval is None else whole_number("interval", interval)
        if self.env is None:
            raise ValueError(
                f"this agent has no env to learn from; use {self.NAME}Agent.load(path, env=env)"
            )
        if (sampler := sampler_of(self.env)) and self._mixture:
            sampler.mixture = self._mixture
        pacer = Pacer(self._advance, longest=spacing if self.tensorboard_log else left)
        judge = self._judge_for_log(left)
        with ExitStack() as stack:
            bar = tqdm(total=left, unit="step", unit_scale=True, disable=not progress_bar)
            stack.enter_context(bar)
            log = self.tensorboard_log and stack.enter_context(closing(self._open_log(left)))
            self._black_box.in_step = False  # The user has had control, and may have used the env.
            while left > 0:
                for n_steps, seconds in pacer.run(min(interval, left)):
                    left, self.seconds = left - n_steps, self.seconds + seconds
                    bar.update(n_steps)
                    if log and log.is_due:
                        self._record(log, judge)
                if callback:
                    answer, self._black_box.in_step = callback(self), False
                    left = left if answer is None or answer else 0
        return self

    def save(self, path: PathLike) -> None:
        """Write all that training needs to go on. An earlier file stays whole until this one is."""
        self._fingerprint = self._fingerprint or Fingerprint.of(self.env, self.model is None)
        facts, probes = self._fingerprint.saved()
        metadata = {
            "settings": self._settings(),
            "spaces": self.spaces.saved(),
            "rngs": [rng.bit_generator.state for rng in self._rngs],
            "log_name": self.log_name,
            "env": facts | self._facts(),
        }
        arrays = self._arrays() | probes | {"feasible": self._feasible}
        write_archive(path, f"{self.NAME}Agent", metadata, arrays)

    @classmethod
    def load(
        cls,
        path: PathLike,
        env: Problem | None = None,
        *,
        risk: Risk | None = None,
        tensorboard_log: PathLike | None = None,
    ) -> Self:
        """Read a saved agent; no code is run. It predicts without `env`, and learns on with it.

        `risk` is needed only to go on learning with a `QuantileMeasure`, whose phi is not saved.
        """
        archive, env = Archive(path, f"{cls.NAME}Agent"), None if env is None else _to_step(env)
        with archive.blamed():
            spaces, fingerprint = Spaces.read(archive.metadata["spaces"]), Fingerprint.read(archive)
            options = dict(archive.metadata["settings"], tensorboard_log=tensorboard_log)
            sampler, saved_risk = options.pop("sampler"), restore(options["risk"])
            options = cls._arguments(options | {"risk": risk or saved_risk})
        if describe(options["risk"]) != describe(saved_risk):
            raise ValueError(f"{path} was trained with {saved_risk!r}, not with {risk!r}")
        with archive.blamed("is damaged" if env is None else "was saved for another env"):
            if env is not None:
                fingerprint.require_match(env, spaces, bool(sampler))
            agent: Self = cls(spaces if env is None else env, **options)
        with archive.blamed():
            agent._fingerprint = fingerprint if env is None else None
            agent._restore(archive)
        return agent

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

    @abstractmethod
    def _train(self, model: Model, n_steps: int) -> None:
        """Take `n_steps` on a model, and count them in the tally. 0 only compiles."""

    @abstractmethod
    def _choose(self, here: Situation) -> int:
        """The action to try in a black box."""

    @abstractmethod
    def _learn_episode(self, steps: np.ndarray) -> np.ndarray | None:
        """Learn from rows of `black_box.Step`. It may give each one's size, for a sampler."""

    @abstractmethod
    def _policy_to_log(self) -> Policy: ...

    def _scalars(self, yardstick: Yardstick | None, scores: Scores) -> Scores:
        """What a subclass adds to the log. Finding it must change nothing that is learned."""
        return {}

    def _facts(self) -> Record:
        """What has been found out about the env, as plain data. A subclass adds its own."""
        return {"episode": self._black_box.episode and vars(self._black_box.episode)}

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
        self.log_name, self.seconds = archive.metadata["log_name"], math.nan
        self._black_box.restore(archive.metadata["env"].get("episode"))

    def _advance(self, n_steps: int) -> None:
        if self.model:
            return self._train(self.model, n_steps)
        pupil = Pupil(self._exploration, self.discount, self._choose, self._learn_episode)
        self._black_box.advance(n_steps, pupil, self._rngs[0])

    def _record(self, log: Monitor, judge: Yardstick | Trial | None) -> None:
        scalars = log.training(has_true_rewards=bool(self.model or not self._mixture))
        if self._mixture and (model := model_under(self.env)):
            scalars["sampler/effective_sample_size"] = self._mixture.effective_share(model)
        scores = judge.scores(self._policy_to_log()) if judge else {}
        self._black_box.in_step &= not isinstance(judge, Trial) or judge.has_copy
        scalars |= {f"eval/{_TAGS.get(name, name)}": x for name, x in scores.items()}
        log.record(scalars | self._scalars(judge if isinstance(judge, Yardstick) else None, scores))

    def _judge_for_log(self, n_steps: int) -> Yardstick | Trial | None:
        if not (self.env and self.tensorboard_log):
            return None
        alpha = strictest_alpha(stage_terms(self.risk, self.horizon))
        if not self.model:  # All the records together take about as many steps as training does.
            risk = self.risk if self.OBJECTIVE == "static" else None
            return Trial(self.env, self.horizon, self.discount, alpha, risk, n_steps // N_RECORDS)
        budget = 3e8 if self.model.dynamics.is_compiled else 1e6  # Calls that one record may take.
        optima = self.optima_of(
            self.model, int(np.clip(budget / math.prod(self.shape), 500, 50_000))
        )
        n_episodes = int(np.clip(budget / 1000 / self.horizon, 500, 20_000))
        return Yardstick(optima, self.risk, self.OBJECTIVE, alpha, n_episodes)

    def _act(
        self,
        cell: tuple,
        numbers: np.ndarray,
        known: np.ndarray,
        masks: ArrayLike | None,
        deterministic: bool,
    ) -> np.ndarray:
        """The end of `predict`. `known` (horizon, states, actions) is what it may explore."""
        if self._is_from_log and not known[cell].any(axis=-1).all():
            message = "nothing was logged in this (t, state), so the action is only the usual one"
            warnings.warn(message, stacklevel=3)
        if masks is None and deterministic:
            return self.spaces.action_of(numbers)
        allowed = np.ones((np.size(numbers), self.shape[2]), bool)
        if masks is not None:
            rows = list(np.reshape(masks, (len(allowed), -1))) if np.ndim(numbers) else [masks]
            for row, mask in zip(allowed, map(self.spaces.mask_of, rows), strict=True):
                row &= mask is None or mask
        allowed = allowed.reshape(*np.shape(numbers), -1)
        is_allowed = np.take_along_axis(allowed, np.expand_dims(numbers, -1), -1)[..., 0]
        numbers = np.where(is_allowed, numbers, allowed.argmax(axis=-1))
        if not deterministic:
            allowed &= known[cell]
            anything = np.argmax(allowed * (1 + self._predict_rng.random(allowed.shape)), axis=-1)
            explores = self._predict_rng.random(numbers.shape) < self._exploration
            numbers = np.where(explores & allowed.any(axis=-1), anything, numbers)
        return self.spaces.action_of(numbers)

    def _open_log(self, n_steps: int) -> Monitor:
        folder = Path(self.tensorboard_log or "")
        self.log_name = self.log_name or numbered_folder(folder, self.NAME).name
        log = Monitor(folder / Path(self.log_name).name, self._tally, n_steps)
        log.settings({"env": str(self.env), "objective": repr(self.risk), **self._settings()})
        return log


def _to_step(problem: Problem) -> Env:
    """An agent keeps count of t and of its earnings itself."""
    return problem.env if isinstance(problem, ObserveEarned) else env_of(problem)


def _is_unaltered(env: Env) -> bool:
    if altered := alterations(env):
        warnings.warn(
            f"{', '.join(altered)} may change rewards, observations or actions, so training steps "
            "the env instead of running the compiled loop, and is hundreds of times slower; for "
            "full speed, write the change into the Model",
            stacklevel=4,
        )
    return not altered
