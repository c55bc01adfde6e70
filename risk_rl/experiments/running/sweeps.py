"""Many runs at once, on local cores or on a Dask cluster."""

import hashlib
import json
import re
import sys
import tempfile
from collections.abc import Iterable, Iterator, Mapping
from concurrent.futures import BrokenExecutor
from contextlib import closing, suppress
from itertools import product
from pathlib import Path

import gymnasium as gym
from gymnasium.envs.registration import EnvSpec

from risk_rl.agents import StaticAgent
from risk_rl.experiments.running.runs import FORMAT_VERSION
from risk_rl.experiments.running.settings import Settings
from risk_rl.experiments.running.summary import plan_to_save, summarize
from risk_rl.measures.description import describe_floor
from risk_rl.measures.measures import Floor
from risk_rl.support.files import (
    PathLike,
    Record,
    claim_folder,
    plain,
    read_json,
    write_bytes,
    write_csv,
    write_json,
)
from risk_rl.support.waiting import telling

# A run's name, with its summary and files, or else with what went wrong. Workers send the
# files back, so that they need no folder in common with the caller.
Outcome = tuple[str, tuple[Record, dict[str, bytes]] | str]


@telling("sweeping")
def sweep(
    grid: Mapping[str, Iterable[object]],
    out: PathLike,
    settings: Mapping[str, object] | None = None,
    *,
    n_jobs: int = -1,
    scheduler: str | None = None,
) -> list[Record]:
    """Train an agent for each combination in `grid`, and return a row of results for each.

    Keys of `grid` and `settings` are those of a settings file, with "env.NAME" for an argument of
    the env. Each run is saved in its own folder under `out` as soon as it ends, and skipped from
    then on. Its TensorBoard log arrives with it. A failed run has status "failed" and is tried
    again next time.

    Args:
        n_jobs: Local processes, as in joblib.
        scheduler: The address of a Dask scheduler, to use its workers instead.
    """
    axes = {
        key: [v] if isinstance(v, str) or not isinstance(v, Iterable) else list(v)
        for key, v in grid.items()
    }
    if not axes or not all(axes.values()):
        raise ValueError(
            f"give values to sweep over, such as seeds 0,1,2 or weights 0.1,0.5; got {axes}"
        )
    base = Settings().with_values(settings or {})
    base.with_values({key: base.as_values().get(key) for key in axes})  # An unknown key stops all.
    rows, todo, errors = {}, {}, {}
    for values in product(*axes.values()):
        spelled = (describe_floor(x) if isinstance(x, Floor) else x for x in values)
        point = plain(dict(zip(axes, spelled, strict=True)))
        try:
            name = _name(run := base.with_values(point))
            if not Path(out, name, "summary.json").exists():
                todo[name] = run
        except ValueError as error:
            errors[name := json.dumps(point)] = str(error)
        rows[name] = {"run": name, **point}

    # results.csv is only an index of the runs, but someone else's file of that name is not ours.
    folder = claim_folder(out, ["results.csv"], overwrite=Path(out, "sweep.json").exists())
    write_json(folder / "sweep.json", {"grid": axes, "settings": base.as_values()}, FORMAT_VERSION)
    for name, outcome in _on_cluster(todo, scheduler) if scheduler else _on_cores(todo, n_jobs):
        if isinstance(outcome, str):
            errors[name] = outcome
        else:
            for stale in (folder / name).glob("*/events.out.tfevents.*"):  # Of a run cut short.
                stale.unlink()
            for file, content in outcome[1].items():
                write_bytes(folder / name / file, content)
            write_json(folder / name / "summary.json", outcome[0], FORMAT_VERSION)

    for name, row in rows.items():
        row["status"] = "failed" if name in errors else "finished"
        if name in errors:
            row["error"] = errors[name]
            continue
        summary = read_json(folder / name / "summary.json", FORMAT_VERSION, "timesteps")
        row |= (
            {"gap_closed": _gap_closed(summary)} if "optimum" in summary.get("policies", ()) else {}
        )
        row |= summary.get("policies", {}).get("agent", {})
        row |= {
            key: summary[key]
            for key in ("percent_optimal", "q_error", "timesteps")
            if key in summary
        }
        if "log" in summary:
            row["too_thin"] = summary["log"]["too_thin"]
    write_csv(folder / "results.csv", list(rows.values()), FORMAT_VERSION)
    return list(rows.values())


def _gap_closed(summary: Record) -> float | None:
    """Summaries of release 0.1.0 lack it, but have what it is made from."""
    if "gap_closed" in summary:
        return summary["gap_closed"]
    agent, best, neutral = (scores["nested_value"] for scores in summary["policies"].values())
    return 100 * (agent - neutral) / (best - neutral) if best - neutral > 1e-9 * abs(best) else None


def _name(run: Settings) -> str:
    """From the settings that are not defaults, so that a later release finds the same runs."""
    defaults = Settings().as_values()
    changed = {k: v for k, v in plain(run.as_values()).items() if v != defaults.get(k)}
    digest = hashlib.sha256(json.dumps(changed, sort_keys=True).encode()).hexdigest()[:10]
    return re.sub(r"[^\w.]+", "-", f"weight{run.weight:g}-seed{run.seed}-{digest}")


def _work(name: str, settings: Settings, spec: EnvSpec | None, folders: list[str]) -> Outcome:
    """A worker may be old, and has not seen what its caller registered or put on the path."""
    from risk_rl.agents.events import EventFile

    sys.path += [folder for folder in folders if folder not in sys.path]
    gym.registry.update({spec.id: spec} if spec else {})
    try:
        agent = settings.make_agent()
        with tempfile.TemporaryDirectory() as temporary:
            agent.tensorboard_log = folder = Path(temporary)
            if agent.model:  # The log and the summary then share them.
                agent.optima_of(agent.model, settings.scenarios)
            agent.learn(settings.n_timesteps(agent.horizon, bool(agent.model)))
            with closing(EventFile(folder / str(agent.logbook.name))) as events:
                events.hparams(name, settings.as_values())
            summary, _ = summarize(settings, agent, has_baseline=False)
            agent.save(folder / "agent.npz")
            if isinstance(agent, StaticAgent):
                plan_to_save(agent.plan, summary).save(folder / "plan.npz")
            paths = [path for path in folder.rglob("*") if path.is_file()]
            return name, (
                summary,
                {p.relative_to(folder).as_posix(): p.read_bytes() for p in paths},
            )
    except Exception as error:
        return name, f"{type(error).__name__}: {error}"


def _job(name: str, settings: Settings) -> tuple[str, Settings, EnvSpec | None]:
    with suppress(gym.error.Error):  # It is a module:attribute, or the run will say what is wrong.
        return name, settings, gym.spec(settings.env)
    return name, settings, None


def _folders() -> list[str]:
    """Where this process would look for a module:attribute."""
    return [*sys.path, str(Path.cwd())]


def _on_cores(runs: dict[str, Settings], n_jobs: int) -> Iterator[Outcome]:
    from joblib import Parallel, delayed

    left = dict(runs)
    with suppress(BrokenExecutor):
        pool = Parallel(n_jobs, return_as="generator_unordered", batch_size=1)
        for name, outcome in pool(delayed(_work)(*_job(*run), _folders()) for run in runs.items()):
            del left[name]
            yield name, outcome
    # A worker died and took the pool with it. One at a time shows which run is to blame.
    for name, settings in left.items():
        try:
            yield from Parallel(2)([delayed(_work)(*_job(name, settings), _folders())])
        except BrokenExecutor:
            yield name, "its process died; it may have crashed or run out of memory"


def _on_cluster(runs: dict[str, Settings], scheduler: str) -> Iterator[Outcome]:
    try:
        from distributed import Client, as_completed
    except ImportError:
        raise ImportError(
            "a scheduler needs Dask, which is in the extra risk_rl[cluster]; in the project's "
            "folder, run: pip install '.[cluster]'"
        ) from None

    with Client(scheduler, timeout=10, set_as_default=False) as client:
        names = {client.submit(_work, *_job(*run), [], pure=False): run[0] for run in runs.items()}
        for future in as_completed(names, loop=client.loop):
            try:
                yield future.result()
            except Exception as error:  # Its worker died, or lacks this package.
                yield names[future], f"{type(error).__name__}: {error}"
