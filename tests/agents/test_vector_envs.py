"""A vector env is a black box: no step may be invented, lost or joined across a reset."""

from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, SyncVectorEnv
from truth import puterman

from risk_rl import Mean, evaluate, simulate, solve
from risk_rl.agents import QBRMAgent, StaticAgent
from risk_rl.envs import ModelEnv, ModelVectorEnv


class Corridor(gym.Env):
    """Action 1 walks on for 1, and action 0 leaves for 2.5. The last cell allows only leaving."""

    observation_space = gym.spaces.Dict({"cell": gym.spaces.Discrete(4)})
    action_space = gym.spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.cell = int(self.np_random.integers(2))
        return {"cell": self.cell}, {}

    def step(self, action):
        assert self.action_masks()[action]
        self.cell += int(action)
        return {"cell": self.cell}, 1.0 if action else 2.5, not action, False, {}

    def action_masks(self):
        return np.array([True, self.cell < 3])


def of_baselines(name, makers):
    return getattr(pytest.importorskip("stable_baselines3.common.vec_env"), name)(makers)


IN_PROCESS = {
    **{mode.name: partial(SyncVectorEnv, autoreset_mode=mode) for mode in AutoresetMode},
    "DummyVecEnv": partial(of_baselines, "DummyVecEnv"),
}


def limited():
    return gym.wrappers.TimeLimit(Corridor(), 3)


@pytest.mark.parametrize("vector", IN_PROCESS)
@pytest.mark.parametrize("horizon", [None, 2])
def test_exact_values_where_episodes_end_truncate_or_outlast_the_horizon(vector, horizon):
    agent, steps = (
        QBRMAgent(IN_PROCESS[vector]([limited] * 3), Mean(), horizon=horizon),
        horizon or 3,
    )
    assert (agent.learn(1001).num_timesteps, agent.horizon) == (1001, steps)
    np.testing.assert_allclose(agent.q[0, :2], [[2.5, 1.5 + steps]] * 2, atol=0.01)
    assert agent.visits[:, 3, 1].sum() == 0
    static = StaticAgent(IN_PROCESS[vector]([limited] * 3), Mean(), horizon=horizon).learn(500)
    assert static.plan.value == pytest.approx(1.5 + steps, abs=0.2)
    assert set(simulate(limited(), static, 20)) == {1.5 + steps}


@pytest.mark.parametrize("vector", [*IN_PROCESS, "native"])
def test_a_masked_models_vector_env_gives_a_policy_for_the_model(vector, tmp_path):
    model = puterman()
    envs = (
        ModelVectorEnv(model, 4)
        if vector == "native"
        else IN_PROCESS[vector]([partial(ModelEnv, model)] * 4)
    )
    agent = QBRMAgent(envs, Mean(), seed=0).learn(6000)
    best = solve(model, Mean()).start_value
    assert evaluate(model, agent, Mean())[0, 0] == pytest.approx(best, rel=0.1)
    agent.save(tmp_path / "agent")
    loaded = QBRMAgent.load(tmp_path / "agent", envs, tensorboard_log=tmp_path)
    assert loaded.learn(3).num_timesteps == 6003


@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.parametrize("mode", [*AutoresetMode, "SubprocVecEnv"])
def test_envs_in_other_processes_teach_the_same(mode, tmp_path):
    makers = [partial(gym.make, "FrozenLake-v1")] * 2
    if mode == "SubprocVecEnv":
        here = of_baselines("DummyVecEnv", makers)
        apart = pytest.importorskip("stable_baselines3.common.vec_env").SubprocVecEnv(
            makers, "fork"
        )
    else:
        here, apart = (
            kind(makers, autoreset_mode=mode) for kind in (SyncVectorEnv, AsyncVectorEnv)
        )
    one, other = (
        QBRMAgent(envs, seed=0, tensorboard_log=log).learn(300)
        for envs, log in ((here, None), (apart, tmp_path))
    )
    apart.close()
    np.testing.assert_array_equal(one.visits, other.visits)


def test_calls_too_short_for_an_episode_draw_a_warning():
    agent = QBRMAgent(gym.make_vec("risk_rl/Maintenance-v0", 4)).learn(10)
    with pytest.warns(UserWarning, match="more timesteps at a time"):
        agent.learn(10)
