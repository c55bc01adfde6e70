"""A static objective as an ordinary reward, by Rockafellar and Uryasev.

MeanCVaR of the total is the largest, over all targets, of weight * target plus the mean of

    (1 - weight) * total + weight / (1 - alpha) * min(total - target, 0).

The best target is the total's VaR. So a learner that maximizes that mean, while the target follows
the VaR of its recent episodes, climbs the objective. The first term is paid step by step, and the
second at the end.
"""

import math
from collections import deque
from typing import Any

import numpy as np

from risk_rl.measures import CVaR, Mean, MeanCVaR, RiskMeasure

_LEAST_MEAN_WEIGHT = 0.02  # Without the mean, no episode outside the tail would teach anything.
# The target goes by the latest tenth of all episodes, as long as so many of those are in the tail.
_RECENT_SHARE, _FEWEST_IN_TAIL, _MOST_IN_TAIL = 0.1, 5, 50
_UPDATES_PER_WINDOW, _FIRST_UPDATE = 10, 10  # The second in episodes.


class Target:
    """The VaR of recent totals. One serves all lanes of an env."""

    def __init__(self, alpha: float) -> None:
        self.value, self.is_known, self.n_episodes = 0.0, False, 0
        self._tail, self._due = 1 - alpha, _FIRST_UPDATE
        self.recent: deque[float] = deque(maxlen=math.ceil(_MOST_IN_TAIL / self._tail))

    def note(self, totals: np.ndarray) -> None:
        self.recent.extend(totals.tolist())
        self.n_episodes += len(totals)
        if self.n_episodes >= self._due:
            self.update()

    def update(self) -> None:
        window = math.ceil(max(_RECENT_SHARE * self.n_episodes, _FEWEST_IN_TAIL / self._tail))
        latest = sorted(list(self.recent)[-window:])
        self.value, self.is_known = latest[int(self._tail * len(latest))], True
        self._due = self.n_episodes + len(latest) // _UPDATES_PER_WINDOW + 1


class Ledger:
    """Where the episode in each lane stands. It keeps the target that it began with."""

    def __init__(self, risk: RiskMeasure, n_lanes: int, discount: float) -> None:
        alpha, weight = alpha_and_weight(risk)
        self._tail, self._weight = 1 - alpha, min(weight, 1 - _LEAST_MEAN_WEIGHT)
        self.temper(1.0)
        self.target, self.discount = Target(alpha), discount
        self.t = np.zeros(n_lanes, np.int64)
        self.earned, self._targets = np.zeros((2, n_lanes))

    @property
    def surplus(self) -> np.ndarray:
        """With this in the observation, the reward is a fixed function of what a learner sees."""
        return self.earned - self._targets

    def temper(self, caution: float) -> None:
        """At 0 it pays for the mean alone, and at 1 for the measure.

        A loss below the target counts several times over, and this is the power of that factor.
        """
        weight = self._weight
        if caution < 1:
            factor = (1 + weight / self._tail / (1 - weight)) ** caution
            odds = (factor - 1) * self._tail
            weight = odds / (1 + odds)
        self._mean_weight, self._tail_weight = 1 - weight, weight / self._tail

    def begin(self, lanes: Any, target: float | np.ndarray) -> None:
        self.t[lanes], self.earned[lanes], self._targets[lanes] = 0, 0.0, target

    def book(self, rewards: Any, are_live: Any = True) -> np.ndarray:
        """Count a step, and return its discounted rewards."""
        if not np.isfinite(rewards).all():
            raise ValueError("the env gave a reward of NaN or inf, and it must be finite")
        discounted = self.discount**self.t * rewards * are_live
        self.earned += discounted
        self.t += are_live
        return discounted

    def shaped(self, gains: Any, surplus: Any, are_over: Any) -> Any:
        return self._mean_weight * gains + self._tail_weight * np.minimum(surplus, 0) * are_over


def alpha_and_weight(risk: RiskMeasure) -> tuple[float, float]:
    if not isinstance(risk, RiskMeasure):
        raise TypeError(f"risk must be a measure, such as Mean() or CVaR(0.95), got {risk!r}")
    risk.expand(1.0)  # It checks the weights of a mix.
    parts = [(share, part) for share, part in risk.weighted_parts() if share]
    tails = [(share, part) for share, part in parts if isinstance(part, CVaR | MeanCVaR)]
    alphas = {part.alpha for _, part in tails}
    if len(alphas) > 1 or not all(isinstance(part, Mean | CVaR | MeanCVaR) for _, part in parts):
        raise ValueError(
            f"a reshaped reward can stand for Mean, CVaR or MeanCVaR, and not for {risk!r}; on a "
            "Model or a finite env, solve_static and StaticAgent take more measures"
        )
    weight = sum(share * getattr(part, "weight", 1.0) for share, part in tails)
    return alphas.pop() if alphas else 0.5, weight
