"""When a learner with real-valued actions turns from the mean to the user's measure.

Its first disasters come from its own noise. Caution would flee from that noise to a bound, such as
ordering nothing, and stay there. So it goes for the mean while that climbs quickly.
"""

from collections.abc import Mapping

import numpy as np

from risk_rl.measures import RiskMeasure

# A climb takes a while to show. The wait for it ends at the first of these two limits.
_ENOUGH_ROLLOUTS = 12
_LONGEST_WAIT = 0.05  # As a share of the run. A short run has no time to undo a longer wait.
_LONGEST = 0.5  # The share of the run after which caution rises, climb or not.
# A climb is the mean's gain since half the steps, over the mean's lead on the objective.
_QUICK = 0.15  # A climb above this holds caution where it is.
_STEEP = 1.0  # A climb above this calls caution off again: some begin after a plateau.
_RISE = 2.0  # The caution that is added while the steps grow e-fold.


class WarmUp:
    """`caution` is as in `Ledger.temper`. In the second half of a run it only rises."""

    def __init__(self, risk: RiskMeasure, is_needed: bool) -> None:
        self._risk = risk
        self._is_needed = is_needed
        self._means: list[float] = []
        self.caution = 0.0 if is_needed else 1.0

    def note(self, totals: np.ndarray, done: float, growth: float) -> None:
        """Before a rollout, which adds the share `growth` to the steps. `done` is of the run."""
        if not self._is_needed:
            return
        mean = float(totals.mean())
        self._means.append(mean)
        gain = mean - self._means[len(self._means) // 2]
        lead = mean - self._risk(totals)
        has_waited = len(self._means) > _ENOUGH_ROLLOUTS or done >= _LONGEST_WAIT
        has_settled = has_waited and gain <= _QUICK * lead
        if has_settled or done >= _LONGEST:
            self.caution = min(self.caution + _RISE * growth, 1.0)
        elif gain > _STEEP * lead:
            self.caution = 0.0

    def arrays(self) -> dict[str, np.ndarray]:
        return {"caution": np.array(self.caution), "warm_up_means": np.array(self._means)}

    def restore(self, arrays: Mapping[str, np.ndarray]) -> None:
        self.caution, self._means = float(arrays["caution"]), arrays["warm_up_means"].tolist()
