"""The frontier on the energy problem: python benchmarks/frontier.py [FOLDER]"""

import sys
from pathlib import Path

import gymnasium as gym

from risk_rl import CVaR, simulate, solve_static_cvar
from risk_rl.experiments import compare, plot_frontier
from risk_rl.support.files import write_bytes
from risk_rl.support.pages import png

env = gym.make("risk_rl/EnergyBidding-v0")
comparison = compare(env, baselines=["optimum"], n_episodes=2_000_000)
print(comparison)
folder = Path(sys.argv[1] if len(sys.argv) > 1 else "docs/figures")
write_bytes(folder / "frontier.png", png(plot_frontier(comparison), dpi=90))

plan = solve_static_cvar(env, alpha=0.99)
print(
    f"The static plan states {plan.value:.1f}, and gets {CVaR(0.99)(simulate(env, plan, 2e6)):.1f}"
)
