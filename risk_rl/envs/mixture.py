"""The arithmetic of risk-directed sampling, shared by the wrapper and the compiled learner.

Each cell (t, state, action) has a coefficient for the true density p, which is component 0, and one
for each normal of the basis. A cell is named by its flat index.
"""

from typing import Any, NamedTuple

import numpy as np

from risk_rl.compiling import inline
from risk_rl.compiling.native import bells, row_at
from risk_rl.model.calls import Handle, density, draw

FLOOR = 0.1  # The default method's least share for p, which keeps the ratio at or below 10.
_PRIOR_DRAWS = 40  # How many draws its first weights count for.


class Mixture(NamedTuple):
    """The first two are tuples, because the compiler then knows their lengths and unrolls loops."""

    floors: tuple[float, ...]  # Each component's least share; all 0 in the paper's method.
    is_whole: tuple[bool, ...]  # Whether a coordinate of the noise takes whole values only.
    normals: np.ndarray  # (horizon, normals, 3, noise size): mean, deviation and 1 / deviation.
    peaks: np.ndarray  # (horizon, normals): each normal's density at its mean.
    boxes: np.ndarray  # (horizon, 2, noise size), for step 7.
    box_steps: np.ndarray  # (horizon,): the uniform density over the Gram matrix's top eigenvalue.
    coefficients: np.ndarray  # (horizon, states, actions, 1 + normals)
    history: np.ndarray  # (horizon, states, actions, 2): the number of updates, their mean size.


class Draws(NamedTuple):
    """A batch of draws from the mixture, one in each row."""

    noise: np.ndarray
    points: np.ndarray  # The noise, with whole-valued coordinates spread out; see `propose`.
    shares: np.ndarray  # The chance that each component had.
    phi: np.ndarray  # Each component's density.
    mixed: np.ndarray  # The mixture's density.
    ratios: np.ndarray  # The likelihood ratio, p over the mixture's density.


def new_draws(n: int, width: int, n_components: int) -> Draws:
    shapes = [(n, width)] * 2 + [(n, n_components)] * 2 + [(n,)] * 2
    return Draws(*map(np.ones, shapes))


@inline
def is_paper(mixture: Mixture) -> bool:
    return mixture.floors[0] == 0


@inline
def shares_of(mixture: Mixture, cell: int, shares: np.ndarray) -> None:
    """Fill `shares` with the chance of drawing from each component."""
    theta, total = row_at(mixture.coefficients, cell, len(mixture.floors)), 0.0
    for k in range(len(theta)):
        total += theta[k]
    scale = (1 - mixture.floors[0]) / total
    for k in range(len(theta)):
        shares[k] = mixture.floors[k] + theta[k] * scale if total > 0 else 1 / len(theta)


@inline
def propose(
    model: Handle, mixture: Mixture, start: int, t_step: int, cells: Any, rng: Any, draws: Draws
) -> None:
    """Fill a row of `draws` for each of `cells`; row i is of stage start + i * t_step.

    A whole-valued coordinate is spread evenly over its unit interval, which turns the probability
    of that value into a density that normals can be compared with.
    """
    size, width, rows = len(mixture.floors), len(mixture.is_whole), range(np.uintp(len(cells)))
    for i in rows:
        shares_of(mixture, cells[i], row_at(draws.shares, i, size))

    for i in rows:
        t, shares = start + np.intp(i) * t_step, row_at(draws.shares, i, size)
        noise, point = row_at(draws.noise, i, width), row_at(draws.points, i, width)
        remaining, chosen = rng.random(), -1
        for k in range(size - 1):
            remaining -= shares[k]
            chosen += remaining >= 0
        if chosen < 0:
            draw(model, t, 0, 1, rng, noise)
            for j in range(width):
                point[j] = _spread(noise[j], mixture.is_whole[j], rng)
        else:
            normal = row_at(mixture.normals, t * (size - 1) + chosen, 3 * width)
            for j in range(width):
                point[j] = normal[j] + normal[width + j] * rng.standard_normal()
                noise[j] = np.rint(point[j]) if mixture.is_whole[j] else point[j]
    _weigh(model, mixture, start, t_step, len(cells), draws)


@inline
def ratio_at(
    model: Handle, mixture: Mixture, t: int, cell: int, noise: Any, rng: Any, spare: Draws
) -> float:
    """The likelihood ratio that `noise`, a true draw, would have had coming from the mixture."""
    shares_of(mixture, cell, row_at(spare.shares, 0, len(mixture.floors)))
    for j in range(len(mixture.is_whole)):
        spare.noise[0, j] = noise[j]
        spare.points[0, j] = _spread(noise[j], mixture.is_whole[j], rng)
    _weigh(model, mixture, t, 0, 1, spare)
    return spare.ratios[0]


@inline
def _spread(value: float, is_whole: bool, rng: Any) -> float:
    return value + rng.random() - 0.5 if is_whole else value


@inline
def _weigh(model: Handle, mixture: Mixture, start: int, t_step: int, n: int, draws: Draws) -> None:
    """Fill in the densities and ratios of the first n rows of `draws`."""
    size, width, rows = len(mixture.floors), len(mixture.is_whole), range(np.uintp(n))
    for i in rows:
        t = start + np.intp(i) * t_step
        phi, point = row_at(draws.phi, i, size), row_at(draws.points, i, width)
        for k in range(size - 1):
            normal, distance = row_at(mixture.normals, t * (size - 1) + k, 3 * width), 0.0
            for j in range(width):
                distance += ((point[j] - normal[j]) * normal[2 * width + j]) ** 2
            phi[k + 1] = distance
    for i in rows:
        bells(row_at(draws.phi, i, size), mixture.floors)
    density(model, start, t_step, n, draws.noise, draws.ratios)

    for i in rows:
        phi, shares = row_at(draws.phi, i, size), row_at(draws.shares, i, size)
        peaks = row_at(mixture.peaks, start + np.intp(i) * t_step, size - 1)
        phi[0] = draws.ratios[i]
        mixed = shares[0] * phi[0]
        for k in range(1, size):
            phi[k] *= peaks[k - 1]
            mixed += shares[k] * phi[k]
        draws.mixed[i], draws.ratios[i] = mixed, phi[0] / mixed


@inline
def adapt(mixture: Mixture, t: int, cell: int, draws: Draws, i: int, weight: float) -> None:
    """Move a cell's mixture towards weight(noise) * p(noise), given its draw in row i."""
    size, mixed = len(mixture.floors), draws.mixed[i]
    theta, history = row_at(mixture.coefficients, cell, size), row_at(mixture.history, cell, 2)
    phi, shares = row_at(draws.phi, i, size), row_at(draws.shares, i, size)
    count = history[0] = history[0] + 1
    if is_paper(mixture):  # Step 7: projected stochastic gradient descent on the squared error.
        fitted, inside = 0.0, True
        for k in range(size):
            theta[k] = weight / size if count == 1 else theta[k]
            fitted += theta[k] * phi[k]
        for j in range(len(mixture.is_whole)):
            inside &= mixture.boxes[t, 0, j] <= draws.points[i, j] <= mixture.boxes[t, 1, j]
        beta = inside * mixture.box_steps[t] * (count + 100) ** -0.6
        for k in range(size):
            theta[k] = max(theta[k] - beta * (fitted - weight * phi[0]) * phi[k] / mixed, 0.0)
    else:  # Online EM. Dividing by the mean weight frees its step from the scale of the rewards.
        weight *= draws.ratios[i]
        history[1] += (weight - history[1]) * 2 / (count + 1)
        beta = 2 * weight / ((count + _PRIOR_DRAWS) * history[1] * mixed) if weight else 0.0
        for k in range(size):
            growth = 1 + beta * ((1 - FLOOR) * phi[k] - (mixed - FLOOR * phi[0]))
            # Never quite 0, so that a component can come back when the values change.
            theta[k] = max((shares[k] - mixture.floors[k]) * growth, 1e-4)


def floors_for(is_paper: bool, n_components: int) -> tuple[float, ...]:
    return (0.0 if is_paper else FLOOR, *[0.0] * (n_components - 1))


def shares_at(mixture: Mixture, cell: tuple[int, ...]) -> np.ndarray:
    shares = np.empty(len(mixture.floors))
    shares_of(mixture, np.ravel_multi_index(cell, mixture.history.shape[:3]), shares)
    return shares
