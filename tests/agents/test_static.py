import pickle

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
import truth
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from truth import Hidden, gamble, model_of_table, normal_density, puterman

from risk_rl import CVaR, Entropic, EVaR, Mean, MeanCVaR, Model, VaR, simulate, solve, solve_static
from risk_rl.agents import QBRMAgent, StaticAgent
from risk_rl.envs import ModelEnv, ObserveEarned, RiskDirectedSampling

RISK = MeanCVaR(0.95, 0.6)
pytestmark = pytest.mark.filterwarnings("ignore:.*may change")


def gap_closed(model, act, risk=RISK):
    class Batched:  # A plain function would be called for each episode in turn.
        observation_space = StaticAgent.observation_space

        def predict(self, seen, deterministic):
            return act(*seen[:, :2].astype(int).T, seen[:, 2]), None

    low, high, value = (
        risk(simulate(model, policy))
        for policy in (solve(model, Mean()), solve_static(model, risk), Batched())
    )
    return (value - low) / (high - low)


@pytest.mark.parametrize(("name", "scale"), [("Inventory", 100_000), ("Maintenance", 0.001)])
@pytest.mark.slow
def test_a_black_box_at_any_scale(name, scale):
    model = gym.make(f"risk_rl/{name}-v0").unwrapped.model
    agent = StaticAgent(Hidden(model, scale), RISK, horizon=model.horizon, seed=0).learn(60_000)
    assert gap_closed(model, lambda t, s, earned: agent.action(t, s, scale * earned)) > 0.85


@pytest.mark.slow
def test_the_energy_model(energy):
    risk = MeanCVaR(0.99, 0.6)
    agent = StaticAgent(RiskDirectedSampling(energy), risk, seed=0).learn(6_000_000)
    assert gap_closed(energy.unwrapped.model, agent.action, risk) > 0.93


def test_a_disaster_that_follows_a_hidden_clock():
    def outcomes(t, state, action):
        crash = 0.05 * (t >= 3)
        return [(1 - crash, 0, 3.0), (crash, 0, -30.0)] if action else [(1, 0, 1.0)]

    model = Model.from_outcomes(outcomes, horizon=6, n_states=1, n_actions=2)
    agent = StaticAgent(Hidden(model), RISK, horizon=6, seed=0).learn(20_000)
    assert agent.action(np.arange(6), 0, [0, 3, 6, 9, 10, 11]).tolist() == [1, 1, 1, 0, 0, 0]


@pytest.mark.slow
@pytest.mark.parametrize("black_box", [False, True])
def test_every_objective_from_one_run_with_discount_and_terminal_rewards(black_box):
    shape, ends = (3, 2, 2), {"discount": 0.8, "terminal_reward": [4, -4]}
    model = model_of_table(truth.random_outcomes(5, shape), shape, **ends)
    env, n_steps = (Hidden(model), 60_000) if black_box else (model, 1_000_000)
    agent = StaticAgent(env, CVaR(0.8), horizon=3, discount=0.8, seed=0).learn(n_steps)
    for risk in (CVaR(0.8), Mean(), MeanCVaR(0.9, 0.3), VaR(0.7), Entropic(0.2), EVaR(0.5)):
        best, plan = solve_static(model, risk).value, agent.plan_for(risk)
        assert risk(simulate(model, plan)) == pytest.approx(best, abs=0.25), risk
    assert agent.num_timesteps == n_steps


def test_masks_are_honoured_from_the_first_step():
    for env in (puterman(), Hidden(puterman())):
        agent = StaticAgent(env, Mean(), horizon=3, seed=0).learn(30_000)
        assert simulate(puterman(), agent).mean() == pytest.approx(67 / 16, abs=0.1)
        chosen = agent.predict(np.tile([1, 2, 0.0], (400, 1)), deterministic=False)[0]
        assert set(chosen) == {0, 1}
    assert np.isfinite(simulate(puterman(), StaticAgent(puterman()).learn(3), 99)).all()


class Ending(gym.Env):
    """Action 7 pays 1 and action 8 pays 2 and ends the episode, in one way or the other."""

    observation_space, action_space = (
        gym.spaces.Discrete(1, start=4),
        gym.spaces.Discrete(2, start=7),
    )

    def __init__(self, terminates):
        self.terminates = terminates

    def reset(self, *, seed=None, options=None):
        return 4, {}

    def step(self, action):
        ends = bool(action == 8)
        return 4, action - 6.0, ends and self.terminates, ends and not self.terminates, {}


@pytest.mark.parametrize(("terminates", "actions"), [(True, [7, 7, 8]), (False, [8, 8, 8])])
def test_truncation_is_not_termination(terminates, actions):
    agent = StaticAgent(ObserveEarned(Ending(terminates)), RISK, horizon=3, seed=0).learn(3000)
    assert agent.predict([[0, 0, 0], [1, 0, 1], [2, 0, 2]])[0].tolist() == actions


@pytest.mark.parametrize("wrap", [lambda env: env, gym.Wrapper])
def test_likelihood_ratios_undo_the_sampler(wrap):
    model = gamble(lambda t, s, a, w: (0, 3 * a + a * w[0]), density=normal_density)
    agent = StaticAgent(wrap(RiskDirectedSampling(ModelEnv(model))), CVaR(0.95), seed=0)
    assert agent.learn(8000).plan.value == pytest.approx(3 - 2.063, abs=0.12)


def test_a_sparse_reward_is_found():
    lake = gym.make("FrozenLake-v1")
    agent = StaticAgent(lake, MeanCVaR(0.5, 0.5), seed=0).learn(40_000)
    assert simulate(Model.from_toy_text(lake, horizon=100), agent, 5000).mean() > 0.65


SETUPS = {
    "model": lambda: gym.make("risk_rl/Maintenance-v0", horizon=3),
    "sampler": lambda: RiskDirectedSampling(gym.make("risk_rl/Inventory-v0", horizon=2)),
    "black box": lambda: gym.make("FrozenLake-v1", max_episode_steps=9),
    "wrapped sampler": lambda: gym.Wrapper(SETUPS["sampler"]()),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", SETUPS)
def test_a_run_cut_anywhere_is_the_run_that_never_stopped(name, tmp_path):
    make, path, cuts = SETUPS[name], tmp_path / "agent.npz", (0, 1, 6, 1501, 2, 1, 3002)
    agent = StaticAgent(make(), RISK, seed=5)
    for n_steps in cuts:
        action = agent.learn(n_steps).action(1, 1, 0.0)
        agent.save(path)
        loaded = StaticAgent.load(path)
        assert loaded.action(1, 1, 0.0) == action
        loaded.save(path)
        agent = pickle.loads(pickle.dumps(StaticAgent.load(path, make())))
    StaticAgent(make(), RISK, seed=5).learn(sum(cuts)).save(tmp_path / "whole.npz")
    np.testing.assert_equal(dict(np.load(path)), dict(np.load(tmp_path / "whole.npz")))


def test_files_stay_small_and_are_checked(tmp_path):
    agent, path, sizes = StaticAgent(gamble(horizon=20), seed=0), tmp_path / "agent.npz", []
    for n_steps in (10 * 4096, 500 * 4096):
        agent.learn(n_steps).save(path)
        sizes.append(path.stat().st_size)
    assert sizes[1] < 1.3 * sizes[0]
    with pytest.raises(ValueError, match="it holds a StaticAgent"):
        QBRMAgent.load(path)
    arrays = dict(np.load(path))
    arrays["atoms"]["next_state"] = 1
    np.savez(path, **arrays)
    with pytest.raises(ValueError, match="damaged: its outcomes"):
        StaticAgent.load(path)


def test_logging_changes_nothing(tmp_path):
    make = SETUPS["model"]
    agent = StaticAgent(make(), RISK, seed=0, tensorboard_log=tmp_path).learn(60_000)
    assert agent.plan.value == StaticAgent(make(), RISK, seed=0).learn(60_000).plan.value
    events = EventAccumulator(str(tmp_path / "Static_1")).Reload()
    for tag, measure in (("eval/mean_reward", Mean()), ("eval/static_value", RISK)):
        expected = measure(simulate(make(), agent, 20_000))
        assert events.Scalars(tag)[-1].value == pytest.approx(expected, abs=0.3)


@pytest.mark.parametrize("has_t", [False, True])
def test_a_log(has_t):
    env, rng, rows = gym.make("risk_rl/Maintenance-v0", horizon=8), np.random.default_rng(0), []
    for seed in range(6000):
        (t, state), _ = env.reset(seed=seed)
        while t < 8:
            action = rng.choice(3, p=(0.7, 0.2, 0.1))
            (_, after), reward, *_ = env.step(action)
            rows.append((t, state, action, reward, after))
            t, state = t + 1, after
    log = pd.DataFrame(rows, columns=["t", "state", "action", "reward", "next_state"])
    agent = StaticAgent.from_transitions(log if has_t else log.drop(columns="t"), RISK, horizon=8)
    assert gap_closed(env.unwrapped.model, agent.action) > 0.85


def test_observe_earned_wraps_any_discrete_env():
    env = ObserveEarned(gym.make("Blackjack-v1"), discount=0.5)
    (_, state, _), _ = env.reset(seed=3)
    assert state == np.ravel_multi_index(gym.make("Blackjack-v1").reset(seed=3)[0], (32, 11, 2))
    env = ObserveEarned(Ending(True), discount=0.5)
    assert [x.tolist() for x in (env.reset()[0], env.step(7)[0], env.step(8)[0])] == [
        [0, 0, 0],
        [1, 0, 1],
        [2, 0, 2],
    ]


def test_var_where_nothing_is_left_to_luck():
    model = gamble(lambda t, s, a, w: (0, np.e**a))
    assert StaticAgent(Hidden(model), VaR(0.9), horizon=1, seed=0).learn(500).action(0, 0, 0) == 1


def test_a_last_stage_that_differs_only_in_where_it_ends():
    def transition(t, state, action, noise):
        return action if t == 5 else 1 - action, 0.0

    model = gamble(transition, horizon=6, n_states=2, terminal_reward=[0, 10])
    assert simulate(model, StaticAgent(model, RISK, seed=0).learn(9000), 9).tolist() == [10] * 9
