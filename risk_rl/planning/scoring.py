"""The scores that can be cross-validated on a log."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from risk_rl.measures import Entropic, EVaR, Mean, RiskMeasure
from risk_rl.measures.measures import Risk
from risk_rl.model import Model
from risk_rl.planning.nested import evaluate, start_value
from risk_rl.planning.plan import plan_of
from risk_rl.planning.policies import Policy, as_table, is_table

_LEAST_WEIGHT = 1e-100  # A discount's powers stop here, because an aversion cannot be 0.
_EXPONENTS = (-3, 9)  # Of ten: EVaR's aversion, in units of the totals' spread, lies between them.
_EXPONENT_TOLERANCE = 0.01  # The peak is so flat that this loses under a thousandth of the spread.


class Score(ABC):
    is_a_reward = True  # Whether more is better.

    @abstractmethod
    def on(self, model: Model, policy: Policy, totals: np.ndarray) -> float:
        """`totals` are the policy's on that model."""

    def on_pooled(self, pooled: Model, policy: Policy, pooled_totals: np.ndarray) -> float:
        """A second estimate, or inf. Rows that are pooled show a tail that few rows miss."""
        return math.inf


@dataclass(frozen=True)
class StaticScore(Score):
    """A measure of the total."""

    risk: RiskMeasure

    def on(self, model: Model, policy: Policy, totals: np.ndarray) -> float:
        """By recursion if it can be: episodes miss the bad runs that an entropic measure weighs."""
        risk = self.risk
        table = table_if_any(model, policy) if isinstance(risk, Mean | Entropic | EVaR) else None
        if table is None:
            return risk(totals)
        if isinstance(risk, Entropic):
            return _entropic(model, table, risk.aversion)
        if isinstance(risk, EVaR):
            return _evar(model, table, risk.alpha, scale=float(totals.std()))
        return _nested_value(model, table, risk)

    def on_pooled(self, pooled: Model, policy: Policy, pooled_totals: np.ndarray) -> float:
        return math.inf if isinstance(self.risk, Mean) else self.risk(pooled_totals)


@dataclass(frozen=True)
class NestedScore(Score):
    risk: Risk

    def on(self, model: Model, policy: Policy, totals: np.ndarray) -> float:
        return _nested_value(model, policy, self.risk)

    def on_pooled(self, pooled: Model, policy: Policy, pooled_totals: np.ndarray) -> float:
        """Only the price of risk is taken from the pooled rows, whose mean is in sample."""
        price = _nested_value(pooled, policy, Mean()) - _nested_value(pooled, policy, self.risk)
        return float(pooled_totals.mean()) - price


class LossScore(Score):
    """The chance of a total below 0."""

    is_a_reward = False

    def on(self, model: Model, policy: Policy, totals: np.ndarray) -> float:
        return float(np.mean(totals < 0))


def _nested_value(model: Model, policy: Policy, risk: Risk) -> float:
    return start_value(model, evaluate(model, policy, risk), risk)


def _entropic(model: Model, table: np.ndarray, aversion: float) -> float:
    """Of the total, it is a nested measure whose aversion is discounted."""
    model = model.with_an_end()
    weights = np.maximum(model.discount ** np.arange(model.n_stages), _LEAST_WEIGHT)
    return _nested_value(model, table, [Entropic(aversion * weight) for weight in weights])


def _evar(model: Model, table: np.ndarray, alpha: float, scale: float) -> float:
    """The largest Entropic(b) + log(1 - alpha) / b, which for one policy has one peak."""
    from scipy.optimize import minimize_scalar

    def loss(exponent: float) -> float:
        aversion = 10**exponent / (scale or 1.0)
        return -_entropic(model, table, aversion) - math.log1p(-alpha) / aversion

    return -minimize_scalar(loss, bounds=_EXPONENTS, options={"xatol": _EXPONENT_TOLERANCE}).fun


def table_if_any(model: Model, policy: Policy) -> np.ndarray | None:
    """None unless the policy is known to look at t and the state alone."""
    if plan := plan_of(policy):
        thresholds = plan.thresholds
        is_by_state = thresholds.ignores_earnings and not plan.spaces.is_endless
        return as_table(model, thresholds.first_actions) if is_by_state else None
    return as_table(model, policy) if is_table(policy) else None
