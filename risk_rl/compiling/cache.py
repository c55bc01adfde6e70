"""numba's disk cache, made so that it cannot go stale and never stops a run."""

import hashlib
import os
import pickle
import re
import time
from contextlib import ExitStack, suppress
from functools import cache
from pathlib import Path
from typing import IO

import numba
from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.dispatcher import Dispatcher

_LONGEST_WAIT, _POLLING = 20.0, 0.05  # Seconds.
_PACKAGE = Path(__file__).parents[1]


def keep_on_disk(kernel: Dispatcher, *modules: str) -> Dispatcher:
    """Cache `kernel` in a folder named after the source of `modules` and of all that they import.

    numba alone would miss a change to a callee in another file.
    """
    configured = numba.config.CACHE_DIR
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    # With nowhere to write, or no source to read, each process compiles for itself.
    with suppress(RuntimeError, OSError):
        try:
            numba.config.CACHE_DIR = os.path.join(
                configured or home, "risk_rl", _source_stamp(modules)
            )
            kernel._cache = _ForgivingCache(kernel.py_func)  # noqa: SLF001 (numba has no hook)
        finally:
            numba.config.CACHE_DIR = configured
    return kernel


class _ForgivingCache(FunctionCache):
    def __init__(self, function: object) -> None:
        super().__init__(function)
        self._cache_file.__class__ = _CheckedFiles
        self._turn = ExitStack()  # It holds the lock while this process compiles.

    def load_overload(self, *arguments: object) -> object:
        """Where another process is compiling it just now, waiting for that is quicker."""
        if (found := super().load_overload(*arguments)) is not None:
            return found
        self._turn = ExitStack()
        with suppress(OSError, ImportError):
            Path(self.cache_path).mkdir(parents=True, exist_ok=True)
            path = Path(self.cache_path, f"{self._impl.filename_base}.lock")
            _wait_for_lock(self._turn.enter_context(path.open("w")))
        if (found := super().load_overload(*arguments)) is not None:
            self._turn.close()
        return found

    def save_overload(self, *arguments: object) -> None:
        with suppress(Exception), self._turn:
            super().save_overload(*arguments)


def _wait_for_lock(file: IO) -> None:
    """It ends when the file is closed, or its process dies. Windows has no such lock."""
    import fcntl

    deadline = time.monotonic() + _LONGEST_WAIT
    while time.monotonic() < deadline:
        with suppress(BlockingIOError):
            return fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        time.sleep(_POLLING)


class _CheckedFiles(IndexDataCacheFile):
    """Damaged machine code would crash, and so would another entry's, after a race for its file."""

    def save(self, key: object, data: object) -> None:
        content = self._dump((key, data))
        super().save(key, (_digest(content), content))

    def load(self, key: object) -> object:
        with suppress(Exception):  # Whatever the damage, it is a miss.
            digest, content = super().load(key)
            saved_key, data = pickle.loads(content) if digest == _digest(content) else (None, None)
            return data if saved_key == key else None
        return None

    def _load_index(self) -> object:
        with suppress(Exception):  # The next save then writes a sound one.
            return super()._load_index()
        return {}


def _source_stamp(modules: tuple[str, ...]) -> str:
    sources, waiting = {}, list(modules)
    while waiting:
        if (module := waiting.pop()) not in sources:
            sources[module], imported = _read(module)
            waiting += imported
    return _digest(b"".join(sources.values())).hex()[:16]


@cache
def _read(module: str) -> tuple[bytes, list[str]]:
    """A digest of the module's source, and the modules of ours that it imports."""
    path = _PACKAGE.joinpath(*module.split(".")[1:])
    source = (path / "__init__.py" if path.is_dir() else path.with_suffix(".py")).read_bytes()
    return _digest(source), re.findall(r"\bfrom (risk_rl\.[\w.]+) import", source.decode())


def _digest(content: bytes) -> bytes:
    return hashlib.sha256(content).digest()
