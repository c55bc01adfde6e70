"""Pictures of what policies do."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from risk_rl.agents import StaticAgent
from risk_rl.envs.stack import Problem
from risk_rl.pages import literal, new_figure
from risk_rl.planning import StaticPlan
from risk_rl.planning.policies import Policy

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PER_ROW = 4


class Map(NamedTuple):
    """One panel: the action by state and by something else, which runs from `low` to `high`."""

    title: str
    actions: np.ndarray  # (steps, states)
    label: str
    low: float
    high: float


def plot_policies(env: Problem | None, policies: Mapping[str, Policy]) -> "Figure":
    """A map over t and state of each table, or of anything with a `policy` table.

    A static plan or agent gets maps over earnings and state, halfway and at the last stage. Where
    the env has `bids`, it shows the buy and sell bids instead of the action's number.
    """
    from matplotlib.ticker import MaxNLocator

    base = getattr(env, "unwrapped", env)
    maps = [one for name, policy in policies.items() for one in _maps(name, policy)]
    views = {"action": np.arange(1 + max(one.actions.max() for one in maps))}
    if (bids := np.asarray(getattr(base, "bids", ()))).ndim == 2:
        views = {"buy bid": bids[:, 0], "sell bid": bids[:, 1]}
    n_bands = -(-len(maps) // _PER_ROW)
    width = -(-len(maps) // n_bands)
    figure = new_figure(1.2 + 3 * width, n_bands * (0.6 + 2.3 * len(views)))
    grid = figure.subplots(n_bands * len(views), width, squeeze=False)
    for k, (label, meaning) in enumerate(views.items()):
        shown, panels = [meaning[one.actions] for one in maps], grid[k :: len(views)].ravel()
        limits = {"vmin": min(x.min() for x in shown), "vmax": max(x.max() for x in shown)}
        for axes, one, values in zip(panels, maps, shown, strict=False):
            extent = one.low, one.high, -0.5, values.shape[1] - 0.5
            style = {"origin": "lower", "aspect": "auto", "interpolation": "nearest"}
            image = axes.imshow(values.T, extent=extent, **style, **limits)
            axes.xaxis.set_major_locator(MaxNLocator(5, integer=one.label == "t"))
            axes.yaxis.set_major_locator(MaxNLocator(6, integer=True))
            axes.set_title(literal(one.title) if k == 0 else "", fontsize=10)
            axes.set_xlabel(one.label if k + 1 == len(views) else "")
        for axes in panels[len(maps) :]:
            axes.set_visible(False)
        for row in grid[k :: len(views)]:
            row[0].set_ylabel(getattr(base, "state_name", "state"))
            figure.colorbar(
                image, ax=row, label=label, ticks=MaxNLocator(6, integer=label == "action")
            )
    return figure


def _maps(name: str, policy: Policy) -> list[Map]:
    plan = policy.plan if isinstance(policy, StaticAgent) else policy
    if isinstance(plan, StaticPlan):
        horizon, states, maps = plan.shape[0], np.arange(plan.shape[1]), []
        for t in dict.fromkeys((horizon // 2, horizon - 1)):
            low, high = plan.earnings_that_matter(t)
            if not np.isnan(low):
                margin = 0.1 * (high - low) + 2 * plan.grid.spacing
                earned = np.linspace(low - margin, high + margin, 300)
                actions = plan.action(t, states, earned[:, None]) - plan.first_action
                maps.append(Map(f"{name}, t = {t}", actions, "earned so far", *earned[[0, -1]]))
        if maps:
            return maps
        policy = plan.action(np.arange(horizon)[:, None], states, 0.0) - plan.first_action
    table = np.asarray(getattr(policy, "policy", policy))
    return [Map(name, table, "t", -0.5, len(table) - 0.5)]
