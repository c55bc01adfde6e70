"""What a comparison means, in plain words."""

import math

import numpy as np

from risk_rl.experiments.comparing.entries import ANY_NEUTRAL, Q_LEARNING
from risk_rl.experiments.comparing.results import Results
from risk_rl.experiments.comparing.scores import Estimate, Result, gain, is_clear
from risk_rl.experiments.reporting.formatting import (
    gap_text,
    needs_training,
    number,
    span,
    thin_text,
)
from risk_rl.measures import Mean
from risk_rl.planning.floor_report import in_words, name_of, verdict

_FEWEST_IN_TAIL = 10
_KINDS = {
    "static": "It is a plan that takes into account how much the episode has earned so far.",
    "nested": "It is a policy that guards against bad luck at each step.",
}


def recommendation(comparison: Results) -> list[str]:
    """Paragraphs: the choice, its price and its gain, how sure those are, and the rule."""
    chosen = comparison.recommended
    choice = f'Recommendation: use "{chosen.name}". {_KINDS.get(chosen.kind, "")}'.strip()
    sureness = _sureness_on_log(comparison) if comparison.log else [_sureness(comparison)]
    return [choice, _trade(comparison), *sureness, *_caution(comparison), _rule(comparison)]


def _caution(comparison: Results) -> list[str]:
    """What it did for each DeepAgent, beside its twin."""
    lines, scale = [], scale_of(comparison)
    for twin in comparison.results.values():
        for agent in map(comparison.results.__getitem__, twin.twin_of):
            tail = gain(agent, twin, comparison.alpha, 1)
            effect = "made it safer" if tail.low > 0 else "bought nothing that we can measure"
            lines.append(
                f'Caution {effect}: against "{twin.name}", which had as much training, '
                f'"{agent.name}" takes the average {_change(agent, twin, "mean", scale)}, and the '
                f"worst episodes {_change(agent, twin, 'static_cvar', scale)}. Training with "
                "another seed would give other figures."
            )
    return lines


def _trade(comparison: Results) -> str:
    chosen, neutral = comparison.recommended, comparison.neutral
    worst, scale = worst_share(comparison), scale_of(comparison)
    if chosen is neutral:
        return (
            f"Its average total reward is {number(chosen.mean.value, scale)}, and its average in "
            f"{worst} is {number(chosen.static_cvar.value, scale)}. "
            "It gives up none of the average for safety."
        )
    role = (
        "aims only at" if neutral.is_baseline(ANY_NEUTRAL, Q_LEARNING) else "has the best result on"
    )
    mean, tail = _gains(comparison)
    return (
        f'Against "{neutral.name}", which {role} the average, it '
        f"{'gains' if mean.value > 0 else 'gives up'} {number(abs(mean.value), scale)} of "
        f"average total reward ({_change(chosen, neutral, 'mean', scale)}). In {worst} it "
        f"{'loses' if tail.value < 0 else 'gains'} {number(abs(tail.value), scale)} on average "
        f"({_change(chosen, neutral, 'static_cvar', scale)})."
    )


def _sureness(comparison: Results) -> str:
    chosen, neutral = comparison.recommended, comparison.neutral
    n = min(len(chosen.totals), len(neutral.totals))
    if n * (1 - comparison.alpha) < _FEWEST_IN_TAIL - 1e-9:
        return (
            f"This is not sure: {n:,} simulated episodes are too few to judge the worst of them. "
            f"Compare again with at least {_FEWEST_IN_TAIL / (1 - comparison.alpha):,.0f}."
        )
    if chosen is neutral:
        return _no_better(comparison, f"In {n:,} simulated episodes")
    is_safer = _gains(comparison)[1].low > 0
    said = _verdict(comparison, f"From {n:,} simulated episodes", is_safer)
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
    (mean, tail), scale = _gains(comparison), scale_of(comparison)
    return (
        f"{source}, we are 95% sure that the change lies within {span(mean, scale, '+')} for the "
        f"average, and within {span(tail, scale, '+')} for the worst episodes. The gain in safety "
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
    has_nested = any(math.isfinite(result.nested_value.value) for result in results)
    return (
        f"Scores are of total reward, {source}. Static CVaR is the average of "
        f"{worst_share(comparison)} (alpha {comparison.alpha:g}), and VaR is where those begin. A "
        f"loss is a total below 0, and {intervals}."
    ) + f" The nested value is under {comparison.risk!r}." * has_nested


def worst_share(comparison: Results) -> str:
    return f"the worst {100 * (1 - comparison.alpha):.6g}% of episodes"


def scale_of(comparison: Results) -> float:
    """The size that sets the number of decimals. A large offset must not hide the differences."""
    chosen = comparison.recommended
    size = max(abs(chosen.mean.value), abs(chosen.static_cvar.value))
    return min(size, 10 * float(chosen.totals.std())) if np.ptp(chosen.totals) else size


def _rule(comparison: Results) -> str:
    chosen, floor, asked = comparison.recommended, comparison.subject_to, comparison.asked
    if floor is None and asked:
        chance = in_words(asked, chosen.asked)
        return f"It is the likeliest to reach the goal: {name_of(asked)} is {chance}."
    if floor is not None and comparison.keeping_floor:
        best = "is the safest" if asked == Mean() else "has the best average"
        report = getattr(chosen.policy, "floor", None) if chosen.kind == "asked" else None
        return (
            f"Of the policies that keep the floor, it {best}. {verdict(floor, chosen.asked)} "
            f"{report.prices if report else ''}"
        ).strip()
    if floor is not None and asked != Mean():
        return (
            f"No policy here keeps the floor, and it comes closest. {verdict(floor, chosen.asked)}"
        )
    missed = (
        ""
        if floor is None
        else f"No policy reaches the mean of {floor.at_least:g} that was asked for. "
    )
    return (
        f"{missed}This choice counts a unit gained in the worst episodes the same as a unit lost "
        "on average. To choose otherwise, set a floor, with subject_to in Python or --subject-to "
        "on the command line."
    )


def _change(new: Result, old: Result, score: str, scale: float) -> str:
    before, after = (number(getattr(result, score).value, scale) for result in (old, new))
    return f"from {before} to {after}"


def _listed(names: list[str]) -> str:
    return ", ".join(f'"{name}"' for name in names)
