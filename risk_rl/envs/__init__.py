"""The Gymnasium face of a `Model`: envs, vector envs and wrappers."""

from risk_rl.envs.earned import ObserveEarned
from risk_rl.envs.feasible import NearestFeasible
from risk_rl.envs.model_env import ModelEnv
from risk_rl.envs.risk_averse import RiskAverse
from risk_rl.envs.risk_directed import RiskDirectedSampling
from risk_rl.envs.vector import ModelVectorEnv, register_model
from risk_rl.sampling.basis import Basis

__all__ = [
    "Basis",
    "ModelEnv",
    "ModelVectorEnv",
    "NearestFeasible",
    "ObserveEarned",
    "RiskAverse",
    "RiskDirectedSampling",
    "register_model",
]
