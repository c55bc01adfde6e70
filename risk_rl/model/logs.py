"""Logged transitions, as numbers that the learners and `Model.from_transitions` can use."""

import hashlib
import unicodedata
import warnings
from dataclasses import dataclass, fields, replace
from functools import cached_property
from numbers import Real
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np

from risk_rl.checks import whole_number
from risk_rl.model.columns import Transitions, columns_of
from risk_rl.model.outcomes import Outcomes, tabulate
from risk_rl.model.parts import Layout, Parts

if TYPE_CHECKING:
    import pandas as pd

_FLAGS = dict.fromkeys(("1", "1.0", "true", "yes", "y", "t"), True)
_FLAGS |= dict.fromkeys(("0", "0.0", "false", "no", "n", "f"), False)


class Entries(NamedTuple):
    """Weighted outcomes in any order. A cell is a flat index into (stages, states, actions)."""

    cells: np.ndarray
    next_states: np.ndarray
    rewards: np.ndarray
    weights: np.ndarray

    @classmethod
    def idle(cls, is_idle: np.ndarray) -> Self:
        """Each marked cell stays put for nothing."""
        cells = np.flatnonzero(is_idle)
        _, states, _ = np.unravel_index(cells, is_idle.shape)
        return cls(cells, states, np.zeros(len(cells)), np.ones(len(cells)))

    @classmethod
    def joined(cls, *several: "Entries") -> Self:
        return cls(*map(np.concatenate, zip(*several, strict=True)))

    def take(self, which: np.ndarray) -> Self:
        return type(self)(*(column[which] for column in self))

    def counts(self, shape: tuple[int, ...]) -> np.ndarray:
        return np.bincount(self.cells, minlength=int(np.prod(shape))).reshape(shape)

    def outcomes(self, shape: tuple[int, ...], has_stand_in: bool) -> Outcomes:
        """Equal entries are merged."""
        ordered = self.take(np.lexsort((self.rewards, self.cells * shape[1] + self.next_states)))
        differs = np.any([np.diff(column) != 0 for column in ordered[:3]], axis=0)
        firsts = np.flatnonzero(np.append(True, differs))
        cells, next_states, rewards, _ = ordered.take(firsts)
        weights = np.add.reduceat(ordered.weights, firsts)
        chances = weights / np.bincount(cells, weights)[cells]
        table = tabulate(shape[0], Layout.of(*shape[1:]), cells, chances, next_states, rewards)
        return table._replace(has_stand_in=has_stand_in)


@dataclass(frozen=True, eq=False)
class Log:
    horizon: int
    layout: Layout
    t: np.ndarray | None  # Without it, every row holds for every stage.
    state: np.ndarray
    action: np.ndarray
    reward: np.ndarray
    next_state: np.ndarray  # Where a row has none, its own state.
    terminated: np.ndarray
    likelihood_ratio: np.ndarray
    is_first: np.ndarray  # Whether the row begins an episode.
    episode: np.ndarray  # A rising number, shared by the rows that belong together.

    def __len__(self) -> int:
        return len(self.state)

    @cached_property
    def digest(self) -> str:
        """The same for the same steps, in any order and from any kind of file."""
        rewards = self.reward.astype(np.float32) + 0.0  # Text loses the last digits, and -0.
        steps = np.array([self.state, self.action, self.next_state, rewards], "<f8")
        return hashlib.sha256(steps[:, np.lexsort(steps)].tobytes()).hexdigest()

    def take(self, rows: np.ndarray) -> Self:
        """Some of its rows, by number or by mask. The horizon and the layout stay."""
        columns = {field.name: getattr(self, field.name) for field in fields(self)}
        return replace(
            self, **{k: x[rows] for k, x in columns.items() if isinstance(x, np.ndarray)}
        )

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.horizon, self.layout.states.size, self.layout.actions.size

    @property
    def stages(self) -> np.ndarray:
        return np.zeros_like(self.state) if self.t is None else self.t

    @property
    def has_labels(self) -> bool:
        return not all(parts.is_numbered for parts in self.layout)

    def starts(self) -> np.ndarray:
        """The share of its episodes that start in each state."""
        if not self.is_first.any():
            raise ValueError("no row has t = 0; count t from 0, or pass initial_state=...")
        return np.bincount(self.state[self.is_first], minlength=self.shape[1]) / self.is_first.sum()

    def usual_actions(self) -> np.ndarray:
        """For each state, the action logged most there, or else anywhere."""
        counts = np.zeros(self.shape[1:])
        np.add.at(counts, (self.state, self.action), 1)
        return np.argmax(counts + counts.sum(axis=0) / (2 * len(self.state)), axis=1)

    def warn_of_blind(self, has_rows: np.ndarray) -> None:
        """`has_rows` (horizon, states, actions) is where there is any step to go by."""
        is_logged = np.asarray(has_rows.any(axis=2))
        goes_on = np.vstack([is_logged[1:], np.ones_like(is_logged[0])])
        if n_blind := np.sum(~goes_on[self.stages, self.next_state] & ~self.terminated):
            warnings.warn(
                f"{n_blind} logged steps lead to a (t, state) in which nothing was logged, and it "
                "is taken to be worth 0; log more data, or mark final steps as terminated",
                stacklevel=3,
            )

    def entries(self) -> tuple[Entries, tuple[int, int, int]]:
        """One for each row, and the (stages, states, actions) that their cells count in.

        If an episode ends in a state where others go on, a last state stands in for its end.
        """
        _, n_states, n_actions = self.shape
        needs_stand_in = self.terminated & np.isin(self.next_state, self.state)
        n_stages = 1 if self.t is None else self.horizon
        shape = n_stages, n_states + int(needs_stand_in.any()), n_actions
        cells = np.ravel_multi_index((self.stages, self.state, self.action), shape)
        next_states = np.where(needs_stand_in, n_states, self.next_state)
        return Entries(cells, next_states, self.reward, self.likelihood_ratio), shape

    def outcomes(self) -> Outcomes:
        """Each cell's rows. A state with none stays put for nothing, as does a last stand-in."""
        entries, shape = self.entries()
        n_states = self.shape[1]
        has_rows = entries.counts(shape) > 0
        self.warn_of_blind(np.broadcast_to(has_rows[:, :n_states], self.shape))
        is_idle = np.asarray(~has_rows.any(axis=2, keepdims=True) & has_rows.any(axis=(0, 1)))
        is_idle[:, n_states:] = True
        return Entries.joined(entries, Entries.idle(is_idle)).outcomes(shape, shape[1] > n_states)


def read_log(
    transitions: Transitions, horizon: int | None, n_states: int | None, n_actions: int | None
) -> Log:
    """The sizes are as given, or else the least that hold the log."""
    columns = columns_of(transitions)
    if "episode" in columns:  # Several may have been logged at once.
        keys = [_numbers(columns["t"], "whole")] if "t" in columns else []
        order = np.lexsort([*keys, columns["episode"].factorize()[0]])
        columns = {role: column.iloc[order] for role, column in columns.items()}
    n = len(columns["state"])
    t = _numbers(columns["t"], "whole").astype(np.int64) if "t" in columns else None
    flags = {
        role: _flags(columns[role])
        for role in ("terminated", "truncated", "done")
        if role in columns
    }
    truncated = flags.get("truncated", np.zeros(n, bool))
    terminated = flags.get("terminated", flags.get("done", np.zeros(n, bool)) & ~truncated)

    is_last = np.any([np.arange(n) == n - 1, *flags.values()], axis=0)
    if "episode" in columns:
        is_last[:-1] |= np.diff(columns["episode"].factorize()[0]) != 0
    elif t is not None:
        is_last[:-1] |= np.diff(t) != 1
    if "next_state" not in columns and not (flags or "episode" in columns or t is not None):
        raise ValueError(
            "the transitions lack the columns ['next_state']; without it, rows must be in order, "
            "and have t, episode or done to say where episodes end"
        )
    (state, after), states = _numbered(
        "state", n_states, columns["state"], columns.get("next_state")
    )
    (action, _), actions = _numbered("action", n_actions, columns["action"], None)
    # A row with no next state leads to the row after it, if its episode is known to go on.
    follows = (after < 0) & ~is_last & bool(flags or "episode" in columns or t is not None)
    after = np.where(follows, np.roll(state, -1), after)
    is_cut = (after < 0) & truncated & ~terminated
    if is_cut.any():
        warnings.warn(
            f"{is_cut.sum()} truncated rows have no next state, and are left out", stacklevel=3
        )
    terminated, after = terminated | (after < 0), np.where(after < 0, state, after)

    is_last |= terminated | (after != np.roll(state, -1))
    is_first = np.roll(is_last, 1) if t is None else t == 0
    if "episode" in columns:
        episode = columns["episode"].factorize(use_na_sentinel=False)[0]
    else:
        episode = np.cumsum(np.roll(is_last, 1))
    if t is None and horizon is None and "episode" in columns:
        horizon = int(columns["episode"].value_counts().max())
    if t is None and horizon is None:
        raise ValueError("the transitions have no column t, so pass horizon=...")
    least = 1 if t is None else int(t.max()) + 1
    horizon = whole_number("horizon", least if horizon is None else horizon, least)
    ratios = (
        _numbers(columns["likelihood_ratio"], "ratio")
        if "likelihood_ratio" in columns
        else np.ones(n)
    )
    kept = (ratios > 0) & ~is_cut
    if not kept.any():
        raise ValueError("none of the transitions can be used")
    reward = _numbers(columns["reward"], "finite")
    rows: tuple = t, state, action, reward, after, terminated, ratios, is_first, episode
    return Log(horizon, Layout(states, actions), *rows).take(kept)


def _numbered(
    what: str, size: int | None, column: "pd.Series", after: "pd.Series | None"
) -> tuple[np.ndarray, Parts]:
    """(2, rows) numbers for the two columns, with -1 where `after` has none, and what they mean."""
    import pandas as pd

    _refuse(column, column.isna().to_numpy(), "given")
    both = pd.concat([column, column[:0] if after is None else after]).astype(object)
    both = both.map(_as_label, na_action="ignore")
    codes, labels = pd.factorize(both.to_numpy(object))
    if all(isinstance(label, Real) for label in labels):
        _refuse(
            both.rename(what),
            np.array([*(x % 1 != 0 for x in labels), False])[codes],
            "a whole number or a label",
        )
    if all(isinstance(label, int) and label >= 0 for label in labels):
        places, least = np.array(labels, np.int64), max(labels) + 1
        parts = Parts.of(what, whole_number(f"n_{what}s", least if size is None else size, least))
    else:
        _warn_of_lookalikes(what, labels)
        ordered = sorted(labels, key=lambda x: (0, x) if isinstance(x, Real) else (1, str(x)))
        places, parts = (
            pd.Index(ordered, dtype=object).get_indexer(labels),
            Parts.listed({what: ordered}),
        )
        if size not in (None, len(ordered)):
            raise ValueError(f"n_{what}s={size}, but the log has {len(ordered)} labels for {what}s")
    numbers = np.append(places, -1)[codes]
    return np.pad(numbers, (0, 2 * len(column) - len(numbers)), constant_values=-1).reshape(
        2, -1
    ), parts


def _warn_of_lookalikes(what: str, labels: np.ndarray) -> None:
    seen: dict[str, object] = {}
    for label in labels:
        twin = seen.setdefault(unicodedata.normalize("NFKC", str(label)).casefold(), label)
        if twin != label:
            warnings.warn(
                f"{twin!r} and {label!r} count as two {what}s; spell them alike if they are one",
                stacklevel=5,
            )


def _as_label(value: Any) -> object:
    """A whole number however it is written, or else a number or text."""
    value = (
        value.item() if isinstance(value, np.ndarray | np.generic) and value.size == 1 else value
    )
    try:
        number = float(value)
    except (TypeError, ValueError):
        is_sequence = isinstance(value, np.ndarray | list | tuple)
        return str(tuple(np.ravel(value).tolist()) if is_sequence else value).strip()
    return int(number) if number.is_integer() else number


def _numbers(column: "pd.Series", kind: str) -> np.ndarray:
    import pandas as pd

    values = pd.to_numeric(column, errors="coerce").to_numpy(float, na_value=np.nan)
    usable, rule = np.isfinite(values), "finite, and written like -1234.5"
    if kind != "finite":
        usable &= (values >= 0) & ((values == np.floor(values)) | (kind == "ratio"))
        rule = f"a {'whole ' * (kind == 'whole')}number of at least 0"
    _refuse(column, ~usable, rule)
    return values


def _flags(column: "pd.Series") -> np.ndarray:
    flags = (
        column.astype(object)
        .where(column.notna(), 0)
        .astype(str)
        .str.strip()
        .str.lower()
        .map(_FLAGS)
    )
    _refuse(column, flags.isna().to_numpy(), "true or false")
    return flags.to_numpy(bool)


def _refuse(column: "pd.Series", is_bad: np.ndarray, rule: str) -> None:
    for row, value in column[is_bad].items():
        raise ValueError(f"in row {row}, {column.name} must be {rule}, got {value!r}")
