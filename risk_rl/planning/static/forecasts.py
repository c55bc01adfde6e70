"""The recursion of `surplus`, on a model with a `Grid`.

Neighbouring points differ in what is still to come. Blending their values at equal earnings would
count that difference as luck. So each point's curve is indexed by the *forecast* surplus

    z = earned + mean still to come - target,

and the corners of a next state are blended at equal z. All curves of a stage have the same evenly
spaced z, so an outcome only shifts a curve, and the innermost loop vectorizes. Beyond its window a
curve goes on with the utility's slopes.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from risk_rl.compiling import borrow, inline, jit
from risk_rl.model import Model
from risk_rl.model.batches import Batch, apply, set_cell
from risk_rl.model.mesh import ON_A_POINT, Corners, Mesh, find_corners, mean_at
from risk_rl.planning.cores import in_parallel
from risk_rl.planning.grids.interpolation import OUTCOME_COST
from risk_rl.planning.grids.noise import Scenarios
from risk_rl.planning.static.curves import Utility
from risk_rl.planning.static.surplus import SWITCH, SurplusSolution
from risk_rl.planning.static.table import LEAST_WEIGHT

_TIE = np.float32(1e-6)  # Relative. A lead that the rounding in a float32's sum can explain.
_TINY = np.float32(1e-20)  # Smaller values become 0, since products of them would be slow.
_POINTS_PER_OUTCOME = 8  # Adding up so many takes as long as looking at a whole model's outcome.


class Window(NamedTuple):
    """At stage t, the curves are known at z = (firsts[t] + j) * spacing, for j below `n_points`."""

    firsts: np.ndarray  # (horizon + 1,) whole numbers, so that the utility bends at a point.
    spacing: float
    n_points: int

    def z(self, t: int) -> np.ndarray:
        return (self.firsts[t] + np.arange(self.n_points)) * self.spacing


class _Stage(NamedTuple):
    """Surpluses and values are in units of the spacing, which float32 holds at any scale."""

    t: int
    mesh: Mesh
    state_rows: np.ndarray
    action_rows: np.ndarray
    ranking: np.ndarray  # (states, actions): the best mean first, and -1 for what is not feasible.
    chances: np.ndarray
    weight: float  # Of its rewards.
    zeros: np.ndarray  # For each point, the earnings less the target at its curve's first z.
    next_zeros: np.ndarray
    slopes: tuple[float, float]  # Below the window, and above it.
    next_curves: np.ndarray  # (states, 3 * points + 1): see `_extended`.
    curves: np.ndarray  # (states, points), to fill, as are the actions.
    actions: np.ndarray


def solve_forecasts(
    model: Model,
    scenarios: list[Scenarios],
    utility: Utility,
    window: Window,
    mean_q: np.ndarray,
    means: np.ndarray,
) -> SurplusSolution:
    """`mean_q` is the risk-neutral Q, and `means` (horizon + 1, states) what is still to come."""
    (states, actions), spacing = model.layout.coordinates, window.spacing
    zeros = window.firsts[:, None] - means / spacing
    unit = utility.step or spacing  # Of the values.
    slopes = utility.slope_below * spacing / unit, utility.slope_above * spacing / unit
    curves = np.tile(_utility_at(utility, window.z(model.n_stages)) / unit, (model.n_states, 1))
    switches = []
    for t in reversed(range(model.n_stages)):
        ranking = np.argsort(-mean_q[t], axis=1, kind="stable")
        ranking[np.take_along_axis(mean_q[t], ranking, axis=1) == -np.inf] = -1
        stage = _Stage(
            t,
            states.mesh,
            states.points,
            actions.points,
            ranking,
            scenarios[t].weights,
            max(model.discount**t, LEAST_WEIGHT) / spacing,
            zeros[t],
            zeros[t + 1],
            slopes,
            _extended(curves, slopes),
            curves := np.empty(curves.shape, np.float32),
            np.empty(curves.shape, np.int32),
        )
        n_outcomes = ranking.size * len(stage.chances)
        work = n_outcomes * (OUTCOME_COST + window.n_points / _POINTS_PER_OUTCOME)
        in_parallel(partial(_back_up_part, model, stage, scenarios[t].noise), len(ranking), work)
        switches.append(_switches(stage, spacing))
    targets, utilities = _from_the_start(model, window, means[0], curves, slopes)
    return SurplusSolution(
        targets, unit * utilities, np.concatenate(switches[::-1]), model.n_states
    )


def _utility_at(utility: Utility, surplus: np.ndarray) -> np.ndarray:
    missed = utility.slope_below * surplus - utility.step
    return np.where(surplus < 0, missed, utility.slope_above * surplus)


def _extended(curves: np.ndarray, slopes: tuple[float, float]) -> np.ndarray:
    """With as many points again on either side, so that a shift needs no check."""
    n = curves.shape[1]
    extended = np.empty((len(curves), 3 * n + 1), np.float32)
    extended[:, n : 2 * n] = curves
    np.add(curves[:, :1], slopes[0] * np.arange(-n, 0, dtype=np.float32), extended[:, :n])
    np.add(curves[:, -1:], slopes[1] * np.arange(1, n + 2, dtype=np.float32), extended[:, 2 * n :])
    return extended


def _switches(stage: _Stage, spacing: float) -> np.ndarray:
    """Each lies halfway between two points."""
    states, points = np.nonzero(np.diff(stage.actions, axis=1, prepend=np.int32(-1)))
    switches = np.empty(len(states), SWITCH)
    switches["owner"] = stage.t * len(stage.actions) + states
    switches["surplus"] = (stage.zeros[states] + points - 0.5) * spacing
    switches["action"] = stage.actions[states, points]
    return switches


def _from_the_start(
    model: Model, window: Window, means: np.ndarray, curves: np.ndarray, slopes: tuple[float, float]
) -> tuple[np.ndarray, np.ndarray]:
    """Falling targets, and the mean of the first curves at each, over the starts."""
    mesh, (rows, chances) = model.layout.coordinates[0].mesh, model.starts
    forecasts, z = mesh.interpolate(means, rows), window.z(0)
    n_targets = window.n_points + min(math.ceil(np.ptp(forecasts) / window.spacing), 2**12)
    targets = np.linspace(forecasts.max() - z[0], forecasts.min() - z[-1], n_targets)
    blended = np.transpose([mesh.interpolate(column, rows) for column in curves.T])
    utilities = np.zeros(n_targets)
    for forecast, curve, chance in zip(forecasts, blended, chances, strict=True):
        surplus = forecast - targets
        beyond = (surplus - surplus.clip(z[0], z[-1])) / window.spacing
        straight = np.where(beyond < 0, *slopes) * beyond
        utilities += chance * (np.interp(surplus, z, curve) + straight)
    return targets, utilities


def _back_up_part(model: Model, stage: _Stage, noise: np.ndarray, states: slice) -> None:
    assert model.real
    q = np.empty(stage.curves.shape[1], np.float32)
    with model.real.batch(noise) as batch:
        _back_up(stage, batch, stage.mesh.room(), q, states.start, states.stop)


@jit
def _back_up(
    stage: _Stage, batch: Batch, corners: Corners, q: np.ndarray, first: int, end: int
) -> None:
    stage, batch, corners, q = borrow((stage, batch, corners, q))
    for state in range(first, end):
        best, actions = stage.curves[state], stage.actions[state]
        for rank, action in enumerate(stage.ranking[state]):
            if action >= 0:
                set_cell(batch, stage.t, stage.state_rows[state], stage.action_rows[action])
                apply(batch)
                _expect(stage, batch.outputs, stage.zeros[state], corners, q)
                _keep_better(q, action, rank == 0, best, actions)


@inline
def _expect(
    stage: _Stage, outcomes: np.ndarray, zero: float, corners: Corners, q: np.ndarray
) -> None:
    """Fill `q` with one action's value at each point."""
    n, straight = len(q), 0.0
    for j in range(n):
        q[j] = 0.0
    for i, chance in enumerate(stage.chances):
        n_corners = find_corners(stage.mesh, outcomes, i, ON_A_POINT, corners)
        shift = (
            zero + stage.weight * outcomes[-1, i] - mean_at(corners, n_corners, stage.next_zeros)
        )
        within = min(max(shift, -n), n)
        straight += chance * (shift - within) * stage.slopes[int(shift > 0)]
        below = int(within + n)
        share = within + n - below
        for corner in range(n_corners):
            weight = chance * corners.weights[corner]
            curve = stage.next_curves[corners.numbers[corner], below:]
            _add_between(curve, np.float32(weight * (1 - share)), np.float32(weight * share), q)
    for j in range(n):
        q[j] += np.float32(straight)


@inline
def _add_between(curve: np.ndarray, left: np.float32, right: np.float32, q: np.ndarray) -> None:
    for j in range(len(q)):
        q[j] += left * curve[j] + right * curve[j + 1]


@inline
def _keep_better(
    q: np.ndarray, action: int, is_first: bool, best: np.ndarray, actions: np.ndarray
) -> None:
    """The earlier action wins a tie."""
    for j in range(len(q)):
        value = q[j] if abs(q[j]) > _TINY else np.float32(0)
        is_better = is_first | (value - best[j] > _TIE * abs(best[j]))
        best[j] = value if is_better else best[j]
        actions[j] = np.int32(action) if is_better else actions[j]
