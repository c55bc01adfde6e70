"""Training straight from a `Model`, in the compiled loop."""

from typing import Any

import numpy as np

from risk_rl.agents.algorithm import Iteration, run
from risk_rl.agents.tables import TIMESTEPS, Settings, Tables
from risk_rl.envs.mixture import Mixture, new_draws
from risk_rl.envs.vector import advance
from risk_rl.measures.kernels import Terms
from risk_rl.model import Model


class CompiledPath:
    def __init__(self, model: Model, tables: Tables, settings: Settings, terms: Terms) -> None:
        self.model, self._learner = model, (tables, settings, terms)
        tables.value[-1] = model.terminal_reward
        stages = model.feasible.reshape(-1, model.n_states, model.n_actions)
        counts = stages.sum(axis=(1, 2))
        spans = np.column_stack([np.cumsum(counts) - counts, counts])
        pairs = np.ascontiguousarray(np.argwhere(stages)[:, 1:], np.int32)
        self._pairs = pairs, np.repeat(spans, model.horizon // len(stages), axis=0)

    def advance(self, n_steps: int, mixture: Mixture | None, rngs: Any) -> None:
        (horizon, *_), width, tables = self.model.shape, self.model._noise_size, self._learner[0]
        indices, numbers = np.zeros((5, horizon), np.int64), np.zeros((3, horizon))
        draws = (new_draws(n, width, len(mixture.floors) if mixture else 0) for n in (horizon, 1))
        now = Iteration._make([*indices, *numbers, np.zeros((horizon, width)), *draws])
        if not tables.clock[TIMESTEPS]:
            self._guess_values(tables.value)
        with self.model._compiled("sample", "step", *["density"] * bool(mixture)) as handle:
            run(n_steps, *self._learner, handle, self._pairs, mixture, rngs, now)

    def _guess_values(self, value: np.ndarray) -> None:
        """Start unvisited states at 0, unless a sample of rewards lies all on one side of it.

        A large offset in the rewards would otherwise be an error that takes very long to fade.
        """
        model, rng, (pairs, spans) = self.model, np.random.default_rng(0), self._pairs
        for t in reversed(range(model.horizon)):
            states, actions = pairs[spans[t, 0] + rng.integers(spans[t, 1], size=200)].T
            after, rewards = advance(model, t, states.astype(np.int64), actions, rng)
            targets = rewards + model.discount * (t + 1 < model.horizon) * value[t + 1, after]
            value[t] = np.clip(0, targets.min(), targets.max())
