"""The report's plots. Each returns a matplotlib figure, and none touches pyplot's global state."""

from typing import TYPE_CHECKING, Any

import numpy as np

from risk_rl.experiments.lineup import NEUTRAL, Q_LEARNING
from risk_rl.experiments.scores import Result
from risk_rl.experiments.standings import Standings
from risk_rl.experiments.text import number
from risk_rl.pages import literal, new_figure

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FRONTIERS = {
    "static": ("static plans, by weight", "C0", (14, 8)),
    "nested": ("nested optima, by weight", "C1", (-20, -7)),
}


def plot_frontier(comparison: Standings) -> "Figure":
    """Mean against static CVaR. Policies far behind the frontiers are listed, not drawn."""
    figure, results = new_figure(8.5, 5), list(comparison.results.values())
    axes: Any = figure.subplots()
    core = [r for r in results if r.kind in _FRONTIERS or r.name not in comparison.dominated]
    points = np.array([_point(result) for result in core])
    floor = points.min(axis=0) - 0.5 * np.ptp(points, axis=0)
    for kind in _FRONTIERS:
        _draw_frontier(axes, comparison, kind, 0.04 * np.ptp(points, axis=0))
    handles, labels = axes.get_legend_handles_labels()
    for i, result in enumerate(r for r in results if r.kind not in _FRONTIERS):
        (x, y), label = _point(result), literal(result.name)
        if result.kind == "baseline" and (x < floor[0] or y < floor[1]):
            handles += axes.plot([], [], " ")
            labels.append(f"{label}: off the chart\n(CVaR {number(x)}, mean {number(y)})")
        else:
            errors, style = (result.mean.high - y, result.static_cvar.high - x), "Ds^vPX*<>"[i % 9]
            handles.append(axes.errorbar(x, y, *errors, fmt=f"{style}C{2 + i % 8}", markersize=8))
            labels.append(label)
    tail = f"the worst {100 * (1 - comparison.alpha):.6g}%"
    axes.set(
        xlabel=f"static CVaR: mean of {tail} of total rewards (higher is safer)",
        ylabel="mean total reward",
    )
    axes.margins(0.08)
    axes.grid(alpha=0.3)
    figure.legend(handles, labels, loc="outside right upper", frameon=False, fontsize=9)
    return figure


def plot_distributions(comparison: Standings) -> "Figure":
    """Histograms of total reward, and beside them the lower tail on a logarithmic scale."""
    figure, results = new_figure(10, 4.2), highlights(comparison)
    body, tail = figure.subplots(1, 2)
    low, high = np.quantile(np.concatenate([r.totals for r in results]), (0.001, 0.999))
    for result in results:
        n = len(result.totals)
        body.hist(
            result.totals,
            60,
            range=(low, high),
            weights=np.full(n, 100 / n),
            histtype="step",
            linewidth=1.5,
        )
        ranks = np.unique(np.geomspace(min(10, n // 2), n // 2, 300).astype(int))
        tail.step(np.sort(result.totals)[ranks - 1], ranks / n, where="post")
    figure.legend(
        tail.lines,
        [literal(r.name) for r in results],
        loc="outside upper center",
        ncols=4,
        frameon=False,
    )
    tail.axhline(1 - comparison.alpha, color="gray", linestyle=":")
    body.set(xlabel="total reward", ylabel="% of episodes")
    tail.set(
        xlabel="total reward", ylabel="chance of this or less (dotted: 1 - alpha)", yscale="log"
    )
    tail.grid(alpha=0.3)
    for axes in (body, tail):
        axes.locator_params("x", nbins=6)
    return figure


def plot_learning_curves(comparison: Standings) -> "Figure":
    """The mean and the nested value of each policy that was trained here, against samples."""
    figure = new_figure(10, 4)
    learners = [result for result in comparison.results.values() if result.curve]
    has_nested = any(np.isfinite(result.curve[-1][2]) for result in learners)
    panels = figure.subplots(1, 1 + has_nested, squeeze=False)[0]
    for i, (axes, score) in enumerate(zip(panels, ("mean", "nested_value"), strict=False)):
        for result in learners:
            curve = np.array(result.curve)
            curve = curve[curve[:, 0] >= curve[-1, 0] / 1000]
            axes.plot(curve[:, 0], curve[:, 1 + i], ".-")
        best = np.nanmax([getattr(result, score).value for result in comparison.results.values()])
        axes.axhline(best, color="gray", linestyle=":")
        axes.set(xscale="log", xlabel="samples", ylabel=score.replace("_", " "))
        axes.grid(alpha=0.3)
    names = [*(literal(result.name) for result in learners), "best in the table"]
    figure.legend(axes.lines, names, loc="outside upper center", ncols=5, frameon=False)
    return figure


def highlights(comparison: Standings) -> list[Result]:
    """Few enough to tell apart: the user's, the risk-neutral optimum, each frontier's safest."""
    results = list(comparison.results.values())
    chosen = [r for r in results if r.kind == "given"][:4] + [
        r for r in results if r.name == (NEUTRAL if NEUTRAL in comparison.results else Q_LEARNING)
    ]
    for kind in reversed(_FRONTIERS):
        chosen += sorted((r for r in results if r.kind == kind), key=lambda r: r.static_cvar)[-1:]
    return chosen or results[:4]


def _draw_frontier(axes: Any, comparison: Standings, kind: str, spacing: np.ndarray) -> None:
    """One line from the risk-neutral optimum on, with the weights that have room for a label."""
    (label, color, offset), results = _FRONTIERS[kind], comparison.results
    line = sorted((r for r in results.values() if r.kind == kind), key=lambda r: r.weight)
    if not line:
        return
    points = [_point(r) for r in [results.get(NEUTRAL, line[0]), *line]]
    axes.plot(*np.transpose(points), "o-", color=color, label=label)
    style = {"textcoords": "offset points", "color": color, "ha": "center", "va": "center"}
    last = np.full(2, np.inf)
    for result, point in zip(line, points[1:], strict=True):
        if (abs(last - point) > spacing).any():
            axes.annotate(f"{result.weight:g}", point, offset, **style)
            last = np.array(point)


def _point(result: Result) -> tuple[float, float]:
    return result.static_cvar.value, result.mean.value
