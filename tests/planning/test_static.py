import numpy as np
import pytest
from scipy.stats import norm
from truth import all_distributions, gamble, mean_cvar, model_of_table, puterman, random_outcomes

from risk_rl import CVaR, Mean, evaluate, simulate, solve_static_cvar
from risk_rl.envs import ModelEnv, ObserveEarned


def test_the_energy_problem(energy):
    plan = solve_static_cvar(energy, alpha=0.99)
    achieved = CVaR(0.99)(simulate(energy, plan, 1_000_000))
    assert achieved >= -610
    assert plan.value == pytest.approx(achieved, abs=15)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("whole", "discount", "tolerance"), [(True, 1, 1e-7), (False, 0.9, 0.005)])
@pytest.mark.parametrize("weight", [1, 0.4])
def test_brute_force_over_policies_that_remember(seed, whole, discount, tolerance, weight):
    shape = (3, 2, 2)
    table = random_outcomes(seed, shape, whole)
    best = max(
        mean_cvar(d, 0.8, weight) for d in all_distributions(table, shape, discount=discount)
    )
    plan = solve_static_cvar(model_of_table(table, shape, discount=discount), 0.8, weight)
    assert plan.value == pytest.approx(best, abs=tolerance)

    def distribution(t, state, earned, chance):
        if t == shape[0]:
            return [(chance, earned)]
        listed = table[t, state, plan.action(t, state, earned)]
        return [
            x
            for p, s, r in listed
            for x in distribution(t + 1, s, earned + discount**t * r, chance * p)
        ]

    assert mean_cvar(distribution(0, 0, 0.0, 1.0), 0.8, weight) == pytest.approx(
        best, abs=tolerance
    )


@pytest.mark.parametrize(("scale", "offset"), [(1e-3, 0), (1, 1e6)])
def test_any_scale_and_offset_with_a_terminal_reward(scale, offset):
    model = gamble(
        lambda t, s, a, w: (0, offset + scale * w[0]), horizon=4, n_actions=1, terminal_reward=scale
    )
    tail = (solve_static_cvar(model, 0.9).value - 4 * offset) / scale
    assert tail == pytest.approx(1 - 2 * norm.pdf(norm.ppf(0.1)) / 0.1, abs=0.04)


@pytest.mark.parametrize("wildness", [100, 1e5])
def test_a_wild_action_does_not_blur_a_safe_one(wildness):
    def transition(t, state, action, noise):
        return 0, 2 + wildness * noise[0] if action else 1 + 0.1 * noise[0]

    model, safe = gamble(transition, horizon=4), 4 - 0.2 * norm.pdf(norm.ppf(0.01)) / 0.01
    plan = solve_static_cvar(model, 0.99)
    assert plan.value == pytest.approx(safe, abs=0.02)
    assert CVaR(0.99)(simulate(model, plan)) == pytest.approx(safe, abs=0.02)


def test_a_plan_runs_in_a_gymnasium_loop():
    plan, env = solve_static_cvar(puterman(), 0.7, 0.5), ObserveEarned(ModelEnv(puterman()))
    totals = []
    for seed in range(3000):
        (observation, _), done = env.reset(seed=seed), False
        while not done:
            observation, _, done, _, _ = env.step(plan.predict(observation)[0])
        totals.append(observation[2])
    assert (Mean()(totals) + CVaR(0.7)(totals)) / 2 == pytest.approx(plan.value, abs=0.25)
    assert plan.action(1, np.array([0, 3]), np.array([-1e9, 1e9])).shape == (2,)
    with pytest.raises(ValueError, match="ObserveEarned"):
        plan.predict([0, 0])
    with pytest.raises(ValueError, match="simulate"):
        evaluate(puterman(), plan, Mean())
