"""numba's compiler, with the waiting cut short and announced."""

import gc
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, partial

from llvmlite.binding import ModuleRef
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler, CompileResult

from risk_rl.support.waiting import say

_NEWS = "Compiling, which takes some seconds. The result is kept, so the next run starts sooner."
_PATIENCE = 1.5  # The seconds of compiling that pass without a word, where nobody listens.
_listeners: list[Callable[[], object]] = []
_compiles: list[tuple[float, float]] = []  # When each kernel's began and ended.
_say_once = cache(partial(say, _NEWS))


@contextmanager
def announced(tell: Callable[[str], object]) -> Iterator[None]:
    """Call `tell` once, if a kernel has to be compiled within the block."""
    _listeners.append(listener := cache(lambda: tell(_NEWS)))
    try:
        yield
    finally:
        _listeners.remove(listener)


def has_compiled_within(seconds: float) -> bool:
    return bool(_compiles) and time.perf_counter() - _compiles[-1][1] < seconds


class QuickCompiler(Compiler):
    """Compiling makes so many objects that collecting them meanwhile takes an eighth of it."""

    def compile_extra(self, function: Callable) -> CompileResult:
        was_collecting = gc.isenabled()
        gc.disable()
        try:
            return super().compile_extra(function)
        finally:
            if was_collecting:
                gc.enable()


class KernelCompiler(QuickCompiler):
    def compile_extra(self, function: Callable) -> CompileResult:
        if _listeners:  # The outermost speaks for all.
            _listeners[0]()
        elif sum(end - start for start, end in _compiles) > _PATIENCE:
            _say_once()
        start = time.perf_counter()
        result = super().compile_extra(function)
        _compiles.append((start, time.perf_counter()))
        return result


class HelperCompiler(Compiler):
    """For a function that only ever runs inside its callers."""

    def compile_extra(self, function: Callable) -> CompileResult:
        self.state.library = _OnlyLinked(self.state.targetctx.codegen(), function.__qualname__)
        return super().compile_extra(function)


class _OnlyLinked(JITCodeLibrary):
    """Makes no machine code. Its module is still optimized, or callers' loops do not vectorize."""

    def _optimize_functions(self, module: ModuleRef) -> None:
        module.data_layout = self._final_module.data_layout

    def _optimize_final_module(self) -> None:
        super()._optimize_final_module()
        self._shared_module = self._final_module.clone()  # What callers link.
        pairs = zip(self._final_module.functions, self._shared_module.functions, strict=True)
        for own, shared in pairs:
            if not own.is_declaration and own.linkage.name in ("external", "linkonce_odr"):
                own.linkage, shared.linkage = "available_externally", "linkonce_odr"
