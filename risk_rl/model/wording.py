"""What a report calls things."""

import re
import unicodedata
from typing import NamedTuple, Self


class Wording(NamedTuple):
    description: str = ""
    unit: str = ""
    episode: str = "episode"

    def but(self, description: str | None, unit: str | None, episode: str | None) -> Self:
        """With those that are given."""
        given = {"description": description, "unit": unit, "episode": episode}
        for name, text in given.items():
            if not isinstance(text, str | None):
                raise TypeError(f"{name} must be text, got {text!r}")
        if episode is not None and not episode.strip():
            raise ValueError('episode must be a word for one episode, such as "month"')
        return self._replace(**{name: x.strip() for name, x in given.items() if x is not None})

    @property
    def episodes(self) -> str:
        """In "day of trading", it is the day that there are many of."""
        noun, of, rest = self.episode.partition(" of ")
        if re.search(r"[^aeiou]y$", noun):
            return f"{noun[:-1]}ies{of}{rest}"
        return f"{noun}{'es' if re.search(r'(s|x|z|ch|sh)$', noun) else 's'}{of}{rest}"

    @property
    def is_money(self) -> bool:
        return len(self.unit) == 1 and unicodedata.category(self.unit) == "Sc"

    def amount(self, number: str) -> str:
        """A currency's sign goes in front, and any other unit behind."""
        if self.is_money:
            digits = number.lstrip("+-")
            return f"{number.removesuffix(digits)}{self.unit}{digits}"
        return f"{number} {self.unit}".strip()
