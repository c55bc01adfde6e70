"""A table or a plan in the numbers of the problem that it is run on, which need not be its own."""

from dataclasses import replace
from typing import Any

import numpy as np

from risk_rl.envs.spaces import Spaces
from risk_rl.model import Model
from risk_rl.planning.plan import plan_of
from risk_rl.planning.policies import as_table, checked_table, goes_on, is_table
from risk_rl.planning.thresholds import ThresholdPolicy
from risk_rl.stepping.translation import UNKNOWN, Translation, translation_for


def translation_of(policy: Any, spaces: Spaces) -> Translation | None:
    own = getattr(policy, "spaces", None)
    if own and own.layout.has_grid != spaces.layout.has_grid:
        raise ValueError("the policy is for a model with a Grid, and this problem has none")
    is_from_log = bool(getattr(policy, "trained_on", None))
    visits = getattr(policy, "visits", None) if is_from_log else None
    return own and translation_for(own, spaces, is_from_log, visits)


def thresholds_for(policy: Any, spaces: Spaces) -> ThresholdPolicy:
    translation = translation_of(policy, spaces)
    if plan := plan_of(policy):
        thresholds = plan.thresholds
        if not translation:
            plan.require_shape(plan.shape[0], spaces.n_states, False)
    else:
        own = policy.spaces if translation else spaces
        horizon = len(np.atleast_1d(getattr(policy, "policy", policy)))
        table = checked_table(policy, (horizon, own.n_states))
        if not np.isin(table, range(own.n_actions)).all():
            raise ValueError(f"a table's actions must be numbered from 0 to {own.n_actions - 1}")
        thresholds = ThresholdPolicy.of_table(table)
    return _translated(thresholds, translation) if translation else thresholds


def in_numbers_of(spaces: Spaces, policy: Any) -> Any:
    """The policy itself, or if it numbers otherwise, a table or a plan that does the same."""
    plan = plan_of(policy)
    if not ((plan or is_table(policy)) and translation_of(policy, spaces)):
        return policy
    thresholds = thresholds_for(policy, spaces)
    return replace(plan, thresholds=thresholds, spaces=spaces) if plan else thresholds.first_actions


def thresholds_on(model: Model, policy: Any) -> ThresholdPolicy | None:
    """None unless it is a table or a plan that numbers otherwise than the model does.

    A log does not say what is feasible in a state that it never saw, so the first feasible action
    stands in for any that is not.
    """
    spaces = Spaces.of_layout(model.horizon, model.layout)
    if not (plan_of(policy) or is_table(policy)) or not translation_of(policy, spaces):
        return None
    if model.log and policy.spaces.n_states <= model.n_states <= policy.spaces.n_states + 1:
        return None  # It is the log's own, with or without a state for an episode's end.
    thresholds = thresholds_for(policy, spaces)
    if thresholds.shape[0] != model.horizon and not goes_on(policy):
        raise ValueError(f"the policy's horizon is {thresholds.shape[0]}, not {model.horizon}")
    (t, states), allowed = np.divmod(thresholds.owners, model.n_states), model.dynamics.allowed
    t = np.minimum(t, len(allowed) - 1)
    is_allowed = allowed[t, states, thresholds.actions]
    actions = np.where(is_allowed, thresholds.actions, allowed.argmax(axis=2)[t, states])
    return thresholds._replace(actions=actions.astype(np.int32))


def table_on(model: Model, policy: Any) -> np.ndarray:
    """`as_table`, in the model's numbers."""
    thresholds = thresholds_on(model, policy) if is_table(policy) else None
    if not thresholds:
        return as_table(model, policy)
    return np.broadcast_to(thresholds.first_actions, model.shape[:2])


def _translated(policy: ThresholdPolicy, translation: Translation) -> ThresholdPolicy:
    """In a state that it does not know, it does what it does most."""
    (horizon, n_own), (states, to_env) = policy.shape, translation
    if (to_env[policy.actions] == UNKNOWN).any():
        raise ValueError("the policy takes an action that the env does not have")
    owners = (n_own * np.arange(horizon)[:, None] + states).ravel()
    is_known = np.tile(states != UNKNOWN, horizon)
    firsts = np.where(is_known, policy.starts[owners], 0)
    counts = np.where(is_known, np.diff(policy.starts)[owners], 1)
    new_owners = np.repeat(np.arange(len(owners)), counts)
    entries = firsts[new_owners] + np.arange(counts.sum()) - (counts.cumsum() - counts)[new_owners]
    usual = np.bincount(policy.first_actions.ravel()).argmax()
    actions = to_env[np.where(is_known[new_owners], policy.actions[entries], usual)]
    found = new_owners, policy.earned_from[entries], actions
    return ThresholdPolicy.of_entries(len(states), *found, policy.target)
