"""The best risk measure of the episode's total reward, which is a static measure, not a nested one.

Start at `solver`. It makes a problem into a `table` of outcomes, and asks one of the `objectives`
for candidate policies. `selection` keeps the one that measures best, and `promises` notices where
the table has missed something. Candidates come from one of two recursions, which `search` sets up:
`surplus` for CVaR and VaR, and `exponential` for the mean, Entropic and EVaR.

A model with a `Grid` has no table. `grid_search` stands in for `search`, and `forecasts` for
`surplus`. A plan under a floor comes from `floors`, and `spans` cuts an endless problem to size.

A few words are our own:

    cell      A (t, state, action).
    earned    The rewards so far, discounted to t = 0. At the end it is the *total*.
    target    The total that a plan tries not to fall below.
    surplus   What has been earned, less the target.
    curve     The value of one (t, state), as a piecewise linear function of the surplus.
    kink      A surplus at which a curve changes its slope.
    atom      Several outcomes of one cell, merged.
"""

from risk_rl.planning.plan import StaticPlan
from risk_rl.planning.static.solver import solve_static, solve_static_cvar

__all__ = ["StaticPlan", "solve_static", "solve_static_cvar"]
