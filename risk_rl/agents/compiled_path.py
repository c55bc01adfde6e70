"""Training straight from a `Model`, in the compiled loop."""

from typing import Any

import numpy as np

from risk_rl.agents.algorithm import Iteration, run
from risk_rl.agents.tables import Settings, Tables
from risk_rl.envs.mixture import Mixture, new_draws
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
        horizon, size = self.model.horizon, len(mixture.floors) if mixture else 0
        draws = new_draws(horizon, self.model._noise_size, size)
        now = Iteration._make([*np.zeros((5, horizon), np.int64), *np.zeros((3, horizon)), draws])
        with self.model._compiled("sample", "step", *["density"] * bool(mixture)) as handle:
            run(n_steps, *self._learner, handle, self._pairs, mixture, rngs, now)
