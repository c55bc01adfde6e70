"""What a stack of wrappers means for code that would rather use the `Model` underneath."""

from collections.abc import Iterator

import gymnasium as gym

from risk_rl.envs.earned import ObserveEarned
from risk_rl.envs.model_env import Env, ModelEnv, Wrapper
from risk_rl.envs.sampling import RiskDirectedSampling
from risk_rl.model import Model

Problem = Model | Env
_HARMLESS = (gym.wrappers.OrderEnforcing, gym.wrappers.PassiveEnvChecker, RiskDirectedSampling)
_RECORDERS = (
    "gymnasium.wrappers.common.RecordEpisodeStatistics",
    "stable_baselines3.common.monitor.Monitor",
)


def env_of(problem: Problem) -> Env:
    return ModelEnv(problem) if isinstance(problem, Model) else problem


def model_under(env: object) -> Model | None:
    """The model at the bottom of the stack, whatever the wrappers do to it."""
    base = getattr(env, "unwrapped", None)
    return base.model if isinstance(base, ModelEnv) else None


def wrappers_of(env: Env | None) -> Iterator[Wrapper]:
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


def altering_wrappers(env: Env, horizon: int) -> list[str]:
    """The names of the wrappers that may change what happens in the first `horizon` steps."""
    names = []
    for wrapper in wrappers_of(env):
        kind = type(wrapper)
        limit = vars(wrapper)["_max_episode_steps"] if kind is gym.wrappers.TimeLimit else 0
        is_recorder = f"{kind.__module__}.{kind.__name__}" in _RECORDERS
        if not (kind in _HARMLESS or is_recorder or limit >= horizon):
            names.append(kind.__name__)
    return names


def model_of(problem: Problem) -> Model:
    """The model behind an env, or the model itself. A wrapper is never skipped silently."""
    if isinstance(problem, Model):
        return problem
    if (model := model_under(problem)) is None:
        raise ValueError(
            f"expected a Model, or an env made from one, got {problem}; for an env with a table P, "
            "pass Model.from_toy_text(env, horizon=...)"
        )
    if altered := [name for name in alterations(problem) if name != ObserveEarned.__name__]:
        raise ValueError(
            f"{', '.join(altered)} may change rewards, observations or actions, and the Model "
            "knows nothing of that; write the change into the Model, or pass env.unwrapped.model "
            "to ignore it"
        )
    return model
