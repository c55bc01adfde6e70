"""A model in parts is its flattened twin, and a random start is honoured everywhere."""

import gymnasium as gym
import numpy as np
import pytest

import risk_rl
from risk_rl import CVaR, Mean, MeanCVaR, Model, evaluate, simulate, solve, solve_static
from risk_rl.agents import QBRMAgent, StaticAgent
from risk_rl.envs import ModelEnv, ModelVectorEnv
from risk_rl.experiments import compare, plot_policies

pytestmark = pytest.mark.filterwarnings("error:numba cannot compile")
RISK = MeanCVaR(0.9, 0.5)
PARTS = {"n_states": {"depot": 4, "shop": 3}, "n_actions": {"order": 2, "ship": 3}}


def sample(t, rng):
    return (rng.exponential(1.0),)


def supply(t, state, action, noise):
    (depot, shop), (order, ship) = state, action
    sold = min(shop + ship, int(noise[0]))
    return (min(depot - ship + 2 * order, 3), shop + ship - sold), 3.0 * sold - order - 0.4 * shop


def flat_supply(t, state, action, noise):
    (depot, shop), reward = supply(t, divmod(state, 3), divmod(action, 3), noise)
    return 3 * depot + shop, reward


def fits(t, state, action):
    return action[1] <= min(state[0], 2 - state[1])


@pytest.fixture(scope="module")
def twins():
    common = {"horizon": 4, "sample": sample}
    starts = {(2, 1): 0.25, (1, 0): 0.75}
    parts = Model(**PARTS, **common, transition=supply, feasible=fits, initial_distribution=starts)
    table = [[fits(0, divmod(s, 3), divmod(a, 3)) for a in range(6)] for s in range(12)]
    options = {"feasible": table, "initial_distribution": {7: 0.25, 3: 0.75}}
    return parts, Model(n_states=12, n_actions=6, **common, transition=flat_supply, **options)


@pytest.mark.parametrize(
    "answer",
    [
        lambda model: solve(model, RISK, 500).q,
        lambda model: evaluate(model, risk_rl.myopic_policy(model, RISK, 500), RISK, 500),
        lambda model: simulate(model, solve_static(model, RISK, 500), 300),
        lambda model: QBRMAgent(model, RISK, seed=0).learn(5000).q,
        lambda model: simulate(model, StaticAgent(model, RISK, seed=0).learn(5000), 300),
    ],
)
def test_parts_equal_their_flat_twin(twins, answer):
    np.testing.assert_array_equal(*map(answer, twins))


def test_frames_and_plots_name_the_parts(twins):
    model = twins[0]
    solution, agent = solve(model, RISK, 500), QBRMAgent(model, RISK, seed=0).learn(500)
    row = solution.to_frame().set_index(["t", "depot", "shop"]).loc[(1, 3, 0)]
    assert (row.order, row.ship) == divmod(solution.policy[1, 9], 3)
    assert row.value == solution.value[1, 9]
    for policy in (agent, solve_static(model, RISK, 500), StaticAgent(model, seed=0).learn(500)):
        assert {"t", "depot", "shop", "order", "ship"} <= set(policy.to_frame())
    axes = plot_policies(model, {"best": solution}).axes
    assert {"depot", "shop"} <= {text for ax in axes for text in (ax.get_xlabel(), ax.get_ylabel())}


def test_a_part_out_of_range_does_not_spill_into_the_next():
    model = Model(horizon=1, **PARTS, sample=sample, transition=lambda t, s, a, w: ((0, 3), 0.0))
    with pytest.raises(ValueError, match="shop"):
        solve(model, Mean(), 10)


@pytest.fixture
def lottery():
    """The start decides all: 0 with a chance of 0.2, or else 10."""
    return Model.from_outcomes(
        lambda t, state, action: [(1.0, state, 10.0 * state)],
        **{"horizon": 1, "n_states": 2, "n_actions": 1, "initial_distribution": [0.2, 0.8]},
    )


def test_the_luck_of_the_start_is_risk(lottery):
    risk = CVaR(0.5)  # (0.2 * 0 + 0.3 * 10) / 0.5
    assert solve(lottery, risk).start_value == pytest.approx(6)
    assert solve_static(lottery, risk).value == pytest.approx(6, abs=0.02)
    assert StaticAgent(lottery, risk, seed=0).learn(200).plan.value == pytest.approx(6, abs=0.05)
    assert risk(simulate(lottery, [[0, 0]])) == pytest.approx(6, abs=0.1)
    scored = compare(lottery, {"only": [[0, 0]]}, MeanCVaR(0.5, 1), baselines=()).results["only"]
    assert scored.nested_value.value == pytest.approx(6)


def test_envs_draw_their_starts_or_take_one(lottery, twins):
    env = ModelEnv(lottery)
    assert np.mean([env.reset(seed=i)[0][1] for i in range(500)]) == pytest.approx(0.8, abs=0.06)
    assert ModelVectorEnv(lottery, 5000).reset(seed=0)[0][:, 1].mean() == pytest.approx(0.8, 0.03)
    assert ModelEnv(twins[0]).reset(options={"state": (3, 2)})[0].tolist() == [0, 11]
    with pytest.warns(UserWarning, match="start"):
        env.reset(options={"start": 1})


def test_taxi_has_its_known_values():
    taxi = Model.from_toy_text(gym.make("Taxi-v4"), horizon=200)
    assert np.count_nonzero(taxi.initial_distribution) == 300
    assert solve(taxi, Mean()).start_value == pytest.approx(7.93)
    assert solve(taxi, CVaR(0.99)).start_value == pytest.approx(3)


def test_a_table_that_the_env_does_not_follow_is_refused():
    with pytest.raises(ValueError, match="does not follow its table"):
        Model.from_toy_text(gym.make("Taxi-v4", fickle_passenger=True), horizon=200)
