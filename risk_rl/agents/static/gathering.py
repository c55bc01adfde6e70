"""How the static learner comes by its outcomes: from a model, a black box or a log."""

import numpy as np

from risk_rl.compiling import borrow, inline, jit
from risk_rl.model.calls import Handle, draw, step
from risk_rl.model.logs import Log
from risk_rl.planning.static.atoms import ATOM
from risk_rl.planning.static.table import ENDED
from risk_rl.sampling.mixture import Mixture, propose, weigh


@jit
def step_cells(
    model: Handle,
    sampler: Mixture | None,
    places: np.ndarray,
    position: int,
    rng: np.random.Generator,
    draws: np.ndarray,
    rows: np.ndarray,
    n_actions: int,
) -> None:
    """Fill `rows` by stepping `places` in turn, round and round, from `position` on.

    All cells of a stage meet the same draw, so that luck does not decide between them. It is kept
    in `draws[0]`, for a call that begins in mid-stage.
    """
    model, sampler, places, rng, rows = borrow((model, sampler, places, rng, rows))
    for row in rows:
        t, state, action = places[position, 0], places[position, 1], places[position, 2]
        if position == 0 or t != places[position - 1, 0]:
            draw_weighted(model, sampler, t, rng, draws[0])
        row.next_state, row.reward = step(model, (t, state, action), draws[0].noise)
        row.cell = (t * model.n_states + state) * n_actions + action
        row.weight = draws[0].ratio
        position = position + 1 if position + 1 < len(places) else 0


@inline
def draw_weighted(
    model: Handle, sampler: Mixture | None, t: int, rng: np.random.Generator, drawn: np.record
) -> None:
    if sampler is None:
        draw(model, t, rng, drawn.noise)
        drawn.ratio = 1.0
    else:
        drawn.ratio = 0.0
        while drawn.ratio == 0:  # Weights count only as shares, so what cannot occur is left out.
            propose(sampler, model, (t, 0, 0), rng, drawn)
            weigh(sampler, t, drawn)


@jit
def note_episode(steps: np.ndarray, rows: np.ndarray, n_states: int, n_actions: int) -> int:
    """Write a black box's steps as atoms, and count those that have any weight."""
    n = 0
    for t, (state, action, next_state, reward, ratio) in enumerate(steps):
        row = rows[n]
        row.cell = (t * n_states + int(state)) * n_actions + int(action)
        row.next_state = int(next_state)
        row.reward = reward
        row.weight = ratio
        n += row.weight > 0
    return n


def atoms_of_log(log: Log) -> np.ndarray:
    """Without t, all go to the first stage, which then speaks for the others."""
    rows = np.zeros(len(log), ATOM)
    rows["cell"] = np.ravel_multi_index((log.stages, log.state, log.action), log.shape)
    rows["next_state"] = np.where(log.terminated, ENDED, log.next_state)
    rows["reward"] = log.reward
    rows["weight"] = log.likelihood_ratio
    return rows
