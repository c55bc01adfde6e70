"""Against the real stable-baselines3."""

import copy

import gymnasium as gym
import numpy as np
import pytest
from events import curves_in
from truth import puterman

from risk_rl import simulate
from risk_rl.agents import QBRMAgent, StaticAgent
from risk_rl.envs import ModelEnv, NearestFeasible, RiskDirectedSampling

sb3 = pytest.importorskip("stable_baselines3")
from stable_baselines3.common import callbacks as cb  # noqa: E402
from stable_baselines3.common.env_util import make_vec_env  # noqa: E402
from stable_baselines3.common.evaluation import evaluate_policy  # noqa: E402
from stable_baselines3.common.monitor import Monitor  # noqa: E402
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize  # noqa: E402

both = pytest.mark.parametrize("kind", [QBRMAgent, StaticAgent])
MACHINE = "risk_rl/Maintenance-v0"


def evaluation(env, frequency, **options):
    return cb.EvalCallback(env, eval_freq=frequency, verbose=0, warn=False, **options)


@both
@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("name", [MACHINE, "FrozenLake-v1"])
def test_callbacks_fire_when_asked_and_change_nothing(kind, name, tmp_path):
    env, folder = gym.make(name), str(tmp_path)
    callbacks = [
        evaluation(env, 333, log_path=folder, best_model_save_path=folder),  # On the agent's env.
        cb.CallbackList([cb.CheckpointCallback(450, folder)]),
    ]
    agent = kind(env, seed=0).learn(500, callbacks).learn(500, callbacks)
    assert np.load(tmp_path / "evaluations.npz")["timesteps"].tolist() == [333, 666, 999]
    saved = {path.name: kind.load(path).num_timesteps for path in tmp_path.glob("*.zip")}
    assert saved.pop("best_model.zip") in (333, 666, 999)
    assert saved == {"rl_model_450_steps.zip": 450, "rl_model_900_steps.zip": 900}
    resumed = kind.load(tmp_path / "rl_model_450_steps", name).learn(550)
    assert resumed.to_frame().equals(agent.to_frame())


@both
def test_the_stopping_callbacks(kind):
    def stopped_at(callback, env=MACHINE):
        return kind(env, seed=0).learn(10**7, callback).num_timesteps

    enough = cb.StopTrainingOnRewardThreshold(-1e6)
    assert stopped_at(evaluation(gym.make(MACHINE), 700, callback_on_new_best=enough)) == 700
    stale = cb.StopTrainingOnNoModelImprovement(2)
    hopeless = gym.make("FrozenLake-v1", max_episode_steps=2)
    assert stopped_at(evaluation(hopeless, 50, callback_after_eval=stale), hopeless) == 200
    assert stopped_at(cb.StopTrainingOnMaxEpisodes(37)) == 37 * 12
    assert stopped_at(cb.EveryNTimesteps(123, cb.ConvertCallback(lambda *_: False))) == 123
    assert stopped_at(lambda local, _: local["self"].num_timesteps < 17) == 17
    counted = gym.wrappers.RecordEpisodeStatistics(gym.make("FrozenLake-v1"))
    assert stopped_at(cb.StopTrainingOnMaxEpisodes(9), counted) == sum(counted.length_queue)
    assert counted.episode_count == 9


@both
def test_a_call_stands_for_a_step_of_every_lane(kind, tmp_path):
    envs = make_vec_env("FrozenLake-v1", 3)
    check = evaluation(make_vec_env("FrozenLake-v1", 2), 70, log_path=str(tmp_path))
    agent = kind(envs, seed=0).learn(500, [check, cb.StopTrainingOnMaxEpisodes(500)])
    assert np.load(tmp_path / "evaluations.npz")["timesteps"].tolist() == [210, 420]
    assert evaluate_policy(agent, agent.get_env(), 3)[0] <= 1
    with pytest.raises(ValueError, match=r"VecNormalize.*remove it"):
        kind(VecNormalize(envs, norm_obs=False))


def test_a_callback_of_ones_own_sees_every_step_and_logs(tmp_path):
    class Own(cb.BaseCallback):
        def _on_step(self):
            self.logger.record("own/calls", self.n_calls)
            return self.n_calls < 80 or self.locals["values"]

    check = evaluation(gym.make("FrozenLake-v1"), 30)
    agent = QBRMAgent("FrozenLake-v1", tensorboard_log=tmp_path).learn(70, [own := Own(), check])
    curves = curves_in(tmp_path / "QBRM_1")
    assert (own.n_calls, curves["own/calls"][-1]) == (70, (70, 70))
    assert [step for step, _ in curves["eval/mean_reward"]] == [30, 60]
    with pytest.raises(KeyError, match="no 'values'"):
        agent.learn(20, own)


@both
def test_evaluation_draws_true_episodes_from_under_a_sampler(kind, small_energy):
    agent = kind(env := RiskDirectedSampling(small_energy), seed=0)
    env.reset(seed=0)
    agent.learn(20_000, check := evaluation(env, 20_000, n_eval_episodes=400))
    totals = simulate(env, agent)
    for mean in (check.last_mean_reward, evaluate_policy(agent, agent.get_env(), 400)[0]):
        assert mean == pytest.approx(totals.mean(), abs=4 * totals.std() / 20)


@pytest.mark.slow
def test_an_unmasked_algorithm_trains_on_a_masked_model(tmp_path):
    env, options = ModelEnv(puterman()), {"n_steps": 64, "n_epochs": 1, "seed": 0}
    with pytest.raises(ValueError, match="NearestFeasible"):
        sb3.PPO("MlpPolicy", env, **options).learn(64)
    learner = sb3.PPO("MlpPolicy", wrapped := NearestFeasible(env), **options).learn(64)
    fast, stepped = simulate(env, wrapped.policy_of(learner)), simulate(wrapped, learner, 200)
    assert stepped.mean() == pytest.approx(fast.mean(), abs=4 * fast.std() / 200**0.5)
    learner.save(tmp_path / "ppo")
    with pytest.raises(ValueError, match="a model of stable-baselines3"):
        QBRMAgent.load(tmp_path / "ppo")


def test_the_nearest_feasible_action_is_taken():
    env = NearestFeasible(ModelEnv(puterman()))
    plain = ModelEnv(puterman())
    for one in (env, plain):
        one.reset(seed=0, options={"state": 2})  # There is room for one more.
    assert env.step(3)[1] == plain.step(1)[1]


@both
@pytest.mark.parametrize("n_envs", [0, 2])
def test_what_get_env_gives_can_be_handed_back(kind, n_envs, tmp_path):
    agent = kind(make_vec_env(MACHINE, n_envs) if n_envs else MACHINE, seed=0).learn(100)
    agent.save(tmp_path / "agent")
    agent.set_env(agent.get_env())
    loaded = kind.load(tmp_path / "agent", env=agent.get_env())
    assert loaded.learn(99).to_frame().equals(agent.learn(99).to_frame())


@both
def test_evaluation_keeps_to_the_agents_horizon(kind, tmp_path):
    agent = kind("Taxi-v4" if "Taxi-v4" in gym.registry else "Taxi-v3", horizon=5, seed=0)
    for endless in (gym.make(agent.env.spec.id, max_episode_steps=-1), Monitor(agent.env)):
        agent.learn(5, check := evaluation(endless, 5, log_path=str(tmp_path), n_eval_episodes=2))
        assert check.evaluations_length == [[5, 5]]
    assert evaluate_policy(agent.learn(10), agent.get_env(), 2, return_episode_rewards=True)[1] == [
        5,
        5,
    ]


def test_a_callback_may_copy_the_agent_and_a_monitor_sees_only_training(tmp_path):
    copies, env = [], Monitor(gym.make("FrozenLake-v1"), str(tmp_path / "m"))
    QBRMAgent(env, tensorboard_log=tmp_path, seed=0).learn(200)
    assert env.get_total_steps() == 200
    agent = StaticAgent(MACHINE, tensorboard_log=tmp_path)
    agent.learn(2, lambda local, _: copies.append(copy.deepcopy(local["self"])) or True)
    assert [one.num_timesteps for one in copies] == [1, 2]
    assert agent.get_env().env_method("get_episode_rewards") == [[]]
    watched = QBRMAgent(env, seed=0).learn(100)
    assert watched.get_env().env_method("get_episode_rewards") == [env.get_episode_rewards()]


def test_a_callbacks_locals_are_those_of_each_lane():
    def lasting(n):
        return Monitor(gym.make("CliffWalking-v1", max_episode_steps=n))

    seen = []
    envs = DummyVecEnv([lambda: lasting(3), lambda: lasting(2)])
    QBRMAgent(envs, seed=0).learn(6, lambda local, _: seen.append(dict(local)) or True)
    assert [one["dones"].tolist() for one in seen] == [[False, False], [False, True], [True, False]]
    assert seen[1]["infos"][1]["episode"]["r"] == seen[0]["rewards"][1] + seen[1]["rewards"][1]
    assert seen[2]["new_obs"][0] == 36  # Where an episode starts.


def test_load_gives_the_last_save_of_a_name_in_a_callback_or_not(tmp_path):
    agent, path = QBRMAgent(MACHINE).learn(10), tmp_path / "model"
    agent.save(path)
    agent.learn(5, lambda local, _: local["self"].save(path) or True)
    assert [QBRMAgent.load(f"{path}{end}").num_timesteps for end in ("", ".zip")] == [15, 15]
    agent.learn(5).save(path)
    assert [QBRMAgent.load(f"{path}{end}").num_timesteps for end in ("", ".zip")] == [20, 20]
