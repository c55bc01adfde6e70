"""A `Model` as the algorithm draws from it: any feasible pair, and two draws of the noise."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from risk_rl.compiling import inline, variant
from risk_rl.compiling.native import select
from risk_rl.envs.faces import ByNumbers
from risk_rl.model import Model
from risk_rl.model.batches import Batch, apply, set_cell
from risk_rl.model.calls import Handle, Place, draw, step
from risk_rl.model.mesh import ON_A_POINT, Corners, Mesh, find_corners, heaviest, mean_at
from risk_rl.sampling.mixture import Mixture, propose

Successor = tuple[int, float, float]  # The next state, the reward, and the next state's value.


@variant
class WholeSteps(NamedTuple):
    model: Handle

    def outcome(self, place: Place, noise: np.ndarray, future: np.ndarray) -> Successor:
        next_state, reward = step(self.model, place, noise)
        return next_state, reward, future[next_state]


@variant
class GridSteps(NamedTuple):
    """The value is interpolated at the real next state. Training goes on from the nearest point."""

    batch: Batch  # Of one column.
    mesh: Mesh
    corners: Corners
    state_rows: np.ndarray
    action_rows: np.ndarray

    def outcome(self, place: Place, noise: np.ndarray, future: np.ndarray) -> Successor:
        (t, state, action), batch, corners = place, self.batch, self.corners
        set_cell(batch, t, self.state_rows[state], self.action_rows[action])
        for i in range(len(noise)):
            batch.inputs[i - len(noise), 0] = noise[i]
        apply(batch)
        n_corners = find_corners(self.mesh, batch.outputs, 0, ON_A_POINT, corners)
        nearest = corners.numbers[heaviest(corners, n_corners)]
        return nearest, batch.outputs[-1, 0], mean_at(corners, n_corners, future)


@contextmanager
def linked(model: Model, has_sampler: bool) -> Iterator[tuple[Handle, WholeSteps | GridSteps]]:
    """The model's noise and its steps, for a `Simulator`."""
    for_noise = ("sample", "density") if has_sampler else ("sample",)
    if not model.real:
        with model.dynamics.compiled(*for_noise, "step") as handle:
            yield handle, WholeSteps(handle)
        return
    states, actions = model.layout.coordinates
    one_column = np.zeros((model.dynamics.noise_size, 1))
    with model.real.batch(one_column) as batch, model.dynamics.compiled(*for_noise) as handle:
        points = states.points, actions.points
        yield handle, GridSteps(batch, states.mesh, states.mesh.room(), *points)


class Simulator(NamedTuple):
    model: Handle
    steps: WholeSteps | GridSteps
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
    return pairs, np.repeat(spans, model.n_stages // len(stages), axis=0)


def guess_values(model: Model, pairs: np.ndarray, spans: np.ndarray, value: np.ndarray) -> None:
    """Start unvisited states at 0, unless a sample of rewards lies all on one side of it.

    A large offset in the rewards would otherwise be an error that takes very long to fade.
    """
    rng = np.random.default_rng(0)
    value[-1] = 0.0 if model.real else model.terminal_reward  # A grid's last reward includes it.
    for t in reversed(range(model.n_stages)):
        first, count = spans[t]
        states, actions = pairs[first + rng.integers(count, size=200)].T
        later = model.discount * value[t + 1, 0] if t + 1 < model.n_stages else 0.0
        targets = _rewards(model, t, states, actions, rng) + later
        value[t] = np.clip(0, targets.min(), targets.max())
    if model.is_endless:
        value /= 1 - model.discount


def _rewards(
    model: Model, t: int, states: np.ndarray, actions: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    if not model.real:
        return ByNumbers(model).advance(t, states, actions, rng)[1]
    state_rows, action_rows = (coordinates.points for coordinates in model.layout.coordinates)
    return model.real.advance(t, state_rows[states], action_rows[actions], rng)[1]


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
