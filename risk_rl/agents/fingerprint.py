"""Telling whether a saved agent belongs to an env, by what the env does and not by its code."""

import json
from typing import NamedTuple, Self
from weakref import WeakKeyDictionary

import numpy as np

from risk_rl.agents.env_arguments import digest_of, may_be_equal
from risk_rl.envs.spaces import Spaces
from risk_rl.model import Model
from risk_rl.model.dynamics import Noise
from risk_rl.stepping.lanes import Lanes
from risk_rl.support.archives import Archive
from risk_rl.support.files import Record, plain

_N_PROBES = 400
_probes: WeakKeyDictionary[Model, np.ndarray] = WeakKeyDictionary()  # A model never changes.


class Fingerprint(NamedTuple):
    """A `Model` is known by its probes, under any name, and a black box by its id and arguments."""

    black_box: bool | None  # Whether the agent stepped the env. None if it never had one.
    digests: list[dict[str, str]]  # Of the id and each argument. An env may change those it has.
    name: Record | None = None  # Files without digests have the arguments that JSON could hold.
    probes: np.ndarray | None = None  # Rows of (t, state, action, noise..., `_response`).

    @classmethod
    def of(cls, lanes: Lanes | None, black_box: bool) -> Self:
        return cls(black_box, _digests_of(lanes)) if lanes else cls(None, [])

    @classmethod
    def read(cls, archive: Archive) -> Self:
        facts, probes = archive.metadata["env"], archive.arrays.get("env_probes")
        return cls(facts.get("black_box"), facts.get("digests", []), facts.get("name"), probes)

    def facts(self, lanes: Lanes | None) -> Record:
        """To save, as is the next. `lanes` is the env that the agent has now."""
        now = [one for one in _digests_of(lanes) if one not in self.digests]
        return {"name": self.name, "black_box": self.black_box, "digests": self.digests + now}

    def arrays(self, lanes: Lanes | None) -> dict[str, np.ndarray]:
        probes = _probes_of(lanes.model) if lanes and lanes.model else self.probes
        return {} if probes is None else {"env_probes": probes}

    def require_match(self, lanes: Lanes, spaces: Spaces, has_sampler: bool) -> None:
        model = lanes.model
        if not (given := lanes.spaces).is_like(spaces):
            raise ValueError(f"the file has {spaces}, and the env has {given}")
        if any(x.layout.has_grid for x in (given, spaces)) and given.layout != spaces.layout:
            raise ValueError("the env has the same size, but other parts or grids")
        self.require_same_problem(lanes)
        if has_sampler and model and model.density is None:
            raise ValueError("the agent uses risk-directed sampling, and this model has no density")
        if self.black_box == bool(lanes.unaltered_model):
            raise ValueError(
                "one of the two is a vector env or has a wrapper that may change it, and the other "
                "is the plain Model; give an env of the same kind, or none to only predict"
            )

    def require_same_problem(self, lanes: Lanes) -> None:
        model = lanes.model
        if model and self.probes is not None and (difference := _difference(model, self.probes)):
            raise ValueError(f"the env has the same size, but {difference}")
        for now in _digests_of(lanes):
            changes = [_changes(saved, now) for saved in self.digests]
            if changes and all(changes):
                raise ValueError(f"{lanes} has another {' and '.join(changes[0])}")
            if self.name and self.name != (name := _as_json_held_it(_named(lanes))):
                raise ValueError(f"the file is for {self.name}, and the env is {name}")


def _named(lanes: Lanes) -> Record:
    """A black box's id and arguments, if it was made from an id."""
    if lanes.model or not (spec := lanes.spec):
        return {}
    return {name: x for name, x in spec.kwargs.items() if name != "render_mode"} | {"id": spec.id}


def _digests_of(lanes: Lanes | None) -> list[dict[str, str]]:
    named = _named(lanes) if lanes else {}
    return [{name: digest_of(value) for name, value in named.items()}] if named else []


def _changes(saved: dict[str, str], now: dict[str, str]) -> list[str]:
    shared = saved.keys() & now.keys()
    return [n for n in saved | now if not (n in shared and may_be_equal(saved[n], now[n]))]


def _as_json_held_it(named: Record) -> Record:
    return plain(json.loads(json.dumps(named, default=lambda _: None, skipkeys=True)))


def _probes_of(model: Model) -> np.ndarray:
    if model not in _probes:
        examples = model.dynamics.examples("transition", _N_PROBES)
        rows = [(*cell, *noise, *_response(model, cell, noise)) for *cell, noise in examples]
        _probes[model] = np.array(rows)
    return _probes[model]


def _difference(model: Model, probes: np.ndarray) -> str | None:
    """How `model` differs from the one that gave `probes`, if it does."""
    if probes.shape[1] != 7 + model.dynamics.noise_size:
        return "its noise has another size"
    cells, noise, saved = probes[:, :3].astype(int).tolist(), probes[:, 3:-4], probes[:, -4:]
    if not all(model.dynamics.allowed[tuple(cell)] for cell in cells):
        return "other actions are feasible in it"
    now = np.array(
        [_response(model, c, tuple(w)) for c, w in zip(cells, noise.tolist(), strict=True)]
    )
    agrees = np.isclose(now, saved, rtol=1e-9, atol=0) | np.isnan(now + saved)
    for name, column in zip(
        ("next states", "rewards", "terminal rewards", "density"), agrees.T, strict=True
    ):
        if not column.all():
            return f"its {name} differ"
    # numpy may change its random streams, so the noise is compared as a distribution.
    rng = np.random.default_rng(0)
    fresh = np.sort([model.dynamics.draw(cell[0], rng) for cell in cells * 4], axis=0)
    for before, after in zip(np.sort(noise, axis=0).T, fresh.T, strict=True):
        shares = [np.searchsorted(x, before, "right") / len(x) for x in (before, after)]
        if np.max(abs(shares[0] - shares[1])) > 0.2:  # By chance less than once in a billion.
            return "its noise has another distribution"
    return None


def _response(model: Model, cell: list[int], noise: Noise) -> tuple[float, ...]:
    """The next state, the reward, the terminal reward and the density."""
    t, state, action = cell
    try:
        outcome = _outcome(model, t, state, action, noise)
    except ValueError:  # A faulty model must not keep its agent from being saved.
        outcome = (-1, np.nan)
    density = model.density(t, noise) if model.density else np.nan
    return *outcome, model.terminal_reward[state], density


def _outcome(model: Model, t: int, state: int, action: int, noise: Noise) -> tuple[float, float]:
    """With a `Grid`, one number stands for all parts of the next state."""
    if not model.real:
        return model.dynamics.step(t, state, action, noise)
    states, actions = model.layout.coordinates
    after, reward = model.real.step(t, states.points[state], actions.points[action], noise)
    return float(after @ np.sqrt(1 + np.arange(len(after)))), reward
