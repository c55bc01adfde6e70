"""Fitting a policy again to part of a log, and telling whether a given one has seen the log."""

from functools import partial

import numpy as np

from risk_rl.envs.stack import model_under
from risk_rl.measures import Mean
from risk_rl.measures.measures import Risk
from risk_rl.model import Model
from risk_rl.model.logs import Log
from risk_rl.planning import myopic_policy, solve
from risk_rl.planning.cross_validation import Refit
from risk_rl.planning.policies import Policy, as_table
from risk_rl.planning.static.objectives import objective_for
from risk_rl.planning.static.selection import favourite_plan


def refit_optimum(kind: str, risk: Risk) -> Refit:
    """For the best "nested", "static" or "myopic" policy."""
    if kind == "static":
        return partial(favourite_plan, objective=objective_for(risk))
    solver = solve if kind == "nested" else myopic_policy
    return lambda model: solver(model, risk)


def refit_table(table: np.ndarray, model: Model, risk: Risk) -> Refit | None:
    """A bare table has no record of its making. One that equals an optimum is scored as that is."""
    for kind, measure in (("nested", risk), ("nested", Mean()), ("myopic", risk)):
        refit = refit_optimum(kind, measure)
        if np.array_equal(table, as_table(model, refit(model))):
            return refit
    return None


def has_seen(policy: Policy, log: Log) -> bool:
    """Whether it says that it was trained on the log, or holds an env that was made from that."""
    env = getattr(policy, "env", None)
    models = map(model_under, getattr(env, "envs", [env]))  # stable-baselines3 holds several.
    digests = [model.log.digest for model in models if model and model.log]
    return log.digest in (getattr(policy, "trained_on", None), *digests)
