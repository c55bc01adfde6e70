"""Training straight from a `Model`, in the compiled loop."""

import numpy as np

from risk_rl.agents.algorithm import Settings, Tables, run
from risk_rl.envs.mixture import Mixture, new_scratch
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

    def advance(self, n_steps: int, mixture: Mixture | None, rng: np.random.Generator) -> None:
        noise = np.empty(self.model._noise_size)
        scratch = new_scratch(mixture) if mixture else np.empty((0, 0))
        with self.model._compiled("sample", "transition", *["density"] * bool(mixture)) as handle:
            run(n_steps, *self._learner, handle, self._pairs, mixture, rng, noise, scratch)
