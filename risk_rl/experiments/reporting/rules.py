"""A policy as rows of rules, which a spreadsheet or a database can run; see docs/formats.md."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np

from risk_rl.model import Grid
from risk_rl.model.parts import Parts
from risk_rl.planning.plan import plan_of
from risk_rl.planning.thresholds import ThresholdPolicy
from risk_rl.support.files import write_csv

_MOST_ROWS = 100_000
_NO_LIMIT = 1e300  # A spreadsheet has no inf.


def write_rules(path: Path, policy: Any) -> str:
    """Of a plan, a solution or a tabular agent. Return any caveat for its reader."""
    plan, spaces = plan_of(policy), policy.spaces
    thresholds = plan.thresholds if plan else ThresholdPolicy.of_table(policy.policy)
    first_t, last_t, states, low, high, actions = _merged(thresholds)
    if len(states) > _MOST_ROWS:
        path.unlink(missing_ok=True)
        warnings.warn(
            f"{path.name} is not written: it would have {len(states):,} rows, and more than "
            f"{_MOST_ROWS:,} are too many to use; open the npz file with risk_rl.load",
            stacklevel=2,
        )
        return ""
    ends = last_t.tolist()
    if spaces.is_endless:
        ends = [_NO_LIMIT if t + 1 == thresholds.shape[0] else t for t in ends]
    own: dict[str, Any] = {"t_from": first_t, "t_to": ends}
    earnings: dict[str, Any] = {}
    if plan and not thresholds.ignores_earnings:
        earnings = {"earned_from": low.clip(-_NO_LIMIT), "earned_to": high.clip(max=_NO_LIMIT)}
        earnings |= {"discount": np.full(len(low), plan.discount)} if plan.discount < 1 else {}
    conditions = _conditions(spaces.layout.states, states)
    taken = {*own, *earnings, "format_version"}
    conditions, choices = (
        {name + "_" * (name in taken): values for name, values in group.items()}
        for group in (conditions, spaces.layout.actions.columns(actions))
    )
    columns = own | conditions | earnings | choices
    write_csv(
        path, [dict(zip(columns, x, strict=True)) for x in zip(*columns.values(), strict=True)]
    )
    if not spaces.layout.states.has_grid:
        return ""
    return (
        f"{path.name} takes the action of the grid's nearest point. The npz file blends the points "
        "around a state, which does better, and that is what was measured."
    )


def _merged(policy: ThresholdPolicy) -> tuple[np.ndarray, ...]:
    """The first and last t, the state, the range of earnings and the action, of each rule."""
    policy = policy.merged()
    t, states = np.divmod(policy.owners, policy.n_states)
    rule: tuple[np.ndarray, ...] = states, policy.earned_from, policy.earned_to, policy.actions
    order = np.lexsort((t, *rule))
    t, rule = t[order], tuple(column[order] for column in rule)
    differs = np.any([column[1:] != column[:-1] for column in rule], axis=0) | (np.diff(t) != 1)
    firsts = np.flatnonzero(np.append(True, differs))
    merged = t[firsts], t[np.append(firsts[1:], len(t)) - 1], *(x[firsts] for x in rule)
    order = np.lexsort((merged[3], merged[0], merged[2]))  # By state, then t, then earnings.
    return tuple(column[order] for column in merged)


def _conditions(parts: Parts, states: np.ndarray) -> dict[str, np.ndarray]:
    """A whole part has its label, and a real one the range that is nearest to its point."""
    columns: dict[str, np.ndarray] = {}
    for (name, values), labels in zip(parts.columns(states).items(), parts.labels, strict=True):
        if isinstance(labels, Grid):
            points, places = labels.points, np.searchsorted(labels.points, values)
            edges = np.concatenate([[-_NO_LIMIT], (points[1:] + points[:-1]) / 2, [_NO_LIMIT]])
            columns |= {f"{name}_from": edges[places], f"{name}_to": edges[places + 1]}
        else:
            columns[name] = values
    return columns
