"""Which baselines and frontiers a comparison has: those asked for, or all that the task allows."""

from collections.abc import Iterable
from typing import NamedTuple

from risk_rl.experiments.comparing.entries import (
    BASELINES,
    BLACK_BOX_BASELINES,
    NEED_A_MODEL,
    TWIN,
    check_baselines,
)
from risk_rl.experiments.comparing.task import Task
from risk_rl.measures import MeanCVaR

NESTED_WEIGHTS, STATIC_WEIGHTS = (0.05, 0.1, 0.2, 0.5, 1.0), (0.2, 0.4, 0.6, 0.8, 1.0)


class Roster(NamedTuple):
    baselines: list[str]
    nested_weights: list[float]
    static_weights: list[float]


def usual_baselines(task: Task, has_twins: bool) -> list[str]:
    usual = BASELINES if task.model else BLACK_BOX_BASELINES if task.has_tables else ["random"]
    return [*usual, *[TWIN] * has_twins, *task.rules]


def roster_for(
    task: Task,
    baselines: Iterable[str],
    nested_weights: Iterable[float],
    static_weights: Iterable[float],
    has_planner: bool,
    has_twins: bool,
) -> Roster:
    """The defaults give way to what a black box allows. A planner is a `StaticAgent`."""
    if baselines is BASELINES:
        baselines = usual_baselines(task, has_twins)
    if nested_weights is NESTED_WEIGHTS and not task.model:
        nested_weights = ()
    if static_weights is STATIC_WEIGHTS and not (task.model or has_planner):
        static_weights = ()
    roster = Roster(
        check_baselines(baselines, task.rules),
        [MeanCVaR(weight=weight).weight for weight in nested_weights],
        [MeanCVaR(weight=weight).weight for weight in static_weights],
    )
    if not task.model:
        _require_no_model(roster, task, has_planner)
    if TWIN in roster.baselines and not has_twins:
        raise ValueError("the baseline twin needs a cautious DeepAgent among the policies")
    return roster


def _require_no_model(roster: Roster, task: Task, has_planner: bool) -> None:
    needs_planning = roster.nested_weights or (roster.static_weights and not has_planner)
    if needs_planning or {*roster.baselines} & {*NEED_A_MODEL}:
        raise ValueError(
            f"{task.lanes} is a black box, so it has no {' or '.join(NEED_A_MODEL)} baseline "
            "and no nested_weights, and static_weights needs a StaticAgent among the policies"
        )
    if not task.has_tables and (learners := {*roster.baselines} - {"random", TWIN, *task.rules}):
        raise ValueError(
            f"the spaces of {task.lanes} are not finite, so it has no {learners.pop()} baseline; "
            "pass DeepAgent(env, Mean()) among the policies"
        )
