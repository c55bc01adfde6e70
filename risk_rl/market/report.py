"""Backtests on disk: a page, a JSON summary and the trades."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from risk_rl import pages
from risk_rl.files import PathLike, claim_folder, write_json, write_text
from risk_rl.market.result import BacktestResult, by_day, profit_figures

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Results = Mapping[str, BacktestResult]
FORMAT_VERSION = 1
YARDSTICKS = {"fixed schedule": "fixed_schedule", "perfect foresight": "perfect_foresight"}
HEADINGS = {
    "profit": "profit",
    "percent_of_foresight": "% of foresight",
    "daily_cvar": "daily CVaR",
    "worst_day": "worst day",
    "max_drawdown": "drawdown",
    "cycles": "cycles",
}
DEFINITIONS = (
    "Money is in the prices' currency, after wear and penalties. Daily CVaR is the mean profit of "
    "the worst 5% of days. Drawdown is the largest fall in cumulative profit between ends of days. "
    "The fixed schedule is the best plan for the training prices' mean by time of day."
)
ASSUMPTIONS = (
    "The battery is a price taker, and prices are revealed one interval at a time, which is not "
    "how a day-ahead market clears. Each bid uses only earlier prices. The battery starts empty."
)


def save_report(folder: PathLike, results: Results, overwrite: bool = False) -> Path:
    """Write named backtests of one battery on one test period, and return the page's path."""
    names = file_names(results)
    first = next(iter(results.values()))
    if not all(
        r.battery == first.battery and r.yardsticks.equals(first.yardsticks)
        for r in results.values()
    ):
        raise ValueError("the results must share their prices and battery; save others separately")
    folder, starts = claim_folder(folder, names, overwrite), first.trades.index
    page = _page(results)
    settings = {}
    for (name, result), file in zip(results.items(), names[2:], strict=True):
        write_text(folder / file, result.trades.to_csv(lineterminator="\n"))
        settings[name] = {"risk": repr(result.risk), "trades": file, **result.summary()}
    summary = {
        "battery": asdict(first.battery),
        "first_start": starts[0].isoformat(),
        "last_start": starts[-1].isoformat(),
        "missing_hours": first.missing_hours,
        "perfect_foresight": first.perfect_foresight,
        "fixed_schedule": first.fixed_schedule,
        "results": settings,
    }
    write_json(folder / "summary.json", summary, FORMAT_VERSION)
    write_text(folder / "report.html", page)
    return folder / "report.html"


def file_names(names: Iterable[str]) -> list[str]:
    stems = [re.sub(r"[^\w.]+", "-", name.lower()) for name in names]
    if not stems or len(set(stems)) < len(stems) or set(names) & set(YARDSTICKS):
        raise ValueError(
            "results need names that differ, in letters or digits, from each other and from "
            f"{list(YARDSTICKS)}; got {list(names)}"
        )
    return ["report.html", "summary.json", *(f"trades-{stem}.csv" for stem in stems)]


def figures_table(results: Results) -> pd.DataFrame:
    """As text, with a row for each result and each yardstick."""
    first = next(iter(results.values()))
    rows = {name: result.summary() for name, result in results.items()}
    for name, column in YARDSTICKS.items():
        rows[name] = profit_figures(first.yardsticks[column], first.perfect_foresight)
    decimals = 2 if abs(first.perfect_foresight) < 1000 else 1
    table = pd.DataFrame(rows).T.rename(columns=HEADINGS)
    return table.map(lambda x: "" if np.isnan(x) else f"{x:z,.{decimals}f}")


def _page(results: Results) -> str:
    first_name, first = next(iter(results.items()))
    battery, starts, table = first.battery, first.trades.index, figures_table(results)
    facts = [
        f"{len(starts):,} intervals, from {starts[0]} to {starts[-1]}. "
        f"Hours with no price, and so no trade: {first.missing_hours:,.6g}.",
        ", ".join(f"{name.replace('_', ' ')} {x:g}" for name, x in asdict(battery).items()),
        *(f"{name}: {result.risk!r}" for name, result in results.items()),
    ]
    parts = [
        pages.bullets(facts),
        pages.table(["", *table], map(pages.Row, table.itertuples())),
        pages.paragraph(DEFINITIONS),
        pages.picture(
            _profit_plot(results), "Cumulative profit, and the worst days", _profit_plot(results)
        ),
        pages.picture(
            _trading_plot(first_name, first),
            "Prices, bids and stored energy",
            _trading_plot(first_name, first),
        ),
        pages.heading("Assumptions"),
        pages.paragraph(ASSUMPTIONS),
    ]
    title = f"Backtest of a {battery.power:g} MW, {battery.capacity:g} MWh battery"
    return pages.page(title, parts, FORMAT_VERSION)


def _profit_plot(results: Results) -> "Figure":
    figure = pages.new_figure(10, 4)
    total, tail = figure.subplots(1, 2, width_ratios=(3, 2))
    yardsticks = next(iter(results.values())).yardsticks
    lines = [(result.trades["profit"], f"C{i}-") for i, result in enumerate(results.values())]
    lines += [
        (yardsticks[c], style) for c, style in zip(YARDSTICKS.values(), ("C7--", "k:"), strict=True)
    ]
    for profits, style in lines:
        running = profits.cumsum().iloc[:: -(len(profits) // 2000 + 1)]
        total.plot(running.index.tz_localize(None), running, style)
        daily = np.sort(by_day(profits))
        worst = daily[: len(daily) // 4 + 1]
        edges = 100 * np.arange(len(worst) + 1) / len(daily)
        tail.step(edges, [*worst, worst[-1]], style, where="post")
    total.legend(total.lines, [pages.literal(name) for name in (*results, *YARDSTICKS)])
    total.set(title="Cumulative profit")
    tail.set(title="The worst days", xlabel="% of days, worst first", ylabel="daily profit")
    _label_dates(total)
    return figure


def _trading_plot(name: str, result: BacktestResult) -> "Figure":
    figure = pages.new_figure(10, 4.5)
    top, bottom = figure.subplots(2, sharex=True, height_ratios=(3, 1))
    trades = result.trades[result.trades.index > result.trades.index[-1] - pd.Timedelta(days=4)]
    local = trades.index.tz_localize(None)
    for column, color in (("buy_bid", "C2"), ("sell_bid", "C3"), ("price", "k")):
        top.step(local, trades[column], color, where="post", linewidth=1, label=column)
    top.set(title=f"The last days: {pages.literal(name)}", ylabel="per MWh")
    top.legend(ncols=3)
    bottom.fill_between(local, trades["stored"], step="post", alpha=0.6)
    bottom.set(ylabel="MWh stored", ylim=(0, 1.05 * result.battery.capacity))
    _label_dates(bottom)
    return figure


def _label_dates(axes: Any) -> None:
    from matplotlib.dates import ConciseDateFormatter

    axes.xaxis.set_major_formatter(ConciseDateFormatter(axes.xaxis.get_major_locator()))
