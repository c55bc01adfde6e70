"""DeepAgent: `python benchmarks/deep.py [PROBLEM ...] [--seeds 5] [--algorithm PPO] [--overhead]`.

Every env is a plain black box. Those by others need `pip install or-gym-inventory or-gymnasium`.
"""

import argparse
import time
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import gymnasium as gym
import numpy as np
from deep_envs import Hedge, Savings, Slipping, Trader, built_in, scaled
from joblib import Parallel, delayed

from risk_rl import CVaR, Mean, MeanCVaR, simulate, solve, solve_static
from risk_rl.agents import DeepAgent
from risk_rl.measures import RiskMeasure

N_SCORING_LANES = 100
N_TIMINGS = 5


class Problem(NamedTuple):
    make: Callable
    risk: RiskMeasure
    horizon: int
    n_episodes: int  # That score a policy.
    has_baseline: bool = True


def by_others(name):
    return partial(gym.make, name, disable_env_checker=True)


HEDGING = MeanCVaR(0.95, 0.9), 20, 30_000, False
PROBLEMS = {
    "hedge": Problem(Hedge, *HEDGING),
    "hedge-small": Problem(partial(scaled, Hedge, 1e-3), *HEDGING),
    "hedge-large": Problem(partial(scaled, Hedge, 1e5), *HEDGING),
    "inventory": Problem(partial(built_in, "Inventory"), MeanCVaR(0.95, 0.6), 8, 200_000, False),
    "maintenance": Problem(
        partial(built_in, "Maintenance"), MeanCVaR(0.95, 0.6), 12, 200_000, False
    ),
    "trader": Problem(Trader, CVaR(0.95), 30, 10_000),
    "savings": Problem(Savings, MeanCVaR(0.95, 0.3), 24, 20_000),
    "newsvendor": Problem(
        by_others("or_gym_inventory:or_gym_inventory/Newsvendor-v0"), MeanCVaR(0.9, 0.8), 40, 4000
    ),
    "portfolio": Problem(by_others("or_gymnasium:PortfolioOpt-v0"), MeanCVaR(0.9, 0.8), 10, 10_000),
    "cartpole": Problem(lambda: Slipping(gym.make("CartPole-v1")), MeanCVaR(0.9, 0.6), 500, 500),
}


def run(name, is_neutral, seed, algorithm, timesteps):
    """The objective, or on a built-in problem the percent of the gap closed; the mean; seconds."""
    make, risk, horizon, n_episodes, _ = PROBLEMS[name]
    start = time.perf_counter()
    agent = DeepAgent(make, Mean() if is_neutral else risk, algorithm, horizon, seed)
    agent.learn(timesteps)
    seconds = time.perf_counter() - start
    if not (model := getattr(make().unwrapped, "model", None)):
        totals = simulate(gym.vector.SyncVectorEnv([make] * N_SCORING_LANES), agent, n_episodes)
        return risk(totals), totals.mean(), seconds
    ends = solve(model, Mean()), solve_static(model, risk)
    low, high, totals = (simulate(model, policy, n_episodes) for policy in (*ends, agent))
    return 100 * (risk(totals) - risk(low)) / (risk(high) - risk(low)), totals.mean(), seconds


def overhead(name, timesteps):
    """Our time, over that of the library alone with the same settings on as many envs.

    Neither stops an update early. On raw observations, the library may skip most of its work.
    """
    import stable_baselines3 as sb3
    from stable_baselines3.common.vec_env import DummyVecEnv

    from risk_rl.agents.deep.algorithms import PPO, in_isolation, sizes_for, wanted_lanes

    make, risk, horizon, *_ = PROBLEMS[name]
    sizes = sizes_for(timesteps, wanted_lanes(timesteps, horizon))
    DeepAgent(make, risk, horizon=horizon).learn(1000)  # Imports are not timed.
    options = PPO.usual(sizes) | {"target_kl": None}
    ratios = []
    for seed in range(N_TIMINGS):
        start = time.process_time()
        DeepAgent(make, risk, horizon=horizon, seed=seed, target_kl=None).learn(timesteps)
        middle = time.process_time()
        with in_isolation(np.random.default_rng(seed)):
            sb3.PPO("MlpPolicy", DummyVecEnv([make] * sizes.n_lanes), **options).learn(timesteps)
        ratios.append((middle - start) / (time.process_time() - middle))
    return np.median(ratios)


def report(names, n_seeds, algorithm, timesteps, has_baselines, n_jobs):
    jobs = [(name, False) for name in names]
    jobs += [(name, True) for name in names if has_baselines and PROBLEMS[name].has_baseline]
    runs = (
        delayed(run)(*job, seed, algorithm, timesteps) for job in jobs for seed in range(n_seeds)
    )
    found = Parallel(n_jobs, return_as="generator")(runs)
    for name, is_neutral in jobs:
        scores, means, seconds = np.transpose([next(found) for _ in range(n_seeds)])
        label, spread = name + ", risk-neutral" * is_neutral, np.sort(scores)
        print(
            f"{label}: {np.median(scores):.5g} (from {spread[0]:.5g} to {spread[-1]:.5g}), "
            f"mean {np.median(means):.5g}, {np.median(seconds):.0f} s",
            flush=True,
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("problems", nargs="*", default=list(PROBLEMS))
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--algorithm", default="PPO")
    parser.add_argument("--timesteps", type=int, default=1_000_000)
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--no-baselines", action="store_true")
    parser.add_argument("--overhead", action="store_true")
    args = parser.parse_args()
    if args.overhead:
        for problem in args.problems:
            print(f"{problem}: {overhead(problem, args.timesteps):.2f} times the library's time")
    else:
        report(
            args.problems,
            args.seeds,
            args.algorithm,
            args.timesteps,
            not args.no_baselines,
            args.jobs,
        )
