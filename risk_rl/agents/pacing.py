"""Cutting a long run into short bursts, between which it is safe to stop."""

import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType

_BURST_SECONDS = 0.05


class Pacer:
    """Calls `advance(n)` in bursts of about equal time, which changes nothing that is learned."""

    def __init__(self, advance: Callable[[int], None], longest: int) -> None:
        self._advance, self._burst, self._longest = advance, 1, longest
        self.is_creeping = False  # Whether to take single steps for now.
        advance(0)  # Compile now, while Ctrl-C is still heard.

    def run(self, n_steps: int) -> Iterator[tuple[int, float]]:
        """Yield the steps and seconds of each burst, once it is done."""
        while n_steps > 0:
            n, start = 1 if self.is_creeping else min(self._burst, n_steps), time.perf_counter()
            with signals_held():
                self._advance(n)
            seconds = time.perf_counter() - start
            fitting = n * _BURST_SECONDS / (seconds + 1e-9)
            if not self.is_creeping:
                self._burst = max(1, int(min(fitting, 16 * self._burst, self._longest)))
            n_steps -= n
            yield n, seconds


@contextmanager
def signals_held() -> Iterator[None]:
    """Put off Ctrl-C and SIGTERM until the block ends. A second one gets through at once."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    found = {int(n): signal.getsignal(n) for n in (signal.SIGINT, signal.SIGTERM)}
    handlers = {number: handler for number, handler in found.items() if callable(handler)}
    held: list[int] = []

    def hold(number: int, frame: FrameType | None) -> None:
        if held:
            held.clear()
            handlers[number](number, frame)
        held.append(number)

    for number in handlers:
        signal.signal(number, hold)
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        for number in held:
            handlers[number](number, None)
