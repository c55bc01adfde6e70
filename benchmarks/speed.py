"""Speed, as ratios within one run: python benchmarks/speed.py [--cap SECONDS]

Needs the extras `test` and `baselines`. The two sides of each ratio are timed in turn, many times,
and the median ratio is reported, so a busy machine slows both.
"""

import argparse
import os
import signal
import subprocess
import sys
import tempfile
import time
import tracemalloc
from pathlib import Path

import gymnasium as gym
import numpy as np
from quantecon.markov import DiscreteDP, backward_induction
from scipy import sparse
from scipy.optimize import linprog

from risk_rl import CVaR, Mean, MeanCVaR, Model, evaluate, solve, solve_static_cvar
from risk_rl.agents import QBRMAgent
from risk_rl.envs import ModelEnv, RiskDirectedSampling, energy
from risk_rl.experiments.comparing.baselines import train_deep
from risk_rl.experiments.comparing.task import Task

ENERGY, RISK, N = "risk_rl/EnergyBidding-v0", MeanCVaR(0.99, 0.5), 1_200_000
COMMAND = [sys.executable, "-c", "import sys; from risk_rl.cli import main; sys.exit(main())"]
rng = np.random.default_rng(0)


def seconds(call):
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


def ratio(one, other, repeats=15):
    one(), other()
    return np.median([seconds(one) / seconds(other) for _ in range(repeats)])


def report(name, text):
    print(f"{name:<58}{text}", flush=True)


def updates():
    env = gym.make(ENERGY)
    for name, wrapped in (("Algorithm 1", env), ("default sampler", RiskDirectedSampling(env))):
        agent = QBRMAgent(wrapped, RISK, seed=0).learn(5 * N)
        times = [seconds(lambda a=agent: a.learn(N, interval=N)) for _ in range(15)]
        report(f"updates a second, {name}", f"{N / np.median(times) / 1e6:.1f} million")

    margins, bids = env.unwrapped.model.dynamics.functions["sample"].parameters[3:5]

    def transition(t, stored, action, noise):
        bought, sold = int(noise[0] < bids[action, 0]), int(noise[0] > bids[action, 1])
        margin = margins[stored] + noise[1]
        reward = margin * (5 if margin >= 0 else 500) + noise[0] * (sold * (stored > 0) - bought)
        return max(min(stored + bought - sold, 6), 0), reward

    model = env.unwrapped.model
    own = Model(horizon=12, n_states=7, n_actions=66, sample=model.sample, transition=transition)
    mine, built_in = (QBRMAgent(m, RISK, seed=0).learn(5 * N) for m in (own, model))
    learning = ratio(lambda: mine.learn(N, interval=N), lambda: built_in.learn(N, interval=N))
    solving = ratio(lambda: solve(own, RISK), lambda: solve(model, RISK), 5)
    report(
        "a user's Model over the built-in one", f"{learning:.2f} learning, {solving:.2f} solving"
    )


def solving():
    env, cells, n = gym.make(ENERGY), 12 * 7 * 66, 50_000
    report("solve", f"{min(seconds(lambda: solve(env, RISK)) for _ in range(5)):.1f} s")

    model, lp_seconds = env.unwrapped.model, []
    constraints = sparse.hstack([np.ones((n, 1)), -sparse.eye(n)])
    costs, bounds = np.append(-1, np.full(n, 1 / (0.01 * n))), [(None, None)] + [(0, None)] * n
    for state, action in ((0, 33), (3, 12), (6, 50)):
        rewards = [model.transition(11, state, action, model.sample(11, rng))[1] for _ in range(n)]
        start, answer = time.perf_counter(), linprog(costs, constraints, rewards, bounds=bounds)
        lp_seconds.append(time.perf_counter() - start)
        assert np.isclose(-answer.fun, CVaR(0.99)(rewards))
    times = np.mean(lp_seconds) * cells / seconds(lambda: solve(env, RISK))
    report("solve beside an LP for each cell (HiGHS, 3 cells)", f"{times:,.0f} times as fast")

    n_states, n_actions, per_row = 10_000, 10, 10
    pairs = n_states * n_actions
    columns = rng.integers(n_states, size=n_states * n_actions * per_row)
    chances, starts = rng.dirichlet(np.ones(per_row), pairs).ravel(), np.arange(pairs + 1) * per_row
    arrays = (
        rng.normal(size=pairs),
        sparse.csr_matrix((chances, columns, starts), (pairs, n_states)),
    )
    indices = np.divmod(np.arange(pairs), n_actions)
    theirs = DiscreteDP(*arrays, 0.95, *indices)
    ours = Model.from_arrays(*arrays, *indices, horizon=50, discount=0.95)
    assert np.allclose(solve(ours, Mean()).value, backward_induction(theirs, 50)[0])
    times = ratio(lambda: backward_induction(theirs, 50), lambda: solve(ours, Mean()))
    report("exact solve beside QuantEcon, 10,000 states", f"{times:.2f} times as fast")
    report(
        "solve_static_cvar", f"{min(seconds(lambda: solve_static_cvar(env)) for _ in 'ab'):.1f} s"
    )


def time_to_310(cap):
    model = gym.make(ENERGY).unwrapped.model

    def is_worth_310(policy):
        return evaluate(model, policy, Mean(), 100_000)[0, 0] >= 310

    QBRMAgent(model, Mean()).learn(1)
    ours = []
    for seed in range(5):
        agent, spent = QBRMAgent(model, Mean(), seed=seed), 0.0
        while not is_worth_310(agent):
            spent += seconds(lambda a=agent: a.learn(100_000, interval=100_000))
        ours.append(spent)
    report("time to a mean of 310, median of 5 seeds", f"{np.median(ours):.3f} s")
    for name, timesteps in (("dqn", 600_000), ("ppo", 1_000_000)):
        outcome = []

        def watch(policy, steps, spent, outcome=outcome):
            outcome[:] = spent, is_worth_310(policy.policy)
            return None if outcome[1] or spent > cap else {}

        train_deep(name, Task(model, None, None), timesteps, 0, None, watch)
        spent, reached = outcome
        text = f"{spent:.0f} s" if reached else f"not there when stopped at {spent:.0f} s"
        report(f"  {name.upper()}, 1 seed", f"{text}: {spent / np.median(ours):,.0f} times as long")


def vector_env():
    native, looped = (gym.make_vec(ENERGY, 1024, mode) for mode in ("vector_entry_point", "sync"))
    native.reset(seed=0), looped.reset(seed=0)
    actions = rng.integers(66, size=(13, 1024))
    times = ratio(lambda: [*map(looped.step, actions)], lambda: [*map(native.step, actions)], 9)
    report("vector env of 1,024 beside SyncVectorEnv", f"{times:.0f} times as fast")


def peak_memory(call):
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def scaling():
    def jobs(horizon=12, capacity=9, n_actions=20, n_scenarios=20_000):
        base = energy.EnergyBiddingEnv(horizon=horizon, capacity=capacity, bid_step=20).model
        functions = {"sample": energy.sample, "transition": energy.transition}
        sizes = {"horizon": horizon, "n_states": capacity + 1, "n_actions": n_actions}
        env = ModelEnv(
            Model(**sizes, **functions, parameters=base.dynamics.functions["sample"].parameters)
        )
        n_steps = 500 * horizon * (capacity + 1) * n_actions
        return lambda: solve(env, RISK, n_scenarios), lambda: QBRMAgent(env, RISK).learn(n_steps)

    larger = {
        "states": {"capacity": 99},
        "actions": {"n_actions": 200},
        "horizon": {"horizon": 120},
    }
    for name, options in (larger | {"scenarios": {"n_scenarios": 200_000}}).items():
        for job, large, small in zip(("solve", "learn"), jobs(**options), jobs(), strict=True):
            if (name, job) != ("scenarios", "learn"):
                times, memory = ratio(large, small, 5), peak_memory(large) / peak_memory(small)
                report(
                    f"10 times the {name}: {job}",
                    f"{times:.1f} times the time, {memory:.1f} the memory",
                )
    agent = QBRMAgent(RiskDirectedSampling(gym.make(ENERGY)), RISK).learn(N)
    short, long = (peak_memory(lambda n=n: agent.learn(n)) for n in (N, 30 * N))
    report("30 times the training", f"a peak of {long // 1000} kB beside {short // 1000} kB")


def commands():
    def run(*arguments, **environment):
        options = {"env": os.environ | environment, "capture_output": True, "check": True}
        return seconds(lambda: subprocess.run([*COMMAND, *arguments], **options))

    report("risk-rl --help", f"{min(run('--help') for _ in range(3)):.2f} s")
    with tempfile.TemporaryDirectory() as folder:
        cold, warm = (run("train", "--out", f"{folder}/{i}", NUMBA_CACHE_DIR=folder) for i in "ab")
        report("risk-rl train", f"{cold:.0f} s with nothing compiled, then {warm:.0f} s")
        for number in (signal.SIGINT, signal.SIGTERM):
            out = Path(folder, number.name)
            arguments = [*COMMAND, "train", "--iterations", "1e9", "--out", out]
            process = subprocess.Popen(
                arguments, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
            )
            time.sleep(8)
            process.send_signal(number)
            report(f"stopped and saved after {number.name}", f"{seconds(process.wait):.2f} s")
            assert QBRMAgent.load(out / "agent.npz").num_timesteps > 0


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cap", type=float, default=120, help="for DQN and PPO; 0 skips them")
    cap = parser.parse_args().cap
    updates(), solving(), vector_env(), scaling(), commands()
    if cap:
        time_to_310(cap)
