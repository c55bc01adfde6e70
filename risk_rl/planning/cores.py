"""Sharing the cores. Kernels release the GIL, so threads will do."""

import threading
from collections.abc import Callable, Hashable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from typing import Any, TypeVar

import numba

from risk_rl.support.waiting import telling

# Work is counted in outcomes looked at, each of which takes a nanosecond or two.
_WORTH_A_THREAD = 3_000_000  # Waking one takes long enough to lose on less.
_BETWEEN_SIGNALS = 20_000_000
_ahead = threading.local()
Found = TypeVar("Found")


def in_parallel(run: Callable[[slice], None], n_items: int, work: float) -> None:
    """Call `run` on slices that cover range(n_items). `work` is the cost of them all."""
    if work <= _WORTH_A_THREAD:
        return run(slice(0, n_items))
    n_threads = numba.config.NUMBA_NUM_THREADS
    n_parts = min(n_items, n_threads * int(1 + work / (_BETWEEN_SIGNALS * n_threads)))
    parts = (slice(n_items * i // n_parts, n_items * (i + 1) // n_parts) for i in range(n_parts))
    is_ahead = getattr(_ahead, "value", False)  # Then one core is busy with something else.
    with ThreadPoolExecutor(max(n_threads - is_ahead, 1)) as pool:
        list(pool.map(run, parts))  # After an error or Ctrl-C, the parts not begun are dropped.


class Once:
    """Keeps results by key. Of two threads that ask for one, the second waits for the first."""

    def __init__(self) -> None:
        self.found: dict[Hashable, Any] = {}
        self._locks: dict[Hashable, threading.Lock] = {}

    def __call__(self, key: Hashable, find: Callable[[], Found]) -> Found:
        with self._locks.setdefault(key, threading.Lock()):
            if key not in self.found:
                self.found[key] = find()
            return self.found[key]

    def __getstate__(self) -> dict[str, Any]:
        return {"found": dict(self.found), "_locks": {}}


@contextmanager
def working_ahead(jobs: Iterable[Callable[[], object]]) -> Iterator[Callable[[], bool]]:
    """Run jobs on the other cores until the block ends. It gives a way to ask if all are done.

    A job keeps its own result for whoever asks later, and its errors show only then.
    """
    is_over = threading.Event()

    def work() -> None:
        _ahead.value = True
        for job in jobs:
            with suppress(Exception), telling(""):
                if not is_over.is_set():
                    job()

    thread = threading.Thread(target=work)
    if numba.config.NUMBA_NUM_THREADS > 1:
        thread.start()
    try:
        yield lambda: not thread.is_alive()
    finally:
        is_over.set()
