"""How sure a few episodes make a measure of the total, by the Bayesian bootstrap.

A few episodes have likely met no rare disaster. So, as in Gaffke's bound, the resamples have one
more episode: for the low end a worst one, and for the high end a best one. Those come from the
table, which rests on far more steps.
"""

import numpy as np

from risk_rl.measures import CVaR, RiskMeasure
from risk_rl.planning.estimates import CONFIDENCE, Estimate
from risk_rl.planning.static.table import Table
from risk_rl.planning.static.totals import Branches, sampled_totals
from risk_rl.planning.thresholds import ThresholdPolicy

_N_RESAMPLES = 400
_EFFORT = 0.1  # For the table's totals, which need only be rough.


def estimate_from(
    risk: RiskMeasure, episodes: np.ndarray, table: Table, policy: ThresholdPolicy
) -> Estimate:
    """`episodes` of `policy` have a total, and a weight, which is their likelihood ratio."""
    rng = np.random.default_rng(0)
    worst, best = unseen_extremes(episodes, rough_totals(table, policy, rng))
    # The policy was picked for what the table has yet to see go wrong, so its tail there flatters.
    worst = min(worst, np.median(episodes["total"]) - _worst_shock(table, policy))
    lows = resampled_values(risk, episodes, worst, _N_RESAMPLES, rng)
    highs = resampled_values(risk, episodes, best, _N_RESAMPLES, rng)
    value = weighted_value(risk, episodes)
    low = np.quantile(lows, (1 - CONFIDENCE) / 2)
    high = np.quantile(highs, (1 + CONFIDENCE) / 2)
    return Estimate(value, min(float(low), value), max(float(high), value))


def weighted_value(risk: RiskMeasure, episodes: np.ndarray) -> float:
    return risk(episodes["total"], episodes["weight"] / episodes["weight"].sum())


def rough_totals(table: Table, policy: ThresholdPolicy, rng: np.random.Generator) -> Branches:
    return sampled_totals(table, policy, rng, _EFFORT)


def unseen_extremes(episodes: np.ndarray, expected: Branches) -> tuple[float, float]:
    """The `expected` mean totals in either tail that is too thin for so few episodes to meet."""
    _, totals, chances = expected
    tail = CVaR(len(episodes) / (len(episodes) + 1))
    worst = min(tail(totals, chances), episodes["total"].min())
    best = max(-tail(-totals, chances), episodes["total"].max())
    return worst, best


def resampled_values(
    risk: RiskMeasure, episodes: np.ndarray, extra: float, n: int, rng: np.random.Generator
) -> np.ndarray:
    """n values that the measure may truly have, if one more episode had the total `extra`."""
    totals = np.append(episodes["total"], extra)
    weights = np.append(episodes["weight"], episodes["weight"].mean())
    resamples = (weights * rng.standard_exponential(len(weights)) for _ in range(n))
    measure = risk.unchecked(len(totals))
    return np.array([measure(totals, one / one.sum()) for one in resamples])


def _worst_shock(table: Table, policy: ThresholdPolicy) -> float:
    """The most by which a reward fell short of its cell's mean, after an action of the policy's."""
    rows = np.repeat(np.arange(len(table.starts) - 1), np.diff(table.starts))
    means = np.bincount(rows, table.probabilities * table.rewards)
    is_used = np.isin(rows % table.allowed.shape[2], policy.actions)
    return float(np.max(means[rows] - table.rewards, initial=0.0, where=is_used))
