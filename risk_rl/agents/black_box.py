"""Stepping any discrete env, through `reset` and `step` alone, for an agent that learns from it."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from risk_rl.agents.spaces import Spaces
from risk_rl.agents.stationarity import Evidence
from risk_rl.archives import Archive
from risk_rl.envs.model_env import Env
from risk_rl.envs.stack import sampler_of
from risk_rl.model.outcomes import name_cell

ENDED = -1  # The next state of a step that terminates its episode.
Step = tuple[int, int, int, float, float]  # State, action, next state, reward, likelihood ratio.


class Episode:
    """The episode under way. Its seed and actions bring any env back to the same point."""

    def __init__(self, seed: int, exploration: float, steps: Iterable[Step] = ()) -> None:
        self.seed, self.exploration = seed, exploration
        self.steps = [tuple(step) for step in steps]


class Pupil(NamedTuple):
    """The agent, as a black box calls it."""

    exploration: float  # The mean chance of exploring.
    choose: Callable[[int, int, Sequence[int], bool], int]  # From t, state, allowed, "explore".
    learn: Callable[[np.ndarray, bool], np.ndarray]  # From an episode's steps and "share them".
    stop_sharing: Callable[[], None]


class BlackBox:
    """Without an env, it only keeps what a saved agent knew of one."""

    def __init__(self, env: Env | None, spaces: Spaces, horizon: int, tally: np.ndarray) -> None:
        self._env, self._spaces, self._sampler = env, spaces, sampler_of(env)
        self._shape, self._tally = (horizon, spaces.n_states, spaces.n_actions), tally
        self._episode: Episode | None = None
        self._evidence = None if spaces.has_time else Evidence(self._shape)
        self.in_step = False  # Whether the env still stands where the episode left it.

    @property
    def shares(self) -> bool:
        """Whether a step may teach every stage, because the env shows no sign of a clock."""
        return self._evidence is not None and self._evidence.is_stationary

    def advance(self, n_steps: int, pupil: Pupil, rng: np.random.Generator) -> None:
        if n_steps == 0:  # Only to have the agent's kernel compiled.
            pupil.learn(np.empty((0, 5)), False)
        elif self._episode and not self.in_step:
            self._retrace(self._episode, pupil)
        timesteps = self._tally["timesteps"]
        for _ in range(n_steps):
            self.in_step = False
            if self._episode is None:
                # Some episodes are almost greedy, and so reach states that lie far along.
                chance = min(2 * pupil.exploration * rng.random(), 1.0)
                self._episode = Episode(int(rng.integers(2**31)), chance)
                self._reset(self._episode.seed)
            steps, explores = self._episode.steps, rng.random() < self._episode.exploration
            action = pupil.choose(len(steps), self._state, self._allowed, explores)
            step, is_over = self._step(len(steps), action)
            steps.append(step)
            timesteps[0] += 1
            if is_over or len(steps) == self._shape[0]:
                self._finish(steps, pupil)
            self.in_step = True

    def saved(self) -> tuple[dict[str, object], dict[str, np.ndarray]]:
        facts: dict[str, object] = {"episode": self._episode and vars(self._episode)}
        if self._evidence is None:
            return facts, {}
        return facts | {"is_stationary": self.shares}, {"env_evidence": self._evidence.sums}

    def restore(self, archive: Archive) -> None:
        facts, (horizon, n_states, n_actions) = archive.metadata["env"], self._shape
        if facts.get("episode"):
            self._episode = Episode(**facts["episode"])
            steps = np.reshape(self._episode.steps, (-1, 5))[:, :3]
            in_range = (steps >= 0) & (steps < (n_states, n_actions, n_states))
            if len(steps) >= horizon or not in_range.all():
                raise ValueError("its unfinished episode is out of range")
        if self._evidence and facts:
            self._evidence.is_stationary = facts["is_stationary"]
            archive.fill({"env_evidence": self._evidence.sums})

    def _reset(self, seed: int) -> None:
        assert self._env is not None
        self._observe(0, *self._env.reset(seed=seed))

    def _observe(self, t: int, observation: np.ndarray, info: dict[str, np.ndarray]) -> None:
        if self._spaces.has_time and observation[0] != t:
            raise ValueError(f"at step {t} the observation was {observation}, not [t, state]")
        self._state, mask = self._spaces.state_of(observation), info.get("action_mask")
        has_mask = mask is not None and len(mask) == self._shape[2]
        listed = np.flatnonzero(info["action_mask"]).tolist() if has_mask else None
        self._allowed: Sequence[int] = listed or range(self._shape[2])

    def _step(self, t: int, action: int) -> tuple[Step, bool]:
        assert self._env is not None
        state, given = self._state, action + self._spaces.first_action
        observation, reward, terminated, truncated, info = self._env.step(given)
        reward, ratio = float(reward), float(info.get("likelihood_ratio", 1.0))
        if not (math.isfinite(reward) and 0 <= ratio < math.inf):
            raise ValueError(
                f"at {name_cell(t, state, action)}: the reward and any likelihood ratio must be "
                f"finite, not NaN or inf, got {reward} and {ratio}"
            )
        if not terminated:  # A truncated episode would have gone on, so its next state counts.
            self._observe(t + 1, observation, info)
        next_state = ENDED if terminated else self._state
        return (state, action, next_state, reward, ratio), terminated or truncated

    def _retrace(self, episode: Episode, pupil: Pupil) -> None:
        """Replay the episode so far: the env may be new, or may have been used meanwhile."""
        self._reset(episode.seed)
        for t, step in enumerate(episode.steps):
            if self._state != step[0] or self._step(t, int(step[1])) != (step, False):
                # The env does not follow its seed, so this episode ends here.
                return self._finish(episode.steps, pupil, was_retraced=False)

    def _finish(self, steps: list[tuple], pupil: Pupil, was_retraced: bool = True) -> None:
        rows, shares, tally = np.array(steps, float).reshape(-1, 5), self.shares, self._tally
        sizes = pupil.learn(rows, shares)
        if self._sampler and was_retraced:
            self._sampler.adapt(sizes)
        tally[0]["episodes"] += 1
        tally[0]["totals"][0] += sum(step[3] for step in steps)
        if self._evidence and shares and not self._evidence.weigh(rows, tally["episodes"][0]):
            pupil.stop_sharing()
        self._episode = None
