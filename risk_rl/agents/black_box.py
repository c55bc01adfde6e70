"""Learning through `reset` and `step` alone, on any discrete env, single or vector."""

import math
import warnings
from collections import defaultdict, deque
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np

from risk_rl.agents.callbacks import Report
from risk_rl.envs.model_env import Step
from risk_rl.envs.spaces import Observation, Spaces
from risk_rl.envs.stack import sampler_of
from risk_rl.planning.static.table import ENDED
from risk_rl.stepping.drivers import Move
from risk_rl.stepping.lanes import Lanes
from risk_rl.support.files import Record

# State, action, next state, reward and likelihood ratio.
Transition = tuple[int, int, int, float, float]


class Episode:
    """The episode under way. Its seed and actions bring any env back to the same point."""

    def __init__(
        self, seed: int, exploration: float, steps: Iterable[Transition] = (), role: int = 0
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


class Pace(NamedTuple):
    longest: int  # The steps after which an episode is cut off.
    lesson: int  # The most steps that wait to be learned from.

    def unlearned(self, steps: list) -> np.ndarray:
        first = (len(steps) - 1) // self.lesson * self.lesson
        return np.array(steps[first:], float).reshape(-1, 5)


class _Lane:
    """Where one lane's episode stands."""

    def __init__(self, number: int) -> None:
        self.number, self.n_episodes = number, 0
        self.episode: Episode | None = None
        self.latest: tuple[Any, Move] | None = None  # Its last action, and what that did.

    def begin(self, state: int, n_actions: int) -> None:
        self.state, self.earned = state, 0.0
        self.tries: dict[int, np.ndarray] = defaultdict(partial(np.zeros, n_actions))


class BlackBox:
    """A step of all lanes is taken in one lane at a time, so that a run can stop at any timestep.

    A lane whose episode is over idles until its env starts the next, or until all lanes idle.
    Without an env, it only keeps what a saved agent knew of one.
    """

    def __init__(self, lanes: Lanes | None, spaces: Spaces, pace: Pace, tally: np.ndarray) -> None:
        self._env: Any = lanes
        self._spaces, self._pace, self._tally = spaces, pace, tally
        self._sampler = sampler_of(lanes.env if lanes else None)
        self._lanes = [_Lane(number) for number in range(lanes.n if lanes else 1)]
        self._waiting: deque[tuple[_Lane, int | None, Move]] = deque()
        self._began_at = 0  # The timestep of the last reset.
        self.in_step = False  # Whether the env still stands where the episodes left it.

    @property
    def episode(self) -> Episode | None:
        """The one that can be retraced. No seed brings a vector env's lane back to where it was."""
        return self._lanes[0].episode if not self._env or self._env.is_single else None

    @property
    def is_idle(self) -> bool:
        return not (self._waiting or any(lane.episode for lane in self._lanes))

    def advance(self, n_steps: int, pupil: Pupil, rng: np.random.Generator) -> None:
        if n_steps == 0:  # Only to have the agent's kernel compiled.
            pupil.learn(np.empty((0, 5)), 0)
        elif not self.in_step:
            self._recover(pupil)
        while n_steps > 0:
            self.in_step = False  # Until the step is whole: the env may raise.
            if not self._waiting:
                self._step_all(pupil, rng)
            lane, action, move = self._waiting.popleft()
            if move.step and action is not None:
                self._take(lane, action, move.step, pupil)
                lane.latest, n_steps = (action, move), n_steps - 1
            if move.start:
                lane.episode = Episode.new(pupil, rng)
                self._begin(lane, move.start[0])
            self.in_step = True

    def report(self) -> Report:
        ended = np.array([lane.n_episodes for lane in self._lanes])
        latest = [lane.latest for lane in self._lanes if lane.latest]
        actions = self._spaces.all_actions
        steps = [(actions[action], move) for action, move in latest]
        return Report(ended, steps if len(steps) == len(ended) else [])

    def saved(self) -> Record | None:
        return self.episode.saved() if self.episode else None

    def restore(self, saved: Record | None) -> None:
        if saved:
            self._lanes[0].episode = episode = Episode(**saved)
            n_states, n_actions = self._spaces.n_states, self._spaces.n_actions
            steps = np.reshape(episode.steps, (-1, 5))[:, :3]
            in_range = (steps >= 0) & (steps < (n_states, n_actions, n_states))
            if len(steps) >= self._pace.longest or not in_range.all():
                raise ValueError("its unfinished episode is out of range")

    def _step_all(self, pupil: Pupil, rng: np.random.Generator) -> None:
        if self.is_idle:
            self._began_at = self._tally["timesteps"][0]
            episodes = [Episode.new(pupil, rng) for _ in self._lanes]
            starts = self._env.reset(episodes[0].seed)
            for lane, episode, (observation, _) in zip(self._lanes, episodes, starts, strict=True):
                lane.episode = episode
                self._begin(lane, observation)
        chosen = [self._choose(lane, pupil, rng) for lane in self._lanes]
        actions = self._spaces.all_actions
        moves = self._env.step([None if one is None else actions[one] for one in chosen])
        self._waiting.extend(zip(self._lanes, chosen, moves, strict=True))

    def _begin(self, lane: _Lane, observation: Observation) -> None:
        lane.begin(self._state_at(0, observation), self._spaces.n_actions)

    def _choose(self, lane: _Lane, pupil: Pupil, rng: np.random.Generator) -> int | None:
        if not (episode := lane.episode):
            return None
        t, explores = len(episode.steps), rng.random() < episode.exploration
        known = lane.earned, self._env.allowed(lane.number), lane.tries[lane.state]
        return pupil.choose(Situation(t, lane.state, *known, explores, episode.role))

    def _take(self, lane: _Lane, action: int, step: Step, pupil: Pupil) -> None:
        """Add a step to the lane's episode, and learn from that if it is over."""
        assert lane.episode
        steps = lane.episode.steps
        transition, is_over = self._read(lane, len(steps), action, step, pupil.discount)
        steps.append(transition)
        self._tally["timesteps"][0] += 1
        if is_over or len(steps) == self._pace.longest:
            self._finish(lane, pupil)
        elif len(steps) % self._pace.lesson == 0:
            pupil.learn(self._pace.unlearned(steps), lane.episode.role)

    def _state_at(self, t: int, observation: Observation) -> int:
        if self._spaces.has_time and not self._spaces.is_endless and observation[0] != t:
            raise ValueError(f"at step {t} the observation was {observation}, not [t, state]")
        return self._env.state_of(observation)

    def _read(
        self, lane: _Lane, t: int, action: int, step: Step, discount: float
    ) -> tuple[Transition, bool]:
        state, (observation, reward, terminated, truncated, info) = lane.state, step
        ratio = float(info.get("likelihood_ratio", 1.0))
        if not (math.isfinite(reward) and 0 <= ratio < math.inf):
            where = self._spaces.layout.name_cell(t, state, action)
            raise ValueError(
                f"at {where}: the reward and any likelihood ratio must be "
                f"finite, not NaN or inf, got {reward} and {ratio}"
            )
        lane.earned += discount**t * reward
        lane.tries[state][action] += 1
        if not terminated:  # A truncated episode would have gone on, so its next state counts.
            lane.state = self._state_at(t + 1, observation)
        next_state = ENDED if terminated else lane.state
        return (state, action, next_state, reward, ratio), terminated or truncated

    def _recover(self, pupil: Pupil) -> None:
        """The env may be new, or may have been used meanwhile."""
        self._waiting.clear()
        if self.episode:
            return self._retrace(self._lanes[0], self.episode, pupil)
        cut = [lane.episode.steps for lane in self._lanes if lane.episode and lane.episode.steps]
        is_lost = not self._spaces.is_endless  # An endless episode is cut off in any case.
        if is_lost and sum(map(len, cut)) > (self._tally["timesteps"][0] - self._began_at) / 2:
            warnings.warn(
                "a vector env's episodes start anew with each call of learn and each evaluation on "
                "it, and that cut most of them short; learn for more timesteps at a time",
                stacklevel=2,
            )
        for steps in cut:  # They teach, but are not counted as episodes.
            pupil.learn(self._pace.unlearned(steps), 0)
        for lane in self._lanes:
            lane.episode = None

    def _retrace(self, lane: _Lane, episode: Episode, pupil: Pupil) -> None:
        """Replay the episode so far. If the env does not follow its seed, it ends here."""
        self._begin(lane, self._env.reset(episode.seed)[0][0])
        for t, transition in enumerate(episode.steps):
            state, action = transition[0], int(transition[1])
            if lane.state != state:
                return self._finish(lane, pupil, was_retraced=False)
            step = self._env.step([self._spaces.all_actions[action]])[0].step
            if self._read(lane, t, action, step, pupil.discount) != (transition, False):
                return self._finish(lane, pupil, was_retraced=False)

    def _finish(self, lane: _Lane, pupil: Pupil, was_retraced: bool = True) -> None:
        assert lane.episode
        steps, tally = lane.episode.steps, self._tally[0]
        role = lane.episode.role if was_retraced else 0
        sizes = pupil.learn(self._pace.unlearned(steps), role)
        if self._sampler and was_retraced and sizes is not None:
            self._sampler.adapt(sizes)
        tally["episodes"] += 1
        tally["totals"][0] += sum(step[3] for step in steps)
        lane.episode, lane.n_episodes = None, lane.n_episodes + 1
