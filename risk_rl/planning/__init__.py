"""Answers by backward recursion: optimal values, a policy's value, and static plans."""

from risk_rl.planning.nested import Solution, evaluate, myopic_policy, solve
from risk_rl.planning.optimality import percent_optimal
from risk_rl.planning.rollouts import simulate
from risk_rl.planning.static import StaticPlan, solve_static, solve_static_cvar

__all__ = [
    "Solution",
    "StaticPlan",
    "evaluate",
    "myopic_policy",
    "percent_optimal",
    "simulate",
    "solve",
    "solve_static",
    "solve_static_cvar",
]
