"""The records of a run, for TensorBoard and for the terminal."""

import math
import textwrap
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from tqdm import tqdm

from risk_rl.agents.spacing import Spacing
from risk_rl.measures.measures import Risk
from risk_rl.support.files import PathLike, numbered_folder

Later = Callable[[], Mapping[str, float]]
N_RECORDS = 50
_EARLIEST = 20  # A learning curve begins this many times sooner than other records.
_PRINTED = ("rollout/ep_rew_mean", "eval/mean_reward", "eval/static_cvar", "eval/gap_closed")


@dataclass
class Logbook:
    """What an agent's log keeps from one call of `learn` to the next.

    Attributes:
        name: Its subfolder of `tensorboard_log`.
        reached: The last step in that folder when the call began.
        measures: The risk and alpha to score by, where agents share charts. By default its own.
        curve: If it is a list, it gets the samples and the scores of each record that has any.
    """

    name: str | None = None
    reached: int = 0
    measures: tuple[Risk, float] | None = None
    curve: list[tuple[int, dict[str, float]]] | None = None

    def folder(self, parent: PathLike, stem: str | None, default: str, end: int) -> Path:
        """Where to log a run up to the step `end`. A `stem` that is new starts a new folder.

        An agent from an earlier checkpoint repeats what the log has. It is silent until it gets
        past that, or takes a new folder if it will not get so far.
        """
        from risk_rl.agents.events import last_step

        own = Path(self.name or "").name.rpartition("_")[0]
        if own:
            self.reached = last_step(Path(parent, Path(self.name or "").name))
        if not own or stem not in (None, own) or end < self.reached:
            self.name, self.reached = numbered_folder(parent, stem or own or default).name, 0
        return Path(parent, Path(self.name or "").name)


class Monitor:
    """Says when a record is due, and adds to it what `tally` shows since the one before."""

    def __init__(
        self, folder: Path | None, logbook: Logbook, tally: np.ndarray, n_steps: int, verbose: int
    ) -> None:
        self._tally, self._verbose = tally.view(np.recarray), verbose
        self._end, self._spacing = self._tally.timesteps[0] + n_steps, n_steps // N_RECORDS
        self._silent_until, self.folder, self._file = logbook.reached or -1, folder, None
        self._has_curve = logbook.curve is not None
        self.spacing = Spacing(n_steps, self._has_curve)
        self.has_optima: Callable[[], bool] = lambda: True
        self._owed: list[tuple[int, Later]] = []  # By step: what waits for the optima.
        self.left_out: set[str] = set()  # The tags that a callback writes.
        if folder:
            from risk_rl.agents.events import EventFile

            self._file = EventFile(folder)
        self._mark()

    @property
    def is_on(self) -> bool:
        return bool(self._file or self._verbose or self._has_curve)

    @property
    def is_due(self) -> bool:
        """Unless the last record is both few steps and few seconds ago."""
        spacing = self._spacing
        if self._has_curve:  # It is drawn on a logarithmic scale.
            spacing = min(spacing, max(self._before.timesteps, self._spacing // _EARLIEST))
        due = min(self._before.timesteps + spacing, self._end)
        return self.is_on and (self._step >= due or time.perf_counter() > self._started + 10)

    @property
    def is_overdue(self) -> bool:
        """Whether the next record would be due as well."""
        return self._step >= self._before.timesteps + 2 * self._spacing

    @property
    def is_last(self) -> bool:
        return self._step >= self._end

    def training(self, has_true_rewards: bool) -> dict[str, float]:
        now, before, seconds = self._tally[0], self._before, time.perf_counter() - self._started
        scalars = {"time/fps": (now.timesteps - before.timesteps) / seconds}
        if has_true_rewards and (n_episodes := now.episodes - before.episodes):
            scalars["rollout/ep_rew_mean"] = (now.totals[0] - before.totals[0]) / n_episodes
        return scalars

    def record(self, scalars: Mapping[str, float], later: Later | None) -> None:
        is_ready = self.is_last or self._verbose or self.has_optima()
        if is_ready:
            self._pay_what_is_owed()
        if later and (self._file or self._verbose):
            if is_ready:
                scalars = {**scalars, **later()}
            else:
                self._owed.append((self._step, later))
        self.write({tag: x for tag, x in scalars.items() if tag not in self.left_out})
        if self._verbose:
            tags = scalars if self._verbose > 1 else _PRINTED
            shown = {tag: x for tag in tags if not math.isnan(x := scalars.get(tag, math.nan))}
            items = [f"{tag.partition('/')[2]}={x:.5g}" for tag, x in shown.items()]
            line = "  ".join([f"timesteps={self._step:,}", *items])
            tqdm.write(textwrap.fill(line, 100, subsequent_indent="  "))
        self._mark()

    def write(self, scalars: Mapping[str, float]) -> None:
        if self._file and self._step > self._silent_until:
            self._file.scalars(self._step, scalars)

    def settings(self, settings: Mapping[str, object]) -> None:
        if self._file and self._step >= self._silent_until:
            self._file.text(self._step, "settings", settings)

    def close(self) -> None:
        if self._file:
            self._file.close()

    @property
    def _step(self) -> int:
        return int(self._tally.timesteps[0])

    def _pay_what_is_owed(self) -> None:
        for step, later in self._owed:
            if self._file and step > self._silent_until:
                self._file.scalars(step, later())
        self._owed.clear()

    def _mark(self) -> None:
        self._started, self._before = time.perf_counter(), self._tally.copy()[0]
