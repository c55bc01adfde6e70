"""What scores a learner's policy for its log, at a cost that suits the run."""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from risk_rl.agents.monitor import N_RECORDS
from risk_rl.measures import CVaR, Mean, RiskMeasure
from risk_rl.measures.measures import Floor, Risk
from risk_rl.model import Model
from risk_rl.planning.optimality import Optima, Scorer, Scores
from risk_rl.planning.policies import Policy
from risk_rl.planning.rollouts import roll_out, totals_of
from risk_rl.stepping.lanes import Lanes
from risk_rl.stepping.waves import WeightedError, global_draws_undone

_FEWEST_SCENARIOS, _MOST_SCENARIOS = 500, 50_000
_FEWEST_EPISODES, _MOST_EPISODES, _MOST_STEPPED = 500, 20_000, 2000
_CALLS, _CALLS_IN_PYTHON = 3e8, 1e6  # Of a model, that one exact answer may take,
_CALLS_PER_TIMESTEP = 4  # and for each timestep of the run, so that they take less time than it.
_FEW_CALLS = 1e7  # That any run can afford.
_MEASURING_CALLS = 800  # For each scenario and stage, what measuring a static optimum adds.
_SWEEPS = 30  # That an endless problem's one stage typically takes.
_CALLS_PER_STEP = 1000  # Episodes get this many times fewer steps.


class Rollouts:
    """Scores by episodes. All records together take about as many steps as training does.

    No copy of an env is ever scored, since a copy may differ: it shares the original's closures.
    """

    def __init__(
        self,
        lanes: Lanes,
        is_on_own_env: bool,
        horizon: float,
        discount: float,
        n_steps: int,
        alpha: float,
        risk: Risk | None,
    ) -> None:
        self._lanes, self.is_on_own_env = lanes, is_on_own_env
        self._limits = horizon, discount, n_steps // N_RECORDS
        self._measures = _measures_for(alpha, risk)

    def own_scores(self, policy: Policy) -> Scores:
        """An env with likelihood ratios of its own gets none."""
        with global_draws_undone(), suppress(WeightedError):
            if model := self._lanes.unaltered_model:
                totals = totals_of(model, policy, _MOST_EPISODES, 0)
            else:
                totals = roll_out(self._lanes, policy, _MOST_STEPPED, 0, *self._limits)
            return {name: measure(totals) for name, measure in self._measures.items()}
        return {}


class OwnEpisodes:
    """Scores by the totals that a learner has found for itself, whenever it has new ones."""

    def __init__(self, latest: Callable[[], np.ndarray], alpha: float, risk: Risk) -> None:
        self._latest, self._measures = latest, _measures_for(alpha, risk)
        self._scored: np.ndarray | None = None

    def own_scores(self, policy: Policy) -> Scores:
        totals, scored = self._latest(), self._scored
        self._scored = totals
        if totals is scored or not len(totals):
            return {}
        return {name: measure(totals) for name, measure in self._measures.items()}


class OnModel(NamedTuple):
    """The optimum is found only as finely as suits the run, and policies are held against it there.

    The last record's own scores need no optimum, and are as precise in any run.
    """

    usual: Scorer
    last: Scorer

    def own_scores(self, policy: Policy) -> Scores:
        return self.usual.own_scores(policy)


Evaluator = OnModel | Rollouts | OwnEpisodes


def _measures_for(alpha: float, risk: Risk | None) -> dict[str, RiskMeasure]:
    measures: dict[str, RiskMeasure] = {"mean": Mean(), "static_cvar": CVaR(alpha)}
    return measures | ({"static_value": risk} if isinstance(risk, RiskMeasure) else {})


def evaluator_on_model(
    model: Model,
    n_steps: int,
    optima: Optima | None,
    risk: Risk,
    objective: str,
    alpha: float,
    floor: Floor | None,
) -> OnModel:
    """It uses any `optima` that are at hand, unless they have far too many scenarios."""
    budget = _CALLS if model.is_compiled else _CALLS_IN_PYTHON
    n_cells = math.prod(model.shape) * (_SWEEPS if model.is_endless else 1)
    measuring = _MEASURING_CALLS * model.n_stages if objective == "static" else 0
    in_proportion = max(_CALLS_PER_TIMESTEP * n_steps, _FEW_CALLS) / (n_cells + measuring)
    most = int(np.clip(budget / n_cells, _FEWEST_SCENARIOS, _MOST_SCENARIOS))
    wanted = int(np.clip(in_proportion, _FEWEST_SCENARIOS, most))
    if model.real:  # Its draws are condensed, so their number costs little.
        most = wanted = _MOST_SCENARIOS if model.is_compiled else _FEWEST_SCENARIOS
    is_at_hand = optima and optima.serves(model, min(most, optima.n_scenarios))

    def scorer(on: Optima) -> Scorer:
        affordable = budget / _CALLS_PER_STEP / model.n_steps
        n_episodes = max(int(min(affordable, on.n_scenarios, _MOST_EPISODES)), _FEWEST_EPISODES)
        return Scorer(on, risk, objective, alpha, n_episodes, floor)

    usual = scorer(optima if optima and is_at_hand else Optima(model, wanted))
    return OnModel(usual, usual if is_at_hand or wanted == most else scorer(Optima(model, most)))
