"""Backtest a battery on price files, with and without risk aversion."""

import re
from argparse import ArgumentParser, Namespace
from typing import TYPE_CHECKING

from risk_rl.cli.market_options import add_market_arguments, battery_from, prices_from, risk_from
from risk_rl.cli.options import add_output, output_folder

if TYPE_CHECKING:
    import pandas as pd

PERIODS = "2023, 2023-06, 2023-06-15, or a range that includes both ends, like 2023-01..2023-06"


def add_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("--train", required=True, metavar="PERIOD", help=f"in local time: {PERIODS}")
    add("--test", required=True, metavar="PERIOD", help="the later period to trade in")
    add_output(parser, "a new folder in runs/")
    add_market_arguments(parser, weight=0.1)


def run(args: Namespace) -> None:
    from risk_rl.market import backtest, save_report
    from risk_rl.market.backtest_report import facts, figures_table, file_names
    from risk_rl.measures import Mean
    from risk_rl.support.files import claim_folder

    battery, averse = battery_from(args), risk_from(args)
    risks = {"risk-neutral": Mean(), **({"risk-averse": averse} if args.weight else {})}
    prices = prices_from(args)
    train, test = _during(prices, args.train, "--train"), _during(prices, args.test, "--test")
    if args.out:  # Refuse before the wait, not after it.
        claim_folder(args.out, file_names(risks), args.overwrite)
    results = {name: backtest(train, test, battery, risk) for name, risk in risks.items()}
    report = save_report(output_folder(args, "backtest"), results, args.overwrite)
    print("\n".join(facts(results["risk-neutral"], most_files=2)))
    if args.weight:
        print(f"risk-averse is {averse!r}")
    print(f"\n{figures_table(results).to_string()}\n")
    print("Valued figures count stored energy at each day's median price. Judge risk by those.")
    print(f"Report and trades: {report}")


def _during(prices: "pd.Series", period: str, option: str) -> "pd.Series":
    import pandas as pd

    date = r"\d{4}(-\d\d){0,2}"
    try:
        if not re.fullmatch(rf"{date}(\.\.{date})?", period):
            raise ValueError
        ends = [pd.Period(end) for end in period.split("..")]
    except ValueError:
        raise ValueError(f"{option} must be like {PERIODS}; got {period!r}") from None
    local = prices.index.tz_localize(None)
    chosen = prices[(local >= ends[0].start_time) & (local <= ends[-1].end_time)]
    if chosen.empty:
        raise ValueError(
            f"{option} {period} has no prices: the files run from {local[0]:%Y-%m-%d} to "
            f"{local[-1]:%Y-%m-%d}"
        )
    return chosen
