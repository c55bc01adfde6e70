"""What the agents that learn tables share: finite spaces, on a model or a black box."""

import math
import warnings
from abc import abstractmethod
from collections.abc import Iterable
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import ArrayLike

from risk_rl.agents import exploring
from risk_rl.agents.base import Agent
from risk_rl.agents.black_box import BlackBox, Pace, Pupil, Situation
from risk_rl.agents.callbacks import Report
from risk_rl.agents.fingerprint import Fingerprint
from risk_rl.envs.spaces import Spaces
from risk_rl.envs.stack import Problem, sampler_of
from risk_rl.model import Model
from risk_rl.planning.grids.acting import GridPolicy
from risk_rl.planning.optimality import Scores
from risk_rl.sampling.mixture import Mixture
from risk_rl.stepping.lanes import Lanes
from risk_rl.stepping.translation import UNKNOWN, Translation, translation_for
from risk_rl.support.archives import Archive
from risk_rl.support.files import Record
from risk_rl.support.horizons import stages_in

if TYPE_CHECKING:
    import pandas as pd

# A refit learns for no longer than the larger of these, since a log's luck outweighs the rest.
_MOST_REFIT_STEPS, _REFIT_STEPS_PER_CELL = 1_000_000, 1000


class TabularAgent(Agent):
    """Given `Spaces` in place of an env, it only holds what a file or a log has taught it."""

    HEEDS_MASKS = True  # Rolled out, a masked action gives way to the first that is allowed.
    _exploration: float

    def __init__(self, env: Problem | Lanes | Spaces, *arguments: Any) -> None:
        super().__init__(None if isinstance(env, Spaces) else env, *arguments)
        lanes = self.lanes
        self.spaces: Spaces = lanes.spaces if lanes else env  # type: ignore[assignment]
        self.spaces = replace(self.spaces, is_endless=self.horizon == math.inf)
        self.shape = self._n_stages(), self.spaces.n_states, self.spaces.n_actions
        self._feasible = np.ones(self.shape[2], bool)
        if lanes and lanes.model:
            if lanes.model.shape[1:] == self.shape[1:]:
                self._feasible = lanes.model.feasible
            _warn_of_alterations(lanes)
            self.model = lanes.unaltered_model
        self.trained_on = self.model.log.digest if self.model and self.model.log else None
        sampler = sampler_of(self.env)
        self._mixture = sampler.fresh_mixture() if sampler else None
        self._fingerprint = Fingerprint.of(lanes, self.model is None)
        self._black_box = BlackBox(lanes, self.spaces, self._pace(), self._tally)

    def refitted(self, model: Model) -> Self:
        """A new agent with this one's settings, that has learned as long on part of a log."""
        arguments = self._arguments(self._settings() | {"risk": self.risk})
        most = max(_MOST_REFIT_STEPS, _REFIT_STEPS_PER_CELL * int(model.dynamics.allowed.sum()))
        return type(self)(model, **arguments).learn(min(self.num_timesteps, most))

    def earned_entries(self, observation: Any) -> Iterable[float]:
        return self.spaces.earned_entries(observation)

    def note_env_used(self) -> None:
        self._black_box.in_step = False

    def report(self) -> Report:
        return Report(np.array([self.num_episodes]), []) if self.model else self._black_box.report()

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
        """Learn from rows of `black_box.Transition`. It may give each one's size, for a sampler."""

    @abstractmethod
    def _adopt(self, saved: dict[str, np.ndarray], states: np.ndarray, actions: np.ndarray) -> None:
        """Take over what a log has taught. The last two have own numbers for the log's."""

    @abstractmethod
    def _n_stages(self) -> int:
        """Of its tables."""

    def _pace(self) -> Pace:
        return Pace(self.shape[0], self.shape[0])

    def _next_role(self) -> int:
        """What a black box's next episode is for, if the agent has several kinds."""
        return 0

    def _facts(self) -> Record:
        """What has been found out about the env, as plain data. A subclass adds its own."""
        return {"episode": self._black_box.saved()}

    @property
    def _is_from_log(self) -> bool:
        return self._fingerprint.black_box is None

    @property
    def _is_between_episodes(self) -> bool:
        return self._black_box.is_idle

    @property
    def _has_true_rewards(self) -> bool:
        return bool(self.model or not self._mixture)

    def _advance(self, n_steps: int) -> None:
        if (sampler := n_steps == 0 and sampler_of(self.env)) and self._mixture:
            sampler.mixture = self._mixture
        if self.model:
            return self._train(self.model, n_steps)
        calls = self._choose, self._learn_episode, self._next_role
        pupil = Pupil(self._exploration, self.discount, *calls)
        self._black_box.advance(n_steps, pupil, self._rngs[0])

    def _scalars(self) -> Scores:
        if self._mixture and self.lanes and self.lanes.model:
            share = self._mixture.effective_share(self.lanes.model)
            return {"sampler/effective_sample_size": share}
        return {}

    def _settings(self) -> Record:
        return super()._settings() | {"sampler": self._mixture and self._mixture.name}

    @classmethod
    def _arguments(cls, settings: Record) -> Record:
        return {name: value for name, value in settings.items() if name != "sampler"}

    def _metadata(self) -> Record:
        env = self._fingerprint.facts(self.lanes) | self._facts()
        return super()._metadata() | {"spaces": self.spaces.saved(), "env": env}

    def _arrays(self) -> dict[str, np.ndarray]:
        return super()._arrays() | (self._mixture.arrays() if self._mixture else {})

    def _extras(self) -> dict[str, np.ndarray]:
        return self._fingerprint.arrays(self.lanes) | {"feasible": self._feasible}

    @classmethod
    def _made_from(cls, archive: Archive, env: Problem | None, arguments: Record) -> Self:
        lanes = None if env is None else Lanes.of(env)
        with archive.blamed():
            spaces, fingerprint = Spaces.read(archive.metadata["spaces"]), Fingerprint.read(archive)
        if lanes and fingerprint.black_box is None:
            cls._made_from(archive, None, arguments)  # It checks the file.
            moved: Self = cls(lanes, **arguments)
            moved._go_on_from_log(archive, spaces)
            return moved
        with archive.blamed("was saved for another env" if lanes else "is damaged"):
            if lanes:
                fingerprint.require_match(
                    lanes, spaces, bool(archive.metadata["settings"]["sampler"])
                )
                if spaces.paths:  # Its tables are in its own order of a Dict's keys.
                    lanes.spaces = spaces
            agent: Self = cls(lanes or spaces, **arguments)
        with archive.blamed():
            agent._fingerprint = agent._fingerprint if lanes else fingerprint
            agent._restore(archive)
        return agent

    def _restore(self, archive: Archive) -> None:
        self._mixture = None
        if method := archive.metadata["settings"]["sampler"]:
            _, n_normals, _, width = archive.arrays["sampler_normals"].shape
            model = self.lanes and self.lanes.model
            width = model.dynamics.noise_size if model else width
            shape = stages_in(self.horizon), *self.shape[1:]
            self._mixture = Mixture.empty(method, shape, n_normals, width)
        super()._restore(archive)
        if self.lanes is None:
            self._feasible = archive.arrays["feasible"].astype(bool)
        if self._tally["state"][0] >= self.shape[1]:
            raise ValueError("its clock is out of range")
        self._black_box.restore(archive.metadata["env"].get("episode"))

    def _go_on_from_log(self, archive: Archive, logged: Spaces) -> None:
        """The env may have states and actions that the log never saw, and number them otherwise."""
        same = Translation(np.arange(logged.n_states), np.arange(logged.n_actions))
        visits = archive.arrays["visits"]
        in_log, actions = (
            translation_for(logged, self.spaces, is_from_log=True, visits=visits) or same
        )
        states = np.full(logged.n_states, UNKNOWN)
        states[in_log[in_log != UNKNOWN]] = np.flatnonzero(in_log != UNKNOWN)
        _, seen_states, seen_actions = np.nonzero(visits)
        is_lost = UNKNOWN in states[seen_states] or UNKNOWN in actions[seen_actions]
        if is_lost or self.spaces.layout.has_grid:
            raise ValueError(
                f"the log has states or actions that the env has not, which has {self.spaces}; "
                "give the env that the log came from"
            )
        self._tally["timesteps"] = archive.arrays["clock"][0]
        self._tally["episodes"] = self.num_episodes
        self.trained_on = archive.metadata.get("trained_on")
        self._adopt(archive.arrays, states, actions)

    def _act(
        self, cell: tuple, numbers: np.ndarray, masks: ArrayLike | None, deterministic: bool
    ) -> np.ndarray:
        """The end of `predict`."""
        if self._is_from_log and not self._known[cell].any(axis=-1).all():
            message = "nothing was logged in this (t, state), so the action is only the usual one"
            warnings.warn(message, stacklevel=3)
        if masks is None and deterministic:
            return self.spaces.action_of(numbers)
        allowed = exploring.allowed_by(masks, self.spaces, np.shape(numbers))
        numbers = exploring.kept_to(allowed, numbers)
        if not deterministic:
            chance = self._exploration
            numbers = exploring.explored(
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
        allowed = policy.masks(observation) & exploring.allowed_by(
            masks, self.spaces, np.shape(nearest)
        )
        numbers = nearest if masks is None else exploring.kept_to(allowed, nearest)
        if not deterministic:
            numbers = exploring.explored(allowed, numbers, self._exploration, self._predict_rng)
        if not has_grid:
            return numbers
        return np.where((numbers == nearest)[..., None], chosen, actions.points[numbers])


def _warn_of_alterations(lanes: Lanes) -> None:
    """Of an env that was made from a `Model`."""
    altered = ", ".join(lanes.alterations)
    if altered and lanes.spaces.layout.has_grid:
        raise ValueError(
            f"{altered} may change this env, so it could only be stepped, and a table cannot learn "
            "real values that way; pass the Model or its plain env, or use DeepAgent"
        )
    if altered and lanes.is_single:
        warnings.warn(
            f"{altered} may change rewards, observations or actions, so training steps the env "
            "instead of running the compiled loop, and is hundreds of times slower; for full "
            "speed, write the change into the Model",
            stacklevel=4,
        )
