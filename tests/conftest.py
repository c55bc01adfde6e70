import os
import sys

import gymnasium as gym
import pytest
from hypothesis import settings

import risk_rl  # noqa: F401 (registers the envs)

# Tests share the cores, and torch's threads would wait for each other a hundred times as long.
os.environ["OMP_NUM_THREADS"] = "1"
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def no_figures_left():
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


@pytest.fixture
def energy():
    return gym.make("risk_rl/EnergyBidding-v0")


@pytest.fixture
def small_energy():
    return gym.make("risk_rl/EnergyBidding-v0", horizon=3, capacity=2, max_bid=200, bid_step=100)
