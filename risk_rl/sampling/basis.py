"""The densities that risk-directed sampling mixes with the true one."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from risk_rl.model import Model
from risk_rl.sampling.mixture import Mixture, new_draws, propose_many
from risk_rl.support.memory import require_memory

_TAIL = 0.03  # The share of the pilot sample that one derived normal is fitted to.
_WIDENING = 1.8  # So that it also reaches rarer noise, and back towards the centre.


@dataclass(frozen=True, eq=False)
class Basis:
    """Normal densities with independent coordinates. The true density is always added, first.

    Attributes:
        means: (components, noise size), or (horizon, components, noise size).
        deviations: Positive, and broadcast to the shape of `means`.
        box: (lowest, highest) noise over which the paper's step 7 measures its fit. By default it
            spans a sample of the noise.
    """

    means: ArrayLike
    deviations: ArrayLike
    box: ArrayLike | None = None


def build_mixture(model: Model, basis: Basis | None, method: str) -> Mixture:
    """The starting mixture of every cell. A pilot sample tells what the noise is like."""
    n_normals = (
        2 * model.dynamics.noise_size if basis is None else np.atleast_2d(basis.means).shape[-2]
    )
    require_memory(8.0 * math.prod(model.shape) * (n_normals + 3), "the sampler's weights")
    rng, n_draws = np.random.default_rng(0), int(np.clip(500_000 // model.n_stages, 2_000, 20_000))
    wholes, boxes, tails = [], [], []
    for t in range(model.n_stages):
        pilot = model.dynamics.draw_many(t, rng, n_draws)
        if not np.isfinite(pilot).all():
            raise ValueError(f"at t={t}: sample must return finite numbers")
        wholes.append((pilot % 1 == 0).all(axis=0))
        boxes.append((pilot.min(axis=0) - wholes[-1] / 2, pilot.max(axis=0) + wholes[-1] / 2))
        tails.append(_tail_normals(pilot, wholes[-1]))
    basis = basis or Basis(*np.swapaxes(tails, 0, 1))
    means, deviations = _normals_of(basis, model.n_stages, model.dynamics.noise_size)
    _, n_normals, width = means.shape

    mixture = Mixture.empty(method, model.shape, n_normals, width)
    mixture.is_whole[:] = np.all(wholes, axis=0)
    mixture.stages["normals"] = np.stack([means, deviations, 1 / deviations], axis=2)
    mixture.stages["peaks"] = 1 / np.prod(math.sqrt(2 * math.pi) * deviations, axis=-1)
    mixture.stages["box"] = boxes if basis.box is None else basis.box
    theta = np.append(mixture.method.first_weight, np.ones(n_normals))
    mixture.cells["theta"] = theta / theta.sum()
    for t in range(model.n_stages):
        _calibrate(model, mixture, t, rng, n_draws)
    return mixture


def _normals_of(basis: Basis, horizon: int, width: int) -> tuple[np.ndarray, np.ndarray]:
    """Means and deviations, each (horizon, components, width)."""
    means, deviations = np.array(basis.means, float), np.array(basis.deviations, float)
    has_shape = means.ndim in (2, 3) and means.shape[-1] == width and means.size
    if not (has_shape and np.isfinite(means).all()):
        raise ValueError(
            f"the basis' means must be finite, of shape (components, {width}), got {means}"
        )
    if not (np.isfinite(deviations) & (deviations > 0)).all():
        raise ValueError(f"the basis' deviations must be positive, got {deviations}")
    shape = (horizon, *means.shape[-2:])
    return np.broadcast_to(means, shape), np.broadcast_to(deviations, shape)


def _tail_normals(noise: np.ndarray, is_whole: np.ndarray) -> tuple[list, list]:
    """A normal on each end of each coordinate of `noise` (draws, width): means and deviations.

    Nothing says yet which end does harm. Each cell finds that out as it learns its weights.
    """
    means, deviations, n = [], [], int(_TAIL * len(noise))
    least = np.where(is_whole, 0.4, 0.02 * noise.std(axis=0) + 1e-12)
    for j, column in enumerate(noise.T):
        order = np.argpartition(column, (n, -n))
        for end in (noise[order[:n]], noise[order[-n:]]):
            spread = end.std(axis=0)
            spread[j] *= _WIDENING
            means.append(end.mean(axis=0))
            deviations.append(np.maximum(spread, least))
    return means, deviations


def _calibrate(model: Model, mixture: Mixture, t: int, rng: np.random.Generator, n: int) -> None:
    """Check that `density` describes `sample`, and scale step 7 to the basis' Gram matrix."""
    draws, (low, high) = new_draws(n, len(mixture.is_whole), mixture), mixture.stages["box"][t]
    with model.dynamics.compiled("sample", "density") as handle:
        propose_many(mixture, handle, (t, 0, 0), rng, draws)
    _check_density(t, model.dynamics.draw_many(t, rng, n), draws["noise"], draws["ratio"])
    inside = ((draws["point"] >= low) & (draws["point"] <= high)).all(axis=1)
    gram = (draws["phi"].T * (inside / draws["mixed"])) @ draws["phi"] / n
    mixture.stages["box_step"][t] = 1 / max(np.linalg.eigvalsh(gram)[-1], 1e-300)


def _check_density(t: int, true_noise: np.ndarray, noise: np.ndarray, ratios: np.ndarray) -> None:
    """Weighted by their ratios, the draws must fall below a few marks as often as true ones."""
    marks = np.quantile(true_noise, (0.01, 0.1, 0.5, 0.9, 0.99), axis=0, method="lower")
    for j, mark in [(0, np.inf), *((j, mark) for row in marks for j, mark in enumerate(row))]:
        weighted, true = ratios * (noise[:, j] <= mark), true_noise[:, j] <= mark
        if mark < np.inf and true.mean() > 0.5:  # An upper tail is measured best from its own side.
            weighted, true = ratios - weighted, ~true
        error = math.sqrt((weighted.var() + true.var()) / len(true))
        if not abs(weighted.mean() - true.mean()) <= 6 * error + 1e-3:
            raise ValueError(
                f"at t={t}: density does not describe sample, as it gives {weighted.mean():.3f} to "
                f"an event of probability {true.mean():.3f}. It must integrate to 1 and be 0 where "
                "noise cannot occur, and each coordinate must be continuous or whole-valued"
            )
