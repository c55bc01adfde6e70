"""Policies: tables, plain functions, and objects with stable-baselines3's `predict`."""

import inspect
import math
from collections.abc import Callable
from functools import cache
from typing import Any, Protocol

import numpy as np
from gymnasium.spaces import Box
from numpy.typing import ArrayLike

from risk_rl.envs.spaces import Observation, Spaces
from risk_rl.model import Model
from risk_rl.model.labels import Lookup, labels_of
from risk_rl.model.parts import Layout


class Predictor(Protocol):
    def predict(self, observation: Any, *, deterministic: bool) -> tuple[ArrayLike, object]: ...


# The array is a (horizon, states) table of actions. The function takes an observation, or t and
# state, or those and what has been earned.
Policy = Predictor | ArrayLike | Callable[..., Any]


def cell_of(spaces: Spaces, horizon: int, observation: Observation, width: int = 2) -> tuple:
    """The checked t and state of [t, state] or [t, state, earned], and any earnings."""
    given = np.asarray(observation, object if spaces.takes_labels else None)
    if given.shape[-1:] != (width,):
        wanted = "[t, state]" if width == 2 else "[t, state, earned], as from ObserveEarned(env)"
        raise ValueError(f"an observation must be {wanted}, got shape {given.shape}")
    t, state, *earned = (given[..., i] for i in range(width))
    if spaces.takes_labels:
        t, state = t.astype(float), np.asarray(spaces.state_numbers(state.tolist()), float)
    t, state = locate((horizon, spaces.n_states), t, state, spaces.is_endless)
    return t, spaces.from_sorted(state) if earned else state, *earned


def locate(
    shape: tuple[int, ...], t: ArrayLike, state: ArrayLike, is_endless: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Checked indices into a (horizon, states) table, whose last row serves for any later t."""
    t, state = np.asarray(t), np.asarray(state)
    last = math.inf if is_endless else shape[0]  # The final observation has t = horizon.
    for name, given, high in (("t", t, last), ("state", state, shape[1] - 1)):
        usable = (given >= 0) & (given <= high) & (given.dtype.kind in "iu" or given % 1 == 0)
        if not usable.all():
            wrong = given.flat[np.argmin(usable)]
            is_late = name == "t" and wrong > high
            raise ValueError(
                f"an observation's {name} must be a whole number from 0 to {high}, got {wrong}"
                + ("; for a problem that goes on, plan with horizon=math.inf" if is_late else "")
            )
    return np.minimum(t, shape[0] - 1).astype(np.int64), state.astype(np.int64, copy=False)


def goes_on(policy: Any) -> bool:
    """Whether it was made for an endless problem, and so serves for any horizon."""
    return getattr(getattr(policy, "spaces", None), "is_endless", False)


def is_table(policy: Policy) -> bool:
    """Whether `policy` is a table of actions, or holds one as its `policy`."""
    holds_one = isinstance(getattr(policy, "policy", None), np.ndarray)
    can_act = hasattr(policy, "predict") or callable(policy) or takes_own_observations(policy)
    return holds_one or not can_act


def n_arguments(policy: Policy) -> int:
    """How many a plain function needs, or 0 for any other policy."""
    if hasattr(policy, "predict") or not callable(policy):
        return 0
    listed = inspect.signature(policy).parameters.values()
    needed = [p for p in listed if p.default is p.empty and p.kind <= p.POSITIONAL_OR_KEYWORD]
    if len(needed) > 3:
        raise ValueError(
            "a policy's function takes (observation), (t, state) or (t, state, earned)"
        )
    return max(len(needed), 1)


def observes_earned(policy: Any, layout: Layout | None = None) -> bool:
    """Whether `policy` acts on `ObserveEarned`'s observations. `layout` is the problem's."""
    layout = getattr(getattr(policy, "spaces", None), "layout", layout)
    space, wanted = getattr(policy, "observation_space", None), earned_space(layout)
    is_earned = isinstance(space, Box) and (space.shape, space.dtype) == (
        wanted.shape,
        wanted.dtype,
    )
    return is_earned or n_arguments(policy) == 3 or takes_own_observations(policy)


def takes_own_observations(policy: object) -> bool:
    """Whether it acts by `act_on(t, observations, earned)`, on whatever its env shows."""
    return hasattr(policy, "act_on")


def require_no_earnings(policy: Policy, layout: Layout) -> None:
    if observes_earned(policy, layout):
        raise ValueError("this policy also depends on the reward so far; use simulate() for it")


def earned_space(layout: Layout | None) -> Box:
    """[t, state, earned], where a model with a `Grid` has the state's parts."""
    n_parts = len(layout.coordinates[0]) if layout and layout.has_grid else 1
    return _unbounded(n_parts + 2)


@cache
def _unbounded(n_entries: int) -> Box:
    return Box(-np.inf, np.inf, (n_entries,), np.float64)


def accepts(policy: Any, keyword: str) -> bool:
    """Whether its `predict` names this argument."""
    return keyword in inspect.signature(policy.predict).parameters


def checked_table(
    policy: Policy, shape: tuple[int, ...], has_stand_in: bool = False, is_stationary: bool = False
) -> np.ndarray:
    table = np.asarray(getattr(policy, "policy", policy))
    if (is_stationary or goes_on(policy)) and table.shape[:-1] in ((), (1,)) and table.ndim:
        table = np.broadcast_to(table, (shape[0], table.shape[-1]))
    if has_stand_in and table.shape == (shape[0], shape[1] - 1):
        table = np.pad(table, ((0, 0), (0, 1)))
    if table.shape != shape[:2]:
        raise ValueError(
            "a policy must be a function, have predict(), or be a table of shape (horizon, "
            f"states) = {shape[:2]}, got shape {table.shape}"
        )
    return table


def as_table(model: Model, policy: Policy) -> np.ndarray:
    """(horizon, states): `policy` itself, or what it does in each cell."""
    require_no_earnings(policy, model.layout)
    if is_table(policy):
        return checked_table(policy, model.shape, model.dynamics.has_stand_in, model.is_stationary)
    t, states = np.indices(model.shape[:2]).reshape(2, -1)
    return actions_on(model, policy, t, states, np.zeros(len(t))).reshape(model.shape[:2])


def actions_on(
    model: Model, policy: Any, t: np.ndarray, states: np.ndarray, earned: np.ndarray
) -> np.ndarray:
    """What a function or a `predict` does in each of these situations of a model."""
    if model.log and model.log.has_ids:
        return _actions_by_id(model, policy, t, states, earned)
    shown = (t, states, earned) if observes_earned(policy) else (model.stage_at(t), states)
    observations = np.column_stack(shown)
    if not (n := n_arguments(policy)):
        masks = model.dynamics.allowed[t, states] if accepts(policy, "action_masks") else None
        return predict_batch(policy, observations, masks)
    known, which = np.unique(states, return_inverse=True)
    members = [model.layout.states.split(state) for state in known.tolist()]
    rows = zip(t.tolist(), map(members.__getitem__, which.tolist()), earned.tolist(), strict=True)
    chosen = [*map(policy, observations)] if n == 1 else [policy(*row[:n]) for row in rows]
    numbers = {
        one: model.layout.actions.number("an action", one) for one in set(map(_hashable, chosen))
    }
    return np.array([numbers[_hashable(one)] for one in chosen])


def _actions_by_id(
    model: Model, policy: Any, t: np.ndarray, states: np.ndarray, earned: np.ndarray
) -> np.ndarray:
    """The policy sees a log's ids, and answers with them. After the end it is not asked."""
    assert model.log
    ids, lookup = labels_of(model.log.layout.states), Lookup(model.layout.actions)
    is_asked, n = states < len(ids), n_arguments(policy)
    rows = list(
        zip(t[is_asked].tolist(), [ids[i] for i in states[is_asked]], earned[is_asked], strict=True)
    )
    seen = np.array([row[: 2 + observes_earned(policy)] for row in rows])
    if n > 1:
        answers = [policy(*row[:n]) for row in rows]
    else:
        answers = [*map(policy, seen)] if n else predict_batch(policy, seen).tolist()
    numbers: dict[Any, Any] = {answer: lookup.get(answer) for answer in set(answers)}
    for answer in (answer for answer, number in numbers.items() if number is None):
        raise ValueError(f"the policy takes the action {answer!r}, which the log does not have")
    actions = np.zeros(len(states), np.int64)
    actions[is_asked] = [numbers[answer] for answer in answers]
    return actions


def predict_batch(
    policy: Any, observations: np.ndarray, masks: np.ndarray | None = None
) -> np.ndarray:
    """One action for each row, also from a `predict` that takes one observation at a time."""

    def predict(rows: int | slice) -> ArrayLike:
        options = {} if masks is None else {"action_masks": masks[rows]}
        return policy.predict(observations[rows], deterministic=True, **options)[0]

    try:
        actions = np.asarray(predict(slice(None)))
        # With as many rows as columns, a predict that reads observation[1] would seem to work.
        if actions.shape == (len(observations),) != observations.shape[1:]:
            return actions
    except (TypeError, ValueError, IndexError):
        pass  # A real fault shows again below.
    return np.array([*map(predict, range(len(observations)))]).ravel()


def _hashable(action: object) -> object:
    action = action.tolist() if isinstance(action, np.ndarray | np.generic) else action
    return (
        tuple(action)
        if isinstance(action, list)
        else int(action)
        if isinstance(action, bool)
        else action
    )
