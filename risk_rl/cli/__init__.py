"""The `risk-rl` command. Each subcommand is a module, which imports its heavy parts in `run`."""

import warnings
from argparse import ArgumentParser
from collections.abc import Sequence
from functools import cache

import gymnasium as gym

import risk_rl
from risk_rl.cli import backtest, bid, compare, solve, sweep, train
from risk_rl.cli.options import tell
from risk_rl.cli.waiting import compiling_aloud
from risk_rl.support.memory import require_room_to_start
from risk_rl.support.shell import expanded
from risk_rl.support.waiting import telling

COMMANDS = (train, solve, compare, sweep, backtest, bid)


def main(argv: Sequence[str] | None = None) -> int:
    parser = ArgumentParser(
        "risk-rl", description="Risk-averse reinforcement learning.", allow_abbrev=False
    )
    parser.add_argument("--version", action="version", version=risk_rl.__version__)
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for module in COMMANDS:
        name, summary = module.__name__.rpartition(".")[2], module.__doc__
        command = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        command.set_defaults(run=module.run)
        module.add_arguments(command)
    args = parser.parse_args(argv)
    with warnings.catch_warnings():
        tell_once = cache(tell)
        warnings.showwarning = lambda message, *_, **__: tell_once(f"warning: {message}")
        try:
            require_room_to_start()
            args.files = expanded(args.files)
            is_static = {"subject_to", "at_least"} & {*vars(args)} or vars(args).get(
                "objective"
            ) == "static"
            plans_later = bool(is_static) or args.run is compare.run
            doing = "" if args.run in (train.run, compare.run, sweep.run) else "working"
            with compiling_aloud(args.run in (train.run, compare.run), plans_later), telling(doing):
                return args.run(args) or 0
        except (ValueError, OSError, ImportError, gym.error.Error) as error:
            tell(f"risk-rl: error: {error}")
            return 2
        except MemoryError as error:
            cause = f" ({error})" if str(error) else ""
            tell(
                f"risk-rl: error: out of memory{cause}; make the problem smaller, or allow it more"
            )
            return 2
        except KeyboardInterrupt:
            tell("risk-rl: stopped")
            return 130
