"""The static learner: python benchmarks/static.py [learning] [binned] [steps] [speed]"""

import sys
import time

import gymnasium as gym
import numpy as np
from problems import Hidden, built_in, crashes, mountain_car, slipping_pole

from risk_rl import Mean, MeanCVaR, simulate, solve, solve_static
from risk_rl.agents import StaticAgent
from risk_rl.envs import ModelEnv, RiskDirectedSampling

RISK, SEEDS = MeanCVaR(0.95, 0.6), range(5)


class Scaled:
    """An agent that learned on rewards multiplied by `scale`, for the unscaled model."""

    observation_space = StaticAgent.observation_space

    def __init__(self, agent, scale):
        self.agent, self.scale = agent, scale

    def predict(self, observations, deterministic=True):
        return self.agent.predict(observations * [1, 1, self.scale])


def gap_of(model, risk, n_episodes=200_000):
    def value(policy):
        return risk(simulate(model, policy, n_episodes, seed=1))

    low, high = value(solve(model, Mean())), value(solve_static(model, risk))
    return lambda policy: 100 * (value(policy) - low) / (high - low)


def row(name, model, make, stops, risk=RISK, scale=1.0, n_episodes=200_000):
    gap, found = gap_of(model, risk, n_episodes), []
    for seed in SEEDS:
        agent = StaticAgent(make(), risk, horizon=model.horizon, seed=seed)
        found.append([gap(Scaled(agent.learn(n - agent.num_timesteps), scale)) for n in stops])
    cells = (
        f"{n:,}: {np.median(x):.1f} ({x.min():.1f})"
        for n, x in zip(stops, np.transpose(found), strict=True)
    )
    print(f"{name:<32}", *cells, sep="   ", flush=True)


def learning():
    print("Percent of the gap closed, by steps: median (worst seed)")
    stops = 20_000, 100_000
    for name in ("Inventory", "Maintenance"):
        for scale in (1, 0.001, 100_000):
            model = built_in(name)
            row(
                f"{name} x {scale}",
                model,
                lambda m=model, k=scale: Hidden(m, k),
                stops,
                scale=scale,
            )
    for seed, clock in enumerate((None, "late", "season"), 10):
        model = crashes(seed, clock)
        row(f"crashes, clock {clock}", model, lambda m=model: Hidden(m), stops)
    energy, strict = built_in("EnergyBidding"), {"risk": MeanCVaR(0.99, 0.6), "n_episodes": 10**6}
    row("energy Model", energy, lambda: energy, [12_000_000], **strict)
    row(
        "  with the sampler",
        energy,
        lambda: RiskDirectedSampling(ModelEnv(energy)),
        [12_000_000],
        **strict,
    )
    row("  as a black box", energy, lambda: Hidden(energy), [300_000, 3_000_000], **strict)


def binned():
    print("Long tasks in bins: the objective (and the mean), on 300 fresh episodes")
    risk = MeanCVaR(0.9, 0.6)
    for make, n_steps in ((mountain_car, 200_000), (slipping_pole, 100_000)):
        for seed in range(3):
            start = time.process_time()
            agent = StaticAgent(make(), risk, seed=seed).learn(n_steps)
            seconds = time.process_time() - start
            own, neutral = (simulate(make(), one, 300) for one in (agent, agent.plan_for(Mean())))
            low, high = agent.plan.interval
            print(
                f"{make.__name__}, {n_steps:,} steps in {seconds:.0f} s:",
                f"agent {risk(own):.0f} ({own.mean():.0f}),",
                f"risk-neutral plan {risk(neutral):.0f} ({neutral.mean():.0f}),",
                f"stated {agent.plan.value:.0f} in [{low:.0f}, {high:.0f}]",
                flush=True,
            )


def steps_to_90(agent, gap, interval, budget):
    seconds = 0.0
    while agent.num_timesteps < budget:
        start = time.process_time()
        agent.learn(interval)
        agent.predict(np.zeros((1, 3)))  # Planning counts as learning.
        seconds += time.process_time() - start
        if (closed := gap(agent)) >= 90:
            break
    return agent.num_timesteps, seconds, closed


def steps():
    print("Steps and CPU seconds to 90% of the gap, and the percent at the end")
    for name in ("Inventory", "Maintenance"):
        model = built_in(name)
        gap = gap_of(model, RISK, 20_000)
        StaticAgent(Hidden(model), RISK, horizon=model.horizon).learn(9999)  # Compile.
        agents = (StaticAgent(Hidden(model), RISK, horizon=model.horizon, seed=s) for s in SEEDS)
        found = [steps_to_90(agent, gap, 2000, 300_000) for agent in agents]
        print(name, "StaticAgent, median of 5 seeds", np.median(found, axis=0).round(1), flush=True)


def speed():
    lake, ratios = gym.make("FrozenLake-v1"), []
    StaticAgent(lake, RISK).learn(20_000)  # Compile.
    for seed in range(9):
        actions, start = (
            np.random.default_rng(seed).integers(4, size=50_000).tolist(),
            time.process_time(),
        )
        lake.reset(seed=seed)
        for action in actions:
            if any(lake.step(action)[2:4]):
                lake.reset()
        middle = time.process_time()
        StaticAgent(lake, RISK, seed=seed).learn(len(actions))
        ratios.append((time.process_time() - middle) / (middle - start))
    print(f"learning on FrozenLake takes {np.median(ratios):.2f} times as long as stepping it")


if __name__ == "__main__":
    for part in sys.argv[1:] or ("learning", "binned", "steps", "speed"):
        {"learning": learning, "binned": binned, "steps": steps, "speed": speed}[part]()
