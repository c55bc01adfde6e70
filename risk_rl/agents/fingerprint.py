"""Telling whether a saved agent belongs to an env, by what the env does and not by its code."""

import json
from typing import NamedTuple, Self

import numpy as np

from risk_rl.archives import Archive
from risk_rl.envs.model_env import Env
from risk_rl.envs.spaces import Spaces
from risk_rl.envs.stack import alterations, model_under
from risk_rl.model import Model
from risk_rl.model.dynamics import Noise

_N_PROBES = 400


class Fingerprint(NamedTuple):
    name: dict[str, object] | None  # A black box's id and plain arguments.
    black_box: bool | None  # Whether the agent stepped the env. None if it never had one.
    probes: np.ndarray | None  # Rows of (t, state, action, noise..., a Model's `_response`).

    @classmethod
    def of(cls, env: Env | None, black_box: bool) -> Self:
        if env is None:
            return cls(None, None, None)
        if model := model_under(env):  # It is known by its probes, under any name.
            examples = model.dynamics.examples("transition", _N_PROBES)
            rows = [(*cell, *noise, *_response(model, cell, noise)) for *cell, noise in examples]
            return cls(None, black_box, np.array(rows))
        return cls(_name_of(env), black_box, None)

    @classmethod
    def read(cls, archive: Archive) -> Self:
        facts = archive.metadata["env"]
        return cls(facts.get("name"), facts.get("black_box"), archive.arrays.get("env_probes"))

    def saved(self) -> tuple[dict[str, object], dict[str, np.ndarray]]:
        arrays = {} if self.probes is None else {"env_probes": self.probes}
        return {"name": self.name, "black_box": self.black_box}, arrays

    def require_match(self, env: Env, spaces: Spaces, has_sampler: bool) -> None:
        model = model_under(env)
        if (given := Spaces.of(env)) != spaces:
            raise ValueError(f"the file has {spaces}, and the env has {given}")
        if any(x.layout.has_grid for x in (given, spaces)) and given.layout != spaces.layout:
            raise ValueError("the env has the same size, but other parts or grids")
        if self.name and not model and _name_of(env) not in (None, self.name):
            raise ValueError(f"the file is for {self.name}, and the env is {_name_of(env)}")
        if has_sampler and model and model.density is None:
            raise ValueError("the agent uses risk-directed sampling, and this model has no density")
        if model and self.probes is not None and (difference := _difference(model, self.probes)):
            raise ValueError(f"the env has the same size, but {difference}")
        if self.black_box == bool(model and not alterations(env)):
            raise ValueError(
                "one of the two is a vector env or has a wrapper that may change it, and the other "
                "is the plain Model; give an env of the same kind, or none to only predict"
            )


def _name_of(env: Env) -> dict[str, object] | None:
    if (spec := env.unwrapped.spec) is None:
        return None
    arguments = {key: value for key, value in spec.kwargs.items() if key != "render_mode"}
    return json.loads(json.dumps({"id": spec.id, **arguments}, default=lambda _: None))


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
