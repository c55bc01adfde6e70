"""A `Model`'s tables, from the many ways in which they may be given."""

import math
from collections.abc import Callable, Mapping
from itertools import product

import numpy as np
from numpy.typing import ArrayLike

from risk_rl.checks import as_meant, plain_array
from risk_rl.memory import require_memory
from risk_rl.model.parts import Layout, Member, Parts

Feasible = ArrayLike | Callable[..., bool] | None
ByState = ArrayLike | Mapping[Member, float]


def feasible_actions(feasible: Feasible, horizon: int, layout: Layout) -> np.ndarray:
    """Read-only booleans, (states, actions) or (horizon, states, actions)."""
    shape = horizon, layout.states.size, layout.actions.size
    if feasible is None:
        return np.broadcast_to(True, shape[1:])
    if callable(feasible):
        require_memory(math.prod(shape), f"feasible, for {math.prod(shape):,} cells,")
        members = ([*map(parts.split, range(parts.size))] for parts in layout)
        answers = (bool(feasible(*cell)) for cell in product(range(horizon), *members))
        table = np.fromiter(answers, bool, math.prod(shape)).reshape(shape)
        table = table[0] if (table == table[0]).all() else table
    else:
        table = plain_array("feasible", feasible)
    in_parts = (*(layout.states.sizes or shape[1:2]), *(layout.actions.sizes or shape[2:]))
    if table.shape in (in_parts, (horizon, *in_parts)):
        table = table.reshape(shape[table.shape == in_parts :])
    if table.shape not in (shape, shape[1:]) or (table != table.astype(bool)).any():
        raise ValueError(
            f"feasible must be a function, or booleans of shape (states, actions) = {shape[1:]}, "
            f"got {table.dtype} of shape {table.shape}"
        )
    for t, state in np.argwhere(~table.reshape(-1, *shape[1:]).any(axis=2)):
        where = f"t={t}, state={layout.states.describe(state)}"
        raise ValueError(f"at {where}: no action is feasible; allow at least one")
    return np.broadcast_to(table.astype(bool), table.shape)


def terminal_rewards(given: ByState | Callable[..., float], states: Parts) -> np.ndarray:
    if callable(given):
        given = [given(states.split(state)) for state in range(states.size)]
    return np.broadcast_to(_by_state("terminal_reward", given, states), states.size)


def initial_chances(state: Member, distribution: ByState | None, states: Parts) -> np.ndarray:
    number = states.number("initial_state", state)
    if distribution is None:
        distribution = {number: 1.0}
    elif number or not isinstance(state, int):
        raise ValueError("give initial_state or initial_distribution, not both")
    chances = as_meant(_by_state("initial_distribution", distribution, states))
    if not (chances.ndim and chances.min() >= 0 and abs(chances.sum() - 1) <= 1e-6):
        raise ValueError(
            "initial_distribution must have a probability for each state, at least 0 and summing "
            f"to 1, got a least value of {chances.min():g} and a sum of {chances.sum():.10g}"
        )
    return np.broadcast_to(chances / chances.sum(), states.size)


def _by_state(name: str, given: ByState, states: Parts) -> np.ndarray:
    """One number, or one for each state. A dict or a Series may leave out those that are 0."""
    if hasattr(given, "items") and getattr(given, "ndim", 1) == 1:
        numbers = np.zeros(states.size)
        for state, value in given.items():
            numbers[states.number(f"a state in {name}", state)] += value
    else:
        numbers = plain_array(name, given).astype(float)
    numbers = numbers.ravel() if states.sizes and numbers.shape == states.sizes else numbers
    if numbers.shape not in ((), (states.size,)) or not np.isfinite(numbers).all():
        raise ValueError(f"{name} must be {states.size} finite numbers, got {numbers}")
    return numbers
