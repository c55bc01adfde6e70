"""A run's three numbers, beside the optimum's and the risk-neutral policy's."""

import math

from risk_rl.agents import QBRMAgent
from risk_rl.envs.model_env import Env
from risk_rl.envs.stack import model_of
from risk_rl.experiments.settings import Settings
from risk_rl.experiments.text import columns, number
from risk_rl.files import Record
from risk_rl.measures import CVaR, Mean
from risk_rl.planning import simulate, solve
from risk_rl.planning.nested import Yardstick
from risk_rl.planning.policies import Policy

_N_EPISODES = 200_000
_SCORES = {"nested_value": "nested value", "mean": "mean", "static_cvar": "static CVaR"}


def summarize(
    settings: Settings, env: Env | None, agent: QBRMAgent | None = None
) -> tuple[Record, dict[str, Policy]]:
    """The summary, and the policies that it scores. Without `env` there is nothing exact to say."""
    summary: Record = {"objective": repr(settings.risk), "settings": settings.as_values()}
    policies: dict[str, Policy] = {"agent": agent} if agent else {}
    if agent:
        summary |= {
            "timesteps": agent.num_timesteps,
            "iterations": agent.num_timesteps // agent.horizon,
        }
    if env is None:
        return summary, policies

    # Every seed of an agent is judged on the same noise; with no agent the seed picks the noise.
    model, sampling = model_of(env), (settings.scenarios, 0 if agent else settings.seed)
    yardstick = (
        agent.yardstick(model, sampling[0]) if agent else Yardstick(model, settings.risk, *sampling)
    )
    policies |= {"optimum": yardstick.best, "risk-neutral": solve(model, Mean(), *sampling)}
    summary["policies"] = {}
    for name, policy in policies.items():
        totals = simulate(model, policy, _N_EPISODES, sampling[1])
        scores = yardstick.nested_value(policy), totals.mean(), CVaR(settings.alpha)(totals)
        summary["policies"][name] = dict(zip(_SCORES, map(float, scores), strict=True))
    if agent:
        summary["percent_optimal"] = yardstick.percent_optimal(
            summary["policies"]["agent"]["nested_value"]
        )
        summary["q_error"] = yardstick.q_error(agent.q)
    return summary, policies


def summary_text(summary: Record) -> str:
    lines = [f"Objective: {summary['objective']}, nested over the stages"]
    if "policies" not in summary:
        lines.append(f"Trained for {summary['timesteps']:,} timesteps.")
        return "\n".join([*lines, "A black box has no exact answer to hold the agent against."])
    scores = summary["policies"]
    scale = max(abs(value) for row in scores.values() for value in row.values()) / 10
    header = [
        "policy",
        *list(_SCORES.values())[:2],
        f"static CVaR {summary['settings']['alpha']:g}",
    ]
    rows = [[name, *(number(row[key], scale) for key in _SCORES)] for name, row in scores.items()]
    lines += ["", columns(header, rows), ""]
    if "q_error" in summary:
        percent = summary["percent_optimal"]
        score = (
            f"{percent:.1f}% optimal" if math.isfinite(percent) else "the myopic policy is optimal"
        )
        lines.append(
            f"After {summary['iterations']:,} iterations: {score}; error of Q "
            f"{number(summary['q_error'], scale)} (root mean square)."
        )
    mean, tail = (
        scores["optimum"][key] - scores["risk-neutral"][key] for key in ("mean", "static_cvar")
    )
    lines.append(
        f"Against the risk-neutral policy, this optimum changes the mean of total reward by "
        f"{number(mean, scale)} and its static CVaR by {number(tail, scale)}."
    )
    if mean < 0 and tail < 0:
        lines.append(
            "It loses on both, as a nested measure can. `risk-rl compare` shows better trades."
        )
    return "\n".join(lines)
