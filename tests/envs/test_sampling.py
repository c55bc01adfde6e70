import math

import gymnasium as gym
import numpy as np
import pytest
from scipy.optimize import nnls
from scipy.stats import norm
from truth import gamble, normal_density

from risk_rl import CVaR, Mean, simulate, solve
from risk_rl.agents import QBRMAgent
from risk_rl.envs import Basis, ModelEnv, RiskDirectedSampling

NOISES = {
    "normal": (lambda t, rng: (rng.normal(),), normal_density, -2, norm.cdf(-2)),
    "bounded": (lambda t, rng: (rng.random(),), lambda t, w: 1.0 * (0 <= w[0] < 1), 0.02, 0.02),
    "whole": (
        lambda t, rng: (-float(rng.geometric(0.5)),),
        lambda t, w: 0.5 ** -w[0] if w[0] <= -1 else 0.0,
        -5.5,
        0.5**5,
    ),
}


def first_steps(env, action, n):
    env.reset(seed=0)
    steps = [env.reset() and env.step(action) for _ in range(n)]
    return np.array([(step[1], step[4]["likelihood_ratio"]) for step in steps]).T


def assert_mean(values, expected):
    assert values.mean() == pytest.approx(expected, abs=4 * values.std() / math.sqrt(len(values)))


@pytest.mark.parametrize("name", NOISES)
def test_stepping_by_hand_is_unbiased_and_aims_at_the_tail(name):
    sample, density, threshold, chance = NOISES[name]
    model = gamble(lambda t, s, a, w: (0, w[0]), sample=sample, density=density)
    env = RiskDirectedSampling(ModelEnv(model))
    QBRMAgent(env, CVaR(0.97), seed=0).learn(20_000)
    rewards, ratios = first_steps(env, 0, 8000)
    assert_mean(ratios, 1)
    assert_mean(ratios * (rewards < threshold), chance)
    assert ratios.max() <= 10 + 1e-9
    assert np.mean((rewards < threshold) & (ratios > 0)) > 5 * chance
    assert env.weights(0, 0, 0).argmax() == 1


@pytest.mark.slow
@pytest.mark.parametrize("method", ["default", "paper"])
def test_unbiased_on_the_energy_problem(energy, method):
    rewards, ratios = first_steps(RiskDirectedSampling(energy, method=method), 33, 10_000)
    assert_mean(ratios, 1)
    model, rng = energy.unwrapped.model, np.random.default_rng(0)
    truth = np.mean([model.transition(0, 0, 33, model.sample(0, rng))[1] for _ in range(200_000)])
    assert_mean(ratios * rewards, truth)


def test_step_7_approaches_the_non_negative_least_squares_projection():
    model = gamble(
        lambda t, s, a, w: (0, 1 + 8 * max(-w[0], 0)), n_actions=1, density=normal_density
    )
    basis = Basis(means=[[-1.5], [2.0]], deviations=0.7, box=[[-4], [4]])
    agent = QBRMAgent(RiskDirectedSampling(ModelEnv(model), basis, "paper"), Mean(), seed=0)
    agent.learn(2_000_000)

    w = np.linspace(-4, 4, 4001)
    densities = np.column_stack([norm.pdf(w), norm.pdf(w, -1.5, 0.7), norm.pdf(w, 2, 0.7)])
    projection, _ = nnls(densities, (1 + 8 * np.maximum(-w, 0)) * norm.pdf(w))
    assert projection[2] == 0  # So the constraint is part of what is tested.
    np.testing.assert_allclose(agent.env.mixture.cells["theta"][0, 0, 0], projection, atol=0.05)
    assert agent.q.item() == pytest.approx(1 + 8 * norm.pdf(0), abs=0.03)


def test_a_tail_too_heavy_for_the_basis_does_no_harm():
    noise = {
        "sample": lambda t, rng: (rng.pareto(2.5),),
        "density": lambda t, w: 2.5 * (1 + w[0]) ** -3.5 if w[0] >= 0 else 0.0,
    }
    env, truth = (
        ModelEnv(gamble(lambda t, s, a, w: (0, -w[0]), n_actions=1, **noise)),
        1 - 100**0.4 * 2.5 / 1.5,
    )
    plain, sampled = (
        np.median(
            [
                abs(QBRMAgent(e, CVaR(0.99), seed=seed).learn(100_000).q.item() - truth)
                for seed in range(41)
            ]
        )
        for e in (env, RiskDirectedSampling(env))
    )
    assert sampled < plain


def test_evaluation_uses_the_true_distribution(small_energy):
    wrapped = RiskDirectedSampling(small_energy)
    best = solve(small_energy, CVaR(0.9), 500)
    np.testing.assert_array_equal(solve(wrapped, CVaR(0.9), 500).q, best.q)
    np.testing.assert_array_equal(simulate(wrapped, best, 99), simulate(small_energy, best, 99))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: RiskDirectedSampling(ModelEnv(gamble())), "needs a Model with a density"),
        (lambda: RiskDirectedSampling(gym.make("FrozenLake-v1")), "density"),
        (
            lambda: RiskDirectedSampling(
                ModelEnv(gamble(density=lambda t, w: normal_density(t, (w[0] - 0.3,))))
            ),
            "does not describe",
        ),
        (
            lambda: RiskDirectedSampling(ModelEnv(gamble(density=lambda t, w: 0.3))),
            "integrate to 1",
        ),
        (
            lambda: RiskDirectedSampling(gym.make("risk_rl/Inventory-v0"), Basis([[0, 0]], 1)),
            "shape",
        ),
        (lambda: RiskDirectedSampling(gym.make("risk_rl/Inventory-v0"), method="best"), "method"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises(ValueError, match=message):
        make()
