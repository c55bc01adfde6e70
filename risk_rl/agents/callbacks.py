"""The callbacks of one call of `learn`. Each says how long it can wait, so training stays fast."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from typing import Any, NamedTuple, Protocol

import numpy as np

from risk_rl.agents.monitor import N_RECORDS, Monitor
from risk_rl.planning.policies import n_arguments
from risk_rl.stepping.drivers import Move
from risk_rl.support.checks import whole_number

Callback = Any  # A function of the agent, one of stable-baselines3's, or a list of them.


class Report(NamedTuple):
    """What an agent's lanes have done."""

    n_episodes: np.ndarray  # That each has ended.
    latest: list[tuple[Any, Move]]  # Each one's last action and its result, if all have stepped.


class Hook(Protocol):
    @property
    def wait(self) -> float:
        """The timesteps until it must next be called."""

    def after(self, n_steps: int, is_last: bool) -> bool:
        """Hear that so many more are done, and say whether to go on."""


class Hooks:
    """All of a run's callbacks, as one `Hook`."""

    def __init__(self, agent: Any, callback: Callback, interval: int | None, n_steps: int) -> None:
        interval = None if interval is None else whole_number("interval", interval)
        self._hooks: list[Hook] = []
        self._n_steps, self._library, theirs = n_steps, None, []
        listed = callback if isinstance(callback, list | tuple) else [callback]
        for one in (x for x in listed if x is not None):
            if isinstance(one, type) or not (callable(one) or hasattr(one, "init_callback")):
                raise TypeError(
                    "a callback must be a function of the agent, an instance of "
                    f"stable-baselines3's BaseCallback, or a list of those, got {one!r}"
                )
            if _is_librarys(one):
                theirs.append(one)
            else:
                spacing = interval or max(math.ceil(n_steps / N_RECORDS), 1)
                self._hooks.append(_Periodic(one, agent, spacing))
        if theirs:
            from risk_rl.agents.sb3 import LibraryCallbacks

            self._library = LibraryCallbacks(agent, theirs, interval or agent.steps_at_once)
            self._hooks.append(self._library)

    @contextmanager
    def running(self, log: Monitor, name: str) -> Iterator[None]:
        with self._library.running(log, name, self._n_steps) if self._library else nullcontext():
            yield

    @property
    def wait(self) -> float:
        return min((hook.wait for hook in self._hooks), default=math.inf)

    def after(self, n_steps: int, is_last: bool) -> bool:
        answers = [hook.after(n_steps, is_last) for hook in self._hooks]
        return all(answers)


def _is_librarys(callback: Callback) -> bool:
    """A `BaseCallback`, or a function of locals and globals."""
    with suppress(ValueError):  # A built-in method may have no signature to read.
        return hasattr(callback, "init_callback") or n_arguments(callback) == 2
    return False


class _Periodic:
    """Calls a function every `interval` timesteps, and at the end. Only False stops the run."""

    def __init__(self, function: Callable, agent: Any, interval: int) -> None:
        self._function, self._agent = function, agent
        self._interval = self.wait = interval

    def after(self, n_steps: int, is_last: bool) -> bool:
        self.wait -= n_steps
        if self.wait > 0 and not is_last:
            return True
        self.wait, answer = self._interval, self._function(self._agent)
        if self._agent.lanes.is_single:  # It may have used the env. A vector env must be let be.
            self._agent.note_env_used()
        return answer is None or bool(answer)
