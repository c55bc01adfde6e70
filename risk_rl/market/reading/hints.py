"""What the caller can say about a file, and the errors that ask for it."""

from collections.abc import Mapping
from datetime import tzinfo
from typing import NamedTuple

from risk_rl.tables.errors import TableError


class Options(NamedTuple):
    price_column: str | None
    where: Mapping[str, object]
    timezone: tzinfo | None
    time_column: str | None
    stamps: str | None
    dayfirst: bool | None
    decimal: str | None


class PriceFileError(TableError):
    """A price file is unusable, or can be read in more than one way."""


class NoPrices(PriceFileError):
    """A grid holds no prices. The other sheets, or the files packed with it, still may."""


class NoMatch(PriceFileError):
    """No row of a table matches `where`. Another table's rows still may."""
