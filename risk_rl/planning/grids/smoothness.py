"""Whether an action between two others does about what they do, by trying the model.

It does not where any order has a fixed cost, or where orders below a minimum are not feasible.
"""

import numpy as np

from risk_rl.model import Model
from risk_rl.model.coordinates import Coordinates

_N_TRIALS, _N_STAGES = 2000, 3
_NUDGE = 1e-9  # The share of the way to the other action, over which no reward should change
_JUMP = 1e-3  # by this share of what the whole way usually changes it.
_SLACK = 1e-6  # In a blend's weight. On the edge of what is feasible, rounding decides.


def can_blend(model: Model) -> bool:
    if not model.layout.actions.has_grid:
        return False
    rng = np.random.default_rng(0)
    stages = np.unique(np.linspace(0, model.n_stages - 1, _N_STAGES).astype(int)).tolist()
    return all(_is_convex(model, t, rng) and _is_continuous(model, t, rng) for t in stages)


def _is_convex(model: Model, t: int, rng: np.random.Generator) -> bool:
    """Whether the blends of feasible actions at neighbouring points are feasible between them."""
    assert model.real
    if model.real.constraint is None:
        return True
    states, actions = model.layout.coordinates
    here = rng.integers(model.n_states, size=_N_TRIALS)
    there = _neighbours(states, here, rng)
    one, other = (actions.points[_feasible(model, t, points, rng)] for points in (here, there))
    is_alike = (one == other)[:, ~actions.is_real].all(axis=1)
    share = rng.uniform(2 * _SLACK, 1 - 2 * _SLACK, (_N_TRIALS, 1))
    between = states.points[here] + share * (states.points[there] - states.points[here])
    less, more = (
        model.real.constraint.allows(
            t, between[is_alike], (one + (share + slack) * (other - one))[is_alike]
        )
        for slack in (-_SLACK, _SLACK)
    )
    return bool((less | more).all())


def _is_continuous(model: Model, t: int, rng: np.random.Generator) -> bool:
    """Whether the reward has no jump next to an action's point."""
    assert model.real
    states, actions = model.layout.coordinates
    here = rng.integers(model.n_states, size=_N_TRIALS)
    ones = _feasible(model, t, here, rng)
    others = _neighbours(actions, ones, rng)
    others = np.where(model.dynamics.allowed[t, here, others], others, ones)
    one, other = actions.points[ones], actions.points[others]
    noise = model.dynamics.draw_many(t, rng, _N_TRIALS)
    reward, nudged, moved = (
        model.real.step_many(t, states.points[here], rows, noise)[1]
        for rows in (one, one + _NUDGE * (other - one), other)
    )
    change = abs(moved - reward)
    allowance = _JUMP * (change + change.mean()) + _NUDGE * abs(reward)
    return bool((abs(nudged - reward) <= allowance).all())


def _neighbours(parts: Coordinates, numbers: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Points that are at most a step away in each real part."""
    steps = rng.integers(-1, 2, (len(numbers), len(parts))) * parts.is_real
    return np.ravel_multi_index(tuple((parts.places[numbers] + steps).T), parts.sizes, "clip")


def _feasible(model: Model, t: int, states: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """An action for each. Half are the first or the last that is feasible, where limits bind."""
    counts = model.dynamics.allowed[t, states].cumsum(axis=1)
    ranks = np.rint(rng.uniform(-0.5, 1.5, len(states)).clip(0, 1) * (counts[:, -1] - 1))
    return np.argmax(counts > ranks[:, None], axis=1)
