"""An agent's env as stable-baselines3's tools take it. It needs torch, so only they import this."""

import copy
from typing import Any

import gymnasium as gym
import numpy as np
from stable_baselines3.common.env_util import is_wrapped
from stable_baselines3.common.monitor import Monitor as EpisodeMonitor
from stable_baselines3.common.vec_env import DummyVecEnv, VecEnv, VecEnvWrapper

from risk_rl.envs.batches import lane_of
from risk_rl.envs.model_env import Wrapper
from risk_rl.planning.policies import observes_earned
from risk_rl.stepping.lanes import Lanes
from risk_rl.support.horizons import steps_in


def vec_env_of(agent: Any) -> Any:
    """The agent's env, with true episodes and the observations that its `predict` takes."""
    if not agent.lanes.is_single:
        return for_agent(agent, agent.env) if isinstance(agent.env, VecEnv) else agent.env
    env: gym.Env = _Lent(agent)
    env = env if is_wrapped(env, EpisodeMonitor) else EpisodeMonitor(env)
    vector = for_agent(agent, DummyVecEnv([lambda: env]))
    vector.stands_for = agent.env  # So that it can be handed back.
    return vector


def for_agent(agent: Any, vector: Any) -> Any:
    """With episodes that end at the horizon, and with the earnings if `predict` needs those."""
    lanes = Lanes(vector)
    longest = min(lanes.time_limit or np.inf, lanes.model.horizon if lanes.model else np.inf)
    is_longer = longest > steps_in(agent.horizon, agent.discount)
    adds_earned = observes_earned(agent) and lanes.earned_discount is None
    return _ForAgent(vector, agent, adds_earned) if adds_earned or is_longer else vector


class _Lent(Wrapper):
    def __init__(self, agent: Any) -> None:
        super().__init__(agent.env)
        self._agent = agent

    def reset(self, **options: Any) -> Any:
        self._agent.note_env_used()
        return self.env.reset(**options)

    def step(self, action: Any) -> Any:
        self._agent.note_env_used()
        with self._agent.lanes.true_distribution():
            return self.env.step(action)


class _ForAgent(VecEnvWrapper):
    def __init__(self, vector: Any, agent: Any, adds_earned: bool) -> None:
        super().__init__(vector, agent.observation_space if adds_earned else None)
        self._agent, self._adds_earned, self.stands_for = agent, adds_earned, vector
        self._t, self._earned, self._totals = np.zeros((3, vector.num_envs))

    def reset(self) -> Any:
        self._t[:] = self._earned[:] = self._totals[:] = 0
        return self._seen(self.venv.reset())

    def step_wait(self) -> tuple:
        observations, rewards, dones, infos = self.venv.step_wait()
        self._earned += self._agent.discount**self._t * rewards
        self._totals += rewards
        self._t += 1
        longest = steps_in(self._agent.horizon, self._agent.discount)
        for lane in np.flatnonzero(~dones & (self._t >= longest)).tolist():
            dones[lane] = True
            infos[lane] |= {
                "TimeLimit.truncated": True,
                "terminal_observation": copy.deepcopy(lane_of(lane, observations)),
                "episode": {"r": self._totals[lane], "l": longest, "t": 0.0},
            }
            ((start, _),) = self.venv.env_method("reset", indices=lane)
            _put(observations, lane, start)
        self._t[dones] = self._earned[dones] = self._totals[dones] = 0
        return self._seen(observations), rewards, dones, infos

    def _seen(self, observations: Any) -> Any:
        if not self._adds_earned:
            return observations
        each = (lane_of(lane, observations) for lane in range(self.num_envs))
        states = [*map(self._agent.earned_entries, each)]
        return np.column_stack([self._t, states, self._earned])


def _put(batch: Any, lane: int, observation: Any) -> None:
    if isinstance(batch, dict | tuple):
        for key in batch if isinstance(batch, dict) else range(len(batch)):
            _put(batch[key], lane, observation[key])
    else:
        batch[lane] = observation
