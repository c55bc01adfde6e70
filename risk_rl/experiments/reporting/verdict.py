"""The short form of a comparison, for a reader who knows none of our words."""

import math

from risk_rl.agents import DeepAgent, QBRMAgent, StaticAgent
from risk_rl.experiments.comparing.entries import ANY_NEUTRAL, Q_LEARNING
from risk_rl.experiments.comparing.results import Results
from risk_rl.experiments.comparing.scores import Result, gain
from risk_rl.experiments.reporting.formatting import number
from risk_rl.measures import Mean
from risk_rl.planning.floor_report import in_words, name_of, verdict

_TWO_DECIMALS = 10  # The scale that has them. In a sum of money, a third would read as thousands.
_STATIC = "guards the total of the whole {episode}, and adapts to how that has gone so far"
_NESTED = "guards against bad luck at every single step"
_WEIGHT = "Its weight is the share of its attention that goes to the worst outcomes."
_KINDS: dict[object, str] = {
    "static": f"A static plan {_STATIC}. {_WEIGHT}",
    "asked": f"A static plan {_STATIC}.",
    "nested": f"A nested policy {_NESTED}. {_WEIGHT}",
    StaticAgent: f"It was learned by trial. It {_STATIC}.",
    DeepAgent: "It is a neural network that was learned by trial.",
    QBRMAgent: f"It was learned by trial, with a method called QBRM, and {_NESTED}.",
}


def setting(comparison: Results) -> str:
    """What the problem is, what an episode is, and what the numbers count."""
    words, horizon = comparison.wording, comparison.horizon
    length = "never ends, and later steps count for less"
    if horizon is not None and horizon < math.inf:
        length = f"has {'up to ' * comparison.may_end_early}{horizon:,} step{'s' * (horizon > 1)}"
    unit = f", in {words.unit}" if words.unit else ""
    counted = f"Figures are its total reward{unit}; higher is better."
    episode = f"One {words.episode} {length}." if horizon else f"Take one {words.episode}."
    return " ".join(filter(None, [words.description, episode, counted]))


def short_form(comparison: Results) -> list[str]:
    """Paragraphs: the choice, and the trade."""
    chosen = comparison.recommended
    lines = [
        f'Recommendation: use "{chosen.name}".',
        f"{_kind(comparison)} {_trade(comparison)}".strip(),
    ]
    lines[1:1] = _brief(comparison)  # What was asked for comes first.
    return [*lines, *_setbacks(comparison), *_caution(comparison)]


def worst_share(comparison: Results) -> str:
    return f"the worst {100 * (1 - comparison.alpha):.6g}% of {comparison.wording.episodes}"


def amount(comparison: Results, value: float) -> str:
    words, scale = comparison.wording, comparison.scale
    is_in_cents = words.is_money and 1 <= scale < _TWO_DECIMALS
    return words.amount(number(value, _TWO_DECIMALS if is_in_cents else scale))


def _kind(comparison: Results) -> str:
    chosen = comparison.recommended
    if chosen.is_baseline(ANY_NEUTRAL, Q_LEARNING):
        return "It aims only at the average, and caution was not shown to pay here."
    text = _KINDS.get(chosen.kind) or _KINDS.get(type(chosen.policy), "")
    return text.replace("{episode}", comparison.wording.episode)


def _trade(comparison: Results) -> str:
    chosen, neutral, worst = comparison.recommended, comparison.neutral, worst_share(comparison)
    if chosen is neutral:
        mean, tail = (amount(comparison, x.value) for x in (chosen.mean, chosen.static_cvar))
        return f"Its average is {mean}, and its average in {worst} is {tail}."
    is_neutral = neutral.is_baseline(ANY_NEUTRAL, Q_LEARNING)
    role = "aims only at" if is_neutral else "has the best result on"
    mean_gain, tail_gain = (gain(chosen, neutral, comparison.alpha, x).value for x in (0, 1))
    return (
        f'Against "{neutral.name}", which {role} the average, it '
        f"{'gains' if mean_gain > 0 else 'gives up'} {amount(comparison, abs(mean_gain))} on "
        f"average ({_change(comparison, chosen, neutral, 'mean')}). In {worst} it "
        f"{'loses' if tail_gain < 0 else 'gains'} {amount(comparison, abs(tail_gain))} "
        f"({_change(comparison, chosen, neutral, 'static_cvar')})."
    )


def _setbacks(comparison: Results) -> list[str]:
    """Every other score that got worse."""
    chosen, neutral, words = comparison.recommended, comparison.neutral, comparison.wording
    found = []
    before, after = (100 * result.loss_probability.value for result in (neutral, chosen))
    if after > before:
        digits = next((n for n in range(1, 6) if round(after, n) != round(before, n)), 6)
        found.append(
            f"the chance that a total is below 0 rises from {before:.{digits}f}% to "
            f"{after:.{digits}f}%"
        )
    names = {
        "var": f"the total that {100 * comparison.alpha:.6g}% of {words.episodes} reach",
        "nested_value": "its score with bad luck at every step (the nested value)",
    }
    for key, name in names.items():
        old, new = (getattr(result, key).value for result in (neutral, chosen))
        if new < old and amount(comparison, new) != amount(comparison, old):
            found.append(f"{name} falls {_change(comparison, chosen, neutral, key)}")
    return [f"Also worse: {'; '.join(found)}."] if found else []


def _brief(comparison: Results) -> list[str]:
    """How it stands to any floor or goal."""
    chosen, floor, asked = comparison.recommended, comparison.subject_to, comparison.asked
    episodes = comparison.wording.episodes
    if not asked:
        return []
    if floor is None:
        chance = in_words(asked, chosen.asked, in_percent=True)
        neutral = comparison.neutral
        other = f', against {100 * neutral.asked.value:.4g}% under "{neutral.name}"'
        found = f"{name_of(asked)} is {chance}{other * (chosen is not neutral)}"
        return [f"It is the likeliest to reach the goal: {found}."]
    if comparison.keeping_floor:
        return [verdict(floor, chosen.asked, episodes)]
    if asked == Mean():
        return [f"No policy reaches the mean of {floor.at_least:g} that was asked for."]
    return [f"No policy here keeps the floor. {verdict(floor, chosen.asked, episodes)}"]


def _caution(comparison: Results) -> list[str]:
    """What it did for each DeepAgent, beside its twin."""
    lines = []
    for twin in comparison.results.values():
        for agent in map(comparison.results.__getitem__, twin.twin_of):
            is_safer = gain(agent, twin, comparison.alpha, 1).low > 0
            line = (
                f"Caution {'made it safer' if is_safer else 'bought nothing that we can measure'}"
            )
            if agent is comparison.recommended and twin is comparison.neutral:
                line += f' than "{twin.name}"' * is_safer + ", with as much training."
            else:
                mean, tail = (_change(comparison, agent, twin, x) for x in ("mean", "static_cvar"))
                line += (
                    f': against "{twin.name}", which had as much training, "{agent.name}" takes '
                    f"the average {mean}, and {worst_share(comparison)} {tail}."
                )
            lines.append(f"{line} Training again would give other figures.")
    return lines


def _change(comparison: Results, new: Result, old: Result, score: str) -> str:
    before, after = (amount(comparison, getattr(result, score).value) for result in (old, new))
    return f"from {before} to {after}"
