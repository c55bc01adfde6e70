"""Choosing what scores a learner's policy for its log, at a cost that suits the run."""

import math

import numpy as np

from risk_rl.agents.monitor import N_RECORDS
from risk_rl.envs.lanes import Lanes
from risk_rl.envs.model_env import Env
from risk_rl.measures.measures import Risk
from risk_rl.model import Model
from risk_rl.planning.stepping import Trial
from risk_rl.planning.yardstick import Optima, Yardstick

Judge = Yardstick | Trial | None
_MOST_SCENARIOS = 50_000


def judge_on_model(
    model: Model, optima: Optima | None, risk: Risk, objective: str, alpha: float
) -> tuple[Yardstick, Optima]:
    """It uses the `optima` that are at hand, unless they have too many scenarios."""
    budget = 3e8 if model.is_compiled else 1e6  # The calls that one record may take.
    n_scenarios = int(np.clip(budget / math.prod(model.shape), 500, _MOST_SCENARIOS))
    if not (optima and optima.serves(model, min(n_scenarios, optima.n_scenarios))):
        optima = Optima(model, n_scenarios)
    n_episodes = max(int(min(budget / 1000 / model.horizon, optima.n_scenarios, 20_000)), 500)
    return Yardstick(optima, risk, objective, alpha, n_episodes), optima


def judge_on_black_box(
    env: Env, horizon: int, discount: float, risk: Risk | None, alpha: float, n_steps: int
) -> Trial | None:
    """All the records together take about as many steps as training does."""
    while hasattr(type(env), "get_episode_rewards"):  # A Monitor must record training alone.
        env = env.env  # type: ignore[attr-defined]
    n_lanes = env.num_envs if isinstance(env, Lanes) else 1
    trial = Trial(env, horizon, discount, alpha, risk, n_steps // (N_RECORDS * n_lanes))
    return trial if trial.has_copy or not isinstance(env, Lanes) else None
