"""A comparison in words, as a table and as a page."""

import math

from risk_rl import pages
from risk_rl.agents import StaticAgent
from risk_rl.experiments import plots
from risk_rl.experiments.lineup import NEUTRAL, Q_LEARNING
from risk_rl.experiments.policy_plots import plot_policies
from risk_rl.experiments.scores import SCORES, Estimate, Result
from risk_rl.experiments.standings import Standings
from risk_rl.experiments.text import gap_text, interval, needs_training, number
from risk_rl.planning import StaticPlan


def legend(comparison: Standings) -> str:
    counts = sorted({len(result.totals) for result in comparison.results.values()})
    episodes = (
        f"the same {counts[0]:,}" if len(counts) == 1 else " or ".join(f"{n:,}" for n in counts)
    )
    has_nested = any(math.isfinite(r.nested_value.value) for r in comparison.results.values())
    return (
        f"Mean, VaR, static CVaR and the chance of a loss are of total reward, over {episodes} "
        f"fresh episodes.\nVaR and CVaR look at the worst "
        f"{100 * (1 - comparison.alpha):.6g}% (alpha {comparison.alpha:g}). Higher is better, and "
        "+/- is a 95% confidence interval."
    ) + f"\nThe nested value is under {comparison.risk!r}." * has_nested


def table(comparison: Standings) -> tuple[list[str], list[list[str]]]:
    header = ["policy", *SCORES.values(), "samples", "seconds"]
    scale, rows = _scale(comparison), []
    for name, result in comparison.results.items():
        cells = [
            interval(Estimate(*(100 * x for x in result.loss_probability)), 100)
            if key == "loss_probability"
            else interval(getattr(result, key), scale)
            for key in SCORES
        ]
        rows.append([name, *cells, number(result.samples, 1000), number(result.seconds, 100)])
    return header, rows


def findings(comparison: Standings) -> list[str]:
    """What the table means, in plain words."""
    results, scale = comparison.results, _scale(comparison)
    highest = max(results.values(), key=lambda result: result.mean.value)
    neutral = results.get(NEUTRAL) or results.get(Q_LEARNING) or highest

    def trade(result: Result) -> str:
        mean = result.mean.value - neutral.mean.value
        tail = result.static_cvar.value - neutral.static_cvar.value
        return (
            f'"{result.name}". Against "{neutral.name}" it {"gains" if mean > 0 else "gives up"} '
            f"{number(abs(mean), scale)} of the mean, and {'loses' if tail < 0 else 'gains'} "
            f"{number(abs(tail), scale)} of static CVaR."
        )

    safest = comparison.best()
    lines = [f"The best tail is that of {trade(safest)}"]
    if safest is neutral:
        lines = [f'No policy in the table has a better tail than "{neutral.name}".']
    if comparison.min_mean is not None:
        try:
            floor, chosen = comparison.min_mean, trade(comparison.best(comparison.min_mean))
            lines.append(f"With a mean of at least {floor:g}, the best tail is that of {chosen}")
        except ValueError as error:
            lines.append(f"That mean is out of reach: {error}.")
    for name, result in results.items():
        if not math.isnan(result.gap_closed):
            more = " It needs more training." * needs_training(result.gap_closed)
            lines.append(f'By its own objective, "{name}" {gap_text(result.gap_closed)}{more}')
    losers: dict[str, list[str]] = {}
    for name, rivals in comparison.dominated.items():
        safest_rival = max(rivals, key=lambda rival: results[rival].static_cvar)
        losers.setdefault(neutral.name if neutral.name in rivals else safest_rival, []).append(name)
    for rival, names in losers.items():
        listed = ", ".join(f'"{name}"' for name in names)
        lines.append(
            f'Dominated by "{rival}", no worse in mean or tail and better in one: {listed}.'
        )
    return lines if losers else [*lines, "No policy is dominated by another."]


def page(comparison: Standings) -> str:
    tables = {
        result.name: result.policy if result.table is None else result.table
        for result in plots.highlights(comparison)
        if result.table is not None or isinstance(result.policy, StaticAgent | StaticPlan)
    }
    parts = [
        pages.bullets(findings(comparison)),
        pages.heading("The frontier"),
        pages.paragraph(
            "Up and to the right is better. A nested policy guards against the tail of every step; "
            "a static plan guards the total, and needs to know what it has earned so far."
        ),
        pages.picture(plots.plot_frontier(comparison), "Mean against static CVaR of each policy"),
        pages.heading("All policies"),
        pages.paragraph(legend(comparison)),
        pages.table(*table(comparison)),
        pages.paragraph(
            "Samples are the transitions that training or solving drew. A policy that is random or "
            "depends on its earnings is given no nested value."
        ),
        pages.heading("Total reward"),
        pages.picture(plots.plot_distributions(comparison), "Distributions of total reward"),
    ]
    if tables:
        picture = plot_policies(comparison.env, tables)
        parts += [
            pages.heading("Policies"),
            pages.picture(picture, "The action at each t and state"),
        ]
    if any(result.curve for result in comparison.results.values()):
        picture = plots.plot_learning_curves(comparison)
        parts += [
            pages.heading("Learning curves"),
            pages.picture(picture, "Scores against samples"),
        ]
    return pages.page("What risk aversion buys", parts)


def _scale(comparison: Standings) -> float:
    best = comparison.best()
    return max(abs(best.mean.value), abs(best.static_cvar.value))
