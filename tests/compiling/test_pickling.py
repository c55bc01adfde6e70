import copy
import multiprocessing
import pickle
import sys
import threading
from types import ModuleType

import gymnasium as gym
import numpy as np
import pytest
from truth import gamble, puterman

from risk_rl import Mean, QuantileMeasure, solve
from risk_rl.agents import QBRMAgent
from risk_rl.envs import RiskDirectedSampling, register_model
from risk_rl.experiments import sweep

LOCK = threading.Lock()


def locked(t, state, action, noise):
    with LOCK:
        return 0, 3.0 * action


def again(value):
    return pickle.loads(pickle.dumps(value))


def test_a_pickled_model_keeps_the_values_that_it_captured(monkeypatch):
    monkeypatch.setitem(sys.modules, "config", config := ModuleType("config"))
    config.PRICE, fees = 5.0, [1.0]
    model = gamble(lambda t, s, a, noise: (0, config.PRICE - fees[0]))
    config.PRICE, fees[0] = 50.0, 10.0
    assert again(model).transition(0, 0, 0, (0.0,)) == (0, 4)
    assert solve(again(puterman()), Mean()).value[0, 0] == pytest.approx(67 / 16)


def test_a_function_that_captures_a_lock_is_pickled_by_name():
    assert again(gamble(locked)).transition(0, 0, 1, (0.0,)) == (0, 3)


@pytest.mark.parametrize("duplicate", [again, copy.deepcopy])
@pytest.mark.parametrize(
    "make",
    [
        lambda: QBRMAgent(gamble(), QuantileMeasure([0.9], lambda x, q: min(x, q[0])), seed=0),
        lambda: QBRMAgent(RiskDirectedSampling(gym.make("risk_rl/Inventory-v0")), seed=0),
        lambda: QBRMAgent(gym.make("FrozenLake-v1"), horizon=9, seed=0),
    ],
)
def test_a_copy_of_an_agent_goes_on_as_the_original_does(make, duplicate):
    twin = duplicate(agent := make().learn(301))
    np.testing.assert_array_equal(twin.learn(500).q, agent.learn(500).q)
    assert twin.num_timesteps == 801


def test_an_agent_trains_in_a_pool():
    agent = QBRMAgent(puterman(), Mean(), seed=0)
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        trained = pool.apply(QBRMAgent.learn, (agent, 999))
    np.testing.assert_array_equal(trained.q, agent.learn(999).q)


@pytest.mark.slow
def test_a_parallel_sweep_takes_a_registered_model(tmp_path, monkeypatch):
    monkeypatch.setitem(gym.registry, "shop/Stock-v0", None)
    del gym.registry["shop/Stock-v0"]
    register_model("shop/Stock-v0", puterman())
    settings = {"env": "shop/Stock-v0", "measure": "mean", "iterations": 20_000}
    rows = sweep({"seed": [0, 1]}, tmp_path, settings, n_jobs=2)
    assert [row["nested_value"] for row in rows] == pytest.approx([67 / 16] * 2)
