"""Pictures of what policies do, with the state's parts as axes and a row per action part."""

from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from functools import partial
from numbers import Real
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from risk_rl.envs.stack import Problem, model_under
from risk_rl.experiments.reporting.grid_plots import FADED, FADED_NOTE, LUCK, grid_plotter
from risk_rl.model.parts import Layout, Parts
from risk_rl.planning import StaticPlan
from risk_rl.planning.plan import plan_of
from risk_rl.planning.policies import Policy, goes_on
from risk_rl.planning.renumbering import in_numbers_of
from risk_rl.planning.traces import Trace, trace_by_hand, trace_on
from risk_rl.stepping.lanes import Lanes
from risk_rl.support.pages import literal, new_figure

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PER_ROW = 4
_FEWEST_NEIGHBOURS = 20  # The visits that it takes to tell bad luck from usual luck in a state.
_SETTLED_STEPS = 30  # That are drawn of an endless black box.
_SELDOM = 0.002  # The share of a stage's episodes below which a state is faded.
Axis = tuple[str, Sequence]  # A name, and a label for each step along it.


class Map(NamedTuple):
    title: str
    actions: np.ndarray  # (x, y)
    is_reached: np.ndarray


class Frame(NamedTuple):
    """The cells that all maps of one figure show."""

    t: np.ndarray  # (x, y)
    states: np.ndarray
    x: Axis
    y: Axis
    note: str = ""


def plot_policies(
    env: Problem | None, policies: Mapping[str, Policy], *, narrow: bool = False
) -> "Figure":
    """Maps of the actions of tables, solutions, plans and agents, all on the same axes.

    A plain state is drawn against t. A state in parts is drawn over its two largest, halfway
    through. A static policy is drawn after bad luck and after usual luck. What a policy's episodes
    seldom reach is faded. With a `Grid`, functions can be drawn too. With `narrow` the maps stand
    in one column, for a phone.
    """
    return policy_plotter(env, policies)(narrow=narrow)


def policy_plotter(env: Problem | None, policies: Mapping[str, Policy]) -> Callable[..., "Figure"]:
    """It finds what to draw once, for any number of layouts."""
    layout, state = _layout_and_state(env, list(policies.values()))
    lanes = None if env is None else Lanes(env)
    if layout.has_grid:
        return grid_plotter(layout, lanes.unaltered_model if lanes else None, policies)
    if lanes:
        policies = {name: in_numbers_of(lanes.spaces, policy) for name, policy in policies.items()}
    traces = {name: _trace_of(lanes, policy) for name, policy in policies.items()}
    known = [trace for trace in traces.values() if trace]
    frame = _frame(layout.states, state, _n_stages(policies.values(), known), known)
    maps = [one for name in policies for one in _maps(name, policies[name], frame, traces[name])]
    return partial(_draw, layout, frame, maps)


def _draw(layout: Layout, frame: Frame, maps: list[Map], narrow: bool = False) -> "Figure":
    views = layout.actions.columns(np.arange(layout.actions.size))
    n_bands = -(-len(maps) // (1 if narrow else _PER_ROW))
    width = -(-len(maps) // n_bands)
    figure = new_figure(1.3 + 3 * width, n_bands * (0.6 + 2.3 * len(views)))
    grid = figure.subplots(n_bands * len(views), width, squeeze=False, sharex=True, sharey=True)
    for k, (name, labels) in enumerate(views.items()):
        is_number = labels.dtype != object
        shown = [labels[one.actions] if is_number else one.actions for one in maps]
        scale = _colour_scale(shown, 0 if is_number else len(labels))
        panels = grid[k :: len(views)].ravel()
        for axes, one, values in zip(panels, maps, shown, strict=False):
            extent = *_lay_out(axes.xaxis, frame.x[1]), *_lay_out(axes.yaxis, frame.y[1])
            style = {"origin": "lower", "aspect": "auto", "interpolation": "nearest"}
            opacity = np.where(one.is_reached, 1.0, FADED).T
            axes.imshow(
                values.T, extent=extent, alpha=opacity, cmap=scale.cmap, norm=scale.norm, **style
            )
            axes.set_title(literal(one.title) if k == 0 else "", fontsize=10)
            axes.set_xlabel(literal(frame.x[0]) if k + 1 == len(views) else "")
            axes.tick_params(labelbottom=k + 1 == len(views))
        for axes in panels[len(maps) :]:
            axes.set_visible(False)
        for row in grid[k :: len(views)]:
            row[0].set_ylabel(literal(frame.y[0]))
            bar = figure.colorbar(scale, ax=row, label=literal(name))
            if labels.dtype.kind != "f":
                _lay_out(bar.ax.yaxis, range(1) if is_number else labels.tolist())
    is_faded = not all(one.is_reached.all() for one in maps)
    figure.supxlabel(
        "\n".join(filter(None, [literal(frame.note), FADED_NOTE * is_faded])), fontsize=8
    )
    return figure


def _colour_scale(shown: list[np.ndarray], n_names: int) -> Any:
    """Actions that have names get a colour each."""
    from matplotlib import colormaps
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import Normalize

    if n_names:
        return ScalarMappable(
            Normalize(-0.5, n_names - 0.5), colormaps["viridis"].resampled(n_names)
        )
    low, high = min(x.min() for x in shown), max(x.max() for x in shown)
    return ScalarMappable(Normalize(low, high if high > low else low + 1), "viridis")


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


def _trace_of(lanes: Lanes | None, policy: Policy) -> Trace | None:
    """None where it cannot be run, as on a log's model that lacks some of its actions."""
    with suppress(ValueError):
        if lanes and (model := lanes.unaltered_model):
            return trace_on(model, [policy])
        if lanes:
            horizon = _SETTLED_STEPS if goes_on(policy) else len(_first_actions(policy))
            return trace_by_hand(lanes, [policy], horizon, getattr(policy, "discount", 1.0))
    return None


def _first_actions(policy: Any) -> np.ndarray:
    plan = plan_of(policy)
    return (
        plan.thresholds.first_actions if plan else np.atleast_2d(getattr(policy, "policy", policy))
    )


def _n_stages(policies: Collection[Policy], traces: list[Trace]) -> int:
    """Of an endless problem, those that episodes were followed for."""
    n_stages = max(len(_first_actions(policy)) for policy in policies)
    if any(map(goes_on, policies)) or n_stages == 1:
        return max((trace.t.max() + 1 for trace in traces), default=min(n_stages, _SETTLED_STEPS))
    return n_stages


def _frame(parts: Parts, state: int, n_stages: int, traces: list[Trace]) -> Frame:
    if len(parts.sizes) < 2:
        t, states = np.indices((n_stages, parts.size))
        return Frame(t, states, ("t", range(n_stages)), (parts.names[0], parts.labels[0]))
    middle = n_stages // 2
    visited = np.concatenate([[state], *(trace.states[trace.t == middle] for trace in traces)])
    drawn = sorted(np.argsort(np.negative(parts.sizes), kind="stable")[:2])
    fixed = parts.split(int(np.bincount(visited).argmax()))
    where = tuple(slice(None) if i in drawn else k for i, k in enumerate(fixed))
    states = np.arange(parts.size).reshape(parts.sizes)[where]
    x, y = ((parts.names[i], parts.labels[i]) for i in drawn)
    others = [
        f"{parts.names[i]} = {parts.labels[i][k]}" for i, k in enumerate(fixed) if i not in drawn
    ]
    return Frame(
        np.full_like(states, middle), states, x, y, ", ".join([f"At t = {middle}", *others])
    )


def _maps(name: str, policy: Policy, frame: Frame, trace: Trace | None) -> list[Map]:
    table, plan = _first_actions(policy), plan_of(policy)
    t, is_reached = np.minimum(frame.t, len(table) - 1), _reached(frame, trace)
    if not plan or plan.thresholds.ignores_earnings:
        return [Map(name, table[t, frame.states % table.shape[1]], is_reached)]
    return [
        Map(
            f"{name}\n{words}",
            plan.numbers(t, frame.states, _earnings(plan, frame, trace, level)),
            is_reached,
        )
        for words, level in LUCK.items()
    ]


def _reached(frame: Frame, trace: Trace | None) -> np.ndarray:
    if not trace:
        return np.ones(frame.t.shape, bool)
    shape = max(frame.t.max(), trace.t.max()) + 1, max(frame.states.max(), trace.states.max()) + 1
    visits = np.zeros(shape)
    np.add.at(visits, (trace.t, trace.states), 1)
    return visits[frame.t, frame.states] > _SELDOM * np.count_nonzero(trace.t == 0)


def _earnings(plan: StaticPlan, frame: Frame, trace: Trace | None, level: float) -> np.ndarray:
    """In each cell, this quantile of what has been earned there, or else at its stage."""
    earned = np.zeros(frame.t.shape)
    for t in np.unique(frame.t).tolist():
        if not (trace and (now := trace.t == t).any()):
            ends = np.nan_to_num(plan.earnings_that_matter(min(t, plan.shape[0] - 1)))
            earned[frame.t == t] = np.quantile(ends, level)
            continue
        states, earnings = trace.states[now], trace.earned[now]
        earned[frame.t == t] = np.quantile(earnings, level)
        for state in np.flatnonzero(np.bincount(states) >= _FEWEST_NEIGHBOURS):
            cell = (frame.t == t) & (frame.states == state)
            earned[cell] = np.quantile(earnings[states == state], level)
    return earned


def _lay_out(axis: Any, labels: Sequence) -> tuple[float, float]:
    """Put `labels` along an axis, and give its two ends."""
    from matplotlib.ticker import FuncFormatter, MaxNLocator

    axis.set_major_locator(MaxNLocator(5, integer=True, min_n_ticks=1))
    if isinstance(labels, range):
        return labels[0] - 0.5, labels[-1] + 0.5
    texts = {
        i: f"{x:.4g}" if isinstance(x, Real) else literal(str(x)) for i, x in enumerate(labels)
    }
    axis.set_major_formatter(FuncFormatter(lambda place, _: texts.get(place, "")))
    return -0.5, len(labels) - 0.5
