"""The summary of a run on a log's model: estimates for the world that the log came from."""

from risk_rl.agents.tabular import TabularAgent
from risk_rl.experiments.comparing.refits import refit_optimum
from risk_rl.experiments.reporting.formatting import columns, span, thin_text, with_span
from risk_rl.experiments.running.settings import Settings
from risk_rl.measures import CVaR, Mean
from risk_rl.planning.cross_validation import CrossValidation
from risk_rl.planning.estimates import Estimate
from risk_rl.planning.optimality import VALUES, Optima
from risk_rl.planning.policies import Policy
from risk_rl.planning.scoring import NestedScore, Score, StaticScore
from risk_rl.planning.static.floors.trades import trade_for
from risk_rl.planning.static.selection import rough_refit
from risk_rl.support.files import Record

_ENDS = ("", "_low", "_high")
BOTH = ("mean", "static_cvar")


def held_out_summary(
    settings: Settings, optima: Optima, policies: dict[str, Policy], in_sample: Record
) -> Record:
    """The keys "policies" and "log". The first policy is the one that the run is about."""
    validation = CrossValidation(optima.model, settings.alpha, optima.seed)
    value = StaticScore if settings.objective == "static" else NestedScore
    scores: dict[str, Score] = {
        VALUES[settings.objective]: value(settings.risk),
        "mean": StaticScore(Mean()),
        "static_cvar": StaticScore(CVaR(settings.alpha)),
    }
    refits = {
        "optimum": refit_optimum(settings.objective, settings.risk),
        "risk-neutral": refit_optimum("nested", Mean()),
    }
    if (floor := settings.floor) is not None:
        like = optima.under(trade_for(settings.risk, floor))[0].like
        assert like
        refits["optimum"] = rough_refit(like)
    found = {}
    for name, policy in policies.items():
        refit = policy.refitted if isinstance(policy, TabularAgent) else refits.get(name)
        found[name] = validation.validate(policy, refit, scores)
    subject, neutral = next(iter(found.values())), found["risk-neutral"]
    changes = {
        key: (subject.measurements[key] - neutral.measurements[key]).estimate for key in BOTH
    }
    return {
        "policies": {
            name: flattened({key: x.estimate for key, x in one.measurements.items()})
            for name, one in found.items()
        },
        "log": {
            "rows": len(validation.log),
            "changes": flattened(changes),
            "too_thin": subject.coverage.shortage(settings.alpha),
            "in_sample": in_sample,
        },
    }


def held_out_text(summary: Record, settings: Settings) -> list[str]:
    scores, log = summary["policies"], summary["log"]
    keys = (VALUES[settings.objective], *BOTH)
    scale = max(abs(row[key]) for row in scores.values() for key in keys)
    header = ["policy", keys[0].replace("_", " "), "mean", f"static CVaR {settings.alpha:g}"]
    scales = dict.fromkeys(keys, scale) | ({keys[0]: 0.1} if settings.measure == "chance" else {})
    rows = [
        [name, *(with_span(estimate_in(row, key), scales[key]) for key in keys)]
        for name, row in scores.items()
    ]
    subject = f"the {next(iter(scores))}"
    mean, tail = (estimate_in(log["changes"], key) for key in BOTH)
    is_clear = tail.low > 0 and not log["too_thin"]
    lines = [
        "",
        columns(header, rows),
        "",
        f"These are estimates for the world that the log's {log['rows']:,} rows came from, scored "
        "on rows that the fitting did not see. The 95% intervals include the luck of the log.",
        f"Against the risk-neutral policy, {subject} changes the mean by {span(mean, scale, '+')}, "
        f"and static CVaR by {span(tail, scale, '+')}. A gain in safety is "
        f"{'clear' if is_clear else 'not proven'}.",
    ]
    return [*lines, thin_text(subject, log["too_thin"])] if log["too_thin"] else lines


def estimate_in(row: Record, key: str) -> Estimate:
    """An end that was read from JSON may be the text "inf"."""
    return Estimate(*(float(row[key + end]) for end in _ENDS))


def flattened(estimates: dict[str, Estimate]) -> Record:
    """A summary's row, which `estimate_in` reads."""
    return {
        key + end: x
        for key, estimate in estimates.items()
        for end, x in zip(_ENDS, estimate, strict=True)
    }
