"""The TensorBoard log of one call of `learn`, written without torch or TensorFlow."""

import json
import math
import textwrap
import time
from collections.abc import Mapping

import numpy as np

from risk_rl.files import PathLike, plain

N_RECORDS = 50


class Monitor:
    """Says when a record is due, and adds to it what `tally` shows since the one before."""

    def __init__(self, folder: PathLike, tally: np.ndarray, n_steps: int) -> None:
        from tensorboard.summary.writer.event_file_writer import EventFileWriter

        self._writer, self._tally = EventFileWriter(str(folder)), tally.view(np.recarray)
        self._end, self._spacing = self._tally.timesteps[0] + n_steps, n_steps // N_RECORDS
        self._mark()

    @property
    def is_due(self) -> bool:
        """Unless the last record is both few steps and few seconds ago."""
        due = min(self._before.timesteps + self._spacing, self._end)
        return self._tally.timesteps[0] >= due or time.perf_counter() > self._started + 10

    def training(self, has_true_rewards: bool) -> dict[str, float]:
        now, before, seconds = self._tally[0], self._before, time.perf_counter() - self._started
        scalars = {"time/fps": (now.timesteps - before.timesteps) / seconds}
        if has_true_rewards and (n_episodes := now.episodes - before.episodes):
            scalars["rollout/ep_rew_mean"] = (now.totals[0] - before.totals[0]) / n_episodes
        return scalars

    def record(self, scalars: Mapping[str, float]) -> None:
        self._add(
            [
                {"tag": tag, "simple_value": float(x)}
                for tag, x in scalars.items()
                if not math.isnan(x)
            ]
        )
        self._mark()

    def settings(self, settings: Mapping[str, object]) -> None:
        text = textwrap.indent(json.dumps(plain(settings), indent=2), "    ")  # Not as Markdown.
        tensor = {"dtype": "DT_STRING", "string_val": [text.encode()]}
        metadata = {"plugin_data": {"plugin_name": "text"}}
        self._add([{"tag": "settings", "tensor": tensor, "metadata": metadata}])

    def close(self) -> None:
        self._writer.close()

    def _mark(self) -> None:
        self._started, self._before = time.perf_counter(), self._tally.copy()[0]

    def _add(self, values: list[dict[str, object]]) -> None:
        from tensorboard.compat.proto.event_pb2 import Event

        step = int(self._tally.timesteps[0])
        self._writer.add_event(Event(wall_time=time.time(), step=step, summary={"value": values}))
        self._writer.flush()
