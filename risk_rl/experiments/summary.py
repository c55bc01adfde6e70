"""A run's three numbers, beside the optimum's and the risk-neutral policy's, with advice."""

import math
import shlex

from risk_rl.agents import QBRMAgent
from risk_rl.agents.base import Agent
from risk_rl.envs.model_env import Env
from risk_rl.envs.stack import model_of
from risk_rl.experiments.settings import Settings
from risk_rl.experiments.text import columns, gap_text, needs_training, number
from risk_rl.files import PathLike, Record
from risk_rl.planning.policies import Policy
from risk_rl.planning.yardstick import VALUES, Optima, Yardstick

_APPLIED = {"nested": "nested over the stages", "static": "of the episode's total reward"}


def summarize(
    settings: Settings, env: Env | None, agent: Agent | None = None
) -> tuple[Record, dict[str, Policy]]:
    """The summary, and the policies that it scores. Without `env` there is nothing exact to say."""
    summary: Record = {"objective": repr(settings.risk), "settings": settings.as_values()}
    policies: dict[str, Policy] = {"agent": agent} if agent else {}
    if agent:
        summary["timesteps"] = agent.num_timesteps
        summary["iterations"] = agent.num_timesteps // agent.horizon
    if env is None:
        return summary, policies

    # Every seed of an agent is judged on the same noise; with no agent the seed picks the noise.
    model, n = model_of(env), settings.scenarios
    optima = agent.optima_of(model, n) if agent else Optima(model, n, settings.seed)
    yardstick, scores = Yardstick(optima, settings.risk, settings.objective, settings.alpha), {}
    if agent:
        scores["agent"] = yardstick.scores(agent)
        summary["gap_closed"] = scores["agent"].pop("gap_closed")
    if isinstance(agent, QBRMAgent):
        summary["percent_optimal"] = yardstick.percent_optimal(scores["agent"]["nested_value"])
        summary["q_error"] = yardstick.q_error(agent.q)
    summary["policies"] = scores | {"optimum": yardstick.ends[1], "risk-neutral": yardstick.ends[0]}
    return summary, policies | {"optimum": yardstick.best, "risk-neutral": yardstick.neutral}


def summary_text(summary: Record, folder: PathLike | None = None) -> str:
    """`folder` is where the run can be resumed."""
    settings = Settings().with_values(summary["settings"])
    lines = [f"Objective: {summary['objective']}, {_APPLIED[settings.objective]}"]
    if "policies" not in summary:
        lines.append(f"Trained for {summary['timesteps']:,} timesteps.")
        return "\n".join([*lines, "A black box has no exact answer to hold the agent against."])
    scores, value = summary["policies"], VALUES[settings.objective]
    scale = max(abs(x) for row in scores.values() for x in row.values()) / 10
    if "agent" in scores:
        progress = gap_text(summary["gap_closed"])
        lines += ["", f"After {summary['iterations']:,} iterations, the agent {progress}"]
    header = ["policy", value.replace("_", " "), "mean", f"static CVaR {settings.alpha:g}"]
    rows = [[name, *(number(x, scale) for x in row.values())] for name, row in scores.items()]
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
    return "\n".join(lines + _advice(summary, settings, folder))


def _changes(scores: Record, name: str) -> list[float]:
    return [scores[name][key] - scores["risk-neutral"][key] for key in ("mean", "static_cvar")]


def _advice(summary: Record, settings: Settings, folder: PathLike | None) -> list[str]:
    scores, lines, value = summary["policies"], [], VALUES[settings.objective]
    command, name = ("train", "agent") if "agent" in scores else ("solve", "optimum")
    loses = max(_changes(scores, name)) < 0
    is_to_blame = settings.objective == "nested" and settings.measure != "mean" and loses
    if is_to_blame:
        cause = "as a nested measure can" if max(_changes(scores, "optimum")) < 0 else "so far"
        lines += [
            f"It loses on both, {cause}. To guard the total instead of each step, run:",
            f"  risk-rl {command} --objective static {settings.problem_flags()}".rstrip(),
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
            code = f" --env {shlex.quote(settings.env)}" if ":" in settings.env else ""
            lines += [
                "It needs more training. To go on, run:",
                f"  risk-rl train --resume --out {shlex.quote(str(folder))}{code} "
                f"--iterations {4 * summary['iterations']}",
            ]
    return lines
