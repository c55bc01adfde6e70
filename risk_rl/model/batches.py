"""How a kernel calls a function of a model with a `Grid`: on many columns of floats at once.

A column of inputs is t, the state's row, the action's row and any noise. `transition`'s outputs are
the next state's row and the reward, which at the last stage includes the terminal reward.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numba import intp, types

from risk_rl.compiling import borrow, inline, jit
from risk_rl.compiling.functions import Adapter
from risk_rl.compiling.native import FLOATS, Pointer, caller, read_tuple, unpack
from risk_rl.model.coordinates import Coordinates

# Placeholders; see `Adapter`.
FUNCTION: Any = None
EXTRA = WIDTH = 0


class Batch(NamedTuple):
    """For one thread."""

    function: tuple[int, int]  # The addresses of its adapter and of its parameters.
    inputs: np.ndarray
    outputs: np.ndarray


@inline
def set_cell(batch: Batch, t: int, state: np.ndarray, action: np.ndarray) -> None:
    """Give all columns the same t, state and action. Their noise stays."""
    for i in range(batch.inputs.shape[1]):
        batch.inputs[0, i] = t
    for part in range(len(state) + len(action)):
        value = state[part] if part < len(state) else action[part - len(state)]
        for i in range(batch.inputs.shape[1]):
            batch.inputs[1 + part, i] = value


@inline
def apply(batch: Batch) -> None:
    """Fill the outputs from the inputs."""
    (address, extra), n = batch.function, batch.inputs.shape[1]
    _call(address, (extra, batch.inputs.ctypes, batch.outputs.ctypes, n))
    is_usable = True
    for row in range(len(batch.outputs)):
        for i in range(n):
            is_usable &= abs(batch.outputs[row, i]) < np.inf
    if not is_usable:
        raise ValueError("an outcome is not finite")


@jit
def apply_now(batch: Batch) -> None:
    """`apply`, from Python."""
    apply(borrow(batch))


def _each_column(extra: int, inputs: Pointer, outputs: Pointer, n: int) -> None:
    parameters = unpack(extra, EXTRA)
    for i in range(n):
        results = FUNCTION(read_tuple(inputs, i, n, WIDTH), *parameters)
        for row in range(len(results)):
            outputs[row * n + i] = results[row]


ADAPTER = Adapter(_each_column, types.void(intp, FLOATS, FLOATS, intp))
_call = caller(ADAPTER.signature)


def transition_on_columns(
    transition: Callable,
    terminal_reward: Callable,
    coordinates: tuple[Coordinates, Coordinates],
    noise_size: int,
    horizon: float,
    discount: float,
) -> Callable:
    """Written out, it compiles to arithmetic. A whole part that does not fit makes a NaN reward."""
    states, actions = coordinates
    first_noise = 1 + len(states) + len(actions)
    noise = "".join(f"column[{first_noise + i}], " for i in range(noise_size))
    after = [f"after_{i}" for i in range(len(states))]
    fits = [
        f"(0 <= {name} < {size}) and {name} == int({name})"
        for name, size, is_real in zip(after, states.sizes, states.is_real, strict=True)
        if not is_real
    ]
    lines = [
        "def transition(column, *parameters):",
        f"    after, given = in_parts({_cell(*coordinates)}, ({noise}), *parameters)",
        f"    {after[0] if states.is_bare else ', '.join(after) + ','} = after",
        "    reward = 1.0 * given",
        f"    if not ({' and '.join(fits) or True}):",
        "        reward = nan",
        f"    elif column[0] == {horizon - 1}:",
        f"        reward += {discount!r} * terminal_reward({_member(states, after)})",
        f"    return {''.join(f'1.0 * {name}, ' for name in after)}reward",
    ]
    known = {
        "in_parts": transition,
        "terminal_reward": terminal_reward,
        "nan": np.nan,
        "inf": np.inf,
    }
    return _defined(lines, known)["transition"]


def feasible_on_columns(
    feasible: Callable, coordinates: tuple[Coordinates, Coordinates]
) -> Callable:
    lines = [
        "def feasible(column):",
        f"    return (1.0 if in_parts({_cell(*coordinates)}) else 0.0,)",
    ]
    return _defined(lines, {"in_parts": feasible})["feasible"]


def _cell(states: Coordinates, actions: Coordinates) -> str:
    values = [f"column[{1 + i}]" for i in range(len(states) + len(actions))]
    state, action = values[: len(states)], values[len(states) :]
    return f"int(column[0]), {_member(states, state)}, {_member(actions, action)}"


def _member(coordinates: Coordinates, values: list[str]) -> str:
    pairs = zip(values, coordinates.is_real, strict=True)
    typed = [f"1.0 * {value}" if is_real else f"int({value})" for value, is_real in pairs]
    return typed[0] if coordinates.is_bare else f"({', '.join(typed)},)"


def _defined(lines: list[str], known: dict[str, Any]) -> dict[str, Any]:
    scope = {"__name__": "parts", **known}
    exec("\n".join(lines), scope)  # Only numbers enter the text.
    return scope
