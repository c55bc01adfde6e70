"""numba's `njit` with a disk cache that cannot go stale and needs no writable install."""

import hashlib
import os
import sys
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba


def jit(function: Any, **options: Any) -> Any:
    """Compile a kernel on first use. It releases the GIL, and dividing by zero gives inf."""
    kernel = numba.njit(function, nogil=True, error_model="numpy", no_cfunc_wrapper=True, **options)
    return keep_on_disk(kernel, function.__module__)


def inline(function: Any) -> Any:
    """Like `jit`, for a small helper that is compiled into each kernel that calls it."""
    return jit(function, forceinline=True)


def keep_on_disk(kernel: Any, *modules: str) -> Any:
    """Cache `kernel` in a folder named after the source of `modules` and of all that they use.

    numba alone would miss a change to a callee in another file.
    """
    configured = numba.config.CACHE_DIR
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    stamp = hashlib.sha256("".join(map(_source_stamp, modules)).encode()).hexdigest()[:16]
    numba.config.CACHE_DIR = os.path.join(configured or home, "risk_rl", stamp)
    try:
        with suppress(RuntimeError):  # Nowhere to write: each process compiles for itself.
            kernel.enable_caching()
    finally:
        numba.config.CACHE_DIR = configured
    return kernel


@cache
def _source_stamp(name: str) -> str:
    module = sys.modules[name]
    used = {str(getattr(value, "__module__", "")) for value in vars(module).values()}
    ours = sorted(other for other in used if other.startswith("risk_rl.") and other != name)
    source = Path(module.__file__ or "").read_bytes()
    return hashlib.sha256(source + "".join(map(_source_stamp, ours)).encode()).hexdigest()
