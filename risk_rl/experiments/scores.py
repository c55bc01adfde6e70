"""A policy's scores on fresh noise, each with a 95% confidence interval."""

import math
from dataclasses import dataclass, field

import numpy as np

from risk_rl.experiments.lineup import Entry, Lineup
from risk_rl.files import Record
from risk_rl.measures import CVaR, VaR
from risk_rl.planning.estimates import Estimate
from risk_rl.planning.policies import as_table, is_table, observes_earned
from risk_rl.planning.rollouts import episodes

_Z = 1.96
_N_REPEATS, _T = 6, 2.571  # Student's t for 5 degrees of freedom.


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
    policy, seed, nested = entry.policy, lineup.seed, Estimate(math.nan, math.nan, math.nan)
    if not (model := lineup.arena.model_for(policy)):
        totals = lineup.arena.totals(policy, lineup.n_episodes, seed)
        table = np.asarray(getattr(policy, "policy", policy)) if is_table(policy) else None
    else:
        table = None if observes_earned(policy) else as_table(model, policy)
        for t, (states, actions, earned) in enumerate(
            episodes(model, policy, lineup.n_episodes[0], seed)
        ):
            if table is not None and not is_table(policy) and (table[t, states] != actions).any():
                table = None  # It is random, or remembers.
            totals = earned
        if table is not None:
            repeats = range(seed + 1, seed + 1 + (1 if model.dynamics.outcomes else _N_REPEATS))
            values = np.array([lineup.nested_value(table, repeat) for repeat in repeats])
            nested = Estimate.around(values.mean(), _T * _standard_error(values))
    found: Record = vars(entry) | estimates(totals, lineup.alpha)
    return Result(**found, nested_value=nested, totals=totals, table=table)


def estimates(totals: np.ndarray, alpha: float) -> dict[str, Estimate]:
    n, var = len(totals), VaR(alpha)(totals)
    reach = _Z * math.sqrt(n * alpha * (1 - alpha))
    ranks = np.clip(
        [math.floor(n * (1 - alpha) - reach), math.ceil(n * (1 - alpha) + reach)], 0, n - 1
    )
    return {
        "mean": Estimate.around(totals.mean(), _Z * _standard_error(totals)),
        "var": Estimate(var, *np.sort(totals)[ranks].tolist()),
        "static_cvar": Estimate.around(
            CVaR(alpha)(totals), _Z * _standard_error(_tail_terms(totals, var, alpha))
        ),
        "loss_probability": _wilson(float(np.mean(totals < 0)), n),
    }


def dominates(one: Result, other: Result, alpha: float) -> bool:
    """No worse in mean and static CVaR, and better in one by more than the noise."""
    if one.mean.value < other.mean.value or one.static_cvar.value < other.static_cvar.value:
        return False
    return any(gain(one, other, alpha, share).low > 0 for share in (0, 1))


def gain(one: Result, other: Result, alpha: float, tail_share: float) -> Estimate:
    """How far `one` is ahead in the mean (a share of 0), in static CVaR (1), or in a mix.

    Where both met the same noise, it is the episode-by-episode differences that count.
    """
    values, terms = [], []
    for result in (one, other):
        tail = _tail_terms(result.totals, result.var.value, alpha)
        values.append((1 - tail_share) * result.mean.value + tail_share * result.static_cvar.value)
        terms.append((1 - tail_share) * result.totals + tail_share * tail)
    rounding = 1e-9 * np.max(abs(one.totals))
    return Estimate.around(values[0] - values[1], _Z * _error_between(*terms) + rounding)


def _error_between(one: np.ndarray, other: np.ndarray) -> float:
    if len(one) == len(other):
        return _standard_error(one - other)
    return math.hypot(_standard_error(one), _standard_error(other))


def _tail_terms(totals: np.ndarray, var: float, alpha: float) -> np.ndarray:
    """CVaR is VaR plus the mean of these, and to first order has that mean's error."""
    return np.minimum(totals - var, 0) / (1 - alpha)


def _standard_error(values: np.ndarray) -> float:
    return float(values.std(ddof=1) / math.sqrt(len(values))) if len(values) > 1 else 0.0


def _wilson(share: float, n: int) -> Estimate:
    """An interval that stays inside [0, 1], and is not empty at a share of 0."""
    centre = (n * share + _Z**2 / 2) / (n + _Z**2)
    margin = _Z * math.sqrt(n * share * (1 - share) + _Z**2 / 4) / (n + _Z**2)
    return Estimate(share, max(centre - margin, 0.0), min(centre + margin, 1.0))
