"""A policy's scores on fresh noise, or on a log's held-out rows, each with a 95% interval."""

import math
from dataclasses import dataclass, field

import numpy as np

from risk_rl.experiments.comparing.entries import Entry, EntryMaker
from risk_rl.measures import Chance, CVaR, Mean, RiskMeasure, VaR
from risk_rl.model import Model
from risk_rl.planning import StaticPlan
from risk_rl.planning.cross_validation import CrossValidation, as_chance
from risk_rl.planning.episodes import Stages, final_totals
from risk_rl.planning.estimates import Estimate, Z, from_episodes, wilson
from risk_rl.planning.measurements import Measurement
from risk_rl.planning.policies import Policy, is_table, observes_earned
from risk_rl.planning.renumbering import table_on
from risk_rl.planning.rollouts import chooser_of, episodes
from risk_rl.planning.scoring import LossScore, NestedScore, Score, StaticScore
from risk_rl.support.files import Record

_N_REPEATS, _T = 6, 2.571  # Student's t for 5 degrees of freedom.
_N_PROBES = 2000  # Episodes, which show whether a policy is random.
_UNKNOWN = Estimate(math.nan, math.nan, math.nan)


@dataclass(kw_only=True)
class Result(Entry):
    """An entry with its scores. All but the nested value are of the episode's total reward.

    The nested value is NaN, and `table` None, unless the action depends on t and state alone. With
    a `Grid` there is no `table`.

    Attributes:
        asked: Its score by the comparison's floor or goal, if there is one.
        too_thin: Why the log is too thin to judge it, with the cells that lack rows; or "".
        measurements: On a log, what the scores were made from. They pair with other results'.
    """

    mean: Estimate
    var: Estimate
    static_cvar: Estimate
    loss_probability: Estimate
    nested_value: Estimate
    totals: np.ndarray = field(repr=False)
    table: np.ndarray | None = field(repr=False)
    asked: Estimate = _UNKNOWN
    too_thin: str = ""
    measurements: dict[str, Measurement] = field(default_factory=dict, repr=False)


SCORES = {
    "mean": "mean",
    "var": "VaR",
    "static_cvar": "static CVaR",
    "loss_probability": "loss %",
    "nested_value": "nested value",
}


def score(entry: Entry, maker: EntryMaker) -> Result:
    if maker.validation:
        scores = _on_log(entry, maker, maker.validation)
    elif model := maker.task.model_for(entry.policy):
        scores = _on_model(entry, maker, model)
    else:
        scores = _on_black_box(entry, maker)
    found: Record = vars(entry) | {"refit": None, "nested_value": _UNKNOWN} | scores
    if maker.asked and not maker.validation:
        found["asked"] = estimate_of(maker.asked, found["totals"])
    return Result(**found)


def estimate_of(measure: RiskMeasure, totals: np.ndarray) -> Estimate:
    """By the same method as the table's other columns."""
    names = {Mean: "mean", VaR: "var", CVaR: "static_cvar"}
    if name := names.get(type(measure)):
        return estimates(totals, getattr(measure, "alpha", 0.5))[name]
    return from_episodes(measure, totals)


def _on_black_box(entry: Entry, maker: EntryMaker) -> Record:
    policy = entry.policy
    totals = maker.task.totals(policy, maker.n_episodes, maker.seed)
    table = np.asarray(getattr(policy, "policy", policy)) if is_table(policy) else None
    scores: Record = {"totals": totals, "table": table, **estimates(totals, maker.alpha)}
    if entry.kind == "static" and isinstance(policy, StaticPlan):
        scores["policy"] = policy.with_estimate(from_episodes(policy.risk, totals))
    return scores


def _on_model(entry: Entry, maker: EntryMaker, model: Model) -> Record:
    seed = maker.seed
    stages = episodes(model, entry.policy, maker.n_episodes[0], seed)
    if model.real:
        table, totals = None, final_totals(stages)
        by_state = entry.policy if _goes_by_state(model, entry.policy) else None
    else:
        by_state, totals = _table_and_totals(model, entry.policy, stages)
        table = by_state
    scores: Record = {"totals": totals, "table": table, **estimates(totals, maker.alpha)}
    if by_state is not None:
        repeats = range(seed + 1, seed + 1 + (1 if model.dynamics.outcomes else _N_REPEATS))
        values = np.array([maker.nested_value(by_state, repeat) for repeat in repeats])
        scores["nested_value"] = Estimate.around(values.mean(), _T * _standard_error(values))
    return scores


def _on_log(entry: Entry, maker: EntryMaker, validation: CrossValidation) -> Record:
    policy, model, alpha = entry.policy, validation.model, maker.alpha
    stages = episodes(validation.whole, policy, _N_PROBES, maker.seed, model)
    table, _ = _table_and_totals(model, policy, stages)
    wanted: dict[str, Score] = {
        "mean": StaticScore(Mean()),
        "var": StaticScore(VaR(alpha)),
        "static_cvar": StaticScore(CVaR(alpha)),
        "loss_probability": LossScore(),
    }
    if maker.asked:
        wanted["asked"] = StaticScore(maker.asked)
    if table is not None:
        wanted["nested_value"] = NestedScore(maker.risk)
    validated = validation.validate(policy if table is None else table, entry.refit, wanted)
    measurements = validated.measurements
    scores: Record = {name: one.estimate for name, one in measurements.items()}
    scores["loss_probability"] = as_chance(measurements["loss_probability"], validated.coverage)
    if isinstance(maker.asked, Chance):
        scores["asked"] = as_chance(measurements["asked"], validated.coverage)
    if entry.kind == "static" and isinstance(policy, StaticPlan):
        scores["policy"] = policy.with_estimate(_mixed(measurements, entry.weight).estimate)
    return scores | {
        "totals": validated.totals[: maker.n_episodes[0]],
        "table": table,
        "too_thin": validated.coverage.shortage(alpha),
        "measurements": measurements,
    }


def _table_and_totals(
    model: Model, policy: Policy, stages: Stages
) -> tuple[np.ndarray | None, np.ndarray]:
    table = None if observes_earned(policy) else table_on(model, policy)
    for t, (states, actions, earned) in enumerate(stages):
        if (
            table is not None
            and not is_table(policy)
            and (table[model.stage_at(t), states] != actions).any()
        ):
            table = None  # It is random, or remembers.
        totals = earned
    return table, totals


def _goes_by_state(model: Model, policy: Policy) -> bool:
    """With a `Grid`: whether it does the same again, where an episode of its own has been."""
    if observes_earned(policy, model.layout):
        return False
    choose = chooser_of(model, policy)
    stages = reversed(list(enumerate(episodes(model, policy, _N_PROBES, 0))))
    return all(
        np.allclose(choose(t, states, np.zeros(_N_PROBES)), actions)
        for t, (states, actions, _) in stages
    )


def _mixed(measurements: dict[str, Measurement], tail_share: float) -> Measurement:
    return (1 - tail_share) * measurements["mean"] + tail_share * measurements["static_cvar"]


def estimates(totals: np.ndarray, alpha: float) -> dict[str, Estimate]:
    n, var = len(totals), VaR(alpha)(totals)
    reach = Z * math.sqrt(n * alpha * (1 - alpha))
    ranks = np.clip(
        [math.floor(n * (1 - alpha) - reach), math.ceil(n * (1 - alpha) + reach)], 0, n - 1
    )
    return {
        "mean": Estimate.around(totals.mean(), Z * _standard_error(totals)),
        "var": Estimate(var, *np.sort(totals)[ranks].tolist()),
        "static_cvar": Estimate.around(
            CVaR(alpha)(totals), Z * _standard_error(_tail_terms(totals, var, alpha))
        ),
        "loss_probability": wilson(float(np.mean(totals < 0)), n),
    }


def dominates(one: Result, other: Result, alpha: float, stretch: float = 1.0) -> bool:
    """No worse in mean and static CVaR, and better in one by more than the noise."""
    if one.in_sample or other.in_sample or one.too_thin or other.too_thin:
        return False
    if one.mean.value < other.mean.value or one.static_cvar.value < other.static_cvar.value:
        return False
    return any(is_clear(gain(one, other, alpha, share), stretch) for share in (0, 1))


def is_clear(lead: Estimate, stretch: float) -> bool:
    """Whether its interval stays above 0, even if that reaches `stretch` times as far."""
    return lead.value > stretch * (lead.value - lead.low)


def gain(one: Result, other: Result, alpha: float, tail_share: float) -> Estimate:
    """How far `one` is ahead in the mean (a share of 0), in static CVaR (1), or in a mix.

    Where both met the same noise, it is the episode-by-episode differences that count; on a log,
    the split-by-split ones.
    """
    rounding = 1e-9 * np.max(abs(one.totals))
    if one.measurements:
        ahead = _mixed(one.measurements, tail_share) - _mixed(other.measurements, tail_share)
        value, low, high = ahead.estimate
        return Estimate(value, low - rounding, high + rounding)
    values, terms = [], []
    for result in (one, other):
        tail = _tail_terms(result.totals, result.var.value, alpha)
        values.append((1 - tail_share) * result.mean.value + tail_share * result.static_cvar.value)
        terms.append((1 - tail_share) * result.totals + tail_share * tail)
    return Estimate.around(values[0] - values[1], Z * _error_between(*terms) + rounding)


def _error_between(one: np.ndarray, other: np.ndarray) -> float:
    if len(one) == len(other):
        return _standard_error(one - other)
    return math.hypot(_standard_error(one), _standard_error(other))


def _tail_terms(totals: np.ndarray, var: float, alpha: float) -> np.ndarray:
    """CVaR is VaR plus the mean of these, and to first order has that mean's error."""
    return np.minimum(totals - var, 0) / (1 - alpha)


def _standard_error(values: np.ndarray) -> float:
    return float(values.std(ddof=1) / math.sqrt(len(values))) if len(values) > 1 else 0.0
