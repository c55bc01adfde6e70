"""The options that `train`, `solve`, `compare` and `sweep` share."""

import sys
import tomllib
from argparse import SUPPRESS, ArgumentParser, ArgumentTypeError, Namespace
from dataclasses import fields
from pathlib import Path
from typing import TYPE_CHECKING

from risk_rl.support.files import Record, numbered_folder

if TYPE_CHECKING:
    from risk_rl.experiments.running.settings import Settings

_MEASURES = ("mean", "var", "cvar", "mean_cvar", "entropic", "evar", "chance")


def add_settings(parser: ArgumentParser, learns: bool = True) -> None:
    """A flag that is not given stays out of the namespace, so that it overrides no file."""
    parser.add_argument(
        "files", nargs="*", metavar="SETTINGS.toml", help="later files and flags win"
    )

    add = parser.add_argument_group("problem", argument_default=SUPPRESS).add_argument
    add("--env", help="a registered id, or module:attribute (default: risk_rl/EnergyBidding-v0)")
    add("--env-arg", type=assignment, action="append", metavar="NAME=VALUE", help="for the env")
    add("--horizon", type=value_of, help="steps in an episode, or inf")
    add("--discount", type=float, help="of each later step's reward (default: 1)")

    add = parser.add_argument_group("risk", argument_default=SUPPRESS).add_argument
    add("--objective", choices=("nested", "static"), help="guard each step (default), or the total")
    add("--measure", choices=_MEASURES, help="default: mean_cvar")
    add("--alpha", type=float, help="confidence level; 0.99, the default, looks at the worst 1%%")
    add("--weight", type=float, help="the share given to the tail (default: 0.5)")
    add("--aversion", type=float, help="of the entropic measure, per unit of reward")
    add("--at-least", type=float, metavar="X", help="seek the best chance of a total of at least X")
    floors = '"cvar(0.95) >= -500", "var(0.95) >= 0", "chance(0) >= 95%%" or "mean >= 250"'
    add("--subject-to", action="append", metavar="FLOOR", help=f"in quotes, like {floors}")

    method = parser.add_argument_group("method", argument_default=SUPPRESS)
    add = method.add_argument
    add("--seed", type=int, help="default: 0")
    add("--scenarios", type=int, metavar="N", help="for exact answers, each stage (default: 50000)")
    if learns:
        length = method.add_mutually_exclusive_group().add_argument
        shared: Record = {"type": value_of, "metavar": "N", "default": SUPPRESS}
        length("--iterations", help="passes over the horizon (default: 1e6)", **shared)
        length("--timesteps", help="single steps, in place of --iterations", **shared)
        add("--algorithm", metavar="PPO", help="learn with a network: PPO, DQN or SAC")
        add("--sampler", choices=("auto", "none", "default", "paper"), help="default: auto")
        add("--exploration", type=float, metavar="CHANCE", help="of exploring (default: 0.45)")


def add_grid_check(parser: ArgumentParser) -> None:
    text = "also solve on half as many points of each Grid, to say whether more would pay"
    parser.add_argument("--check-grid", action="store_true", help=text)


def add_output(parser: ArgumentParser, default: str) -> None:
    parser.add_argument("--out", metavar="DIR", help=f"for the results (default: {default})")
    parser.add_argument("--overwrite", action="store_true", help="replace earlier results there")


def settings_from(args: Namespace, base: "Settings | None" = None) -> "Settings":
    from risk_rl.experiments.running.settings import Settings

    settings = base or Settings()
    for path in args.files:
        settings = settings.with_file(path)
    flags = {f.name: vars(args)[f.name] for f in fields(Settings) if f.name in args}
    if "weight" in flags and ("subject_to" in flags or settings.subject_to):
        raise ValueError("a floor takes the place of the weight; leave out --weight")
    if len(flags.get("subject_to", ())) == 1:  # More are refused, and not dropped.
        (flags["subject_to"],) = flags["subject_to"]
    return settings.with_values(
        flags | {f"env.{k}": value_of(v) for k, v in vars(args).get("env_arg", ())}
    )


def tell_of_network(agent: object, settings: "Settings") -> None:
    if (algorithm := getattr(agent, "algorithm", None)) and not settings.algorithm:
        tell(f"{settings.env} is not finite, so the learner is DeepAgent, with {algorithm}.")


def output_folder(args: Namespace, command: str) -> Path:
    return Path(args.out) if args.out else numbered_folder("runs", command)


def tell(news: str) -> None:
    """What is no result goes to stderr."""
    print(news, file=sys.stderr, flush=True)


def assignment(text: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not (name and equals):
        raise ArgumentTypeError(f"expected NAME=VALUE, got {text!r}")
    return name, value


def value_of(text: str) -> object:
    """A TOML value, or else the text itself."""
    try:
        return tomllib.loads(f"value = {text.lower() if text in ('True', 'False') else text}")[
            "value"
        ]
    except tomllib.TOMLDecodeError:
        return text
