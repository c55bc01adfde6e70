"""Refusing a table before it is made: the system would grant the memory, and kill us later."""

import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path


class TooLargeError(ValueError, MemoryError):
    """A table would not fit in the memory that this process may use."""


def require_memory(
    n_bytes: float, what: str, fix: str = "make the problem smaller or coarser"
) -> None:
    if n_bytes < 1e7:  # Reading the limits would cost more than solving so small a problem.
        return
    limit, source = min([(2.0**40, "we allow"), *_machine(), *_ulimits(), *cgroup_limits()])
    if n_bytes > limit:
        raise TooLargeError(
            f"{what} would need {n_bytes / 1e9:,.1f} GB of memory, and {source} "
            f"{limit / 1e9:,.1f} GB; {fix}"
        )


def require_room_to_start() -> None:
    """Loading the numerical libraries with less than this can hang, and not just fail."""
    for left, source in _ulimits():
        if left < (needed := 5e8 if "-v" in source else 2e8):
            raise TooLargeError(
                f"the libraries need at least {needed / 1e9:.1f} GB of memory, and {source} "
                f"{left / 1e9:.2f} GB; raise that limit"
            )


def cgroup_limits(root: Path = Path("/")) -> Iterator[tuple[float, str]]:
    """Of this process's group and of every group above it, in cgroup versions 1 and 2."""
    lines = ["0::/"]
    with suppress(OSError):
        lines += (root / "proc/self/cgroup").read_text().splitlines()
    for _, controllers, group in (line.split(":", 2) for line in lines):
        if controllers and "memory" not in controllers.split(","):
            continue
        name, path = "memory.limit_in_bytes" if controllers else "memory.max", Path(group[1:])
        for folder in (path, *path.parents):
            with suppress(OSError, ValueError):  # It is not mounted here, or its limit is "max".
                text = (root / "sys/fs/cgroup" / controllers / folder / name).read_text()
                yield int(text), "this process's cgroup allows"


def _machine() -> Iterator[tuple[float, str]]:
    with suppress(AttributeError, ValueError, OSError):
        yield os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"), "this machine has"


def _ulimits() -> Iterator[tuple[float, str]]:
    """What is left of them, since the libraries alone take a good part."""
    if sys.platform == "win32":
        return
    import resource

    pages = ["0"] * 6
    with suppress(OSError):
        pages = Path("/proc/self/statm").read_text().split()
    for flag, kind, used in (("v", resource.RLIMIT_AS, 0), ("d", resource.RLIMIT_DATA, 5)):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            left = limit - int(pages[used]) * resource.getpagesize()
            yield max(left, 0), f"ulimit -{flag} leaves"
