"""While a command compiles, say so, and let a second core compile what it will need later."""

import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from risk_rl.cli.options import tell

# Kernels serve every model, so any small problem leaves them in the cache.
_SOLVE = "from risk_rl import *; env = 'risk_rl/Maintenance-v0'; solve(env, MeanCVaR(), 10)"
_PLAN = f"{_SOLVE}; solve_static(env, MeanCVaR(), 10).value"


@contextmanager
def compiling_aloud(solves_later: bool, plans_later: bool) -> Iterator[None]:
    from risk_rl.compiling.pipelines import announced

    def begin(news: str) -> None:
        tell(news)
        if solves_later and (os.cpu_count() or 1) > 1:
            with suppress(OSError):  # Then this process compiles it all.
                helper = subprocess.Popen(
                    [sys.executable, "-c", _PLAN if plans_later else _SOLVE],
                    cwd=Path(__file__).parents[2],  # So it imports this very package.
                    stdout=subprocess.DEVNULL,
                    stderr=subprocess.DEVNULL,
                )
                stack.enter_context(helper)
                stack.callback(helper.terminate)

    with ExitStack() as stack, announced(begin):
        yield
