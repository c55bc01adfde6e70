"""A run's three numbers, beside the optimum's and the risk-neutral policy's, with advice."""

import math
from contextlib import AbstractContextManager, nullcontext

import numpy as np

from risk_rl.agents import DeepAgent, QBRMAgent, StaticAgent
from risk_rl.agents.base import Agent
from risk_rl.experiments.comparing.entries import ANY_NEUTRAL, Q_LEARNING, q_learner
from risk_rl.experiments.comparing.grid_notes import note_on_points, notes_on_edges
from risk_rl.experiments.comparing.scores import estimates
from risk_rl.experiments.comparing.task import Task
from risk_rl.experiments.reporting.formatting import (
    columns,
    gap_text,
    interval,
    needs_training,
    number,
    wrapped,
)
from risk_rl.experiments.running.log_summary import (
    BOTH,
    estimate_in,
    flattened,
    held_out_summary,
    held_out_text,
)
from risk_rl.experiments.running.settings import Settings
from risk_rl.model import Model
from risk_rl.planning import StaticPlan
from risk_rl.planning.floor_report import FloorReport
from risk_rl.planning.grids.coarser import require_grid
from risk_rl.planning.optimality import VALUES, Optima, Scorer
from risk_rl.planning.policies import Policy
from risk_rl.planning.rollouts import roll_out
from risk_rl.stepping.waves import WeightedError
from risk_rl.support.files import PathLike, Record
from risk_rl.support.horizons import iteration_of
from risk_rl.support.pages import import_plotting
from risk_rl.support.shell import own_command

_MOST_EPISODES, _MOST_STEPS = 50_000, 300_000.0  # To score a policy on a black box.
_APPLIED = {"nested": "nested over the stages", "static": "of the episode's total reward"}


def preparing_summary(settings: Settings, agent: Agent) -> AbstractContextManager:
    """Find its exact answers while the agent learns. The log then uses them too."""
    if not agent.model:
        return nullcontext()
    optima = agent.optima_of(agent.model, settings.scenarios)
    scorer = _scorer(settings, optima)
    return optima.ahead(
        [lambda: scorer.ends, lambda: getattr(scorer.best, "value", None), import_plotting]
    )


def _scorer(settings: Settings, optima: Optima) -> Scorer:
    return Scorer(optima, settings.risk, settings.objective, settings.alpha, floor=settings.floor)


def summarize(
    settings: Settings, subject: Agent | Model, has_baseline: bool = True, check_grid: bool = False
) -> tuple[Record, dict[str, Policy]]:
    """The summary of an agent, on its own env, or of a model; and the policies that it scores.

    For a black box, `has_baseline` is whether to train a risk-neutral learner beside the agent.
    """
    summary: Record = {"objective": repr(settings.risk), "settings": settings.as_values()}
    agent = subject if isinstance(subject, Agent) else None
    policies: dict[str, Policy] = {"agent": agent} if agent else {}
    if isinstance(subject, Model):
        optima = Optima(subject, settings.scenarios, settings.seed)
    else:
        assert subject.env
        summary["timesteps"] = subject.num_timesteps
        summary["iterations"] = subject.num_timesteps // iteration_of(subject.horizon)
        if isinstance(subject, StaticAgent) and (report := subject.plan.floor):
            summary["floor"] = report.saved()
        task = Task(subject.env, subject.horizon, subject.discount)
        if not (task.model and task.model_for(subject)):
            if has_baseline:
                name, baseline = _baseline_for(subject, task, settings.seed)
                policies[name] = baseline.learn(subject.num_timesteps)
            return summary | _rolled_out(task, policies, settings.alpha), policies
        optima = subject.optima_of(task.model, settings.scenarios)  # The same noise for any seed.
    model = optima.model
    if check_grid:
        require_grid(model)
    chances = model.starts.chances if model.real else model.initial_distribution
    summary["starts"] = int(np.count_nonzero(chances))
    scorer = _scorer(settings, optima)
    scores = {}
    if not agent and (report := getattr(scorer.best, "floor", None)):
        summary["floor"] = report.saved()
    if agent:
        scores["agent"] = scorer.scores(agent)
        summary["gap_closed"] = scores["agent"].pop("gap_closed")
    if isinstance(agent, QBRMAgent):
        summary["percent_optimal"] = scorer.percent_optimal(scores["agent"]["nested_value"])
        summary["q_error"] = scorer.q_error(agent.q)
    summary["policies"] = scores | {"optimum": scorer.ends[1], "risk-neutral": scorer.ends[0]}
    policies |= {"optimum": scorer.best, "risk-neutral": scorer.neutral}
    if model.real:
        name = "agent" if agent else "optimum"
        summary["grid_notes"] = notes_on_edges(optima, {name: policies[name]}, settings.risk)
        if check_grid:
            summary["grid_notes"].append(note_on_points(optima, "optimum", scorer.best))
    if model.log:
        summary |= held_out_summary(settings, optima, policies, summary["policies"])
        if isinstance(scorer.best, StaticPlan):
            policies["optimum"] = plan_to_save(scorer.best, summary, "optimum")
    elif isinstance(scorer.best, StaticPlan):
        summary["policies"] = _anchored(summary["policies"], scorer.best.value)
    return summary, policies


def _baseline_for(agent: Agent, task: Task, seed: int) -> tuple[str, Agent]:
    if isinstance(agent, DeepAgent):
        return ANY_NEUTRAL + agent.algorithm, agent.neutral_twin(task.lanes, seed)
    return Q_LEARNING, q_learner(task, seed)


def plan_to_save(plan: StaticPlan, summary: Record, name: str = "agent") -> StaticPlan:
    """On a log, it takes the value that the summary has for it."""
    if "log" not in summary:
        return plan
    return plan.with_estimate(estimate_in(summary["policies"][name], "static_value"))


def _anchored(scores: Record, best_value: float) -> Record:
    """The optimum's static value becomes its plan's own, which is exact or better measured.

    The others keep their distances from it, which were measured on the same noise.
    """
    measured = scores["optimum"]["static_value"]
    return {
        name: row | {"static_value": best_value + (row["static_value"] - measured)}
        for name, row in scores.items()
    }


def _rolled_out(task: Task, policies: dict[str, Policy], alpha: float) -> Record:
    scores, n_episodes, n_steps = {}, _MOST_EPISODES, _MOST_STEPS
    for name, policy in policies.items():
        try:
            totals = roll_out(
                task.lanes, policy, n_episodes, 0, task.horizon, task.discount, n_steps
            )
        except WeightedError:
            return {}
        n_episodes, n_steps, found = len(totals), math.inf, estimates(totals, alpha)
        scores[name] = flattened({key: found[key] for key in BOTH})
    return {"episodes": n_episodes, "policies": scores}


def _black_box_text(summary: Record, alpha: float) -> list[str]:
    lines = [f"Trained for {summary['timesteps']:,} timesteps. A black box has no exact answer."]
    if scores := summary.get("policies"):
        scale = max(abs(x) for row in scores.values() for x in row.values())
        rows = [
            [
                name,
                *(interval(estimate_in(row, key), scale) for key in BOTH),
            ]
            for name, row in scores.items()
        ]
        lines += ["", columns(["policy", "mean", f"static CVaR {alpha:g}"], rows), ""]
        neutral = "Q-learning is risk-neutral. " * (Q_LEARNING in scores)
        lines += [f"{neutral}+/- is a 95% interval, from {summary['episodes']:,} fresh episodes."]
    return lines


def summary_text(summary: Record, folder: PathLike | None = None) -> str:
    """`folder` is where the run can be resumed."""
    settings = Settings().with_values(summary["settings"])
    lines = [
        f"Problem: {settings.problem}",
        f"Objective: {summary['objective']}, {_APPLIED[settings.objective]}",
    ]
    if "floor" in summary:
        lines += [f"Subject to: {settings.subject_to}", "", str(FloorReport.read(summary["floor"]))]
    if "optimum" not in summary.get("policies", ()):
        return wrapped(lines + _black_box_text(summary, settings.alpha))
    if summary.get("starts", 1) > 1:
        lines.append(
            f"Episodes start in one of {summary['starts']:,} states, and that luck counts as risk."
        )
    if "log" in summary:
        return wrapped(
            lines + held_out_text(summary, settings) + _log_advice(summary, settings, folder)
        )
    scores, value = summary["policies"], VALUES[settings.objective]
    scale = max(abs(x) for row in scores.values() for x in row.values()) / 10
    if "agent" in scores and not settings.subject_to:
        progress = gap_text(summary["gap_closed"])
        unit = _unit(settings)
        lines += ["", f"After {summary[unit]:,} {unit}, the agent {progress}"]
    header = ["policy", value.replace("_", " "), "mean", f"static CVaR {settings.alpha:g}"]
    scales = {value: 1 if settings.measure == "chance" else scale} | dict.fromkeys(BOTH, scale)
    rows = [[name, *(number(row[k], x) for k, x in scales.items())] for name, row in scores.items()]
    lines += ["", columns(header, rows), ""]
    if "q_error" in summary:
        lines.append(
            f"The paper's percent optimal is {number(summary['percent_optimal'], 100)}, and the "
            f"error of Q is {number(summary['q_error'], scale)} (root mean square)."
        )
    name = "agent" if "agent" in scores else "optimum"
    mean, tail = _changes(scores, name)
    lines.append(
        f"Against the risk-neutral policy, the {name} {'gains' if mean > 0 else 'gives up'} "
        f"{number(abs(mean), scale)} of the mean and {'loses' if tail < 0 else 'gains'} "
        f"{number(abs(tail), scale)} of static CVaR."
    )
    return wrapped(lines + _advice(summary, settings, folder) + summary.get("grid_notes", []))


def _changes(scores: Record, name: str) -> list[float]:
    return [scores[name][key] - scores["risk-neutral"][key] for key in BOTH]


def _advice(summary: Record, settings: Settings, folder: PathLike | None) -> list[str]:
    scores, lines, value = summary["policies"], [], VALUES[settings.objective]
    command, name = ("train", "agent") if "agent" in scores else ("solve", "optimum")
    loses = max(_changes(scores, name)) < 0
    is_to_blame = settings.objective == "nested" and settings.measure != "mean" and loses
    if is_to_blame:
        cause = "as a nested measure can" if max(_changes(scores, "optimum")) < 0 else "so far"
        lines += [
            f"It loses on both, {cause}. To guard the total instead of each step, run:",
            f"  {own_command(command, '--objective', 'static', *settings.problem_flags())}",
        ]
    if folder is not None:
        # Where there is no gap to close, the shortfall is held against the spread of the totals.
        best, is_off_scale = scores["optimum"], math.isnan(summary["gap_closed"])
        is_short = (
            best[value] - scores["agent"][value]
            > 0.02 * (best["mean"] - best["static_cvar"]) + 1e-9
        )
        if (
            needs_training(summary["gap_closed"])
            or (is_off_scale and is_short)
            or (loses and is_short and not is_to_blame)
        ):
            lines += _more_training(summary, settings, folder)
    return lines


def _log_advice(summary: Record, settings: Settings, folder: PathLike | None) -> list[str]:
    """How far training has come is a question about the log's own model."""
    if "gap_closed" not in summary or settings.subject_to:
        return []
    unit, progress = _unit(settings), gap_text(summary["gap_closed"])
    lines = [f"On the log's own rows, after {summary[unit]:,} {unit}, the agent {progress}"]
    if folder is not None and needs_training(summary["gap_closed"]):
        lines += _more_training(summary, settings, folder)
    return lines


def _more_training(summary: Record, settings: Settings, folder: PathLike) -> list[str]:
    more = f"--{_unit(settings)}", 4 * summary[_unit(settings)]
    return ["It needs more training. To go on, run:", f"  {resuming(settings, folder, *more)}"]


def resuming(settings: Settings, folder: PathLike, *flags: object) -> str:
    """The command that goes on with a run. Code is imported only where a command names it."""
    code = ("--env", settings.env) if ":" in settings.env else ()
    return own_command("train", "--resume", "--out", folder, *code, *flags)


def _unit(settings: Settings) -> str:
    return "timesteps" if settings.timesteps else "iterations"
