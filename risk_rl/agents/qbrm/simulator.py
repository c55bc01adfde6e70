"""A `Model` as the algorithm draws from it: any feasible pair, and two draws of the noise."""

from typing import NamedTuple

import numpy as np

from risk_rl.compiling import inline
from risk_rl.compiling.native import select
from risk_rl.envs.vector import advance
from risk_rl.model import Model
from risk_rl.model.calls import Handle, Place, draw
from risk_rl.sampling.mixture import Mixture, propose


class Simulator(NamedTuple):
    model: Handle
    exploration: float
    pairs: np.ndarray  # Each feasible (state, action).
    spans: np.ndarray  # (horizon, 2): a stage's first row in `pairs`, and how many it has.
    draws: np.ndarray  # Room for the two; see `mixture.new_draws`.
    first_rng: np.random.Generator
    second_rng: np.random.Generator
    exploring_rng: np.random.Generator
    spreading_rng: np.random.Generator


def feasible_pairs(model: Model) -> tuple[np.ndarray, np.ndarray]:
    stages = model.feasible.reshape(-1, model.n_states, model.n_actions)
    counts = stages.sum(axis=(1, 2))
    spans = np.column_stack([np.cumsum(counts) - counts, counts])
    pairs = np.ascontiguousarray(np.argwhere(stages)[:, 1:])
    return pairs, np.repeat(spans, model.horizon // len(stages), axis=0)


def guess_values(model: Model, pairs: np.ndarray, spans: np.ndarray, value: np.ndarray) -> None:
    """Start unvisited states at 0, unless a sample of rewards lies all on one side of it.

    A large offset in the rewards would otherwise be an error that takes very long to fade.
    """
    rng, value[-1] = np.random.default_rng(0), model.terminal_reward
    for t in reversed(range(model.horizon)):
        first, count = spans[t]
        states, actions = pairs[first + rng.integers(count, size=200)].T
        after, rewards = advance(model, t, states, actions, rng)
        targets = rewards + model.discount * (t + 1 < model.horizon) * value[t + 1, after]
        value[t] = np.clip(0, targets.min(), targets.max())


@inline
def any_pair(simulator: Simulator, t: int, uniform: float) -> Place:
    first, count = simulator.spans[t, 0], simulator.spans[t, 1]
    row = first + min(int(uniform * count), count - 1)
    return t, simulator.pairs[row, 0], simulator.pairs[row, 1]


@inline
def either(condition: bool, one: Place, other: Place) -> Place:
    """Two places at one stage, chosen between without a branch."""
    return one[0], select(condition, one[1], other[1]), select(condition, one[2], other[2])


@inline
def draw_second(simulator: Simulator, sampler: Mixture | None, place: Place) -> bool:
    """Say whether the noise can occur. A model need not cope with any that cannot."""
    if sampler is None:
        draw(simulator.model, place[0], simulator.second_rng, simulator.draws[1].noise)
        return True
    propose(sampler, simulator.model, place, simulator.second_rng, simulator.draws[1])
    return simulator.draws[1].phi[0] > 0
