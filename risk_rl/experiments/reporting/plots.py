"""The report's plots. Each returns a matplotlib figure.

With `narrow`, a plot is laid out for a phone.
"""

from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np

from risk_rl.experiments.comparing.entries import NEUTRAL
from risk_rl.experiments.comparing.results import Results, balance
from risk_rl.experiments.comparing.scores import Estimate, Result
from risk_rl.experiments.reporting.annotations import label_points
from risk_rl.experiments.reporting.verdict import amount, worst_share
from risk_rl.support.pages import NARROW, literal, new_figure, panels

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FRONTIERS = {
    "static": ("static plans, by weight", "#1f66b0"),
    "nested": ("nested optima, by weight", "#d9730d"),
}
_RECOMMENDED, _OTHER = "#1f66b0", "#a9b1bb"
_PALETTE = "#1a8a3c #c8262c #7b45b8 #0f9aa8 #8c564b #d043a5 #7d7d00 #6b7785 #12407a #e06666"


def colours(comparison: Results) -> dict[str, str]:
    """Each policy's, in every chart. The points of a frontier share theirs."""
    free = cycle(_PALETTE.split())
    return {
        name: _FRONTIERS[result.kind][1]
        if result.kind in _FRONTIERS
        else "#000000"
        if result is comparison.neutral
        else next(free)
        for name, result in comparison.results.items()
    }


def plot_trade(comparison: Results, *, narrow: bool = False) -> "Figure":
    """From the risk-neutral policy to the recommended one, on average and in the worst episodes."""
    figure = new_figure(NARROW, 2.2) if narrow else new_figure(8.5, 2.3)
    chosen, neutral = comparison.recommended, comparison.neutral
    shown = [chosen] if chosen is neutral else [neutral, chosen]
    shades = [_RECOMMENDED if result is chosen else _OTHER for result in shown]
    rows = {"On average": "mean", f"In {worst_share(comparison)}": "static_cvar"}
    all_axes: Any = figure.subplots(len(rows), sharex=True)
    for axes, (title, score) in zip(all_axes, rows.items(), strict=True):
        values = [getattr(result, score).value for result in shown]
        bars = axes.barh(-np.arange(len(shown)), values, 0.9, color=shades)
        texts = [literal(amount(comparison, value)) for value in values]
        axes.bar_label(bars, texts, padding=3, fontsize=9)
        axes.set_title(literal(title), loc="left", fontsize=10, pad=3)
        axes.axvline(0, color="black", linewidth=0.8)
        axes.set_axis_off()
    _add_legend(figure, {literal(x.name): bar for x, bar in zip(shown, bars, strict=True)}, narrow)
    return figure


def plot_frontier(comparison: Results, *, narrow: bool = False) -> "Figure":
    """Mean against static CVaR. Baselines far behind the others stand at the chart's edge."""
    figure = new_figure(NARROW, 6.4) if narrow else new_figure(8.5, 5.8)
    axes: Any = figure.subplots()
    colour, chosen = colours(comparison), comparison.recommended
    results = sorted(
        comparison.results.values(), key=lambda r: (r is not chosen, r.kind in _FRONTIERS)
    )
    points = np.array([_point(result) for result in results])
    core = points[[r.kind != "baseline" or r.name not in comparison.dominated for r in results]]
    span = np.ptp(core, axis=0)
    is_far = (points < core.min(axis=0) - 0.5 * span).any(axis=1) & span.all()
    is_far &= [result is not comparison.neutral for result in results]
    edge = points[~is_far].min(axis=0) - 0.12 * span
    shown = np.where(is_far[:, None], np.maximum(points, edge), points)
    key, labels = {}, []
    for kind, (title, shade) in _FRONTIERS.items():
        if line := sorted((r for r in results if r.kind == kind), key=lambda r: r.weight):
            corners = [_point(r) for r in [comparison.results.get(NEUTRAL, line[0]), *line]]
            (key[title],) = axes.plot(*np.transpose(corners), "o-", color=shade, markersize=5)
    for result, (x, y), is_off in zip(results, shown, is_far, strict=True):
        name, shade = literal(result.label), colour[result.name]
        if result.kind not in _FRONTIERS:
            style = {"color": shade, "markerfacecolor": "white" if is_off else shade, "zorder": 3}
            (key[name],) = axes.plot(x, y, "D", **style)
        else:
            name = f"{result.weight:g}"
        if not is_off and (result is chosen or result.kind not in _FRONTIERS):
            margins = map(_margins, (result.mean, result.static_cvar))
            axes.errorbar(x, y, *margins, fmt="none", color=shade, linewidth=1, alpha=0.45)
        if is_off:
            name += " (off the chart)"
        if result is chosen:
            axes.plot(x, y, "o", markersize=15, markerfacecolor="none", color=shade)
            name += "\n(recommended)"
        weight = "bold" if result is chosen else "normal"
        labels.append((name, {"color": shade, "weight": weight, "fontsize": 8 if narrow else 9}))
    unit = f", in {comparison.wording.unit}" if comparison.wording.unit else ""
    axes.set_xlabel(
        literal(f"average of {worst_share(comparison)}{unit} (static CVaR)"), fontsize=9
    )
    axes.set_ylabel(literal(f"average total{unit} (mean)"), fontsize=9)
    axes.margins(0.2)
    axes.locator_params(nbins=6)
    axes.grid(alpha=0.3)
    _add_legend(figure, key, narrow)
    label_points(axes, shown, labels)
    return figure


def plot_distributions(comparison: Results, *, narrow: bool = False) -> "Figure":
    """Histograms of total reward, and beside them the lower tail on a logarithmic scale."""
    figure, (body, tail) = panels(2, 10, 4.2, narrow)
    results, colour, key = highlights(comparison), colours(comparison), {}
    low, high = np.quantile(np.concatenate([r.totals for r in results]), (0.001, 0.999))
    for result in results:
        n, style = len(result.totals), {"color": colour[result.name], "linewidth": 1.5}
        counts, edges = np.histogram(result.totals, 60, (low, high))
        body.stairs(100 * counts / n, edges, **style)
        ranks = np.unique(np.geomspace(min(10, n // 2), n // 2, 300).astype(int))
        lowest = np.sort(result.totals)[ranks - 1]
        (key[literal(result.label)],) = tail.step(lowest, ranks / n, where="post", **style)
    key[literal(worst_share(comparison))] = tail.axhline(
        1 - comparison.alpha, color="gray", linestyle=":"
    )
    body.set(xlabel="total reward", ylabel=literal(f"% of {comparison.wording.episodes}"))
    tail.set(xlabel="total reward", ylabel="chance of this or less", yscale="log")
    tail.grid(alpha=0.3)
    for axes in (body, tail):
        axes.locator_params("x", nbins=5)
    _add_legend(figure, key, narrow)
    return figure


def plot_learning_curves(comparison: Results, *, narrow: bool = False) -> "Figure":
    """The mean and the nested value of each policy that was trained here, against samples."""
    learners = [result for result in comparison.results.values() if result.curve]
    has_nested = any(np.isfinite(result.curve[-1][2]) for result in learners)
    (figure, all_axes), colour, key = panels(1 + has_nested, 10, 4, narrow), colours(comparison), {}
    for i, (axes, score) in enumerate(zip(all_axes, ("mean", "nested_value"), strict=False)):
        for result in learners:
            curve, shade = np.array(result.curve), colour[result.name]
            curve = curve[curve[:, 0] >= curve[-1, 0] / 1000]
            (key[literal(result.name)],) = axes.plot(*curve[:, [0, 1 + i]].T, ".-", color=shade)
        best = np.nanmax([getattr(result, score).value for result in comparison.results.values()])
        key["best in the table"] = axes.axhline(best, color="gray", linestyle=":")
        axes.set(xscale="log", xlabel="samples", ylabel=score.replace("_", " "))
        axes.grid(alpha=0.3)
    _add_legend(figure, key, narrow)
    return figure


def highlights(comparison: Results) -> list[Result]:
    """Few enough to tell apart: the user's, the risk-neutral one, and one of each frontier."""
    results, chosen = list(comparison.results.values()), comparison.recommended
    picked = [*[r for r in results if r.kind in ("given", "rule")][:4], comparison.neutral, chosen]
    for kind in _FRONTIERS.keys() - {chosen.kind}:
        picked += sorted((r for r in results if r.kind == kind), key=balance)[-1:]
    return [result for result in results if any(result is one for one in picked)]


def contenders(comparison: Results) -> list[Result]:
    """The recommended policy, the risk-neutral one, and a few of the user's."""
    given = [r for r in comparison.results.values() if r.kind == "given"][:2]
    return list({r.name: r for r in (comparison.recommended, comparison.neutral, *given)}.values())


def _add_legend(figure: "Figure", key: dict[str, Any], narrow: bool) -> None:
    names = [name if len(name) <= 28 else f"{name[:12]}...{name[-13:]}" for name in key]
    names = [literal(name.replace(r"\$", "$")) for name in names]  # The cut may split an escape.
    style: dict[str, Any] = {"ncols": 2 if narrow else 4, "frameon": False, "fontsize": 9}
    figure.legend(key.values(), names, loc="outside upper center", **style)


def _point(result: Result) -> tuple[float, float]:
    return result.static_cvar.value, result.mean.value


def _margins(estimate: Estimate) -> np.ndarray | None:
    """Below and above, as `errorbar` takes them."""
    margins = np.array([[estimate.value - estimate.low], [estimate.high - estimate.value]])
    return margins if np.isfinite(margins).all() else None
