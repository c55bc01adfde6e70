"""How close the default learner gets, beyond the energy problem: python benchmarks/learning.py"""

import gymnasium as gym
import numpy as np

from risk_rl import Mean, MeanCVaR, Model, evaluate, solve
from risk_rl.agents import QBRMAgent
from risk_rl.envs import RiskDirectedSampling

SEEDS = range(5)

print(
    "Percent of the way from the risk-neutral policy's nested value to the optimum (median, worst)"
)
for name in ("Inventory", "Maintenance"):
    env = gym.make(f"risk_rl/{name}-v0")
    for risk in (MeanCVaR(0.99, 0.5), MeanCVaR(0.95, 0.5)):
        neutral, best = (evaluate(env, solve(env, r), risk)[0, 0] for r in (Mean(), risk))
        for label, wrapped in (("no sampler", env), ("sampler", RiskDirectedSampling(env))):
            agents = (QBRMAgent(wrapped, risk, seed=seed) for seed in SEEDS)
            values = [evaluate(env, a.learn(10**6 * a.horizon), risk)[0, 0] for a in agents]
            shares = 100 * (np.array(values) - neutral) / (best - neutral)
            print(
                f"{name}, alpha {risk.alpha}, {label}: {np.median(shares):.1f}, {shares.min():.1f}"
            )

print("Black boxes, horizon 100, 500,000 steps: exact, then medians of the policy's value and of Q")
for name in ("FrozenLake-v1", "CliffWalking-v1"):
    env = gym.make(name, is_slippery=True)
    model = Model.from_toy_text(env, horizon=100)
    start = (0, model.initial_state)
    for risk in (Mean(), MeanCVaR(0.8, 0.2)):
        agents = [QBRMAgent(env, risk, horizon=100, seed=seed).learn(500_000) for seed in SEEDS]
        found = np.median([(evaluate(model, a, risk)[start], a.q[start].max()) for a in agents], 0)
        print(f"{name}, {risk!r}: {solve(model, risk).value[start]:.3f}, {found.round(3)}")
