"""Any env that the agents take can be scored, and on the very problem that they learned."""

import json

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces, wrappers
from gymnasium.envs.toy_text.frozen_lake import generate_random_map
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from risk_rl import CVaR, Mean, MeanCVaR, Model, cli, evaluate, simulate
from risk_rl.agents import QBRMAgent, StaticAgent
from risk_rl.experiments import compare

AGENTS = pytest.mark.parametrize("kind", [QBRMAgent, StaticAgent])


class Doors(gym.Env):
    """Opening the lit door boldly pays 4 or 0, and gently 1.5. The last door is barred."""

    observation_space = spaces.Dict(lit=spaces.Discrete(2), t=spaces.Discrete(2, start=5))
    action_space = spaces.MultiDiscrete([3, 2], dtype=np.int8)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.lit = int(self.np_random.integers(2))
        return {"lit": self.lit, "t": 5}, {}

    def action_masks(self):
        return np.array([1, 1, 0, 1, 1], bool)

    def step(self, action):
        assert action.dtype == np.int8
        assert action[0] != 2
        prize = 4.0 * self.np_random.integers(2) if action[1] else 1.5
        return {"lit": 0, "t": 6}, prize * (action[0] == self.lit), True, False, {}


@AGENTS
@pytest.mark.parametrize(("risk", "best"), [(Mean(), 2), (CVaR(0.5), 1.5)])
def test_dicts_multidiscrete_actions_and_masks(kind, risk, best):
    agent = kind(Doors(), risk, horizon=1, seed=0).learn(3000)
    assert risk(simulate(agent.env, agent, 2000)) == pytest.approx(best, abs=0.15)


def test_a_policy_may_be_a_function_or_want_masks():
    class Masked:
        def predict(self, observation, deterministic, action_masks):
            assert action_masks.tolist() == [True, True, False, True, True]
            return np.array([observation["lit"], 0]), None

    for policy in (Masked(), lambda seen: np.int8([seen["lit"], 0])):
        assert set(simulate(Doors(), policy, 50)) == {1.5}


def test_rolling_out_agrees_with_the_table():
    lake, table = gym.make("FrozenLake-v1"), np.ones((30, 16), int)
    exact = evaluate(Model.from_toy_text(lake, horizon=30), table, Mean())[0, 0]
    assert simulate(lake, lambda seen: 1, 5000, horizon=30).mean() == pytest.approx(exact, abs=0.01)


def test_compare_on_a_black_box():
    risk = MeanCVaR(0.5, 1)
    policies = {"safe": QBRMAgent(Doors(), risk, horizon=1, seed=0)}
    found = compare(Doors(), policies, risk, timesteps=3000, n_episodes=2000, horizon=1)
    safe, neutral = found.results["safe"], found.results["Q-learning"]
    assert safe.static_cvar.value == 1.5 > neutral.static_cvar.value
    assert neutral.mean.value == pytest.approx(2, abs=0.15)


def test_a_black_box_frontier_plan_is_valued_on_the_fresh_episodes():
    agent = StaticAgent(Doors(), MeanCVaR(0.5, 1), horizon=1, seed=0).learn(3000)
    options = {"baselines": [], "static_weights": [0.02], "n_episodes": 2000}
    result = compare(Doors(), {"mine": agent}, agent.risk, **options).results["static, weight 0.02"]
    plan = result.policy
    assert plan.value == pytest.approx(0.98 * result.mean.value + 0.02 * result.static_cvar.value)
    assert plan.interval[0] < plan.value < plan.interval[1]


@AGENTS
def test_evaluation_is_logged_and_leaves_training_alone(kind, tmp_path):
    agents = [
        kind(gym.make("Blackjack-v1"), Mean(), horizon=6, seed=0, tensorboard_log=log).learn(600)
        for log in (None, tmp_path)
    ]
    assert agents[0].to_frame().equals(agents[1].to_frame())
    events = EventAccumulator(str(next(tmp_path.iterdir()))).Reload()
    assert -1 < events.Scalars("eval/mean_reward")[-1].value < 0.2


MAPS = []


def random_lake():
    MAPS.append(generate_random_map(3))
    return gym.make("FrozenLake-v1", desc=MAPS[-1], is_slippery=False, max_episode_steps=9)


def test_train_scores_the_map_that_it_learned(tmp_path):
    flags = ["--env", f"{__name__}:random_lake", "--iterations", "300", "--out", str(tmp_path)]
    assert cli.main(["train", *flags]) == 0
    assert len(MAPS) == 1
    assert json.loads((tmp_path / "summary.json").read_text())["policies"]["agent"]["mean"] == 1


def test_taxi_is_learned_sooner_than_textbook_q_learning_does():
    """That needs 45,000 steps or more."""
    env = gym.make("Taxi-v4")
    taxi, agent = Model.from_toy_text(env, horizon=200), QBRMAgent(env, Mean(), seed=1)
    values = evaluate(taxi, agent.learn(30_000), Mean())[0]
    assert values @ taxi.initial_distribution == pytest.approx(7.93, abs=0.05)


def test_the_advice_for_an_unbounded_box_works():
    env = gym.make("CartPole-v1")
    with pytest.raises((TypeError, ValueError), match=r"TransformObservation.*clip"):
        QBRMAgent(env)
    high = np.float32([2.4, 3, 0.21, 3])
    env = wrappers.TransformObservation(env, lambda x: x.clip(-high, high), spaces.Box(-high, high))
    agent = QBRMAgent(wrappers.DiscretizeObservation(env, bins=4), horizon=20).learn(100)
    assert agent.visits.any()


def test_the_vector_env_honours_its_arguments():
    envs = gym.make_vec("risk_rl/Maintenance-v0", 2, max_episode_steps=1, render_mode="ansi")
    envs.reset(seed=0)
    assert envs.step(np.zeros(2, int))[3].all()
    assert [type(frame) for frame in envs.render()] == [str, str]
    with pytest.raises(TypeError, match="colour"):
        gym.make_vec("risk_rl/Maintenance-v0", 2, colour="red")
