"""Copies of a user's function that no later change to its surroundings can reach."""

import copy
import sysconfig
from collections.abc import Callable, Iterator
from contextlib import suppress
from numbers import Real
from types import CellType, CodeType, FunctionType
from typing import Any

import numba
import numpy as np

_INSTALLED = (sysconfig.get_path("stdlib"), sysconfig.get_path("purelib"))


def snapshot(function: Any) -> Any:
    """Copy `function` with today's values of all that it captures, in its helpers too."""
    function = getattr(function, "py_func", function)
    copies: dict[Any, Any] = {}

    def keep(value: Any) -> Any:
        if isinstance(value, FunctionType) and not _is_library(value, function):
            return copies.get(value) or _rebuild(value, keep, copies, lambda same: same)
        return copy.copy(value) if isinstance(value, np.ndarray | list | dict) else value

    return keep(function)


def jit_with_helpers(function: FunctionType) -> Any:
    """Hand `function`, and the plain functions that it calls, to numba. Indices are checked."""
    copies: dict[Any, Any] = {}
    njit = numba.njit(forceinline=True, boundscheck=True, error_model="numpy")

    def translate(value: Any) -> Any:
        if isinstance(value, FunctionType) and not str(value.__module__).startswith("numpy"):
            return copies.get(value) or _rebuild(value, translate, copies, njit)
        return _as_constant(value) if isinstance(value, list) else value

    return translate(function)


def _as_constant(items: list[Any]) -> Any:
    """numba cannot capture a list. A tuple reads the same; a long one compiles too slowly."""
    if all(isinstance(item, list) for item in items):
        return tuple(map(_as_constant, items))
    if all(isinstance(item, Real) for item in items):
        return tuple(np.array(items).tolist()) if len(items) <= 64 else np.array(items)
    return tuple(items)


def _is_library(helper: FunctionType, root: Any) -> bool:
    """Installed code has state of its own, which a copy would cut it off from."""
    beside_root = helper.__globals__ is getattr(root, "__globals__", None)
    return not beside_root and helper.__code__.co_filename.startswith(_INSTALLED)


def _rebuild(
    function: FunctionType,
    convert: Callable[[Any], Any],
    copies: dict[Any, Any],
    finish: Callable[[FunctionType], Any],
) -> Any:
    """Copy `function`, passing each global, captured and default value through `convert`."""
    scope = {key: value for key, value in function.__globals__.items() if key.startswith("__")}
    cells = tuple(CellType() for _ in function.__closure__ or ())
    defaults = tuple(map(copy.copy, function.__defaults__ or ())) or None
    rebuilt = FunctionType(function.__code__, scope, function.__name__, defaults, cells)
    rebuilt.__kwdefaults__ = function.__kwdefaults__
    copies[function] = finish(rebuilt)  # Entered first, so that recursion ends.
    for name in set(_names(function.__code__)) & function.__globals__.keys():
        scope[name] = convert(function.__globals__[name])
    for cell, original in zip(cells, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # Not assigned yet; calling it will say so.
            cell.cell_contents = convert(original.cell_contents)
    return copies[function]


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)
