"""The report's plots. Each returns a matplotlib figure, and none touches pyplot's global state."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from risk_rl.experiments.lineup import NEUTRAL
from risk_rl.experiments.scores import Result
from risk_rl.pages import literal

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from risk_rl.experiments.comparison import Comparison

_FRONTIERS = {
    "static": ("static CVaR plans, by weight", "C0"),
    "nested": ("nested optima, by weight", "C1"),
}


def plot_frontier(comparison: "Comparison") -> "Figure":
    """Mean against static CVaR. Policies far behind the frontiers are listed, not drawn."""
    figure, results = _figure(8.5, 5), list(comparison.results.values())
    axes = figure.subplots()
    core = [r for r in results if r.kind in _FRONTIERS or r.name not in comparison.dominated]
    points = np.array([_point(result) for result in core])
    floor = points.min(axis=0) - 0.5 * np.ptp(points, axis=0)
    for kind, (label, color) in _FRONTIERS.items():
        line = sorted((r for r in results if r.kind == kind), key=lambda r: r.weight)
        start = [comparison.results[NEUTRAL]] if NEUTRAL in comparison.results else []
        if line:
            axes.plot(
                *np.transpose([_point(r) for r in start + line]), "o-", color=color, label=label
            )
        last = None
        for result in line:
            if (
                last is None
                or (abs(np.subtract(_point(result), last)) > 0.04 * np.ptp(points, axis=0)).any()
            ):
                last, offset = _point(result), (6, 5) if kind == "static" else (-6, -12)
                side = "left" if kind == "static" else "right"
                axes.annotate(
                    f"{result.weight:g}",
                    last,
                    offset,
                    textcoords="offset points",
                    color=color,
                    ha=side,
                )
    for i, result in enumerate(r for r in results if r.kind not in _FRONTIERS):
        (x, y), label = _point(result), literal(result.name)
        if result.kind == "baseline" and (x < floor[0] or y < floor[1]):
            axes.plot([], [], " ", label=f"{label}: off the chart\n(CVaR {x:,.4g}, mean {y:,.4g})")
        else:
            style = {"marker": "Ds^vPX*<>"[i % 9], "color": f"C{2 + i % 8}", "markersize": 8}
            axes.errorbar(
                x,
                y,
                result.mean.high - y,
                result.static_cvar.high - x,
                label=f" {label}"[not label.startswith("_") :],
                linestyle="",
                **style,
            )
    tail = f"the worst {100 * (1 - comparison.alpha):.6g}%"
    axes.set(
        xlabel=f"static CVaR: mean of {tail} of total rewards (higher is safer)",
        ylabel="mean total reward",
    )
    axes.margins(0.08)
    axes.grid(alpha=0.3)
    figure.legend(loc="outside right upper", frameon=False, fontsize=9)
    return figure


def plot_distributions(comparison: "Comparison") -> "Figure":
    """Histograms of total reward, and beside them the lower tail on a logarithmic scale."""
    figure, results = _figure(10, 4.2), highlights(comparison)
    body, tail = figure.subplots(1, 2)
    low, high = np.quantile([result.totals for result in results], (0.001, 0.999))
    for result in results:
        n = len(result.totals)
        body.hist(
            result.totals,
            60,
            (low, high),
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
    return figure


def plot_policies(env: Any, policies: Mapping[str, Any]) -> "Figure":
    """A map over t and state of each table, or of anything with a `policy` table.

    Where the env has `bids`, it shows the buy and sell bids instead of the action's number.
    """
    from matplotlib.ticker import MaxNLocator

    base = getattr(env, "unwrapped", env)
    tables = np.array([getattr(policy, "policy", policy) for policy in policies.values()])
    views = {"action": tables}
    if hasattr(base, "bids") and np.ndim(base.bids) == 2:
        views = {"buy bid": base.bids[tables, 0], "sell bid": base.bids[tables, 1]}
    figure = _figure(1.2 + 3 * len(tables), 0.6 + 2.3 * len(views))
    grid = figure.subplots(len(views), len(tables), sharex=True, sharey=True, squeeze=False)
    for row, (label, maps) in zip(grid, views.items(), strict=True):
        for axes, values in zip(row, maps, strict=True):
            limits = {"vmin": maps.min(), "vmax": maps.max()}
            image = axes.imshow(
                values.T, origin="lower", aspect="auto", interpolation="nearest", **limits
            )
            for axis in (axes.xaxis, axes.yaxis):
                axis.set_major_locator(MaxNLocator(6, integer=True))
        figure.colorbar(image, ax=row, label=label, ticks=MaxNLocator(6, integer=label == "action"))
        row[0].set_ylabel(getattr(base, "state_name", "state"))
    for top, bottom, name in zip(grid[0], grid[-1], policies, strict=True):
        top.set_title(literal(name), fontsize=10)
        bottom.set_xlabel("t")
    return figure


def plot_learning_curves(comparison: "Comparison") -> "Figure":
    """The mean and the nested value of each policy that was trained here, against samples."""
    figure = _figure(10, 4)
    learners = [result for result in comparison.results.values() if result.curve]
    for i, (axes, score) in enumerate(
        zip(figure.subplots(1, 2), ("mean", "nested_value"), strict=True)
    ):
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


def highlights(comparison: "Comparison") -> list[Result]:
    """Few enough to tell apart: the user's, the risk-neutral optimum, each frontier's safest."""
    results = list(comparison.results.values())
    chosen = [r for r in results if r.kind == "given"][:4] + [
        r for r in results if r.name == NEUTRAL
    ]
    for kind in reversed(_FRONTIERS):
        chosen += sorted((r for r in results if r.kind == kind), key=lambda r: r.static_cvar)[-1:]
    return chosen or results[:4]


def _point(result: Result) -> tuple[float, float]:
    return result.static_cvar.value, result.mean.value


def _figure(width: float, height: float) -> "Figure":
    from matplotlib.figure import Figure

    return Figure(figsize=(width, height), layout="constrained")
