"""Saying so, when something keeps a person waiting. The logger "risk_rl" can silence it."""

import logging
import threading
from collections.abc import Iterator
from contextlib import contextmanager

_PATIENCE = 3.0  # Seconds.
_is_inside = threading.local()


def say(news: str) -> None:
    """Where logging is not set up, a warning goes to stderr as it is, and anything less is lost."""
    logging.getLogger("risk_rl").warning("risk_rl: %s", news)


@contextmanager
def telling(doing: str) -> Iterator[None]:
    """Also a decorator. Only the outermost speaks, once; with nothing to say, it silences all."""
    if getattr(_is_inside, "value", False):
        yield
        return
    timer = threading.Timer(_PATIENCE, say, [f"still {doing} ..."])
    timer.daemon = _is_inside.value = True
    try:
        if doing:
            timer.start()
        yield
    finally:
        _is_inside.value = False
        timer.cancel()
