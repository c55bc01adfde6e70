from itertools import product

import gymnasium as gym
import numpy as np
import pytest
from scipy.stats import norm
from truth import gamble, model_of_table, nested_value, puterman, random_outcomes

from risk_rl import (
    CVaR,
    Mean,
    MeanCVaR,
    QuantileMeasure,
    VaR,
    evaluate,
    myopic_policy,
    percent_optimal,
    simulate,
    solve,
)


@pytest.mark.parametrize(
    ("weight", "optimal", "myopic", "tolerance"),
    [(0, 322.27, -204.33, 5), (0.5, -1340.42, -4253.15, 45), (1, -2692.88, -8301.98, 90)],
)
def test_energy_values_known_by_quadrature(energy, weight, optimal, myopic, tolerance):
    risk = MeanCVaR(0.99, weight)
    best = solve(energy, risk)
    assert best.value[0, 0] == pytest.approx(optimal, abs=tolerance)
    np.testing.assert_allclose(evaluate(energy, best.policy, risk), best.value)
    assert evaluate(energy, myopic_policy(energy, risk), risk)[0, 0] == pytest.approx(
        myopic, abs=tolerance * 1.5
    )
    if weight == 0.5:
        assert best.q[11, 0, 33] == pytest.approx(-427.0, abs=15)


def test_the_risk_neutral_optimum_on_the_energy_problem(energy):
    neutral = solve(energy, Mean())
    totals = simulate(energy, neutral, 400_000)
    assert totals.mean() == pytest.approx(322, abs=2)
    assert CVaR(0.99)(totals) == pytest.approx(-738, abs=15)
    assert percent_optimal(energy, neutral, MeanCVaR(0.99, 0.5)) == pytest.approx(58, abs=2)


@pytest.mark.parametrize("seed", range(4))
def test_brute_force_over_all_policies(seed):
    shape, terminal, stages = (3, 2, 2), [1.5, -4.0], [(0.8, 0.5), (0.6, 1.0), (0.9, 0.0)]
    table = random_outcomes(seed, shape)
    model = model_of_table(table, shape, discount=0.9, terminal_reward=terminal)
    risk = [MeanCVaR(0.8, 0.5), CVaR(0.6), Mean()]
    policies = np.reshape(list(product(range(2), repeat=6)), (-1, 3, 2))
    values = [nested_value(table, policy, stages, 0.9, terminal) for policy in policies]
    np.testing.assert_allclose([evaluate(model, p, risk)[0, 0] for p in policies], values)
    assert solve(model, risk).value[0, 0] == pytest.approx(max(values))


def test_every_kind_of_measure_against_normal_closed_forms():
    own = QuantileMeasure([0.5, 0.9], lambda x, q: (q[0] + q[1]) / 2)
    z = norm.ppf(0.1)
    for risk, value in (
        (VaR(0.9), 1 + z),
        (CVaR(0.9), 1 - norm.pdf(z) / 0.1),
        (0.5 * own + 0.5 * Mean(), 1 + z / 4),
    ):
        assert solve(gamble(), risk, 400_000).q[0, 0, 1] == pytest.approx(value, abs=0.01)


def test_an_infeasible_action_is_never_tried():
    model = gamble(lambda t, s, a, w: (0, 1.0 if a == 0 else np.nan), feasible=[[True, False]])
    assert solve(model, Mean(), 10).q.tolist() == [[[1, -np.inf]]]


def test_anything_with_predict_can_be_evaluated():
    class OneAtATime:
        def predict(self, observation, deterministic):
            return 3 - int(observation[1]), None

    table = np.tile([3, 2, 1, 0], (3, 1))
    np.testing.assert_array_equal(
        evaluate(puterman(), OneAtATime(), Mean()), evaluate(puterman(), table, Mean())
    )


@pytest.mark.parametrize(
    ("policy", "message"),
    [
        (np.zeros((2, 4), int), "shape"),
        (np.full((3, 4), 4), "0 to 3"),
        (np.ones((3, 4), int), "state=3: action=1"),
    ],
)
def test_bad_policies(policy, message):
    with pytest.raises(ValueError, match=message):
        evaluate(puterman(), policy, Mean())


def test_a_wrapper_is_never_skipped_silently(energy):
    with pytest.raises(ValueError, match="TransformReward may change"):
        solve(gym.wrappers.TransformReward(energy, abs), Mean())
    with pytest.raises(ValueError, match="from_toy_text"):
        solve(gym.make("FrozenLake-v1"), Mean())
    with pytest.raises(ValueError, match=r"12 \(one a stage\), got 2"):
        solve(energy, [Mean(), Mean()])
