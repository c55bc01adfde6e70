"""Endless problems: `python benchmarks/endless.py`. It needs quantecon."""

import math
import time

import gymnasium as gym
import numpy as np
from quantecon.markov import random_discrete_dp

from risk_rl import Mean, MeanCVaR, Model, evaluate, solve
from risk_rl.agents import QBRMAgent

RISK, N_SEEDS = MeanCVaR(0.99, 0.5), 3


def seconds(function, *arguments):
    function(*arguments)  # It may compile.
    start = time.perf_counter()
    function(*arguments)
    return time.perf_counter() - start


def solving(n_next, discount):
    """With one next state nothing mixes, which is the hard case."""
    dp = random_discrete_dp(300, 5, discount, k=n_next, random_state=0)
    model = Model.from_arrays(dp.R, dp.Q, horizon=math.inf, discount=discount)
    peer, ours = seconds(dp.solve, "policy_iteration"), seconds(solve, model, Mean())
    print(
        f"300 states, {n_next} next, discount {discount}: {ours:.3f} s, {ours / peer:.2f} times "
        f"QuantEcon's; {seconds(solve, model, RISK):.3f} s under MeanCVaR"
    )


def learning(name, discount):
    env = gym.make(f"risk_rl/{name}-v0", horizon=math.inf, discount=discount)
    best, low = solve(env, RISK).start_value, evaluate(env, solve(env, Mean()), RISK)[0, 0]
    agents = [QBRMAgent(env, RISK, seed=seed).learn(5_000_000) for seed in range(N_SEEDS)]
    closed = [100 * (evaluate(env, agent, RISK)[0, 0] - low) / (best - low) for agent in agents]
    print(f"{name}, discount {discount}: {np.median(closed):.1f}% of the gap ({min(closed):.1f})")


if __name__ == "__main__":
    for n_next in (1, 10):
        for discount in (0.95, 0.9999):
            solving(n_next, discount)
    for name in ("Inventory", "Maintenance"):
        for discount in (0.9, 0.99):
            learning(name, discount)
