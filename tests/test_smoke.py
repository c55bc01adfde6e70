"""A little of everything that touches another library. CI also runs it on the oldest versions."""

import re

import gymnasium as gym
import numpy as np
import pytest
import real_worlds
from truth import gamble

from risk_rl import CVaR, Mean, simulate, solve_static_cvar
from risk_rl.agents import QBRMAgent
from risk_rl.cli import main
from risk_rl.market import synthetic_prices


@pytest.fixture(autouse=True)
def scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_training_with_the_sampler_a_log_and_a_plot():
    assert (
        main(["train", "--env", "risk_rl/Maintenance-v0", "--iterations", "999", "--out", "run"])
        == 0
    )
    assert QBRMAgent.load("run/agent.npz").num_timesteps == 12 * 999


def test_a_users_model_and_a_static_plan():
    model = gamble(horizon=2)
    plan = solve_static_cvar(model, 0.5, n_scenarios=5000)
    assert CVaR(0.5)(simulate(model, plan)) > 2 - 0.8 * 2**0.5 - 0.05  # That of always staking.


def test_a_black_box_and_a_vector_env():
    agent = QBRMAgent(gym.make("FrozenLake-v1", is_slippery=False), Mean(), horizon=8, seed=0)
    assert agent.learn(20_000).q[0, 0].max() > 0.9
    envs = gym.make_vec("risk_rl/Maintenance-v0", num_envs=3)
    envs.reset(seed=0)
    assert envs.step(np.zeros(3, int))[0][:, 0].tolist() == [1, 1, 1]


def test_a_model_with_a_grid():
    env = real_worlds.hedge()
    plan = solve_static_cvar(env, 0.9, n_scenarios=1000)
    assert plan.value > CVaR(0.9)(simulate(env, env.delta))


@pytest.mark.parametrize("name", ["MountainCar-v0", "MountainCarContinuous-v0"])
def test_the_advice_for_a_box_can_be_followed(name):
    env = gym.make(name)
    for _ in range(1 + ("Continuous" in name)):
        with pytest.raises(ValueError, match=r"gymnasium\.wrappers\.\w+\(env, bins=") as caught:
            QBRMAgent(env)
        env = eval(
            re.search(r"gymnasium\..*\)", str(caught.value))[0].replace("...", "3"),
            {"gymnasium": gym, "env": env},
        )
    assert QBRMAgent(env, horizon=5).learn(20).visits.any()


def test_a_backtest_from_a_file(capsys):
    synthetic_prices(9, timezone="Europe/Berlin").rename_axis("start").to_csv("prices.csv")
    periods = "--train 2023-01-01..2023-01-08 --test 2023-01-09 --timezone Europe/Berlin"
    assert main(f"backtest prices.csv --power 1 --capacity 2 {periods}".split()) == 0
    assert "24 intervals, from 2023-01-09 00:00:00+01:00" in capsys.readouterr().out
