"""Writing results so that nothing already on disk is lost."""

import json
import math
import os
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

PathLike = str | os.PathLike[str]


@contextmanager
def atomic_write(path: PathLike) -> Iterator[BinaryIO]:
    """Give a file that replaces `path` only once it is whole and on the disk."""
    path = Path(path).resolve()
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        with partial.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), str(path)) from error
    finally:
        partial.unlink(missing_ok=True)


def write_text(path: PathLike, text: str) -> None:
    with atomic_write(path) as file:
        file.write(text.encode())


def write_json(path: PathLike, content: dict[str, Any], format_version: int = 1) -> None:
    write_text(path, json.dumps(plain({"format_version": format_version, **content}), indent=2))


def plain(value: Any) -> Any:
    """Turn `value` into strict JSON data: NaN becomes None, and an unknown object its repr."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value if isinstance(value, str | int | float | None) else repr(value)


def claim_folder(path: PathLike, names: Iterable[str], overwrite: bool = False) -> Path:
    """Create an output folder, refusing one that already holds any of the files `names`."""
    folder = Path(path)
    if folder.exists() and not folder.is_dir():
        raise FileExistsError(f"{folder} is a file; choose a folder for the results")
    earlier = [name for name in names if (folder / name).exists()]
    if earlier and not overwrite:
        raise FileExistsError(
            f"{folder} already holds {', '.join(earlier)}; choose another folder, or replace "
            "them with --overwrite (overwrite=True in Python)"
        )
    folder.mkdir(parents=True, exist_ok=True)
    return folder
