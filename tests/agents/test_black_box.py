import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from gymnasium.spaces import Discrete, MultiDiscrete, Tuple
from truth import gamble, model_of_table, normal_density, puterman

from risk_rl import CVaR, Mean, MeanCVaR, Model, evaluate, solve
from risk_rl.agents import QBRMAgent
from risk_rl.envs import ModelEnv, RiskDirectedSampling


class Scripted(gym.Env):
    """One fixed observation, and a hidden clock: `script(t, action)` gives the rest of a step."""

    def __init__(self, script, space=None, observation=0):
        self.script, self.observation = script, observation
        self.observation_space, self.action_space = space or Discrete(1), Discrete(2, start=-1)

    def reset(self, *, seed=None, options=None):
        self.t = 0
        return self.observation, {}

    def step(self, action):
        assert action in self.action_space
        self.t += 1
        return self.observation, *self.script(self.t - 1, action), {}


@pytest.mark.parametrize(
    ("name", "risk"), [("FrozenLake-v1", Mean()), ("CliffWalking-v1", MeanCVaR(0.8, 0.2))]
)
@pytest.mark.slow
def test_toy_text_approaches_the_exact_answer(name, risk):
    env = gym.make(name, is_slippery=True)
    model, agent = Model.from_toy_text(env, horizon=100), QBRMAgent(env, risk, horizon=100, seed=0)
    agent.learn(400_000)
    best = solve(model, risk).value[0, model.initial_state]
    assert evaluate(model, agent.policy, risk)[0, model.initial_state] == pytest.approx(
        best, rel=0.03
    )
    assert agent.q[0, model.initial_state].max() == pytest.approx(best, rel=0.15)


def test_a_hidden_clock_is_noticed():
    env = Scripted(lambda t, action: (action * (-1) ** t, t == 2, False))
    agent = QBRMAgent(env, Mean(), horizon=5, seed=0).learn(3000)
    np.testing.assert_allclose(agent.q[:3, 0], [[0, 1], [1, 0], [-1, 0]], atol=1e-3)
    state, actions = None, []
    for _ in range(3):
        action, state = agent.predict(0, state)
        actions.append(action)
    assert actions == [0, -1, 0]
    assert agent.predict([0, 0], np.array([1, 1]), [False, True])[0].tolist() == [-1, 0]


@pytest.mark.parametrize(("ending", "value"), [((True, False), 1), ((False, True), 1.75)])
def test_truncation_is_not_termination(ending, value):
    agent = QBRMAgent(Scripted(lambda t, a: (1, *ending)), Mean(), horizon=3, discount=0.5, seed=0)
    assert agent.learn(2000).q[0, 0].max() == pytest.approx(value, abs=1e-3)


@pytest.mark.parametrize(
    ("space", "observation", "state"),
    [
        (Discrete(4, start=5), 7, 2),
        (MultiDiscrete([2, 3], start=[-1, 10]), np.array([0, 11]), 4),
        (Tuple([Discrete(2, start=1), Discrete(3)]), (2, 1), 4),
    ],
)
def test_spaces_that_do_not_start_at_0(space, observation, state):
    env = Scripted(lambda t, action: (-action, True, False), space, observation)
    agent = QBRMAgent(env, horizon=1, seed=0).learn(50)
    assert agent.q[0, state].tolist() == [1, 0]
    assert agent.predict(observation)[0] == -1
    batch = gym.vector.SyncVectorEnv([lambda: env] * 2).reset()[0]
    assert agent.predict(batch)[0].tolist() == [-1, -1]


@pytest.mark.parametrize("inside", [False, True])
@pytest.mark.slow
def test_wrappers_count_with_the_sampler_inside_or_outside(inside):
    env = ModelEnv(gamble(density=normal_density))
    wrappers = [
        RiskDirectedSampling,
        lambda env: gym.wrappers.TransformReward(env, lambda r: 10 * r),
    ]
    for wrap in wrappers if inside else wrappers[::-1]:
        env = wrap(env)
    with pytest.warns(UserWarning, match="TransformReward may change"):
        agent = QBRMAgent(env, CVaR(0.95), seed=0)
    assert agent.learn(15_000).q[0, 0, 1] == pytest.approx(10 * (1 - 2.063), abs=0.65)
    assert env.get_wrapper_attr("weights")(0, 0, 1)[1] > 0.35


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*may change")
def test_masks_are_honoured_through_a_wrapper():
    agent = QBRMAgent(gym.Wrapper(ModelEnv(puterman())), Mean(), seed=0).learn(40_000)
    assert agent.q[0, 0].max() == pytest.approx(67 / 16, abs=0.2)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: QBRMAgent(gym.make("CartPole-v1")), "DiscretizeObservation"),
        (lambda: QBRMAgent(gym.make("CliffWalking-v1")), "pass horizon"),
        (
            lambda: QBRMAgent(Scripted(lambda t, a: (np.nan, 0, 0)), horizon=2).learn(9),
            "t=0, state=0, action=0",
        ),
        (lambda: QBRMAgent(Scripted(None, observation=1), horizon=2).learn(9), "outside"),
        (lambda: QBRMAgent.from_transitions({"state": [0]}, Mean()), "lack the columns"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_the_wrapper_that_the_error_names_works():
    env = gym.wrappers.DiscretizeObservation(gym.make("MountainCar-v0"), bins=5)
    assert QBRMAgent(env, horizon=10, seed=0).learn(2000).q[0].min() == pytest.approx(-10, abs=0.5)


def test_logged_transitions_give_the_answer_of_their_own_distribution():
    rng, shape, risk = np.random.default_rng(0), (3, 2, 2), MeanCVaR(0.8, 0.5)
    columns = dict(
        zip(
            ("t", "state", "action", "next_state"),
            rng.integers((*shape, 2), size=(900, 4)).T,
            strict=True,
        )
    )
    log = pd.DataFrame(columns).assign(reward=rng.normal(size=900))
    groups = log.groupby(["t", "state", "action"])
    table = {
        cell: [(1 / len(g), *x) for x in zip(g.next_state, g.reward, strict=True)]
        for cell, g in groups
    }
    agent = QBRMAgent.from_transitions(log, risk, discount=0.9)
    np.testing.assert_allclose(agent.q, solve(model_of_table(table, shape, discount=0.9), risk).q)


def test_a_log_without_t_holds_at_every_stage_and_only_logged_actions_are_taken():
    log = {
        "state": [0, 0],
        "action": [1, 1],
        "reward": [-2, -4],
        "next_state": [0, 0],
        "terminated": [False, True],
    }
    agent = QBRMAgent.from_transitions(log, Mean(), horizon=2, n_actions=3)
    assert agent.q[:, 0, 1].tolist() == [-4.5, -3]
    assert agent.predict([0, 0])[0] == 1
    with pytest.warns(UserWarning, match="nothing was logged"):
        QBRMAgent.from_transitions(log | {"next_state": [1, 0]}, Mean(), horizon=2)
    with pytest.raises(ValueError, match="row 1, reward"):
        QBRMAgent.from_transitions(log | {"reward": [0, np.nan]}, Mean(), horizon=2)
