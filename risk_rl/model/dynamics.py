"""A model's functions as this package's envs, learners and solvers call them: checked."""

import copy
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import product
from typing import Self

import numpy as np

from risk_rl.compiling import borrow, jit
from risk_rl.compiling.functions import UserFunction, as_floats
from risk_rl.model.calls import ADAPTERS, NOT_WHOLE, BadOutcomeError, Handle, draw, step
from risk_rl.model.outcomes import Outcomes
from risk_rl.model.parts import BAD_PART, Layout

Noise = tuple[float, ...]


class Dynamics:
    """Any fault in the functions becomes a ValueError that names t, state and action.

    A model with a `Grid` has only its noise here, and its steps in a `RealProcess`.
    """

    def __init__(
        self,
        horizon: int,
        layout: Layout,
        feasible: np.ndarray,
        functions: dict[str, Callable],
        parameters: tuple[object, ...] | None,
    ) -> None:
        self._shape = horizon, layout.states.size, layout.actions.size
        self._layout, self._feasible = layout, feasible
        self.outcomes = parameters if isinstance(parameters, Outcomes) else None  # If it is finite.
        self.functions = {
            role: UserFunction(role, function, parameters) for role, function in functions.items()
        }
        self.noise_size = len(self.draw(0, np.random.default_rng(0)))

    def on(self, n_stages: int, layout: Layout, feasible: np.ndarray) -> Self:
        """The same functions, at other stages or points."""
        other = copy.copy(self)
        shape = n_stages, layout.states.size, layout.actions.size
        vars(other).update(_shape=shape, _layout=layout, _feasible=feasible)
        return other

    @property
    def allowed(self) -> np.ndarray:
        """The feasible actions, as a (horizon, states, actions) view."""
        return np.broadcast_to(self._feasible, self._shape)

    @property
    def has_stand_in(self) -> bool:
        """Whether the last state only stands for an episode that has ended, and needs no policy."""
        return bool(self.outcomes and self.outcomes.has_stand_in)

    @property
    def is_compiled(self) -> bool:
        """Of a model with a `Grid`, this speaks only for `sample`."""
        roles = self.functions.keys() - {"density"}
        with self.compiled(*("step" if role == "transition" else role for role in roles)):
            return not any(self.functions[role].uncompiled for role in roles)

    def draw(self, t: int, rng: np.random.Generator) -> Noise:
        noise = self.functions["sample"].python(t, rng)
        try:
            return as_floats(noise)
        except (TypeError, ValueError):
            raise ValueError(f"sample must return a tuple of numbers, got {noise!r}") from None

    def draw_many(self, t: int, rng: np.random.Generator, n: int) -> np.ndarray:
        """(n, noise size) independent draws."""
        noise = np.empty((n, self.noise_size))
        with self.compiled("sample") as handle:
            _draw_many(handle, t, rng, noise)
        return noise

    def step(self, t: int, state: int, action: int, noise: Noise) -> tuple[int, float]:
        try:
            after, reward = self.functions["transition"].python(t, state, action, noise)
            if not (0 <= after < self._shape[1] and after % 1 == 0 and math.isfinite(reward)):
                raise BadOutcomeError(after, reward)
        except Exception as error:
            raise self._fault(error, t, state, action) from error
        return int(after), float(reward)

    def step_many(
        self, t: int, states: np.ndarray, actions: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """The next state and reward of each pair, on noise that does not depend on the pairs."""
        states, actions = (np.ascontiguousarray(x, np.int64) for x in (states, actions))
        with self.compiled("sample", "step") as handle:
            return _step_many(handle, t, states, actions, rng, np.empty(self.noise_size))

    @contextmanager
    def compiled(self, *needed: str) -> Iterator[Handle]:
        """Give a handle, for one thread, on the `needed` functions of `calls`."""
        linked = dict.fromkeys(ADAPTERS, (0, 0))
        for name in needed:
            role = name if name in self.functions else "transition"
            n_results = {"sample": self.noise_size, "density": None, "transition": 2}[role]
            linked[name] = self.functions[role].link(
                ADAPTERS[name], self.noise_size, n_results, self.examples(role)
            )
        handle = Handle(**linked, n_states=self._shape[1], at=np.full(3, -1))
        try:
            yield handle
        except Exception as error:
            if handle.at[0] < 0:
                raise
            raise self._fault(error, *handle.at) from error

    def examples(self, role: str, n: int = 100) -> Iterator[tuple]:
        """Arguments for the function in `role`: the problem's corners, then cells at random."""
        rng, (horizon, n_states, _) = np.random.default_rng(0), self._shape
        corners = list(product((0, horizon - 1), (0, n_states - 1))) * 2
        others = rng.integers((horizon, n_states), size=(n, 2)).tolist()
        for i, (t, state) in enumerate(corners + others):
            actions = np.flatnonzero(self.allowed[t, state]).tolist()
            action = actions[-(i // 4) if i < 8 else rng.integers(len(actions))]
            noise = self.draw(t, rng)
            yield {"sample": (t, rng), "density": (t, noise)}.get(role, (t, state, action, noise))

    def _fault(self, error: Exception, t: int, state: int, action: int) -> ValueError:
        where = self._layout.name_cell(t, state, action) if state >= 0 else f"t={t}"
        if not isinstance(error, BadOutcomeError):
            return ValueError(f"at {where}: {type(error).__name__}: {error}")
        (next_state, reward), states = error.args, self._layout.states
        if not math.isfinite(reward):
            return ValueError(f"at {where}: the reward must be finite, got {reward} (NaN or inf)")
        for i, (name, size) in enumerate(zip(states.names, states.sizes, strict=False)):
            if next_state == BAD_PART + i:
                return ValueError(
                    f"at {where}: the next state's {name} must be a whole number from 0 to "
                    f"{size - 1}; round any fraction with int(), or make that part a Grid; clip it "
                    "in transition if it is out of range, or raise its size in n_states"
                )
        if next_state == NOT_WHOLE or next_state % 1:
            return ValueError(
                f"at {where}: the next state must be a whole number, got a fraction or NaN; round "
                "it with int(), or make the state a Grid"
            )
        return ValueError(
            f"at {where}: the next state must be a whole number from 0 to {self._shape[1] - 1}, "
            f"got {next_state}; clip it in transition, or raise n_states"
        )


@jit
def _draw_many(model: Handle, t: int, rng: np.random.Generator, noise: np.ndarray) -> None:
    model, rng, noise = borrow((model, rng, noise))
    for i in range(len(noise)):
        draw(model, t, rng, noise[i])


@jit
def _step_many(
    model: Handle,
    t: int,
    states: np.ndarray,
    actions: np.ndarray,
    rng: np.random.Generator,
    noise: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    model, rng, noise = borrow((model, rng, noise))
    next_states, rewards = np.empty(len(states), np.int64), np.empty(len(states))
    for i in range(len(states)):
        draw(model, t, rng, noise)
        next_states[i], rewards[i] = step(model, (t, states[i], actions[i]), noise)
    return next_states, rewards
