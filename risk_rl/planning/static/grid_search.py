"""Candidates for a static objective on a model with a `Grid`.

The recursion needs a window of forecasts, and nobody can know one beforehand. The first comes from
episodes of the risk-neutral policy, and is wide. Episodes of the policy that it gives show where
the target is really won and lost, which makes the next, until the window settles.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from risk_rl.measures import CVaR, Entropic, Mean, RiskMeasure
from risk_rl.model import Model
from risk_rl.planning.episodes import run_episodes
from risk_rl.planning.grids.acting import GridPolicy
from risk_rl.planning.grids.noise import Scenarios
from risk_rl.planning.nested import Solution, optimize
from risk_rl.planning.static.caution import Caution
from risk_rl.planning.static.curves import Utility
from risk_rl.planning.static.exponential import EntropicSolution
from risk_rl.planning.static.forecasts import Window, solve_forecasts
from risk_rl.planning.static.objectives import Objective
from risk_rl.planning.static.surplus import SurplusSolution
from risk_rl.planning.static.table import LEAST_WEIGHT
from risk_rl.planning.thresholds import ThresholdPolicy
from risk_rl.support.memory import require_memory

WORK_PER_SCENARIO = 100  # Outcomes that a pass may take, for each of the scenarios asked for.
# Interpolation adds a little variance at each stage, so the points grow with the root of their
# number. A multiple of the last fills the processor's vectors.
_POINTS_PER_ROOT_STAGE, _FEWEST_POINTS, _VECTOR = 24, 128, 32
_BYTES_PER_POINT = 32.0  # Of one stage's curves, with their copies.
_MOST_PASSES = 4
_SETTLED = 0.6  # A window has settled if what is needed fills this share of it,
_SPILL = 0.1  # and reaches beyond it by no more than this share.
_TAIL_EPISODES, _PILOT_EPISODES = 200, (4000, 40_000)
# A window holds all but these shares of the episodes that go on to meet the target, of those that
# go on to miss it, and of all. It has a margin on either side, as a share of that range.
_MET_BELOW, _MISSED_ABOVE, _ALL_ABOVE, _MARGIN = 0.002, 0.005, 0.1, 0.25
_NARROWEST = 1e-7  # Relative to the forecasts, where there is no luck to set a width.


@dataclass(frozen=True)
class Forecasts:
    """Of some episodes, at each stage. After the last, a forecast is the total."""

    values: np.ndarray  # (horizon + 1, episodes)
    objective: Objective

    @property
    def totals(self) -> np.ndarray:
        return self.values[-1]

    def undecided(self) -> tuple[np.ndarray, np.ndarray]:
        """At each stage, the lowest and the highest z at which the tail is still at stake."""
        order = np.argsort(self.totals)
        n_missed, target = self.objective.missing(self.totals[order])
        z = self.values[:, order] - target
        low = np.quantile(z[:, n_missed:], _MET_BELOW, axis=1)
        missed_high = np.quantile(z[:, :n_missed], 1 - _MISSED_ABOVE, axis=1)
        return low, np.maximum(missed_high, np.quantile(z, 1 - _ALL_ABOVE, axis=1))


@dataclass(frozen=True)
class GridSearch:
    """What `Search` is for a table. Without `n_points` for each curve, it takes as many as suit."""

    model: Model
    scenarios: list[Scenarios]
    n_points: int | None = None

    def candidates(self, objective: Objective, seed: int) -> list[GridPolicy]:
        """The most promising first, and the risk-neutral policy last unless it is among them."""
        (found, _), neutral = self.refined(objective, seed), self._neutral_on_grid
        if objective.steadier:
            found.append(self.candidates(objective.steadier, seed)[0])
        is_among = any(one.thresholds.acts_as(neutral.thresholds) for one in found)
        return found if is_among else [*found, neutral]

    def refined(
        self, objective: Objective, seed: int, window: Window | None = None
    ) -> tuple[list[GridPolicy], Window | None]:
        """Those of the last pass and of the best, and a window for a like objective."""
        known, passes = window, []
        window = known or self._first_window(self._pilot(self._neutral_on_grid, objective, seed))
        for _ in range(_MOST_PASSES):
            found = [*map(self.acting, objective.policies(_Pass(self, window)))]
            if math.isnan(found[0].thresholds.target):  # It has used no window.
                return found, known
            pilot = self._pilot(found[0], objective, seed)
            passes.append((objective.score(pilot.totals), found))
            used, window = window, self._window_over(*pilot.undecided(), pilot)
            if _is_settled(used, window):
                break
        _, best = max(reversed(passes), key=lambda one: one[0])
        return found + (best if best is not found else []), window

    def acting(self, policy: ThresholdPolicy) -> GridPolicy:
        return self._neutral_on_grid.following(policy)

    @cached_property
    def neutral(self) -> Solution:
        return optimize(self.model, Mean(), self.scenarios)

    @cached_property
    def weights(self) -> np.ndarray:
        """What a reward of 1 at each stage is worth at t = 0."""
        return np.maximum(self.model.discount ** np.arange(self.model.n_stages), LEAST_WEIGHT)

    @cached_property
    def means(self) -> np.ndarray:
        """(horizon + 1, states): what is still to come. The last reward holds any terminal one."""
        rest = self.neutral.value[-1] if self.model.is_stationary else np.zeros(self.model.n_states)
        before = self.weights[:, None] * self.neutral.value[:-1]
        return np.vstack([before, self.model.discount * self.weights[-1] * rest])

    @cached_property
    def _neutral_on_grid(self) -> GridPolicy:
        assert self.neutral.on_grid
        return replace(self.neutral.on_grid, means=self.means[:-1])

    def _pilot(self, policy: GridPolicy, objective: Objective, seed: int) -> Forecasts:
        alpha = getattr(objective.risk, "alpha", 0.5)
        n = int(np.clip(_TAIL_EPISODES / (1 - alpha), *_PILOT_EPISODES))
        stages = run_episodes(self.model, policy.choose, n, np.random.default_rng([seed, 5]))
        earned, forecasts = np.zeros(n), []
        for t, (states, _, later) in enumerate(stages):
            forecasts.append(policy.forecasts(t, states, earned))
            earned = later
        return Forecasts(np.array([*forecasts, earned]), objective)

    def _first_window(self, neutral: Forecasts) -> Window:
        """No better policy gives up more of the mean than the risk-neutral tail falls short."""
        (low, high), mean = neutral.undecided(), neutral.values[0].mean()
        sacrifice = abs(mean - neutral.totals.mean())  # What these episodes may have missed.
        sacrifice += neutral.totals.mean() - CVaR(getattr(neutral.objective.risk, "alpha", 0.5))(
            neutral.totals
        )
        lowest, highest = low.min(), max(high.max(), sacrifice)
        return self._window_over(np.full_like(low, lowest), np.full_like(high, highest), neutral)

    def _window_over(self, low: np.ndarray, high: np.ndarray, pilot: Forecasts) -> Window:
        suitable = max(_POINTS_PER_ROOT_STAGE * math.sqrt(self.weights.sum()), _FEWEST_POINTS)
        n_points = self.n_points or _VECTOR * math.ceil(suitable / _VECTOR)
        require_memory(_BYTES_PER_POINT * n_points * self.model.n_states, "the plan's values")
        narrowest = _NARROWEST * (abs(np.median(pilot.values, axis=1)).max() or 1.0)
        spacing = max((1 + 2 * _MARGIN) * (high - low).max(), narrowest) / n_points
        firsts = np.rint((low + high) / 2 / spacing - n_points / 2)
        firsts[-1] = np.clip(firsts[-1], 2 - n_points, -1)  # It must hold the utility's bend.
        return Window(firsts, spacing, n_points)


def _is_settled(used: Window, needed: Window) -> bool:
    """Their widths include the margins, so a small spill takes only from those."""
    stages = range(len(used.firsts))
    below = max(used.z(t)[0] - needed.z(t)[0] for t in stages)
    above = max(needed.z(t)[-1] - used.z(t)[-1] for t in stages)
    spills = max(below, above) > _SPILL * used.spacing * used.n_points
    return needed.spacing >= _SETTLED * used.spacing and not spills


@dataclass(frozen=True)
class _Pass:
    """A search with one window, as an objective uses it."""

    search: GridSearch
    window: Window
    caution = Caution()
    is_large = True

    @property
    def neutral(self) -> EntropicSolution:
        return EntropicSolution(self.search.neutral.start_value, self.search.neutral.q)

    @property
    def neutral_policy(self) -> ThresholdPolicy:
        return ThresholdPolicy.of_table(self.search.neutral.policy)

    def entropic(self, aversion: float) -> EntropicSolution:
        if not aversion:
            return self.neutral
        risks: list[RiskMeasure] = [Entropic(aversion * weight) for weight in self.search.weights]
        solution = optimize(self.search.model, risks, self.search.scenarios)
        return EntropicSolution(solution.start_value, solution.q)

    def maximize(self, utility: Utility, fineness: int = 1) -> SurplusSolution:
        search, (firsts, spacing, n_points) = self.search, self.window
        window = Window(fineness * firsts, spacing / fineness, fineness * n_points)
        known = search.neutral.q, search.means
        return solve_forecasts(search.model, search.scenarios, utility, window, *known)
