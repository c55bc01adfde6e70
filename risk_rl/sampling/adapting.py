"""The two ways to learn a cell's coefficients theta, given a draw and the size of what it met.

`stage`, `cell` and `drawn` are the records that `mixture` describes.
"""

from typing import NamedTuple

import numpy as np

from risk_rl.compiling import variant


@variant
class LeastSquares(NamedTuple):
    """Step 7 as printed: projected stochastic gradient descent on the squared error."""

    floor: float = 0.0  # The true density's least share.
    first_weight: float = 1.0  # Its first coefficient, where each normal's is 1.
    tail_only: bool = False  # Whether only a draw in the tail needs its ratio.

    def adapt(self, stage: np.record, cell: np.record, drawn: np.record, size: float) -> None:
        theta, phi, fitted, inside = cell.theta, drawn.phi, 0.0, True
        for k in range(len(theta)):
            theta[k] = size / len(theta) if cell.count == 1 else theta[k]
            fitted += theta[k] * phi[k]
        for j in range(len(drawn.point)):
            inside &= stage.box[0, j] <= drawn.point[j] <= stage.box[1, j]
        beta = inside * stage.box_step * (cell.count + 100) ** -0.6
        for k in range(len(theta)):
            theta[k] = max(theta[k] - beta * (fitted - size * phi[0]) * phi[k] / drawn.mixed, 0.0)


@variant
class OnlineEM(NamedTuple):
    """Each component's share moves towards its part in the draw, in a step that no scale enters."""

    floor: float = 0.1  # Which keeps the ratio at or below 10.
    first_weight: float = 0.2  # The learner has a true draw already.
    tail_only: bool = True
    prior_draws: float = 40.0  # What the first coefficients count for.

    def adapt(self, stage: np.record, cell: np.record, drawn: np.record, size: float) -> None:
        weight, phi, floor = size * drawn.ratio, drawn.phi, self.floor
        cell.mean_size += (weight - cell.mean_size) * 2 / (cell.count + 1)
        if weight == 0:
            return
        beta = 2 * weight / ((cell.count + self.prior_draws) * cell.mean_size * drawn.mixed)
        for k in range(len(phi)):
            growth = 1 + beta * ((1 - floor) * phi[k] - (drawn.mixed - floor * phi[0]))
            # Never quite 0, so that a component can come back when the values change.
            cell.theta[k] = max((drawn.shares[k] - floor * (k == 0)) * growth, 1e-4)


Method = OnlineEM | LeastSquares
METHODS: dict[str, Method] = {"default": OnlineEM(), "paper": LeastSquares()}
