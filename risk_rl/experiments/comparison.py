"""How much of the mean does a policy give up, and for how much less tail?"""

import math
import warnings
from collections.abc import Callable, Iterable, Mapping
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from risk_rl.agents import StaticAgent
from risk_rl.agents.base import Agent
from risk_rl.envs.stack import Problem
from risk_rl.experiments.comparing.differences import Differences, differences_in
from risk_rl.experiments.comparing.entries import (
    BASELINES,
    FOR_GOAL,
    NEUTRAL,
    TWIN,
    UNDER_FLOOR,
    Entry,
    EntryMaker,
    needing_twins,
)
from risk_rl.experiments.comparing.grid_notes import note_on_points, notes_on_edges
from risk_rl.experiments.comparing.results import Results, balance
from risk_rl.experiments.comparing.roster import NESTED_WEIGHTS, STATIC_WEIGHTS, Roster, roster_for
from risk_rl.experiments.comparing.scores import Result, estimate_of, score
from risk_rl.experiments.comparing.task import Task
from risk_rl.experiments.reporting import report, takeaway
from risk_rl.measures import Chance, CVaR, Mean, MeanCVaR
from risk_rl.measures.measures import PAIRS, Floor, Risk, alpha_of, stage_terms, strictest_alpha
from risk_rl.model.wording import Wording
from risk_rl.planning.cores import Once
from risk_rl.planning.floor_report import is_kept
from risk_rl.planning.grids.coarser import require_grid
from risk_rl.planning.nested import optimum
from risk_rl.planning.optimality import Optima
from risk_rl.planning.policies import Policy, observes_earned
from risk_rl.planning.rollouts import totals_of
from risk_rl.planning.stage import scenarios_kept
from risk_rl.planning.static.floors.trades import Trade, trade_for
from risk_rl.planning.traces import trace_by_hand, trace_on
from risk_rl.stepping.lanes import Lanes
from risk_rl.support.checks import Default, number_in, whole_number
from risk_rl.support.files import PathLike, claim_folder, write_csv, write_text
from risk_rl.support.waiting import telling

if TYPE_CHECKING:
    import pandas as pd

FILES = ("results.csv", "report.html", *takeaway.FILES)
_RISK = MeanCVaR()
_MOST_AIMS = 3  # At a floor, until these episodes too show that it is kept.
_EPISODES = Default(200_000)


class Comparison(Results):
    """Results by policy name. Printed or shown in a notebook, it gives its advice and its table."""

    @telling("drawing the report")
    def save(self, folder: PathLike, overwrite: bool = False) -> Path:
        """Write results.csv, report.html and the recommended policy. Return the report's path."""
        folder = claim_folder(folder, FILES, overwrite)
        write_csv(folder / "results.csv", self.rows())
        caveat = takeaway.write_recommended(self, folder)
        write_text(folder / "report.html", report.report_page(self, caveat))
        return folder / "report.html"

    def to_frame(self) -> "pd.DataFrame":
        """The rows of results.csv, indexed by policy."""
        import pandas as pd

        return pd.DataFrame(self.rows()).set_index("policy")

    def __repr__(self) -> str:
        return report.text(self)

    def _repr_html_(self) -> str:
        return report.view(self)


@telling("comparing; progress=print shows each policy")
def compare(
    env: Problem,
    policies: Mapping[str, Policy] | None = None,
    risk: Risk = _RISK,
    *,
    baselines: Iterable[str] = BASELINES,
    nested_weights: Iterable[float] = NESTED_WEIGHTS,
    static_weights: Iterable[float] = STATIC_WEIGHTS,
    subject_to: Floor | None = None,
    min_mean: float | None = None,
    timesteps: int | None = None,
    baseline_timesteps: int = 200_000,
    n_episodes: int = _EPISODES,
    n_scenarios: int = 50_000,
    seed: int = 0,
    tensorboard_log: PathLike | None = None,
    progress: Callable[[str], object] = lambda name: None,
    horizon: float | None = None,
    discount: float | None = None,
    name: str | None = None,
    description: str | None = None,
    unit: str | None = None,
    episode: str | None = None,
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
        risk: Gives the nested value, and the alpha of VaR, static CVaR and the frontier. A
            `Chance` is a goal, and the policy that is likeliest to reach it is recommended.
        baselines: From "optimum", "q-learning", "myopic", "random", "dqn" and "ppo". The last two
            train for `baseline_timesteps`. The hedging env also has "delta", by default too.
            A `DeepAgent` brings "twin": the same algorithm and budget, for the mean.
        nested_weights, static_weights: The tail's share at each point of the two frontiers.
        subject_to: A floor. It adds the best plan that keeps it, and recommends the policy with the
            best mean that does, or under a floor on the mean the safest.
        min_mean: The same as `subject_to=Mean() >= min_mean`, but no error if nothing keeps it.
        progress: Called with each policy's name before its work starts.
        horizon, discount: For a black box. By default the first agent's, or its time limit and 1.
            A finite horizon also cuts an endless `Model` short.
        name: What the report calls the problem. By default its id.
        description, unit, episode: As for a `Model`, whose own they replace.
        check_grid: Also solve on half as many points of each `Grid`, to say whether more would pay.
    """
    if not isinstance(policies, Mapping | None):
        raise TypeError(
            f'policies must map names to policies, like {{"mine": agent}}, got {policies!r}'
        )
    policies = policies or {}
    agents = [policy for policy in policies.values() if isinstance(policy, Agent)]
    lanes = Lanes(env)
    if agents and (not lanes.model or lanes.model.is_endless):
        horizon = agents[0].horizon if horizon is None else horizon
        discount = agents[0].discount if discount is None else discount
    if (model := lanes.unaltered_model) and model.is_endless and horizon not in (None, math.inf):
        lanes = Lanes(env := model.cut(whole_number("horizon", horizon)))
    task = Task(lanes, horizon, discount)
    wording = (lanes.model.wording if lanes.model else Wording()).but(description, unit, episode)
    planner = next((agent for agent in agents if isinstance(agent, StaticAgent)), None)
    weights, twins = (nested_weights, static_weights), needing_twins(policies)
    roster = roster_for(task, baselines, *weights, bool(planner), bool(twins))
    if check_grid:
        require_grid(task.model)
    min_mean = None if min_mean is None else number_in("min_mean", min_mean)
    risk, trade = _brief(risk, subject_to, min_mean)
    goal, floor = risk if isinstance(risk, Chance) else None, trade.floor if trade else None
    nested_risk = Mean() if goal else risk
    stage_terms(nested_risk, task.n_stages)  # Refuse before the wait.
    alpha = strictest_alpha(risk, alpha_of(floor))
    maker = EntryMaker(
        task,
        nested_risk,
        alpha,
        task.episodes_for(n_episodes),
        n_scenarios,
        whole_number("seed", seed, 0),
        None if timesteps is None else whole_number("timesteps", timesteps),
        whole_number("baseline_timesteps", baseline_timesteps),
        tensorboard_log,
        planner,
        trade.floor.measure if trade else goal,
    )
    if trade and task.model and min_mean is None:
        progress(UNDER_FLOOR)
        if (outcome := maker.under(trade)[1]).is_hopeless:
            raise ValueError(outcome.complaint)
    results = _Scoreboard(maker, progress)
    results.add_all(policies, roster)
    if goal and (task.model or planner):
        results.add(FOR_GOAL, maker.for_goal, goal)
    if trade and (task.model or planner):
        results.add_under(trade)
    if not results.by_name:
        raise ValueError("there is nothing to compare; give policies, baselines or weights")
    comparison = Comparison(results.by_name, env, risk, alpha, min_mean, name)
    comparison = replace(comparison, subject_to=floor, wording=wording, horizon=task.horizon)
    differences = _differences(comparison, maker)
    comparison = replace(comparison, differences=differences, may_end_early=not lanes.model)
    if not (maker.optima and maker.optima.model.real):
        return comparison
    return replace(comparison, grid_notes=_grid_notes(comparison, maker.optima, check_grid))


def _brief(risk: Risk, floor: Floor | None, min_mean: float | None) -> tuple[Risk, Trade | None]:
    """Where no `risk` is given, its tail is the floor's."""
    if min_mean is not None and floor is not None:
        raise ValueError(f"give min_mean or subject_to, not both. {PAIRS}")
    if (floor := floor if min_mean is None else Mean() >= min_mean) is None:
        return risk, None
    is_on_mean = isinstance(floor, Floor) and floor.measure == Mean()
    objective = CVaR(strictest_alpha(risk)) if is_on_mean else Mean()
    trade = trade_for(risk if isinstance(risk, Chance) else objective, floor)
    return MeanCVaR(alpha_of(trade.floor)) if risk is _RISK else risk, trade


class _Scoreboard:
    def __init__(self, maker: EntryMaker, progress: Callable[[str], object]) -> None:
        self._maker, self._progress = maker, progress
        self.by_name: dict[str, Result] = {}
        self._once = Once()

    def add(self, label: str, make: Callable[..., Entry], *arguments: object) -> None:
        self._progress(label)
        self._keep(self._scored(make(*arguments)))

    def add_all(self, policies: Mapping[str, Policy], roster: Roster) -> None:
        maker, model = self._maker, self._maker.task.model
        if model:  # Compile now, so that no policy is charged for it.
            totals_of(model, optimum(model, maker.risk, 10, 0), 2, 0)
        frontier = {
            f"{kind}, weight {weight:g}": partial(self._on_frontier, kind, weight)
            for kind, weights in (
                ("nested", roster.nested_weights),
                ("static", roster.static_weights),
            )
            for weight in weights
        }
        # The last come first, so that this thread meets the other halfway.
        jobs: list[Callable] = [*reversed(frontier.values())]
        with maker.optima.ahead(jobs) if maker.optima else nullcontext(), scenarios_kept():
            for label, policy in policies.items():
                self.add(label, maker.given, str(label), policy)
            for baseline in roster.baselines:
                if baseline != TWIN:
                    self.add(baseline, maker.baseline, baseline)
            for group in needing_twins(policies) if TWIN in roster.baselines else ():
                self.add("the same algorithm, risk-neutral", maker.twin, group)
            for label, result in frontier.items():
                self._progress(label)
                self._keep(result())

    def _on_frontier(self, kind: str, weight: float) -> Result:
        return self._once((kind, weight), lambda: self._scored(self._maker.frontier(kind, weight)))

    def add_under(self, trade: Trade) -> None:
        """A plan that only just keeps its floor would seem to miss it in half of all runs."""
        self._progress(UNDER_FLOOR)
        tried: list[Result] = []
        level = trade.level
        for _ in range(_MOST_AIMS):
            entry, outcome = self._maker.under(trade)
            if tried and outcome.is_hopeless:
                break
            tried.append(result := self._scored(entry))
            if outcome.complaint or is_kept(trade.floor, result.asked.value):
                break
            found = estimate_of(trade.bounded, result.totals)
            value = result.asked.value if trade.bounded == trade.floor.measure else found.value
            shortfall = max(level - value, 0.0)
            trade = replace(trade, level=trade.level + shortfall + found.margin / 2)
        self._keep(tried[-1])

    def _scored(self, entry: Entry) -> Result:
        task = self._maker.task
        if not task.model and task.lanes.model and task.lanes.model.log:
            entry.in_sample = True  # Its wrappers cannot be put on a model of part of the rows.
        return score(entry, self._maker)

    def _keep(self, result: Result) -> None:
        while result.name in self.by_name:  # A user's policy keeps its name.
            result.name += " (built in)"
        self.by_name[result.name] = result


def _differences(comparison: Comparison, maker: EntryMaker) -> Differences | None:
    if comparison.recommended is comparison.neutral:
        return None
    task, policies = maker.task, [comparison.recommended.policy, comparison.neutral.policy]
    if maker.validation:
        trace = trace_on(maker.validation.whole, policies, task.model)
    elif task.model and all(map(task.model_for, policies)):
        trace = trace_on(task.model, policies)
    else:
        trace = trace_by_hand(task.lanes, policies, task.horizon, task.discount)
    return differences_in(trace, observes_earned(policies[0], trace.layout))


def _grid_notes(comparison: Comparison, optima: Optima, check_grid: bool) -> tuple[str, ...]:
    """They are about the user's policies, and the solver's that is recommended or else is best."""
    results = comparison.results.values()
    solved = [
        r for r in results if r.kind in ("static", "nested", "asked") or r.is_baseline(NEUTRAL)
    ]
    best = max(solved, key=lambda r: (r is comparison.recommended, balance(r)), default=None)
    shown = {r.name: r.policy for r in results if r.kind == "given" or r is best}
    notes = notes_on_edges(optima, shown, comparison.risk)
    for note in notes:
        warnings.warn(note, stacklevel=4)
    if check_grid and best:
        notes.append(note_on_points(optima, best.name, best.policy))
    elif check_grid:
        nested = optima.find("nested", Mean() if comparison.asked else comparison.risk)[0]
        notes.append(note_on_points(optima, "the nested optimum", nested))
    return tuple(notes)
