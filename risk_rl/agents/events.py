"""TensorBoard's event files, without torch or TensorFlow. Importing this takes a moment."""

import json
import math
import textwrap
import time
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.summary.writer.record_writer import RecordWriter

from risk_rl.support.files import plain


class EventFile:
    def __init__(self, folder: Path) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        # TensorBoard reads files in the order of their names, which must be the order of writing.
        seconds, rest = divmod(time.time_ns(), 10**9)
        taken = max((path.name for path in folder.glob("events.out.tfevents.*")), default="")
        name = f"events.out.tfevents.{seconds}.{rest:09}"
        self._writer = RecordWriter((folder / (name if name > taken else f"{taken}.0")).open("xb"))
        self._add(file_version="brain.Event:2")

    def scalars(self, step: int, scalars: Mapping[str, float]) -> None:
        known = {tag: float(x) for tag, x in scalars.items() if not math.isnan(x)}
        values = [{"tag": tag, "simple_value": x} for tag, x in known.items()]
        self._add(step=step, summary={"value": values})

    def text(self, step: int, tag: str, content: Mapping[str, object]) -> None:
        text = textwrap.indent(json.dumps(plain(content), indent=2), "    ")  # Not as Markdown.
        tensor = {"dtype": "DT_STRING", "string_val": [text.encode()]}
        metadata = {"plugin_data": {"plugin_name": "text"}}
        value = {"tag": tag, "tensor": tensor, "metadata": metadata}
        self._add(step=step, summary={"value": [value]})

    def hparams(self, trial: str, settings: Mapping[str, object]) -> None:
        """A row in the HParams view, which finds its metrics among the folder's scalars."""
        from tensorboard.plugins.hparams.summary_v2 import hparams_pb

        given = {name: x for name, x in plain(settings).items() if x is not None}
        flat = {k: json.dumps(x) if isinstance(x, list | dict) else x for k, x in given.items()}
        self._add(summary=hparams_pb(flat, trial))

    def close(self) -> None:
        self._writer.close()

    def _add(self, **fields: object) -> None:
        self._writer.write(Event(wall_time=time.time(), **fields).SerializeToString())
        self._writer.flush()


def last_step(folder: Path) -> int:
    """The highest step in the newest file that has any, or 0."""
    from tensorboard.compat.tensorflow_stub import errors
    from tensorboard.compat.tensorflow_stub.pywrap_tensorflow import PyRecordReader_New

    step = 0
    for path in sorted(folder.glob("events.out.tfevents.*"), reverse=True):
        reader = PyRecordReader_New(str(path))
        with suppress(errors.OpError):  # At the file's end, or where a kill cut it.
            while True:
                reader.GetNext()
                step = max(step, Event.FromString(reader.record()).step)
        if step:
            break
    return step
