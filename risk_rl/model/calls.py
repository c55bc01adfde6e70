"""How a kernel calls a model: `draw`, `density`, `step` and `step_cell`, all on a `Handle`.

Each calls an adapter, the function below it, which is compiled with the user's function inside.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import carray, float64, int32, intp, literal_unroll, typeof, types
from numba.extending import overload

from risk_rl.compiling import helper, inline
from risk_rl.compiling.functions import Adapter
from risk_rl.compiling.native import FLOATS, Pointer, caller, on_stack, read_tuple, unpack

# Placeholders; see `Adapter`.
FUNCTION: Any = None
EXTRA = WIDTH = 0
NOT_WHOLE = -(2**31)
_NOT_NEGATIVE = 2**63 - 1  # See `not_negative`.
_RNG = typeof(np.random.default_rng(0))
Place = tuple[int, int, int]  # (t, state, action)


class Handle(NamedTuple):
    """A model as kernels see it. Each pair is the addresses of an adapter and of its parameters."""

    sample: tuple[int, int]
    density: tuple[int, int]
    step: tuple[int, int]
    step_cell: tuple[int, int]
    n_states: int
    at: np.ndarray  # The t, state and action under way, so that an error can name them.


class BadOutcomeError(Exception):
    """Raised with (next state, reward) where a transition gives an unusable one."""


@inline
def not_negative(place: Place) -> Place:
    """The same, but the compiler then drops its checks for indices that count from the end."""
    return place[0] & _NOT_NEGATIVE, place[1] & _NOT_NEGATIVE, place[2] & _NOT_NEGATIVE


@inline
def draw(model: Handle, t: int, rng: np.random.Generator, noise: np.ndarray) -> None:
    """Fill `noise` with one draw from the true distribution."""
    address, extra = model.sample
    model.at[0], model.at[1] = t, -1
    _call_sample(address, (extra, t, on_stack(rng), noise.ctypes))


def _sample(extra: int, t: int, rng: int, noise: Pointer) -> None:
    drawn = FUNCTION(t & _NOT_NEGATIVE, unpack(rng, _RNG), *unpack(extra, EXTRA))
    _write_noise(drawn, carray(noise, WIDTH))


def _write_noise(values: object, noise: np.ndarray) -> None:
    """Copy what `sample` returned: a tuple, which may mix ints and floats, an array or a number."""


@overload(_write_noise, jit_options={"forceinline": True}, strict=False)
def _write_noise_for(values: types.Type, noise: types.Array) -> object:
    def from_tuple(values: tuple[float, ...], noise: np.ndarray) -> None:
        i = 0
        for value in literal_unroll(values):
            noise[i] = value
            i += 1  # noqa: SIM113 (numba unrolls only a plain loop)

    def from_other(values: np.ndarray, noise: np.ndarray) -> None:
        noise[:] = values

    return from_tuple if isinstance(values, types.BaseTuple) else from_other


@inline
def density(model: Handle, t: int, noise: np.ndarray) -> float:
    address, extra = model.density
    model.at[0], model.at[1] = t, -1
    result = _call_density(address, (extra, t, noise.ctypes))
    if not 0 <= result < np.inf:
        raise ValueError("density must return a finite number, and 0 where noise cannot occur")
    return result


def _density(extra: int, t: int, noise: Pointer) -> float:
    return FUNCTION(t & _NOT_NEGATIVE, read_tuple(noise, 0, 1, WIDTH), *unpack(extra, EXTRA))


@helper
def step(model: Handle, place: Place, noise: np.ndarray) -> tuple[int, float]:
    """The next state and the reward, checked."""
    address, extra = model.step
    model.at[0], model.at[1], model.at[2] = place
    after, reward = _call_step(address, (extra, place, noise.ctypes))
    if not (0 <= after < model.n_states and abs(reward) < np.inf):
        raise BadOutcomeError(after, reward)
    return after, reward


def _step(extra: int, place: Place, noise: Pointer) -> tuple[int, float]:
    values = read_tuple(noise, 0, 1, WIDTH)
    after, reward = FUNCTION(*not_negative(place), values, *unpack(extra, EXTRA))
    return int(after) if after == int(after) else NOT_WHOLE, float(reward)


@helper
def step_cell(
    model: Handle, place: Place, noise: np.ndarray, next_states: np.ndarray, rewards: np.ndarray
) -> None:
    """`step` under each column of `noise` (width, n). This form vectorizes."""
    address, extra = model.step_cell
    model.at[0], model.at[1], model.at[2] = place
    _call_step_cell(address, (extra, place, noise.ctypes, next_states, rewards))
    usable = True
    for i in range(len(rewards)):
        usable &= (next_states[i] >= 0) & (next_states[i] < model.n_states)
        usable &= abs(rewards[i]) < np.inf
    if not usable:
        for i in range(len(rewards)):
            if not (0 <= next_states[i] < model.n_states and np.isfinite(rewards[i])):
                raise BadOutcomeError(next_states[i], rewards[i])


def _step_cell(
    extra: int, place: Place, noise: Pointer, next_states: np.ndarray, rewards: np.ndarray
) -> None:
    parameters = unpack(extra, EXTRA)
    for i in range(len(rewards)):
        after, rewards[i] = FUNCTION(*place, read_tuple(noise, i, len(rewards), WIDTH), *parameters)
        next_states[i] = int32(after) if after == int32(after) else NOT_WHOLE


_PLACE = types.UniTuple(intp, 3)
ADAPTERS = {
    "sample": Adapter(_sample, types.void(intp, intp, intp, FLOATS)),
    "density": Adapter(_density, float64(intp, intp, FLOATS)),
    "step": Adapter(_step, types.Tuple((intp, float64))(intp, _PLACE, FLOATS)),
    "step_cell": Adapter(_step_cell, types.void(intp, _PLACE, FLOATS, int32[::1], float64[::1])),
}
_call_sample, _call_density, _call_step, _call_step_cell = (
    caller(adapter.signature) for adapter in ADAPTERS.values()
)
