"""Writing results so that nothing already on disk is lost."""

import csv
import io
import json
import math
import os
import time
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path
from typing import Any, BinaryIO

PathLike = str | os.PathLike[str]
Record = dict[str, Any]  # A JSON object, or a row of a CSV file.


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
        _replace(partial, path)
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), str(path)) from error
    finally:
        partial.unlink(missing_ok=True)


def _replace(partial: Path, path: Path) -> None:
    """On Windows this fails while a virus scanner or a viewer has either file open."""
    for seconds in (0.02, 0.05, 0.1, 0.2, 0.4, 0.8, 1.6):
        with suppress(PermissionError):
            return os.replace(partial, path)
        time.sleep(seconds)
    os.replace(partial, path)


def write_bytes(path: PathLike, content: bytes) -> None:
    with atomic_write(path) as file:
        file.write(content)


def write_text(path: PathLike, text: str) -> None:
    write_bytes(path, text.encode())


def write_csv(path: PathLike, rows: list[Record], format_version: int = 1) -> None:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    names = [*dict.fromkeys(name for row in rows for name in row)]
    lines: list[list[object]] = [
        [*names, "format_version"],
        *([*map(plain(row).get, names), format_version] for row in rows),
    ]
    text = io.StringIO()
    csv.writer(text).writerows(
        [
            f"'{x}" if isinstance(x, str) and x.lstrip().startswith(tuple("=+-@")) else x
            for x in line
        ]
        for line in lines
    )
    write_text(path, text.getvalue())


def write_json(path: PathLike, content: Record, format_version: int = 1) -> None:
    write_text(path, json.dumps(plain({"format_version": format_version, **content}), indent=2))


def read_json(path: PathLike, newest_version: int, key: str) -> Record:
    """Read what `write_json` wrote, which must hold `key`."""
    try:
        content = json.loads(Path(path).read_bytes())
        is_newer, _ = content["format_version"] > newest_version, content[key]
    except (ValueError, KeyError, TypeError) as error:
        raise ValueError(f"{path} is damaged, or was not written by risk_rl: {error!r}") from None
    if is_newer:
        raise ValueError(f"{path} has format version {content['format_version']}; upgrade risk_rl")
    return content


def plain(value: object) -> Any:
    """Turn `value` into strict JSON data: NaN becomes None, inf "inf", an object its repr."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return value if isinstance(value, str | int | float | None) else repr(value)


def numbered_folder(parent: PathLike, name: str) -> Path:
    """Create the first of NAME_1, NAME_2, ... that is free, so that runs never mix."""
    Path(parent).mkdir(parents=True, exist_ok=True)
    for number in count(1):
        with suppress(FileExistsError):
            (folder := Path(parent, f"{name}_{number}")).mkdir()
            break
    return folder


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
