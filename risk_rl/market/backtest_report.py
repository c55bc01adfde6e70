"""Backtests on disk: a page, a JSON summary and the trades."""

import re
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import asdict
from functools import partial
from pathlib import Path, PurePath

import numpy as np
import pandas as pd

from risk_rl.market.backtest_plots import plot_profits, plot_trading
from risk_rl.market.result import BacktestResult, profit_figures
from risk_rl.support import pages
from risk_rl.support.files import PathLike, claim_folder, write_json, write_text

Results = Mapping[str, BacktestResult]
FORMAT_VERSION = 1
YARDSTICKS = {"fixed schedule": "fixed_schedule", "perfect foresight": "perfect_foresight"}
HEADINGS = {
    "profit": "profit",
    "percent_of_foresight": "% of foresight",
    "valued_daily_cvar": "daily CVaR, valued",
    "valued_worst_day": "worst day, valued",
    "daily_cvar": "daily CVaR, cash",
    "worst_day": "worst day, cash",
    "max_drawdown": "drawdown, cash",
    "cycles": "cycles",
}
DEFINITIONS = (
    "Money is in the prices' currency, after wear and penalties. Daily CVaR is the mean profit of "
    "the worst 5% of days. Judge risk by the valued figures, which count stored energy at each "
    "day's median price. In cash, energy that is held over midnight looks like a loss. Drawdown is "
    "the largest fall in cumulative cash between ends of days. The fixed schedule is the best plan "
    "for the training prices' mean by time of day."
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
        **first.source,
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
    """As text, with a row for each figure, and a column for each result and each yardstick."""
    best = next(iter(results.values())).perfect_foresight
    columns = {name: result.summary() for name, result in results.items()}
    columns |= {name: profit_figures(x, best) for name, x in _yardsticks(results).items()}
    table, decimals = pd.DataFrame(columns).rename(index=HEADINGS), 2 if abs(best) < 1000 else 1
    return table.map(lambda x: "" if np.isnan(x) else f"{x:z,.{decimals}f}")


def facts(result: BacktestResult, most_files: int = 30) -> list[str]:
    """Which prices a backtest ran on."""
    source, starts = defaultdict(str, result.source), result.trades.index
    files = [PurePath(file).name for file in source["files"].splitlines()]
    is_inverted = str(starts.tz).startswith("Etc/GMT")  # Etc/GMT-10 is ten hours ahead.
    zone = f"UTC{starts[0]:%z}" if is_inverted else starts.tz
    if len(files) > most_files:
        files = [files[0], f"{len(files) - 2} others", files[-1]]
    training = source["train_first_start"], source["train_last_start"]
    listed = {
        "Market": ", ".join(source["market"].splitlines()) or "not named by the prices",
        "Files": ", ".join(files),
        "Column": ", ".join(source["column"].splitlines()),
        "Zone": f"{zone}, which is where days begin and end",
        "Training": all(training) and "from {} to {}".format(*training).replace("T", " "),
        "Test": f"{len(starts):,} intervals, from {starts[0]} to {starts[-1]}",
        "Hours with no price, and so no trade": f"{result.missing_hours:,.6g}",
    }
    return [f"{name}: {fact}" for name, fact in listed.items() if fact]


def _yardsticks(results: Results) -> dict[str, pd.DataFrame]:
    """With the columns of trades that the figures need."""
    first = next(iter(results.values()))
    stored = first.yardsticks * 0 if first.yardsticks_stored is None else first.yardsticks_stored
    return {
        name: first.trades.assign(profit=first.yardsticks[column], stored=stored[column])
        for name, column in YARDSTICKS.items()
    }


def _page(results: Results) -> str:
    first_name, first = next(iter(results.items()))
    battery, table = first.battery, figures_table(results)
    settings = [
        ", ".join(f"{name.replace('_', ' ')} {x:g}" for name, x in asdict(battery).items()),
        *(f"{name}: {result.risk!r}" for name, result in results.items()),
    ]
    trades = {name: result.trades for name, result in results.items()} | _yardsticks(results)
    plots = {
        "Cumulative cash, and the worst days": partial(plot_profits, trades),
        "Prices, bids and stored energy": partial(plot_trading, first_name, first),
    }
    parts = [
        pages.bullets([*facts(first), f"Battery: {settings[0]}", *settings[1:]]),
        pages.table(["", *table], map(pages.Row, table.itertuples())),
        pages.paragraph(DEFINITIONS),
        *(pages.picture(plot(False), text, plot(True)) for text, plot in plots.items()),
        pages.heading("Assumptions"),
        pages.paragraph(ASSUMPTIONS),
    ]
    market = first.source.get("market", "").partition("\n")[0]
    title = f"Backtest of a {battery.power:g} MW, {battery.capacity:g} MWh battery"
    return pages.page(f"{title}: {market}" if market else title, parts, FORMAT_VERSION)
