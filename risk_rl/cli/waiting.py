"""While a command compiles, say so, and let a second core compile what it will need later."""

import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from risk_rl.cli.options import tell


@contextmanager
def compiling_aloud(solves_later: bool, plans_later: bool) -> Iterator[None]:
    from risk_rl.compiling.pipelines import announced

    def begin(news: str) -> None:
        tell(news)
        if solves_later and (os.cpu_count() or 1) > 1:
            with suppress(OSError):  # Then this process compiles it all.
                helper = subprocess.Popen(
                    [sys.executable, "-m", "risk_rl.cli.warming", *["static"] * plans_later],
                    cwd=Path(__file__).parents[2],  # So it imports this very package.
                    stdout=subprocess.DEVNULL,
                    stderr=subprocess.DEVNULL,
                )
                stack.enter_context(helper)
                stack.callback(helper.terminate)

    with ExitStack() as stack, announced(begin):
        yield
