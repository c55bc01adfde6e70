"""What a comparison means, in plain words."""

import math

import numpy as np

from risk_rl.experiments.lineup import NEUTRAL, Q_LEARNING
from risk_rl.experiments.scores import Estimate, Result, gain
from risk_rl.experiments.standings import Standings
from risk_rl.experiments.text import gap_text, needs_training, number

_FEWEST_IN_TAIL = 10
_KINDS = {
    "static": "It is a plan that takes into account how much the episode has earned so far.",
    "nested": "It is a policy that guards against bad luck at each step.",
}


def recommendation(comparison: Standings) -> list[str]:
    """Paragraphs: the choice, its price and its gain, how sure those are, and the rule."""
    chosen, neutral = comparison.recommended, comparison.neutral
    worst, scale = worst_share(comparison), scale_of(comparison)
    role = "aims only at" if neutral.is_baseline(NEUTRAL, Q_LEARNING) else "has the best result on"
    lines = [f'Recommendation: use "{chosen.name}". {_KINDS.get(chosen.kind, "")}'.strip()]
    n = min(len(chosen.totals), len(neutral.totals))
    if chosen is neutral:
        lines += [
            f"Its average total reward is {number(chosen.mean.value, scale)}, and its average in "
            f"{worst} is {number(chosen.static_cvar.value, scale)}. "
            "It gives up none of the average for safety.",
            f"In {n:,} simulated episodes, no other policy was shown to make a better trade, at "
            "95% confidence. Some may be just as good."
            if len(comparison.results) > 1
            else "There was no other policy to compare it with.",
        ]
    else:
        mean, tail = (gain(chosen, neutral, comparison.alpha, share) for share in (0, 1))
        lines += [
            f'Against "{neutral.name}", which {role} the average, it '
            f"{'gains' if mean.value > 0 else 'gives up'} {number(abs(mean.value), scale)} of "
            f"average total reward ({_change(chosen, neutral, 'mean', scale)}). In {worst} it "
            f"{'loses' if tail.value < 0 else 'gains'} {number(abs(tail.value), scale)} on average "
            f"({_change(chosen, neutral, 'static_cvar', scale)}).",
            f"From {n:,} simulated episodes, we are 95% sure that the change lies within "
            f"{_range(mean, scale)} for the average, and within {_range(tail, scale)} for the "
            f"worst episodes. The gain in safety is {'clear' if tail.low > 0 else 'not proven'}, "
            "as far as the simulation is true to life.",
        ]
    if n * (1 - comparison.alpha) < _FEWEST_IN_TAIL - 1e-9:
        lines[-1] = (
            f"This is not sure: {n:,} simulated episodes are too few to judge the worst of them. "
            f"Compare again with at least {_FEWEST_IN_TAIL / (1 - comparison.alpha):,.0f}."
        )
    return [*lines, _rule(comparison)]


def details(comparison: Standings) -> list[str]:
    results, lines, losers = comparison.results, [], dict[str, list[str]]()
    for name, result in results.items():
        if not math.isnan(result.gap_closed):
            more = " It needs more training." * needs_training(result.gap_closed)
            lines.append(f'By its own objective, "{name}" {gap_text(result.gap_closed)}{more}')
    for name, rivals in comparison.dominated.items():
        known = [r.name for r in (comparison.neutral, comparison.recommended) if r.name in rivals]
        rival = max(known[:1] or rivals, key=lambda rival: results[rival].static_cvar)
        losers.setdefault(rival, []).append(name)
    for rival, names in losers.items():
        listed = ", ".join(f'"{name}"' for name in names)
        lines.append(
            f'Dominated by "{rival}", which is at least as good on average and in the worst '
            f"episodes, and clearly better in one of them: {listed}."
        )
    return lines if losers else [*lines, "No policy is dominated by another."]


def legend(comparison: Standings) -> str:
    counts = sorted({len(result.totals) for result in comparison.results.values()})
    episodes = " or ".join(f"{n:,}" for n in counts)
    has_nested = any(math.isfinite(r.nested_value.value) for r in comparison.results.values())
    return (
        f"Scores are of total reward, over {'the same ' * (len(counts) == 1)}{episodes} fresh "
        f"episodes. Static CVaR is the average of {worst_share(comparison)} (alpha "
        f"{comparison.alpha:g}), and VaR is where those begin. A loss is a total below 0, and +/- "
        "is a 95% confidence interval."
    ) + f" The nested value is under {comparison.risk!r}." * has_nested


def worst_share(comparison: Standings) -> str:
    return f"the worst {100 * (1 - comparison.alpha):.6g}% of episodes"


def scale_of(comparison: Standings) -> float:
    """The size that sets the number of decimals. A large offset must not hide the differences."""
    chosen = comparison.recommended
    size = max(abs(chosen.mean.value), abs(chosen.static_cvar.value))
    return min(size, 10 * float(chosen.totals.std())) if np.ptp(chosen.totals) else size


def _rule(comparison: Standings) -> str:
    least = comparison.min_mean
    if comparison.reaches_min_mean:
        name = comparison.recommended.name
        return f'With a mean of at least {least:g}, the best tail is that of "{name}".'
    missed = (
        "" if least is None else f"No policy reaches the mean of {least:g} that was asked for. "
    )
    return (
        f"{missed}This choice counts a unit gained in the worst episodes the same as a unit lost "
        "on average. To choose otherwise, give the lowest average that you accept, as "
        "min_mean in Python or --min-mean on the command line."
    )


def _change(new: Result, old: Result, score: str, scale: float) -> str:
    before, after = (number(getattr(result, score).value, scale) for result in (old, new))
    return f"from {before} to {after}"


def _range(change: Estimate, scale: float) -> str:
    low, high = ("+" * (x > 0) + number(x, scale) for x in (change.low, change.high))
    return f"{low} to {high}"
