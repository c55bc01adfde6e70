"""A `Model` as the algorithm draws from it: any feasible pair, and two draws of the noise."""

from typing import NamedTuple

import numpy as np

from risk_rl.compiling import inline
from risk_rl.compiling.native import select
from risk_rl.envs.vector import advance
from risk_rl.model import Model
from risk_rl.model.calls import Handle, Place, draw, step
from risk_rl.sampling.mixture import Mixture, propose, ratio_of_true_draw

_FIRST, _SECOND, _EXPLORING, _SPREADING = range(4)  # What each generator is for.


class Pairs(NamedTuple):
    rows: np.ndarray  # Each feasible (state, action).
    spans: np.ndarray  # (horizon, 2): a stage's first row, and how many it has.


class Simulator(NamedTuple):
    model: Handle
    pairs: Pairs
    exploration: float
    draws: np.ndarray  # Room for the two; see `mixture.new_draws`.
    rngs: tuple[np.random.Generator, ...]


def feasible_pairs(model: Model) -> Pairs:
    stages = model.feasible.reshape(-1, model.n_states, model.n_actions)
    counts = stages.sum(axis=(1, 2))
    spans = np.column_stack([np.cumsum(counts) - counts, counts])
    rows = np.ascontiguousarray(np.argwhere(stages)[:, 1:], np.int32)
    return Pairs(rows, np.repeat(spans, model.horizon // len(stages), axis=0))


def guess_values(model: Model, pairs: Pairs, value: np.ndarray) -> None:
    """Start unvisited states at 0, unless a sample of rewards lies all on one side of it.

    A large offset in the rewards would otherwise be an error that takes very long to fade.
    """
    rng, value[-1] = np.random.default_rng(0), model.terminal_reward
    for t in reversed(range(model.horizon)):
        first, count = pairs.spans[t]
        states, actions = pairs.rows[first + rng.integers(count, size=200)].T
        after, rewards = advance(model, t, states, actions, rng)
        targets = rewards + model.discount * (t + 1 < model.horizon) * value[t + 1, after]
        value[t] = np.clip(0, targets.min(), targets.max())


@inline
def pick_pair(simulator: Simulator, t: int, chance: float, state: int, action: int) -> Place:
    """With this `chance` any feasible pair, and else the one given."""
    luck, (rows, spans) = simulator.rngs[_EXPLORING].random(), simulator.pairs
    row = spans[t, 0] + min(int(luck * (spans[t, 1] / chance)), spans[t, 1] - 1)
    return (
        t,
        select(luck < chance, rows[row, 0], state),
        select(luck < chance, rows[row, 1], action),
    )


@inline
def draw_noise(simulator: Simulator, sampler: Mixture | None, place: Place, n_draws: int) -> float:
    """Fill `simulator.draws`, and give the second one's likelihood ratio."""
    model, draws, rngs = simulator.model, simulator.draws, simulator.rngs
    draw(model, place[0], rngs[_FIRST], draws[0].noise)
    if sampler is not None:
        propose(sampler, model, place, rngs[_SECOND], draws[1])
        return draws[1].ratio
    if n_draws == 2:
        draw(model, place[0], rngs[_SECOND], draws[1].noise)
    return 1.0


@inline
def outcome(simulator: Simulator, place: Place, i: int) -> tuple[int, float]:
    """The next state and the reward under draw i."""
    return step(simulator.model, place, simulator.draws[i].noise)


@inline
def true_ratio(simulator: Simulator, sampler: Mixture, place: Place) -> float:
    """The likelihood ratio that the first draw would have had, coming from the sampler."""
    rng = simulator.rngs[_SPREADING]
    return ratio_of_true_draw(sampler, simulator.model, place, rng, simulator.draws[0])
