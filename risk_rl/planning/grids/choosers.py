"""Any policy, as a `Chooser` on the real states of a model with a `Grid`."""

from contextlib import suppress
from typing import Any

import numpy as np

from risk_rl.envs.faces import ByValues, check_actions
from risk_rl.model import Model
from risk_rl.planning.episodes import Chooser
from risk_rl.planning.grids.acting import GridPolicy
from risk_rl.planning.policies import (
    Policy,
    accepts,
    checked_table,
    is_table,
    n_arguments,
    observes_earned,
)

# The ways in which a function may want many states: a tuple of arrays, so that `price, held =
# state` works, or one array with the parts on its last axis.
_BY_PART, _BY_ROW = "by part", "by row"


def grid_policy_of(model: Model, policy: Any) -> GridPolicy | None:
    """That of a solution, a plan, an agent, or a table of the points' actions."""
    if own := getattr(policy, "on_grid", None):
        return own.on(model)
    if hasattr(policy, "spaces") and not policy.spaces.layout.has_grid:
        raise ValueError("the policy is for a model without a Grid, and this one has one")
    if not is_table(policy):
        return None
    table = checked_table(policy, model.shape, is_stationary=model.is_stationary)
    check_actions(model, np.arange(model.n_stages)[:, None], np.arange(model.n_states), table)
    return GridPolicy.of(model, table)


def chooser_on_grid(model: Model, policy: Policy) -> Chooser:
    planned = grid_policy_of(model, policy)
    return planned.choose if planned else _Asker(model, policy).choose


class _Asker:
    """Calls a function or a `predict` once a stage if it takes arrays, and else for each state."""

    def __init__(self, model: Model, policy: Any) -> None:
        self._policy, self._face = policy, ByValues(model)
        self._states, self._actions = model.layout.coordinates
        self._n_arguments = n_arguments(policy)
        self._has_earned = observes_earned(policy, model.layout)
        self._ways = [_BY_PART, _BY_ROW] if self._n_arguments else [_BY_ROW]
        self._is_confirmed = not self._n_arguments  # A `predict` may be random, or remember.

    def choose(self, t: int, states: np.ndarray, earned: np.ndarray) -> np.ndarray:
        # With as few rows as columns, a function of one state would seem to take them all.
        if len(states) > 2 + max(len(self._states), len(self._actions)):
            for way in self._ways:
                if (rows := self._all_at_once(way, t, states, earned)) is not None:
                    self._ways = [way]
                    return rows
        return self._one_by_one(t, states, earned)

    def _all_at_once(
        self, way: str, t: int, states: np.ndarray, earned: np.ndarray
    ) -> np.ndarray | None:
        try:
            given = self._ask(t, states.copy(), earned.copy(), way)
            rows = self._actions.chosen(given, earned.shape)
        except Exception:  # It takes no arrays, or not in this way. A real fault shows again.
            return None
        if not self._is_confirmed:
            with suppress(Exception):  # It takes only arrays.
                if not np.allclose(self._one_by_one(t, states[-1:], earned[-1:]), rows[-1]):
                    return None  # It is random, or mixes the states, as a sum over parts would.
            self._is_confirmed = bool(np.ptp(states, axis=0).any())  # Else that showed little.
        return rows

    def _one_by_one(self, t: int, states: np.ndarray, earned: np.ndarray) -> np.ndarray:
        situations = list(zip(states, earned.tolist(), strict=True))
        try:
            answers = [self._ask(t, *situation, _BY_PART) for situation in situations]
        except (TypeError, IndexError, AttributeError) as error:  # Is it written for arrays?
            try:
                answers = [self._ask(t, *situation, _BY_ROW) for situation in situations]
            except Exception:
                raise error from None
        with suppress(ValueError, TypeError):
            return self._actions.chosen(np.array(answers, float), earned.shape)
        rows = []
        for state, answer in zip(states, answers, strict=True):
            try:
                rows.append(self._actions.chosen(answer, ()))
            except ValueError as error:
                raise ValueError(
                    f"at t={t}, state={self._states.describe(state)}: {error}"
                ) from None
        return np.array(rows)

    def _ask(self, t: int, states: np.ndarray, earned: Any, way: str) -> Any:
        """For one row or for many."""
        if self._n_arguments > 1:
            return self._policy(*(t, self._shown(states, way), earned)[: self._n_arguments])
        seen = self._face.observe(t if self._has_earned else self._face.model.stage_at(t), states)
        if self._has_earned:
            seen = np.concatenate([seen, np.expand_dims(earned, -1)], axis=-1)
        if self._n_arguments:
            return self._policy(seen.T if way == _BY_PART else seen)
        wants_masks = accepts(self._policy, "action_masks")
        options = {"action_masks": self._face.masks(t, states)} if wants_masks else {}
        return self._policy.predict(seen, deterministic=True, **options)[0]

    def _shown(self, states: np.ndarray, way: str) -> Any:
        if way == _BY_ROW:
            return states
        if states.ndim == 1:
            return self._states.member(states.tolist())
        pairs = zip(states.T, self._states.is_real, strict=True)
        parts = tuple(part if is_real else part.astype(np.int64) for part, is_real in pairs)
        return parts[0] if self._states.is_bare else parts
