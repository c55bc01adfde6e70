"""Branch and bound, for a problem so small that every (t, state, earned) can be listed.

There the frontier has dents and wide gaps, in which no multiplier finds a policy. With its target
fixed, safety is linear, and a mixture of two policies is the best that any can do: the *bound*.
Where those two disagree most, one branch must take an action and the other may not.
"""

import heapq
from collections.abc import Callable, Iterable
from itertools import count
from typing import NamedTuple, Self

import numpy as np

from risk_rl.compiling import jit
from risk_rl.planning.static.table import ENDED, Table
from risk_rl.planning.thresholds import ThresholdPolicy

_MOST_OUTCOMES = 100_000
_WORK, _MOST_BOUNDS = 3e6, 400  # In outcomes, summed over the bounds that are found.
_DIGITS = 12  # Earnings that agree in so many are the same.
_ROUNDING, _MOST_MULTIPLIERS = 1e-12, 30


class Graph(NamedTuple):
    """Its *nodes* are in the order of t, state and earnings. A leaf has no outcomes."""

    owners: np.ndarray  # Each node's t * states + state, or -1 for a leaf.
    earned: np.ndarray
    initial: np.ndarray
    starts: np.ndarray  # For each node and action, its first entry in the next two.
    following: np.ndarray
    chances: np.ndarray

    @classmethod
    def of(cls, table: Table) -> Self | None:
        """None if it would be too large."""
        horizon, n_states, n_actions = table.allowed.shape
        states = np.flatnonzero(table.initial)
        earned, initial = np.zeros(len(states)), table.initial[states]
        stages, n_nodes, n_outcomes = [], 0, 0
        for t in range(horizon):
            allowed = table.allowed[t, states] & (states != ENDED)[:, None]
            rows = table.first_rows[t] + n_actions * states.clip(0)[:, None] + np.arange(n_actions)
            counts = (np.diff(table.starts)[rows] * allowed).ravel()
            if (n_outcomes := n_outcomes + counts.sum()) > _MOST_OUTCOMES:
                return None
            firsts = table.starts[rows].ravel() - (counts.cumsum() - counts)
            entries = np.repeat(firsts, counts) + np.arange(counts.sum())
            after, rewards = table.next_states[entries], table.rewards[entries]
            if t + 1 == horizon:
                rewards = rewards + table.discount * table.terminal_reward[after]
                after = np.full_like(after, ENDED)
            later = np.repeat(earned.repeat(n_actions), counts) + table.discount**t * rewards
            kept, following = _distinct(after, later)
            n_nodes += len(states)
            owners = np.where(allowed.any(axis=1), t * n_states + states, -1)
            stages.append(
                (owners, earned, counts, n_nodes + following, table.probabilities[entries])
            )
            states, earned = after[kept], later[kept]
        no_outcomes = (
            np.zeros(n_actions * len(states), np.int64),
            np.empty(0, np.int64),
            np.empty(0),
        )
        stages.append((np.full(len(states), -1), earned, *no_outcomes))
        owners, earned, counts, following, chances = map(np.concatenate, zip(*stages, strict=True))
        initial = np.pad(initial, (0, len(owners) - len(initial)))
        return cls(owners, earned, initial, np.append(0, counts.cumsum()), following, chances)

    def policy_of(self, actions: np.ndarray, elsewhere: ThresholdPolicy) -> ThresholdPolicy:
        """Each node's action holds until halfway to the next node."""
        is_inner = self.owners >= 0
        others = ~np.isin(elsewhere.owners, self.owners)
        halfway = (self.earned + np.roll(self.earned, 1)) / 2
        owners = np.append(self.owners[is_inner], elsewhere.owners[others])
        order = np.argsort(owners, kind="stable")
        earned_from = np.append(halfway[is_inner], elsewhere.earned_from[others])[order]
        actions = np.append(actions[is_inner], elsewhere.actions[others])[order]
        entries = owners[order], earned_from, actions
        return ThresholdPolicy.of_entries(elsewhere.n_states, *entries, elsewhere.target).merged()


class _Bound(NamedTuple):
    value: float
    kept_value: float  # The objective of the policy that keeps the floor,
    kept: np.ndarray  # and its actions.
    node: int  # To branch on. -1 if the bound is that policy's own.
    action: int


def best_actions(
    graph: Graph,
    payoffs: Iterable[np.ndarray],
    level: float,
    known: float,
    tolerance: Callable[[float], float],
) -> np.ndarray | None:
    """For each node; or None if nothing is found that beats the `known` objective.

    Each of the `payoffs` is (nodes, 2): a leaf's worth to the objective, and to the floor.
    """
    allowed = (np.diff(graph.starts) > 0).reshape(len(graph.owners), -1)
    best, waiting, order = None, list[tuple](), count()

    def add(payoff: np.ndarray, allowed: np.ndarray) -> None:
        nonlocal best, known
        bound = _Bound(*_bound(graph, payoff, allowed, level))
        if bound.kept_value > known:
            best, known = bound.kept, bound.kept_value
        if bound.node >= 0:
            heapq.heappush(waiting, (-bound.value, next(order), bound, payoff, allowed))

    for payoff in payoffs:
        add(payoff, allowed)
    for _ in range(min(int(_WORK / len(graph.chances)), _MOST_BOUNDS) // 2):
        if not waiting or -waiting[0][0] <= known + tolerance(known):
            break
        *_, bound, payoff, allowed = heapq.heappop(waiting)
        is_it = np.arange(allowed.shape[1]) == bound.action
        for left in (is_it, ~is_it):
            narrowed = allowed.copy()
            narrowed[bound.node] &= left
            add(payoff, narrowed)
    return best


def _distinct(states: np.ndarray, earned: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """One of each, in order, and which of those each is."""
    rounded = np.round(earned / (abs(earned).max(initial=0) or 1.0), _DIGITS)
    return np.unique(states + 1j * rounded, return_index=True, return_inverse=True)[1:]


@jit
def _bound(
    graph: Graph, payoff: np.ndarray, allowed: np.ndarray, level: float
) -> tuple[float, float, np.ndarray, int, int]:
    enough = level - _ROUNDING * abs(level)
    missed, missed_at = _best_for(graph, payoff, allowed, 1.0, _ROUNDING)
    if missed_at[1] >= enough:
        return missed_at[0], missed_at[0], missed, -1, 0
    kept, kept_at = _best_for(graph, payoff, allowed, _ROUNDING, 1.0)
    if kept_at[1] < enough:
        return -np.inf, -np.inf, kept, -1, 0
    multiplier = 0.0
    for _ in range(_MOST_MULTIPLIERS):
        multiplier = (missed_at[0] - kept_at[0]) / (kept_at[1] - missed_at[1])
        actions, at = _best_for(graph, payoff, allowed, 1.0, multiplier)
        gain = at[0] - kept_at[0] + multiplier * (at[1] - kept_at[1])
        if gain <= _ROUNDING * (abs(at[0]) + multiplier * abs(at[1])):
            break
        if at[1] >= enough:
            kept, kept_at = actions, at
        else:
            missed, missed_at = actions, at
    node = _heaviest_difference(graph, kept, missed)
    return kept_at[0] + multiplier * (kept_at[1] - level), kept_at[0], kept, node, missed[node]


@jit
def _best_for(
    graph: Graph, payoff: np.ndarray, allowed: np.ndarray, first: float, second: float
) -> tuple[np.ndarray, tuple[float, float]]:
    """The actions with the best weighted sum of the two payoffs, and the mean of each."""
    values, actions = payoff.copy(), np.zeros(len(allowed), np.int64)
    objective = bounded = 0.0
    for node in range(len(allowed) - 1, -1, -1):
        best = -np.inf
        for action in range(allowed.shape[1]):
            if allowed[node, action]:
                row, one, other = node * allowed.shape[1] + action, 0.0, 0.0
                for i in range(graph.starts[row], graph.starts[row + 1]):
                    one += graph.chances[i] * values[graph.following[i], 0]
                    other += graph.chances[i] * values[graph.following[i], 1]
                if first * one + second * other > best:
                    best, actions[node] = first * one + second * other, action
                    values[node, 0], values[node, 1] = one, other
        objective += graph.initial[node] * values[node, 0]
        bounded += graph.initial[node] * values[node, 1]
    return actions, (objective, bounded)


@jit
def _heaviest_difference(graph: Graph, one: np.ndarray, other: np.ndarray) -> int:
    """The likeliest node at which two policies first part."""
    n_actions, reached = (len(graph.starts) - 1) // len(one), graph.initial.copy()
    heaviest, most = -1, 0.0
    for node in range(len(one)):
        if one[node] == other[node]:
            row = node * n_actions + one[node]
            for i in range(graph.starts[row], graph.starts[row + 1]):
                reached[graph.following[i]] += reached[node] * graph.chances[i]
        elif reached[node] > most:
            heaviest, most = node, reached[node]
    return heaviest
