"""The best risk measure of the episode's total reward, which is a static measure, not a nested one.

A problem becomes a `table` of outcomes, from a model or from experience (`atoms`). One of two
recursions then solves it (`solver`): `surplus` on a `grid` of earnings, or `exponential`.
"""

from risk_rl.planning.plan import StaticPlan
from risk_rl.planning.static.solver import solve_static, solve_static_cvar

__all__ = ["StaticPlan", "solve_static", "solve_static_cvar"]
