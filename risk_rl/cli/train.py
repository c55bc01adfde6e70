"""Train a risk-averse agent, and hold it against the exact answers."""

import os
import signal
import sys
from argparse import ArgumentParser, Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from risk_rl.cli.options import (
    add_output,
    add_settings,
    output_folder,
    settings_from,
    tell_of_network,
)
from risk_rl.support.shell import command

if TYPE_CHECKING:
    from risk_rl.experiments.running.runs import Run


def add_arguments(parser: ArgumentParser) -> None:
    add_output(parser, "a new folder in runs/")
    parser.add_argument("--resume", action="store_true", help="go on with the run in --out")
    add_settings(parser)


def run(args: Namespace) -> None:
    with _stopping_cleanly() as running:
        from risk_rl.experiments.reporting.formatting import wrapped
        from risk_rl.experiments.running.summary import summary_text

        running.append(training := _prepare(args))
        verb = "Resuming" if training.agent.num_timesteps else "Training"
        print(f"{verb} in {training.folder}", flush=True)
        summary = training.finish(progress_bar=sys.stderr.isatty())
    print(f"\n{summary_text(summary, training.folder)}")
    if summary.get("caveat"):
        print(wrapped([summary["caveat"]]))
    print(f"\nCurves: {command('tensorboard', '--logdir', training.folder)}")


def _prepare(args: Namespace) -> "Run":
    from risk_rl.experiments.running.runs import Run, saved_settings

    if args.resume and (args.overwrite or not args.out):
        raise ValueError("--resume needs --out DIR, the run to go on with, and no --overwrite")
    saved = saved_settings(args.out) if args.resume else None
    settings = settings_from(args, saved)
    if saved and ":" in settings.env and settings_from(args).env != settings.env:
        raise ValueError(f"this run imports code; to allow it, add {command('--env', saved.env)}")
    agent = settings.make_agent()  # First, so that a bad setting leaves no folder behind.
    tell_of_network(agent, settings)
    return Run(settings, agent, output_folder(args, "train"), args.resume, args.overwrite)


@contextmanager
def _stopping_cleanly() -> Iterator[list["Run"]]:
    """On a signal, save the listed run and leave. An exception could get lost in the compiler."""
    running: list[Run] = []

    def stop(number: int, frame: object) -> None:
        message = "Stopped before training began."
        for training in running:
            from risk_rl.experiments.running.summary import resuming

            try:
                training.checkpoint()
                message = (
                    f"Stopped and saved at {training.agent.num_timesteps:,} timesteps. "
                    f"To go on, run:\n  {resuming(training.settings, training.folder)}"
                )
            except OSError as error:
                message = f"risk-rl: error: stopped, and could not save: {error}"
        os.write(2, f"\n{message}\n".encode())
        os._exit(128 + number)

    earlier = {number: signal.signal(number, stop) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield running
    finally:
        for number, handler in earlier.items():
            signal.signal(number, handler)
