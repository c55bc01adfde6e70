"""The stages that a static plan guards: all of them, or of an endless problem those that matter.

After those, it goes on with the risk-neutral policy, and each state is worth its mean.
"""

from typing import NamedTuple, Self

import numpy as np

from risk_rl.measures import Mean
from risk_rl.model import Model
from risk_rl.planning.nested import Solution, optimum
from risk_rl.planning.thresholds import ThresholdPolicy
from risk_rl.support.horizons import steps_in

_UNGUARDED = 1e-3  # The discount at which luck no longer counts.
MOST_GUARDED = 1000  # Stages. Time and memory grow faster than their number.


def stages_that_matter(horizon: float, discount: float) -> int:
    """The last of an endless problem's is for the risk-neutral policy."""
    return steps_in(horizon, discount, _UNGUARDED) + (horizon == np.inf)


class Span(NamedTuple):
    model: Model
    guarded: Model  # To plan on.
    whole: Model  # To measure on. It is longer only where too many stages matter.
    afterwards: np.ndarray | None  # For each state, the action from the last stage on.

    @classmethod
    def of(cls, model: Model, n_scenarios: int, seed: int) -> Self:
        if not model.is_endless:
            return cls.of_all(model)
        return cls.before(model, optimum(model, Mean(), n_scenarios, seed))

    @classmethod
    def of_all(cls, model: Model) -> Self:
        """For policies that need nothing added."""
        return cls(model, whole := model.with_an_end(), whole, None)

    @classmethod
    def before(cls, model: Model, neutral: Solution) -> Self:
        """Of an endless model."""
        n_stages = stages_that_matter(model.horizon, model.discount)
        guarded, whole = (
            model.cut(n, neutral.value[0]) for n in (min(n_stages, MOST_GUARDED), n_stages)
        )
        return cls(model, guarded, whole, neutral.policy[0])

    def completed(self, policy: ThresholdPolicy) -> ThresholdPolicy:
        return policy if self.afterwards is None else policy.ending_with(self.afterwards)
