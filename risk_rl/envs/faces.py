"""How a `Model` looks to Gymnasium: by numbers, or with a `Grid` by its parts' values.

The single env and the vector env keep states and pass actions as their model's face has them.
"""

import warnings
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from gymnasium.spaces import Box, Discrete, MultiDiscrete, Space

from risk_rl.model import Model
from risk_rl.model.calls import Place
from risk_rl.model.dynamics import Noise

Index = int | np.ndarray
NO_LIMIT = 1e300  # Gymnasium's checker warns of an infinite bound.
_ANY_FLOAT32 = 1e38  # A bound that a wrapper can convert.


class Face(ABC):
    observation_space: Space
    action_space: Space
    first_state: Any  # The likeliest.
    has_masks = True  # Whether the actions can be listed.

    def __init__(self, model: Model) -> None:
        self.model = model

    def starts(self, options: dict | None, n: int, rng: np.random.Generator) -> np.ndarray:
        """The states that `reset` starts n episodes in. A list may give each its own."""
        options = options or {}
        if unknown := options.keys() - {"state", "reset_mask"}:
            warnings.warn(
                f"reset has no use for the options {sorted(unknown)}; it takes state", stacklevel=3
            )
        if (given := options.get("state")) is None:
            return self.model.draw_starts(n, rng)
        return self._given_starts(given, n)

    @abstractmethod
    def observe(self, t: int, states: Any) -> np.ndarray:
        """Of one state or of many, as is the next."""

    @abstractmethod
    def masks(self, t: int, states: Any) -> np.ndarray: ...

    @abstractmethod
    def action(self, t: int, state: Any, given: Any) -> Any:
        """One, checked."""

    @abstractmethod
    def place(self, t: int, state: Any, action: Any) -> Place:
        """The nearest cell."""

    @abstractmethod
    def step(self, t: int, state: Any, action: Any, noise: Noise) -> tuple[Any, float]:
        """The last reward includes the terminal reward."""

    @abstractmethod
    def advance(
        self, t: int, states: np.ndarray, actions: Any, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """Check and step many episodes. The noise does not depend on states or actions."""

    @abstractmethod
    def describe(self, state: Any) -> str: ...

    @abstractmethod
    def _given_starts(self, given: Any, n: int) -> np.ndarray: ...


def face_of(model: Model) -> Face:
    return ByValues(model) if model.real else ByNumbers(model)


class ByNumbers(Face):
    def __init__(self, model: Model) -> None:
        super().__init__(model)
        self.observation_space = MultiDiscrete([model.n_stages + 1, model.n_states])
        self.action_space = Discrete(model.n_actions)
        self.first_state, self._allowed = model.initial_state, model.dynamics.allowed

    def observe(self, t: int, states: Index) -> np.ndarray:
        if isinstance(states, int):  # The usual case, kept quick.
            return np.array([t, states], np.int64)
        observations = np.empty((len(states), 2), np.int64)
        observations[:, 0], observations[:, 1] = t, states
        return observations

    def masks(self, t: int, states: Index) -> np.ndarray:
        if isinstance(states, int):
            return self._allowed[t, states].copy()
        return self._allowed[t].take(states, axis=0)

    def action(self, t: int, state: int, given: Any) -> int:
        if isinstance(given, tuple | dict) and self.model.layout.actions.sizes:
            given = self.model.layout.actions.number("the action", given)
        return int(check_actions(self.model, t, state, given))

    def place(self, t: int, state: int, action: int) -> Place:
        return t, state, action

    def step(self, t: int, state: int, action: int, noise: Noise) -> tuple[int, float]:
        model = self.model
        state, reward = model.dynamics.step(t, state, action, noise)
        if t + 1 == model.horizon:
            reward += model.discount * float(model.terminal_reward[state])
        return state, reward

    def advance(
        self, t: int, states: np.ndarray, actions: Any, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        model = self.model
        if np.shape(actions) != states.shape:
            raise ValueError(f"expected {len(states)} actions, got shape {np.shape(actions)}")
        actions = check_actions(model, t, states, actions)
        next_states, rewards = model.dynamics.step_many(t, states, actions, rng)
        if t + 1 == model.horizon:
            rewards += model.discount * model.terminal_reward[next_states]
        return next_states, rewards

    def describe(self, state: int) -> str:
        return self.model.layout.states.describe(state)

    def _given_starts(self, given: Any, n: int) -> np.ndarray:
        is_each = n > 1 and isinstance(given, list | np.ndarray) and len(given) == n
        parts = self.model.layout.states
        numbers = [parts.number("the state", state) for state in (given if is_each else [given])]
        return np.array(numbers if is_each else numbers * n)


class ByValues(Face):
    """A state may leave its grid, so its space has no bounds. Whole actions stay `Discrete`."""

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        assert model.real
        self._process, self._states, self._actions = model.real, *model.layout.coordinates
        low = np.where(self._states.is_real, -_ANY_FLOAT32, 0)
        high = np.where(self._states.is_real, _ANY_FLOAT32, np.maximum(self._states.high, 1))
        bounds = np.append(0, low), np.append(model.n_stages, high)
        self.observation_space = Box(*bounds, dtype=np.float64)
        self.first_state = self._states.one_row(model.initial_state)
        self.has_masks = not model.layout.actions.has_grid
        if self.has_masks:
            self.action_space = Discrete(model.n_actions)
        else:
            self.action_space = Box(self._actions.low, self._actions.high, dtype=np.float64)

    def observe(self, t: int, states: Any) -> np.ndarray:
        observations = np.empty((*np.shape(states)[:-1], 1 + len(self._states)))
        observations[..., 0], observations[..., 1:] = t, states
        return observations

    def masks(self, t: int, states: Any) -> np.ndarray:
        """For the actions' points."""
        masks = self._process.masks(t, np.atleast_2d(states), self._actions.points)
        return masks.reshape(*np.shape(states)[:-1], -1)

    def action(self, t: int, state: Any, given: Any) -> np.ndarray:
        row = self._actions.chosen(given, ())
        self._process.require_feasible(t, np.array([state]), row[None])
        return row

    def place(self, t: int, state: Any, action: np.ndarray) -> Place:
        return t, int(self._states.nearest(np.array(state))), int(self._actions.nearest(action))

    def step(self, t: int, state: Any, action: Any, noise: Noise) -> tuple[np.ndarray, float]:
        return self._process.step(t, state, action, noise)

    def advance(
        self, t: int, states: np.ndarray, actions: Any, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        return self._process.advance(t, states, self._actions.chosen(actions, (len(states),)), rng)

    def describe(self, state: Any) -> str:
        return self._states.describe(state)

    def _given_starts(self, given: Any, n: int) -> np.ndarray:
        rows = self._states.checked(self._states.rows(given)).reshape(-1, len(self._states))
        if len(rows) not in (1, n):
            raise ValueError(f"expected one state to start in, or {n}, got {len(rows)}")
        return np.repeat(rows, n // len(rows), axis=0)


def check_actions(model: Model, t: Index, states: Index, actions: Any) -> np.ndarray:
    """Return `actions` if each is feasible at its t and state; the three broadcast together."""
    feasible = model.feasible
    is_one = type(actions) is int or isinstance(actions, np.integer)  # The usual case, kept quick.
    if is_one and 0 <= actions < model.n_actions and feasible[..., states, actions].all():
        return actions
    actions = np.asarray(actions)
    if actions.dtype.kind not in "iu" or actions.min() < 0 or actions.max() >= model.n_actions:
        raise ValueError(
            f"an action must be an integer from 0 to {model.n_actions - 1}, got "
            f"{np.array2string(actions, threshold=8)}"
        )
    allowed = feasible[states, actions] if feasible.ndim == 2 else feasible[t, states, actions]
    if not allowed.all():
        t, state, action = (
            x.flat[np.argmin(allowed)] for x in np.broadcast_arrays(t, states, actions)
        )
        names = model.layout.actions.describe
        choices = ", ".join(map(names, np.flatnonzero(model.dynamics.allowed[t, state])[:30]))
        raise ValueError(
            f"at t={t}, state={model.layout.states.describe(state)}: action={names(action)} is not "
            f"feasible; choose one of [{choices}]. For a learner that knows no masks, train under "
            "env = risk_rl.envs.NearestFeasible(env), and score env.policy_of(learner)"
        )
    return actions
