"""Stepping a vector env: a black box with an episode in each lane."""

import warnings
from collections import deque

import numpy as np

from risk_rl.agents.black_box import BlackBox, Episode, Pupil
from risk_rl.envs.lanes import Lanes, Move, Start
from risk_rl.envs.spaces import Spaces


class VectorBox(BlackBox):
    """A vector step is taken in one lane at a time, so that a run can stop at any timestep.

    A lane that reaches the horizon before its env ends idles until that does, or until all idle.
    """

    def __init__(self, env: Lanes, spaces: Spaces, horizon: int, tally: np.ndarray) -> None:
        super().__init__(env, spaces, horizon, tally)
        self._lanes = env
        self._boxes = [BlackBox(env, spaces, horizon, tally) for _ in range(env.num_envs)]
        self._waiting: deque[tuple[BlackBox, int | None, Move]] = deque()
        self._began_at = 0  # The timestep of the last reset of all lanes.

    def advance(self, n_steps: int, pupil: Pupil, rng: np.random.Generator) -> None:
        if n_steps == 0:
            return super().advance(0, pupil, rng)
        timesteps = self._tally["timesteps"]
        end = timesteps[0] + n_steps
        while timesteps[0] < end:
            was_in_step, self.in_step = self.in_step, False
            if not (was_in_step and (self._waiting or any(box.episode for box in self._boxes))):
                self._start_over(pupil, rng)
            if not self._waiting:
                chosen = [box.choose(pupil, rng) if box.episode else None for box in self._boxes]
                moves = self._lanes.step_all([a if a is None else self.actions[a] for a in chosen])
                self._waiting.extend(zip(self._boxes, chosen, moves, strict=True))
            box, action, (step, start) = self._waiting.popleft()
            if step and action is not None:
                box.take(action, step, pupil)
            if start:
                _open(box, start, pupil, rng)
            self.in_step = True

    def _start_over(self, pupil: Pupil, rng: np.random.Generator) -> None:
        """No seed brings a lane back to where it was, so what has been disturbed ends here."""
        n_cut = sum(len(box.episode.steps) for box in self._boxes if box.episode)
        if n_cut > (self._tally["timesteps"][0] - self._began_at) / 2:
            warnings.warn(
                "a vector env's episodes start anew with each call of learn and each evaluation on "
                "it, and that cut most of them short; learn for more timesteps at a time",
                stacklevel=2,
            )
        self._waiting.clear()
        self._began_at = self._tally["timesteps"][0]
        for box in (self, *self._boxes):  # Its own is one that a saved agent brought along.
            box.give_up(pupil)
        starts = self._lanes.reset_all(int(rng.integers(2**30)))
        for box, start in zip(self._boxes, starts, strict=True):
            _open(box, start, pupil, rng)


def _open(box: BlackBox, start: Start, pupil: Pupil, rng: np.random.Generator) -> None:
    box.episode = Episode.new(pupil, rng)
    box.begin(*start)
