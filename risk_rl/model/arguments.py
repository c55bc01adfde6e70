"""A `Model`'s tables, from the many ways in which they may be given."""

import math
from collections.abc import Callable, Mapping
from itertools import product
from numbers import Real
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from risk_rl.model.coordinates import Coordinates
from risk_rl.model.parts import Layout, Member, Parts
from risk_rl.model.real import Constraint
from risk_rl.model.stationarity import require_stationary, some_cells
from risk_rl.support.checks import Default, as_meant, number_in, plain_array
from risk_rl.support.horizons import stages_in
from risk_rl.support.memory import require_memory

Feasible = ArrayLike | Callable[..., bool] | None
ByState = ArrayLike | Mapping[Member, float]


def feasible_actions(feasible: Feasible, horizon: float, layout: Layout) -> np.ndarray:
    """Read-only booleans, (states, actions) or (horizon, states, actions)."""
    _require_same_at_all_times(feasible, horizon, layout)
    n_stages = stages_in(horizon)
    shape = n_stages, layout.states.size, layout.actions.size
    if feasible is None:
        return np.broadcast_to(True, shape[1:])
    if callable(feasible):
        require_memory(math.prod(shape), f"feasible, for {math.prod(shape):,} cells,")
        members = ([*map(parts.split, range(parts.size))] for parts in layout)
        answers = (bool(feasible(*cell)) for cell in product(range(n_stages), *members))
        table = np.fromiter(answers, bool, math.prod(shape)).reshape(shape)
        table = table[0] if (table == table[0]).all() else table
    else:
        table = plain_array("feasible", feasible)
    in_parts = (*(layout.states.sizes or shape[1:2]), *(layout.actions.sizes or shape[2:]))
    if table.shape in (in_parts, (n_stages, *in_parts)):
        table = table.reshape(shape[table.shape == in_parts :])
    if table.shape not in (shape, shape[1:]) or (table != table.astype(bool)).any():
        raise ValueError(
            f"feasible must be a function, or booleans of shape (states, actions) = {shape[1:]}, "
            f"got {table.dtype} of shape {table.shape}"
        )
    return _with_a_way_on(table.reshape(shape[1:]) if horizon == math.inf else table, layout)


def feasible_points(constraint: Constraint | None, horizon: int, layout: Layout) -> np.ndarray:
    """`feasible_actions` at the points of a model with a `Grid`."""
    if constraint is None:
        return feasible_actions(None, horizon, layout)
    states, actions = (coordinates.points for coordinates in layout.coordinates)
    table = np.array([constraint.masks(t, states, actions) for t in range(horizon)])
    return _with_a_way_on(table[0] if (table == table[0]).all() else table, layout)


def constraint_of(feasible: Feasible, horizon: float, layout: Layout) -> Constraint | None:
    if not (feasible is None or callable(feasible)):
        raise ValueError(
            "with a Grid, feasible must be a function of (t, state, action), since a table cannot "
            "say what holds between the points"
        )
    _require_same_at_all_times(feasible, horizon, layout)
    return feasible and Constraint(feasible, stages_in(horizon), layout)


def _require_same_at_all_times(feasible: Feasible, horizon: float, layout: Layout) -> None:
    if horizon == math.inf and callable(feasible):
        require_stationary("feasible", feasible, some_cells(layout))


def _with_a_way_on(table: np.ndarray, layout: Layout) -> np.ndarray:
    shape = -1, layout.states.size, layout.actions.size
    for t, state in np.argwhere(~table.reshape(shape).any(axis=2)):
        where = f"t={t}, state={layout.states.describe(state)}"
        raise ValueError(f"at {where}: no action is feasible; allow at least one")
    return np.broadcast_to(table.astype(bool), table.shape)


def terminal_rewards(given: ByState | Callable[..., float], states: Parts) -> np.ndarray:
    if callable(given):
        given = [given(states.split(state)) for state in range(states.size)]
    return np.broadcast_to(_by_state("terminal_reward", given, states), states.size)


def terminal_function(given: ByState | Callable[..., float], states: Parts) -> Callable:
    """For a model with a `Grid`, whose episodes may end anywhere."""
    if callable(given):
        return given
    if isinstance(given, Real):
        reward = number_in("terminal_reward", given)
        return lambda state: reward
    if states.has_grid:
        raise ValueError(
            "with a Grid in the state, terminal_reward must be a number or a function of the "
            "state, since a table cannot say what holds between the points"
        )
    table = np.array(terminal_rewards(given, states)).reshape(states.sizes or -1)
    return lambda state: table[state]


class Starts(NamedTuple):
    """Of a model with a `Grid`."""

    rows: np.ndarray
    chances: np.ndarray

    @classmethod
    def of(cls, state: Member, distribution: Any, states: Parts) -> Self:
        coordinates = states.as_states
        if not states.has_grid or not (distribution is None or hasattr(distribution, "items")):
            chances = initial_chances(state, distribution, states)  # By the points' numbers.
            return cls(coordinates.points[chances > 0], chances[chances > 0])
        if distribution is None:
            distribution, members = {0: 1.0}, [_given_or_zeros(state, coordinates)]
        elif isinstance(state, Default):
            members = [member for member, _ in distribution.items()]
        else:
            raise ValueError("give initial_state or initial_distribution, not both")
        try:
            rows = np.array([coordinates.one_row(member) for member in members])
        except ValueError as error:
            raise ValueError(f"at the start: {error}") from None
        given = [chance for _, chance in distribution.items()]
        chances = initial_chances(0, given, Parts.of("state", max(len(given), 1)))
        return cls(rows[chances > 0], chances[chances > 0])

    def draw(self, n: int, rng: np.random.Generator) -> np.ndarray:
        if len(self.rows) == 1:
            return np.repeat(self.rows, n, axis=0)
        return rng.choice(self.rows, n, p=self.chances)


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


def _given_or_zeros(state: Member, states: Coordinates) -> Member:
    if not isinstance(state, Default):
        return state
    if (states.low > 0).any() or (states.high < 0).any():
        raise ValueError(f"give initial_state, with a value for each of the parts {states.names}")
    return (0,) * len(states)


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
