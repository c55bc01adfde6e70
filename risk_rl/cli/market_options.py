"""The options that `backtest` and `bid` share: the price files and the battery."""

import re
import warnings
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from dataclasses import fields
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import pandas as pd

    from risk_rl.market import Battery
    from risk_rl.measures.measures import RiskMeasure


def add_market_arguments(parser: ArgumentParser, weight: float) -> None:
    parser.add_argument("files", nargs="+", metavar="FILE", help="a table of prices, or a folder")

    add = parser.add_argument_group("battery").add_argument
    add("--power", type=float, required=True, metavar="MW", help="rate of change of stored energy")
    add("--capacity", type=float, required=True, metavar="MWH", help="usable energy")
    add("--efficiency", type=float, metavar="SHARE", help="round trip (default: 0.85)")
    add("--wear-cost", type=float, metavar="COST", help="for each MWh released (default: 0)")
    add("--reserve", type=float, metavar="MWH", help="energy to keep for backup (default: 0)")
    add("--shortfall-penalty", type=float, metavar="COST", help="per MWh below it, per hour")

    add = parser.add_argument_group("risk", "mean-CVaR of each hour's price move").add_argument
    add("--alpha", type=float, default=0.9, help="0.9, the default, looks at the worst 10%%")
    add("--weight", type=float, default=weight, help=f"the tail's share (default: {weight:g})")

    add = parser.add_argument_group("prices", "an error asks for what a file needs").add_argument
    add("--price-column", metavar="NAME", help="the column of prices")
    add("--where", type=_condition, action="append", metavar="COLUMN=VALUE", help="rows to keep")
    add("--timezone", metavar="ZONE", help="of unmarked stamps, like Europe/Berlin or UTC+10")
    add("--time-column", metavar="NAME", help="the column of stamps or dates")
    add("--stamps", choices=("start", "end"), help="which end of its interval a stamp marks")
    add("--dayfirst", action="store_true", default=None, help="01/02/2024 is in February")
    add("--monthfirst", action="store_false", default=None, dest="dayfirst", help="or in January")
    add("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark: . or ,")
    add("--encoding", metavar="NAME", help="the code page of text files, like cp932")
    add("--unit", choices=("MWh", "kWh"), help="what the file's prices are for (default: MWh)")
    add("--conflicts", choices=("first", "last", "mean"), help="of several prices for one interval")
    add("--step", type=int, choices=(5, 10, 15, 30, 60), help="average to this many minutes")


def prices_from(args: Namespace) -> "pd.Series":
    from risk_rl.market import PriceFileError, read_prices
    from risk_rl.market.intervals import coarsen

    where = dict(args.where or ())
    if len(where) < len(set(args.where or ())):
        raise ValueError("--where gives one column two values; keep one")
    names = "price_column timezone time_column stamps dayfirst decimal encoding unit conflicts"
    options: dict[str, Any] = {"where": where} | {name: vars(args)[name] for name in names.split()}
    try:
        with warnings.catch_warnings(record=True) as notes:
            prices = read_prices(args.files, **options)
    except PriceFileError as error:
        raise PriceFileError(_in_flags(str(error), *options)) from None
    for note in notes:
        warnings.warn(_in_flags(str(note.message), *options), stacklevel=1)
    return coarsen(prices, args.step) if args.step else prices


def battery_from(args: Namespace) -> "Battery":
    from risk_rl.market import Battery

    given = {field.name: vars(args)[field.name] for field in fields(Battery)}
    return Battery(**{name: value for name, value in given.items() if value is not None})


def risk_from(args: Namespace) -> "RiskMeasure":
    from risk_rl.measures import Mean, MeanCVaR

    risk = MeanCVaR(args.alpha, args.weight)
    return risk if risk.weight else Mean()


def _in_flags(message: str, *keywords: str) -> str:
    """The reader's advice names Python keywords, which a command's user cannot pass."""
    message = message.replace("dayfirst=True or dayfirst=False", "--dayfirst or --monthfirst")
    message = re.sub(r"where=\{('[^']*'): ([^}]*)\}", r"--where \1=\2", message)
    message = re.sub(r"where=(?= one of|:)", "--where COLUMN=VALUE", message)
    for keyword in keywords:
        message = re.sub(rf"\b{keyword}='(\w+)'", rf"{keyword}= \1", message)
        message = re.sub(rf"\b{keyword}=(?!')", f"--{keyword.replace('_', '-')}", message)
        message = re.sub(rf"\b{keyword}=", f"--{keyword.replace('_', '-')} ", message)
    return message


def _condition(text: str) -> tuple[str, str]:
    column, equals, value = text.partition("=")
    if not (column and equals):
        raise ArgumentTypeError(f"expected COLUMN=VALUE, like Name=N.Y.C., got {text!r}")
    return column, value
