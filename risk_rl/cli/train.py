"""Train a risk-averse agent, and hold it against the exact answers."""

import os
import shlex
import signal
import sys
from argparse import ArgumentParser, Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from risk_rl.cli.options import add_output, add_settings, output_folder, settings_from

if TYPE_CHECKING:
    from risk_rl.experiments.runs import Run


def add_arguments(parser: ArgumentParser) -> None:
    add_output(parser, "a new folder in runs/")
    parser.add_argument("--resume", action="store_true", help="go on with the run in --out")
    add_settings(parser)


def run(args: Namespace) -> None:
    from risk_rl.experiments.runs import Run, saved_settings
    from risk_rl.experiments.summary import summary_text

    if args.resume and (args.overwrite or not args.out):
        raise ValueError("--resume needs --out DIR, the run to go on with, and no --overwrite")
    saved = saved_settings(args.out) if args.resume else None
    settings = settings_from(args, saved)
    if saved and ":" in saved.env and not (args.files or "env" in args):
        raise ValueError(f"this run imports code; to allow it, add --env {shlex.quote(saved.env)}")
    settings.make_agent()  # A bad setting is reported before any folder is made.
    training = Run(settings, output_folder(args, "train"), args.resume, args.overwrite)
    done = training.agent.num_timesteps // training.agent.horizon
    print(f"{'Resuming' if done else 'Training'} in {training.folder}", flush=True)
    with _stopping_cleanly(training):
        summary = training.finish(progress_bar=sys.stderr.isatty())
    print(f"\n{summary_text(summary)}\n\nCurves: tensorboard --logdir {_quoted(training)}")


@contextmanager
def _stopping_cleanly(training: "Run") -> Iterator[None]:
    """Save and leave at once. An exception could be swallowed in the middle of compiling."""

    def stop(number: int, frame: Any) -> None:
        try:
            training.checkpoint()
            message = (
                f"Stopped and saved at {training.agent.num_timesteps:,} timesteps. Go on with: "
                f"risk-rl train --resume --out {_quoted(training)}"
            )
        except OSError as error:
            message = f"risk-rl: error: stopped, and could not save: {error}"
        os.write(2, f"\n{message}\n".encode())
        os._exit(128 + number)

    earlier = {number: signal.signal(number, stop) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield
    finally:
        for number, handler in earlier.items():
            signal.signal(number, handler)


def _quoted(training: "Run") -> str:
    return shlex.quote(str(training.folder))
