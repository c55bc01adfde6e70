"""Which of a log's records get scores, so that scoring takes only a small share of a run."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager

from risk_rl.compiling.pipelines import has_compiled_within

_SHARE = 0.1  # Of the time of training. The last record's scores come on top.
_SHARE_WITH_CURVE = 0.3
_LEAST_SECONDS = 0.15  # That scoring may take in any run, since nobody would notice them.


class Spacing:
    """Where not all can be afforded, they are spaced evenly on a logarithmic scale."""

    def __init__(self, n_steps: int, has_curve: bool) -> None:
        self._n_steps, self._share = n_steps, _SHARE_WITH_CURVE if has_curve else _SHARE
        self._costs: list[float] = []
        self._scored_at = self._done = 0
        self._training_seconds = 0.0

    def note_training(self, n_steps: int, seconds: float) -> None:
        self._done += n_steps
        self._training_seconds += seconds

    @property
    def can_afford_one(self) -> bool:
        if not (costs := self._costs):
            return True
        whole_run = self._training_seconds * self._n_steps / self._done
        n_left = math.floor((max(self._share * whole_run, _LEAST_SECONDS) - sum(costs)) / costs[-1])
        if n_left < 1:  # The first may have been slow only for loading its kernels.
            return len(costs) == 1 and self._done >= math.sqrt(self._n_steps * self._scored_at)
        growth = (self._n_steps / self._scored_at) ** (1 / (n_left + 1))
        return self._done >= growth * self._scored_at

    @contextmanager
    def scoring(self) -> Iterator[None]:
        start = time.perf_counter()
        yield
        if not has_compiled_within(seconds := time.perf_counter() - start):
            self._costs.append(seconds + 1e-9)
        self._scored_at = max(self._done, 1)
