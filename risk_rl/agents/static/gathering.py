"""How the static learner comes by its outcomes: from a model, and from a black box."""

import numpy as np

from risk_rl.compiling import borrow, inline, jit
from risk_rl.model.calls import Handle, draw, step
from risk_rl.planning.thresholds import ThresholdPolicy, action_at
from risk_rl.sampling.mixture import Mixture, propose, weigh


@jit
def sweep(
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
            _draw(model, sampler, t, rng, draws[0])
        row.next_state, row.reward = step(model, (t, state, action), draws[0].noise)
        row.cell, row.weight = (t * model.n_states + state) * n_actions + action, draws[0].ratio
        position = position + 1 if position + 1 < len(places) else 0


@inline
def _draw(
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
    for t in range(len(steps)):
        row = rows[n]
        row.cell = (t * n_states + int(steps[t, 0])) * n_actions + int(steps[t, 1])
        row.next_state, row.reward, row.weight = int(steps[t, 2]), steps[t, 3], steps[t, 4]
        n += row.weight > 0
    return n


@jit
def try_action(
    t: int,
    state: int,
    surplus: float,
    allowed: np.ndarray,
    explores: bool,
    guide: tuple[ThresholdPolicy, np.ndarray],
    visits: np.ndarray,
    forbidden: np.ndarray,
) -> int:
    """An action that nothing is known of; else the plan's, or when exploring the one tried least.

    `guide` is the plan's grid and actions, and the cells that it knows. `visits` has a last row for
    all stages together.
    """
    (policy, known), least, fewest = guide, 0, (True, np.inf, np.inf)
    for action in range(len(allowed)):
        is_known = known[t, state, action] or visits[t, state, action] > 0
        tries = is_known, float(visits[t, state, action]), float(visits[-1, state, action])
        if allowed[action] and tries < fewest:
            least, fewest = action, tries
        forbidden[t, state, action] |= not allowed[action]
    action = action_at(policy, t, state, surplus)
    if explores or not (fewest[0] and allowed[action] and known[t, state, action]):
        action = least
    visits[t, state, action] += 1
    visits[-1, state, action] += 1
    return action
