import json
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from truth import gamble

from risk_rl import CVaR, Mean, QuantileMeasure, VaR
from risk_rl.agents import Harmonic, QBRMAgent
from risk_rl.envs import RiskDirectedSampling

DATA = Path(__file__).parents[1] / "data"
pytestmark = pytest.mark.filterwarnings("ignore:.*may change")


def energy(**options):
    return gym.make(
        "risk_rl/EnergyBidding-v0", horizon=4, capacity=1, max_bid=100, bid_step=100, **options
    )


SETUPS = {
    "plain": (energy, {"stepsize": Harmonic(900, 9), "q_bounds": (-np.inf, 99)}),
    "sampler": (lambda: RiskDirectedSampling(energy()), {"risk": 0.5 * CVaR(0.9) + 0.5 * VaR(0.8)}),
    "paper": (lambda: RiskDirectedSampling(energy(), method="paper"), {}),
    "black box": (lambda: gym.make("FrozenLake-v1"), {"horizon": 9}),
    "wrapped sampler": (lambda: gym.Wrapper(RiskDirectedSampling(energy())), {}),
}


def contents(agent, path):
    agent.save(path)
    with np.load(path) as file:
        return dict(file)


@pytest.mark.slow
@pytest.mark.parametrize("name", SETUPS)
def test_a_run_cut_anywhere_is_the_run_that_never_stopped(name, tmp_path):
    (make, options), path, cuts = SETUPS[name], tmp_path / "agent.npz", (0, 1, 6, 1501, 2, 1, 1502)
    agent = QBRMAgent(make(), seed=5, **options)
    for n_steps in cuts:
        agent.learn(n_steps).save(path)
        QBRMAgent.load(path).save(path)  # Passing through a process with no env loses nothing.
        agent = QBRMAgent.load(path, make())
    whole = QBRMAgent(make(), seed=5, **options).learn(sum(cuts))
    np.testing.assert_equal(contents(agent, path), contents(whole, path))


def test_using_a_black_box_in_a_callback_changes_nothing():
    env = gym.make("FrozenLake-v1")
    disturbed = QBRMAgent(env, seed=0).learn(
        500, lambda _: bool(env.reset() and env.step(1)), interval=7
    )
    np.testing.assert_array_equal(disturbed.visits, QBRMAgent(env, seed=0).learn(500).visits)


@pytest.mark.parametrize("name", ["sampler", "black box"])
def test_files_of_format_version_1_open_whole(name):
    path = DATA / "v1" / f"{name.replace(' ', '-')}.npz"
    agent, saved = QBRMAgent.load(path, SETUPS[name][0]()), np.load(path)
    assert agent.num_timesteps == 1001
    np.testing.assert_array_equal(agent.policy, saved["policy"])
    np.testing.assert_array_equal(agent.q[agent.visits > 0], saved["q"][saved["visits"] > 0])
    assert agent.learn(100).visits.sum() > saved["visits"].sum()


def test_without_an_env_it_predicts_but_does_not_learn(tmp_path):
    agent = QBRMAgent(energy(), seed=0).learn(999)
    agent.save(tmp_path / "new" / "agent")
    loaded = QBRMAgent.load(tmp_path / "new" / "agent")
    assert (loaded.predict([1, 1]), loaded.risk) == (agent.predict([1, 1]), agent.risk)
    with pytest.raises(ValueError, match="env=env"):
        loaded.learn(1)


def test_an_own_measure_must_be_passed_again(tmp_path):
    own, path = QuantileMeasure([0.9], lambda x, q: q[0]), tmp_path / "agent.npz"
    agent = QBRMAgent(gamble(), own, seed=0).learn(99)
    agent.save(path)
    np.testing.assert_array_equal(
        QBRMAgent.load(path, gamble(), risk=own).learn(9).q, agent.learn(9).q
    )
    with pytest.raises(ValueError, match="pass risk="):
        QBRMAgent.load(path, gamble()).learn(9)
    with pytest.raises(ValueError, match="was trained with"):
        QBRMAgent.load(path, gamble(), risk=Mean())


class Trap:
    def __reduce__(self):
        return pytest.fail, ("loading ran code",)


def newer(arrays):
    return arrays | {
        "metadata": json.dumps(json.loads(str(arrays["metadata"])) | {"format_version": 2})
    }


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda path, arrays: path.write_bytes(path.read_bytes()[:900]), "cut short"),
        (lambda path, arrays: path.write_bytes(b""), "not a saved QBRMAgent"),
        (lambda path, arrays: np.savez(path, x=[1]), "not a saved QBRMAgent"),
        (lambda path, arrays: np.savez(path, **newer(arrays)), "version 2.*upgrade"),
        (lambda path, arrays: np.savez(path, **arrays | {"q": np.array([Trap()])}), "damaged"),
        (lambda path, arrays: np.savez(path, **arrays | {"q": np.zeros(3)}), "q has shape"),
        (
            lambda path, arrays: np.savez(path, **arrays | {"policy": arrays["policy"] + 9}),
            "out of range",
        ),
    ],
)
def test_unusable_files(tmp_path, spoil, message):
    path = tmp_path / "spoilt.npz"
    spoil(path, contents(QBRMAgent(energy()).learn(99), path))
    with pytest.raises(ValueError, match=f"spoilt.npz.*{message}"):
        QBRMAgent.load(path)


@pytest.mark.parametrize(
    ("trained", "other", "message"),
    [
        (energy, lambda: gym.make("risk_rl/Inventory-v0"), "observations of sizes"),
        (energy, lambda: energy(penalty_rate=400), "rewards differ"),
        (energy, lambda: energy(price_variance=3001), "density"),
        (energy, lambda: gym.wrappers.TransformReward(energy(), abs), "wrapper"),
        (gamble, lambda: gamble(sample=lambda t, rng: (rng.normal(2),)), "another distribution"),
        (
            lambda: gym.make("FrozenLake-v1"),
            lambda: gym.make("FrozenLake-v1", is_slippery=False),
            "is_slippery",
        ),
    ],
)
def test_a_file_for_another_env(tmp_path, trained, other, message):
    QBRMAgent(trained()).save(tmp_path / "agent.npz")
    with pytest.raises(ValueError, match=f"agent.npz was saved for another env.*{message}"):
        QBRMAgent.load(tmp_path / "agent.npz", other())
