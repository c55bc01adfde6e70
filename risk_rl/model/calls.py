"""How a kernel calls a model: `draw`, `step`, `step_many` and `density` on a `Handle`."""

from typing import Any, NamedTuple

import numpy as np
from numba import float64, int32, intp, literal_unroll, types
from numba.cpython.unsafe.tuple import tuple_setitem
from numba.extending import overload
from numba.np.unsafe.ndarray import to_fixed_tuple

from risk_rl.compiling import inline
from risk_rl.compiling.functions import Adapter
from risk_rl.compiling.native import borrow, caller, unpack

# Placeholders; see `Adapter`.
FUNCTION: Any = None
EXTRA: Any = None
WIDTH: Any = None


class Handle(NamedTuple):
    """A model as kernels see it. Each pair is the addresses of a function and its parameters."""

    sample: tuple[int, int]
    transition: tuple[int, int]
    transition_many: tuple[int, int]
    density: tuple[int, int]
    n_states: int
    at: np.ndarray  # The t, state and action under way, so that an error can name them.


class BadOutcomeError(Exception):
    """Raised with (next state, reward) where a transition gives an unusable one."""


def _write_noise(values: Any, noise: np.ndarray) -> None:
    """Copy what `sample` returned: a tuple, which may mix ints and floats, an array or a number."""


@overload(_write_noise, jit_options={"forceinline": True}, strict=False)
def _write_noise_for(values: Any, noise: Any) -> Any:
    def from_tuple(values: Any, noise: Any) -> None:
        i = 0
        for value in literal_unroll(values):
            noise[i] = value
            i += 1  # noqa: SIM113 (numba unrolls only a plain loop)

    def from_other(values: Any, noise: Any) -> None:
        noise[:] = values

    return from_tuple if isinstance(values, types.BaseTuple) else from_other


def _sample(extra: int, t: int, rng: Any, noise: np.ndarray) -> None:
    _write_noise(FUNCTION(t, borrow(rng), *unpack(extra, EXTRA)), borrow(noise))


def _transition(extra: int, t: int, state: int, action: int, noise: np.ndarray) -> Any:
    values = to_fixed_tuple(noise, WIDTH)
    next_state, reward = FUNCTION(t, state, action, values, *unpack(extra, EXTRA))
    if next_state != int(next_state):
        raise BadOutcomeError(next_state, reward)
    return int(next_state), reward


def _transition_many(
    extra: int, t: int, state: int, action: int, noise: Any, next_states: Any, rewards: Any
) -> None:
    # The loop is compiled with the function inside it, which lets LLVM vectorize the two.
    parameters = unpack(extra, EXTRA)
    values = to_fixed_tuple(noise[:, 0], WIDTH)
    for i in range(len(rewards)):
        for j in range(WIDTH):
            values = tuple_setitem(values, j, noise[j, i])
        next_state, rewards[i] = FUNCTION(t, state, action, values, *parameters)
        next_states[i] = int32(next_state) if next_state == int32(next_state) else -1


def _density(extra: int, t: int, noise: np.ndarray) -> float:
    return FUNCTION(t, to_fixed_tuple(noise, WIDTH), *unpack(extra, EXTRA))


_VECTOR, _RNG = float64[::1], types.NumPyRandomGeneratorType("NumPyRandomGeneratorType")
SAMPLE = Adapter(_sample, types.void(intp, intp, _RNG, _VECTOR))
TRANSITION = Adapter(_transition, types.Tuple((intp, float64))(intp, intp, intp, intp, _VECTOR))
TRANSITION_MANY = Adapter(
    _transition_many, types.void(intp, intp, intp, intp, float64[:, ::1], int32[::1], _VECTOR)
)
DENSITY = Adapter(_density, float64(intp, intp, _VECTOR))
_call_sample, _call_transition, _call_transition_many, _call_density = (
    caller(adapter.signature) for adapter in (SAMPLE, TRANSITION, TRANSITION_MANY, DENSITY)
)


@inline
def visit(model: Handle, t: int, state: int, action: int) -> None:
    """Note the cell that the calls after this one are about."""
    model.at[0], model.at[1], model.at[2] = t, state, action


@inline
def draw(model: Handle, t: int, rng: Any, noise: np.ndarray) -> None:
    """Fill `noise` from the true distribution."""
    _call_sample(model.sample[0], (model.sample[1], t, rng, noise))


@inline
def step(model: Handle, t: int, state: int, action: int, noise: np.ndarray) -> tuple[int, float]:
    """The next state and the reward, both checked."""
    address, extra = model.transition
    next_state, reward = _call_transition(address, (extra, t, state, action, noise))
    if not (0 <= next_state < model.n_states and np.isfinite(reward)):
        raise BadOutcomeError(next_state, reward)
    return next_state, reward


@inline
def step_many(
    model: Handle, t: int, state: int, action: int, noise: Any, next_states: Any, rewards: Any
) -> None:
    """Fill `next_states` and `rewards`, both checked, for each column of `noise` (width, n)."""
    address, extra = model.transition_many
    _call_transition_many(address, (extra, t, state, action, noise, next_states, rewards))
    usable = True
    for i in range(len(rewards)):
        usable &= (next_states[i] >= 0) & (next_states[i] < model.n_states)
        usable &= abs(rewards[i]) < np.inf
    if not usable:
        for i in range(len(rewards)):
            if not (0 <= next_states[i] < model.n_states and np.isfinite(rewards[i])):
                raise BadOutcomeError(next_states[i], rewards[i])


@inline
def density(model: Handle, t: int, noise: np.ndarray) -> float:
    value = _call_density(model.density[0], (model.density[1], t, noise))
    if not 0 <= value < np.inf:
        raise ValueError("density must return a finite number, and 0 where noise cannot occur")
    return value
