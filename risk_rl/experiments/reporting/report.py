"""A comparison for a terminal, for a notebook and as a page."""

import math
from collections.abc import Callable
from functools import partial

from risk_rl.agents import StaticAgent
from risk_rl.agents.base import Agent
from risk_rl.agents.tabular import TabularAgent
from risk_rl.experiments.comparing.entries import ANY_NEUTRAL, Q_LEARNING
from risk_rl.experiments.comparing.results import Results
from risk_rl.experiments.comparing.scores import SCORES, Estimate, Result
from risk_rl.experiments.reporting import plots
from risk_rl.experiments.reporting.findings import details, doubt, grounds, legend
from risk_rl.experiments.reporting.formatting import (
    columns,
    count,
    interval,
    number,
    with_span,
    wrapped,
)
from risk_rl.experiments.reporting.policy_plots import policy_plotter
from risk_rl.experiments.reporting.verdict import setting, short_form, worst_share
from risk_rl.planning import StaticPlan
from risk_rl.support import pages

_ORDER = ("mean", "static_cvar", "var", "loss_probability", "nested_value")
_HEADER = ["policy", *map(SCORES.__getitem__, _ORDER), "samples", "seconds"]
_GROUPS = {
    "agent": "Learned agents",
    "given": "Your other policies",
    "rule": "Rules of thumb",
    "neutral": "Risk-neutral baseline",
    "asked": "Planned as asked",
    "static": "Static plans, which guard the total",
    "nested": "Nested optima, which guard each step",
    "baseline": "Other baselines",
}
_TRADE, _FRONTIER = "The trade", "The other choices"
_WHOLE_PERCENT = 0.095  # From this share on, no decimal is shown.
_ON_A_LOG = (
    " What was fitted here is shown on held-out rows, with all the splits together.",
    " The curves are in sample, on the log's own rows, so they show progress and not worth.",
)


def text(comparison: Results) -> str:
    """It has room for two intervals and no seconds. The page has all."""
    rows, scale = list[list[str]](), comparison.scale
    for heading, results in _groups(comparison).items():
        rows.append([f"-- {heading}"])
        for result in results:
            mark = " *" if result is comparison.recommended else ""
            rows.append([result.label + mark, *_cells(result, scale, n_intervals=2)[:-1]])
    table = columns([name.removesuffix(" value") for name in _HEADER[:-1]], rows)
    opening = [f"Problem: {comparison.problem}", setting(comparison), ""]
    opening += [*short_form(comparison), *doubt(comparison), ""]
    if rows := _differences(comparison):
        opening += [
            _how_often(comparison),
            *(f"- {a}: {b}, in place of {c} ({d})" for a, b, c, d in rows),
            "",
        ]
    opening += [*grounds(comparison), *comparison.grid_notes]
    notes = f"* is the recommendation. {legend(comparison)}"
    return wrapped([*opening, "", table, "", notes, "", *details(comparison)])


def view(comparison: Results) -> str:
    """The top of the page, to stand inside a notebook."""
    parts = _parts(comparison, _drawn(_opening_plots(comparison)))
    return pages.fragment([pages.heading(comparison.problem), *parts])


def report_page(comparison: Results, caveat: str = "") -> str:
    pictures = _drawn(_opening_plots(comparison) | _further_plots(comparison))
    parts = _parts(comparison, pictures)
    parts += [
        pages.folded(title, x) for title, x in pictures.items() if title not in (_TRADE, _FRONTIER)
    ]
    parts += [pages.paragraph(caveat)] if caveat else []
    is_nameless = comparison.problem.startswith("Model(")
    title = "Which policy to use" if is_nameless else f"{comparison.problem}: which policy to use"
    return pages.page(title, parts)


def _parts(comparison: Results, pictures: dict[str, list[str]]) -> list[str]:
    parts = [
        pages.paragraph(setting(comparison)),
        pages.callout(*short_form(comparison), *doubt(comparison)),
        pictures[_TRADE][-1],
    ]
    if comparison.differences:
        parts += [
            pages.heading("What it does differently"),
            pages.paragraph(_how_often(comparison)),
        ]
    if rows := _differences(comparison):
        header = "Situation", comparison.recommended.name, comparison.neutral.name, "Share of steps"
        parts.append(pages.table(header, map(pages.Row, rows), of_words=True))
    return [
        *parts,
        pages.heading("How sure this is"),
        *map(pages.paragraph, [*grounds(comparison), *comparison.grid_notes]),
        pages.heading(_FRONTIER),
        *pictures[_FRONTIER],
        pages.folded("All policies, in figures", _table(comparison)),
    ]


def _how_often(comparison: Results) -> str:
    assert comparison.differences
    share, name = comparison.differences.share, comparison.neutral.name
    if not share:
        return f'In the steps that we watched, it acted just as "{name}" would have.'
    return (
        f'It acts otherwise than "{name}" would in {_percent(share)} of its steps, most often here:'
    )


def _differences(comparison: Results) -> list[list[str]]:
    commonest = comparison.differences.commonest if comparison.differences else []
    return [[x.situation, x.own, x.other, _percent(x.share)] for x in commonest]


def _percent(share: float) -> str:
    return f"{share:.0%}" if share >= _WHOLE_PERCENT else f"{100 * share:.2g}%"


def _opening_plots(comparison: Results) -> dict[str, tuple[str, Callable]]:
    """By title: a caption, and what draws it."""
    episode = comparison.wording.episode
    trade = f"Totals on average and in {worst_share(comparison)}."
    frontier = "Each point is a policy. Up is a better average, and right is safer."
    if any(
        r.weight >= 0 or isinstance(r.policy, TabularAgent) for r in comparison.results.values()
    ):
        frontier += (
            f" A static plan guards the total of the whole {episode}, and a nested one, like a "
            "QBRM agent, guards every single step. The number beside either is its weight: the "
            "share of its attention that goes to the worst outcomes."
        )
    return {
        _TRADE: (trade, partial(plots.plot_trade, comparison)),
        _FRONTIER: (frontier, partial(plots.plot_frontier, comparison)),
    }


def _further_plots(comparison: Results) -> dict[str, tuple[str, Callable]]:
    totals_note, curves_note = _ON_A_LOG if comparison.log else ("", "")
    caption = f"How often each total occurs, and how likely the bad ones are.{totals_note}"
    found: dict[str, tuple[str, Callable]] = {}
    found |= {"The spread of totals": (caption, partial(plots.plot_distributions, comparison))}
    tables = {
        result.name: result.policy if result.table is None else result.table
        for result in plots.contenders(comparison)
        if result.table is not None or _can_be_drawn(result)
    }
    if tables:
        caption = "What each policy does. In a map, the colours stand for actions."
        found["Maps of the policies"] = caption, policy_plotter(comparison.env, tables)
    if any(result.curve for result in comparison.results.values()):
        caption = f"How the learners' policies improved as they drew samples.{curves_note}"
        found["Learning curves"] = caption, partial(plots.plot_learning_curves, comparison)
    return found


def _drawn(wanted: dict[str, tuple[str, Callable]]) -> dict[str, list[str]]:
    return {
        title: [pages.paragraph(caption), pages.picture(plot(), caption, narrow=plot(narrow=True))]
        for title, (caption, plot) in wanted.items()
    }


def _can_be_drawn(result: Result) -> bool:
    """Without a table. Over a `Grid`, so can any policy that is sure enough for a nested value."""
    is_sure = math.isfinite(result.nested_value.value)
    return is_sure or isinstance(result.policy, StaticAgent | StaticPlan)


def _table(comparison: Results) -> list[str]:
    colours, rows, scale = plots.colours(comparison), list[pages.Row](), comparison.scale
    for heading, results in _groups(comparison).items():
        rows.append(pages.Row([heading]))
        for result in results:
            cells = [result.label, *_cells(result, scale, n_intervals=len(_ORDER))]
            rows.append(pages.Row(cells, colours[result.name], result is comparison.recommended))
    return [
        pages.table(_HEADER, rows),
        pages.paragraph(
            f"The marked row is the recommendation. {legend(comparison)} A policy that is random "
            "or depends on its earnings has no nested value. Samples are the transitions that "
            "training or solving drew."
        ),
        pages.bullets(details(comparison)),
    ]


def _groups(comparison: Results) -> dict[str, list[Result]]:
    groups: dict[str, list[Result]] = {heading: [] for heading in _GROUPS.values()}
    for result in comparison.results.values():
        kind = result.kind
        if kind == "given" and isinstance(result.policy, Agent):
            kind = "agent"
        elif result.is_baseline(ANY_NEUTRAL, Q_LEARNING, "DQN", "PPO"):
            kind = "neutral"
        groups[_GROUPS[kind]].append(result)
    for kind in ("static", "nested"):
        groups[_GROUPS[kind]].sort(key=lambda result: result.weight)
    return {heading: results for heading, results in groups.items() if results}


def _cells(result: Result, reward_scale: float, n_intervals: int) -> list[str]:
    cells, shown = [], with_span if result.measurements else interval
    for i, key in enumerate(_ORDER):
        score, scale = getattr(result, key), reward_scale
        if key == "loss_probability":
            score = Estimate(*(100 * x for x in score))
            scale = 10 if result.measurements and i < n_intervals else 100  # One decimal.
        cells.append(shown(score, scale) if i < n_intervals else number(score.value, scale))
    return [*cells, count(result.samples), number(result.seconds, 100)]
