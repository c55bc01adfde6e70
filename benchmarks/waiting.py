"""How long people wait: `python benchmarks/waiting.py [commands] [logs] [--beside FOLDER]`.

FOLDER is any other checkout of this project. Its commands are then timed in turn with ours.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from risk_rl import MeanCVaR
from risk_rl.agents import DeepAgent, QBRMAgent, StaticAgent

ROOT, RISK = Path(__file__).parents[1], MeanCVaR(0.95, 0.6)
COMMANDS = "train --objective static", "compare"
RUNS = [
    (QBRMAgent, "risk_rl/EnergyBidding-v0", 12_000_000),
    (StaticAgent, "risk_rl/EnergyBidding-v0", 12_000_000),
    (QBRMAgent, "risk_rl/Inventory-v0", 8_000_000),
    (StaticAgent, "risk_rl/Inventory-v0", 8_000_000),
    (QBRMAgent, "FrozenLake-v1", 100_000),
    (StaticAgent, "FrozenLake-v1", 100_000),
    *[(DeepAgent, "CartPole-v1", 50_000)] * bool(find_spec("stable_baselines3")),
]


def seconds(call, *arguments, **options):
    start = time.perf_counter()
    call(*arguments, **options)
    return time.perf_counter() - start


def commands(checkouts):
    for command in COMMANDS:
        with tempfile.TemporaryDirectory() as folder:

            def run(checkout, command=command, folder=folder):
                cache = str(Path(folder, str(checkouts.index(checkout))))
                variables = os.environ | {"PYTHONPATH": str(checkout), "NUMBA_CACHE_DIR": cache}
                words = [sys.executable, "-m", "risk_rl", *command.split()]
                options = {"cwd": folder, "env": variables, "capture_output": True, "check": True}
                return seconds(subprocess.run, words, **options)

            for state in ("nothing compiled", "compiled"):
                ours, *others = map(run, checkouts)
                beside = [f", beside {x:.1f} s: {x / ours:.2f} times as fast" for x in others]
                print(f"{command}, {state}: {ours:.1f} s{''.join(beside)}", flush=True)


def logs():
    for kind, env, timesteps in RUNS:
        with tempfile.TemporaryDirectory() as folder:

            def run(log, n, kind=kind, env=env):
                return seconds(kind(env, RISK, seed=0, tensorboard_log=log).learn, n)

            run(folder, timesteps // 10)  # It compiles.
            pairs = [(run(None, timesteps), run(folder, timesteps)) for _ in range(3)]
            plain, ratio = np.median(pairs, axis=0)[0], np.median([b / a for a, b in pairs])
            print(f"{kind.__name__}, {env}: {plain:.1f} s, and {ratio:.2f} times that with a log")


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("parts", nargs="*", default=["commands", "logs"])
    parser.add_argument("--beside", type=Path)
    args = parser.parse_args()
    if "commands" in args.parts:
        commands([ROOT, *[args.beside] * bool(args.beside)])
    if "logs" in args.parts:
        logs()
