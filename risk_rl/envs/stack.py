"""What a stack of wrappers means for code that would rather use the `Model` underneath."""

from collections.abc import Iterator
from typing import Any

import gymnasium as gym

from risk_rl.envs.earned import ObserveEarned
from risk_rl.envs.model_env import Env, ModelEnv, Wrapper
from risk_rl.envs.risk_directed import RiskDirectedSampling
from risk_rl.model import Model
from risk_rl.support.horizons import checked_horizon

Problem = Model | Env | str  # Text is a registered id. To step, a vector env will do too.
_HARMLESS = (
    gym.wrappers.OrderEnforcing,
    gym.wrappers.PassiveEnvChecker,
    RiskDirectedSampling,
    ObserveEarned,
)
_RECORDERS = (
    "gymnasium.wrappers.common.RecordEpisodeStatistics",
    "stable_baselines3.common.monitor.Monitor",
    "gymnasium.wrappers.vector.common.RecordEpisodeStatistics",
    "stable_baselines3.common.vec_env.vec_monitor.VecMonitor",
)


def env_of(problem: Problem) -> Any:
    problem = getattr(problem, "__dict__", {}).get("stands_for", problem)  # From `get_env`.
    if isinstance(problem, str):
        return gym.make(problem)
    return ModelEnv(problem) if isinstance(problem, Model) else problem


def is_recorder(wrapper: object) -> bool:
    return f"{type(wrapper).__module__}.{type(wrapper).__name__}" in _RECORDERS


def model_under(env: object) -> Model | None:
    """The model at the bottom of the stack, whatever the wrappers do to it."""
    base = getattr(env, "unwrapped", None)
    return base.model if isinstance(base, ModelEnv) else None


def wrappers_of(env: object) -> Iterator[Wrapper]:
    while isinstance(env, gym.Wrapper):
        yield env
        env = env.env


def sampler_of(env: Env | None) -> RiskDirectedSampling | None:
    return next((w for w in wrappers_of(env) if isinstance(w, RiskDirectedSampling)), None)


def alterations(env: Env) -> list[str]:
    """The names of the layers over a `ModelEnv` that may make it differ from its model."""
    base, model = type(env.unwrapped), model_under(env)
    names = [] if (base.step, base.reset) == (ModelEnv.step, ModelEnv.reset) else [base.__name__]
    return names + altering_wrappers(env, model.horizon if model else 0)


def altering_wrappers(env: Env, horizon: float) -> list[str]:
    """The names of the wrappers that may change what happens in the first `horizon` steps."""
    names = []
    for wrapper in wrappers_of(env):
        kind = type(wrapper)
        limit = vars(wrapper)["_max_episode_steps"] if kind is gym.wrappers.TimeLimit else 0
        if not (kind in _HARMLESS or is_recorder(wrapper) or limit >= horizon):
            names.append(kind.__name__)
    return names


def unaltered_model(problem: Problem) -> Model | None:
    """The model that behaves exactly as `problem` does, if there is one."""
    if isinstance(problem, Model):
        return problem
    model = model_under(env := env_of(problem))
    return model if model and not alterations(env) else None


def tabled_model(env: Env, horizon: float, discount: float = 1.0) -> Model:
    """The model of a toy-text env's table `P`. It raises a ValueError where that is not the env."""
    if altered := altering_wrappers(env, horizon):
        raise ValueError(
            f"{', '.join(altered)} may change {env.unwrapped}, and its table P knows nothing of "
            "that; remove the wrapper, or describe the problem as a Model"
        )
    return Model.from_toy_text(env, horizon=horizon, discount=discount)


def agreed(model: Model | None, name: str, given: float | None) -> float | None:
    """A model's own horizon or discount, or without a model the one given."""
    if model and given not in (None, getattr(model, name)):
        raise ValueError(f"{name}={given}, but the Model's is {getattr(model, name)}; set it there")
    return getattr(model, name) if model else given


def horizon_of(model: Model | None, given: float | None, limit: int | None, name: object) -> float:
    """The model's, or else the one given, or else the time limit."""
    steps = agreed(model, "horizon", None if given is None else checked_horizon(given))
    if (steps := limit if steps is None else steps) is None:
        raise ValueError(f"{name} has no time limit, so pass horizon=..., the steps in an episode")
    return checked_horizon(steps)


def time_limit(env: object) -> int | None:
    limits = [
        vars(w)["_max_episode_steps"]
        for w in wrappers_of(env)
        if isinstance(w, gym.wrappers.TimeLimit)
    ]
    return min(limits, default=getattr(getattr(env, "spec", None), "max_episode_steps", None))


def model_of(problem: Problem) -> Model:
    """The model behind an env, or the model itself. A wrapper is never skipped silently."""
    if isinstance(problem, Model):
        return problem
    if (model := model_under(problem := env_of(problem))) is None:
        raise ValueError(
            f"expected a Model, or an env made from one, got {problem}; for an env with a table P, "
            "pass Model.from_toy_text(env, horizon=...)"
        )
    if not unaltered_model(problem):
        altered = alterations(problem)
        raise ValueError(
            f"{', '.join(altered)} may change rewards, observations or actions, and the Model "
            "knows nothing of that; write the change into the Model, or pass env.unwrapped.model "
            "to ignore it"
        )
    return model
