"""Stepping any discrete env, through `reset` and `step` alone, for an agent that learns from it."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from risk_rl.envs.model_env import Env, Info
from risk_rl.envs.spaces import Masks, Observation, Spaces
from risk_rl.envs.stack import sampler_of
from risk_rl.files import Record
from risk_rl.planning.static.table import ENDED

Step = tuple[int, int, int, float, float]  # State, action, next state, reward, likelihood ratio.


class Episode:
    """The episode under way. Its seed and actions bring any env back to the same point."""

    def __init__(
        self, seed: int, exploration: float, steps: Iterable[Step] = (), role: int = 0
    ) -> None:
        self.seed, self.exploration, self.role = seed, exploration, role
        self.steps = [tuple(step) for step in steps]

    @classmethod
    def new(cls, pupil: "Pupil", rng: np.random.Generator) -> Self:
        """Some episodes are almost greedy, and so reach states that lie far along."""
        chance = min(2 * pupil.exploration * rng.random(), 1.0)
        return cls(int(rng.integers(2**31)), chance, role=pupil.role())

    def saved(self) -> Record:
        """The constructor's arguments. An agent without roles saves none."""
        saved = {"seed": self.seed, "exploration": self.exploration, "steps": self.steps}
        return saved | {"role": self.role} if self.role else saved


class Situation(NamedTuple):
    """Where an action is wanted."""

    t: int
    state: int
    earned: float
    allowed: np.ndarray
    tries: np.ndarray  # How often this episode has taken each action in this state.
    explores: bool
    role: int  # The episode's.


class Pupil(NamedTuple):
    """The agent, as a black box calls it."""

    exploration: float  # The mean chance of exploring.
    discount: float
    choose: Callable[[Situation], int]
    # Takes an episode's steps and role, and may give each step's size for a sampler to aim at.
    learn: Callable[[np.ndarray, int], np.ndarray | None]
    # What a new episode is for, in the agent's own numbers. One that is cut short ends with role 0.
    role: Callable[[], int]


class BlackBox:
    """Without an env, it only keeps what a saved agent knew of one."""

    def __init__(self, env: Env | None, spaces: Spaces, horizon: int, tally: np.ndarray) -> None:
        self._env, self._spaces, self._sampler = env, spaces, sampler_of(env)
        self._shape, self._tally = (horizon, spaces.n_states, spaces.n_actions), tally
        self._masks = env and Masks(env, spaces)
        # Python's own ints are quicker, and are members of an ordinary Discrete.
        actions = spaces.action_of(np.arange(spaces.n_actions))
        self.actions = (
            actions.tolist() if actions.dtype == np.int64 and actions.ndim == 1 else actions
        )
        self.episode: Episode | None = None
        self.in_step = False  # Whether the env still stands where the episode left it.

    def advance(self, n_steps: int, pupil: Pupil, rng: np.random.Generator) -> None:
        if n_steps == 0:  # Only to have the agent's kernel compiled.
            pupil.learn(np.empty((0, 5)), 0)
        elif self.episode and not self.in_step:
            self._retrace(self.episode, pupil)
        for _ in range(n_steps):
            assert self._env is not None
            self.in_step = False
            if self.episode is None:
                self.episode = Episode.new(pupil, rng)
                self.begin(*self._env.reset(seed=self.episode.seed))
            action = self.choose(pupil, rng)
            self.take(action, self._env.step(self.actions[action]), pupil)
            self.in_step = True

    def begin(self, observation: Observation, info: Info) -> None:
        self._earned = 0.0
        self._tries: dict[int, np.ndarray] = defaultdict(partial(np.zeros, self._shape[2]))
        self._observe(0, observation, info)

    def choose(self, pupil: Pupil, rng: np.random.Generator) -> int:
        assert self.episode
        t, explores = len(self.episode.steps), rng.random() < self.episode.exploration
        known = self._earned, self._allowed, self._tries[self._state]
        return pupil.choose(Situation(t, self._state, *known, explores, self.episode.role))

    def take(self, action: int, result: tuple, pupil: Pupil) -> None:
        """Add what the env's `step` returned to the episode, and learn from that if it is over."""
        assert self.episode
        steps = self.episode.steps
        step, is_over = self._read(len(steps), action, result, pupil.discount)
        steps.append(step)
        self._tally["timesteps"][0] += 1
        if is_over or len(steps) == self._shape[0]:
            self._finish(self.episode, pupil)

    def give_up(self, pupil: Pupil) -> None:
        """Learn from an episode that cannot go on. It is not counted as one."""
        if self.episode and self.episode.steps:
            pupil.learn(np.array(self.episode.steps, float), 0)
        self.episode = None

    def restore(self, episode: Record | None) -> None:
        """From `Episode.saved`."""
        if episode:
            self.episode, (horizon, n_states, n_actions) = Episode(**episode), self._shape
            steps = np.reshape(self.episode.steps, (-1, 5))[:, :3]
            in_range = (steps >= 0) & (steps < (n_states, n_actions, n_states))
            if len(steps) >= horizon or not in_range.all():
                raise ValueError("its unfinished episode is out of range")

    def _observe(self, t: int, observation: Observation, info: Info) -> None:
        if self._spaces.has_time and observation[0] != t:
            raise ValueError(f"at step {t} the observation was {observation}, not [t, state]")
        assert self._masks
        self._state, self._allowed = self._spaces.state_of(observation), self._masks.allowed(info)

    def _read(self, t: int, action: int, result: tuple, discount: float) -> tuple[Step, bool]:
        state, (observation, reward, terminated, truncated, info) = self._state, result
        reward, ratio = float(reward), float(info.get("likelihood_ratio", 1.0))
        if not (math.isfinite(reward) and 0 <= ratio < math.inf):
            where = self._spaces.layout.name_cell(t, state, action)
            raise ValueError(
                f"at {where}: the reward and any likelihood ratio must be "
                f"finite, not NaN or inf, got {reward} and {ratio}"
            )
        self._earned += discount**t * reward
        self._tries[state][action] += 1
        if not terminated:  # A truncated episode would have gone on, so its next state counts.
            self._observe(t + 1, observation, info)
        next_state = ENDED if terminated else self._state
        return (state, action, next_state, reward, ratio), terminated or truncated

    def _retrace(self, episode: Episode, pupil: Pupil) -> None:
        """Replay the episode so far: the env may be new, or may have been used meanwhile."""
        assert self._env is not None
        self.begin(*self._env.reset(seed=episode.seed))
        for t, step in enumerate(episode.steps):
            action = int(step[1])
            result = self._state == step[0] and self._env.step(self.actions[action])
            if not result or self._read(t, action, result, pupil.discount) != (step, False):
                # The env does not follow its seed, so this episode ends here.
                return self._finish(episode, pupil, was_retraced=False)

    def _finish(self, episode: Episode, pupil: Pupil, was_retraced: bool = True) -> None:
        steps, tally = episode.steps, self._tally[0]
        role = episode.role if was_retraced else 0
        sizes = pupil.learn(np.array(steps, float).reshape(-1, 5), role)
        if self._sampler and was_retraced and sizes is not None:
            self._sampler.adapt(sizes)
        tally["episodes"] += 1
        tally["totals"][0] += sum(step[3] for step in steps)
        self.episode = None
