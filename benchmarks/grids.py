"""Models with a Grid: `python benchmarks/grids.py [JOB ...]`, with these jobs.

pfhedge   The hedge beside deep hedging. It needs `pip install pfhedge`, which nothing else does.
published Two problems with published answers.
scaling   Time and memory at ten times as many points.
parts     Time for one to three real-valued parts.
figure    Draws the pictures of docs/hedging.md.
"""

import math
import sys
import time
import tracemalloc
from pathlib import Path

import numpy as np

from risk_rl import CVaR, Grid, Mean, MeanCVaR, Model, simulate, solve, solve_static
from risk_rl.envs.hedging import HedgingEnv
from risk_rl.experiments import plot_policies
from risk_rl.support.pages import new_figure, png

RISK = MeanCVaR(0.95, 0.9)
TRAINING_SECONDS, N_CHECKS = 60, 12
N_EPISODES = 400_000


def timed(function, *arguments, **options):
    start = time.perf_counter()
    return function(*arguments, **options), time.perf_counter() - start


def deep_hedging_scores(env):
    """pfhedge's own network, inputs and optimizer, trained for our objective."""
    import torch
    from pfhedge.instruments import BrownianStock, EuropeanOption
    from pfhedge.nn import ExpectedShortfall, HedgeLoss, Hedger, MultiLayerPerceptron

    class Objective(HedgeLoss):
        def forward(self, input, target=0.0):
            tail = ExpectedShortfall(1 - RISK.alpha)(input, target)
            return RISK.weight * tail - (1 - RISK.weight) * (input - target).mean()

    def policy(t, state):
        price, held = state
        columns = np.log(price / 100), (20 - t) / 250, 0.2, held
        inputs = torch.tensor(np.stack(np.broadcast_arrays(*columns), -1), dtype=torch.float32)
        with torch.no_grad():
            return network(inputs).numpy()[..., 0].clip(0, 1)

    torch.manual_seed(0)
    option = EuropeanOption(BrownianStock(sigma=0.2, cost=0.002), maturity=20 / 250)
    network = MultiLayerPerceptron(in_features=4)
    features = ["log_moneyness", "time_to_maturity", "volatility", "prev_hedge"]
    hedger, optimizer = (
        Hedger(network, features, Objective()),
        torch.optim.Adam(network.parameters()),
    )
    seconds = 0.0
    for check in range(1, N_CHECKS + 1):
        while seconds < check * TRAINING_SECONDS / N_CHECKS:
            options = {"optimizer": optimizer, "verbose": False, "validation": False}
            seconds += timed(hedger.fit, option, n_epochs=5, **options)[1]
        yield seconds, RISK(simulate(env, policy, N_EPISODES // 4))


def pfhedge():
    env = HedgingEnv()
    print(f"delta: {RISK(simulate(env, env.delta, N_EPISODES)):.3f}")
    seconds, best = max(deep_hedging_scores(env), key=lambda check: check[1])
    print(f"pfhedge: {best:.3f}, its best within {TRAINING_SECONDS} s, after {seconds:.0f} s")
    for n_prices, n_positions in ((31, 9), (41, 11), (61, 16), (81, 21)):
        env = HedgingEnv(n_prices=n_prices, n_positions=n_positions)
        solve_static(env, RISK, 100)  # Compiles.
        plan, seconds = timed(solve_static, env, RISK)
        score = RISK(simulate(env, plan, N_EPISODES))
        print(
            f"{n_prices} prices by {n_positions} positions: {score:.3f} in {seconds:.2f} s, "
            f"{TRAINING_SECONDS / seconds:.0f} times less than pfhedge's training"
        )


def normal(t, rng):
    return (rng.standard_normal(),)


def put_step(t, price, shares, noise):
    day = 1 / 260
    after = price * math.exp((0.0892 - 0.1952**2 / 2) * day + 0.1952 * day**0.5 * noise[0])
    gain = shares * (after - price * math.exp(0.02 * day))
    return after, gain * math.exp(0.02 * day * (59 - t))


def wealth_step(t, wealth, portfolio, noise):
    variance = 0.0374**2 + (0.1954**2 - 0.0374**2) * (portfolio / 14) ** 2
    growth = 0.0526 + 0.036 * portfolio / 14 - variance / 2 + math.sqrt(variance) * noise[0]
    return wealth * math.exp(growth), 0.0


def published():
    shared = {"initial_state": 100, "sample": normal}
    put = Model(
        horizon=60,
        n_states=Grid(65, 155, 201, log=True),
        n_actions=Grid(-1, 0, 41),
        transition=put_step,
        terminal_reward=lambda price: -max(100 - price, 0),
        **shared,
    )
    goal = Model(
        horizon=10,
        n_states=Grid(20, 1500, 300, log=True),
        n_actions=15,
        transition=wealth_step,
        terminal_reward=lambda wealth: float(wealth >= 200),
        **shared,
    )
    for name, solver, model, risk in (
        ("put", solve_static, put, CVaR(0.95)),
        ("goal", solve, goal, Mean()),
    ):
        solver(model, risk, 100)
        policy, seconds = timed(solver, model, risk)
        print(f"{name}: {risk(simulate(model, policy, N_EPISODES)):.4f} in {seconds:.1f} s")


def scaling():
    for solver in (solve, solve_static):
        costs = []
        for n_prices in (101, 1010):
            env = HedgingEnv(n_prices=n_prices)
            solver(env, RISK, 100)
            seconds = timed(solver, env, RISK)[1]
            tracemalloc.start()
            solver(env, RISK, seed=1)
            costs.append((seconds, tracemalloc.get_traced_memory()[1]))
            tracemalloc.stop()
        time_factor, memory_factor = np.divide(*costs[::-1])
        print(
            f"{solver.__name__}: {time_factor:.1f} times the time, {memory_factor:.1f} the memory"
        )


def tanks(n_parts, n_points=21):
    """Tanks in a row, each draining into the next. The first is filled by chance, and by choice."""
    source = ", ".join(f"0.6 * state[{i}] + 0.4 * state[{i - 1}]" for i in range(1, n_parts))
    scope = {}
    exec(
        "def transition(t, state, action, noise):\n"
        "    first = 0.6 * state[0] + 0.2 * action + 0.05 * noise[0]\n"
        f"    return (first, {source}), -abs(state[-1] - 0.3 + 0.1 * noise[1]) - 0.05 * action",
        scope,
    )
    return Model(
        horizon=12,
        n_states=(Grid(-0.2, 0.8, n_points),) * n_parts,
        n_actions=Grid(0, 1, 11),
        initial_state=(0.25,) * n_parts,
        sample=lambda t, rng: (rng.standard_normal(), rng.standard_normal()),
        transition=scope["transition"],
        feasible=lambda t, state, action: 0 <= action <= 1,
    )


def parts():
    solve_static(tanks(1), RISK, 100)
    for n_parts in (1, 2, 3):
        model = tanks(n_parts)
        assert model.is_compiled
        nested, static = (timed(solver, model, RISK)[1] for solver in (solve, solve_static))
        print(f"{model}: solve {nested:.1f} s, solve_static {static:.1f} s", flush=True)


def figure():
    env = HedgingEnv()
    policies = {"plan": solve_static(env, RISK), "delta": env.delta}
    folder = Path(__file__).parents[1] / "docs/figures"
    (folder / "hedging-policy.png").write_bytes(png(plot_policies(env, policies), 80))

    axes = (picture := new_figure(7, 3.2)).subplots()
    for name, policy in policies.items():
        totals = simulate(env, policy, N_EPISODES)
        counts, edges = np.histogram(totals, 100, (-5, 0))
        axes.stairs(100 * counts / len(totals), edges, label=name, fill=True, alpha=0.5)
    axes.set(xlabel="profit, before the option's premium", ylabel="% of episodes")
    axes.legend(frameon=False)
    (folder / "hedging-profit.png").write_bytes(png(picture, 100))


if __name__ == "__main__":
    jobs = {job.__name__: job for job in (pfhedge, published, scaling, parts, figure)}
    for name in sys.argv[1:] or ("pfhedge", "published", "scaling", "parts"):
        jobs[name]()
