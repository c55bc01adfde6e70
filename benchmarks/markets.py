"""The figures in docs/battery.md: python benchmarks/markets.py PRICE_FOLDER

The folder holds the operators' files that are named below. Times are CPU seconds.
"""

import argparse
import time
from functools import cache
from pathlib import Path

import pandas as pd

from risk_rl import Mean, MeanCVaR
from risk_rl.market import Battery, backtest, read_prices, synthetic_prices

BATTERY = Battery(power=1, capacity=4, efficiency=0.85)
RISKS = {"neutral": Mean(), "weight 0.1": MeanCVaR(0.9, 0.1), "weight 0.3": MeanCVaR(0.9, 0.3)}
MARKETS = {
    "AEMO NSW1": ("aemo/*NSW1.csv", "RRP", None),
    "AEMO SA1": ("aemo/*SA1.csv", "RRP", None),
    "CAISO": ("caiso/*.csv", "MW", {"NODE": "NP15SLAK_5_N001", "LMP_TYPE": "LMP"}),
    "DK2": ("energinet/*2017_2022.csv", "SpotPriceEUR", None),
    "ERCOT": ("ercot/DAM*.xlsx", None, {"Settlement Point": "HB_HOUSTON"}),
    "ERCOT real time": ("ercot/rtm*.csv", None, {"Settlement Point Name": "HB_HOUSTON"}),
    "Finland": ("entsoe/FI_2022.csv", None, None),
    "IESO": ("ieso/*.csv", "HOEP", None),
}
SEVEN_YEARS = [("AEMO NSW1", 2024), ("ERCOT", 2022), ("IESO", 2020)]
SEVEN_YEARS += [("DK2", year) for year in range(2018, 2022)]
# At the files' own step: the market, the first training day and the first test day.
OTHER_PERIODS = [
    ("AEMO NSW1", "2023-01-01", "2024-01-01"),
    ("DK2", "2021-01-01", "2022-01-01"),
    ("Finland", "2022-01-01", "2022-03-01"),
    ("AEMO SA1", "2023-10-01", "2023-10-11"),
    ("CAISO", "2019-03-01", "2019-03-11"),
    ("ERCOT real time", "2024-08-01", "2024-08-11"),
]


@cache
def prices_of(folder, market):
    pattern, column, where = MARKETS[market]
    return read_prices(sorted(folder.glob(pattern)), column, where)


def timed(train, test, risk=RISKS["neutral"]):
    began = time.process_time()
    result = backtest(train, test, BATTERY, risk)
    return result, time.process_time() - began


def scores(result, seconds):
    schedule = 100 * result.fixed_schedule / result.perfect_foresight
    return {"schedule": schedule, "bids": result.summary()["percent_of_foresight"], "s": seconds}


def show(title, table):
    print(f"\n{title}\n{table.round(1).to_string()}", flush=True)


def seven_years(folder):
    neutral, tails = {}, {}
    for market, year in SEVEN_YEARS:
        hourly = prices_of(folder, market).resample("h").mean()
        train, test = hourly.loc[str(year - 1)], hourly.loc[str(year)]
        runs = {name: timed(train, test, risk) for name, risk in RISKS.items()}
        neutral[f"{market} {year}"] = scores(*runs["neutral"])
        tails[f"{market} {year}"] = {
            (figure, name): result.summary()[figure]
            for figure in ("percent_of_foresight", "valued_daily_cvar", "daily_cvar")
            for name, (result, _) in runs.items()
        }
    table = pd.DataFrame(neutral).T
    table.loc["mean"] = table.mean()
    show("Percent of perfect foresight, hourly", table)
    show("Risk aversion: MeanCVaR(alpha=0.9, weight)", pd.DataFrame(tails).T)


def other_periods(folder):
    rows = {}
    for market, first, split in OTHER_PERIODS:
        prices = prices_of(folder, market).loc[first:]
        test = prices.loc[split:]
        rows[f"{market} from {split}"] = scores(*timed(prices.iloc[: -len(test)], test))
    show("Percent of perfect foresight, at the files' own step", pd.DataFrame(rows).T)


def storm(folder):
    """February 2021 in Texas, trained on January."""
    prices = prices_of(folder, "ERCOT")
    runs = {
        name: timed(prices.loc["2021-01"], prices.loc["2021-02"], r)[0] for name, r in RISKS.items()
    }
    rows = {
        name: run.summary() | {"foresight": run.perfect_foresight} for name, run in runs.items()
    }
    show("The storm of February 2021", pd.DataFrame(rows).T)


def scaling():
    prices, year = synthetic_prices(11 * 365), 365 * 24
    one, ten = (timed(prices.iloc[:year], prices.iloc[year : n * year])[1] for n in (2, 11))
    print(f"\nSynthetic hourly: 1 year {one:.1f} s, 10 years {ten:.1f} s, ratio {ten / one:.1f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    if not folder.is_dir():
        parser.error(f"{folder} is not a folder")
    warm_up = synthetic_prices(5)
    for risk in RISKS.values():
        timed(warm_up.iloc[:-24], warm_up.iloc[-24:], risk)
    seven_years(folder)
    other_periods(folder)
    storm(folder)
    scaling()
