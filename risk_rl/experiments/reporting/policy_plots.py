"""Pictures of what policies do, with the state's parts as axes and a row per action part."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from risk_rl.envs.stack import Problem, model_under, unaltered_model
from risk_rl.experiments.reporting.grid_plots import plot_on_grid, stages_to_show
from risk_rl.model import Model
from risk_rl.model.parts import Layout, Parts
from risk_rl.planning.plan import plan_of
from risk_rl.planning.policies import Policy
from risk_rl.planning.renumbering import in_numbers_of
from risk_rl.planning.rollouts import episodes
from risk_rl.stepping.lanes import Lanes
from risk_rl.support.pages import literal, new_figure

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PER_ROW = 4
Axis = tuple[str, Sequence]  # A name, and a label for each step along it.


class Map(NamedTuple):
    title: str
    actions: np.ndarray  # (x, y)
    x: Axis
    y: Axis


def plot_policies(
    env: Problem | None, policies: Mapping[str, Policy], *, narrow: bool = False
) -> "Figure":
    """Maps of the actions of tables, solutions, plans and agents.

    A plain state is drawn against t, or for a static policy against its earnings. A state in parts
    is drawn over its two largest, with the others as they are where it starts or has been most.
    With a `Grid`, functions can be drawn too, and what episodes seldom reach is faded.
    With `narrow` the maps stand in one column, for a phone.
    """
    layout, state = _layout_and_state(env, list(policies.values()))
    if env is not None and not layout.has_grid:
        spaces = Lanes(env).spaces
        policies = {name: in_numbers_of(spaces, policy) for name, policy in policies.items()}
    model = unaltered_model(env) if env else None
    if layout.has_grid:
        return plot_on_grid(layout, model, policies, narrow)
    maps = [
        one
        for name, policy in policies.items()
        for one in _maps(name, policy, layout.states, state, model)
    ]
    views = layout.actions.columns(np.arange(layout.actions.size))
    n_bands = -(-len(maps) // (1 if narrow else _PER_ROW))
    width = -(-len(maps) // n_bands)
    figure = new_figure(1.3 + 3 * width, n_bands * (0.6 + 2.3 * len(views)))
    grid = figure.subplots(n_bands * len(views), width, squeeze=False)
    for k, (name, labels) in enumerate(views.items()):
        is_number = labels.dtype != object
        shown = [labels[one.actions] if is_number else one.actions for one in maps]
        limits = {"vmin": min(x.min() for x in shown), "vmax": max(x.max() for x in shown)}
        panels = grid[k :: len(views)].ravel()
        for axes, one, values in zip(panels, maps, shown, strict=False):
            extent = *_lay_out(axes.xaxis, one.x[1]), *_lay_out(axes.yaxis, one.y[1])
            style = {"origin": "lower", "aspect": "auto", "interpolation": "nearest"}
            image = axes.imshow(values.T, extent=extent, **style, **limits)
            axes.set_title(literal(one.title) if k == 0 else "", fontsize=10)
            axes.set_xlabel(literal(one.x[0]) if k + 1 == len(views) else "")
        for axes in panels[len(maps) :]:
            axes.set_visible(False)
        for row in grid[k :: len(views)]:
            row[0].set_ylabel(literal(maps[0].y[0]))
            bar = figure.colorbar(image, ax=row, label=literal(name))
            if labels.dtype.kind != "f":
                _lay_out(bar.ax.yaxis, range(1) if is_number else labels.tolist())
    return figure


def _layout_and_state(env: Problem | None, policies: list[Any]) -> tuple[Layout, int]:
    first, state = policies[0], 0
    if env is None:
        layout = (
            first.spaces.layout
            if hasattr(first, "spaces")
            else Layout.of(np.shape(first)[1], 1 + np.max(policies))
        )
    else:
        layout, env = (lanes := Lanes(env)).spaces.layout, lanes.env
    if model := model_under(env):
        state = model.initial_state
    elif hasattr(first, "visits"):
        state = first.visits.sum(axis=(0, 2)).argmax()
    if layout.states.names == ("state",) and (
        name := getattr(getattr(env, "unwrapped", 0), "state_name", "")
    ):
        layout = layout._replace(states=Parts.listed({name: layout.states.labels[0]}))
    return layout, state


def _maps(name: str, policy: Policy, parts: Parts, state: int, model: Model | None) -> list[Map]:
    plan, states = plan_of(policy), np.arange(parts.size)
    horizon = plan.shape[0] if plan else len(table := np.asarray(getattr(policy, "policy", policy)))
    if plan:
        table = plan.numbers(np.arange(horizon)[:, None], states, 0.0)
    stages = stages_to_show(horizon, plan.spaces.is_endless, plan) if plan else []
    ranges = {t: plan.earnings_that_matter(t) for t in stages if plan}
    ranges = {t: span for t, span in ranges.items() if not np.isnan(span[0])}
    if len(parts.sizes) < 2:
        y = parts.names[0], parts.labels[0]
        maps = []
        for t, (low, high) in ranges.items():
            assert plan
            margin = 0.1 * ((high - low) or abs(high) or 1.0)
            earned = np.linspace(low - margin, high + margin, 300)
            actions = plan.numbers(t, states, earned[:, None])
            maps.append(Map(f"{name}, t = {t}", actions, ("earned so far", earned), y))  # type: ignore[arg-type]
        return maps or [Map(name, table[:, : parts.size], ("t", range(horizon)), y)]

    drawn, fixed = (
        sorted(np.argsort(np.negative(parts.sizes), kind="stable")[:2]),
        parts.split(state),
    )
    chosen = states.reshape(parts.sizes)[
        tuple(slice(None) if i in drawn else k for i, k in enumerate(fixed))
    ]
    x, y = ((parts.names[i], parts.labels[i]) for i in drawn)
    others = ", ".join(
        f"{parts.names[i]} = {parts.labels[i][k]}" for i, k in enumerate(fixed) if i not in drawn
    )
    views = {f"t = {t}": table[t] for t in (0, horizon // 2)}
    if plan and ranges:
        t, (low, high) = next(iter(ranges.items()))
        levels = low + (high - low) * np.array([0.35, 1])
        if model:  # Bad luck and good, among the earnings that really occur.
            earnings = [np.zeros(1), *(earned for *_, earned in episodes(model, plan, 2000, 0))]
            levels = np.quantile(earnings[t], (0.02, 0.9))
        views = {f"t = {t}, earned {level:.3g}": plan.numbers(t, states, level) for level in levels}
    return [
        Map(f"{name}\n{when}\n{others}".strip(), row[chosen], x, y) for when, row in views.items()
    ]


def _lay_out(axis: Any, labels: Sequence) -> tuple[float, float]:
    """Put `labels` along an axis, and give its two ends."""
    from matplotlib.ticker import FuncFormatter, MaxNLocator

    axis.set_major_locator(
        MaxNLocator(5, integer=not isinstance(labels, np.ndarray), min_n_ticks=1)
    )
    if isinstance(labels, range):
        return labels[0] - 0.5, labels[-1] + 0.5
    if isinstance(labels, np.ndarray):  # Evenly spaced numbers.
        return labels[0], labels[-1]
    texts = {
        i: f"{x:.4g}" if isinstance(x, Real) else literal(str(x)) for i, x in enumerate(labels)
    }
    axis.set_major_formatter(FuncFormatter(lambda place, _: texts.get(place, "")))
    return -0.5, len(labels) - 0.5
