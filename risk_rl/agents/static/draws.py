"""What the static learner keeps of a model with a `Grid`: each stage's draws of the noise.

All cells of a stage meet the same draws, so those are the whole of its experience, and far smaller
than the cells' outcomes. A timestep makes one draw, for the stages in turn.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from risk_rl.agents.static.gathering import draw_weighted
from risk_rl.compiling import borrow, jit
from risk_rl.measures import Mean, RiskMeasure
from risk_rl.model import Model
from risk_rl.model.calls import Handle
from risk_rl.planning import StaticPlan
from risk_rl.planning.grids.acting import GridPolicy
from risk_rl.planning.grids.noise import Scenarios, condensed, count_for
from risk_rl.planning.nested import optimize
from risk_rl.planning.static.floors.keeping import Outcome
from risk_rl.planning.static.floors.trades import Trade
from risk_rl.planning.static.grid_search import WORK_PER_SCENARIO, GridSearch
from risk_rl.planning.static.objectives import Sampling
from risk_rl.planning.static.selection import best_plan_on_grid
from risk_rl.planning.static.solver import GridSolver
from risk_rl.planning.static.spans import Span, stages_that_matter
from risk_rl.sampling.mixture import Mixture, new_draws
from risk_rl.support.memory import require_memory

_ROOM, _KEPT = 2**14, 512  # When a stage has filled its room, it is condensed to so many.


class Unprepared(NamedTuple):
    """In place of a solver, until every stage has a draw. It takes the first feasible action."""

    model: Model
    sampling: Sampling

    def plan(self, risk: RiskMeasure) -> StaticPlan:
        model = self.model
        n_stages = stages_that_matter(model.horizon, model.discount)
        actions = np.broadcast_to(model.dynamics.allowed.argmax(axis=2), (n_stages, model.n_states))
        policy = GridPolicy.of(model, actions)
        return best_plan_on_grid(Span.of_all(model), risk, [policy], self.sampling)

    def plan_under(self, trade: Trade) -> Outcome:
        return Outcome(self.plan(trade.risk), "the agent has learned too little to heed its floor")


class Draws:
    def __init__(self, horizon: int, noise_size: int) -> None:
        require_memory(8.0 * horizon * _ROOM * (1 + noise_size), f"the draws of {horizon:,} stages")
        self._rows = np.zeros((horizon, _ROOM, 1 + noise_size))  # A weight, and the noise.
        self._counts = np.zeros(horizon, np.int64)

    def add(
        self, model: Model, sampler: Mixture | None, now: int, n: int, rng: np.random.Generator
    ) -> None:
        """n more, after `now` timesteps."""
        drawn, end = new_draws(1, model.dynamics.noise_size, sampler), now + n
        while True:  # Even with none to make, so that it is compiled.
            with model.dynamics.compiled("sample", *["density"] * bool(sampler)) as handle:
                now = _fill(handle, sampler, rng, drawn, now, end, self._rows, self._counts)
            if now == end:
                return
            self._condense(model, now % model.n_stages)

    def solver(self, model: Model, sampling: Sampling) -> "GridSolver | Unprepared":
        """One that plans on these draws."""
        if not self._counts.all():
            return Unprepared(model, sampling)
        n_guarded = stages_that_matter(model.horizon, model.discount)
        fewest = count_for(
            model, WORK_PER_SCENARIO * sampling.n_scenarios * model.n_stages / n_guarded
        )
        scenarios = [condensed(model, t, self._of_stage(t), fewest) for t in range(model.n_stages)]
        span = Span.of_all(model)
        if model.is_endless:
            span = Span.before(model, optimize(model, Mean(), scenarios))
            scenarios *= n_guarded
        return GridSolver(span, GridSearch(span.guarded, scenarios), sampling)

    def arrays(self) -> dict[str, np.ndarray]:
        return {"draws": self._rows[self._is_used()], "draw_counts": self._counts}

    def restore(self, arrays: Mapping[str, np.ndarray]) -> None:
        self._counts[:], rows = arrays["draw_counts"], arrays["draws"]
        is_counted = 0 <= self._counts.min() <= self._counts.max() <= _ROOM
        if not (is_counted and np.isfinite(rows).all() and (rows[:, 0] > 0).all()):
            raise ValueError("its draws hold impossible values")
        self._rows = np.zeros((*self._rows.shape[:2], rows.shape[1]))
        self._rows[self._is_used()] = rows

    def _is_used(self) -> np.ndarray:
        return np.arange(_ROOM) < self._counts[:, None]

    def _of_stage(self, t: int) -> Scenarios:
        columns = self._rows[t, : self._counts[t]].T.copy()
        return Scenarios(columns[1:], columns[0])

    def _condense(self, model: Model, t: int) -> None:
        draws = self._of_stage(t)
        noise, chances = condensed(model, t, draws, _KEPT)
        self._counts[t] = len(chances)
        self._rows[t, : len(chances)] = np.column_stack([chances * draws.weights.sum(), noise.T])


@jit
def _fill(
    model: Handle,
    sampler: Mixture | None,
    rng: np.random.Generator,
    drawn: np.ndarray,
    now: int,
    end: int,
    rows: np.ndarray,
    counts: np.ndarray,
) -> int:
    """Until `end`, or until a stage has no room. Give the timestep that it has reached."""
    model, sampler, rng, drawn, rows = borrow((model, sampler, rng, drawn, rows))
    for timestep in range(now, end):
        t = timestep % len(rows)
        if counts[t] == rows.shape[1]:
            return timestep
        draw_weighted(model, sampler, t, rng, drawn[0])
        row = rows[t, counts[t]]
        row[0] = drawn[0].ratio
        for i, value in enumerate(drawn[0].noise):
            row[1 + i] = value
        counts[t] += 1
    return end
