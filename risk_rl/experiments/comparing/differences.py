"""Where one policy acts otherwise than another, in the situations that it meets most."""

from typing import NamedTuple

import numpy as np

from risk_rl.model.parts import Parts
from risk_rl.planning.traces import Trace

_MOST_SITUATIONS, _N_BINS = 6, 5
_NOTICEABLE = 0.05  # A real action differs if it does so by this share of its range.
_MOSTLY = 0.05, 0.95  # The quantiles between which a range is said to lie.
_USUAL = 0.5  # The rank of an episode's earnings that is neither good luck nor bad.


class Difference(NamedTuple):
    situation: str
    own: str
    other: str
    share: float  # Of all steps.


class Differences(NamedTuple):
    share: float  # Of the steps in which the two differ.
    commonest: list[Difference]


def differences_in(trace: Trace, heeds_earnings: bool) -> Differences:
    """The trace follows the one, and has asked the other."""
    own, other = (actions.reshape(len(trace.t), -1).astype(float) for actions in trace.actions)
    both = np.vstack([own, other])
    is_whole = not (both % 1).any()
    differs = (abs(own - other) > (0 if is_whole else _NOTICEABLE) * np.ptp(both, axis=0)).any(1)
    if not differs.any():
        return Differences(0.0, [])
    places, names = _places(trace, own - other, np.hstack([own, other]))
    keys = np.column_stack([places, own, other] if is_whole else [places])
    groups = np.unique(keys, axis=0, return_inverse=True)[1].ravel()
    counts = np.bincount(groups[differs])
    found, luck = [], _luck(trace) if heeds_earnings else np.full(len(trace.t), _USUAL)
    for group in np.argsort(-counts, kind="stable")[
        : min(_MOST_SITUATIONS, np.count_nonzero(counts))
    ]:
        steps = differs & (groups == group)
        place = places[steps][0]
        situation = [names[place], *_when(trace.t, luck, steps, places == place)]
        actions = (_action(trace, np.median(x[steps], axis=0), is_whole) for x in (own, other))
        found.append(Difference(", ".join(situation), next(actions), next(actions), steps.mean()))
    return Differences(float(differs.mean()), found)


def _places(
    trace: Trace, changes: np.ndarray, actions: np.ndarray
) -> tuple[np.ndarray, dict[int, str]]:
    """A whole state, or else a range of the part that tells most about the difference."""
    if trace.states.ndim == 1:
        assert trace.layout
        states = np.unique(trace.states).tolist()
        return trace.states, {state: _named(trace.layout.states, state) for state in states}

    def bins_of(values: np.ndarray) -> np.ndarray:
        edges = np.quantile(values, np.arange(1, _N_BINS) / _N_BINS)
        return np.unique(np.searchsorted(edges, values), return_inverse=True)[1]

    def explained(part: int) -> float:
        bins = bins_of(trace.states[:, part])
        return sum(np.sum(np.bincount(bins, x) ** 2 / np.bincount(bins)) for x in changes.T)

    part = max(range(trace.states.shape[1]), key=explained)
    name = trace.layout.coordinates[0].names[part] if trace.layout else f"observation[{part}]"
    values, bins = trace.states[:, part], bins_of(trace.states[:, part])
    typical = [np.median(actions[bins == i], axis=0) for i in range(bins.max() + 1)]
    bins = np.append(0, np.diff(typical, axis=0).any(axis=1).cumsum())[
        bins
    ]  # Like ones are joined.
    if not bins.any():
        return bins, {0: "any state"}
    ranges = {
        i: _span(values[bins == i].min(), values[bins == i].max()) for i in set(bins.tolist())
    }
    return bins, {i: f"{name} {text}" for i, text in ranges.items()}


def _when(t: np.ndarray, luck: np.ndarray, steps: np.ndarray, visits: np.ndarray) -> list[str]:
    """What sets these steps apart from the other visits to their place."""
    first, last = np.quantile(t[steps], _MOSTLY, method="nearest")
    usual_first, usual_last = np.quantile(t[visits], _MOSTLY, method="nearest")
    words = []
    if first > usual_first or last < usual_last or usual_first == usual_last < t.max():
        words.append(f"step{'s' * int(first < last)} {_span(first + 1, last + 1)}")
    low, high = np.quantile(luck[steps], _MOSTLY)
    if high < _USUAL or low > _USUAL:
        words.append(f"after {'bad' if high < _USUAL else 'good'} luck")
    return words


def _luck(trace: Trace) -> np.ndarray:
    """The rank of each step's earnings among those at its t, from 0 to 1."""
    ranks = np.empty(len(trace.t))
    for t in np.unique(trace.t):
        earned = trace.earned[trace.t == t]
        below, up_to = (np.searchsorted(np.sort(earned), earned, x) for x in ("left", "right"))
        ranks[trace.t == t] = (below + up_to) / (2 * len(earned))
    return ranks


def _action(trace: Trace, values: np.ndarray, is_whole: bool) -> str:
    layout = trace.layout
    if layout and not layout.actions.has_grid and trace.actions[0].ndim == 1:
        return _named(layout.actions, int(values[0]))
    names = [f"action[{i}]" if len(values) > 1 else "action" for i in range(len(values))]
    if layout and len(layout.actions.names) == len(values):
        names = list(layout.actions.names)
    about = "" if is_whole else "about "
    return ", ".join(f"{name} {about}{x:.3g}" for name, x in zip(names, values, strict=True))


def _named(parts: Parts, number: int) -> str:
    labels = {name: values[0] for name, values in parts.columns(np.array([number])).items()}
    if len(labels) == 1 and isinstance(word := labels.get("action"), str):
        return word
    return ", ".join(
        f"{k} {x:.4g}" if isinstance(x, float) else f"{k} {x}" for k, x in labels.items()
    )


def _span(low: float, high: float) -> str:
    return " to ".join(dict.fromkeys(f"{x:z.4g}" for x in (low, high)))
