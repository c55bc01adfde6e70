"""The distribution of a policy's total reward on a table, found by following every branch forward.

A *branch* is a state and an amount earned, with the chance of being there. Where the branches stay
few, the result is exact. Otherwise they are thinned at random, in a way that adds no bias.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from risk_rl.compiling import borrow, jit
from risk_rl.planning.static.curves import ROUNDING
from risk_rl.planning.static.table import ENDED, Table, entries_at, reward_at
from risk_rl.planning.thresholds import ThresholdPolicy, action_at

# The outcomes to follow over all stages, each of which takes about a tenth of a microsecond.
_EXACT_WORK, _SAMPLE_WORK = 2e7, 1e6
_MOST_EXACT = 1e6  # Outcomes in one stage, so that a hopeless attempt ends soon.
_FEWEST_SAMPLED = 256  # Branches.


class Branches(NamedTuple):
    states: np.ndarray
    earned: np.ndarray
    chances: np.ndarray


def exact_totals(table: Table, policy: ThresholdPolicy) -> Branches | None:
    """None if there are too many to list."""
    most = min(_EXACT_WORK / len(table.allowed), _MOST_EXACT) / _outcomes_per_cell(table)
    most = max(most, np.count_nonzero(table.initial), table.allowed.shape[1])
    return _follow(table, policy, lambda branches: branches if len(branches[0]) <= most else None)


def sampled_totals(table: Table, policy: ThresholdPolicy, rng: np.random.Generator) -> Branches:
    """Far more precise than as many plain episodes, and it misses no rare disaster."""
    most = max(_SAMPLE_WORK / len(table.allowed) / _outcomes_per_cell(table), _FEWEST_SAMPLED)
    found = _follow(table, policy, lambda branches: _thinned(branches, most, rng))
    assert found
    return found


def _follow(
    table: Table, policy: ThresholdPolicy, limit: Callable[[Branches], Branches | None]
) -> Branches | None:
    starts = np.flatnonzero(table.initial)
    branches = Branches(starts, np.zeros(len(starts)), table.initial[starts])
    for t in range(len(table.allowed)):
        if (kept := limit(branches)) is None:
            return None
        branches = _merged(Branches(*_branch_out(table, policy, t, table.discount**t, kept)))
    return branches


def _outcomes_per_cell(table: Table) -> float:
    return len(table.rewards) / max(np.count_nonzero(np.diff(table.starts)), 1) or 1.0


def _merged(branches: Branches) -> Branches:
    """Sorted by state and then by earnings, with equal branches joined."""
    order = np.argsort(branches.earned)
    narrow_states = branches.states.astype(np.min_scalar_type(-branches.states.max() - 2))
    order = order[np.argsort(narrow_states[order], kind="stable")]  # Quickest on a narrow type.
    states, earned, chances = (column[order] for column in branches)
    differs = (np.diff(states) != 0) | (np.diff(earned) > ROUNDING * abs(earned[1:]))
    firsts = np.flatnonzero(np.append(True, differs))
    return Branches(states[firsts], earned[firsts], np.add.reduceat(chances, firsts))


def _thinned(branches: Branches, most: float, rng: np.random.Generator) -> Branches:
    """Stratified sampling: of each run of neighbours, one is drawn, and takes all their chance."""
    states, earned, chances = branches
    if len(states) <= most:
        return branches
    is_new_state = np.diff(states) != 0
    gaps = np.where(is_new_state, 0.0, np.diff(earned))
    # Half of the strata go by chance, and half by the gaps too, which sets outliers apart.
    spreads = np.sqrt(chances[1:] * gaps)
    levels = np.cumsum(chances[1:] + spreads / (spreads.sum() or 1.0)) * most / 2
    is_new_level = np.diff(np.floor(levels), prepend=0) != 0
    firsts = np.flatnonzero(np.append(True, is_new_state | is_new_level))
    totals = np.add.reduceat(chances, firsts)
    drawn = _draw_from_strata(chances, firsts, totals * rng.random(len(firsts)))
    return Branches(states[drawn], earned[drawn], totals)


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
