"""The true process of a model with a `Grid`. It knows no points: states and actions are rows."""

import copy
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Self

import numpy as np

from risk_rl.compiling.functions import UserFunction
from risk_rl.model import batches
from risk_rl.model.batches import Batch
from risk_rl.model.dynamics import Dynamics, Noise
from risk_rl.model.parts import Layout

Values = Sequence[float] | np.ndarray
_COLUMNS_AT_ONCE = 2**16  # Few enough to stay in the processor's cache.


class Constraint:
    """A model's `feasible`, at any state and action."""

    def __init__(self, feasible: Callable[..., bool], horizon: int, layout: Layout) -> None:
        self._horizon, self._layout = horizon, layout
        on_columns = batches.feasible_on_columns(feasible, layout.coordinates)
        self._function = UserFunction("feasible", on_columns)

    def allows(self, t: int | np.ndarray, states: np.ndarray, actions: np.ndarray) -> np.ndarray:
        """For each pair of rows."""
        inputs = _columns(t, states, actions)
        linked = self._function.link(batches.ADAPTER, len(inputs), 1, self._examples())
        batch = Batch(linked, inputs, np.empty((1, len(states))))
        try:
            batches.apply_now(batch)
        except Exception:
            for column in inputs.T.tolist():
                with _blamed(self._layout, column, "in feasible: "):
                    self._function.python(column)
            raise
        return batch.outputs[0] > 0

    def masks(self, t: int | np.ndarray, states: np.ndarray, actions: np.ndarray) -> np.ndarray:
        """(states, actions): for every row of the one with every row of the other."""
        masks, t = np.empty((len(states), len(actions)), bool), np.broadcast_to(t, len(states))
        n_at_once = max(_COLUMNS_AT_ONCE // len(actions), 1)
        for first in range(0, len(states), n_at_once):
            some = slice(first, first + n_at_once)
            stages, repeated = (np.repeat(x[some], len(actions), axis=0) for x in (t, states))
            tiled = np.tile(actions, (len(t[some]), 1))
            masks[some] = self.allows(stages, repeated, tiled).reshape(-1, len(actions))
        return masks

    def _examples(self, n: int = 100) -> Iterator[tuple]:
        rng, (states, actions) = np.random.default_rng(0), self._layout.coordinates
        for _ in range(n):
            state, action = rng.choice(states.points), rng.choice(actions.points)
            yield (tuple(map(float, (rng.integers(self._horizon), *state, *action))),)


class RealProcess:
    """Any fault in the functions becomes a ValueError that names t, state and action.

    A reward at the last stage includes the terminal reward of the state that is really reached.
    """

    def __init__(
        self,
        dynamics: Dynamics,
        layout: Layout,
        functions: tuple[Callable, Callable],
        constraint: Constraint | None,
        horizon: float,
        discount: float,
        parameters: tuple[object, ...] | None,
    ) -> None:
        """`functions` are `transition` and `terminal_reward`, as the user wrote them."""
        self._dynamics, self._layout, self.constraint = dynamics, layout, constraint
        self.horizon, self._discount = horizon, discount
        self._rest: tuple[int, np.ndarray] | None = None
        self._states, self._actions = layout.coordinates
        self.transition = UserFunction("transition", functions[0], parameters)
        self._terminal_reward = UserFunction("terminal_reward", functions[1])
        on_columns = batches.transition_on_columns(
            *functions, layout.coordinates, dynamics.noise_size, horizon, discount
        )
        self._on_columns = UserFunction("transition", on_columns, parameters)

    @property
    def is_compiled(self) -> bool:
        with self.batch(np.empty((self._dynamics.noise_size, 0))):
            return not self._on_columns.uncompiled

    def step(self, t: int, state: Values, action: Values, noise: Noise) -> tuple[np.ndarray, float]:
        """In plain Python."""
        with _blamed(self._layout, [t, *state, *action]):
            cell = t, self._states.member(state), self._actions.member(action)
            given, reward = self.transition.python(*cell, noise)
            after = self._next_row(given)
            if t + 1 == self.horizon:
                reward += self._discount * self._terminal_reward_at(after)
            if not math.isfinite(reward):
                raise _BadOutcomeError(f"the reward must be finite, got {reward} (NaN or inf)")
        return after, float(reward)

    def terminal_rewards(self, points: np.ndarray) -> np.ndarray:
        """At the points, for show. NaN where there is none, which matters only if it is reached."""
        rewards = np.full(len(points), np.nan)
        for i, point in enumerate(points.tolist()):
            with suppress(ArithmeticError, ValueError):
                rewards[i] = self._terminal_reward_at(point)
        return rewards

    def advance(
        self, t: int, states: np.ndarray, actions: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """Check and step many episodes."""
        self.require_feasible(t, states, actions)
        noise = self._dynamics.draw_many(t, rng, len(states))
        after, rewards = self.step_many(t, states, actions, noise)
        if self._rest and t + 1 == self._rest[0]:
            rewards += self._discount * self._states.mesh.interpolate(self._rest[1], after)
        return after, rewards

    def ending_in(self, n_steps: int, rest: np.ndarray) -> Self:
        """An endless one, whose episodes stop after so many steps, with the points' `rest`."""
        other = copy.copy(self)
        vars(other).update(_rest=(n_steps, rest))
        return other

    def step_many(
        self, t: int, states: np.ndarray, actions: np.ndarray, noise: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The next state and the reward, for each row of the three arrays."""
        with self.batch(noise.T) as batch:
            batch.inputs[: -noise.shape[1]] = _columns(t, states, actions)
            batches.apply_now(batch)
        return batch.outputs[:-1].T, batch.outputs[-1]

    @contextmanager
    def batch(self, noise: np.ndarray) -> Iterator[Batch]:
        """For `transition`, with a column for each of those in `noise`."""
        n_parts, n = len(self._states), noise.shape[1]
        first_noise = 1 + n_parts + len(self._actions)
        inputs = np.empty((first_noise + len(noise), n))
        inputs[0], inputs[first_noise:] = -1, noise  # No t is set yet.
        linked = self._on_columns.link(batches.ADAPTER, len(inputs), n_parts + 1, self._examples())
        try:
            yield Batch(linked, inputs, np.empty((n_parts + 1, n)))
        except Exception:  # Python finds the column to blame, if there is one.
            for t, *rest in inputs.T[inputs[0] >= 0].tolist():
                state, action = rest[:n_parts], rest[n_parts : first_noise - 1]
                self.step(int(t), state, action, tuple(rest[first_noise - 1 :]))
            raise

    def masks(self, t: int | np.ndarray, states: np.ndarray, actions: np.ndarray) -> np.ndarray:
        """Whether each row of `actions` is feasible in each row of `states`."""
        if self.constraint is None:
            return np.ones((len(states), len(actions)), bool)
        return self.constraint.masks(t, states, actions)

    def require_feasible(self, t: int, states: np.ndarray, actions: np.ndarray) -> None:
        if self.constraint and not (allowed := self.constraint.allows(t, states, actions)).all():
            state, action = states[np.argmin(allowed)], actions[np.argmin(allowed)]
            raise ValueError(
                f"at t={t}, state={self._states.describe(state)}: "
                f"action={self._actions.describe(action)} is not feasible; keep the policy within "
                "what feasible allows"
            )

    def _terminal_reward_at(self, state: Values) -> float:
        reward = float(self._terminal_reward.python(self._states.member(state)))
        if not math.isfinite(reward):
            where = self._states.describe(state)
            raise _BadOutcomeError(f"terminal_reward must be finite, got {reward} at {where}")
        return reward

    def _next_row(self, given: object) -> np.ndarray:
        try:
            if self._states.is_bare == hasattr(given, "__len__"):
                form = "one number" if self._states.is_bare else f"a tuple of {self._states.names}"
                raise ValueError(f"the state must be {form}, got {given!r}")
            after = self._states.one_row(given)
        except ValueError as error:
            raise _BadOutcomeError(str(error).replace("the state", "the next state", 1)) from None
        return after

    def _examples(self) -> Iterator[tuple]:
        states, actions = self._states.points, self._actions.points
        for t, state, action, noise in self._dynamics.examples("transition"):
            yield (tuple(map(float, (t, *states[state], *actions[action], *noise))),)


class _BadOutcomeError(ValueError):
    """Its message is ours, and needs no name of a type before it."""


@contextmanager
def _blamed(layout: Layout, column: Sequence[float], context: str = "") -> Iterator[None]:
    try:
        yield
    except Exception as error:
        states, actions = layout.coordinates
        state, action = column[1:][: len(states)], column[1 + len(states) :]
        where = (
            f"t={column[0]:g}, state={states.describe(state)}, action={actions.describe(action)}"
        )
        kind = "" if isinstance(error, _BadOutcomeError) else f"{type(error).__name__}: "
        raise ValueError(f"at {where}: {context}{kind}{error}") from error


def _columns(t: int | np.ndarray, states: np.ndarray, actions: np.ndarray) -> np.ndarray:
    columns = np.empty((1 + states.shape[1] + actions.shape[1], len(states)))
    columns[0], columns[1 : -actions.shape[1]], columns[-actions.shape[1] :] = (
        t,
        states.T,
        actions.T,
    )
    return columns
