"""How honest a comparison on a log is: python benchmarks/logs.py [logs of each kind] [speed] [fit]

It draws logs from known models, and holds what `compare` says against the truth.
"""

import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd

from risk_rl import Mean, Model, solve, solve_static
from risk_rl.agents import QBRMAgent
from risk_rl.experiments import compare

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from worlds import RISK, WORLDS, log_model, trials

SIZES = (300, 1500, 10_000)
FITS = ((20_000, 2000, 60), (100_000, 12_000, 100), (1_000_000, 50, 100))  # Rows, states, horizon.
SCORES = {"mean": "mean", "static_cvar": "CVaR", "nested_value": "nested"}


def figures(found):
    """Errors are the estimate less the truth, so a positive one flatters."""
    logs = found.groupby("seed").first()
    row = {"held": found.holds.mean(), "least": found.groupby("score").holds.mean().min()}
    fitted = found[found.policy != "fixed"]
    for score, name in SCORES.items():
        errors = fitted[fitted.score == score].groupby("seed").error.mean()
        row[name] = f"{errors.mean():+.1f} ± {errors.sem():.1f}"
    tail = fitted[fitted.score == "static_cvar"]
    return row | {
        "CVaR in sample": f"{(tail.in_sample - tail.truth).mean():+.1f}",
        "CVaR margin": f"{(tail.high - tail.low).mean() / 2:.1f}",
        "thin": logs.is_thin.sum(),
        "clear": logs.is_clear.sum(),
        "falsely": (logs.is_clear & (logs.true_gain <= 0)).sum(),
    }


def honesty(n_logs):
    found = {
        (name, size): trials(make(), size, range(n_logs))
        for name, make in WORLDS.items()
        for size in SIZES
    }
    print(pd.DataFrame(map(figures, found.values()), pd.MultiIndex.from_tuples(found)).to_string())
    everything = pd.concat(found.values())
    print(everything.pivot_table("holds", "policy", "score", margins=True).round(3).to_string())
    print(f"Of the recommended policies: {everything[everything.is_recommended].holds.mean():.3f}")


def speed():
    world = WORLDS["spreads"]()
    compare(log_model(world, 300, 0), {}, RISK)  # It compiles.
    for size in (1500, 100_000):
        model = log_model(world, size, 0)
        start = time.perf_counter()
        print(solve_static(model, RISK).interval)
        middle = time.perf_counter()
        compare(model, {}, RISK)
        end = time.perf_counter()
        print(f"{size:,} rows: a plan's value {middle - start:.1f} s, compare {end - middle:.1f} s")


def least_seconds(function, *arguments, **options):
    """Of processor time. The first run compiles."""
    times = []
    for _ in range(4):
        start = time.process_time()
        function(*arguments, **options)
        times.append(time.process_time() - start)
    return min(times)


def solve_log(log, risk, horizon):
    return solve(Model.from_transitions(log, horizon=horizon), risk)


def fit():
    """`QBRMAgent.from_transitions` should take at most 3 times as long as the model and `solve`."""
    rng = np.random.default_rng(0)
    for n_rows, n_states, horizon in FITS:
        log = {
            "state": np.arange(n_rows) % n_states,
            "action": rng.integers(4, size=n_rows),
            "reward": rng.normal(size=n_rows),
            "next_state": rng.integers(n_states, size=n_rows),
        }
        for risk in (RISK, Mean()):
            exact = least_seconds(solve_log, log, risk, horizon=horizon)
            agent = least_seconds(QBRMAgent.from_transitions, log, risk, horizon=horizon)
            print(
                f"{n_rows:,} rows, {n_states:,} states, horizon {horizon}, {type(risk).__name__}: "
                f"agent {agent:.2f} s, model and solve {exact:.2f} s, ratio {agent / exact:.1f}"
            )


if __name__ == "__main__":
    if "speed" in sys.argv:
        speed()
    elif "fit" in sys.argv:
        fit()
    else:
        honesty(int(sys.argv[1]) if len(sys.argv) > 1 else 20)
