"""Whether fresh episodes contradict what a sampled model's scenarios promised.

If they do, the scenarios have probably missed a rare disaster, and the plan walks into it.
"""

import math
from typing import NamedTuple

import numpy as np

from risk_rl.planning.estimates import from_episodes
from risk_rl.planning.static.objectives import Objective
from risk_rl.planning.static.table import Table
from risk_rl.planning.static.totals import sampled_totals
from risk_rl.planning.thresholds import ThresholdPolicy

# The 95% margins by which a value may fall short. Choosing the best actions on one set of draws
# flatters them by about one.
_ALLOWED_MARGINS = 3.0
_FEWEST_EPISODES = 1000  # With fewer, their tail is too thin to show a margin.
_MOST_EPISODES = 50_000  # With more, a table's merged outcomes err more than its luck does.
_ROUNDING = 1e-9  # Relative.


class Promise(NamedTuple):
    value: float  # On the table.
    allowance: float  # The shortfall that luck in the scenarios can explain.

    def is_kept_by(self, measured: float) -> bool:
        return measured >= self.value - self.allowance


def promise_of(
    table: Table, objective: Objective, policy: ThresholdPolicy, n_scenarios: int, seed: int
) -> Promise:
    """The luck is that of as many episodes as there were scenarios, drawn from the table itself.

    Fresh episodes could not show it: a disaster among them would widen its own allowance.
    """
    rng = np.random.default_rng(seed)
    sample = sampled_totals(table, policy, rng)
    value = objective.on_sample(table, policy, sample)

    n_episodes = int(np.clip(n_scenarios, _FEWEST_EPISODES, _MOST_EPISODES))
    totals = rng.choice(sample.earned, n_episodes, p=sample.chances)
    margin = from_episodes(objective.risk, totals).margin
    if n_scenarios < n_episodes:
        margin *= math.sqrt(n_episodes / n_scenarios)
    return Promise(value, _ALLOWED_MARGINS * margin + _ROUNDING * abs(value))
