"""What a log calls its states and actions: whole numbers, text, or tuples of those."""

import re
import unicodedata
from collections.abc import Hashable, Sequence
from decimal import Decimal
from numbers import Integral, Real
from typing import Any

import numpy as np

from risk_rl.model.parts import Parts

_PLAIN_WHOLE = re.compile(r"0|-?[1-9][0-9]{0,99}")  # Text that its number gives back as it is.
_PART = r"(?:np\.\w+\()?(0|-?[1-9][0-9]*)(?:\.0?)?\)?"  # As Python or numpy prints one.
_PARTS = re.compile(rf"[(\[] *{_PART}(?:(?:, *| +){_PART})+ *[)\]]")
_N_LISTED = 20


def label_of(value: Any) -> Hashable:
    """Text stays as written, unless it is plainly a whole number or a tuple of those."""
    if isinstance(value, np.ndarray | np.generic) and value.dtype.kind != "M":
        value = value.tolist()
    if isinstance(value, list | tuple):
        parts = tuple(part for inner in value for part in _as_tuple(label_of(inner)))
        return parts[0] if len(parts) == 1 else parts
    if isinstance(value, Real | Decimal):
        is_whole = isinstance(value, Integral) or float(value).is_integer()
        return int(value) if is_whole else float(value)  # type: ignore[arg-type]
    text = (value.decode(errors="replace") if isinstance(value, bytes) else str(value)).strip()
    if _PARTS.fullmatch(text):
        return tuple(map(int, re.findall(_PART, text)))
    return int(text) if _PLAIN_WHOLE.fullmatch(text) else text


def key_of(label: Hashable) -> str:
    """Equal for equal labels, however their accents are stored."""
    return unicodedata.normalize("NFC", str(label))


def labels_of(parts: Parts) -> Sequence[Hashable]:
    """One for each number."""
    return parts.labels[0] if len(parts.labels) == 1 else list(zip(*parts.labels, strict=True))


class Lookup:
    """From a log's labels to their numbers."""

    def __init__(self, parts: Parts) -> None:
        self._labels, self._n_parts = labels_of(parts), len(parts.labels)
        self._places = {key_of(label): i for i, label in enumerate(self._labels)}

    def get(self, value: Any) -> int | None:
        keys = key_of(value), key_of(label_of(value))
        return next((self._places[key] for key in keys if key in self._places), None)

    def states(self, values: Any) -> np.ndarray:
        """For one state or a batch. A state's parts are on the last axis."""
        is_sequence = isinstance(values, list | tuple) or np.ndim(values) > 0
        if is_sequence and not self._is_one_state(values):
            return np.array([self.states(value) for value in values], int)
        if (place := self.get(values)) is None:
            known = list(self._labels[:_N_LISTED])
            raise ValueError(f"the log has no state {label_of(values)}; it has {known}")
        return np.array(place)

    def _is_one_state(self, values: Any) -> bool:
        if len(values) < 2 or any(isinstance(x, list | tuple | np.ndarray) for x in values):
            return False
        are_parts = self._n_parts > 1 and self.get(next(iter(values))) is None
        return are_parts or self.get(tuple(values)) is not None


def _as_tuple(label: Hashable) -> tuple:
    return label if isinstance(label, tuple) else (label,)
