"""The best expected utility of the total less a target, for all targets in one recursion.

With the surplus y = earned - target beside the state, that is an ordinary dynamic program:

    W_T(s, y) = utility(y)
    Q_t(s, y, a) = E[W_{t+1}(next state, y + reward)]
    W_t(s, y) = max over a of Q_t(s, y, a)

Rewards are discounted to t = 0. An episode starts at y = -target, so W_0 scores every target.
Each W_t(s, .) is one of the `curves`. To find it, `points` says where Q can bend, Q is computed
there, and `envelope` takes the maximum. Where actions tie, the one with the better mean is taken.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from risk_rl.compiling import borrow, helper, inline, jit
from risk_rl.planning.cores import in_parallel
from risk_rl.planning.static.caution import Caution, standard_error
from risk_rl.planning.static.curves import (
    PIECE,
    VERTEX,
    Utility,
    connect,
    evaluate_curve,
    utility_vertices,
)
from risk_rl.planning.static.envelope import upper_envelope
from risk_rl.planning.static.points import OVERSAMPLING, Node, choose_points, count_kinks
from risk_rl.planning.static.table import Table, entries_at, reward_at, row_at, weight_at
from risk_rl.planning.thresholds import ThresholdPolicy
from risk_rl.support.memory import require_memory

# From this surplus on, the (t, state) numbered `owner` takes this action.
SWITCH = np.dtype([("owner", np.int64), ("surplus", np.float64), ("action", np.int64)])
_SCREENING = 4  # Actions are screened on this many times fewer points.
_LEAST_CLAIM = 0.2  # Of an action that is best anywhere. A whole curve spans about 12 in log-odds.
_POINT_COST = 100  # Choosing and keeping a point takes as long as this many outcomes do at it.
_WORK_NANOSECONDS = 3  # For one outcome at one point.
_WORTH_SPLITTING = 3e6  # The nanoseconds in a stage, to give it threads.
_MOST_TARGETS = 2**16


class Recursion(NamedTuple):
    table: Table
    utility: Utility
    caution: Caution
    n_points: int  # For each curve.
    ranking: np.ndarray  # (horizon, states, actions): the actions, with the best mean first.
    curves: np.ndarray  # (2, states + 1, room) pieces: W at even t, and at odd t.
    sizes: np.ndarray  # (2, states + 1): the pieces in each.


class Scratch(NamedTuple):
    """One thread's room to work in."""

    claims: np.ndarray  # Each action's claim on the points. One with none is not considered.
    actions: np.ndarray  # Those that are considered, by rank. Each has a row of the next three.
    values: np.ndarray  # Q at each point.
    squares: np.ndarray  # The mean square of what Q is the mean of.
    scores: np.ndarray  # Under caution, Q with the standard errors that choosing adds.
    pooled: np.ndarray  # At each point, the variance over these actions' outcomes.
    outcome: np.ndarray  # At each point, the value after one outcome.
    kinks: np.ndarray
    points: np.ndarray
    vertices: np.ndarray


class SurplusSolution(NamedTuple):
    targets: np.ndarray  # Falling, and such that `utilities` is linear between them.
    utilities: np.ndarray  # The best expected utility of the total less each target.
    switches: np.ndarray
    n_states: int

    def policy_for(self, target: float) -> ThresholdPolicy:
        owners, surplus, actions = (self.switches[name] for name in ("owner", "surplus", "action"))
        return ThresholdPolicy.of_entries(self.n_states, owners, surplus + target, actions, target)


def work_per_point(table: Table) -> np.ndarray:
    """For each stage, in outcomes looked at."""
    return table.n_outcomes + _POINT_COST * np.count_nonzero(table.allowed.any(axis=2), axis=1)


def points_within(table: Table, work: float) -> int:
    """The most that each curve can have, if the whole recursion is to take this much work."""
    return int(work / (work_per_point(table).sum() + 1))  # An empty table takes none.


def solve_surplus(
    table: Table, utility: Utility, caution: Caution, n_points: int, mean_scores: np.ndarray
) -> SurplusSolution:
    """`mean_scores` (horizon, states, actions) is the risk-neutral Q, which breaks ties."""
    horizon, n_states, _ = table.allowed.shape
    shape = 2, n_states + 1, 2 * n_points  # The crossings of actions add to a curve's points.
    require_memory(PIECE.itemsize * np.prod(shape, dtype=float), "the plan's values")
    ranking = np.argsort(-mean_scores, axis=2, kind="stable")
    curves, sizes = np.empty(shape, PIECE), np.empty(shape[:2], np.int64)
    recursion = Recursion(table, utility, caution, n_points, ranking, curves, sizes)
    found = []

    def back_up(stages: range, states: slice) -> None:
        limits = stages.start, stages.stop, states.start, states.stop
        found.append(_back_up(recursion, _scratch_for(recursion), *limits))

    _fill_with_utility(curves, sizes, utility)
    work = _WORK_NANOSECONDS * n_points * work_per_point(table)
    if work.max() < _WORTH_SPLITTING:
        back_up(range(horizon), slice(0, n_states))
    else:
        for t in reversed(range(horizon)):
            in_parallel(partial(back_up, range(t, t + 1)), n_states, work[t])
    switches = np.concatenate(found)
    switches = switches[np.argsort(switches["owner"], kind="stable")]
    return SurplusSolution(*_from_the_start(recursion), switches, n_states)


def _scratch_for(recursion: Recursion) -> Scratch:
    n_actions, n_points = recursion.table.allowed.shape[2], recursion.n_points + 1
    return Scratch(
        claims=np.empty(n_actions),
        actions=np.empty(n_actions, np.int64),
        values=np.empty((n_actions, n_points)),
        squares=np.empty((n_actions, n_points)),
        scores=np.empty((n_actions, n_points)),
        pooled=np.empty(n_points),
        outcome=np.empty(n_points),
        kinks=np.empty(OVERSAMPLING * n_points),
        points=np.empty(OVERSAMPLING * n_points),
        vertices=np.empty((n_actions + 1) * n_points, VERTEX),
    )


def _from_the_start(recursion: Recursion) -> tuple[np.ndarray, np.ndarray]:
    """The targets at which W_0 bends, and its mean over the starting states at each."""
    initial, curves, sizes = recursion.table.initial, recursion.curves[0], recursion.sizes[0]
    kinks = [curves[state, : sizes[state] - 1]["end"] for state in np.flatnonzero(initial)]
    points = np.unique(np.concatenate(kinks))
    if len(points) > _MOST_TARGETS:
        points = points[np.linspace(0, len(points) - 1, _MOST_TARGETS).astype(int)]
    return -points, _mean_of_curves(curves, initial, points)


@jit
def _back_up(
    recursion: Recursion,
    scratch: Scratch,
    first_t: int,
    end_t: int,
    first_state: int,
    end_state: int,
) -> np.ndarray:
    """Find the curves of these stages and states, and return their switches."""
    recursion, scratch = borrow((recursion, scratch))
    table, curves, sizes = recursion.table, recursion.curves, recursion.sizes
    switches, n_switches = np.empty(0, SWITCH), 0
    for t in range(end_t - 1, first_t - 1, -1):
        now, later = t % 2, (t + 1) % 2
        for state in range(first_state, end_state):
            place = Node(table, t, state, weight_at(table, t), curves[later], sizes[later])
            vertices = scratch.vertices[: _solve_state(recursion, place, scratch)]
            switches = _with_room(switches, n_switches + len(vertices))
            owner = t * table.allowed.shape[1] + state
            n_switches += _note_switches(vertices, owner, switches[n_switches:])
            sizes[now, state] = connect(vertices, recursion.utility, curves[now, state])
    return switches[:n_switches]


@helper
def _solve_state(recursion: Recursion, place: Node, scratch: Scratch) -> int:
    """Write the vertices of its curve, and count them."""
    claims, n_allowed = scratch.claims, 0
    for action in range(len(claims)):
        claims[action] = place.table.allowed[place.t, place.state, action]
        n_allowed += int(claims[action])
    if n_allowed == 0:  # The episode ends here.
        scratch.vertices[0].action = scratch.vertices[1].action = 0
        return utility_vertices(recursion.utility, scratch.vertices)
    n_points = recursion.n_points
    if n_allowed > 2 and count_kinks(place, claims) > n_points:
        # A coarse pass first, so that no point and no time goes to an action that is never best.
        n_coarse = min(max(n_points // _SCREENING, n_allowed), n_points)
        n_vertices = _maximize(recursion, place, n_coarse, scratch)
        spare_curve = recursion.curves[place.t % 2, place.state]
        _claim_for_the_best(scratch.vertices[:n_vertices], recursion.utility, spare_curve, claims)
    return _maximize(recursion, place, n_points, scratch)


@partial(helper, forceinline=False)
def _maximize(recursion: Recursion, place: Node, n_wanted: int, scratch: Scratch) -> int:
    """Write the vertices of max Q, over the actions that have a claim, and count them."""
    n_points = choose_points(place, scratch.claims, n_wanted, scratch.kinks, scratch.points)
    points, n_actions = scratch.points[:n_points], 0
    for action in recursion.ranking[place.t, place.state]:
        if scratch.claims[action]:
            scratch.actions[n_actions] = action
            n_actions += 1
    actions = scratch.actions[:n_actions]
    for row, action in enumerate(actions):
        _expect(place, action, points, scratch.values[row], scratch.squares[row], scratch.outcome)
    scores = scratch.values
    if recursion.caution.choosing:
        _add_caution(recursion.caution, place, actions, n_points, scratch)
        scores = scratch.scores
    return upper_envelope(actions, points, scores, scratch.values, scratch.vertices)


@inline
def _expect(
    place: Node,
    action: int,
    points: np.ndarray,
    means: np.ndarray,
    squares: np.ndarray,
    outcome: np.ndarray,
) -> None:
    """At each point, the mean and the mean square of the next value. The mean is Q."""
    table = place.table
    for j in range(len(points)):
        means[j] = squares[j] = 0.0
    for entry in entries_at(table, place.t, place.state, action):
        reward = place.weight * reward_at(table, place.t, entry)
        evaluate_curve(place.next_curves[table.next_states[entry]], points, reward, outcome)
        chance = table.probabilities[entry]
        for j in range(len(points)):
            means[j] += chance * outcome[j]
            squares[j] += chance * outcome[j] ** 2


@inline
def _add_caution(
    caution: Caution, place: Node, actions: np.ndarray, n_points: int, scratch: Scratch
) -> None:
    """Fill in the scores, and add to the values the standard errors that are carried back."""
    values, squares, scores = scratch.values, scratch.squares, scratch.scores
    pooled, table = scratch.pooled, place.table
    all_counts = 0.0
    for j in range(n_points):
        pooled[j] = 0.0
    for row, action in enumerate(actions):
        count = table.counts[row_at(table, place.t, place.state, action)]
        all_counts += count
        for j in range(n_points):
            pooled[j] += count * (squares[row, j] - values[row, j] ** 2)
    prior = place.weight * caution.prior_deviation
    for row, action in enumerate(actions):
        count = table.counts[row_at(table, place.t, place.state, action)]
        for j in range(n_points):
            variance = squares[row, j] - values[row, j] ** 2
            error = standard_error(count, variance, pooled[j] / all_counts, prior)
            scores[row, j] = values[row, j] + caution.choosing * error
            values[row, j] += caution.carried * error


@helper
def _claim_for_the_best(
    vertices: np.ndarray, utility: Utility, curve: np.ndarray, claims: np.ndarray
) -> None:
    """Each action's claim becomes the importance of the kinks at which it is best."""
    for action in range(len(claims)):
        claims[action] = 0.0
    for vertex in vertices:
        claims[vertex.action] = _LEAST_CLAIM
    so_far = 0.0
    for i in range(connect(vertices, utility, curve) - 1):
        claims[vertices[i].action] += curve[i].importance_so_far - so_far
        so_far = curve[i].importance_so_far


@inline
def _note_switches(vertices: np.ndarray, owner: int, switches: np.ndarray) -> int:
    n = 0
    for vertex in vertices:
        if n == 0 or vertex.action != switches[n - 1].action:
            switches[n].owner = owner
            switches[n].surplus = vertex.surplus
            switches[n].action = vertex.action
            n += 1
    return n


@helper
def _with_room(switches: np.ndarray, size: int) -> np.ndarray:
    if size <= len(switches):
        return switches
    larger = np.empty(2 * size, SWITCH)
    for i in range(len(switches)):
        larger[i] = switches[i]
    return larger


@jit
def _fill_with_utility(curves: np.ndarray, sizes: np.ndarray, utility: Utility) -> None:
    """It is W after the last stage, and at every stage for an episode that has ended."""
    vertices = np.empty(2, VERTEX)
    for parity, state in np.ndindex(sizes.shape):
        n_vertices = utility_vertices(utility, vertices)
        sizes[parity, state] = connect(vertices[:n_vertices], utility, curves[parity, state])


@jit
def _mean_of_curves(curves: np.ndarray, chances: np.ndarray, points: np.ndarray) -> np.ndarray:
    means, values = np.zeros(len(points)), np.empty(len(points))
    for state, chance in enumerate(chances):
        if chance:
            evaluate_curve(curves[state], points, 0.0, values)
            for j in range(len(points)):
                means[j] += chance * values[j]
    return means
