"""The `Model` class."""

import copy
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import product
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from risk_rl.checks import number_in, require_memory, whole_number
from risk_rl.compiling.functions import UserFunction, as_floats
from risk_rl.model import outcomes as finite
from risk_rl.model.calls import ADAPTERS, NOT_WHOLE, BadOutcomeError, Handle, draw
from risk_rl.model.outcomes import Outcomes, name_cell


class Model:
    """A finite-horizon problem with finite states and actions, and noise independent over time.

    The functions are plain Python and are compiled on first use. They keep the values that they
    captured at the moment when the model was made.

    Args:
        sample: `(t, rng) -> tuple of floats`, one draw of the noise from a numpy Generator.
        transition: `(t, state, action, noise) -> (next_state, reward)`.
        feasible: Booleans, (states, actions) or (horizon, states, actions). Default: all.
        density: `(t, noise) -> float`. Only risk-directed sampling needs it.
        terminal_reward: The reward for ending in each state: an array, or a function of the state.
        parameters: A NamedTuple of numbers and arrays, passed last to each of the three functions.

    >>> coin = Model(horizon=1, n_states=1, n_actions=2,
    ...              sample=lambda t, rng: (rng.normal(),),
    ...              transition=lambda t, state, action, noise: (0, action * noise[0]))
    >>> coin.transition(0, 0, 1, (0.5,))
    (0, 0.5)
    """

    def __init__(
        self,
        *,
        horizon: int,
        n_states: int,
        n_actions: int,
        sample: Callable[..., Any],
        transition: Callable[..., Any],
        initial_state: int = 0,
        discount: float = 1.0,
        feasible: ArrayLike | None = None,
        density: Callable[..., float] | None = None,
        terminal_reward: ArrayLike | Callable[[int], float] = 0.0,
        parameters: tuple[Any, ...] | None = None,
    ) -> None:
        self.horizon, self.n_states, self.n_actions = _shape(horizon, n_states, n_actions)
        self.initial_state = whole_number("initial_state", initial_state, 0, self.n_states - 1)
        self.discount = number_in("discount", discount, "[0, 1]")
        self.feasible = _feasible_actions(feasible, self.shape)
        self.terminal_reward = _terminal_rewards(terminal_reward, self.n_states)
        self._outcomes = parameters if isinstance(parameters, Outcomes) else None
        parameters = self._outcomes or copy.deepcopy(parameters)
        self._sample = UserFunction("sample", sample, parameters)
        self._transition = UserFunction("transition", transition, parameters)
        self._density = None if density is None else UserFunction("density", density, parameters)
        self._noise_size = len(self._draw(0, np.random.default_rng(0)))

    @classmethod
    def from_outcomes(
        cls,
        outcomes: finite.OutcomeFunction,
        *,
        horizon: int,
        n_states: int,
        n_actions: int,
        **options: Any,
    ) -> Self:
        """A finite model from `outcomes(t, state, action) -> [(probability, next, reward), ...]`.

        An empty list marks an infeasible action. Like the other two constructors, this one also
        takes `initial_state`, `discount` and `terminal_reward`.
        """
        shape = _shape(horizon, n_states, n_actions)
        require_memory(200 * math.prod(shape), f"the outcomes of {math.prod(shape):,} cells")
        return cls._from_table(finite.from_function(outcomes, shape), shape[0], **options)

    @classmethod
    def from_arrays(
        cls,
        R: ArrayLike,
        Q: Any,
        s_indices: ArrayLike | None = None,
        a_indices: ArrayLike | None = None,
        *,
        horizon: int,
        **options: Any,
    ) -> Self:
        """A finite model from the arrays of QuantEcon's `DiscreteDP`.

        Either R is (states, actions), with -inf for infeasible, and Q is (states, actions, states);
        or R is (pairs,) and Q (pairs, states), dense or sparse, for the pairs in the two indices.
        """
        return cls._from_table(finite.from_arrays(R, Q, s_indices, a_indices), horizon, **options)

    @classmethod
    def from_toy_text(cls, env: Any, *, horizon: int, **options: Any) -> Self:
        """A finite model from the table `P` of an env such as FrozenLake, ignoring any wrappers."""
        env = env.unwrapped
        if not hasattr(env, "P"):
            raise ValueError(f"{env} has no table P; describe it with Model.from_outcomes instead")
        starts = np.flatnonzero(getattr(env, "initial_state_distrib", [1])).tolist()
        start = options.setdefault("initial_state", starts[0])
        starts.append(whole_number("initial_state", start, 0, len(env.P) - 1))
        return cls._from_table(finite.from_toy_text(env.P, starts), horizon, **options)

    @classmethod
    def _from_table(cls, table: Outcomes, horizon: int, **options: Any) -> Self:
        n_states = (table.rows_per_stage or len(table.mean_rewards)) // table.n_actions
        listed = np.diff(table.starts).reshape(-1, n_states, table.n_actions) > 0
        return cls(
            horizon=horizon,
            n_states=n_states,
            n_actions=table.n_actions,
            sample=finite.sample,
            transition=finite.transition,
            feasible=listed[0] if (listed == listed[0]).all() else listed,
            parameters=table,
            **options,
        )

    @property
    def shape(self) -> tuple[int, int, int]:
        """(horizon, states, actions)"""
        return self.horizon, self.n_states, self.n_actions

    @property
    def sample(self) -> Callable[..., Any]:
        return self._sample.python

    @property
    def transition(self) -> Callable[..., Any]:
        return self._transition.python

    @property
    def density(self) -> Callable[..., float] | None:
        return self._density.python if self._density else None

    def __repr__(self) -> str:
        return "Model(horizon={}, n_states={}, n_actions={})".format(*self.shape)

    def __deepcopy__(self, memo: Any) -> Self:
        return self  # A model never changes, and a copy would be compiled again.

    # The rest is for this package's envs, learners and solvers.

    @property
    def _allowed(self) -> np.ndarray:
        """`feasible` as a (horizon, states, actions) view."""
        return np.broadcast_to(self.feasible, self.shape)

    def _draw(self, t: int, rng: np.random.Generator) -> tuple[float, ...]:
        noise = self.sample(t, rng)
        try:
            return as_floats(noise)
        except (TypeError, ValueError):
            raise ValueError(f"sample must return a tuple of numbers, got {noise!r}") from None

    def _draw_many(self, t: int, rng: np.random.Generator, n: int) -> np.ndarray:
        """(n, noise size) independent draws."""
        noise = np.empty((n, self._noise_size))
        with self._compiled("sample") as handle:
            draw(handle, t, 0, n, rng, noise)
        return noise

    def _step(self, t: int, state: int, action: int, noise: Any) -> tuple[int, float]:
        """`transition`, checked as the kernels check it."""
        try:
            next_state, reward = self.transition(t, state, action, noise)
            if not (
                0 <= next_state < self.n_states and next_state % 1 == 0 and math.isfinite(reward)
            ):
                raise BadOutcomeError(next_state, reward)
        except Exception as error:
            raise self._fault(error, t, state, action) from error
        return int(next_state), float(reward)

    @contextmanager
    def _compiled(self, *needed: str) -> Iterator[Handle]:
        """Give a handle, for one thread, on the `needed` functions; errors then name their cell."""
        linked, width = dict.fromkeys(ADAPTERS, (0, 0)), self._noise_size
        for name in needed:
            function: Any = {"sample": self._sample, "density": self._density}.get(
                name, self._transition
            )
            n_results = {"sample": width, "density": None}.get(name, 2)
            linked[name] = function.link(
                ADAPTERS[name], width, n_results, self._examples(function.role)
            )
        handle = Handle(**linked, n_states=self.n_states, at=np.full(3, -1))
        try:
            yield handle
        except Exception as error:
            if handle.at[0] < 0:
                raise
            raise self._fault(error, *handle.at) from error

    def _examples(self, role: str, n: int = 100) -> Iterator[tuple[Any, ...]]:
        """Arguments for the function in `role`: the problem's corners, then cells at random."""
        rng, (horizon, n_states, _) = np.random.default_rng(0), self.shape
        corners = list(product((0, horizon - 1), (0, n_states - 1))) * 2
        for i, (t, state) in enumerate(
            corners + rng.integers((horizon, n_states), size=(n, 2)).tolist()
        ):
            actions = np.flatnonzero(self._allowed[t, state]).tolist()
            action = actions[-(i // 4) if i < 8 else rng.integers(len(actions))]
            noise = self._draw(t, rng)
            yield {"sample": (t, rng), "density": (t, noise)}.get(role, (t, state, action, noise))

    def _is_compiled(self) -> bool:
        with self._compiled("sample", "step"):
            return not (self._sample.uncompiled or self._transition.uncompiled)

    def _fault(self, error: Exception, t: int, state: int, action: int) -> ValueError:
        where = name_cell(t, state, action) if state >= 0 else f"t={t}"
        if not isinstance(error, BadOutcomeError):
            return ValueError(f"at {where}: {type(error).__name__}: {error}")
        next_state, reward = error.args
        next_state = "a fraction" if next_state == NOT_WHOLE else next_state
        if not math.isfinite(reward):
            return ValueError(f"at {where}: the reward must be finite, got {reward} (NaN or inf)")
        return ValueError(
            f"at {where}: the next state must be a whole number from 0 to {self.n_states - 1}, "
            f"got {next_state}; clip it in transition, or raise n_states"
        )


def _shape(horizon: int, n_states: int, n_actions: int) -> tuple[int, int, int]:
    return (
        whole_number("horizon", horizon),
        whole_number("n_states", n_states),
        whole_number("n_actions", n_actions),
    )


def _feasible_actions(feasible: ArrayLike | None, shape: tuple[int, int, int]) -> np.ndarray:
    if feasible is None:
        return np.broadcast_to(True, shape[1:])
    table = np.array(feasible)
    if table.shape not in (shape, shape[1:]) or not np.isin(table, (0, 1)).all():
        raise ValueError(
            f"feasible must be booleans of shape (states, actions) = {shape[1:]}, got "
            f"{table.dtype} of shape {table.shape}"
        )
    for t, state in np.argwhere(~table.reshape(-1, *shape[1:]).any(axis=2)):
        raise ValueError(f"at t={t}, state={state}: no action is feasible; allow at least one")
    return np.broadcast_to(table.astype(bool), table.shape)  # Read-only.


def _terminal_rewards(given: Any, n_states: int) -> np.ndarray:
    rewards = np.array([given(s) for s in range(n_states)] if callable(given) else given, float)
    if rewards.shape not in ((), (n_states,)) or not np.isfinite(rewards).all():
        raise ValueError(f"terminal_reward must be {n_states} finite numbers, got {rewards}")
    return np.broadcast_to(rewards, n_states)
