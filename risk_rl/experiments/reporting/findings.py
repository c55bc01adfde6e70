"""What stands behind a comparison's verdict: how sure it is, the rule, and the details."""

import math

from risk_rl.experiments.comparing.results import Results
from risk_rl.experiments.comparing.scores import Estimate, gain, is_clear
from risk_rl.experiments.reporting.formatting import (
    gap_text,
    needs_training,
    span,
    thin_text,
)
from risk_rl.experiments.reporting.verdict import worst_share
from risk_rl.measures import Chance, Mean
from risk_rl.planning.floor_report import name_of

_FEWEST_IN_TAIL = 10


def grounds(comparison: Results) -> list[str]:
    """Paragraphs: how sure the trade is, and the rule that chose it."""
    sureness = _sureness_on_log(comparison) if comparison.log else [_sureness(comparison)]
    return [*sureness, _rule(comparison)]


def doubt(comparison: Results) -> list[str]:
    """For the short form, where its trade must not be taken at its word."""
    chosen, neutral = comparison.recommended, comparison.neutral
    is_thin = _n_episodes(comparison) * (1 - comparison.alpha) < _FEWEST_IN_TAIL - 1e-9
    if chosen.in_sample or chosen.too_thin or neutral.too_thin or is_thin:
        return ["There is too little evidence to be sure of these figures; see below."]
    stretch = comparison.stretch if comparison.log else 1.0
    if (
        chosen is neutral
        or isinstance(comparison.asked, Chance)
        or is_clear(_gains(comparison)[1], stretch)
    ):
        return []
    return ["A gain in the worst outcomes is not proven; see below."]


def _n_episodes(comparison: Results) -> int:
    return min(len(result.totals) for result in (comparison.recommended, comparison.neutral))


def _sureness(comparison: Results) -> str:
    chosen, neutral = comparison.recommended, comparison.neutral
    n, episodes = _n_episodes(comparison), comparison.wording.episodes
    if n * (1 - comparison.alpha) < _FEWEST_IN_TAIL - 1e-9:
        return (
            f"This is not sure: {n:,} simulated {episodes} are too few to judge the worst of them. "
            f"Compare again with at least {_FEWEST_IN_TAIL / (1 - comparison.alpha):,.0f}."
        )
    if chosen is neutral:
        return _no_better(comparison, f"In {n:,} simulated {episodes}")
    is_safer = _gains(comparison)[1].low > 0
    said = _verdict(comparison, f"From {n:,} simulated {episodes}", is_safer)
    return f"{said}, as far as the simulation is true to life."


def _sureness_on_log(comparison: Results) -> list[str]:
    chosen, neutral = comparison.recommended, comparison.neutral
    if chosen.in_sample:
        return [
            "This is not sure: every policy was scored in sample, on the log that it was trained "
            "on, which flatters it. Compare untrained agents or baselines, on the log's own model."
        ]
    assert comparison.log
    source = f"From the log's {len(comparison.log):,} rows"
    thin = next((result for result in (chosen, neutral) if result.too_thin), None)
    if chosen is neutral:
        lines = [_no_better(comparison, source)]
    else:
        is_safer = is_clear(_gains(comparison)[1], comparison.stretch) and not thin
        said = _verdict(comparison, source, is_safer)
        lines = [f"{said}, as far as the world stays as it was logged."]
    if thin:
        lines.append(thin_text(f'"{thin.name}"', thin.too_thin))
    return lines


def _no_better(comparison: Results, source: str) -> str:
    if len(comparison.results) == 1:
        return "There was no other policy to compare it with."
    return (
        f"{source}, no other policy was shown to make a better trade, at 95% confidence. Some may "
        "be just as good."
    )


def _verdict(comparison: Results, source: str, is_safer: bool) -> str:
    (mean, tail), scale = _gains(comparison), comparison.scale
    return (
        f"{source}, we are 95% sure that the change lies within {span(mean, scale, '+')} for the "
        f"average, and within {span(tail, scale, '+')} for the worst ones. "
        "The gain in safety "
        f"is {'clear' if is_safer else 'not proven'}"
    )


def _gains(comparison: Results) -> list[Estimate]:
    """The recommended policy's, in the mean and in static CVaR."""
    chosen, neutral = comparison.recommended, comparison.neutral
    return [gain(chosen, neutral, comparison.alpha, share) for share in (0, 1)]


def details(comparison: Results) -> list[str]:
    results, lines, losers = comparison.results, _log_details(comparison), dict[str, list[str]]()
    where = " on the log's own rows" if comparison.log else ""
    for name, result in results.items():
        if not math.isnan(result.gap_closed):
            more = " It needs more training." * needs_training(result.gap_closed)
            lines.append(
                f'By its own objective{where}, "{name}" {gap_text(result.gap_closed)}{more}'
            )
    for name, rivals in comparison.dominated.items():
        known = [r.name for r in (comparison.neutral, comparison.recommended) if r.name in rivals]
        rival = max(known[:1] or rivals, key=lambda rival: results[rival].static_cvar)
        losers.setdefault(rival, []).append(name)
    for rival, names in losers.items():
        lines.append(
            f'Dominated by "{rival}", which is at least as good on average and in the worst '
            f"episodes, and clearly better in one of them: {_listed(names)}."
        )
    verb = "is shown to be" if comparison.log else "is"
    return lines if losers else [*lines, f"No policy {verb} dominated by another."]


def _log_details(comparison: Results) -> list[str]:
    lines, results = [], comparison.results.values()
    if seen := [result.name for result in results if result.in_sample]:
        lines.append(
            f"Scored in sample, on the log that it was trained on: {_listed(seen)}. That flatters "
            "a policy, so its scores are no estimates, and do not count for the recommendation. "
            "An agent that is passed untrained is scored on rows that it did not see."
        )
    if thin := [result for result in results if result.too_thin]:
        names = [result.name for result in thin]
        which = "any of the policies" if len(thin) == len(results) > 1 else _listed(names)
        is_told = comparison.recommended.too_thin or comparison.neutral.too_thin
        if not is_told:
            lines.append(thin_text(f'"{names[0]}"', thin[0].too_thin))
        if len(thin) > 1:
            lines.append(f"The log is too thin to judge {which}.")
    return lines


def legend(comparison: Results) -> str:
    results = comparison.results.values()
    if any(result.measurements for result in results):
        source = (
            "estimated for the world that the log came from. What was fitted here is scored on "
            "rows that its fitting did not see, and your tables and functions are taken never to "
            "have seen the log"
        )
        intervals = "the ranges are 95% confidence intervals, which include the luck of the log"
    else:
        counts = sorted({len(result.totals) for result in results})
        episodes = " or ".join(f"{n:,}" for n in counts)
        source = f"over {'the same ' * (len(counts) == 1)}{episodes} fresh episodes"
        intervals = "+/- is a 95% confidence interval"
    risk = Mean() if isinstance(comparison.risk, Chance) else comparison.risk
    nested = f" The nested value applies this measure at every step: {risk!r}."
    has_nested = any(math.isfinite(result.nested_value.value) for result in results)
    return (
        f"Scores are of total reward, {source}. Static CVaR is the average of "
        f"{worst_share(comparison)} (alpha {comparison.alpha:g}), and VaR is where those begin. A "
        f"loss is a total below 0, and {intervals}."
    ) + nested * has_nested


def _rule(comparison: Results) -> str:
    chosen, asked = comparison.recommended, comparison.asked
    if comparison.keeping_floor:
        best = "is the safest" if asked == Mean() else "has the best average"
        report = getattr(chosen.policy, "floor", None) if chosen.kind == "asked" else None
        prices = f" {report.prices}" if report else ""
        return f"Of the policies that keep the floor, it {best}.{prices}"
    if asked and asked != Mean():
        return f"It was chosen by {name_of(asked, comparison.wording.episodes)} alone."
    return (
        f"This choice counts a gain in the worst {comparison.wording.episodes} the same as an "
        "equal loss on average. To choose otherwise, set a floor, with subject_to in Python or "
        "--subject-to on the command line."
    )


def _listed(names: list[str]) -> str:
    return ", ".join(f'"{name}"' for name in names)
