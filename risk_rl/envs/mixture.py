"""The arithmetic of risk-directed sampling, shared by the wrapper and the compiled learner.

Each cell (t, state, action) has a coefficient for the true density p, which is component 0, and one
for each normal of the basis. `phi` below holds the components' densities at the latest draw.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from risk_rl.compiling import inline
from risk_rl.model.calls import Handle, density, draw

FLOOR = 0.1  # The default method's least share for p, which keeps the ratio at or below 10.
_PRIOR_DRAWS = 40  # How many draws its first, even weights count for.


class Mixture(NamedTuple):
    is_paper: bool
    means: np.ndarray  # (horizon, normals, noise size)
    deviations: np.ndarray
    peaks: np.ndarray  # (horizon, normals): each normal's density at its mean.
    is_whole: np.ndarray  # (noise size,): whether a coordinate takes whole values only.
    boxes: np.ndarray  # (horizon, 2, noise size), for step 7.
    box_steps: np.ndarray  # (horizon,): the uniform density over the Gram matrix's top eigenvalue.
    coefficients: np.ndarray  # (horizon, states, actions, 1 + normals)
    history: np.ndarray  # (horizon, states, actions, 2): the number of updates, their mean size.


@inline
def shares_of(mixture: Mixture, theta: np.ndarray, shares: np.ndarray) -> None:
    """Fill `shares` with the chance of drawing from each component."""
    floor, total = 0.0 if mixture.is_paper else FLOOR, 0.0
    for k in range(len(theta)):
        total += theta[k]
    scale = (1 - floor) / total
    for k in range(len(theta)):
        shares[k] = theta[k] * scale if total > 0 else 1 / len(theta)
    shares[0] += floor


@inline
def draw_from_mixture(
    model: Handle, mixture: Mixture, t: int, theta: Any, rng: Any, noise: Any, scratch: Any
) -> float:
    """Fill `noise`, and return the mixture's density there. `scratch` is rows (phi, shares, point).

    A whole-valued coordinate is spread evenly over its unit interval, which turns the probability
    of that value into a density that normals can be compared with.
    """
    phi, shares, point = scratch[0], scratch[1], scratch[2]
    shares_of(mixture, theta, shares)
    remaining, chosen = rng.random(), 0
    for k in range(len(theta) - 1):
        remaining -= shares[k]
        chosen += remaining >= 0
    if chosen == 0:
        draw(model, t, rng, noise)
        for j in range(len(noise)):
            point[j] = noise[j] + rng.random() - 0.5 if mixture.is_whole[j] else noise[j]
    else:
        for j in range(len(noise)):
            mean, deviation = mixture.means[t, chosen - 1, j], mixture.deviations[t, chosen - 1, j]
            point[j] = mean + deviation * rng.standard_normal()
            noise[j] = np.rint(point[j]) if mixture.is_whole[j] else point[j]
    phi[0] = density(model, t, noise)
    mixed = shares[0] * phi[0]
    for k in range(1, len(theta)):
        distance = 0.0
        for j in range(len(noise)):
            distance += ((point[j] - mixture.means[t, k - 1, j]) / mixture.deviations[t, k - 1, j]) ** 2
        phi[k] = mixture.peaks[t, k - 1] * math.exp(-0.5 * distance)
        mixed += shares[k] * phi[k]
    if not mixed > 0:
        raise ValueError("density is 0 at a noise that sample returned; the two must agree")
    return mixed


@inline
def adapt(
    mixture: Mixture, t: int, theta: Any, history: Any, size: float, mixed: float, scratch: Any
) -> None:
    """Move `theta` so that the mixture approaches size(noise) * p(noise), given the latest draw."""
    phi, shares, point = scratch[0], scratch[1], scratch[2]
    history[0] += 1
    count, weighted = history[0], size * phi[0] / mixed
    if mixture.is_paper:  # Step 7: projected stochastic gradient descent on the squared error.
        if count == 1:
            theta[:] = size / len(theta)
        fitted, inside = 0.0, True
        for k in range(len(theta)):
            fitted += theta[k] * phi[k]
        for j in range(mixture.boxes.shape[2]):
            inside &= mixture.boxes[t, 0, j] <= point[j] <= mixture.boxes[t, 1, j]
        beta = inside * mixture.box_steps[t] * (count + 100) ** -0.6
        for k in range(len(theta)):
            theta[k] = max(theta[k] - beta * (fitted - size * phi[0]) * phi[k] / mixed, 0.0)
    else:  # Online EM. Dividing by the mean size frees its step from the scale of the rewards.
        history[1] += (weighted - history[1]) * 2 / (count + 1)
        if weighted > 0:
            beta = 2 * weighted / ((count + _PRIOR_DRAWS) * history[1] * mixed)
            adaptive = mixed - FLOOR * phi[0]
            for k in range(len(theta)):
                # Never quite 0, so that a component can come back when the values change.
                share = (shares[k] - FLOOR * (k == 0)) * (1 / (1 - FLOOR))
                theta[k] = max(share * (1 + beta * ((1 - FLOOR) * phi[k] - adaptive)), 1e-4)



def new_scratch(mixture: Mixture) -> np.ndarray:
    return np.zeros((3, max(mixture.coefficients.shape[-1], len(mixture.is_whole))))


def shares_at(mixture: Mixture, cell: tuple[int, int, int]) -> np.ndarray:
    shares = np.empty(mixture.coefficients.shape[-1])
    shares_of(mixture, mixture.coefficients[cell], shares)
    return shares
