"""Numbering the states and the actions of a log from 0."""

import math
import re
import unicodedata
from collections.abc import Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from risk_rl.model.labels import key_of, label_of
from risk_rl.model.parts import Parts
from risk_rl.model.transitions.values import Rows
from risk_rl.support.checks import whole_number

_EXACT_FLOATS = 2**53  # From here on, a float skips whole numbers.
_SMALL_TABLE = 100_000  # Up to this many (state, action) pairs, ids are their own numbers.
_SMALL_ID = 1000  # Beyond it, those below this still are,
_FEWEST_USED = 0.1  # and so are those that use this share of the numbers below them.
_DECIMAL = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)(e[-+]?[0-9]+)?", re.I)
_TRUTH = {"False": 0, "FALSE": 0, "false": 0, "True": 1, "TRUE": 1, "true": 1}


class Labelled(NamedTuple):
    """Columns that share their labels, as state and next_state do."""

    codes: np.ndarray  # (columns, rows): places in `labels`, and -1 for an empty cell.
    labels: list[Hashable]  # Numbers by size, and then the rest by their text.

    @property
    def span(self) -> int | None:
        """How many numbers from 0 hold the labels, if all are such ids."""
        ids = [label for label in self.labels if isinstance(label, int) and label >= 0]
        return max(ids) + 1 if len(ids) == len(self.labels) else None


def labelled(rows: Rows, *roles: str) -> Labelled:
    """Of those of the columns that the log has."""
    roles = tuple(role for role in roles if role in rows)
    codes, values = _distinct([rows.cells(role) for role in roles])
    values = _as_numbers(values, rows) or values
    labels = [label_of(value) for value in values]

    is_rounded = np.array([*map(_has_lost_digits, values), False])
    for role, column in zip(roles, codes, strict=True):
        fix = "a float of that size has lost digits, so keep ids as integers or as text"
        rows.refuse(role, is_rounded[column], "an exact id", fix)

    firsts: dict[str, Hashable] = {}
    for i in sorted(range(len(values)), key=lambda i: _rank(values[i], labels[i])):
        firsts.setdefault(key_of(labels[i]), labels[i])
    firsts.pop("", None)
    places = {key: i for i, key in enumerate(firsts)}
    merged = np.array([*(places.get(key_of(label), -1) for label in labels), -1])
    return Labelled(merged[codes], list(firsts.values()))


def numbered(
    rows: Rows, n_states: int | None, n_actions: int | None, notes: list[str]
) -> list[tuple[np.ndarray, Parts]]:
    """The numbers in state and next_state, and those in action, each with what they stand for."""
    states = _checked(rows, ("state", "next_state"), notes)
    actions = _checked(rows, ("action",), notes)
    n_pairs = math.prod(x.span or len(x.labels) for x in (states, actions))
    return [
        _numbers("state", states, n_states, n_pairs > _SMALL_TABLE),
        _numbers("action", actions, n_actions, n_pairs > _SMALL_TABLE),
    ]


def _checked(rows: Rows, roles: tuple[str, ...], notes: list[str]) -> Labelled:
    found, what = labelled(rows, *roles), roles[0]
    rows.refuse(what, found.codes[0] < 0, "given")
    if _are_measurements(found.labels, rows.is_text):
        is_fraction = np.array([*(float(str(x)) % 1 != 0 for x in found.labels), False])
        for role, column in zip(roles, found.codes, strict=False):
            fix = (
                "put such values into bins, or if they are labels, pass them as text in a DataFrame"
            )
            rows.refuse(role, is_fraction[column], "a whole number or a label", fix)
    parts = [part for label in found.labels if isinstance(label, tuple) for part in label]
    if any(isinstance(part, float) for part in parts) and len(found.labels) >= len(rows):
        notes.append(f"the {what}s have fractional parts and seldom recur; put them into bins")
    notes += _lookalikes(what, found)
    return found


def _lookalikes(what: str, found: Labelled) -> Iterator[str]:
    seen: dict[str, Hashable] = {}
    for code in pd.unique(found.codes[found.codes >= 0]):
        label = found.labels[code]
        twin = seen.setdefault(_looks_of(label), label)
        if twin != label:
            fix = "spell them alike if they are one"
            yield f"{twin!r} and {label!r} count as two {what}s; {fix}"


def _numbers(
    what: str, found: Labelled, size: int | None, is_table_large: bool
) -> tuple[np.ndarray, Parts]:
    """Ids are their own numbers, unless that leaves a large table almost empty."""
    span, n_labels = found.span, len(found.labels)
    is_sparse = span is not None and span > max(_SMALL_ID, n_labels / _FEWEST_USED)
    if span is None or (is_table_large and is_sparse and size in (None, n_labels)):
        if size not in (None, n_labels):
            raise ValueError(f"n_{what}s={size}, but the log has {n_labels} labels for {what}s")
        return found.codes, _parts_of(what, found.labels)
    size = whole_number(f"n_{what}s", span if size is None else size, span)
    if size >= _EXACT_FLOATS:
        raise ValueError(f"n_{what}s={size} is too large for a table; leave it out")
    return np.array([*found.labels, -1], np.int64)[found.codes], Parts.of(what, size)


def _parts_of(what: str, labels: Sequence[Any]) -> Parts:
    """Tuples of one length have a part for each entry. Only those that occur are numbered."""
    lengths = {len(label) if isinstance(label, tuple) else 0 for label in labels}
    if len(lengths) > 1 or lengths == {0}:
        return Parts.listed({what: [str(x) if isinstance(x, tuple) else x for x in labels]})
    parts = zip(*labels, strict=True)
    return Parts.listed({f"{what}_{i}": list(part) for i, part in enumerate(parts)})


def _distinct(columns: list[np.ndarray]) -> tuple[np.ndarray, list]:
    """(columns, rows) places in a list of values, with -1 for none."""
    codes: list[np.ndarray] = []
    values: list = []
    for column in columns:
        try:
            places, distinct = pd.factorize(column)
        except TypeError:  # Lists, arrays and dicts have no hash.
            hashable = (x if isinstance(x, Hashable) else label_of(x) for x in column)
            places, distinct = pd.factorize(np.fromiter(hashable, object, len(column)))
        codes.append(np.where(places < 0, -1, places + len(values)))
        values += distinct.tolist()
    return np.array(codes), [x.strip() if isinstance(x, str) else x for x in values]


def _as_numbers(values: list, rows: Rows) -> list | None:
    """If all are whole numbers as programs write them, like 3.0 or 3.0e+00, or all are flags."""
    texts = {value for value in values if isinstance(value, str) and value}
    if not texts:
        return None
    if rows.is_text and texts <= _TRUTH.keys():
        return [_TRUTH.get(value, value) for value in values]
    numbers, mark = {}, rows.decimal
    for text in texts:
        if (number := _whole_number_in(text, mark)) is None:
            return None
        numbers[text] = number
    return [numbers.get(value, value) for value in values]


def _whole_number_in(text: str, mark: str) -> float | None:
    """Not in 007 or 1E3, which only a label is written like."""
    if plain := re.fullmatch(rf"([-+]?(?:0|[1-9][0-9]{{0,99}}))(?:[{mark}]0*)?", text):
        return int(plain[1])
    if re.fullmatch(rf"[-+]?[0-9](?:[{mark}][0-9]+[eE][-+]?|[eE][-+])[0-9]+", text):
        number = float(text.replace(mark, "."))
        return number if number.is_integer() else None
    return None


def _has_lost_digits(value: object) -> bool:
    return isinstance(value, float) and _EXACT_FLOATS <= abs(value) < math.inf


def _are_measurements(labels: list[Hashable], is_text: bool) -> bool:
    """Whether all are numbers. In a file of text, two spellings of one show that they aren't."""
    if not all(
        isinstance(x, int | float) or (is_text and _DECIMAL.fullmatch(str(x))) for x in labels
    ):
        return False
    return len({float(str(label)) for label in labels}) == len(labels)


def _rank(value: object, label: Hashable) -> tuple:
    """A log's digest rests on this order."""
    if isinstance(label, int | float):
        return 0, label, ""
    text = value if isinstance(value, str) else str(label)
    return (0, float(text), text) if _DECIMAL.fullmatch(text) else (1, 0, text)


def _looks_of(label: Hashable) -> str:
    return " ".join(unicodedata.normalize("NFKC", str(label)).casefold().split()).removesuffix(".")
