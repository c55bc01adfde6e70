"""How much of the mean does a policy give up, and for how much less tail?"""

import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from risk_rl.agents import StaticAgent
from risk_rl.agents.base import Agent
from risk_rl.envs.stack import Problem
from risk_rl.experiments.comparing.entries import (
    BASELINES,
    BLACK_BOX_BASELINES,
    NEED_A_MODEL,
    NEUTRAL,
    TWIN,
    Entry,
    EntryMaker,
    check_baselines,
    needing_twins,
)
from risk_rl.experiments.comparing.grid_notes import note_on_points, notes_on_edges
from risk_rl.experiments.comparing.results import Results, balance
from risk_rl.experiments.comparing.scores import Result, score
from risk_rl.experiments.comparing.task import Task
from risk_rl.experiments.reporting import report
from risk_rl.measures import MeanCVaR
from risk_rl.measures.measures import Risk, stage_terms, strictest_alpha
from risk_rl.planning.grids.coarser import require_grid
from risk_rl.planning.nested import optimum
from risk_rl.planning.optimality import Optima
from risk_rl.planning.policies import Policy
from risk_rl.planning.rollouts import totals_of
from risk_rl.stepping.lanes import Lanes
from risk_rl.support.checks import Default, number_in, whole_number
from risk_rl.support.files import PathLike, claim_folder, write_csv, write_text

if TYPE_CHECKING:
    import pandas as pd

FILES = ("results.csv", "report.html")
_NESTED_WEIGHTS, _STATIC_WEIGHTS = (0.05, 0.1, 0.2, 0.5, 1.0), (0.2, 0.4, 0.6, 0.8, 1.0)
_EPISODES = Default(200_000)


class Comparison(Results):
    """Results by policy name. Printed or shown in a notebook, it gives its advice and its table."""

    def save(self, folder: PathLike, overwrite: bool = False) -> Path:
        """Write results.csv and report.html, and return the report's path."""
        folder = claim_folder(folder, FILES, overwrite)
        write_csv(folder / "results.csv", self.rows())
        write_text(folder / "report.html", report.report_page(self))
        return folder / "report.html"

    def to_frame(self) -> "pd.DataFrame":
        """The rows of results.csv, indexed by policy."""
        import pandas as pd

        return pd.DataFrame(self.rows()).set_index("policy")

    def __repr__(self) -> str:
        return report.text(self)

    def _repr_html_(self) -> str:
        return report.view(self)


def compare(
    env: Problem,
    policies: Mapping[str, Policy] | None = None,
    risk: Risk = MeanCVaR(),  # noqa: B008 (immutable)
    *,
    baselines: Iterable[str] = BASELINES,
    nested_weights: Iterable[float] = _NESTED_WEIGHTS,
    static_weights: Iterable[float] = _STATIC_WEIGHTS,
    min_mean: float | None = None,
    timesteps: int | None = None,
    baseline_timesteps: int = 200_000,
    n_episodes: int = _EPISODES,
    n_scenarios: int = 50_000,
    seed: int = 0,
    tensorboard_log: PathLike | None = None,
    progress: Callable[[str], object] = lambda name: None,
    horizon: int | None = None,
    discount: float | None = None,
    name: str | None = None,
    check_grid: bool = False,
) -> Comparison:
    """Score `policies`, baselines and the frontier of an env or `Model` on the same fresh noise.

    A black box is rolled out, by default 10,000 times. It has no baselines or frontiers that need a
    model, but a `StaticAgent` among the policies gives it a static frontier.

    On a log's model, the scores are estimates for the world that the log came from, by
    cross-validation. A policy that was trained on that log beforehand is marked `in_sample`.

    Args:
        policies: By name: whatever `simulate` takes. An untrained agent is trained first, as
            Q-learning is, for `timesteps`: by default a million iterations, or steps of a black
            box.
        risk: Gives the nested value, and the alpha of VaR, static CVaR and the frontier.
        baselines: From "optimum", "q-learning", "myopic", "random", "dqn" and "ppo". The last two
            train for `baseline_timesteps`. The hedging env also has "delta", by default too.
            A `DeepAgent` brings "twin": the same algorithm and budget, for the mean.
        nested_weights, static_weights: The tail's share at each point of the two frontiers.
        min_mean: Search for the most cautious static plan that keeps this mean, and recommend the
            safest policy that does.
        progress: Called with each policy's name before its work starts.
        horizon, discount: For a black box. By default the first agent's, or its time limit and 1.
        name: What the report calls the problem. By default its id.
        check_grid: Also solve on half as many points of each `Grid`, to say whether more would pay.
    """
    if not isinstance(policies, Mapping | None):
        raise TypeError(
            f'policies must map names to policies, like {{"mine": agent}}, got {policies!r}'
        )
    agents = [policy for policy in (policies or {}).values() if isinstance(policy, Agent)]
    lanes = Lanes(env)
    if agents and not lanes.model:
        horizon = agents[0].horizon if horizon is None else horizon
        discount = agents[0].discount if discount is None else discount
    task, planner = (
        Task(lanes, horizon, discount),
        next((a for a in agents if isinstance(a, StaticAgent)), None),
    )
    twins = [TWIN] if needing_twins(policies or {}) else []
    if task.model is None:  # The defaults give way to what a black box allows.
        nested_weights = () if nested_weights is _NESTED_WEIGHTS else list(nested_weights)
        static_weights = (
            () if static_weights is _STATIC_WEIGHTS and not planner else list(static_weights)
        )
        usual = [*(BLACK_BOX_BASELINES if task.has_tables else ["random"]), *twins, *task.rules]
        baselines = usual if baselines is BASELINES else check_baselines(baselines, task.rules)
        if nested_weights or (static_weights and not planner) or {*baselines} & {*NEED_A_MODEL}:
            raise ValueError(
                f"{lanes} is a black box, so it has no {' or '.join(NEED_A_MODEL)} baseline "
                "and no nested_weights, and static_weights needs a StaticAgent among the policies"
            )
        if not task.has_tables and (learners := {*baselines} - {"random", TWIN, *task.rules}):
            raise ValueError(
                f"the spaces of {lanes} are not finite, so it has no {learners.pop()} baseline; "
                "pass DeepAgent(env, Mean()) among the policies"
            )
    baselines = [*baselines, *twins, *task.rules] if baselines is BASELINES else baselines
    baselines = check_baselines(baselines, task.rules)
    if TWIN in baselines and not twins:
        raise ValueError("the baseline twin needs a cautious DeepAgent among the policies")
    alpha = strictest_alpha(stage_terms(risk, task.horizon))
    if check_grid:
        require_grid(task.model)
    n = whole_number("n_episodes", n_episodes, 2)
    nested_weights, static_weights = (
        [MeanCVaR(alpha, w).weight for w in ws] for ws in (nested_weights, static_weights)
    )
    min_mean = None if min_mean is None else number_in("min_mean", min_mean)
    maker = EntryMaker(
        task,
        risk,
        alpha,
        (n, task.usual_episodes if isinstance(n_episodes, Default) else n),
        n_scenarios,
        whole_number("seed", seed, 0),
        None if timesteps is None else whole_number("timesteps", timesteps),
        whole_number("baseline_timesteps", baseline_timesteps),
        tensorboard_log,
        planner,
    )
    results: dict[str, Result] = {}
    is_wrapped_log = not task.model and bool(lanes.model and lanes.model.log)

    def add(label: str, make: Callable[..., Entry], *arguments: object) -> Result:
        progress(label)
        entry = make(*arguments)
        while entry.name in results:  # A user's policy keeps its name.
            entry.name += " (built in)"
        if is_wrapped_log:  # Its wrappers cannot be put on a model of part of the rows.
            entry.in_sample = True
        results[entry.name] = score(entry, maker)
        return results[entry.name]

    if task.model:  # Compile now, so that no policy is charged for it.
        totals_of(task.model, optimum(task.model, risk, 10, 0), 2, 0)
    for label, policy in (policies or {}).items():
        add(label, maker.given, str(label), policy)
    for baseline in baselines:
        if baseline != TWIN:
            add(baseline, maker.baseline, baseline)
    for group in needing_twins(policies or {}) if TWIN in baselines else ():
        add("the same algorithm, risk-neutral", maker.twin, group)
    for weight in nested_weights:
        add(f"nested, weight {weight:g}", maker.frontier, "nested", weight)
    means = {
        w: add(f"static, weight {w:g}", maker.frontier, "static", w).mean.value
        for w in static_weights
    }
    if (
        min_mean is not None
        and (task.model or planner)
        and means.get(1.0, -float("inf")) < min_mean
    ):
        # The mean falls as the weight rises, so bisect between the plans on either side.
        low = max((w for w in means if means[w] >= min_mean), default=0.0)
        high = min((w for w in means if w > low), default=1.0)
        while high - low > 0.02:
            weight = round((low + high) / 2, 3)
            enough = (
                add(f"static, weight {weight:g}", maker.frontier, "static", weight).mean.value
                >= min_mean
            )
            low, high = (weight, high) if enough else (low, weight)
    if not results:
        raise ValueError("there is nothing to compare; give policies, baselines or weights")
    comparison = Comparison(results, env, risk, alpha, min_mean, name)
    if not (maker.optima and maker.optima.model.real):
        return comparison
    return replace(comparison, grid_notes=_grid_notes(comparison, maker.optima, check_grid))


def _grid_notes(comparison: Comparison, optima: Optima, check_grid: bool) -> tuple[str, ...]:
    """They are about the user's policies, and the solver's that is recommended or else is best."""
    results = comparison.results.values()
    solved = [r for r in results if r.kind in ("static", "nested") or r.is_baseline(NEUTRAL)]
    best = max(solved, key=lambda r: (r is comparison.recommended, balance(r)), default=None)
    shown = {r.name: r.policy for r in results if r.kind == "given" or r is best}
    notes = notes_on_edges(optima, shown, comparison.risk)
    for note in notes:
        warnings.warn(note, stacklevel=3)
    if check_grid and best:
        notes.append(note_on_points(optima, best.name, best.policy))
    elif check_grid:
        nested = optima.find("nested", comparison.risk)[0]
        notes.append(note_on_points(optima, "the nested optimum", nested))
    return tuple(notes)
