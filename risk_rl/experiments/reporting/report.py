"""A comparison for a terminal, for a notebook and as a page."""

import math
from collections.abc import Callable
from functools import partial

from risk_rl.agents import StaticAgent
from risk_rl.agents.base import Agent
from risk_rl.experiments.comparing.entries import ANY_NEUTRAL, Q_LEARNING
from risk_rl.experiments.comparing.results import Results
from risk_rl.experiments.comparing.scores import SCORES, Estimate, Result
from risk_rl.experiments.reporting import plots
from risk_rl.experiments.reporting.findings import details, legend, recommendation, scale_of
from risk_rl.experiments.reporting.formatting import (
    columns,
    count,
    interval,
    number,
    with_span,
    wrapped,
)
from risk_rl.experiments.reporting.policy_plots import plot_policies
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
_ON_A_LOG = (
    " What was fitted here is shown on held-out rows, with all the splits together.",
    " The curves are in sample, on the log's own rows, so they show progress and not worth.",
)


def text(comparison: Results) -> str:
    """It has room for two intervals and no seconds. The page has all."""
    rows, scale = list[list[str]](), scale_of(comparison)
    for heading, results in _groups(comparison).items():
        rows.append([f"-- {heading}"])
        for result in results:
            mark = " *" if result is comparison.recommended else ""
            rows.append([result.label + mark, *_cells(result, scale, n_intervals=2)[:-1]])
    table = columns([name.removesuffix(" value") for name in _HEADER[:-1]], rows)
    opening = [f"Problem: {comparison.problem}", "", *recommendation(comparison)]
    opening += ["", *comparison.grid_notes] if comparison.grid_notes else []
    notes = f"* is the recommendation. {legend(comparison)}"
    return wrapped([*opening, "", table, "", notes, "", *details(comparison)])


def view(comparison: Results) -> str:
    """The top of the page, to stand inside a notebook."""
    return pages.fragment([pages.heading(comparison.problem), *_summary(comparison)])


def report_page(comparison: Results, caveat: str = "") -> str:
    tables = {
        result.name: result.policy if result.table is None else result.table
        for result in plots.highlights(comparison)
        if result.table is not None or _can_be_drawn(result)
    }
    parts = _summary(comparison)
    totals_note, curves_note = _ON_A_LOG if comparison.log else ("", "")
    parts += _section(
        "Total reward",
        f"How often each total occurs, and how likely the bad ones are.{totals_note}",
        partial(plots.plot_distributions, comparison),
    )
    if tables:
        parts += _section(
            "Policies",
            "What each policy does. In a map, the colours stand for actions.",
            partial(plot_policies, comparison.env, tables),
        )
    if any(result.curve for result in comparison.results.values()):
        parts += _section(
            "Learning curves",
            f"How the learners' policies improved as they drew samples.{curves_note}",
            partial(plots.plot_learning_curves, comparison),
        )
    parts += [pages.paragraph(caveat)] if caveat else []
    return pages.page(f"{comparison.problem}: what risk aversion buys", parts)


def _can_be_drawn(result: Result) -> bool:
    """Without a table. Over a `Grid`, so can any policy that is sure enough for a nested value."""
    is_sure = math.isfinite(result.nested_value.value)
    return is_sure or isinstance(result.policy, StaticAgent | StaticPlan)


def _summary(comparison: Results) -> list[str]:
    colours, rows, scale = plots.colours(comparison), list[pages.Row](), scale_of(comparison)
    for heading, results in _groups(comparison).items():
        rows.append(pages.Row([heading]))
        for result in results:
            cells = [result.label, *_cells(result, scale, n_intervals=len(_ORDER))]
            rows.append(pages.Row(cells, colours[result.name], result is comparison.recommended))
    return [
        pages.callout(*recommendation(comparison), *comparison.grid_notes),
        *_section(
            "The trade between average and safety",
            "Up is a better average, and right is safer. A plan's weight is the share of its "
            "attention that goes to the worst outcomes.",
            partial(plots.plot_frontier, comparison),
        ),
        pages.heading("All policies"),
        pages.table(_HEADER, rows),
        pages.paragraph(
            f"The marked row is the recommendation. {legend(comparison)} A policy that is random "
            "or depends on its earnings has no nested value. Samples are the transitions that "
            "training or solving drew."
        ),
        pages.bullets(details(comparison)),
    ]


def _section(title: str, caption: str, plot: Callable) -> list[str]:
    picture = pages.picture(plot(), caption, narrow=plot(narrow=True))
    return [pages.heading(title), pages.paragraph(caption), picture]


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
