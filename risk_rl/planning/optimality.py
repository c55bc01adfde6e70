"""How good a policy is, between the risk-neutral optimum and the best for its objective."""

import math
import time
from collections.abc import Callable, Hashable, Iterable, Sequence
from contextlib import AbstractContextManager
from functools import cached_property, partial
from typing import Any, cast

import numpy as np

from risk_rl.envs.stack import Problem, model_of
from risk_rl.measures import CVaR, Entropic, EVaR, Mean
from risk_rl.measures.measures import Floor, Risk
from risk_rl.model import Model
from risk_rl.planning.cores import Once, working_ahead
from risk_rl.planning.nested import Solution, evaluate, myopic_policy, optimum, start_value
from risk_rl.planning.policies import Policy
from risk_rl.planning.rollouts import totals_of
from risk_rl.planning.scoring import table_if_any
from risk_rl.planning.static.floors.keeping import Outcome
from risk_rl.planning.static.floors.trades import Trade, trade_for
from risk_rl.planning.static.objectives import Sampling, objective_for, static_measure
from risk_rl.planning.static.solver import GridSolver, Solver, solver_for
from risk_rl.planning.static.table import table_of
from risk_rl.planning.thresholds import ThresholdPolicy
from risk_rl.support.waiting import telling

VALUES = {"nested": "nested_value", "static": "static_value"}  # The score that each maximizes.
Scores = dict[str, float]
_N_BATCHES = 10
_EPISODES, _FEWEST_EPISODES, _ENDLESS_STEPS = 200_000, 1000, 10**7


def usual_episodes(model: Model) -> int:
    """To score a policy on. Those of an endless model are long, so there are fewer."""
    if not model.is_endless:
        return _EPISODES
    return int(np.clip(_ENDLESS_STEPS // model.n_steps, _FEWEST_EPISODES, _EPISODES))


@telling("solving")
def percent_optimal(
    problem: Problem, policy: Policy, risk: Risk, n_scenarios: int = 50_000, seed: int = 0
) -> float:
    """The paper's score from the start: 0 for the myopic policy, 100 for the optimum.

    It flatters wherever the myopic policy is very bad: even the risk-neutral one then scores well.
    """
    scorer = Scorer(Optima(model_of(problem), n_scenarios, seed), risk)
    return scorer.percent_optimal(scorer.nested_value(policy))


class Optima:
    """A model's best policies on one set of scenarios. None is found twice."""

    def __init__(self, model: Model, n_scenarios: int = 50_000, seed: int = 0) -> None:
        self.model, self.n_scenarios, self.seed = model, n_scenarios, seed
        self._found, self._totals = Once(), Once()

    def serves(self, model: Model, n_scenarios: int) -> bool:
        is_exact = model.dynamics.outcomes is not None
        return model is self.model and (is_exact or n_scenarios == self.n_scenarios)

    def find(self, kind: str, risk: Risk) -> tuple[Policy, float]:
        """The best "nested", "static" or "myopic" policy, and the seconds that it took."""

        def find() -> Policy:
            if kind == "static":
                return self._solver.plan(static_measure(risk))
            solver = optimum if kind == "nested" else myopic_policy
            return solver(self.model, risk, self.n_scenarios, self.seed)

        return self._once((kind, tuple(risk) if isinstance(risk, Sequence) else risk), find)

    def under(self, trade: Trade) -> tuple[Outcome, float]:
        """The best static plan under a floor, and the seconds that it took."""
        return self._once(trade, lambda: self._solver.plan_under(trade))

    def totals(self, policy: Policy, n_episodes: int) -> np.ndarray:
        """Those of the policies that it has found are kept too."""
        simulate = partial(totals_of, self.model, policy, n_episodes, self.seed)
        is_own = isinstance(policy, Hashable) and any(
            policy is found for found, _ in list(self._found.found.values())
        )
        return (
            self._totals((cast(Hashable, policy), n_episodes), simulate) if is_own else simulate()
        )

    def ahead(
        self, jobs: Iterable[Callable[[], object]]
    ) -> AbstractContextManager[Callable[[], bool]]:
        """A model's functions that run as Python would gain nothing from another thread."""
        return working_ahead(jobs if self.model.is_compiled else ())

    def _once(self, key: Hashable, find: Callable[[], Any]) -> tuple[Any, float]:
        def timed() -> tuple[Any, float]:
            start = time.perf_counter()
            return find(), time.perf_counter() - start

        return self._found(key, timed)

    @cached_property
    def _solver(self) -> Solver | GridSolver:
        return solver_for(self.model, self.n_scenarios, self.seed)


class Scorer:
    """Scores policies for one objective, all on the same noise. `alpha` is the static CVaR's."""

    def __init__(
        self,
        optima: Optima,
        risk: Risk,
        objective: str = "nested",
        alpha: float = 0.99,
        n_episodes: int | None = None,
        floor: Floor | None = None,
    ) -> None:
        self._optima, self._model = optima, optima.model
        self._risk, self._objective, self._tail = risk, objective, CVaR(alpha)
        self._n_episodes = n_episodes or usual_episodes(optima.model)
        self._trade = None if floor is None else trade_for(static_measure(risk), floor)

    @property
    def best(self) -> Policy:
        if self._trade:
            return self._optima.under(self._trade)[0].accepted()
        return self._optima.find(self._objective, self._risk)[0]

    @property
    def neutral(self) -> Policy:
        return self._optima.find("nested", Mean())[0]

    @cached_property
    def ends(self) -> tuple[Scores, Scores, float]:
        """The neutral policy's scores, the best one's, and the least gap that is beyond noise."""
        (low, low_totals), (high, high_totals) = self._scored(self.neutral), self._scored(self.best)
        least = 1e-9 * abs(high[VALUES[self._objective]])
        if self._objective == "static" and self._n_episodes >= _N_BATCHES:
            risk = static_measure(self._risk)
            batches = zip(
                *(np.array_split(x, _N_BATCHES) for x in (low_totals, high_totals)), strict=True
            )
            least += 2 * np.std([risk(a) - risk(b) for a, b in batches]) / math.sqrt(_N_BATCHES - 1)
        return low, high, least

    def scores(self, policy: Policy) -> Scores:
        """`gap_closed` is the percent of the way from the neutral policy's objective to the best.

        It is NaN where that gap is too small to measure.
        """
        scores = self.own_scores(policy)
        return {"gap_closed": self.gap_closed(scores), **scores}

    def own_scores(self, policy: Policy) -> Scores:
        """Those that need no optimum."""
        return self._scored(policy)[0]

    def gap_closed(self, scores: Scores) -> float:
        if self._trade:  # A policy that breaks the floor would seem to close more.
            return math.nan
        (low, high, least), key = self.ends, VALUES[self._objective]
        return _percent(scores[key], low[key], high[key], least)

    def preparing(self) -> AbstractContextManager[Callable[[], bool]]:
        """Find the optima meanwhile. It gives a way to ask whether they are ready."""
        myopic = [lambda: self._myopic_value] if self._objective == "nested" else []
        return self._optima.ahead([lambda: self.ends, *myopic])

    def nested_value(self, policy: Policy) -> float:
        sampling = self._optima.n_scenarios, self._optima.seed
        return start_value(
            self._model, evaluate(self._model, policy, self._risk, *sampling), self._risk
        )

    def percent_optimal(self, nested_value: float) -> float:
        """NaN for a policy below the optimum where the myopic one is optimal: there is no scale."""
        best = self._solution.start_value
        percent = _percent(nested_value, self._myopic_value, best, 1e-12 * abs(best))
        return 100.0 if best - nested_value <= 1e-12 * abs(best) else percent

    def q_error(self, q: np.ndarray) -> float:
        """The root mean square error over feasible cells."""
        feasible = self._model.dynamics.allowed
        return float(np.sqrt(np.mean((q[feasible] - self._solution.q[feasible]) ** 2)))

    @property
    def _solution(self) -> Solution:
        best = self.best
        assert isinstance(best, Solution)
        return best

    @cached_property
    def _myopic_value(self) -> float:
        return self.nested_value(self._optima.find("myopic", self._risk)[0])

    def _scored(self, policy: Policy) -> tuple[Scores, np.ndarray]:
        totals = self._optima.totals(policy, self._n_episodes)
        is_static = self._objective == "static"
        value = self._static_value(policy, totals) if is_static else self.nested_value(policy)
        scores = {"mean": float(totals.mean()), "static_cvar": self._tail(totals)}
        if self._model.dynamics.outcomes and not is_static:  # Then the mean needs no sampling.
            means = evaluate(self._model, policy, Mean())
            scores["mean"] = start_value(self._model, means, Mean())
        if self._trade:
            scores["floor"] = self._trade.floor.measure(totals)
        return {VALUES[self._objective]: value, **scores}, totals

    def _static_value(self, policy: Policy, totals: np.ndarray) -> float:
        """Episodes miss the runs of bad luck that an entropic measure weighs most."""
        risk = static_measure(self._risk)
        has_recursion = isinstance(risk, Entropic | EVaR) and not self._model.real
        actions = table_if_any(self._model, policy) if has_recursion else None
        if actions is None:
            return risk(totals)
        fresh = Sampling(self._optima.seed + 1, self._optima.n_scenarios)  # Not that of planning.
        table = table_of(self._model, fresh.n_scenarios, fresh.seed, actions)
        return objective_for(risk).on_table(table, ThresholdPolicy.of_table(actions), fresh).value


def _percent(value: float, low: float, high: float, least_gap: float) -> float:
    return 100 * (value - low) / (high - low) if high - low > least_gap else math.nan
