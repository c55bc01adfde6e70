"""Pictures of policies on a model with a `Grid`: curves over one part, or heat maps over two.

What episodes seldom reach is faded, since there a policy is no advice.
"""

from collections.abc import Callable, Mapping
from functools import partial
from itertools import islice
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from risk_rl.model import Grid, Model
from risk_rl.model.coordinates import Coordinates
from risk_rl.model.parts import Layout
from risk_rl.planning.episodes import Chooser
from risk_rl.planning.policies import Policy, observes_earned
from risk_rl.planning.rollouts import chooser_of, episodes
from risk_rl.support.pages import literal, new_figure

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_N_EPISODES, _N_ALONG = 5000, 300
_REACHED, FADED = 0.99, 0.22  # The share of episodes in what is drawn in full; the rest's opacity.
LUCK = {"after bad luck": 0.05, "after usual luck": 0.5}  # Quantiles of the earnings in a state.
FADED_NOTE = "Faded: states that this policy seldom reaches, where it is no advice."
_PER_ROW = 4
_SETTLED = 10  # A step by which an endless problem has left its start.


class View(NamedTuple):
    """A policy at one stage, and at one level of luck."""

    title: str
    t: int
    choose: Chooser
    visited: np.ndarray  # The rows of episodes at t. Without a model to run them on, every point.
    earned: np.ndarray  # The coefficients of `_features`, which give the earnings in a state.
    policy: Any

    def actions(self, states: np.ndarray) -> np.ndarray:
        return self.choose(self.t, states, _features(self.policy, self.t, states) @ self.earned)


def grid_plotter(
    layout: Layout, model: Model | None, policies: Mapping[str, Policy]
) -> Callable[..., "Figure"]:
    views = {name: _views(layout, model, policy) for name, policy in policies.items()}
    return partial(_draw, layout, views, bool(model))


def _draw(
    layout: Layout, views: dict[str, list[View]], is_faded: bool, narrow: bool = False
) -> "Figure":
    """A row of panels for each part of the action."""
    states, actions = layout.coordinates
    panels = list(views.items())
    if len(states) > 1:
        panels = [(f"{name}\n{view.title}", [view]) for name, some in panels for view in some]
    n_bands = -(-len(panels) // (1 if narrow else _PER_ROW))
    width = -(-len(panels) // n_bands)
    figure = new_figure(1.3 + 3 * width, n_bands * (0.6 + 2.5 * len(actions)))
    grid = figure.subplots(n_bands * len(actions), width, squeeze=False, sharex=True)
    for part, name in enumerate(actions.names):
        rows = grid[part :: len(actions)]
        for axes, (title, some) in zip(rows.flat, panels, strict=False):
            axes.set_title(literal(title) if part == 0 else "", fontsize=10)
            axes.tick_params(labelbottom=True)
            if len(states) == 1:
                _draw_curves(axes, states, actions, part, some)
            else:
                image = _draw_map(axes, states, actions, part, some[0])
        for axes in rows.flat[len(panels) :]:
            axes.set_visible(False)
        for row in rows if len(states) > 1 else ():
            figure.colorbar(image, ax=row, label=literal(name))
    figure.supxlabel(FADED_NOTE * is_faded, fontsize=8)
    return figure


def _views(layout: Layout, model: Model | None, policy: Any) -> list[View]:
    """At the middle stage, and where luck matters, for two kinds of it."""
    if not (model or getattr(policy, "on_grid", None)):
        raise ValueError("to draw a table or a function over a Grid, pass its env or Model")
    horizon = model.n_stages if model else policy.on_grid.thresholds.shape[0]
    is_endless = model.is_endless if model else policy.on_grid.is_endless
    t = _SETTLED if is_endless else horizon // 2
    t = min(t, model.n_steps - 1) if model else t
    choose = chooser_of(model, policy) if model else policy.on_grid.choose
    visited, earned = _at_stage(layout, model, policy, t)
    features = _features(policy, t, visited)
    usual = np.linalg.lstsq(features, earned, rcond=None)[0]
    luck = earned - features @ usual
    view = View(f"t = {t}", t, choose, visited, usual, policy)
    if not (observes_earned(policy, layout) and np.ptp(luck) > 1e-6 * np.ptp(earned)):
        return [view]
    first = np.eye(len(usual))[0]
    return [
        view._replace(title=f"t = {t}, {words}", earned=usual + np.quantile(luck, level) * first)
        for words, level in LUCK.items()
    ]


def _at_stage(
    layout: Layout, model: Model | None, policy: Policy, t: int
) -> tuple[np.ndarray, np.ndarray]:
    """Episodes' states, and what they have earned before."""
    if not model:
        return layout.coordinates[0].points, np.zeros(layout.states.size)
    stages = list(islice(episodes(model, policy, _N_EPISODES, 0), t + 1))
    return stages[t][0], stages[t - 1][2] if t else np.zeros(_N_EPISODES)


def _features(policy: Any, t: int, states: np.ndarray) -> np.ndarray:
    """Earnings often mirror what is still to come, as a hedge's do."""
    on_grid = getattr(policy, "on_grid", None)
    to_come = [on_grid.forecasts(t, states, 0.0)] if on_grid else []
    return np.column_stack([np.ones(len(states)), states, *to_come])


def _draw_curves(
    axes: Any, states: Coordinates, actions: Coordinates, part: int, views: list[View]
) -> None:
    (along,) = states.parts
    x = states.points[:, 0]
    if isinstance(along, Grid):
        x = Grid(along.low, along.high, _N_ALONG, along.log).points
    style = {"marker": "" if isinstance(along, Grid) else "."}
    for view in views:
        y = view.actions(x[:, None])[:, part]
        ends = np.quantile(view.visited, ((1 - _REACHED) / 2, (1 + _REACHED) / 2))
        first, last = states.nearest(ends[:, None])
        is_reached = (x >= along[first]) & (x <= along[last])
        (line,) = axes.plot(x[is_reached], y[is_reached], label=view.title, linewidth=2, **style)
        axes.plot(x, y, color=line.get_color(), alpha=FADED, **style)
    margin = 0.05 * (actions.high[part] - actions.low[part]) or 0.5
    axes.set_ylim(actions.low[part] - margin, actions.high[part] + margin)
    axes.set_ylabel(literal(actions.names[part]))
    _label(axes, "y", actions.parts[part], is_scaled=False)
    axes.set_xlabel(literal(states.names[0]))
    _label(axes, "x", along)
    axes.legend(fontsize=8, frameon=False)


def _draw_map(axes: Any, states: Coordinates, actions: Coordinates, part: int, view: View) -> Any:
    """Over the two parts with the most points. The others are as they typically are."""
    drawn = sorted(np.argsort(np.negative(states.sizes), kind="stable")[:2].tolist())
    others = tuple(i for i in range(len(states)) if i not in drawn)
    x, y = (np.array(list(states.parts[i]), float) for i in drawn)
    typical = np.quantile(view.visited, 0.5, axis=0, method="lower")
    rows = np.tile(typical, (len(x), len(y), 1))
    rows[..., drawn[0]], rows[..., drawn[1]] = x[:, None], y
    values = view.actions(rows.reshape(-1, len(states)))[:, part].reshape(len(x), len(y))

    visits = states.mesh.spread(view.visited, np.ones(len(view.visited)))
    visits = visits.reshape(states.sizes).sum(axis=others)
    falling = np.sort(visits, axis=None)[::-1]
    fewest = falling[np.searchsorted(falling.cumsum(), _REACHED * falling.sum())]
    limits = {"vmin": actions.low[part], "vmax": actions.high[part]}
    image = axes.pcolormesh(x, y, values.T, shading="nearest", **limits)
    veil = np.ma.masked_array(np.zeros_like(values), visits >= fewest)
    axes.pcolormesh(x, y, veil.T, shading="nearest", cmap="binary", alpha=1 - FADED)

    fixed = ", ".join(f"{states.names[i]} = {typical[i]:.3g}" for i in others)
    axes.set_xlabel(literal(states.names[drawn[0]] + f"\n({fixed})" * bool(others)))
    axes.set_ylabel(literal(states.names[drawn[1]]))
    _label(axes, "x", states.parts[drawn[0]])
    _label(axes, "y", states.parts[drawn[1]])
    return image


def _label(axes: Any, letter: str, part: Grid | range, is_scaled: bool = True) -> None:
    """Ticks in the part's own units, also where its grid is logarithmic."""
    from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter, StrMethodFormatter

    axis = getattr(axes, f"{letter}axis")
    if isinstance(part, Grid) and part.log and is_scaled and part.high > 10 * part.low > 0:
        axes.set(**{f"{letter}scale": "log", f"{letter}lim": (part.low, part.high)})
        axis.set_major_locator(LogLocator(subs=(1, 3) if part.high < 1000 * part.low else (1,)))
        axis.set_major_formatter(StrMethodFormatter("{x:,g}"))
        axis.set_minor_formatter(NullFormatter())
    else:
        axis.set_major_locator(MaxNLocator(5, integer=isinstance(part, range), min_n_ticks=1))
