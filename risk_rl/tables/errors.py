"""What is raised where a table cannot be read."""

from collections.abc import Iterable


class TableError(ValueError):
    """A table is unusable, or can be read in more than one way."""


class UnreadFormat(TableError):
    """A format that is known, and not read. The files beside it still may be."""


class NoSuchFile(TableError, FileNotFoundError):
    """A path leads nowhere."""


def listing(choices: Iterable[object], limit: int = 30) -> str:
    distinct = list(dict.fromkeys(choices))
    rest = f" and {len(distinct) - limit:,} more" if len(distinct) > limit else ""
    return ", ".join(map(repr, distinct[:limit])) + rest
