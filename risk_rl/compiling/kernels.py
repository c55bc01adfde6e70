"""The decorators that make kernels: the package's own compiled functions."""

from collections.abc import Callable
from functools import wraps
from types import FunctionType
from typing import TypeVar

import numba
from numba.core.types import BaseNamedTuple
from numba.core.typing.templates import AttributeTemplate, infer_global
from numba.extending import infer_getattr, overload_method

from risk_rl.compiling.cache import keep_on_disk
from risk_rl.compiling.pipelines import HelperCompiler, KernelCompiler

Function = TypeVar("Function", bound=Callable[..., object])
Variant = TypeVar("Variant", bound=type)
# Dividing by zero gives inf. Unless it is set, counting references (_nrt) follows the first caller.
_OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": True}
HELPER = {"no_cpython_wrapper": True, "pipeline_class": HelperCompiler, **_OPTIONS}
_INLINED = {"fastmath": {"contract"}, "forceinline": True, **HELPER}
_helpers: list[object] = []  # numba holds them only weakly.
_aliases: dict[tuple[type, str], str] = {}

if numba.config.DISABLE_JIT:
    raise ImportError(
        "risk_rl cannot run with NUMBA_DISABLE_JIT set, because its loops call a model's machine "
        "code; unset it. To debug a model, call model.transition or step its env: both are Python"
    )


def jit(function: Function, **options: object) -> Function:
    """Compile a kernel on first use. It releases the GIL."""
    kernel = numba.njit(function, nogil=True, pipeline_class=KernelCompiler, **_OPTIONS, **options)
    return keep_on_disk(kernel, function.__module__)


def helper(function: Function, **options: object) -> Function:
    """A function that is compiled into each kernel that calls it. In Python it stays Python."""
    # numba's own register_jitable would compile it again for each caller with other options.
    _helpers.append(compiled := numba.njit(function, **_INLINED | options))
    infer_global(function, numba.typeof(compiled))
    return function


def inline(function: Function, **options: object) -> Function:
    """A `helper` that counts no references, and so compiles far sooner.

    It must neither make nor return an array, nor raise an error that holds values.
    """
    return helper(function, _nrt=False, **options)


def spliced(function: Function) -> Function:
    """For a helper that returns a record inside a tuple, which a call cannot."""
    return numba.njit(function, inline="always")


def variant(kind: Variant) -> Variant:
    """Let kernels call a NamedTuple's methods. The class picks the code when they are compiled."""
    for name, method in vars(kind).items():
        if isinstance(method, FunctionType) and not name.startswith("_"):
            # Under its own name, it would hide a field of that name in anyone's NamedTuple.
            alias = _aliases[kind, name] = f"{kind.__qualname__}.{name}"
            declare = overload_method(BaseNamedTuple, alias, strict=False, jit_options=_INLINED)
            declare(_always(method))
    return kind


def _always(method: FunctionType) -> Callable[..., FunctionType]:
    return wraps(method)(lambda *argument_types: method)


@infer_getattr
class _MethodsOfVariants(AttributeTemplate):
    key = BaseNamedTuple

    def generic_resolve(self, value: BaseNamedTuple, name: str) -> object:
        alias = _aliases.get((value.instance_class, name))
        return alias and self.context.resolve_getattr(value, alias)
