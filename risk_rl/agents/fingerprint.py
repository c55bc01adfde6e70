"""Telling whether a saved agent belongs to an env, by what the env does and not by its code."""

import json
from typing import Any

import numpy as np

from risk_rl.envs import ModelEnv
from risk_rl.model import Model

_N_PROBES = 400


def name_of(env: Any) -> dict[str, Any] | None:
    """A black box's id and plain arguments. A Model is known by its probes, under any name."""
    spec = env.unwrapped.spec
    if spec is None or isinstance(env.unwrapped, ModelEnv):
        return None
    arguments = {key: value for key, value in spec.kwargs.items() if key != "render_mode"}
    return json.loads(json.dumps({"id": spec.id, **arguments}, default=lambda _: None))


def probe(model: Model) -> np.ndarray:
    """Rows of (t, state, action, noise..., next state, reward, terminal reward, density)."""
    examples = model._examples("transition", _N_PROBES)
    return np.array([(*cell, *noise, *_response(model, cell, noise)) for *cell, noise in examples])


def difference(model: Model, probes: np.ndarray) -> str | None:
    """How `model` differs from the one that gave `probes`, if it does."""
    if probes.shape[1] != 7 + model._noise_size:
        return "its noise has another size"
    cells, noise, saved = probes[:, :3].astype(int).tolist(), probes[:, 3:-4], probes[:, -4:]
    if not all(model._allowed[tuple(cell)] for cell in cells):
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
    fresh = np.sort([model._draw(cell[0], rng) for cell in cells * 4], axis=0)
    for before, after in zip(np.sort(noise, axis=0).T, fresh.T, strict=True):
        shares = [np.searchsorted(x, before, "right") / len(x) for x in (before, after)]
        if np.max(abs(shares[0] - shares[1])) > 0.2:  # By chance less than once in a billion.
            return "its noise has another distribution"
    return None


def _response(model: Model, cell: Any, noise: Any) -> tuple[float, ...]:
    t, state, action = cell
    try:
        outcome = model._step(t, state, action, noise)
    except ValueError:  # A faulty model must not keep its agent from being saved.
        outcome = (-1, np.nan)
    density = model.density(t, noise) if model.density else np.nan
    return *outcome, model.terminal_reward[state], density
