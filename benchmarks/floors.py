"""Plans under a floor, beside one solve: `python benchmarks/floors.py [PROBLEM ...]`.

Each floor lies halfway from the risk-neutral policy to the safest. Both times are with the value.
"""

import sys
import time

from risk_rl import Chance, CVaR, Mean, MeanCVaR, VaR, simulate, solve, solve_static
from risk_rl.envs.stack import model_of

ALPHA, N_EPISODES = 0.95, 400_000
PROBLEMS = "Inventory", "Maintenance", "EnergyBidding", "Hedging"


def timed(*arguments, **options):
    start = time.perf_counter()
    plan = solve_static(*arguments, **options)
    return plan, plan.value, time.perf_counter() - start


def report(name):
    model, tail = model_of(f"risk_rl/{name}-v0"), CVaR(ALPHA)
    neutral = simulate(model, solve(model, Mean()), N_EPISODES)
    safest = simulate(model, solve_static(model, MeanCVaR(ALPHA, 0.9)), N_EPISODES)
    goal = Chance((VaR(ALPHA)(neutral) + VaR(ALPHA)(safest)) / 2)
    likeliest = simulate(model, solve_static(model, goal), N_EPISODES)
    one = min(timed(model, MeanCVaR(ALPHA, 0.6))[2] for _ in range(2))
    for risk, measure, other in (
        (Mean(), tail, safest),
        (tail, Mean(), safest),
        (Mean(), goal, likeliest),
    ):
        floor = measure >= (measure(neutral) + measure(other)) / 2
        plan, value, seconds = timed(model, risk, subject_to=floor)
        kept = measure(simulate(model, plan, N_EPISODES, seed=1))
        print(
            f"{name}, {type(measure).__name__} >= {floor.at_least:.5g}: {kept:.5g} on fresh "
            f"episodes, objective {value:.5g}, {seconds / one:.1f} times one solve of {one:.2f} s",
            flush=True,
        )


if __name__ == "__main__":
    for problem in sys.argv[1:] or PROBLEMS:
        report(problem)
