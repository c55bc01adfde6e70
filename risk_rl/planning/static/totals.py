"""The distribution of a policy's total reward on a table, found by following every branch forward.

A *branch* is a state and an amount earned, with the chance of being there. Where the branches stay
few, the result is exact. Otherwise they are thinned at random, in a way that adds no bias.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from risk_rl.compiling import borrow, jit
from risk_rl.planning.static.caution import Caution
from risk_rl.planning.static.curves import ROUNDING
from risk_rl.planning.static.exponential import solve_entropic
from risk_rl.planning.static.table import ENDED, Table, entries_at, reward_at
from risk_rl.planning.thresholds import ThresholdPolicy, action_at

# The outcomes to follow over all stages, at full effort. Each takes some tens of nanoseconds.
_EXACT_WORK, _SAMPLE_WORK = 2e7, 5e5
_MOST_EXACT = 1e6  # Outcomes in one stage, so that a hopeless attempt ends soon.
_FEWEST_SAMPLED = 128  # Branches.


class Branches(NamedTuple):
    states: np.ndarray
    earned: np.ndarray
    chances: np.ndarray


def exact_totals(table: Table, policy: ThresholdPolicy, effort: float = 1.0) -> Branches | None:
    """None if there are too many to list. `effort` scales the work that it may take."""
    most_outcomes = effort * min(_EXACT_WORK / len(table.allowed), _MOST_EXACT)
    most = max(most_outcomes / _outcomes_per_cell(table), table.allowed.shape[1])
    branches = _starts(table)
    for t in range(len(table.allowed)):
        if len(branches.states) > most:
            return None
        branches = _merged(_next_branches(table, policy, t, branches))
    return branches


def sampled_totals(
    table: Table, policy: ThresholdPolicy, rng: np.random.Generator, effort: float = 1.0
) -> Branches:
    """Far more precise than as many plain episodes, and it misses no rare disaster."""
    most = effort * _SAMPLE_WORK / len(table.allowed) / _outcomes_per_cell(table)
    most = max(most, _FEWEST_SAMPLED)
    to_come = _means_to_come(table, policy)
    branches = _starts(table)
    for t in range(len(table.allowed)):
        if len(branches.states) > most:
            forecasts = branches.earned + table.discount**t * to_come[t, branches.states]
            branches = _thinned(branches, forecasts, most, rng)
        branches = _next_branches(table, policy, t, branches)
    return branches


def some_branches(
    table: Table, policy: ThresholdPolicy, n: int, rng: np.random.Generator
) -> Iterator[Branches]:
    """Before each stage, n that are equally likely."""
    branches = _starts(table)
    for t in range(len(table.allowed)):
        drawn = rng.choice(len(branches.states), n, p=branches.chances / branches.chances.sum())
        yield (branches := Branches(branches.states[drawn], branches.earned[drawn], np.ones(n)))
        branches = _next_branches(table, policy, t, branches)


def _starts(table: Table) -> Branches:
    states = np.flatnonzero(table.initial)
    return Branches(states, np.zeros(len(states)), table.initial[states])


def _next_branches(table: Table, policy: ThresholdPolicy, t: int, branches: Branches) -> Branches:
    return Branches(*_branch_out(table, policy, t, table.discount**t, branches))


def _means_to_come(table: Table, policy: ThresholdPolicy) -> np.ndarray:
    """(horizon, states + 1), roughly: they only say which branches are alike."""
    scores = solve_entropic(table.restricted_to(policy.first_actions), 0.0, Caution()).scores
    means = np.nan_to_num(scores.max(axis=2), neginf=0.0)
    return np.pad(means, ((0, 0), (0, 1)))  # For ENDED.


def _outcomes_per_cell(table: Table) -> float:
    return len(table.rewards) / max(int(np.count_nonzero(np.diff(table.starts))), 1) or 1.0


def _merged(branches: Branches) -> Branches:
    """Sorted by state and then by earnings, with equal branches joined."""
    order = np.argsort(branches.earned)
    narrow_states = branches.states.astype(np.min_scalar_type(-branches.states.max() - 2))
    order = order[np.argsort(narrow_states[order], kind="stable")]  # Quickest on a narrow type.
    states, earned, chances = (column[order] for column in branches)
    differs = (np.diff(states) != 0) | (np.diff(earned) > ROUNDING * abs(earned[1:]))
    firsts = np.flatnonzero(np.append(True, differs))
    return Branches(states[firsts], earned[firsts], np.add.reduceat(chances, firsts))


def _thinned(
    branches: Branches, forecasts: np.ndarray, most: float, rng: np.random.Generator
) -> Branches:
    """Stratified sampling: of each run of like forecasts, one branch takes all their chance."""
    order = np.argsort(forecasts)
    chances = branches.chances[order]
    # Half of the strata go by the root of the chance below, which makes them finest in the tail.
    by_chance = np.sqrt(np.cumsum(chances))
    # The others go by the gaps, which sets outliers apart.
    gaps = np.diff(forecasts[order], prepend=forecasts[order[0]])
    by_gaps = np.cumsum(np.sqrt(chances * gaps))
    levels = (by_chance + by_gaps / (by_gaps[-1] or 1.0)) * most / 2
    firsts = np.flatnonzero(np.diff(np.floor(levels), prepend=-1))
    totals = np.add.reduceat(chances, firsts)
    drawn = order[_draw_from_strata(chances, firsts, totals * rng.random(len(firsts)))]
    return Branches(branches.states[drawn], branches.earned[drawn], totals)


@jit
def _draw_from_strata(chances: np.ndarray, firsts: np.ndarray, luck: np.ndarray) -> np.ndarray:
    """In each stratum, the branch at which the sum of its chances passes its `luck`."""
    drawn = np.empty(len(firsts), np.int64)
    for stratum, first in enumerate(firsts):
        end = firsts[stratum + 1] if stratum + 1 < len(firsts) else len(chances)
        i, left = first, luck[stratum] - chances[first]
        while left > 0 and i + 1 < end:
            i += 1
            left -= chances[i]
        drawn[stratum] = i
    return drawn


@jit
def _branch_out(
    table: Table, policy: ThresholdPolicy, t: int, weight: float, branches: Branches
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """One new branch for each outcome of each branch's action. One that has ended stays."""
    table, policy, branches = borrow((table, policy, branches))
    actions, n = np.full(len(branches.states), ENDED), 0
    for i, state in enumerate(branches.states):
        if state != ENDED:
            action = action_at(policy, t, state, branches.earned[i])
            if table.allowed[t, state, action]:
                actions[i] = action
        n += 1 if actions[i] == ENDED else len(entries_at(table, t, state, actions[i]))

    states, earned, chances = np.empty(n, np.int64), np.empty(n), np.empty(n)
    n = 0
    for i, state in enumerate(branches.states):
        if actions[i] == ENDED:
            states[n], earned[n], chances[n] = ENDED, branches.earned[i], branches.chances[i]
            n += 1
            continue
        for entry in entries_at(table, t, state, actions[i]):
            states[n] = table.next_states[entry]
            earned[n] = branches.earned[i] + weight * reward_at(table, t, entry)
            chances[n] = branches.chances[i] * table.probabilities[entry]
            n += 1
    return states, earned, chances
