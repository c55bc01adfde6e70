"""How a kernel calls a model: `draw`, `density`, `step` and `step_cell`, all on a `Handle`.

Most take a batch, because an adapter's loop is compiled with the user's function inside it. Row i
of a batch belongs to stage t + i * t_step.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import carray, float64, int32, intp, literal_unroll, typeof, types
from numba.extending import overload

from risk_rl.compiling import inline
from risk_rl.compiling.functions import Adapter
from risk_rl.compiling.native import FLOATS, INTS, caller, on_stack, read_tuple, select, unpack

# Placeholders; see `Adapter`.
FUNCTION: Any = None
EXTRA: Any = None
WIDTH: Any = None
SKIP, FOLLOW, NOT_WHOLE = -1, -2, -(2**31)
_NOT_NEGATIVE = 2**63 - 1  # A mask that spares the user's indexing its checks for negative indices.
_RNG = typeof(np.random.default_rng(0))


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
def draw(model: Handle, t: int, t_step: int, n: int, rng: Any, noise: np.ndarray) -> None:
    """Fill n rows of `noise` from the true distribution."""
    address, extra = model.sample
    _call_sample(address, (extra, t, t_step, n, on_stack(rng), noise.ctypes, model.at.ctypes))


def _sample(extra: int, t: int, t_step: int, n: int, rng: int, noise: Any, at: Any) -> None:
    generator, parameters, rows = unpack(rng, _RNG), unpack(extra, EXTRA), carray(noise, (n, WIDTH))
    at[1] = -1
    for i in range(n):
        at[0] = t + i * t_step
        _write_noise(FUNCTION((t + i * t_step) & _NOT_NEGATIVE, generator, *parameters), rows[i])


def _write_noise(values: Any, noise: Any) -> None:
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


@inline
def density(model: Handle, t: int, t_step: int, n: int, noise: Any, densities: Any) -> None:
    """Fill n `densities`, one for each row of `noise`."""
    address, extra = model.density
    _call_density(address, (extra, t, t_step, n, noise.ctypes, densities.ctypes, model.at.ctypes))


def _density(extra: int, t: int, t_step: int, n: int, noise: Any, densities: Any, at: Any) -> None:
    parameters, at[1] = unpack(extra, EXTRA), -1
    for i in range(n):
        at[0] = t + i * t_step
        values = read_tuple(noise, i * WIDTH, 1, WIDTH)
        densities[i] = FUNCTION((t + i * t_step) & _NOT_NEGATIVE, values, *parameters)
        if not 0 <= densities[i] < np.inf:
            raise ValueError("density must return a finite number, and 0 where noise cannot occur")


@inline
def step(model: Handle, t: int, t_step: int, n: int, rows: tuple[Any, ...], policy: Any) -> None:
    """Take n checked steps. `rows` is (states, actions, noise, next states, rewards).

    A row whose state is SKIP is left alone. Unless `policy` (horizon, states) is empty, a row whose
    state is FOLLOW goes on from the row before by that policy; the first, from `next states[0]`.
    """
    (address, extra), (states, actions, noise, after, rewards) = model.step, rows
    batch = extra, t, t_step, n, model.n_states, model.at.ctypes
    arrays = states.ctypes, actions.ctypes, noise.ctypes, after.ctypes, rewards.ctypes
    _call_step(address, (*batch, *arrays, policy.ctypes, policy.size > 0))


def _step(
    extra: int,
    t: int,
    t_step: int,
    n: int,
    n_states: int,
    at: Any,
    states: Any,
    actions: Any,
    noise: Any,
    next_states: Any,
    rewards: Any,
    policy: Any,
    follows: bool,
) -> None:
    parameters, last = unpack(extra, EXTRA), next_states[0]
    for i in range(n):
        now, state, action = t + i * t_step, states[i], actions[i]
        if follows:
            action = actions[i] = select(state == FOLLOW, policy[now * n_states + last], action)
            state = states[i] = select(state == FOLLOW, last, state)
        if state >= 0:  # Not SKIP.
            now, action = now & _NOT_NEGATIVE, action & _NOT_NEGATIVE
            at[0], at[1], at[2] = now, state, action
            after, reward = FUNCTION(
                now, state, action, read_tuple(noise, i * WIDTH, 1, WIDTH), *parameters
            )
            if not (0 <= after < n_states and after == int(after) and abs(reward) < np.inf):
                raise BadOutcomeError(after, reward)
            last = next_states[i] = int(after)
            rewards[i] = reward


@inline
def step_cell(
    model: Handle, t: int, state: int, action: int, noise: Any, next_states: Any, rewards: Any
) -> None:
    """Step one cell, checked, under each column of `noise` (width, n). This form vectorizes."""
    address, extra = model.step_cell
    model.at[0], model.at[1], model.at[2] = t, state, action
    _call_step_cell(address, (extra, t, state, action, noise.ctypes, next_states, rewards))
    usable = True
    for i in range(len(rewards)):
        usable &= (next_states[i] >= 0) & (next_states[i] < model.n_states)
        usable &= abs(rewards[i]) < np.inf
    if not usable:
        for i in range(len(rewards)):
            if not (0 <= next_states[i] < model.n_states and np.isfinite(rewards[i])):
                raise BadOutcomeError(next_states[i], rewards[i])


def _step_cell(
    extra: int, t: int, state: int, action: int, noise: Any, next_states: Any, rewards: Any
) -> None:
    parameters = unpack(extra, EXTRA)
    for i in range(len(rewards)):
        values = read_tuple(noise, i, len(rewards), WIDTH)
        after, rewards[i] = FUNCTION(t, state, action, values, *parameters)
        next_states[i] = int32(after) if after == int32(after) else NOT_WHOLE


_BATCH = (intp,) * 4  # The parameters' address, t, t_step and n.
ADAPTERS = {
    "sample": Adapter(_sample, types.void(*_BATCH, intp, FLOATS, INTS)),
    "density": Adapter(_density, types.void(*_BATCH, FLOATS, FLOATS, INTS)),
    "step": Adapter(
        _step,
        types.void(*_BATCH, intp, INTS, INTS, INTS, FLOATS, INTS, FLOATS, INTS, types.boolean),
    ),
    "step_cell": Adapter(_step_cell, types.void(*(intp,) * 4, FLOATS, int32[::1], float64[::1])),
}
_call_sample, _call_density, _call_step, _call_step_cell = (
    caller(adapter.signature) for adapter in ADAPTERS.values()
)
