"""The `Model` class."""

import copy
import math
from collections.abc import Callable
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from risk_rl.checks import number_in, require_memory, whole_number
from risk_rl.model import outcomes as finite
from risk_rl.model.dynamics import Dynamics, Noise
from risk_rl.model.outcomes import Outcomes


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
        sample: Callable[..., object],
        transition: Callable[..., tuple[int, float]],
        initial_state: int = 0,
        discount: float = 1.0,
        feasible: ArrayLike | None = None,
        density: Callable[..., float] | None = None,
        terminal_reward: ArrayLike | Callable[[int], float] = 0.0,
        parameters: tuple[object, ...] | None = None,
    ) -> None:
        self.horizon, self.n_states, self.n_actions = _shape(horizon, n_states, n_actions)
        self.initial_state = whole_number("initial_state", initial_state, 0, self.n_states - 1)
        self.discount = number_in("discount", discount, "[0, 1]")
        self.feasible = _feasible_actions(feasible, self.shape)
        self.terminal_reward = _terminal_rewards(terminal_reward, self.n_states)
        functions: dict[str, Callable] = {"sample": sample, "transition": transition}
        functions |= {} if density is None else {"density": density}
        parameters = parameters if isinstance(parameters, Outcomes) else copy.deepcopy(parameters)
        self.dynamics = Dynamics(self.shape, self.feasible, functions, parameters)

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
        return cls(horizon=horizon, **finite.from_function(outcomes, shape).arguments(), **options)

    @classmethod
    def from_arrays(
        cls,
        R: ArrayLike,
        Q: ArrayLike,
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
        table = finite.from_arrays(R, Q, s_indices, a_indices)
        return cls(horizon=horizon, **table.arguments(), **options)

    @classmethod
    def from_toy_text(cls, env: Any, *, horizon: int, **options: Any) -> Self:
        """A finite model from the table `P` of an env such as FrozenLake, ignoring any wrappers."""
        env = env.unwrapped
        if not hasattr(env, "P"):
            raise ValueError(f"{env} has no table P; describe it with Model.from_outcomes instead")
        starts = np.flatnonzero(getattr(env, "initial_state_distrib", [1])).tolist()
        start = options.setdefault("initial_state", starts[0])
        starts.append(whole_number("initial_state", start, 0, len(env.P) - 1))
        return cls(horizon=horizon, **finite.from_toy_text(env.P, starts).arguments(), **options)

    @property
    def shape(self) -> tuple[int, int, int]:
        """(horizon, states, actions)"""
        return self.horizon, self.n_states, self.n_actions

    @property
    def sample(self) -> Callable[..., Noise]:
        return self.dynamics.functions["sample"].python

    @property
    def transition(self) -> Callable[..., tuple[int, float]]:
        return self.dynamics.functions["transition"].python

    @property
    def density(self) -> Callable[..., float] | None:
        function = self.dynamics.functions.get("density")
        return function.python if function else None

    def __repr__(self) -> str:
        return "Model(horizon={}, n_states={}, n_actions={})".format(*self.shape)

    def __deepcopy__(self, memo: object) -> Self:
        return self  # A model never changes, and a copy would be compiled again.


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


def _terminal_rewards(given: ArrayLike | Callable[[int], float], n_states: int) -> np.ndarray:
    rewards = np.array([given(s) for s in range(n_states)] if callable(given) else given, float)
    if rewards.shape not in ((), (n_states,)) or not np.isfinite(rewards).all():
        raise ValueError(f"terminal_reward must be {n_states} finite numbers, got {rewards}")
    return np.broadcast_to(rewards, n_states)
