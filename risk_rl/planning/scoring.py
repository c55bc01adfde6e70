"""The scores that can be cross-validated on a log."""

import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from risk_rl.measures import Entropic, EVaR, Mean, RiskMeasure
from risk_rl.measures.measures import Risk
from risk_rl.model import Model
from risk_rl.planning.nested import evaluate, start_value
from risk_rl.planning.plan import plan_of
from risk_rl.planning.policies import Policy, as_table, is_table
from risk_rl.planning.static.objectives import Luck, objective_for
from risk_rl.planning.static.table import table_of
from risk_rl.planning.thresholds import ThresholdPolicy


class Score(Protocol):
    def on(self, model: Model, policy: Policy, totals: np.ndarray) -> float:
        """`totals` are the policy's on that model."""

    def ceiling(self, pooled: Model, policy: Policy, pooled_totals: np.ndarray) -> float:
        """The most that is to be believed: rows that are pooled show a tail that few rows miss."""


@dataclass(frozen=True)
class StaticScore:
    """A measure of the total. The scenarios are for a model that is not finite."""

    risk: RiskMeasure
    n_scenarios: int = 1
    seed: int = 0

    def on(self, model: Model, policy: Policy, totals: np.ndarray) -> float:
        """By recursion if it can be: episodes miss the bad runs that an entropic measure weighs."""
        is_exact_mean = isinstance(self.risk, Mean) and model.dynamics.outcomes
        wants_recursion = is_exact_mean or isinstance(self.risk, Entropic | EVaR)
        table = _table(model, policy) if wants_recursion else None
        if table is None:
            return self.risk(totals)
        outcomes = table_of(model, self.n_scenarios, self.seed, table)
        thresholds = ThresholdPolicy.of_table(table)
        return objective_for(self.risk).on_table(outcomes, thresholds, Luck(0, 1)).value

    def ceiling(self, pooled: Model, policy: Policy, pooled_totals: np.ndarray) -> float:
        return math.inf if isinstance(self.risk, Mean) else self.risk(pooled_totals)


@dataclass(frozen=True)
class NestedScore:
    risk: Risk

    def on(self, model: Model, policy: Policy, totals: np.ndarray) -> float:
        return _nested_value(model, policy, self.risk)

    def ceiling(self, pooled: Model, policy: Policy, pooled_totals: np.ndarray) -> float:
        """Only the price of risk is taken from the pooled rows, whose mean is in sample."""
        price = _nested_value(pooled, policy, Mean()) - _nested_value(pooled, policy, self.risk)
        return float(pooled_totals.mean()) - price


class LossScore:
    """The chance of a total below 0."""

    def on(self, model: Model, policy: Policy, totals: np.ndarray) -> float:
        return float(np.mean(totals < 0))

    def ceiling(self, pooled: Model, policy: Policy, pooled_totals: np.ndarray) -> float:
        return math.inf


def _nested_value(model: Model, policy: Policy, risk: Risk) -> float:
    return start_value(model, evaluate(model, policy, risk), risk)


def _table(model: Model, policy: Policy) -> np.ndarray | None:
    """None unless the policy is known to look at t and the state alone."""
    if plan := plan_of(policy):
        first_actions = plan.thresholds.first_actions
        has_thresholds = len(plan.thresholds.actions) > first_actions.size
        return None if has_thresholds else as_table(model, first_actions)
    return as_table(model, policy) if is_table(policy) else None
