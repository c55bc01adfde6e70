"""The experiments of Jiang and Powell's section 7: python benchmarks/paper.py [--out FOLDER]

It draws the figures of docs/paper.md and prints its tables.
"""

import argparse
import time
from pathlib import Path

import gymnasium as gym
import numpy as np
from joblib import Parallel, delayed
from matplotlib.figure import Figure
from scipy.stats import norm

from risk_rl import MeanCVaR, solve
from risk_rl.agents import Harmonic, QBRMAgent
from risk_rl.envs import RiskDirectedSampling
from risk_rl.experiments.reporting.formatting import columns
from risk_rl.planning.optimality import Optima, Scorer
from risk_rl.support.files import write_bytes
from risk_rl.support.pages import png

WEIGHTS, CELL, HORIZON = (0.4, 0.45, 0.5, 0.55, 0.6), (11, 0, 33), 12
TRUE_QUANTILE, TRUE_Q = -596.61, -427.00  # Of CELL, by quadrature.
METHODS = {"Algorithm 1": None, "Algorithm 2": "paper", "default sampler": "default"}
HARMONIC = "Algorithm 1, harmonic"


def make_agent(method, weight, seed):
    env = gym.make("risk_rl/EnergyBidding-v0")
    if METHODS.get(method):
        env = RiskDirectedSampling(env, method=METHODS[method])
    # The paper gives no constants. A cell is visited about once in 1,000 iterations.
    bounds = {"quantile_bounds": (-3500, 1000), "q_bounds": (-3500, 1000)}
    options = {"stepsize": Harmonic(quantile=1e6, q=8000), **bounds} if method == HARMONIC else {}
    return QBRMAgent(env, MeanCVaR(0.99, weight), seed=seed, **options)


def train(method, weight, seed, stops):
    """The policy and Q at each stop, and the seconds that training took."""
    agent, snapshots, seconds = make_agent(method, weight, seed).learn(0), [], 0.0
    for iterations in stops:
        start = time.perf_counter()
        agent.learn(HORIZON * iterations - agent.num_timesteps)
        seconds += time.perf_counter() - start
        snapshots.append((agent.policy, agent.q))
    return snapshots, seconds


def paths_and_densities(iterations):
    paths = Figure((11, 3.3), layout="constrained")
    densities = Figure((11, 3.3), layout="constrained")
    price, shock = np.meshgrid(np.linspace(1, 500, 150), np.linspace(-4.5, 3.5, 150))
    panels = iter(densities.subplots(1, 3, sharey=True))
    for axes, method in zip(paths.subplots(1, 3, sharey=True), METHODS, strict=True):
        agent, trace = make_agent(method, 0.5, 0), []

        def note(agent, trace=trace):
            trace.append((agent.visits[CELL], agent.quantiles[CELL][0], agent.q[CELL]))

        agent.learn(HORIZON * iterations, note, interval=HORIZON * iterations // 1000)
        visits, quantile, q = np.transpose(trace)
        axes.plot(visits, quantile, "C7", label="quantile")
        axes.plot(visits, q, "C0", label="Q")
        axes.hlines([TRUE_QUANTILE, TRUE_Q], 0, visits[-1], "k", ":", label="true values")
        axes.set(title=method, xlabel="visits to the cell", ylim=(-900, -100))

        model = agent.env.unwrapped.model
        density = np.vectorize(lambda p, u, model=model: model.density(CELL[0], (p, u)))(
            price, shock
        )
        if METHODS[method]:
            weights = agent.env.weights(*CELL)
            density *= weights[0]
            for weight, (mean, sd, _) in zip(
                weights[1:], agent.env.mixture.stages["normals"][CELL[0]], strict=True
            ):
                density += (
                    weight * norm.pdf(price, mean[0], sd[0]) * norm.pdf(shock, mean[1], sd[1])
                )
        panel = next(panels)
        panel.contourf(price, shock, np.sqrt(density), 14, cmap="Blues")
        panel.set(title=method if METHODS[method] else "true density", xlabel="price")
    axes.legend()
    densities.axes[0].set_ylabel("shock")
    return paths, densities


def surfaces(tables):
    figure = Figure((11, 3.2), layout="constrained")
    bids = gym.make("risk_rl/EnergyBidding-v0").unwrapped.bids
    panels = figure.subplots(1, len(tables), subplot_kw={"projection": "3d"})
    limits = tables["solve"][0, 0].min() - 100, tables["solve"][0, 0].max() + 100
    for axes, (name, q) in zip(panels, tables.items(), strict=True):
        axes.plot_trisurf(*bids.T, q[0, 0], cmap="viridis", vmin=limits[0], vmax=limits[1])
        axes.set(title=name, xlabel="buy bid", ylabel="sell bid", zlim=limits)
        axes.set_box_aspect(None, zoom=0.85)
        axes.view_init(30, 205)
        axes.tick_params(labelsize=7)
    return figure


def main(out, n_seeds, longest):
    stops = [
        n
        for n in (10_000, 20_000, 50_000, 100_000, 200_000, 500_000, 10**6, 2 * 10**6, 5 * 10**6)
        if n <= longest
    ]
    env, seeds = gym.make("risk_rl/EnergyBidding-v0"), range(n_seeds)
    keys = [(method, weight) for weight in WEIGHTS for method in METHODS] + [(HARMONIC, 0.5)]
    done = iter(Parallel(-1)(delayed(train)(*key, seed, stops) for key in keys for seed in seeds))
    runs = {key: [next(done) for _ in seeds] for key in keys}

    curves, rows, times = Figure((11, 5.5), layout="constrained"), [], {}
    panels = curves.subplots(2, 3, sharex=True, sharey=True).ravel()
    shown = [stops.index(n) for n in (50_000, 10**6, 5 * 10**6) if n in stops]
    for axes, weight in zip(panels, WEIGHTS, strict=False):
        scorer = Scorer(Optima(env.unwrapped.model), MeanCVaR(0.99, weight))
        start = time.perf_counter()
        solve(env, MeanCVaR(0.99, weight))
        times["solve", weight] = time.perf_counter() - start
        for method in METHODS:
            times[method, weight] = np.median([seconds for _, seconds in runs[method, weight]])
            values = np.array(
                [[scorer.nested_value(p) for p, _ in run] for run, _ in runs[method, weight]]
            )
            percent = scorer.percent_optimal(values)
            median = np.median(percent, axis=0)
            axes.plot(stops, median, ".-", label=method)
            axes.fill_between(stops, percent.min(axis=0), percent.max(axis=0), alpha=0.2)
            rows.append([method, f"{weight}", *(f"{median[i]:.2f}" for i in shown)])
        axes.set(title=f"weight {weight}", xscale="log", ylim=(60, 101), xlabel="iterations")
        axes.tick_params(labelbottom=True)
    panels[-1].legend(*axes.get_legend_handles_labels(), loc="center", frameon=False)
    panels[-1].axis("off")
    curves.supylabel("percent optimal")
    print(
        columns(["percent optimal", "weight", *(f"{stops[i]:,}" for i in shown)], rows), end="\n\n"
    )
    rows = [[name, *(f"{times[name, w]:.2f}" for w in WEIGHTS)] for name in (*METHODS, "solve")]
    print(columns([f"seconds, {stops[-1]:,} iterations", *map(str, WEIGHTS)], rows), end="\n\n")

    # The usual 50,000 scenarios would put a floor under the error.
    truth = solve(env, MeanCVaR(0.99, 0.5), 4_000_000).q
    rate = Figure((6.5, 4), layout="constrained")
    rows = []
    axes, late = rate.subplots(), slice(-4, None)
    for method in (*METHODS, HARMONIC):
        errors = np.mean(
            [[(q - truth) ** 2 for _, q in run] for run, _ in runs[method, 0.5]], axis=0
        )
        overall, last_stage = errors.mean(axis=(1, 2, 3)), errors[:, -1].mean(axis=(1, 2))
        slopes = (
            np.polyfit(np.log(stops[late]), np.log(e[late]), 1)[0] for e in (overall, last_stage)
        )
        rows.append([method, *(f"{slope:.2f}" for slope in slopes), f"{overall[-1] ** 0.5:.1f}"])
        axes.loglog(stops, overall, ".-", label=method)
    axes.loglog(stops, 1e8 / np.array(stops), "k:", label="slope -1")
    axes.set(xlabel="iterations", ylabel="mean squared error of Q")
    axes.legend()
    print(
        columns(
            [f"slope from {stops[late][0]:,} on", "all cells", "last stage", "final error"], rows
        )
    )

    paths, densities = paths_and_densities(stops[-1])
    last = {method: runs[method, 0.5][0][0][-1][1] for method in METHODS} | {"solve": truth}
    figures = {
        "paths": paths,
        "densities": densities,
        "surfaces": surfaces(last),
        "optimality": curves,
        "rate": rate,
    }
    for name, figure in figures.items():
        write_bytes(Path(out, f"{name}.png"), png(figure, dpi=85))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", default="docs/figures")
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--iterations", type=int, default=5_000_000, help="at least 100000")
    args = parser.parse_args()
    main(args.out, args.seeds, args.iterations)
