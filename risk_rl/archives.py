"""The npz files of agents and plans: plain arrays, one of them JSON text. See docs/formats.md."""

import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from importlib import import_module
from typing import Any

import numpy as np

from risk_rl.files import PathLike, atomic_write, plain


def write_archive(
    path: PathLike, kind: str, metadata: Mapping[str, object], arrays: Mapping[str, np.ndarray]
) -> None:
    version = import_module("risk_rl").__version__
    header = {"format": f"risk_rl.{kind}", "format_version": 1, "written_by": version}
    content: dict[str, Any] = {"metadata": json.dumps(plain({**header, **metadata})), **arrays}
    with atomic_write(path) as file:
        np.savez(file, **content)


class Archive:
    """What `write_archive` wrote for one of these `kinds` of object. Reading it runs no code."""

    def __init__(self, path: PathLike, *kinds: str) -> None:
        self.path, kind = path, " or ".join(kinds)
        with open(path, "rb") as file:
            if file.read(2) != b"PK":
                raise ValueError(f"{path} is not a saved {kind}: it is empty, or not an npz file")
            file.seek(0)
            with self.blamed(f"is cut short, damaged or not a saved {kind}"):
                self.arrays: dict[str, np.ndarray] = dict(np.load(file, allow_pickle=False))
                self.metadata = json.loads(str(self.arrays.pop("metadata", "{}")))
                self.kind = self.metadata.get("format", "").removeprefix("risk_rl.")
                if self.kind not in kinds:
                    raise ValueError(
                        f"it holds a {self.kind}" if self.kind else "it names no format"
                    )
                version = int(self.metadata["format_version"])
        if version != 1:
            raise ValueError(
                f"{path} has format version {version}, and this risk_rl reads up to 1; if it comes "
                "from a newer release, upgrade risk_rl"
            )

    def fill(self, tables: Mapping[str, np.ndarray]) -> None:
        """Copy the array of each name into a table of the same shape."""
        for name, table in tables.items():
            if self.arrays[name].shape != table.shape:
                raise ValueError(f"{name} has shape {self.arrays[name].shape}, not {table.shape}")
            np.copyto(table, self.arrays[name], "same_kind")

    @contextmanager
    def blamed(self, verdict: str = "is damaged") -> Iterator[None]:
        """Turn any error into a ValueError that names the file."""
        try:
            yield
        except Exception as error:  # zipfile, json and numpy each have their own kinds.
            cause = f"it lacks {error}" if isinstance(error, KeyError) else error
            raise ValueError(f"{self.path} {verdict}: {cause}") from error
