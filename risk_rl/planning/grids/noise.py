"""A stage's draws of the noise, condensed to a few that stand for all.

A grid has too many cells for each to meet every draw. So the draws are clustered, by what they do
in a few cells, and each cluster is replaced by its most typical draw. That is always noise that can
occur, and a rare disaster gets a cluster of its own, with its true chance.
"""

import math
from functools import partial
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from risk_rl.compiling import borrow, inline, jit
from risk_rl.model import Model, batches
from risk_rl.planning.cores import in_parallel
from risk_rl.planning.stage import draw_scenarios
from risk_rl.support.checks import whole_number
from risk_rl.support.memory import require_memory

_MOST_SCREENED = 50_000  # The cells of a stage that meet its extreme draws.
_N_AT_RANDOM = 10  # The cells that meet all draws, beside those that the extremes pick.
_UNEXPLAINED = 0.01  # Clusters are split until no more of the variance lies within them,
_ENOUGH = 96  # or there are this many,
_FEWEST, _MOST = 16, 2048  # but on a small grid there are more, within these limits.
_RIDGE = 0.01  # Features that differ by less than this variance are calibrated as one,
_MOST_TILT = 0.5  # and no chance changes by more than this share.
_DRAW_COST = 200  # Condensing a draw takes as long as looking at this many outcomes.
_BYTES_PER_DRAW = 1000.0
_CLUSTER = np.dtype(
    [
        ("first", np.int64),  # Its draws are `order[first:end]`.
        ("end", np.int64),
        ("weight", np.float64),
        ("squares", np.float64),  # The weighted sum of squared distances from its centre.
        ("widest", np.int64),  # The feature that has most of that.
    ]
)
_known: WeakKeyDictionary[Model, dict[tuple, list["Scenarios"]]] = WeakKeyDictionary()


class Scenarios(NamedTuple):
    """Of one stage."""

    noise: np.ndarray  # (noise size, n)
    weights: np.ndarray


def scenarios_of(model: Model, n_scenarios: int, seed: int, work: float) -> list[Scenarios]:
    """For each stage, from the draws that any solver would make. See `count_for` on `work`."""
    n_scenarios = whole_number("n_scenarios", n_scenarios)
    require_memory(_BYTES_PER_DRAW * n_scenarios, f"{n_scenarios:,} scenarios")
    found, key = _known.setdefault(model, {}), (n_scenarios, seed, work)
    if key not in found:
        stages, n_distinct = {}, 1 if model.is_stationary else model.n_stages

        def condense_stages(part: slice) -> None:
            for t in range(part.start, part.stop):
                noise = draw_scenarios(model, t, n_scenarios, seed)
                draws = Scenarios(noise, np.ones(noise.shape[1]))
                stages[t] = condensed(model, t, draws, count_for(model, work * n_scenarios))

        in_parallel(condense_stages, n_distinct, _DRAW_COST * n_scenarios * n_distinct)
        found[key] = [stages[model.stage_at(t)] for t in range(model.n_stages)]
    return found[key]


def count_for(model: Model, work: float) -> int:
    """The fewest scenarios to keep, if all cells together can afford `work` outcomes."""
    return int(np.clip(work / math.prod(model.shape), _FEWEST, _MOST))


def condensed(model: Model, t: int, draws: Scenarios, fewest: int) -> Scenarios:
    """At least `fewest`, where there are as many that differ. Their weights add up to 1."""
    noise, weights = draws
    if len(weights) > fewest:
        features = _standardized(_effects(model, t, noise), weights)
        clusters = np.zeros(max(fewest, _ENOUGH), _CLUSTER)
        typical, weights = _cluster(features, weights, fewest, clusters)
        noise, weights = noise[:, typical], _calibrated(features[typical], weights / weights.sum())
    return Scenarios(np.ascontiguousarray(noise), weights / weights.sum())


def _calibrated(features: np.ndarray, chances: np.ndarray) -> np.ndarray:
    """A typical draw is not its cluster's mean. So tilt the chances until the means are right."""
    means = chances @ features
    centred = features - means
    covariance = centred.T @ (chances[:, None] * centred) + _RIDGE * np.eye(len(means))
    tilts = centred @ np.linalg.solve(covariance, -means)
    return chances * (1 + tilts * min(1.0, _MOST_TILT / (abs(tilts).max() or 1.0)))


def _effects(model: Model, t: int, noise: np.ndarray) -> list[np.ndarray]:
    """The noise, and each part of its outcome in some cells."""
    assert model.real
    states, actions = (coordinates.points for coordinates in model.layout.coordinates)
    effects = list(noise)
    with model.real.batch(noise) as batch:
        for cell in _probes(model, t, noise):
            state, action = divmod(cell, model.n_actions)
            _try_cell(batch, t, states[state], actions[action])
            effects += [row.copy() for row in batch.outputs if row.min() < row.max()]
    return effects


def _probes(model: Model, t: int, noise: np.ndarray) -> list[int]:
    """The cells that extreme draws hit hardest, since a disaster may lurk in few, and others."""
    assert model.real
    cells = np.flatnonzero(model.dynamics.allowed[t])
    cells = np.random.default_rng(t).permutation(cells)[:_MOST_SCREENED]
    states, actions = (coordinates.points for coordinates in model.layout.coordinates)
    rows = states[cells // model.n_actions], actions[cells % model.n_actions]

    def outcomes(draw: int) -> np.ndarray:
        assert model.real
        same_noise = np.broadcast_to(noise[:, draw], (len(cells), len(noise)))
        return np.column_stack(model.real.step_many(t, *rows, same_noise))

    usual = outcomes(0)
    extremes = {*noise.argmin(axis=1).tolist(), *noise.argmax(axis=1).tolist()}
    hardest = [abs(outcomes(draw) - usual).argmax(axis=0) for draw in sorted(extremes)]
    return cells[np.union1d(hardest, range(min(_N_AT_RANDOM, len(cells))))].tolist()


@jit
def _try_cell(batch: batches.Batch, t: int, state: np.ndarray, action: np.ndarray) -> None:
    batch = borrow(batch)
    batches.set_cell(batch, t, state, action)
    batches.apply(batch)


def _standardized(effects: list[np.ndarray], weights: np.ndarray) -> np.ndarray:
    """(draws, features), each with a mean of 0 and a variance of 1."""
    features = np.empty((len(effects), len(weights)), np.float32)
    for effect, feature in zip(effects, features, strict=True):
        _standardize(effect, weights, feature)
    return np.ascontiguousarray(features.T)


@partial(jit, fastmath={"reassoc"})
def _standardize(values: np.ndarray, weights: np.ndarray, standardized: np.ndarray) -> None:
    total = mean = squares = 0.0
    for i in range(len(values)):
        total += weights[i]
        mean += weights[i] * values[i]
    mean /= total
    for i in range(len(values)):
        squares += weights[i] * (values[i] - mean) ** 2
    scale = math.sqrt(total / squares) if squares else 0.0
    for i in range(len(values)):
        standardized[i] = (values[i] - mean) * scale


@jit
def _cluster(
    features: np.ndarray, weights: np.ndarray, fewest: int, clusters: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Halve the loosest cluster, again and again. Give each one's typical draw, and its weight."""
    order, moments = np.arange(len(weights)), np.empty((len(clusters), 2, features.shape[1]))
    clusters[0].end, n = len(order), 1
    _describe(features, weights, order, clusters[0], moments[0])
    all_squares = clusters[0].squares
    while n < len(clusters):
        loosest, within = 0, 0.0
        for i in range(n):
            within += clusters[i].squares
            if clusters[i].squares > clusters[loosest].squares:
                loosest = i
        if within == 0 or (n >= fewest and within <= _UNEXPLAINED * all_squares):
            break
        old, new = clusters[loosest], clusters[n]
        middle = _partition(features, order, old, moments[loosest, 0, old.widest])
        if middle in (old.first, old.end):  # Its draws differ only by rounding.
            old.squares = 0.0
            continue
        new.first, new.end, old.end = middle, old.end, middle
        for i in (loosest, n):
            _describe(features, weights, order, clusters[i], moments[i])
        n += 1

    typical, totals = np.empty(n, np.int64), np.empty(n)
    for i in range(n):
        typical[i] = _nearest(features, order[clusters[i].first : clusters[i].end], moments[i, 0])
        totals[i] = clusters[i].weight
    return typical, totals


@inline
def _describe(
    features: np.ndarray,
    weights: np.ndarray,
    order: np.ndarray,
    cluster: np.record,
    moments: np.ndarray,
) -> None:
    """Fill in the cluster's record, and make `moments[0]` its centre."""
    sums, squares, total = moments[0], moments[1], 0.0
    for j in range(len(sums)):
        sums[j] = squares[j] = 0.0
    for draw in order[cluster.first : cluster.end]:
        row, weight = features[draw], weights[draw]
        total += weight
        for j in range(len(sums)):
            sums[j] += weight * row[j]
            squares[j] += weight * row[j] * row[j]
    cluster.weight, cluster.squares, cluster.widest = total, 0.0, 0
    for j in range(len(sums)):
        squares[j] = max(squares[j] - sums[j] ** 2 / total, 0.0)
        sums[j] /= total
        cluster.squares += squares[j]
        if squares[j] > squares[cluster.widest]:
            cluster.widest = j


@inline
def _partition(features: np.ndarray, order: np.ndarray, cluster: np.record, cut: float) -> int:
    """Move to the front its draws whose widest feature is below the cut, and give their end."""
    middle = cluster.first
    for i in range(cluster.first, cluster.end):
        draw = order[i]
        order[i], order[middle] = order[middle], draw
        middle += features[draw, cluster.widest] < cut
    return middle


@partial(inline, forceinline=False, fastmath={"reassoc", "contract"})
def _nearest(features: np.ndarray, draws: np.ndarray, centre: np.ndarray) -> int:
    nearest, least = 0, np.inf
    for draw in draws:
        row, distance = features[draw], 0.0
        for j in range(len(centre)):
            distance += (row[j] - centre[j]) ** 2
        if distance < least:
            nearest, least = draw, distance
    return nearest
