"""Where a search for a floor plans its policies, and takes a quick look at their totals."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from risk_rl.model import Model
from risk_rl.planning.episodes import Chooser, run_episodes, totals_in_batches
from risk_rl.planning.static.floors.branching import Graph
from risk_rl.planning.static.floors.splices import Visits
from risk_rl.planning.static.forecasts import Window
from risk_rl.planning.static.grid_search import GridSearch
from risk_rl.planning.static.objectives import Objective
from risk_rl.planning.static.search import Search
from risk_rl.planning.static.table import ENDED
from risk_rl.planning.static.totals import exact_totals, sampled_totals, some_branches
from risk_rl.planning.thresholds import ThresholdPolicy

_EXACT_EFFORT, _SAMPLED_EFFORT = 0.01, 0.5  # Either then takes some hundredths of a second,
_STEPS, _FEWEST_EPISODES, _N_BATCHES = 600_000, 4000, 2  # and so do these episodes.
_N_WATCHED = 1000  # Episodes, that show where a policy goes.


class Totals(NamedTuple):
    values: np.ndarray
    chances: np.ndarray | None


class Ground(Protocol):
    def policies(self, objective: Objective) -> list[ThresholdPolicy]:
        """The favourite first."""

    def totals(self, policy: ThresholdPolicy) -> Totals:
        """All policies meet the same luck, so that even small differences show."""

    def visits(self, policy: ThresholdPolicy) -> Visits: ...

    @property
    def allowed(self) -> np.ndarray:
        """(horizon, states, actions)"""

    @property
    def graph(self) -> Graph | None:
        """Of all that can happen, if that is little and well known."""


@dataclass
class TableGround:
    search: Search
    seed: int
    model: Model | None = None  # Whose table it is.
    _may_be_exact = True

    def policies(self, objective: Objective) -> list[ThresholdPolicy]:
        return objective.policies(self.search)

    def totals(self, policy: ThresholdPolicy) -> Totals:
        table = self.search.table
        if self._may_be_exact and (exact := exact_totals(table, policy, _EXACT_EFFORT)):
            return Totals(exact.earned, exact.chances)
        self._may_be_exact = False
        if self.model:
            return _episodes(self.model, policy.choose, self.seed)
        sample = sampled_totals(table, policy, np.random.default_rng(self.seed), _SAMPLED_EFFORT)
        return Totals(sample.earned, sample.chances)

    def visits(self, policy: ThresholdPolicy) -> Visits:
        rng = np.random.default_rng(self.seed)
        stages = some_branches(self.search.table, policy, _N_WATCHED, rng)
        return _visits(policy.n_states, [(states, earned) for states, earned, _ in stages])

    @property
    def allowed(self) -> np.ndarray:
        return self.search.table.allowed

    @cached_property
    def graph(self) -> Graph | None:
        is_known = self._may_be_exact and not self.search.caution.choosing
        return Graph.of(self.search.table) if is_known else None


@dataclass
class GridGround:
    search: GridSearch
    seed: int
    _window: Window | None = None  # Near multipliers need much the same one.
    graph = None

    def policies(self, objective: Objective) -> list[ThresholdPolicy]:
        found, self._window = self.search.refined(objective, self.seed, self._window)
        return [policy.thresholds for policy in found]

    def totals(self, policy: ThresholdPolicy) -> Totals:
        return _episodes(self.search.model, self.search.acting(policy).choose, self.seed)

    def visits(self, policy: ThresholdPolicy) -> Visits:
        model, rng = self.search.model, np.random.default_rng([self.seed, 6])
        rows, _, earned = zip(
            *run_episodes(model, self.search.acting(policy).choose, _N_WATCHED, rng), strict=True
        )
        points = map(model.layout.coordinates[0].nearest, rows)
        return _visits(
            model.n_states, zip(points, [np.zeros(_N_WATCHED), *earned[:-1]], strict=True)
        )

    @property
    def allowed(self) -> np.ndarray:
        return self.search.model.dynamics.allowed


def _episodes(model: Model, choose: Chooser, seed: int) -> Totals:
    n = max(_STEPS // model.n_steps, _FEWEST_EPISODES) // _N_BATCHES
    return Totals(totals_in_batches(model, choose, _N_BATCHES, n, seed), None)


def _visits(n_states: int, stages: Iterable[tuple[np.ndarray, np.ndarray]]) -> Visits:
    """From each stage's states, and what was earned before it."""
    states, earned = map(np.array, zip(*stages, strict=True))
    owners = n_states * np.arange(len(states))[:, None] + states
    return Visits(owners[states != ENDED], earned[states != ENDED])
