"""Copies of a user's function that no later change to its surroundings can reach."""

import copy
import sysconfig
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import is_dataclass
from numbers import Real
from types import CellType, CodeType, FunctionType, ModuleType, SimpleNamespace
from typing import Any, TypeVar

import numba
import numpy as np
from numba.extending import is_jitted

Value = TypeVar("Value")
_DATA = (np.ndarray, list, tuple, dict, set, SimpleNamespace)


def snapshot(function: Callable) -> Callable:
    """Copy `function` with today's values of the data that it captures, in its helpers too."""

    def keep(value: Value) -> Value:
        if isinstance(value, _DATA) or is_dataclass(value):
            with suppress(Exception):  # It holds something like an open file.
                return copy.deepcopy(value)
        return value

    if not isinstance(plain := getattr(function, "py_func", function), FunctionType):
        return keep(function)
    return _Copier(plain, keep, lambda same: same, skips=_is_installed).function(function)


def jit_with_helpers(function: Any, **options: object) -> Callable:
    """Hand `function`, and the plain functions that it calls, to numba. Indices are checked."""
    njit = numba.njit(forceinline=True, boundscheck=True, **options)

    def translate(value: object) -> object:
        return _as_constant(value) if isinstance(value, list) else value

    def is_known_to_numba(helper: FunctionType) -> bool:
        return str(helper.__module__).startswith("numpy")

    return _Copier(
        getattr(function, "py_func", function), translate, njit, skips=is_known_to_numba
    ).function(function)


class _Copier:
    """Rebuilds functions, passing captured data through `convert` and each copy through `finish`.

    It follows helpers, unless it `skips` them, and modules that are not installed.
    """

    def __init__(
        self, root: FunctionType, convert: Callable, finish: Callable, skips: Callable
    ) -> None:
        self._root, self._convert, self._finish, self._skips = root, convert, finish, skips
        self._copies: dict[object, Any] = {}

    def function(self, given: Any) -> Callable:
        original = getattr(given, "py_func", given)
        names = frozenset(_names(original.__code__))
        scope = {key: value for key, value in original.__globals__.items() if key.startswith("__")}
        cells = tuple(CellType() for _ in original.__closure__ or ())
        defaults = tuple(map(self._convert, original.__defaults__ or ())) or None
        rebuilt = FunctionType(original.__code__, scope, original.__name__, defaults, cells)
        rebuilt.__kwdefaults__ = original.__kwdefaults__
        # Entered first, so that recursion ends.
        is_its_own = is_jitted(given) and _has_own_rules(given)
        self._copies[given] = _jitted_like(given, rebuilt) if is_its_own else self._finish(rebuilt)
        for name in names & original.__globals__.keys():
            scope[name] = self._value(original.__globals__[name], names)
        for cell, old in zip(cells, original.__closure__ or (), strict=True):
            with suppress(ValueError):  # Not assigned yet; calling it will say so.
                cell.cell_contents = self._value(old.cell_contents, names)
        if is_its_own and not given._can_compile:  # noqa: SLF001 (numba has no public flag)
            for signature in given.nopython_signatures:
                self._copies[given].compile(signature)
            self._copies[given].disable_compile()
        return self._copies[given]

    def _value(self, value: Any, names: frozenset[str]) -> object:
        helper = value.py_func if is_jitted(value) else value
        if isinstance(helper, FunctionType):
            if helper.__globals__ is not self._root.__globals__ and self._skips(helper):
                return value
            return self._copies.get(value) or self.function(value)
        if isinstance(value, ModuleType) and not _is_installed(value):
            if (value, names) not in self._copies:
                # Under its own name, a pickle would hold the original in place of this copy.
                module = self._copies[value, names] = ModuleType(f"{value.__name__} (a copy)")
                for name in names & vars(value).keys():
                    setattr(module, name, self._value(vars(value)[name], names))
            return self._copies[value, names]
        return self._convert(value)


def _has_own_rules(jitted: Any) -> bool:
    """Whether a user's `njit` has a signature or options, and so may differ from plain Python."""
    options = {name for name, value in jitted.targetoptions.items() if value} - {"nopython"}
    return bool(options or jitted.locals or not jitted._can_compile)  # noqa: SLF001


def _jitted_like(jitted: Any, function: FunctionType) -> Callable:
    options = {name: value for name, value in jitted.targetoptions.items() if value is not None}
    return numba.jit(function, locals=jitted.locals, **{"boundscheck": True} | options)


def _is_installed(code: Any) -> bool:
    """A library has state of its own, which a copy would cut it off from."""
    is_module = isinstance(code, ModuleType)
    file = (getattr(code, "__file__", None) or "") if is_module else code.__code__.co_filename
    is_binary = is_module and code.__spec__ is not None and not file.endswith(".py")
    return is_binary or file.startswith(sysconfig.get_path("stdlib")) or "-packages" in file


def _as_constant(items: list) -> object:
    """numba cannot capture a list. A tuple reads the same; a long one compiles too slowly."""
    if all(isinstance(item, list) for item in items):
        return tuple(map(_as_constant, items))
    if all(isinstance(item, Real) for item in items):
        return tuple(np.array(items).tolist()) if len(items) <= 64 else np.array(items)
    return tuple(items)


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)
