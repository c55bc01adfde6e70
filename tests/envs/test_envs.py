import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from scipy.stats import norm
from truth import gamble, puterman

from risk_rl import Mean, MeanCVaR, simulate, solve
from risk_rl.envs import (
    ModelEnv,
    ModelVectorEnv,
    ObserveEarned,
    RiskDirectedSampling,
    register_model,
)

IDS = [
    f"risk_rl/{name}-v0"
    for name in ("EnergyBidding", "Inventory", "Maintenance", "BatteryArbitrage")
]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("env_id", IDS)
def test_gymnasiums_checker(env_id):
    check_env(gym.make(env_id).unwrapped)
    assert isinstance(gym.make_vec(env_id, 3), ModelVectorEnv)


@pytest.mark.parametrize("env_id", IDS)
def test_stable_baselines3s_checker(env_id, recwarn):
    checker = pytest.importorskip("stable_baselines3.common.env_checker")
    recwarn.clear()
    checker.check_env(gym.make(env_id), skip_render_check=False)
    assert not recwarn.list


@pytest.mark.filterwarnings("error", "ignore:.*different from the unwrapped")
@pytest.mark.parametrize("wrapper", [RiskDirectedSampling, ObserveEarned])
def test_wrappers_pass_the_checker_and_can_be_made_again_from_their_spec(wrapper, small_energy):
    env = wrapper(small_energy)
    check_env(env)
    assert isinstance(gym.make(env.spec), wrapper)


def test_rendering():
    text, picture = (gym.make(IDS[0], render_mode=mode) for mode in ("ansi", "rgb_array"))
    text.reset(seed=0), picture.reset(seed=0)
    before = picture.render()
    reward, _ = text.step(65)[1], picture.step(65)
    assert f"t 1/12  storage 1  last reward {reward:.2f}" in text.render()
    assert (before.shape, before.dtype) == ((320, 480, 3), np.uint8)
    assert (picture.render() != before).any()


def test_the_energy_model_is_the_papers(energy):
    model, bids = energy.unwrapped.model, energy.unwrapped.bids.tolist()
    action, margin = bids.index([150, 300]), -norm.ppf([0.1, 0.001])
    assert model.shape == (12, 7, 66)
    assert model.transition(0, 0, action, (400, 0)) == (0, pytest.approx(5 * margin[0]))
    assert model.transition(0, 6, action, (100, 0)) == (6, pytest.approx(5 * margin[1] - 100))
    assert model.transition(0, 6, action, (400, -4)) == (
        5,
        pytest.approx(500 * (margin[1] - 4) + 400),
    )
    for shift in (0, 1):
        model = gym.make(IDS[0], price_shift=shift).unwrapped.model
        prices = model.dynamics.draw_many(1, np.random.default_rng(0), 400_000)[:, 0]
        assert prices.mean() == pytest.approx(100 + 50 * np.sin(np.pi * (1 + shift) / 3), abs=0.4)
        assert prices.var() == pytest.approx(3000, rel=0.02)


@pytest.mark.parametrize("env_id", IDS[1:3])
def test_risk_aversion_visibly_changes_the_policy(env_id):
    neutral, averse = (solve(gym.make(env_id), risk).policy[0] for risk in (Mean(), MeanCVaR()))
    assert (averse >= neutral).all()
    assert (averse > neutral).mean() > 0.4


def test_steps_are_checked():
    env = ModelEnv(puterman())
    with pytest.raises(gym.error.ResetNeeded):
        env.step(0)
    env.reset(seed=0)
    for action in (4, -1, 1.5):
        with pytest.raises(ValueError, match="from 0 to 3"):
            env.step(action)
    (_, stock), *_, info = env.step(np.array(3))
    assert info["action_mask"].dtype == np.int8
    assert (
        info["action_mask"].tolist()
        == env.action_masks().tolist()
        == [a <= 3 - stock for a in range(4)]
    )
    with pytest.raises(ValueError, match="action=3 is not feasible"):
        env.step(3)
    assert [env.step(0)[2], env.step(0)[2]] == [False, True]
    with pytest.raises(gym.error.ResetNeeded):
        env.step(0)


def test_discount_and_terminal_reward_mean_the_same_everywhere():
    model = gamble(
        lambda t, s, a, w: (1, 1.0), horizon=2, n_states=2, discount=0.5, terminal_reward=[0, 8]
    )
    env = ObserveEarned(ModelEnv(model))
    env.reset()
    earned = [env.step(0)[0][2] for _ in range(2)]
    best = solve(model, Mean(), 10)
    assert earned[-1] == best.value[0, 0] == simulate(model, best, 1)[0] == 1 + 0.5 + 0.25 * 8


def test_a_vector_env_of_one_is_the_single_env(energy):
    vector, actions = gym.make_vec(IDS[0], 1), np.random.default_rng(0).integers(66, size=12)
    energy.reset(seed=3), vector.reset(seed=3)
    for action in actions:
        single, batch = energy.step(action), vector.step(np.array([action]))
        for one, many in zip(single[:4], batch[:4], strict=True):
            np.testing.assert_allclose(one, many[0], rtol=1e-12)
    observations, rewards, terminated, *_ = vector.step(np.array([0]))
    assert (observations.tolist(), rewards[0], terminated[0]) == ([[0, 0]], 0, False)


def test_a_registered_model_has_a_native_vector_env():
    register_model("tests/Puterman-v0", puterman())
    envs, best = (
        gym.make_vec("tests/Puterman-v0", 50_000),
        solve(gym.make("tests/Puterman-v0"), Mean()),
    )
    (observations, _), total = envs.reset(seed=0), 0
    for _ in range(3):
        observations, rewards, *_, info = envs.step(best.predict(observations)[0])
        total += rewards.mean()
    assert total == pytest.approx(67 / 16, abs=0.06)
    assert (info["action_mask"].sum(axis=1) == 4 - observations[:, 1]).all()
    del gym.registry["tests/Puterman-v0"]
