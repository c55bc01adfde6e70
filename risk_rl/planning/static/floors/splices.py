"""Policies between two others: here the one's action, and there the other's.

Two policies that are both best at one multiplier differ only where their actions tie. So every
splice of them is as good at that multiplier, and one of them comes close to any floor between.
"""

from typing import NamedTuple

import numpy as np

from risk_rl.planning.thresholds import ThresholdPolicy

_MOST_PIECES = 128


class Visits(NamedTuple):
    """Where some episodes have been."""

    owners: np.ndarray  # t * states + state
    earned: np.ndarray


class Splices:
    """In the order of t, state and earnings, all is cut into *pieces*, which follow either policy.

    Along the `visits`, the two differ about equally often in each piece, as far as they can.
    """

    def __init__(self, base: ThresholdPolicy, other: ThresholdPolicy, visits: Visits) -> None:
        self._base, self._other = base, other
        own = _keys(base.owners, base.earned_from), _keys(other.owners, other.earned_from)
        differing = np.sort(_keys(*visits))
        differing = differing[np.not_equal(*self._actions_at(differing))]
        cuts = np.unique(differing[:: max(len(differing) // _MOST_PIECES, 1)])
        self.n_pieces, self._keys = len(cuts), np.unique(np.concatenate([*own, cuts]))
        self._pieces = np.searchsorted(cuts[1:], self._keys, "right")
        self._actions = self._actions_at(self._keys)

    def policy(self, follows_other: np.ndarray) -> ThresholdPolicy:
        """From a boolean for each piece."""
        own, others = self._actions
        return self._policy_of(np.where(follows_other[self._pieces], others, own))

    def between(self, share: float, allowed: np.ndarray) -> ThresholdPolicy:
        """Each action moves this share of the way to the other's, as suits a stake or an order."""
        (own, others), n_actions = self._actions, allowed.shape[2]
        moved = np.rint(own + share * (others - own)).astype(int)
        is_allowed = allowed.reshape(-1, n_actions)[self._keys["owner"], moved]
        return self._policy_of(np.where(is_allowed, moved, own))

    @property
    def widest(self) -> int:
        """The most by which the two policies' actions differ."""
        return int(abs(np.subtract(*self._actions)).max())

    def _policy_of(self, actions: np.ndarray) -> ThresholdPolicy:
        target = self._other.target if np.isnan(self._base.target) else self._base.target
        entries = self._keys["owner"], self._keys["earned"], actions
        return ThresholdPolicy.of_entries(self._base.n_states, *entries, target).merged()

    def _actions_at(self, keys: np.ndarray) -> list[np.ndarray]:
        t, states = np.divmod(keys["owner"], self._base.n_states)
        return [policy.choose(t, states, keys["earned"]) for policy in (self._base, self._other)]


def _keys(owners: np.ndarray, earned: np.ndarray) -> np.ndarray:
    """They sort by the one and then by the other."""
    keys = np.empty(len(owners), [("owner", np.int64), ("earned", np.float64)])
    keys["owner"], keys["earned"] = owners, earned
    return keys
