"""Step 5: four unbiased ways to estimate E[H] from a cell's two targets, at its old quantiles.

Each also gives the size of what the second likelihood ratio multiplied, for a sampler to aim at.
"""

from typing import NamedTuple

import numpy as np

from risk_rl.agents.qbrm.cells import Cell, h
from risk_rl.compiling import inline, variant

Estimated = tuple[float, float]  # And the size.


class Target(NamedTuple):
    """A reward plus the discounted value of the state that it leads to."""

    value: float
    ratio: float  # The true density of its noise over the sampler's, or 1 without a sampler.


@variant
class Plain(NamedTuple):
    """Algorithm 1."""

    n_draws: int = 2

    def estimate(self, cell: Cell, first: Target, second: Target, eta: float) -> Estimated:
        return h(cell, second.value), 0.0


@variant
class AsPrinted(NamedTuple):
    """Algorithm 2."""

    n_draws: int = 2

    def estimate(self, cell: Cell, first: Target, second: Target, eta: float) -> Estimated:
        size = h(cell, second.value)
        return second.ratio * size, size


@variant
class BulkAndTail(NamedTuple):
    """The default sampler: H above the cut comes from the true draw, and what is below from both.

    They share it by the balance heuristic, so that neither is ever weighted by more than 1.
    """

    n_draws: int = 2

    def estimate(self, cell: Cell, first: Target, second: Target, eta: float) -> Estimated:
        cut = tail_begins(cell)
        bulk = h(cell, max(first.value, cut))
        size = h(cell, second.value) - h(cell, max(second.value, cut))
        estimate = bulk + second.ratio / (1 + second.ratio) * size
        if first.value < cut:
            estimate += first.ratio / (1 + first.ratio) * (h(cell, first.value) - bulk)
        return estimate, size


@variant
class OneDraw(NamedTuple):
    """Both targets are one draw. Q is a baseline, so its ratio multiplies only a difference."""

    n_draws: int = 1

    def estimate(self, cell: Cell, first: Target, second: Target, eta: float) -> Estimated:
        size = h(cell, second.value) - cell.learned.q
        return cell.learned.q + min(second.ratio, 1 / eta) * size, size


Estimator = Plain | AsPrinted | BulkAndTail | OneDraw


@inline
def tail_begins(cell: Cell) -> float:
    """At the cell's highest quantile, or at Q if it has none."""
    u = cell.learned.quantiles
    cut = -np.inf if len(u) else cell.learned.q
    for i in range(len(u)):
        cut = max(cut, u[i])
    return cut
