"""A user's function, callable from Python and, through adapters, from any kernel."""

import copy
import hashlib
import re
import threading
import warnings
from collections.abc import Callable, Iterable
from functools import cache
from types import FunctionType
from typing import NamedTuple
from weakref import WeakValueDictionary

import cloudpickle
import numba
import numpy as np
from numba import types
from numba.core.dispatcher import Dispatcher
from numba.core.typing import Signature
from numpy.typing import ArrayLike

from risk_rl.compiling.cache import keep_on_disk
from risk_rl.compiling.kernels import HELPER
from risk_rl.compiling.native import address_of, pack, room_for
from risk_rl.compiling.pipelines import QuickCompiler
from risk_rl.compiling.snapshot import jit_with_helpers, snapshot

Examples = Iterable[tuple]
_compiling = threading.RLock()
# numba would pickle a function that a shim captured, so a shim looks its function up by id.
_interpreted: WeakValueDictionary[int, "UserFunction"] = WeakValueDictionary()


class Adapter(NamedTuple):
    """Gives functions of one role a single signature, whatever their own types.

    `template` is a plain function that uses three globals: FUNCTION, the function to call; EXTRA,
    the numba type of its parameters; and WIDTH, the length of the tuple that it takes or gives.
    """

    template: Callable[..., object]
    signature: Signature


class UserFunction:
    """`function(*arguments)`, or `function(*arguments, parameters)` where those are given."""

    def __init__(self, role: str, function: Callable, parameters: object = None) -> None:
        if not callable(function):
            raise TypeError(f"{role} must be a function, got {function!r}")
        self.role, self._original = role, function
        self._function = function if _is_built_in(function) else snapshot(function)
        self.parameters = parameters
        self._extra = () if parameters is None else (parameters,)
        self.python = _bind(self._function, parameters)
        self._adapted: dict[Adapter, Dispatcher] = {}
        self._packed: np.ndarray | None = None
        self._jitted: Dispatcher | None = None
        self.uncompiled = False

    def __reduce__(self) -> tuple:
        """By value, with what it captured; failing that by name, as pickle takes any function."""
        try:
            return _unpickle, (self.role, cloudpickle.dumps(self._function), self.parameters)
        except Exception:  # It captured something like a lock or an open file.
            return UserFunction, (self.role, self._original, self.parameters)

    def link(
        self, adapter: Adapter, width: int, n_results: int | None, examples: Examples = ()
    ) -> tuple[int, int]:
        """The addresses of this function under `adapter`, and of its parameters.

        The function returns a sequence of `n_results` numbers, or one bare number if that is None.
        Compiled, it must do what Python does on `examples` of its arguments, or it runs uncompiled.
        """
        with _compiling:
            if adapter not in self._adapted:
                self._adapted[adapter] = self._adapt(adapter, width, n_results, examples)
        parameters = 0 if self._packed is None else self._packed.ctypes.data
        return address_of(self._adapted[adapter]), parameters

    def _adapt(
        self, adapter: Adapter, width: int, n_results: int | None, examples: Examples
    ) -> Dispatcher:
        if not self.uncompiled:
            try:
                return self._compile(adapter, width, examples)
            except Exception as error:  # numba raises many kinds for code that it cannot read.
                self.uncompiled = True
                name = getattr(self._function, "__name__", type(self._function).__name__)
                warnings.warn(
                    f"numba cannot compile {self.role} ({name}), so it runs as plain Python: same "
                    f"results, far slower. Cause: {_cause(error)}. For full speed, use only "
                    "numbers, tuples, numpy arrays, math, numpy and other plain functions in it.",
                    stacklevel=2,
                )
        _interpreted[id(self)] = self
        shim = _shim_for(id(self), n_results)
        return _fill(adapter, FUNCTION=shim, EXTRA=types.Tuple(()), WIDTH=width)

    def _compile(self, adapter: Adapter, width: int, examples: Examples) -> Dispatcher:
        if not isinstance(self._function, FunctionType | Dispatcher):
            raise TypeError(f"it is a {type(self._function).__name__}, not a plain function")
        extra = numba.typeof(self._extra)
        if self._extra and self._packed is None:
            _require_plain(extra)
            self._packed = room_for(extra)
            _packer(extra)(self._packed.ctypes.data, self._extra)
        if _is_built_in(self._function):
            return _adapt_built_in(adapter, self._function, extra, width)
        self._jitted = self._jitted or jit_with_helpers(self._function, error_model="python")
        adapted = _fill(adapter, FUNCTION=self._jitted, EXTRA=extra, WIDTH=width)
        for arguments in examples:
            plain, compiled = (
                _outcome(f, *arguments, *self._extra) for f in (self._function, self._jitted)
            )
            if len(plain) != len(compiled) or not np.allclose(plain, compiled, 1e-6, 1e-12):
                raise ValueError(
                    f"for {arguments} Python gives {plain or 'an error'} and numba "
                    f"{compiled or 'an error'}. In numba, ints have 64 bits, 2**-1 is 0, and "
                    "np.random draws other numbers (use the rng argument)"
                )
        return adapted


def _unpickle(role: str, function: bytes, parameters: object) -> UserFunction:
    return UserFunction(role, cloudpickle.loads(function), parameters)


def _outcome(function: Callable, *arguments: object) -> list[float]:
    """What `function` returns, or nothing if it fails or the result is not finite."""
    fresh = (copy.deepcopy(x) if isinstance(x, np.random.Generator) else x for x in arguments)
    try:
        numbers = np.ravel(np.array(function(*fresh), float))
    except Exception:
        return []
    return numbers.tolist() if np.isfinite(numbers).all() else []


def _require_plain(kind: types.Type) -> None:
    """numba's copy of anything else, such as a list, would be freed as soon as it was packed."""
    if isinstance(kind, types.BaseTuple):
        for member in kind:
            _require_plain(member)
    elif not isinstance(kind, types.Number | types.Boolean | types.Array):
        raise TypeError(f"its parameters hold a {kind}, not just numbers and arrays")


def _bind(function: Callable, parameters: object) -> Callable:
    # A closure, unlike functools.partial, can be compiled into another model's functions.
    return function if parameters is None else lambda *arguments: function(*arguments, parameters)


def _is_built_in(function: Callable) -> bool:
    """Our own top-level functions capture nothing that varies, so their code can stay on disk."""
    is_ours = isinstance(function, FunctionType) and str(function.__module__).startswith("risk_rl.")
    return is_ours and function.__closure__ is None


@cache
def _adapt_built_in(
    adapter: Adapter, function: FunctionType, extra: types.Type, width: int
) -> Dispatcher:
    key = (function.__module__, function.__name__, str(extra), width)
    jitted = jit_with_helpers(function, **HELPER)
    return _fill(adapter, key, FUNCTION=jitted, EXTRA=extra, WIDTH=width)


def _pack(address: int, value: object) -> None:
    pack(address, value)


@cache
def _packer(kind: types.Type) -> Dispatcher:
    # A user's class may be gone in the next process, and then so is the cache that names it.
    modules = [str(getattr(member, "instance_class", type).__module__) for member in kind]
    key = (modules[0], str(kind)) if modules[0].startswith("risk_rl.") else None
    return _fill(Adapter(_pack, types.void(types.intp, kind)), key)


def _fill(adapter: Adapter, cache_key: tuple | None = None, **values: object) -> Dispatcher:
    """Compile a template with its placeholders set. A `cache_key` starts with a module's name."""
    template = adapter.template
    filled = FunctionType(template.__code__, {**template.__globals__, **values})
    filled.__qualname__ += "_" + hashlib.sha256(repr(cache_key).encode()).hexdigest()[:12]
    compiled = numba.njit(
        filled, error_model="numpy", no_cfunc_wrapper=True, pipeline_class=QuickCompiler
    )
    if cache_key is not None:
        keep_on_disk(compiled, template.__module__, cache_key[0])
    compiled.compile(adapter.signature)
    return compiled


def _shim_for(key: int, n_results: int | None) -> Dispatcher:
    """Compiled code that calls back into Python, so that no kernel needs an uncompiled twin."""
    kind = types.float64 if n_results is None else types.UniTuple(types.float64, n_results)

    def shim(*arguments: object) -> object:
        with numba.objmode(result=kind):
            result = _interpret(key, n_results, arguments)
        return result

    return numba.njit(shim)


def _interpret(key: int, n_results: int | None, arguments: tuple) -> object:
    result = _interpreted[key].python(*arguments)
    return float(result) if n_results is None else as_floats(result)


def as_floats(result: ArrayLike) -> tuple[float, ...]:
    """What a function returned, be it a tuple, a list, an array or one number."""
    return tuple(map(float, result if isinstance(result, tuple) else np.ravel(result)))


def _cause(error: Exception) -> str:
    """The first line of numba's long message that says what went wrong."""
    lines = (line.strip() for line in re.sub(r"\x1b\[[\d;]*m", "", str(error)).splitlines())
    useful = (line for line in lines if line and not line.startswith("Failed in"))
    return next(useful, type(error).__name__).rstrip(".:")[:300]
