"""What the static learner knows at one moment, as a table to plan on, and the policies it gives."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from risk_rl.agents.clocks import Evidence, note, stage_groups
from risk_rl.agents.static.buffer import ATOMS_PER_CELL, Contents
from risk_rl.compiling import jit
from risk_rl.planning.estimates import effective_counts
from risk_rl.planning.static.atoms import gather, outcomes_of
from risk_rl.planning.static.caution import Caution
from risk_rl.planning.static.exponential import solve_entropic
from risk_rl.planning.static.objectives import Objective
from risk_rl.planning.static.search import Search
from risk_rl.planning.static.surplus import points_within
from risk_rl.planning.static.table import Table
from risk_rl.planning.thresholds import ThresholdPolicy

# A plan is wary of what it has seldom tried, by so many standard errors: see `Caution`. These
# did best on the problems of benchmarks/static.py, and values near them do about as well.
_CHOOSING, _CARRIED = -1.0, -0.7
# The errors of many stages add up like a root, not like a sum. So beyond this many stages, the
# share that is carried back shrinks.
_FULLY_CARRIED_STAGES = 10
_FEW_STEPS, _THIN_SHARE = 30, 0.05  # A table is thin if this share of steps is in rows with few.
# A curve need be no finer than the experience is precise. So its points grow with the root of the
# steps, within these limits, and as far as this work allows.
_POINTS_PER_ROOT_STEP, _POINTS, _WORK = 0.5, (48, 512), 3e7
_ROUGH_WORK = 2e6


@dataclass(frozen=True)
class Experience:
    contents: Contents
    feasible: np.ndarray  # (horizon, states, actions), as is the next.
    forbidden: np.ndarray  # Seen to be masked.
    tries: np.ndarray  # (states, actions), over all stages.
    initial: np.ndarray  # The chances of the starting states, or all 0 if they are to be learned.
    terminal_reward: np.ndarray
    discount: float
    is_sampled: bool  # Whether a model gave the outcomes, with one draw for all cells of a stage.
    is_endless: bool = False  # Then all stages are alike, and the last stands for all the rest.

    @cached_property
    def groups(self) -> np.ndarray:
        """For each stage, the number of the group whose outcomes it shares."""
        if self.is_endless:
            return np.zeros(len(self.feasible), np.int64)
        evidence = Evidence.empty(self.feasible.shape)
        _note_atoms(evidence, self.contents.atoms, self._mean_rewards())
        return stage_groups(
            evidence,
            ignores_last_move=not self.is_sampled,  # Only a model has terminal rewards.
            are_pairs_independent=not self.is_sampled,
        )

    @property
    def has_clock(self) -> bool:
        return bool(self.groups.any())

    @cached_property
    def is_thin(self) -> bool:
        """Whether there is a clock, and heeding it spreads the steps too thinly."""
        counts = self.table().counts
        return self.has_clock and counts[counts < _FEW_STEPS].sum() > _THIN_SHARE * counts.sum()

    def table(self, heeds_clock: bool = True) -> Table:
        """Without `heeds_clock`, all stages share their outcomes even where they seem to differ.

        That can be right: where states are bins, t seems to matter because it hints at the rest.
        """
        return self._table_by_groups if heeds_clock else self._table_of_all_stages

    def search(self, heeds_clock: bool = True) -> Search:
        """For policies to hand out."""
        table = self.table(heeds_clock)
        allowed = table.allowed & self.feasible & ~self.forbidden
        # A mask that comes and goes may have forbidden everything.
        allowed |= table.allowed & self.feasible & ~allowed.any(axis=2, keepdims=True)
        table = table._replace(allowed=allowed)
        if self.is_sampled:  # Its cells meet the same draws, so errors cancel between actions.
            return Search(table)
        wanted = _POINTS_PER_ROOT_STEP * math.sqrt(self.contents.atoms["weight"].sum())
        n_points = np.clip(min(wanted, points_within(table, _WORK)), *_POINTS)
        return Search(table, wariness(table), int(n_points))

    def favourite(self, objective: Objective, heeds_clock: bool = True) -> ThresholdPolicy:
        """The policy that the recursion likes best."""
        search = self.search(heeds_clock)
        return self.completed(objective.policies(search)[0], search)

    def rough_favourite(self, objective: Objective) -> ThresholdPolicy:
        """The same, on fewer points."""
        search = self.search()
        search = replace(
            search, n_points=int(np.clip(points_within(search.table, _ROUGH_WORK), *_POINTS))
        )
        return self.completed(objective.policies(search)[0], search)

    def completed(self, policy: ThresholdPolicy, search: Search) -> ThresholdPolicy:
        """With an action also where the search had none to go by."""
        if self.is_endless:
            policy = policy.ending_with(search.neutral.policy[0])
        is_blind = ~search.table.allowed.any(axis=2)
        actions = policy.actions.copy()
        actions[policy.starts[:-1][is_blind.ravel()]] = self._usual_actions[is_blind]
        return policy._replace(actions=actions)

    def table_in(self, groups: np.ndarray) -> Table:
        """The stages of a group share their outcomes, in one block of the table's rows.

        The last stage has a block of its own. It uses its group's steps too, but does not share its
        own, which may have ended only because the horizon did.
        """
        atoms, squares = self.contents
        horizon, n_states, n_actions = self.feasible.shape
        n_pairs = n_states * n_actions
        blocks = blocks_of(groups)
        last_block = blocks[-1]
        lends = np.append(groups[:-1] == groups[-1], False)  # To the last stage.
        n_rows = (last_block + 1) * n_pairs

        stages, pairs = np.divmod(atoms["cell"], n_pairs)
        is_lent = lends[stages]
        rows = np.concatenate([atoms, atoms[is_lent]])
        own_rows = blocks[stages] * n_pairs + pairs
        rows["cell"] = np.append(own_rows, last_block * n_pairs + pairs[is_lent])

        squares = squares.reshape(horizon, n_pairs)
        block_squares = np.zeros((last_block + 1, n_pairs))
        np.add.at(block_squares, blocks, squares)
        block_squares[last_block] += squares[lends].sum(axis=0)
        weights = np.bincount(rows["cell"], rows["weight"], n_rows)
        has_any = weights > 0

        table = Table(
            has_any.reshape(-1, n_states, n_actions)[blocks],
            blocks * n_pairs,
            *outcomes_of(gather(rows, n_rows, 2 * ATOMS_PER_CELL)),
            counts=effective_counts(weights, block_squares.ravel()),
            terminal_reward=self.terminal_reward,
            initial=self._starts(),
            discount=self.discount,
        )
        if not self.is_endless:
            return table
        first_q = solve_entropic(table, 0.0, Caution()).scores[0]
        rest = np.nan_to_num(first_q.max(axis=1), neginf=0.0)
        return table._replace(terminal_reward=np.append(rest, 0.0))

    @cached_property
    def _table_by_groups(self) -> Table:
        return self.table_in(self.groups) if self.has_clock else self._table_of_all_stages

    @cached_property
    def _table_of_all_stages(self) -> Table:
        return self.table_in(np.zeros(len(self.feasible), np.int64))

    @cached_property
    def _usual_actions(self) -> np.ndarray:
        """(horizon, states). Of those that may be taken, the most tried there, or else anywhere."""
        keys = (  # The last counts most.
            self.tries.sum(axis=0),
            self.tries,
            ~self.forbidden.any(axis=0),
            self.feasible & ~self.forbidden,
        )
        falling = [-np.broadcast_to(key, self.feasible.shape).astype(int) for key in keys]
        return np.lexsort(falling)[..., 0]

    def _starts(self) -> np.ndarray:
        if self.initial.any():
            return self.initial
        _, n_states, n_actions = self.feasible.shape
        atoms = self.contents.atoms
        first = atoms[atoms["cell"] < n_states * n_actions]
        if not len(first):
            return np.full(n_states, 1 / n_states)
        weights = np.bincount(first["cell"] // n_actions, first["weight"], n_states)
        return weights / weights.sum()

    def _mean_rewards(self) -> np.ndarray:
        """Of each atom's pair."""
        atoms = self.contents.atoms
        pairs = atoms["cell"] % self.tries.size
        sums = np.bincount(pairs, atoms["weight"] * atoms["reward"])
        return sums[pairs] / np.bincount(pairs, atoms["weight"])[pairs]


def blocks_of(groups: np.ndarray) -> np.ndarray:
    """Each stage's block: see `table_in`."""
    return np.append(groups[:-1], groups.max() + 1)


def wariness(table: Table) -> Caution:
    carried_share = min(math.sqrt(_FULLY_CARRIED_STAGES / len(table.allowed)), 1.0)
    return Caution(_CHOOSING, carried_share * _CARRIED, reward_span(table))


def reward_span(table: Table) -> float:
    return float(np.ptp(table.rewards)) if len(table.rewards) else 0.0


@jit
def _note_atoms(evidence: Evidence, atoms: np.ndarray, means: np.ndarray) -> None:
    """Rewards count from their mean, so that their size shows their spread."""
    _, n_states, n_actions, _ = evidence.moments.shape
    for i, atom in enumerate(atoms):
        place, action = divmod(atom.cell, n_actions)
        t, state = divmod(place, n_states)
        gap = atom.reward - means[i]
        note(evidence, (t, state, action), atom.next_state, gap, atom.variance, atom.weight)
