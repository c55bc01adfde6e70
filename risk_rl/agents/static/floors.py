"""Plans under a floor, from an agent's experience."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from risk_rl.agents.static.experience import Experience
from risk_rl.agents.static.held_out import less_optimism
from risk_rl.measures import RiskMeasure
from risk_rl.planning import StaticPlan
from risk_rl.planning.estimates import Estimate
from risk_rl.planning.floor_report import is_kept, verdict
from risk_rl.planning.static.floors.frontier import Frontier
from risk_rl.planning.static.floors.grounds import TableGround
from risk_rl.planning.static.floors.keeping import (
    Measuring,
    Outcome,
    Witness,
    checked_best,
    plan_under_floor,
)
from risk_rl.planning.static.floors.trades import Trade
from risk_rl.planning.static.objectives import Objective
from risk_rl.planning.thresholds import ThresholdPolicy


class Planner:
    """Without a model, some of the experience is held out to see how far the rest flatters."""

    def __init__(self, experience: Experience, trade: Trade, heeds_clock: bool = True) -> None:
        self._experience, self._trade, self._heeds_clock = experience, trade, heeds_clock
        self._search = experience.search(heeds_clock)
        self.ground = TableGround(self._search, 0)

    def completed(self, policy: ThresholdPolicy) -> ThresholdPolicy:
        return self._experience.completed(policy, self._search)

    def unchecked(self) -> ThresholdPolicy:
        """It keeps the floor on the experience itself."""
        return self.completed(Frontier(self._trade, self.ground).best(self._trade.level).policy)

    def policy(self) -> ThresholdPolicy:
        frontier, measuring = Frontier(self._trade, self.ground), partial(self._held_out, 0)
        point, _ = checked_best(self._trade, frontier, measuring, can_be_sure=False)
        return self.completed(point.policy)

    def outcome(
        self, plan_of: Callable[[ThresholdPolicy], StaticPlan], on_log: Measuring | None = None
    ) -> Outcome:
        choosing, reporting = (on_log or partial(self._held_out, seed) for seed in (0, 1))
        witness = Witness(choosing, reporting, lambda x: plan_of(self.completed(x)), False)
        return plan_under_floor(self._trade, self.ground, witness)

    def _held_out(
        self, seed: int, policy: ThresholdPolicy, planner: Objective, risk: RiskMeasure
    ) -> Estimate:
        return less_optimism(self._experience, self._heeds_clock, planner, policy, risk, seed)


def as_measured(plan: StaticPlan, from_table: Outcome, estimate: Estimate) -> Outcome:
    """A plan whose floor real episodes have measured. Its price can only come from the table."""
    report = from_table.plan.floor
    assert report
    plan = replace(plan, floor_measurement=replace(report, estimate=estimate))
    if is_kept(report.subject_to, estimate.value):
        return Outcome(plan)
    if from_table.is_hopeless:
        return from_table._replace(plan=plan)
    is_missed = not is_kept(report.subject_to, estimate.high)
    return Outcome(plan, f"{verdict(report.subject_to, estimate)} Train it longer." * is_missed)
