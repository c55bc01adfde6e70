"""An endless model's functions must not depend on t. Trying some stages catches most that do."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from risk_rl.model.parts import Layout

# Small ones show a week or a year of months, and large ones a trend or a table that runs out.
_STAGES = (1, 2, 3, 4, 5, 6, 9, 11, 17, 30, 100, 1000)
_N_CELLS = 30


def require_stationary(name: str, function: Callable[..., Any], examples: Iterable[tuple]) -> None:
    """`examples` are its arguments after t."""
    for arguments in examples:
        with suppress(_FaultError):  # It will show where it matters, and better explained.
            first = _answer(function, 0, arguments)
            for t in _STAGES:
                if not _is_same(function, t, arguments, first):
                    raise ValueError(
                        f"an endless model is the same at every step, but {name} differs between "
                        f"t=0 and t={t}; make the season or the weekday a part of the state, or "
                        "give a finite horizon"
                    )


def some_cells(layout: Layout) -> list[tuple]:
    """States and actions, as a model's functions take them."""
    rng = np.random.default_rng(0)
    states, actions = (rng.integers(parts.size, size=_N_CELLS).tolist() for parts in layout)
    return [members_of(layout, *cell) for cell in zip(states, actions, strict=True)]


def members_of(layout: Layout, state: int, action: int) -> tuple:
    if not layout.has_grid:
        return layout.states.split(state), layout.actions.split(action)
    states, actions = layout.coordinates
    return states.member(states.points[state]), actions.member(actions.points[action])


class _FaultError(Exception):
    pass


def _answer(function: Callable[..., Any], t: int, arguments: tuple) -> str:
    try:
        answer = function(t, *arguments)
        return repr(list(answer) if isinstance(answer, Iterator) else answer)
    except Exception as error:
        raise _FaultError from error


def _is_same(function: Callable[..., Any], t: int, arguments: tuple, first: str) -> bool:
    with suppress(_FaultError):
        return _answer(function, t, arguments) == first
    return False
