"""The charts of a backtest's report. With `narrow`, one is laid out for a phone."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from risk_rl.market.result import BacktestResult, by_day, valued_by_day
from risk_rl.support import pages

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot_profits(trades: Mapping[str, pd.DataFrame], narrow: bool) -> "Figure":
    """The last two of `trades` are the yardsticks."""
    figure, (total, tail) = pages.panels(2, 10, 4.2, narrow)
    styles = [*(f"C{i}-" for i in range(len(trades) - 2)), "C7--", "k:"]
    for table, style in zip(trades.values(), styles, strict=True):
        cash = by_day(table["profit"])
        total.plot([*cash.index, cash.index[-1] + pd.Timedelta(days=1)], [0, *cash.cumsum()], style)
        daily = np.sort(valued_by_day(table))
        worst = daily[: len(daily) // 4 + 1]
        edges = 100 * np.arange(len(worst) + 1) / len(daily)
        tail.step(edges, [*worst, worst[-1]], style, where="post")
    names = [*map(pages.literal, trades)]
    columns = 2 if narrow else 4
    figure.legend(total.lines, names, loc="outside upper center", ncols=columns, frameon=False)
    total.set(title="Cumulative cash", ylabel="profit")
    tail.set(title="The worst days", xlabel="% of days, worst first", ylabel="daily profit, valued")
    usual_day = abs(cash).median()  # Of perfect foresight.
    _fit_outliers(total, usual_day * len(daily))
    drawn = np.concatenate([line.get_ydata() for line in tail.lines])
    _fit_outliers(tail, float(np.quantile(abs(drawn), 0.75)))
    _label_dates(total)
    return figure


def plot_trading(name: str, result: BacktestResult, narrow: bool) -> "Figure":
    figure, days = pages.new_figure(pages.NARROW if narrow else 10, 4.5), 2 if narrow else 4
    top, bottom = figure.subplots(2, sharex=True, height_ratios=(3, 1))
    trades = result.trades[result.trades.index > result.trades.index[-1] - pd.Timedelta(days=days)]
    local = trades.index.tz_localize(None)
    for column, color in (("buy_bid", "C2"), ("sell_bid", "C3"), ("price", "k")):
        label = column.replace("_", " ")
        top.step(local, trades[column], color, where="post", linewidth=1, label=label)
    top.set(title=f"The last days: {pages.literal(name)}", ylabel="per MWh")
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    _fit_outliers(top, abs(trades["price"]).quantile(0.75))
    bottom.fill_between(local, trades["stored"], step="post", alpha=0.6)
    bottom.set(ylabel="MWh stored", ylim=(0, 1.05 * result.battery.capacity))
    _label_dates(bottom)
    return figure


def _fit_outliers(axes: Any, usual: float) -> None:
    """Where the usual size would be lost, the scale turns logarithmic beyond it."""
    if 0 < 5 * usual < max(map(abs, axes.get_ylim())):
        linear = 10 ** np.round(np.log10(usual))
        axes.set_yscale("symlog", linthresh=linear, linscale=2)
        axes.autoscale_view()
        (low, high), powers = axes.get_ylim(), linear * 10.0 ** np.arange(12)
        axes.set_yticks([x for x in (*-powers, 0, linear / 2, *powers) if low <= x <= high])
        axes.yaxis.set_major_formatter("{x:,.10g}")
        axes.set_ylabel(f"{axes.get_ylabel()}\n(logarithmic beyond {linear:,g})")
    axes.grid(alpha=0.3)


def _label_dates(axes: Any) -> None:
    from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

    axes.xaxis.set_major_locator(locator := AutoDateLocator(minticks=3, maxticks=7))
    axes.xaxis.set_major_formatter(ConciseDateFormatter(locator))
