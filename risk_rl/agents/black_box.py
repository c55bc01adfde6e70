"""Training on any discrete env, through `reset` and `step` alone.

One draw then serves both steps, which stays unbiased because Q uses the quantile from before the
draw. An episode is learned from when it ends, backwards, so that its last reward reaches its start.
"""

import math
from typing import Any

import numpy as np

from risk_rl.agents.algorithm import ONE_DRAW, update
from risk_rl.agents.spaces import Spaces
from risk_rl.agents.stationarity import Evidence
from risk_rl.agents.tables import (
    ITERATIONS,
    RATIO,
    RATIO_SQUARED,
    REWARD,
    TIMESTEPS,
    VISITS,
    Settings,
    Tables,
    forget,
)
from risk_rl.compiling import jit
from risk_rl.compiling.native import borrow
from risk_rl.envs.stack import sampler_of
from risk_rl.measures.kernels import Terms
from risk_rl.model.outcomes import name_cell

ENDED = -1  # The next state of a step that terminates its episode.


class Episode:
    """The episode under way. Its seed and actions bring any env back to the same point."""

    def __init__(self, seed: int, exploration: float, steps: Any = ()) -> None:
        self.seed, self.exploration = seed, exploration
        # (state, action, next state, reward, likelihood ratio) for each t so far.
        self.steps: list[tuple[int, int, int, float, float]] = [tuple(step) for step in steps]


class BlackBoxPath:
    def __init__(
        self, env: Any, spaces: Spaces, tables: Tables, settings: Settings, terms: Terms
    ) -> None:
        self.env, self.spaces, self.sampler = env, spaces, sampler_of(env)
        self.tables, self.settings, self.terms = tables, settings, terms
        self.episode: Episode | None = None
        self.evidence = None if spaces.has_time else Evidence(tables.q.shape)
        self.in_step = False  # Whether the env still stands where `episode` left it.
        self._state, self._mask = 0, None
        self._draws: list[Any] = []

    def advance(self, n_steps: int, rng: np.random.Generator) -> None:
        if n_steps == 0:  # Only to have the kernel compiled.
            _replay(self.tables, self.settings, self.terms, np.empty((0, 5)), False)
        elif self.episode and not self.in_step:
            self._retrace(self.episode)
        for _ in range(n_steps):
            self.in_step = False
            if self.episode is None:
                # Some episodes are almost greedy, and so reach states that lie far along.
                chance = min(2 * self.settings.exploration * rng.random(), 1.0)
                self.episode = Episode(int(rng.integers(2**31)), chance)
                self._reset(self.episode.seed)
            steps = self.episode.steps
            step, is_over = self._step(len(steps), self._choose(self.episode, rng))
            steps.append(step)
            self.tables.clock[TIMESTEPS] += 1
            if is_over or len(steps) == len(self.tables.policy):
                self._learn(steps)
            self.in_step = True

    def _choose(self, episode: Episode, rng: np.random.Generator) -> int:
        """Each action once; then the best, or when exploring the one tried least."""
        cell = len(episode.steps), self._state
        visits, best = self.tables.cells[cell][:, VISITS].tolist(), int(self.tables.policy[cell])
        allowed = range(len(visits)) if self._mask is None else self._mask
        least = min(allowed, key=visits.__getitem__)
        explores = rng.random() < episode.exploration or visits[least] == 0 or best not in allowed
        return least if explores else best

    def _reset(self, seed: int) -> None:
        self._draws = []
        self._observe(0, *self.env.reset(seed=seed))

    def _observe(self, t: int, observation: Any, info: dict[str, Any]) -> None:
        if self.spaces.has_time and observation[0] != t:
            raise ValueError(f"at step {t} the observation was {observation}, not [t, state]")
        self._state, mask = self.spaces.state_of(observation), info.get("action_mask")
        has_mask = mask is not None and len(mask) == self.spaces.n_actions
        self._mask = (np.flatnonzero(mask).tolist() or None) if has_mask else None  # type: ignore[arg-type, assignment]

    def _step(self, t: int, action: int) -> tuple[tuple[int, int, int, float, float], bool]:
        state = self._state
        observation, reward, terminated, truncated, info = self.env.step(
            action + self.spaces.first_action
        )
        reward, ratio = float(reward), float(info.get("likelihood_ratio", 1.0))
        if not (math.isfinite(reward) and 0 <= ratio < math.inf):
            raise ValueError(
                f"at {name_cell(t, state, action)}: the reward and any likelihood ratio must be "
                f"finite, not NaN or inf, got {reward} and {ratio}"
            )
        if self.sampler:
            self._draws.append(self.sampler._latest)
        if not terminated:  # A truncated episode would have gone on, so its next state counts.
            self._observe(t + 1, observation, info)
        next_state = ENDED if terminated else self._state
        return (state, action, next_state, reward, ratio), terminated or truncated

    def _retrace(self, episode: Episode) -> None:
        """Replay the episode so far: the env may be new, or may have been used meanwhile."""
        self._reset(episode.seed)
        for t, step in enumerate(episode.steps):
            if self._state != step[0] or self._step(t, step[1]) != (step, False):
                self._draws = []  # The env does not follow its seed, so this episode ends here.
                self._learn(episode.steps)
                return

    def _learn(self, steps: list[Any]) -> None:
        rows, tables = np.array(steps, float).reshape(-1, 5), self.tables
        shares = self.evidence is not None and self.evidence.is_stationary
        sizes = _replay(tables, self.settings, self.terms, rows, shares)
        for draw, size in zip(self._draws, sizes, strict=False):
            self.sampler._learn(draw, size)  # type: ignore[union-attr]
        tables.clock[ITERATIONS] += 1
        if self.evidence and shares and not self.evidence.weigh(rows, tables.clock[ITERATIONS]):
            # What the stages lent each other was wrong, so each starts again on its own steps.
            forget(tables)
        self.episode = None


@jit
def _replay(tables: Tables, settings: Settings, terms: Terms, steps: Any, shares: bool) -> Any:
    """Learn from one episode. If it `shares`, each step teaches every stage, not only its own."""
    tables, settings, terms = borrow((tables, settings, terms))
    sizes = np.zeros(len(steps))
    for own in range(len(steps) - 1, -1, -1):
        state, action, next_state = int(steps[own, 0]), int(steps[own, 1]), int(steps[own, 2])
        reward, ratio = steps[own, 3], steps[own, 4]
        # Earlier stages first: else a step that stays in its state would feed on itself.
        for t in range(len(tables.policy)) if shares else range(own, own + 1):
            future = 0.0 if next_state == ENDED else tables.value[t + 1, next_state]
            x = reward + settings.discount * future
            size = update(
                tables, settings, terms, (t, state, action), (x, x), (ratio, ratio), ONE_DRAW
            )
            sizes[own] = size if t == own else sizes[own]
        tables.totals[REWARD] += reward
        tables.totals[RATIO] += ratio
        tables.totals[RATIO_SQUARED] += ratio * ratio
    return sizes
