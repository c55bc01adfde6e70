"""The text of a cell, apart from how it happened to be typed."""

import re
import unicodedata
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

MISSING = re.compile(r"[-.?*]*|n[/.]?[ae]\.?|nan|null|none|missing|#.*", re.I)


def tidy(text: str) -> str:
    if not text.isascii():
        text = re.sub("[\u2010-\u2015\u2212]", "-", unicodedata.normalize("NFKC", text))
    return " ".join(text.split())


def key(name: str) -> str:
    """A name without its letter case, spaces and punctuation."""
    return re.sub(r"[\W_]", "", tidy(name).casefold())


def words(name: str) -> str:
    """A name as lower-case words: "GMTIntervalEnd" is "gmt interval end"."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])|_", " ", tidy(name))
    return spaced.casefold()


def each(cells: Any, meaning: Callable[[str], Any], dtype: type = float) -> np.ndarray:
    """`meaning` of every cell, worked out once for each distinct text."""
    codes, texts = pd.factorize(np.asarray(cells, dtype=object))
    return np.array([meaning(text) for text in texts], dtype=dtype)[codes]
