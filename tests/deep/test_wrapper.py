import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from gymnasium.vector import AutoresetMode, SyncVectorEnv
from roads import FAST, SAFE, Roads

from risk_rl import CVaR, Entropic, Mean, MeanCVaR, VaR, simulate
from risk_rl.envs import RiskAverse
from risk_rl.experiments import compare

RISK = MeanCVaR(0.9, 0.8)
IDS = ["CartPole-v1", "Blackjack-v1", "Taxi", "risk_rl/Inventory-v0", "risk_rl/Hedging-v0"]


def episode(env, action):
    """The shaped total, and the last observation and info."""
    env.reset()
    paid, is_over = 0.0, False
    while not is_over:
        observation, reward, is_over, truncated, info = env.step(action)
        paid += reward
        assert not truncated
    return paid, observation, info


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", IDS)
def test_it_passes_gymnasiums_checker(name):
    env = RiskAverse(gym.make(name), RISK)
    check_env(env, skip_render_check=True)
    assert env.reset(seed=0)[0] in env.observation_space


@pytest.mark.parametrize("risk", [RISK, MeanCVaR(0.7, 0.3), 0.5 * Mean() + 0.5 * CVaR(0.9)])
def test_the_mean_of_what_it_pays_is_the_measure(risk):
    """With the weight times the target, as in Rockafellar and Uryasev's formula."""
    alpha, weight = getattr(risk, "alpha", 0.9), getattr(risk, "weight", 0.5)
    env = RiskAverse(Roads(), risk)
    env.reset(seed=0)
    for _ in range(3000):
        episode(env, FAST)
    fixed = RiskAverse(Roads(), risk, target=env.target)
    fixed.reset(seed=1)
    paid, _, infos = zip(*(episode(fixed, FAST) for _ in range(1000)), strict=True)
    totals = [info["true_total"] for info in infos]
    assert env.target == VaR(alpha)(totals)
    assert np.mean(paid) + weight * env.target == pytest.approx(risk(totals))


def test_a_fixed_target_a_time_limit_and_a_discount():
    env = RiskAverse(gym.wrappers.TimeLimit(Roads(), 2), RISK, target=4.0, discount=0.5)
    paid, observation, info = episode(env, SAFE)
    assert info == {"true_reward": 1.0, "true_total": 1.5}
    assert (observation[0], observation[-1]) == (2, 1.5 - 4)
    assert paid == pytest.approx(0.2 * 1.5 + 8 * (1.5 - 4))


def test_the_mean_leaves_rewards_as_they_are():
    env = RiskAverse(Roads(), Mean())
    for paid, _, info in (episode(env, FAST) for _ in range(50)):
        assert paid == info["true_total"]


@pytest.mark.parametrize("mode", AutoresetMode)
def test_lanes_share_one_target_in_every_mode(mode):
    env = RiskAverse(SyncVectorEnv([Roads] * 16, autoreset_mode=mode), RISK)
    env.reset(seed=0)
    for _ in range(400):
        target = env.target
        observations, rewards, ends, _, info = env.step(np.zeros(16, int))
        if ends.any():
            last = np.stack(info.get("final_obs", observations))
            totals, true_rewards, charged = info["true_total"], info["true_reward"], rewards
            if mode == AutoresetMode.DISABLED:
                env.reset(options={"reset_mask": ends})
    assert observations in env.observation_space
    assert target == -4 and set(totals) <= {6, -4, -14, -24}  # One crash is the 10% quantile.
    assert last[:, [0, -1]].tolist() == [[3, total + 4] for total in totals]
    np.testing.assert_allclose(charged, 0.2 * true_rewards + 8 * np.minimum(totals + 4, 0))


def test_masks_pass_through():
    env = RiskAverse(gym.make("risk_rl/Inventory-v0"), RISK)
    _, info = env.reset(options={"state": 20})
    assert info["action_mask"].tolist() == env.action_masks().tolist()
    assert env.action_masks().tolist() == env.unwrapped.action_masks().tolist()


def test_a_learners_policy_is_scored_on_the_plain_env():
    wrapper = RiskAverse(Roads(), RISK, target=2.0)
    policy = wrapper.policy_of(lambda seen: SAFE if seen[-1] < 0 else FAST)
    assert set(simulate(Roads(), policy, 300)) == {4, -6}  # Twice safe, and then it is at 2.
    table = compare(Roads(), {"mine": policy}, RISK, horizon=3, n_episodes=300).results
    assert set(table["mine"].totals) == {4, -6}
    with pytest.raises(ValueError, match=r"wrapper\.policy_of"):
        simulate(wrapper, lambda seen: SAFE, 10)


@pytest.mark.parametrize("risk", [VaR(0.9), Entropic(1), 0.5 * CVaR(0.9) + 0.5 * CVaR(0.99)])
def test_other_measures_are_refused_with_the_alternatives(risk):
    with pytest.raises(ValueError, match=r"Mean, CVaR or MeanCVaR.*StaticAgent"):
        RiskAverse(Roads(), risk)


def test_a_time_limit_on_the_outside_is_pointed_out():
    env = gym.wrappers.TimeLimit(RiskAverse(Roads(), RISK), 1)
    with pytest.warns(UserWarning, match="put the time limit inside"):
        for _ in range(101):
            env.reset()
            env.step(FAST)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_stable_baselines3_learns_the_safe_road_under_it():
    sb3 = pytest.importorskip("stable_baselines3")
    from stable_baselines3.common.env_checker import check_env
    from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

    for name in IDS[:2]:
        check_env(RiskAverse(gym.make(name), RISK))
    env = RiskAverse(DummyVecEnv([Roads] * 32), RISK)
    options = {"n_steps": 24, "batch_size": 192, "learning_rate": 0.003, "gamma": 1, "seed": 0}
    ppo = sb3.PPO("MlpPolicy", VecNormalize(env, gamma=1), **options).learn(15_000)
    assert RISK(simulate(Roads(), env.policy_of(ppo), 300)) > 2.5
