"""From an env's numbers for states and actions to a policy's, by what they mean.

A `Dict` may list its keys in another order, and a log knows its states by their labels.
"""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from risk_rl.envs.spaces import Spaces
from risk_rl.model.labels import Lookup
from risk_rl.model.parts import Parts

UNKNOWN = -1


class Translation(NamedTuple):
    states: np.ndarray  # For each of the env's, the policy's number, or UNKNOWN.
    actions: np.ndarray  # For each of the policy's, the env's number, or UNKNOWN.


def translation_for(
    own: Spaces, env: Spaces, is_from_log: bool, visits: np.ndarray | None = None
) -> Translation | None:
    """None where the two number alike, or where only numbers can say what is meant.

    `visits` (..., states, actions) says what a log really holds, where that is known.
    """
    is_alike = (own.n_states, own.n_actions) == (env.n_states, env.n_actions)
    if own.layout == env.layout or env.layout.has_grid:
        return None
    if env.has_time and is_alike and all(parts.is_numbered for parts in own.layout):
        return None  # A model's env shows numbers, whatever its labels.
    if is_from_log and own.has_time:
        logged = (None, None) if visits is None else np.nonzero(visits)[-2:]
        states, actions = map(_by_labels, own.layout, env.layout, logged)
        if (states == UNKNOWN).all() or (actions == UNKNOWN).all():
            raise ValueError(
                f"the log's labels are none of the env's, which has {env}; log states and actions "
                "as the env shows and takes them"
            )
    elif own.has_time or env.has_time or {*own.layout.states.names} != {*env.layout.states.names}:
        return None
    else:
        states, actions = (_by_values(*pair) for pair in zip(own.layout, env.layout, strict=True))
        if (states == UNKNOWN).any() or own.n_actions != np.count_nonzero(actions != UNKNOWN):
            raise ValueError(f"the policy is for {own}, and the env has {env}")
    to_env = np.full(own.n_actions, UNKNOWN)
    to_env[actions[actions != UNKNOWN]] = np.flatnonzero(actions != UNKNOWN)
    return Translation(states, to_env)


def _by_values(own: Parts, env: Parts) -> np.ndarray:
    """Own numbers for the env's. Both are a Gymnasium space's, so their labels are ranges."""
    if {*own.names} != {*env.names}:
        return np.arange(env.size) if own.size == env.size else np.full(env.size, UNKNOWN)
    columns, numbers = env.columns(np.arange(env.size)), np.zeros(env.size, np.int64)
    is_known = np.ones(env.size, bool)
    for name, values in zip(own.names, own.labels, strict=True):
        is_known &= (columns[name] >= values.start) & (columns[name] < values.stop)
        numbers = numbers * len(values) + columns[name] - values.start
    return np.where(is_known, numbers, UNKNOWN)


def _by_labels(own: Parts, env: Parts, logged: np.ndarray | None) -> np.ndarray:
    """A log holds what the env shows, unless the env's numbers explain more of what is `logged`."""
    columns = [column.tolist() for column in env.columns(np.arange(env.size)).values()]
    shown = columns[0] if len(columns) == 1 else list(zip(*columns, strict=True))
    lookup = Lookup(own)

    def read_as(labels: Sequence[Hashable]) -> np.ndarray:
        return np.array([UNKNOWN if (i := lookup.get(x)) is None else i for x in labels])

    if logged is None:  # A numbered log has every number up to its highest, and surely that one.
        logged = np.arange(own.size)[-1 if own.is_numbered else 0 :]
    by_sight, by_number = read_as(shown), read_as(range(env.size))
    n_seen, n_numbered = (np.isin(logged, reading).sum() for reading in (by_sight, by_number))
    return by_sight if n_seen >= n_numbered else by_number
