"""On a black box, real episodes choose the static agent's policy and measure it."""

import gymnasium as gym
import numpy as np
import pytest
import truth
from scipy.stats import norm
from truth import Hidden, gamble, model_of_table

from risk_rl import CVaR, Mean, MeanCVaR, Model, simulate, solve_static
from risk_rl.agents import StaticAgent

RISK = MeanCVaR(0.9, 0.6)


class Counted(gym.Wrapper):
    n_steps = 0

    def step(self, action):
        self.n_steps += 1
        return super().step(action)


class Forgetful(gym.Env):
    """One state. A coin is tossed at the start, and each bet pays 4 or -2 by that same coin.

    A table takes the bets to be independent, and so to be safe in the long run.
    """

    observation_space, action_space = gym.spaces.Discrete(1), gym.spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.pays = self.np_random.choice([4.0, -2.0])
        return 0, {}

    def step(self, action):
        return 0, action * self.pays, False, False, {}


class Maze(gym.Env):
    """A corridor in which one action of three leads on, half of the time, and the others back."""

    observation_space, action_space = gym.spaces.Discrete(12), gym.spaces.Discrete(3)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.place = 0
        return 0, {}

    def step(self, action):
        if action != self.place % 3:
            self.place = max(self.place - 2, 0)
        elif self.np_random.random() < 0.5:
            self.place += 1
        return self.place, -1.0, self.place == 11, False, {}


def test_the_value_is_that_of_real_episodes_where_the_table_is_wrong():
    env = Counted(Forgetful())
    agent = StaticAgent(env, RISK, horizon=20, seed=0).learn(20_000)
    low, high = agent.plan.interval
    assert env.n_steps == 20_000
    real = RISK(simulate(Forgetful(), agent, 2000, horizon=20))
    assert low <= real <= high < 5  # The table promises about 6.
    assert agent.plan.value == pytest.approx(real, abs=4)


@pytest.mark.parametrize("n_steps", [150, 3000], ids=["before any trial", "from a trial"])
@pytest.mark.slow
def test_intervals_hold_the_truth_of_the_policy(n_steps):
    shape, held = (3, 2, 2), []
    table = truth.random_outcomes(3, shape)
    for seed in range(12):
        agent = StaticAgent(Hidden(model_of_table(table, shape)), RISK, horizon=3, seed=seed)
        plan = agent.learn(n_steps).plan
        true_value = truth.mean_cvar(truth.distribution_under(table, 3, plan.action), 0.9, 0.6)
        held.append(plan.interval[0] <= true_value <= plan.interval[1])
    assert sum(held) >= 10


@pytest.mark.slow
def test_a_disaster_that_the_trial_missed_is_within_the_interval():
    def outcomes(t, state, action):
        return [(0.997, 0, 1.0), (0.003, 0, -100.0)]

    model = Model.from_outcomes(outcomes, horizon=1, n_states=1, n_actions=1)
    true_value = CVaR(0.9)([1, -100], [0.997, 0.003])
    agents = (StaticAgent(Hidden(model), CVaR(0.9), horizon=1, seed=s) for s in range(6))
    plans = [agent.learn(3000).plan for agent in agents]
    assert any(plan.value == 1 for plan in plans)
    assert all(plan.interval[0] <= true_value <= plan.interval[1] for plan in plans)


def test_the_risk_neutral_plan_takes_over_where_it_is_clearly_better(monkeypatch):
    model = gamble(lambda t, s, a, w: (0, a * 5 + 0.1 * w[0]), horizon=2)
    worst = solve_static(gamble(lambda t, s, a, w: (0, -a), horizon=2), Mean()).thresholds
    monkeypatch.setattr("risk_rl.planning.static.objectives._MeanCVaR.policies", lambda *_: [worst])
    agent = StaticAgent(Hidden(model), RISK, horizon=2, seed=0).learn(4000)
    assert agent.action([0, 1], 0, [0, 5]).tolist() == [1, 1]
    assert agent.plan.value == pytest.approx(9.85, abs=0.1)


@pytest.mark.parametrize("seed", range(2))
def test_a_distant_goal_is_found_where_all_rewards_are_equal(seed):
    agent = StaticAgent(Maze(), RISK, horizon=60, seed=seed).learn(5000)
    assert simulate(Maze(), agent, 300, horizon=60).mean() == pytest.approx(-22, abs=1.5)


def test_a_run_cut_within_a_trial_is_the_run_that_never_stopped(tmp_path):
    def make():
        return Hidden(gym.make("risk_rl/Inventory-v0", horizon=3).unwrapped.model)

    agent, path = StaticAgent(make(), RISK, horizon=3, seed=1), tmp_path / "agent.npz"
    for stop in (1601, 1700, 1900, 1999, 2000, 2701, 3001):
        agent.learn(stop - agent.num_timesteps).save(path)
        assert StaticAgent.load(path).plan.estimate == agent.plan.estimate
        agent = StaticAgent.load(path, make())
    StaticAgent(make(), RISK, horizon=3, seed=1).learn(3001).save(tmp_path / "whole.npz")
    np.testing.assert_equal(dict(np.load(path)), dict(np.load(tmp_path / "whole.npz")))

    arrays = dict(np.load(path))
    np.savez(path, **arrays | {"champion_actions": arrays["champion_actions"] + 99})
    with pytest.raises(ValueError, match="damaged"):
        StaticAgent.load(path)


@pytest.mark.slow
def test_a_vector_env_counts_long_episodes_as_much_as_short_ones():
    def make():
        return gym.wrappers.TimeLimit(Maze(), 60)

    agent = StaticAgent(gym.vector.SyncVectorEnv([make] * 8), Mean(), seed=0).learn(15_000)
    low, high = agent.plan.interval
    assert low <= -22 <= high < low + 5


def test_on_a_model_the_value_is_measured_afresh_and_saved(tmp_path):
    model = gamble(horizon=4, feasible=[[False, True]])
    agent = StaticAgent(model, CVaR(0.9), seed=0).learn(20)  # Five draws a stage.
    assert agent.plan.value == pytest.approx(4 - 2 * norm.pdf(norm.ppf(0.1)) / 0.1, abs=0.03)
    agent.save(tmp_path / "agent.npz")
    assert StaticAgent.load(tmp_path / "agent.npz").plan.estimate == agent.plan.estimate


def test_on_a_log_the_value_is_for_the_world_and_saved(tmp_path):
    rng, n = np.random.default_rng(0), 400
    log = {"state": rng.integers(4, size=n), "action": rng.integers(10, size=n)}
    log |= {"reward": rng.normal(size=n), "next_state": rng.integers(4, size=n)}
    agent = StaticAgent.from_transitions(log, Mean(), horizon=9, initial_state=0)
    model = Model.from_transitions(log, horizon=9, initial_state=0)
    agent.save(tmp_path / "agent.npz")
    loaded = StaticAgent.load(tmp_path / "agent.npz")
    for plan in (agent.plan, loaded.plan, solve_static(model, Mean())):
        assert plan.interval[0] <= 0 <= plan.interval[1]
        assert plan.value < simulate(model, plan).mean() - 1
        assert plan.trained_on == model.log.digest
