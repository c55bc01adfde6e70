"""Drawing from a cell's mixture of densities, with the likelihood ratio that undoes it.

Each cell (t, state, action) has a coefficient for the true density p, which is component 0, and one
for each normal of the basis. Records hold the numbers, so the compiler knows every loop's length.
"""

from typing import NamedTuple, Self

import numpy as np

from risk_rl.compiling import borrow, inline, jit
from risk_rl.model import Model
from risk_rl.model.calls import Handle, Place, density, draw
from risk_rl.sampling.adapting import METHODS, Method


class Mixture(NamedTuple):
    method: Method
    is_whole: np.ndarray  # Whether a coordinate of the noise takes whole values only.
    stages: np.ndarray  # (horizon,) records: the basis.
    cells: np.ndarray  # (horizon, states, actions) records: what has been learned.

    @classmethod
    def empty(cls, method: str, shape: tuple[int, ...], n_normals: int, width: int) -> Self:
        stage = [
            ("normals", float, (n_normals, 3, width)),  # Mean, deviation and 1 / deviation.
            ("peaks", float, (n_normals,)),  # Each normal's density at its mean.
            ("box", float, (2, width)),  # The lowest and highest noise that step 7 fits.
            ("box_step", float),  # The uniform density over the Gram matrix's top eigenvalue.
        ]
        cell = [("theta", float, (1 + n_normals,)), ("count", float), ("mean_size", float)]
        tables = np.zeros(width, bool), np.zeros(shape[0], stage), np.zeros(shape, cell)
        return cls(METHODS[method], *tables)

    def arrays(self) -> dict[str, np.ndarray]:
        """Views of all its numbers, by the names that they have in a saved agent."""
        history = self.cells.view(float).reshape(*self.cells.shape, -1)[..., -2:]
        return {
            "sampler_is_whole": self.is_whole,
            "sampler_normals": self.stages["normals"],
            "sampler_peaks": self.stages["peaks"],
            "sampler_boxes": self.stages["box"],
            "sampler_box_steps": self.stages["box_step"],
            "sampler_coefficients": self.cells["theta"],
            "sampler_history": history,
        }

    def draw_half_from_the_truth(self) -> None:
        """And the other half evenly from the basis."""
        self.cells["theta"] = 1
        self.cells["theta"][..., 0] = self.stages["peaks"].shape[1]

    def shares(self, place: tuple[int, ...]) -> np.ndarray:
        """The chance of drawing from each component in a cell."""
        drawn = new_draws(1, len(self.is_whole), self).view(np.recarray)[0]
        _share_out(self.method.floor, self.cells.view(np.recarray)[place], drawn)
        return drawn.shares

    def effective_share(self, model: Model) -> float:
        """The effective sample size of fresh draws, as a share, in cells as often as visited."""
        rng, visits = np.random.default_rng(0), self.cells["count"].ravel() + 1e-9
        cells = rng.choice(visits.size, 20, p=visits / visits.sum())
        draws = new_draws(20 * 100, len(self.is_whole), self).reshape(20, 100)
        with model.dynamics.compiled("sample", "density") as handle:
            for *place, some in zip(*np.unravel_index(cells, self.cells.shape), draws, strict=True):
                propose_many(self, handle, tuple(place), rng, some)
        return draws["ratio"].mean() ** 2 / np.mean(draws["ratio"] ** 2)

    @property
    def name(self) -> str:
        return next(name for name, kind in METHODS.items() if type(kind) is type(self.method))


def new_draws(n: int, width: int, mixture: Mixture | None) -> np.ndarray:
    """Room for n draws of noise with `width` coordinates."""
    components = mixture.cells.dtype["theta"].shape if mixture else (1,)
    fields = [
        ("noise", float, (width,)),
        ("point", float, (width,)),  # The noise, with whole-valued coordinates spread out.
        ("shares", float, components),  # The chance that each component had.
        ("phi", float, components),  # Each component's density.
        ("mixed", float),  # The mixture's density.
        ("ratio", float),  # The likelihood ratio: p over the mixture's density.
    ]
    return np.zeros(n, fields)


@inline
def propose(
    mixture: Mixture, model: Handle, place: Place, rng: np.random.Generator, drawn: np.record
) -> None:
    """Fill `drawn` from the mixture of the cell at `place`, as far as its true density."""
    _share_out(mixture.method.floor, mixture.cells[place], drawn)
    remaining, chosen = rng.random(), 0
    for k in range(len(drawn.shares) - 1):
        remaining -= drawn.shares[k]
        chosen += remaining >= 0
    if chosen == 0:
        draw(model, place[0], rng, drawn.noise)
        _spread(mixture, rng, drawn)
    else:
        normals = mixture.stages[place[0]].normals
        for j in range(len(drawn.point)):
            point = normals[chosen - 1, 0, j] + normals[chosen - 1, 1, j] * rng.standard_normal()
            drawn.point[j], drawn.noise[j] = point, np.rint(point) if mixture.is_whole[j] else point
    drawn.phi[0] = density(model, place[0], drawn.noise)


@inline
def ratio_of_true_draw(
    mixture: Mixture, model: Handle, place: Place, rng: np.random.Generator, drawn: np.record
) -> float:
    """The likelihood ratio that `drawn.noise` would have had, coming from the mixture."""
    _share_out(mixture.method.floor, mixture.cells[place], drawn)
    _spread(mixture, rng, drawn)
    drawn.phi[0] = density(model, place[0], drawn.noise)
    return weigh(mixture, place[0], drawn)


@inline
def adapt(mixture: Mixture, place: Place, drawn: np.record, size: float) -> None:
    """Step 7 of Algorithm 2: move a cell's mixture towards size(noise) * p(noise)."""
    cell = mixture.cells[place]
    cell.count += 1
    mixture.method.adapt(mixture.stages[place[0]], cell, drawn, size)


@jit
def propose_many(
    mixture: Mixture, model: Handle, place: Place, rng: np.random.Generator, draws: np.ndarray
) -> None:
    mixture, model, rng, draws = borrow((mixture, model, rng, draws))
    for i in range(len(draws)):
        propose(mixture, model, place, rng, draws[i])
        weigh(mixture, place[0], draws[i])


@jit
def adapt_many(mixture: Mixture, places: np.ndarray, draws: np.ndarray, sizes: np.ndarray) -> None:
    for i in range(len(sizes)):
        adapt(mixture, (places[i, 0], places[i, 1], places[i, 2]), draws[i], sizes[i])


@inline
def _share_out(floor: float, cell: np.record, drawn: np.record) -> None:
    theta, shares, total = cell.theta, drawn.shares, 0.0
    for k in range(len(theta)):
        total += theta[k]
    for k in range(len(theta)):
        shares[k] = theta[k] * ((1 - floor) / total) if total > 0 else (1 - floor) / len(theta)
    shares[0] += floor


@inline
def _spread(mixture: Mixture, rng: np.random.Generator, drawn: np.record) -> None:
    """Spread evenly over its unit interval, a whole value has a density, as the normals do."""
    for j in range(len(drawn.point)):
        drawn.point[j] = drawn.noise[j] + (rng.random() - 0.5 if mixture.is_whole[j] else 0.0)


@inline
def weigh(mixture: Mixture, t: int, drawn: np.record) -> float:
    """Fill in the other densities, and give the likelihood ratio."""
    stage, phi = mixture.stages[t], drawn.phi
    for k in range(len(stage.peaks)):
        distance = 0.0
        for j in range(len(drawn.point)):
            distance += ((drawn.point[j] - stage.normals[k, 0, j]) * stage.normals[k, 2, j]) ** 2
        phi[k + 1] = distance
    for k in range(len(stage.peaks)):
        phi[k + 1] = stage.peaks[k] * _bell(phi[k + 1])
    mixed = 0.0
    for k in range(len(phi)):
        mixed += drawn.shares[k] * phi[k]
    drawn.mixed, drawn.ratio = mixed, phi[0] / mixed
    return drawn.ratio


@inline
def _bell(square: float) -> float:
    """exp(-square / 2), to 12 digits below 100. Calls to exp slow learning by a tenth."""
    x = min(square, 1200.0) * (-1 / 2048)
    y = 1 + x * (1 + x * (1 / 2 + x * (1 / 6 + x * (1 / 24 + x * (1 / 120 + x * (1 / 720))))))
    for _ in range(10):
        y *= y
    return y
