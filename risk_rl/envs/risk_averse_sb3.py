"""`RiskAverse` for stable-baselines3's vector envs. It needs torch, so only they import this."""

from typing import Any

import numpy as np
from stable_baselines3.common.vec_env import VecEnvWrapper

from risk_rl.envs.batches import lane_of
from risk_rl.envs.reshaping import Reshaping
from risk_rl.measures import RiskMeasure


class RiskAverseVecEnv(Reshaping, VecEnvWrapper):
    def __init__(
        self,
        env: Any,
        risk: RiskMeasure,
        *,
        target: float | None = None,
        discount: float | None = None,
    ) -> None:
        space = self._set_up(env, env.observation_space, env.num_envs, risk, target, discount)
        VecEnvWrapper.__init__(self, env, space)

    def reset(self) -> np.ndarray:
        self._begin(slice(None))
        return self._seen(self.venv.reset())

    def step_wait(self) -> tuple:
        observations, rewards, dones, infos = self.venv.step_wait()
        shaped = self._pay(rewards, dones)
        for info, reward, total in zip(infos, rewards, self._ledger.earned, strict=True):
            info.update(true_reward=float(reward), true_total=float(total))
        for lane in np.flatnonzero(dones).tolist():
            info = infos[lane]
            info["TimeLimit.truncated"] = False
            info["terminal_observation"] = self._extended([info["terminal_observation"]], [lane])[0]
        self._begin(dones)
        return self._seen(observations), shaped, dones, infos

    def _seen(self, batch: Any) -> np.ndarray:
        return self._extended(lane_of(lane, batch) for lane in range(self.num_envs))
