import io
import math

import gymnasium as gym
import numpy as np
import pytest

from risk_rl import Grid, Mean, MeanCVaR, Model, evaluate, load, simulate, solve, solve_static
from risk_rl.agents import QBRMAgent, StaticAgent
from risk_rl.envs import ModelEnv, RiskDirectedSampling
from risk_rl.experiments import compare

RISK = MeanCVaR(0.9, 0.5)
ENDLESS = {"horizon": math.inf, "discount": 0.8}


def outcomes(t, wear, action):
    if action:
        return [(1.0, 0, 0.0)]
    return [(1 - wear / 20, min(wear + 1, 3), 2.0), (wear / 20, 0, -8.0)]


MACHINE = Model.from_outcomes(outcomes, n_states=4, n_actions=2, **ENDLESS)


class Machine(gym.Env):
    """It never ends an episode."""

    observation_space, action_space = gym.spaces.Discrete(4), gym.spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.wear = 0
        return 0, {}

    def step(self, action):
        usual, *other = outcomes(0, self.wear, action)
        _, self.wear, reward = usual if self.np_random.random() < usual[0] else other[0]
        return self.wear, reward, False, False, {}


def log_of(n):
    env, rng = Machine(), np.random.default_rng(0)
    rows, state = [], env.reset(seed=0)[0]
    for action in (rng.random(n) < 0.25).astype(int).tolist():
        after, reward, *_ = env.step(action)
        rows.append({"state": state, "action": action, "reward": reward, "next_state": after})
        state = after
    return rows


@pytest.mark.parametrize(
    "train",
    [
        lambda: QBRMAgent(MACHINE, RISK, seed=0).learn(300_000),
        lambda: QBRMAgent(Machine(), RISK, seed=0, **ENDLESS).learn(40_000),
        lambda: QBRMAgent.from_transitions(log_of(20_000), RISK, **ENDLESS),
    ],
    ids=["model", "black box", "log"],
)
def test_the_nested_agent_learns_one_table(train):
    agent, truth = train(), solve(MACHINE, RISK)
    assert truth.policy.tolist() != solve(MACHINE, Mean()).policy.tolist()
    assert agent.q.shape == (1, 4, 2) and agent.policy.tolist() == truth.policy.tolist()
    np.testing.assert_allclose(agent.q.max(axis=2), truth.value, rtol=0.05)
    agent.save(file := io.BytesIO())
    loaded = load(file)
    late = loaded.predict([10**6, 3]) if loaded.spaces.has_time else loaded.predict(3, 10**6)
    assert late[0] == 1 and loaded.horizon == math.inf
    np.testing.assert_allclose(evaluate(MACHINE, loaded, RISK), truth.value)
    assert simulate(Machine(), loaded, 200).mean() == pytest.approx(
        simulate(MACHINE, truth, 1000).mean(), rel=0.05
    )


@pytest.mark.parametrize("make", [lambda: MACHINE, Machine], ids=["model", "black box"])
@pytest.mark.parametrize("kind", [QBRMAgent, StaticAgent])
def test_a_resumed_run_is_the_same(kind, make):
    whole = kind(make(), RISK, seed=0, **ENDLESS).learn(1000)
    kind(make(), RISK, seed=0, **ENDLESS).learn(470).save(file := io.BytesIO())
    assert load(file, make()).learn(530).to_frame().equals(whole.to_frame())


@pytest.mark.parametrize(
    "train",
    [
        lambda: StaticAgent(MACHINE, RISK, seed=0).learn(100_000),
        lambda: StaticAgent(Machine(), RISK, seed=0, **ENDLESS).learn(20_000),
        lambda: StaticAgent.from_transitions(log_of(10_000), RISK, **ENDLESS),
    ],
    ids=["model", "black box", "log"],
)
def test_the_static_agent_guards_the_total_and_then_turns_neutral(train):
    agent, best = train(), solve_static(MACHINE, RISK)
    assert RISK(simulate(MACHINE, agent, 20_000)) == pytest.approx(best.value, rel=0.03)
    late = evaluate(MACHINE, [agent.action(10**6, np.arange(4), 0.0)], Mean())
    assert late[0, 0] == pytest.approx(solve(MACHINE, Mean()).start_value, rel=0.01)


@pytest.mark.slow
def test_grids_and_samplers(tmp_path):
    tank = Model(
        n_states=Grid(0, 4, 9),
        n_actions=Grid(0, 1, 5),
        initial_state=2.0,
        sample=lambda t, rng: (rng.random(),),
        transition=lambda t, level, share, rain: (
            min(level * (1 - share) + rain[0], 4.0),
            (level * share) ** 0.5,
        ),
        **ENDLESS,
    )
    best = simulate(tank, solve(tank, Mean()), 2000).mean()
    for kind in (QBRMAgent, StaticAgent):
        agent = kind(tank, Mean(), seed=0, tensorboard_log=tmp_path).learn(200_000)
        assert simulate(tank, agent, 2000).mean() == pytest.approx(best, rel=0.02)
    env = RiskDirectedSampling(gym.make("risk_rl/Maintenance-v0", **ENDLESS))
    agent = QBRMAgent(env, RISK, seed=0).learn(500_000)
    assert evaluate(env, agent, RISK)[0, 0] == pytest.approx(solve(env, RISK).start_value, rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(
    "make",
    [lambda: ModelEnv(MACHINE), Machine, lambda: Model.from_transitions(log_of(2000), **ENDLESS)],
    ids=["model", "black box", "log"],
)
def test_a_comparison(make, tmp_path):
    agents = {"nested": QBRMAgent(make(), RISK, seed=0, **ENDLESS)}
    weights = {"nested_weights": [], "static_weights": [0.5] if make is not Machine else []}
    comparison = compare(
        make(), agents, RISK, timesteps=20_000, n_episodes=500, **weights, **ENDLESS
    )
    comparison.save(tmp_path)
    assert comparison.results["nested"].mean.value == pytest.approx(
        simulate(MACHINE, solve(MACHINE, RISK)).mean(), rel=0.1
    )
    assert len(simulate(Machine(), load(tmp_path / "recommended.npz"), 5, horizon=500)) == 5
