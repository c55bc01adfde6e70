"""The agent's file: an npz of plain arrays, one of them JSON text. See docs/formats.md."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import numpy as np

import risk_rl
from risk_rl.agents import fingerprint
from risk_rl.agents.black_box import BlackBoxPath, Episode
from risk_rl.agents.spaces import Spaces
from risk_rl.agents.stepsizes import STEPSIZES
from risk_rl.agents.tables import STATE
from risk_rl.envs import ModelEnv
from risk_rl.envs.mixture import Mixture, floors_for, is_paper
from risk_rl.files import PathLike, atomic_write, plain
from risk_rl.measures.description import describe, restore
from risk_rl.measures.measures import Risk
from risk_rl.model import Model

if TYPE_CHECKING:
    from risk_rl.agents.qbrm import QBRMAgent

Agent = TypeVar("Agent", bound="QBRMAgent")
FORMAT, FORMAT_VERSION = "risk_rl.QBRMAgent", 1


class Kept(NamedTuple):
    """What a file says of its env. An agent loaded without one keeps this, to save it again."""

    facts: dict[str, Any]
    arrays: dict[str, np.ndarray]


def settings_of(agent: "QBRMAgent") -> dict[str, Any]:
    settings, mixture = agent._settings, agent._mixture
    return {
        "risk": describe(agent.risk),
        "seed": agent._seed,
        "horizon": agent.horizon,
        "discount": settings.discount,
        "exploration": settings.exploration,
        "stepsize": {"rule": list(STEPSIZES)[agent._stepsize.kind], **asdict(agent._stepsize)},
        "quantile_bounds": settings.quantile_bounds,
        "q_bounds": settings.q_bounds,
        "watch": agent._watch,
        "sampler": mixture and ("paper" if is_paper(mixture) else "default"),
    }


def save(agent: "QBRMAgent", path: PathLike) -> None:
    env = _describe_env(agent) if agent.env else agent._kept or Kept({}, {})
    metadata = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "written_by": risk_rl.__version__,
        "settings": settings_of(agent),
        "spaces": asdict(agent._spaces),
        "rngs": [rng.bit_generator.state for rng in agent._rngs],
        "log_name": agent._log_name,
        "env": env.facts,
    }
    arrays: dict[str, Any] = {**_saved_tables(agent), "feasible": agent._feasible, **env.arrays}
    if agent._mixture:
        arrays |= {f"sampler_{name}": getattr(agent._mixture, name) for name in Mixture._fields[1:]}
    with atomic_write(path) as file:
        np.savez(file, metadata=np.array(json.dumps(plain(metadata))), **arrays)


def load(
    cls: type[Agent], path: PathLike, env: Any, risk: Risk | None, tensorboard_log: PathLike | None
) -> Agent:
    metadata, arrays = _read(path)
    env = ModelEnv(env) if isinstance(env, Model) else env
    with _blamed_on(path, "is damaged"):
        fields = metadata["spaces"].items()
        spaces = Spaces(**{k: tuple(v) if isinstance(v, list) else v for k, v in fields})  # type: ignore[arg-type]
        options: dict[str, Any] = dict(metadata["settings"], tensorboard_log=tensorboard_log)
        sampler, saved_risk, rule = (options.pop(key) for key in ("sampler", "risk", "stepsize"))
        options["stepsize"] = STEPSIZES[rule.pop("rule")](**rule)
        options["risk"] = risk or restore(saved_risk)
        kept = Kept(metadata["env"], {k: v for k, v in arrays.items() if k.startswith("env_")})
    if describe(options["risk"]) != saved_risk:
        raise ValueError(f"{path} was trained with {restore(saved_risk)!r}, not with {risk!r}")
    with _blamed_on(path, "is damaged" if env is None else "was saved for another env"):
        if env is not None:
            _match(env, spaces, kept, sampler)
        agent = cls(spaces if env is None else env, **options)
        if env is not None and kept.facts.get("black_box") == bool(agent._model):
            raise ValueError("one of the two has a wrapper that may change it; load it without env")
    with _blamed_on(path, "is damaged"):
        _fill(agent, arrays, sampler)
        for rng, state in zip(agent._rngs, metadata["rngs"], strict=True):
            rng.bit_generator.state = state
        agent._kept, agent._log_name, agent._seconds = kept, metadata["log_name"], np.nan
        if isinstance(agent._path, BlackBoxPath) and kept.facts:
            _resume_black_box(agent._path, kept)
    return agent


def _saved_tables(agent: "QBRMAgent") -> dict[str, np.ndarray]:
    names = "q visits lowest quantiles distances value policy clock totals"
    return {name: getattr(agent._tables, name) for name in names.split()}


def _describe_env(agent: "QBRMAgent") -> Kept:
    path, base = agent._path, agent.env.unwrapped
    facts: dict[str, Any] = {
        "name": fingerprint.name_of(agent.env),
        "black_box": isinstance(path, BlackBoxPath),
    }
    arrays = {"env_probes": fingerprint.probe(base.model)} if isinstance(base, ModelEnv) else {}
    if isinstance(path, BlackBoxPath):
        facts["episode"] = path.episode and vars(path.episode)
        if path.evidence:
            facts["is_stationary"] = path.evidence.is_stationary
            arrays["env_evidence"] = path.evidence.sums
    return Kept(facts, arrays)


def _match(env: Any, spaces: Spaces, kept: Kept, sampler: str | None) -> None:
    if (given := Spaces.of(env)) != spaces:
        raise ValueError(f"the file has {spaces}, and the env has {given}")
    saved_name, name = kept.facts.get("name"), fingerprint.name_of(env)
    if saved_name and name and saved_name != name:
        raise ValueError(f"the file is for {saved_name}, and the env is {name}")
    probes: Any = kept.arrays.get("env_probes")
    model: Any = getattr(env.unwrapped, "model", None)
    if sampler and isinstance(model, Model) and model.density is None:
        raise ValueError("the agent uses risk-directed sampling, and this model has no density")
    can_compare = probes is not None and isinstance(model, Model)
    if can_compare and (difference := fingerprint.difference(model, probes)):
        raise ValueError(f"the env has the same size, but {difference}")


def _fill(agent: "QBRMAgent", arrays: dict[str, np.ndarray], sampler: str | None) -> None:
    """Kernels check no index, so all that they will index with is checked here."""
    tables = agent._tables
    for name, table in _saved_tables(agent).items():
        table[...] = _array(arrays, name, table.shape, table.dtype)
    horizon, n_states, n_actions = shape = tables.q.shape
    if agent.env is None:
        agent._feasible = arrays["feasible"].astype(bool)
    allowed = np.broadcast_to(agent._feasible, shape)
    in_range = 0 <= tables.policy.min() <= tables.policy.max() < n_actions
    if not (in_range and tables.clock.min() >= 0 and tables.clock[STATE] < n_states):
        raise ValueError("its policy or its clock is out of range")
    if np.isnan(tables.q).any() or not np.isfinite(tables.value).all() or tables.visits.min() < 0:
        raise ValueError("its tables hold impossible values")
    if tables.visits[~allowed].any():
        raise ValueError("it has tried actions that are not feasible here")
    if sampler:
        _, n_normals, _, width = arrays["sampler_normals"].shape
        if agent.env and isinstance(agent.env.unwrapped, ModelEnv):
            width = agent.env.unwrapped.model._noise_size
        sizes = [(horizon, n_normals, 3, width), (horizon, n_normals), (horizon, 2, width)]
        sizes += [(horizon,), (*shape, 1 + n_normals), (*shape, 2)]
        named = zip(Mixture._fields[2:], sizes, strict=True)
        agent._mixture = Mixture(
            floors_for(sampler == "paper", 1 + n_normals),
            tuple(_array(arrays, "sampler_is_whole", (width,), bool).tolist()),
            *(_array(arrays, f"sampler_{name}", size, float) for name, size in named),
        )


def _resume_black_box(path: BlackBoxPath, kept: Kept) -> None:
    if kept.facts["episode"]:
        path.episode = Episode(**kept.facts["episode"])
        horizon, n_states, n_actions = path.tables.q.shape
        steps = np.reshape(path.episode.steps, (-1, 5))[:, :3]
        in_range = (steps >= 0) & (steps < (n_states, n_actions, n_states))
        if len(steps) >= horizon or not in_range.all():
            raise ValueError("its unfinished episode is out of range")
    if path.evidence:
        path.evidence.is_stationary = kept.facts["is_stationary"]
        path.evidence.sums = _array(kept.arrays, "env_evidence", path.evidence.sums.shape, float)


def _array(arrays: dict[str, np.ndarray], name: str, shape: tuple[int, ...], kind: Any) -> Any:
    if arrays[name].shape != shape:
        raise ValueError(f"{name} has shape {arrays[name].shape}, not {shape}")
    return arrays[name].astype(kind, order="C", casting="same_kind", copy=False)


def _read(path: PathLike) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    with open(path, "rb") as file:
        if file.read(2) != b"PK":
            raise ValueError(f"{path} is not a saved agent: it is empty, or not an npz file")
        file.seek(0)
        with _blamed_on(path, "is cut short, damaged or not a saved agent"):
            arrays = dict(np.load(file, allow_pickle=False))
            metadata = json.loads(str(arrays.pop("metadata", "{}")))
            if metadata.get("format") != FORMAT:
                raise ValueError("QBRMAgent.save did not write it")
            version = int(metadata["format_version"])
    if not 1 <= version <= FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {version}, and this risk_rl reads up to {FORMAT_VERSION}; "
            "if it comes from a newer release, upgrade risk_rl"
        )
    return metadata, arrays


@contextmanager
def _blamed_on(path: PathLike, verdict: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # zipfile, json and numpy each have their own kinds.
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise ValueError(f"{path} {verdict}: {cause}") from error
