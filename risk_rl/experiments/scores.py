"""A policy's scores on fresh noise, each with a 95% confidence interval."""

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from risk_rl.experiments.lineup import Entry, Lineup
from risk_rl.measures import CVaR, VaR
from risk_rl.planning import StaticPlan, evaluate
from risk_rl.planning.policies import as_table, is_table, observes_earned
from risk_rl.planning.rollouts import episodes

_Z = 1.96
_N_REPEATS, _T = 6, 2.571  # Student's t for 5 degrees of freedom.


class Estimate(NamedTuple):
    value: float
    low: float
    high: float


@dataclass(kw_only=True)
class Result(Entry):
    """An entry with its scores. All but the nested value are of the episode's total reward.

    The nested value is NaN, and `table` None, unless the action depends on t and state alone.
    """

    mean: Estimate
    var: Estimate
    static_cvar: Estimate
    loss_probability: Estimate
    nested_value: Estimate
    totals: np.ndarray = field(repr=False)
    table: np.ndarray | None = field(repr=False)


SCORES = {
    "mean": "mean",
    "var": "VaR",
    "static_cvar": "static CVaR",
    "loss_probability": "loss %",
    "nested_value": "nested value",
}


def score(entry: Entry, lineup: Lineup) -> Result:
    optima, alpha, n_episodes = lineup.optima, lineup.alpha, lineup.n_episodes
    model, seed = optima.model, optima.seed
    table = None if observes_earned(entry.policy) else as_table(model, entry.policy)
    for t, (states, actions, earned) in enumerate(episodes(model, entry.policy, n_episodes, seed)):
        if table is not None and not is_table(entry.policy) and (table[t, states] != actions).any():
            table = None  # It is random, or remembers.
        totals = earned

    n, ordered, var = len(totals), np.sort(totals), VaR(alpha)(totals)
    reach = _Z * math.sqrt(n * alpha * (1 - alpha))
    ranks = np.clip(
        [math.floor(n * (1 - alpha) - reach), math.ceil(n * (1 - alpha) + reach)], 0, n - 1
    )
    nested = Estimate(math.nan, math.nan, math.nan)
    if table is not None:
        repeats = range(seed + 1, seed + 1 + (1 if model.dynamics.outcomes else _N_REPEATS))
        tables = (evaluate(model, table, lineup.risk, optima.n_scenarios, s) for s in repeats)
        values = [value[0, model.initial_state] for value in tables]
        nested = _around(np.mean(values), _T * _standard_error(np.array(values)))
    if (
        entry.kind == "static"
        and isinstance(plan := entry.policy, StaticPlan)
        and not model.dynamics.outcomes
    ):
        entry.policy = replace(plan, value=plan.risk(totals))  # Not what its own scenarios promise.
    return Result(
        **vars(entry),
        mean=_around(totals.mean(), _Z * _standard_error(totals)),
        var=Estimate(var, *ordered[ranks].tolist()),
        static_cvar=_around(
            CVaR(alpha)(totals), _Z * _standard_error(_tail_terms(totals, var, alpha))
        ),
        loss_probability=_wilson(float(np.mean(totals < 0)), n),
        nested_value=nested,
        totals=totals,
        table=table,
    )


def dominates(one: Result, other: Result, alpha: float) -> bool:
    """No worse in mean and static CVaR, and better in one by more than the noise.

    Both met the same noise, so it is the episode-by-episode differences that count.
    """
    gains = one.mean.value - other.mean.value, one.static_cvar.value - other.static_cvar.value
    if min(gains) < 0:
        return False
    tails = [_tail_terms(result.totals, result.var.value, alpha) for result in (one, other)]
    errors = _standard_error(one.totals - other.totals), _standard_error(tails[0] - tails[1])
    rounding = 1e-9 * np.max(abs(one.totals))
    return any(gain > _Z * error + rounding for gain, error in zip(gains, errors, strict=True))


def _tail_terms(totals: np.ndarray, var: float, alpha: float) -> np.ndarray:
    """CVaR is VaR plus the mean of these, and to first order has that mean's error."""
    return np.minimum(totals - var, 0) / (1 - alpha)


def _standard_error(values: np.ndarray) -> float:
    return float(values.std(ddof=1) / math.sqrt(len(values))) if len(values) > 1 else 0.0


def _around(value: float | np.floating, margin: float) -> Estimate:
    return Estimate(float(value), float(value - margin), float(value + margin))


def _wilson(share: float, n: int) -> Estimate:
    """An interval that stays inside [0, 1], and is not empty at a share of 0."""
    centre = (n * share + _Z**2 / 2) / (n + _Z**2)
    margin = _Z * math.sqrt(n * share * (1 - share) + _Z**2 / 4) / (n + _Z**2)
    return Estimate(share, max(centre - margin, 0.0), min(centre + margin, 1.0))
