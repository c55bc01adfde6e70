"""What a black box's training episodes do. Each follows one *guide*, a policy made for exploring.

Most follow the best policy of an optimist, who hopes most of what was tried least. While some
states are still unfamiliar, others ignore the rewards and seek those states out, which is how a
distant goal is found.
"""

from enum import IntEnum
from functools import cached_property
from typing import NamedTuple

import numpy as np

from risk_rl.agents.static.experience import Experience, reward_span
from risk_rl.compiling import inline, jit
from risk_rl.planning.static.caution import Caution
from risk_rl.planning.static.exponential import solve_entropic
from risk_rl.planning.static.objectives import Objective
from risk_rl.planning.static.search import Search
from risk_rl.planning.static.surplus import points_within, work_per_point
from risk_rl.planning.thresholds import ThresholdPolicy, action_at

# The optimist's standard errors: see `Caution`. They were chosen on benchmarks/static.py.
_CHOOSING, _CARRIED = 3.0, 0.75
_FAMILIAR = 10  # Visits to a state.
# The share of curious episodes is this many times that of unfamiliar states, up to the limit.
_CURIOSITY, _MOST_CURIOUS = 5.0, 0.25
# The guides are made anew when the experience has grown by the first share, or by up to the second
# where that takes long.
_GROWTH = 0.04, 0.25
_FEWEST_STEPS = 20  # Between two sets of guides, so that the first episodes are not all planning.
# Making guides takes as long as this many steps of a quick env: at least, and for each cell.
_STEPS_PER_PLANNING, _STEPS_PER_CELL = 500, 0.05
_WORK_PER_STEP = 1500  # Outcomes at one point, which take as long as a step.
_LEAST_WORK = 2e6  # That a guide may always take.
_FEWEST_POINTS, _MOST_POINTS = 24, 64  # Where not even the fewest can be had, it is risk-neutral.


class Guide(IntEnum):
    OPTIMIST = 0
    OPTIMIST_WITHOUT_CLOCK = 1
    CURIOUS = 2


class Directions(NamedTuple):
    policy: ThresholdPolicy
    known: np.ndarray  # (horizon, states, actions): the cells that it could choose from.


class Guides:
    """Those of one `experience`, of `n_steps`. Each is planned when it is first followed."""

    def __init__(self, experience: Experience, objective: Objective, n_steps: int) -> None:
        self.experience, self._objective, self._n_steps = experience, objective, n_steps
        self._planned: dict[int, Directions] = {}

    def pick(self, luck: float) -> Guide:
        """For a new episode. `luck` is uniform on [0, 1)."""
        if luck < self._curious_share:
            return Guide.CURIOUS
        if luck > (1 + self._curious_share) / 2 and self.experience.has_clock:
            return Guide.OPTIMIST_WITHOUT_CLOCK
        return Guide.OPTIMIST

    def directions(self, guide: int) -> Directions:
        if guide not in self._planned:
            self._planned[guide] = self._plan(guide)
        return self._planned[guide]

    @cached_property
    def lifetime(self) -> int:
        """The steps until it is worth making new ones."""
        work = _MOST_POINTS * work_per_point(self.experience.table(heeds_clock=False)).sum()
        n_cells = self.experience.feasible.size
        cost = _STEPS_PER_PLANNING + _STEPS_PER_CELL * n_cells + work / _WORK_PER_STEP
        shortest, longest = (share * self._n_steps for share in _GROWTH)
        return int(np.clip(cost, shortest, longest + _FEWEST_STEPS))

    @cached_property
    def _curious_share(self) -> float:
        atoms = self.experience.contents.atoms
        _, n_states, n_actions = self.experience.feasible.shape
        visits = np.bincount(atoms["cell"] // n_actions % n_states, atoms["weight"])
        n_seen = int(np.count_nonzero(visits))
        n_unfamiliar = n_seen - int(np.count_nonzero(visits >= _FAMILIAR))
        return min(_CURIOSITY * n_unfamiliar / max(n_seen, 1), _MOST_CURIOUS)

    def _plan(self, guide: int) -> Directions:
        table = self.experience.table(heeds_clock=guide == Guide.OPTIMIST)
        if guide == Guide.CURIOUS:
            bonuses = np.repeat(table.counts, np.diff(table.starts)) ** -0.5
            actions = solve_entropic(table._replace(rewards=bonuses), 0.0, Caution()).policy
            return Directions(ThresholdPolicy.of_table(actions), table.allowed)
        work = _LEAST_WORK + _WORK_PER_STEP * self.lifetime
        n_points = min(points_within(table, work), _MOST_POINTS)
        search = Search(table, Caution(_CHOOSING, _CARRIED, reward_span(table) or 1.0), n_points)
        if n_points < _FEWEST_POINTS:
            return Directions(search.neutral_policy, table.allowed)
        return Directions(self._objective.policies(search)[0], table.allowed)


@jit
def guided_action(
    policy: ThresholdPolicy,
    known: np.ndarray,
    t: int,
    state: int,
    earned: float,
    allowed: np.ndarray,
    explores: bool,
    visits: np.ndarray,
    forbidden: np.ndarray,
) -> int:
    """An action that nothing is known of; else the guide's, or when exploring the one tried least.

    `visits` has a last row for all stages together.
    """
    least_tried, fewest = 0, (True, np.inf, np.inf)
    for action in range(len(allowed)):
        is_known = known[t, state, action] or visits[t, state, action] > 0
        tries = is_known, float(visits[t, state, action]), float(visits[-1, state, action])
        if allowed[action] and tries < fewest:
            least_tried, fewest = action, tries
    are_all_known = fewest[0]
    action = action_at(policy, t, state, earned)
    if explores or not (are_all_known and allowed[action] and known[t, state, action]):
        action = least_tried
    _note_visit(t, state, action, allowed, visits, forbidden)
    return action


@jit
def trial_action(
    policy: ThresholdPolicy,
    t: int,
    state: int,
    earned: float,
    allowed: np.ndarray,
    visits: np.ndarray,
    forbidden: np.ndarray,
) -> int:
    """Just as the agent acts when it is rolled out: a masked action gives way to the first."""
    action = action_at(policy, t, state, earned)
    if not allowed[action]:
        action = int(np.argmax(allowed))
    _note_visit(t, state, action, allowed, visits, forbidden)
    return action


@inline
def _note_visit(
    t: int, state: int, action: int, allowed: np.ndarray, visits: np.ndarray, forbidden: np.ndarray
) -> None:
    visits[t, state, action] += 1
    visits[-1, state, action] += 1
    for other in range(len(allowed)):
        forbidden[t, state, other] |= not allowed[other]
