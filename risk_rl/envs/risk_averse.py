"""The wrapper with which any library learns a static objective, for one env or Gymnasium's many."""

import warnings
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv, VectorWrapper
from gymnasium.vector.utils import batch_space, iterate

from risk_rl.envs.batches import autoreset_mode_of
from risk_rl.envs.model_env import Env, Info, Step, Wrapper
from risk_rl.envs.reshaping import Reshaping
from risk_rl.measures import RiskMeasure

_MOST_UNFINISHED = 100  # Episodes, before any has ended. A checker abandons a few.


class RiskAverse(Reshaping, Wrapper, gym.utils.RecordConstructorArgs):
    """Whatever maximizes this env's mean total, with gamma 1, maximizes `risk` of the true total.

    Observations become [t, flattened observation..., earned - target]. The target is the VaR of
    recent totals. `info` has "true_reward" and "true_total". Every episode ends as `terminated`,
    so put any time limit inside.

    Args:
        env: One env, or a vector env of Gymnasium or stable-baselines3, whose lanes then share
            one target. The result is of the same kind.
        risk: Mean, CVaR or MeanCVaR.
        target: To keep it fixed, as for a trained policy.
        discount: Of the total. By default a `Model`'s own, or else 1.
    """

    def __new__(cls, env: Any = None, *arguments: Any, **options: Any) -> Any:
        if isinstance(env, VectorEnv):
            return RiskAverseVector(env, *arguments, **options)
        if hasattr(env, "step_wait") and not isinstance(env, gym.Env):
            from risk_rl.envs.risk_averse_sb3 import RiskAverseVecEnv

            return RiskAverseVecEnv(env, *arguments, **options)
        return super().__new__(cls)

    def __init__(
        self,
        env: Env,
        risk: RiskMeasure,
        *,
        target: float | None = None,
        discount: float | None = None,
    ) -> None:
        gym.utils.RecordConstructorArgs.__init__(self, risk=risk, target=target, discount=discount)
        if not isinstance(env, gym.Env):
            raise TypeError(f"wrap an env, such as gym.make(id) or ModelEnv(model), not {env!r}")
        gym.Wrapper.__init__(self, env)
        self.observation_space = self._set_up(env, env.observation_space, 1, risk, target, discount)
        if env.has_wrapper_attr("action_masks"):
            self.action_masks = env.get_wrapper_attr("action_masks")
        self._n_unfinished = 0

    def reset(
        self, *, seed: int | None = None, options: Info | None = None
    ) -> tuple[np.ndarray, Info]:
        observation, info = self.env.reset(seed=seed, options=options)
        self._n_unfinished += bool(self._ledger.t[0]) and not self._ledger.target.n_episodes
        if self._n_unfinished == _MOST_UNFINISHED:
            warnings.warn(
                "no episode has ended inside RiskAverse, so no risk has been charged; put the time "
                "limit inside: RiskAverse(TimeLimit(env, steps), risk)",
                stacklevel=2,
            )
        self._begin(0)
        return self._extended([observation])[0], info

    def step(self, action: Any) -> Step:
        observation, reward, terminated, truncated, info = self.env.step(action)
        reward, is_over = float(reward), bool(terminated or truncated)
        (shaped,) = self._pay(np.array([reward]), np.array([is_over]))
        info = info | {"true_reward": reward, "true_total": float(self._ledger.earned[0])}
        return self._extended([observation])[0], float(shaped), is_over, False, info


class RiskAverseVector(Reshaping, VectorWrapper):
    def __init__(
        self,
        env: VectorEnv,
        risk: RiskMeasure,
        *,
        target: float | None = None,
        discount: float | None = None,
    ) -> None:
        VectorWrapper.__init__(self, env)
        single = self._set_up(
            env, env.single_observation_space, env.num_envs, risk, target, discount
        )
        self.single_observation_space = single
        self.observation_space = batch_space(single, env.num_envs)
        self._mode, self._were_over = autoreset_mode_of(env), np.zeros(env.num_envs, bool)
        if hasattr(env, "action_masks"):
            self.action_masks = env.action_masks

    def reset(self, *, seed: Any = None, options: Info | None = None) -> tuple[np.ndarray, Info]:
        lanes = (options or {}).get("reset_mask", slice(None))
        observations, info = self.env.reset(seed=seed, options=options)
        self._were_over[lanes] = False
        self._begin(lanes)
        return self._extended(iterate(self.env.observation_space, observations)), info

    def step(self, actions: Any) -> tuple:
        observations, rewards, terminated, truncated, info = self.env.step(actions)
        each = list(iterate(self.env.observation_space, observations))
        are_over = np.logical_or(terminated, truncated)
        are_live = ~(self._were_over & (self._mode == AutoresetMode.NEXT_STEP))
        self._begin(~are_live)
        shaped, self._were_over = self._pay(rewards, are_over, are_live), are_over.copy()
        truths = {"true_reward": np.array(rewards), "true_total": self._ledger.earned.copy()}
        info = _with(info, truths, are_live)
        if self._mode == AutoresetMode.SAME_STEP and are_over.any():
            info["final_obs"] = ends = np.array(info["final_obs"], object)
            for lane in np.flatnonzero(are_over).tolist():
                ends[lane] = self._extended([ends[lane]], [lane])[0]
            info["final_info"] = _with(info.get("final_info", {}), truths, are_over)
            self._begin(are_over)
        return self._extended(each), shaped, are_over, np.zeros_like(are_over), info


def _with(info: Info, more: Info, lanes: np.ndarray) -> Info:
    if not isinstance(info, dict):
        raise TypeError("put DictInfoToList outside RiskAverse")
    return info | more | {f"_{key}": lanes.copy() for key in more}
