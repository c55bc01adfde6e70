"""Print a battery's bids for the interval after the last price."""

import json
from argparse import ArgumentParser, Namespace

from risk_rl.cli.market_options import add_market_arguments, battery_from, prices_from, risk_from


def add_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("--stored", type=float, required=True, metavar="MWH", help="energy in the battery now")
    add("--json", action="store_true", help="print JSON, with the bids unrounded")
    add_market_arguments(parser, weight=0)


def run(args: Namespace) -> None:
    from risk_rl.market import next_bids

    battery, risk = battery_from(args), risk_from(args)
    bids = next_bids(prices_from(args), battery, args.stored, risk)
    if args.json:
        print(json.dumps({"format_version": 1, **bids._asdict(), "start": bids.start.isoformat()}))
        return
    full, empty = args.stored == battery.capacity, args.stored == 0
    print(f"For the interval from {bids.start}, with {args.stored:g} MWh stored, under {risk!r}:")
    print(f"buy_bid   {bids.buy_bid:<10.6g}  {'no room to charge' if full else 'charge below it'}")
    print(
        f"sell_bid  {bids.sell_bid:<10.6g}  {'nothing to sell' if empty else 'discharge above it'}"
    )
