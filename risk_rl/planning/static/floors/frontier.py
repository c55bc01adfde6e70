"""The frontier of mean against safety, explored only as far as a floor needs.

Two known points lie on either side of the floor. Planning at the slope of the line between them
finds the point that is furthest beyond that line, or shows that there is none (Aneja and Nair).
"""

import math
from functools import cached_property
from itertools import product

import numpy as np

from risk_rl.measures import Mean
from risk_rl.planning.static.floors.branching import Graph, best_actions
from risk_rl.planning.static.floors.grounds import Ground
from risk_rl.planning.static.floors.splices import Splices
from risk_rl.planning.static.floors.trades import Point, Trade
from risk_rl.planning.static.objectives import objective_for
from risk_rl.planning.thresholds import ThresholdPolicy

_MOST_MULTIPLIERS = 5  # Each cuts what can still be gained to about a quarter.
_MOST_SPLICES, _MOST_MOVES = 10, 6
_DENT = 5  # In tolerances.
# A search ends within this share of the objective, or of ten times what the frontier spans of it.
_CLOSE_ENOUGH, _SPANS = 1e-3, 10
_ROUNDING = 1e-11  # Relative.


def reaches(value: float, level: float) -> bool:
    return value >= level - _ROUNDING * abs(level)


class Frontier:
    def __init__(self, trade: Trade, ground: Ground) -> None:
        self._trade, self._ground = trade, ground
        self._planned: list[Point] = []
        self._scores: dict[int, tuple[float, float]] = {}  # A new aim retraces many old steps.

    @cached_property
    def neutral(self) -> Point:
        return self._scored(self._ground.policies(objective_for(Mean()))[0], 0.0)

    @cached_property
    def safest(self) -> Point:
        policies = self._ground.policies(objective_for(self._trade.safety))
        points = [self._scored(policy, math.inf) for policy in policies]
        self._planned += points
        most = max(point.safety for point in points)
        return max((x for x in points if reaches(x.safety, most)), key=lambda x: x.mean)

    @property
    def free(self) -> Point:
        """The best without a floor."""
        return self.safest if self._trade.is_on_mean else self.neutral

    @property
    def furthest(self) -> Point:
        """It keeps the highest floor."""
        return self.neutral if self._trade.is_on_mean else self.safest

    def best(self, level: float) -> Point:
        """That keeps a floor at this level. If none does, it is the `furthest`."""
        bounded = self._trade.bounded_at
        if reaches(bounded(self.free), level):
            return self.free
        if not reaches(bounded(self.furthest), level):
            return self.furthest
        kept, missed = self._around(level)
        while self._n_multipliers < _MOST_MULTIPLIERS and 0 < _slope(kept, missed) < math.inf:
            line, multiplier = self._line(kept, missed, level), _slope(kept, missed)
            if any(point.multiplier == multiplier for point in self._planned):
                break
            objective = self._trade.weighed(multiplier, self.safest.policy.target)
            self._planned.append(self._scored(self._ground.policies(objective)[0], multiplier))
            kept, missed = self._around(level)
            if self._line(kept, missed, level) - line <= self._tolerance(line):
                break
        objective_at, line = self._trade.objective_at, self._line(kept, missed, level)
        keeping = [x for x in (self.neutral, *self._planned) if reaches(bounded(x), level)]
        best = max(keeping, key=objective_at)
        if objective_at(best) >= line - self._tolerance(line):
            return best
        graph = self._ground.graph
        found = (
            self._branched(graph, kept, missed, level)
            if graph
            else self._spliced(kept, missed, level)
        )
        return max(best, found, key=objective_at)

    def marginal_price(self, point: Point) -> float:
        """The mean that a unit more of safety would cost: the least slope to a safer point."""
        safer = [x for x in self._planned if not reaches(point.safety, x.safety)]
        return max(min((_slope(point, x) for x in safer), default=math.inf), 0.0)

    @property
    def _n_multipliers(self) -> int:
        return sum(point.multiplier < math.inf for point in self._planned)

    def _around(self, level: float) -> tuple[Point, Point]:
        """One that keeps the floor and one that misses it, with the best line between them."""
        points, bounded = (self.neutral, *self._planned), self._trade.bounded_at
        keeping = [x for x in points if reaches(bounded(x), level)]
        missing = [x for x in points if not reaches(bounded(x), level)]
        return max(product(keeping, missing), key=lambda pair: self._line(pair[0], pair[1], level))

    def _line(self, kept: Point, missed: Point, level: float) -> float:
        """The objective, where the line between them meets the floor."""
        ends = missed, kept
        bounded, objective = (
            [*map(score, ends)] for score in (self._trade.bounded_at, self._trade.objective_at)
        )
        return float(np.interp(level, bounded, objective))

    def _tolerance(self, objective: float) -> float:
        span = self._trade.objective_at(self.free) - self._trade.objective_at(self.furthest)
        return _CLOSE_ENOUGH * min(abs(objective), _SPANS * abs(span))

    def _spliced(self, kept: Point, missed: Point, level: float) -> Point:
        """Take over runs of the other's actions. A run that would break the floor is halved."""
        trade, splices = (
            self._trade,
            Splices(kept.policy, missed.policy, self._ground.visits(kept.policy)),
        )
        line, multiplier = self._line(kept, missed, level), _slope(kept, missed)
        best, taken = kept, np.zeros(splices.n_pieces, bool)
        runs = _halves(range(splices.n_pieces))
        enough, most_scores = line - self._tolerance(line), len(self._scores) + _MOST_SPLICES
        while runs and trade.objective_at(best) < enough and len(self._scores) < most_scores:
            run, trying = runs.pop(), taken.copy()
            trying[run.start : run.stop] = True
            point = self._scored(splices.policy(trying), multiplier)
            if reaches(trade.bounded_at(point), level):
                best, taken = max(point, best, key=trade.objective_at), trying
            else:
                runs += _halves(run)
        if trade.objective_at(best) >= line - _DENT * self._tolerance(line):
            return best
        return max(best, self._moved(splices, kept, multiplier, level), key=trade.objective_at)

    def _moved(self, splices: Splices, best: Point, multiplier: float, level: float) -> Point:
        """Bisection. One large decision leaves a dent that no splice can fill."""
        trade, low, high = self._trade, 0.0, 1.0
        for _ in range(min(math.ceil(math.log2(splices.widest or 1)), _MOST_MOVES)):
            share = (low + high) / 2
            point = self._scored(splices.between(share, self._ground.allowed), multiplier)
            if reaches(trade.bounded_at(point), level):
                best, low = max(best, point, key=trade.objective_at), share
            else:
                high = share
        return best

    def _branched(self, graph: Graph, kept: Point, missed: Point, level: float) -> Point:
        trade, known = self._trade, [self._ground.totals(x.policy) for x in (kept, missed)]
        payoffs = trade.payoffs(np.where(graph.owners < 0, graph.earned, np.nan), known)
        actions = best_actions(graph, payoffs, level, trade.objective_at(kept), self._tolerance)
        if actions is None:
            return kept
        point = self._scored(graph.policy_of(actions, kept.policy), _slope(kept, missed))
        return point if reaches(trade.bounded_at(point), level) else kept

    def _scored(self, policy: ThresholdPolicy, multiplier: float) -> Point:
        if (
            key := hash((policy.actions.tobytes(), policy.earned_from.tobytes()))
        ) not in self._scores:
            totals = self._ground.totals(policy)
            self._scores[key] = Mean()(*totals), self._trade.safety(*totals)
        return Point(policy, *self._scores[key], multiplier)


def _slope(one: Point, other: Point) -> float:
    more_safety = other.safety - one.safety
    return (one.mean - other.mean) / more_safety if more_safety else math.inf


def _halves(run: range) -> list[range]:
    """With the earlier one last, to be taken first."""
    return [run[len(run) // 2 :], run[: len(run) // 2]] if len(run) > 1 else []
