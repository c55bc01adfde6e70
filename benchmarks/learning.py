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

print("Steps to a mean of 7.9 on Taxi, to the next 5,000: QBRMAgent, then textbook Q-learning")
taxi = gym.make("Taxi-v4")
table = Model.from_toy_text(taxi, horizon=200)


def steps_needed(policies):
    for i, policy in enumerate(policies, 1):
        if evaluate(table, policy, Mean())[0] @ table.initial_distribution >= 7.9:
            return 5000 * i


def ours(seed):
    agent = QBRMAgent(taxi, Mean(), seed=seed)
    while True:
        yield agent.learn(5000)


def textbook(seed):
    """Stepsize 0.5, discount 0.99 and epsilon 0.1."""
    rng, q, (state, _) = np.random.default_rng(seed), np.zeros((500, 6)), taxi.reset(seed=seed)
    while True:
        for _ in range(5000):
            action = rng.integers(6) if rng.random() < 0.1 else q[state].argmax()
            after, reward, terminated, truncated, _ = taxi.step(action)
            q[state, action] += 0.5 * (
                reward + 0.99 * (not terminated) * q[after].max() - q[state, action]
            )
            state = taxi.reset()[0] if terminated or truncated else after
        yield np.tile(q.argmax(axis=1), (200, 1))


print(*([steps_needed(learner(seed)) for seed in SEEDS] for learner in (ours, textbook)))

print("Black boxes, horizon 100, 500,000 steps: exact, then medians of the policy's value and of Q")
for name in ("FrozenLake-v1", "CliffWalking-v1"):
    env = gym.make(name, is_slippery=True)
    model = Model.from_toy_text(env, horizon=100)
    start = (0, model.initial_state)
    for risk in (Mean(), MeanCVaR(0.8, 0.2)):
        agents = [QBRMAgent(env, risk, horizon=100, seed=seed).learn(500_000) for seed in SEEDS]
        found = np.median([(evaluate(model, a, risk)[start], a.q[start].max()) for a in agents], 0)
        print(f"{name}, {risk!r}: {solve(model, risk).value[start]:.3f}, {found.round(3)}")
