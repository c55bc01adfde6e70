"""Opening a saved policy without knowing its kind."""

from typing import Any

from risk_rl.agents import DeepAgent, QBRMAgent, StaticAgent
from risk_rl.envs.stack import Problem
from risk_rl.planning import StaticPlan
from risk_rl.planning.solution import PolicyTable, Solution
from risk_rl.support.archives import Archive, File

__all__ = ["load"]

_AGENTS: dict[str, Any] = {kind.__name__: kind for kind in (QBRMAgent, StaticAgent, DeepAgent)}
_PLANS: dict[str, Any] = {kind.__name__: kind for kind in (StaticPlan, Solution, PolicyTable)}


def load(path: File, env: Problem | None = None) -> Any:
    """Any saved agent, plan, solution or recommendation. No code is run.

    An agent is checked against `env`, and can then learn on. The others have no use for one.
    """
    kind = Archive(path, *_AGENTS, *_PLANS).kind
    return _AGENTS[kind].load(path, env) if kind in _AGENTS else _PLANS[kind].load(path)
