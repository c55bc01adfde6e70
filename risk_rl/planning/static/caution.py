"""Optimism and pessimism about a table that was estimated from few samples."""

from typing import NamedTuple

import numpy as np

from risk_rl.compiling import inline

# A cell that has yet to meet its disaster looks safe, so it borrows this many samples' worth of
# the variance of the actions that it is compared with.
_POOLED_SAMPLES = 30.0


class Caution(NamedTuple):
    """What to add to an action's estimated value, in standard errors. Pessimism is negative."""

    choosing: float = 0.0  # When picking an action. With 0, the rest is not used.
    carried: float = 0.0  # In the value that earlier stages see.
    prior_deviation: float = 0.0  # Of one imagined reward, so that no cell looks certain.


@inline
def standard_error(count: float, variance: float, pooled: float, prior_deviation: float) -> float:
    """Of the mean of a cell's `count` samples. `pooled` is the variance in its state."""
    squares = count * variance + _POOLED_SAMPLES * pooled + prior_deviation**2
    return np.sqrt(max(squares, 0.0) / (count + _POOLED_SAMPLES) / count)
