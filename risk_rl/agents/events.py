"""TensorBoard event files, written without torch or TensorFlow."""

import textwrap
import time
from typing import Any

from risk_rl.files import PathLike


class Events:
    def __init__(self, folder: PathLike) -> None:
        from tensorboard.compat.proto import event_pb2
        from tensorboard.summary.writer.event_file_writer import EventFileWriter

        self._new_event: Any = event_pb2.Event
        self._writer = EventFileWriter(str(folder))

    def scalars(self, step: int, values: dict[str, float]) -> None:
        self._add(step, [{"tag": tag, "simple_value": float(x)} for tag, x in values.items()])

    def text(self, step: int, tag: str, text: str) -> None:
        block = textwrap.indent(text, "    ").encode()  # So that Markdown leaves it as it is.
        tensor = {"dtype": "DT_STRING", "string_val": [block]}
        metadata = {"plugin_data": {"plugin_name": "text"}}
        self._add(step, [{"tag": tag, "tensor": tensor, "metadata": metadata}])

    def close(self) -> None:
        self._writer.close()

    def _add(self, step: int, values: list[dict[str, Any]]) -> None:
        summary = {"value": values}
        self._writer.add_event(self._new_event(wall_time=time.time(), step=step, summary=summary))
        self._writer.flush()
