"""Which rows of a log belong together, in what order, and what each weighs."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from risk_rl.model.transitions.numbering import labelled
from risk_rl.model.transitions.values import Rows

_LATEST_STAGE = 100_000  # A later t, in a log with too few rows to reach it, is a date or an id.
_ROUNDING = 0.025  # In a sum of probabilities, as they may be written with two decimals.


class Steps(NamedTuple):
    t: np.ndarray | None
    episode: np.ndarray | None
    terminated: np.ndarray
    truncated: np.ndarray
    is_last: np.ndarray  # Whether the log says that the next row is not of its episode.
    is_in_order: bool  # Whether the log has any column that would say so.


def steps_of(rows: Rows) -> Steps:
    """This also sorts `rows` by episode and t, as several episodes may be logged at once."""
    t = _stages(rows) if "t" in rows else None
    episode = _episodes(rows, t) if "episode" in rows else None
    if episode is not None:
        order = np.lexsort([episode] if t is None else [t, episode])
        rows.places, episode = rows.places[order], episode[order]
        t = None if t is None else t[order]

    flags = {x: rows.flags(x) for x in ("terminated", "truncated", "done") if x in rows}
    never = np.zeros(len(rows), bool)
    truncated = flags.get("truncated", never)
    terminated = flags.get("terminated", flags.get("done", never) & ~truncated)

    is_last = np.any([never, *flags.values()], axis=0)
    is_last[-1] = True
    if episode is not None:
        is_last[:-1] |= np.diff(episode) != 0
    elif t is not None:
        is_last[:-1] |= np.diff(t) != 1
    is_in_order = bool(flags) or episode is not None or t is not None
    return Steps(t, episode, terminated, truncated, is_last, is_in_order)


def next_states(rows: Rows, steps: Steps, states: np.ndarray) -> np.ndarray:
    """A row with none leads to the row after it if its episode is known to go on, or else to -1."""
    if "next_state" not in rows and not steps.is_in_order:
        raise rows.error(
            "the transitions lack the columns ['next_state']; without it, rows must be in order, "
            "and have t, episode or done to say where episodes end"
        )
    given = states[1] if "next_state" in rows else np.full(len(rows), -1)
    follows = (given < 0) & ~steps.is_last & steps.is_in_order
    if steps.t is not None:
        repeats = np.roll(follows, 1) & (steps.t == np.roll(steps.t, 1))
        rows.refuse("t", repeats, "new in its episode", "give each episode a name of its own")
    return np.where(follows, np.roll(states[0], -1), given)


def weights_of(rows: Rows, cell: list[np.ndarray]) -> np.ndarray:
    """`cell` has the columns that are equal in rows which are outcomes of the same choice."""
    weights = np.ones(len(rows))
    for role in ("likelihood_ratio", "probability"):
        if role in rows:
            factors = rows.numbers(role)
            rows.refuse(role, factors < 0, "a number of at least 0")
            weights *= factors
    if "probability" in rows:
        _require_distributions(rows, cell)
    return weights


def _require_distributions(rows: Rows, cell: list[np.ndarray]) -> None:
    """Rows that were drawn at random already recur as often as they are likely."""
    chances = pd.Series(rows.numbers("probability")).groupby(cell)
    total, n_distinct = (chances.transform(x).to_numpy() for x in ("sum", "nunique"))
    is_wrong = (abs(total - 1) > _ROUNDING) & (n_distinct > 1)
    fix = "if the rows were drawn at random, drop it; if it is a weight, call it likelihood_ratio"
    rows.refuse("probability", is_wrong, "one that sums to 1 over its state and action", fix)


def _stages(rows: Rows) -> np.ndarray:
    t = rows.numbers("t")
    rows.refuse("t", (t < 0) | (t % 1 != 0), "a whole number of at least 0")
    fix = "that makes too long a horizon, so count t from 0 in each episode, or drop the column"
    rows.refuse("t", t > max(_LATEST_STAGE, len(rows)), "a stage", fix)
    return t.astype(np.int64)


def _episodes(rows: Rows, t: np.ndarray | None) -> np.ndarray:
    """Numbered as they first appear. An empty cell is as the one above, as if merged with it."""
    names, sheets = labelled(rows, "episode").codes[0], rows.sheet_numbers
    is_top = np.diff(sheets, prepend=-1) != 0
    rows.refuse("episode", (names < 0) & is_top, "given in the first row")
    if t is not None:
        starts_anew = t <= np.roll(t, 1)
        rows.refuse("episode", (names < 0) & starts_anew, "given where t does not rise")
    names = names[np.maximum.accumulate(np.where(names < 0, 0, np.arange(len(rows))))]
    if _is_counted_by_sheet(names, sheets, t):
        names = sheets * len(rows) + names
    return pd.factorize(names)[0]


def _is_counted_by_sheet(names: np.ndarray, sheets: np.ndarray, t: np.ndarray | None) -> bool:
    """Whether sheets use the same names for different episodes, or an episode only runs on."""
    if not sheets.any():
        return False
    frame = pd.DataFrame({"episode": names, "sheet": sheets})
    if t is None:
        return bool(frame.drop_duplicates("sheet").duplicated("episode").any())
    return bool(frame.assign(t=t).drop_duplicates().duplicated(["episode", "t"]).any())
