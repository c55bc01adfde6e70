"""The npz files of agents and plans: plain arrays, one of them JSON text. See docs/formats.md."""

import io
import json
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext
from importlib import import_module
from pathlib import Path
from typing import Any, BinaryIO, TypeGuard

import numpy as np

from risk_rl.support.files import PathLike, atomic_write, plain

File = PathLike | BinaryIO
# Those written now.
_VERSIONS = {
    "QBRMAgent": 1,
    "StaticAgent": 2,
    "StaticPlan": 2,
    "DeepAgent": 1,
    "Solution": 1,
    "PolicyTable": 1,
}


def write_archive(
    path: File, kind: str, metadata: Mapping[str, object], arrays: Mapping[str, np.ndarray]
) -> None:
    version = import_module("risk_rl").__version__
    header = {"format": f"risk_rl.{kind}", "format_version": _VERSIONS[kind], "written_by": version}
    content: dict[str, Any] = {"metadata": json.dumps(plain({**header, **metadata})), **arrays}
    with atomic_write(path) if _is_path(path) else nullcontext(path) as file:
        np.savez(file, **content)


class Archive:
    """What `write_archive` wrote for one of these `kinds` of object. Reading it runs no code."""

    def __init__(self, path: File, *kinds: str) -> None:
        kind = " or ".join(kinds)
        with _opened(path) as file:
            self.path = path = getattr(file, "name", "the file")
            if file.read(2) != b"PK":
                raise ValueError(f"{path} is not a saved {kind}: it is empty, or not an npz file")
            file.seek(0)
            with self.blamed(f"is cut short, damaged or not a saved {kind}"):
                self.arrays: dict[str, np.ndarray] = dict(np.load(file, allow_pickle=False))
                self.metadata = json.loads(str(self.arrays.pop("metadata", "{}")))
                self.kind = self.metadata.get("format", "").removeprefix("risk_rl.")
                if "policy.pth" in self.arrays:
                    raise ValueError("it is a model of stable-baselines3; load it with its class")
                if self.kind not in kinds:
                    raise ValueError(
                        f"it holds a {self.kind}" if self.kind else "it names no format"
                    )
                self.version = int(self.metadata["format_version"])
        if not 1 <= self.version <= (newest := _VERSIONS[self.kind]):
            raise ValueError(
                f"{path} has format version {self.version}, and this risk_rl reads up to {newest}; "
                "if it comes from a newer release, upgrade risk_rl"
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
        except MemoryError:
            raise
        except Exception as error:  # zipfile, json and numpy each have their own kinds.
            cause = f"it lacks {error}" if isinstance(error, KeyError) else error
            raise ValueError(f"{self.path} {verdict}: {cause}") from error


def _is_path(file: File) -> TypeGuard[PathLike]:
    if not isinstance(file, str | os.PathLike) and (
        isinstance(file, io.TextIOBase) or not (hasattr(file, "read") or hasattr(file, "write"))
    ):
        raise TypeError(f"expected a path or a file opened in binary mode, got {file!r}")
    return isinstance(file, str | os.PathLike)


def _opened(file: Any) -> BinaryIO:
    """As in stable-baselines3, a path may lack its suffix, and a buffer need not be rewound."""
    if _is_path(file):
        names = (
            os.fspath(file),
            f"{file}.zip",
            f"{file}.npz",
            os.fspath(file).removesuffix(".zip"),
        )
        return open(next((name for name in names if Path(name).is_file()), file), "rb")
    if not (content := file.read()) and file.seekable():
        file.seek(0)
        content = file.read()
    return io.BytesIO(content)
