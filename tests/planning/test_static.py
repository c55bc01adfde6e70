from functools import cache

import numpy as np
import pytest
import truth
from scipy.stats import norm
from truth import all_distributions, gamble, mean_cvar, model_of_table, puterman, random_outcomes

from risk_rl import (
    CVaR,
    Entropic,
    EVaR,
    Mean,
    MeanCVaR,
    QuantileMeasure,
    StaticPlan,
    VaR,
    evaluate,
    simulate,
    solve_static,
    solve_static_cvar,
)
from risk_rl.envs import ModelEnv, ObserveEarned

SHAPE = (3, 2, 2)
BY_HAND = {
    Mean(): lambda d: mean_cvar(d, 0.8, 0),
    VaR(0.8): lambda d: truth.var(d, 0.8),
    CVaR(0.8): lambda d: mean_cvar(d, 0.8, 1),
    0.6 * Mean() + 0.4 * CVaR(0.8): lambda d: mean_cvar(d, 0.8, 0.4),
    Entropic(0.3): lambda d: truth.entropic(d, 0.3),
}


@cache
def every_policy(seed, whole, discount, shape=SHAPE):
    table = random_outcomes(seed, shape, whole)
    return table, list(all_distributions(table, shape, discount=discount))


def test_the_energy_problem(energy):
    plan = solve_static_cvar(energy, alpha=0.99)
    achieved = CVaR(0.99)(simulate(energy, plan, 1_000_000))
    assert achieved >= -610
    assert (plan.alpha, plan.weight) == (0.99, 1)
    assert plan.value == pytest.approx(achieved, abs=15)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("whole", "discount", "tolerance"), [(True, 1, 1e-7), (False, 0.9, 0.005)])
@pytest.mark.parametrize("risk", BY_HAND, ids=repr)
def test_brute_force_over_policies_that_remember(seed, whole, discount, tolerance, risk):
    (table, distributions), measure = every_policy(seed, whole, discount), BY_HAND[risk]
    plan = solve_static(model_of_table(table, SHAPE, discount=discount), risk)
    achieved = measure(truth.distribution_under(table, 3, plan.action, discount))
    best = max(map(measure, distributions))
    assert (plan.value, achieved) == pytest.approx((best, best), abs=tolerance)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("alpha", [0.3, 0.8, 0.999])
def test_evar_against_brute_force(seed, alpha):
    table, distributions = every_policy(seed, False, 0.9, (2, 2, 2))
    plan = solve_static(model_of_table(table, (2, 2, 2), discount=0.9), EVaR(alpha))
    achieved = truth.evar(truth.distribution_under(table, 2, plan.action, 0.9), alpha)
    best = max(truth.evar(d, alpha) for d in distributions)
    assert (plan.value, achieved) == pytest.approx((best, best), abs=1e-5)


@pytest.mark.parametrize(
    ("make", "mean", "cvar", "evar"),
    [(truth.ruin, 17.1067, 9.03, 5.2599), (truth.large_inventory, 127.8149, 78, 67.7712)],
)
@pytest.mark.slow
def test_published_problems(make, mean, cvar, evar):
    model = make()
    values = [solve_static(model, risk).value for risk in (Mean(), EVaR(0.9))]
    assert values == pytest.approx([mean, evar], abs=1e-4)
    plan, milder = solve_static(model, CVaR(0.9)), solve_static(model, MeanCVaR(0.9, 0.99))
    totals = simulate(model, plan, 50_000)
    assert plan.value == pytest.approx(cvar, rel=1e-3)
    assert CVaR(0.9)(totals) == pytest.approx(cvar, rel=0.015)
    assert totals.mean() > 0.98 * simulate(model, milder, 50_000).mean()


def test_var_is_won_by_a_gamble_that_the_mean_avoids():
    table = {(0, 0, 0): [(1, 0, 1.1)], (0, 0, 1): [(0.99, 0, 10.3), (0.01, 0, -1e4 * np.pi)]}
    plan = solve_static(model_of_table(table, (1, 1, 2)), VaR(0.95))
    assert (plan.action(0, 0, 0), plan.value) == (1, pytest.approx(10.3, abs=1))


@pytest.mark.parametrize(
    "risk", [0.5 * CVaR(0.9) + 0.5 * CVaR(0.5), QuantileMeasure([0.5], min), [Mean()] * 3]
)
@pytest.mark.filterwarnings("ignore:numba cannot")
def test_a_measure_that_it_cannot_take_is_refused_with_those_that_it_can(risk):
    with pytest.raises(ValueError, match=r"MeanCVaR, Entropic, EVaR.*solve and QBRMAgent"):
        solve_static(puterman(), risk)


@pytest.mark.parametrize("risk", [MeanCVaR(0.7, 0.5), Entropic(1)])
def test_a_saved_plan_acts_as_before_and_a_damaged_one_is_refused(risk, tmp_path):
    plan, path = solve_static(puterman(), risk), tmp_path / "plan.npz"
    plan.save(path)
    loaded, cells = StaticPlan.load(path), np.ix_(range(3), range(4), np.linspace(-9, 9, 37))
    np.testing.assert_array_equal(loaded.action(*cells), plan.action(*cells))
    assert (loaded.value, loaded.risk) == (plan.value, risk)
    arrays = dict(np.load(path))
    np.savez(path, **arrays | {"offsets": 2 * arrays["offsets"]})
    with pytest.raises(ValueError, match=r"plan.npz is damaged"):
        StaticPlan.load(path)


@pytest.mark.parametrize(("scale", "offset"), [(1e-3, 0), (1, 1e6)])
def test_any_scale_and_offset_with_a_terminal_reward(scale, offset):
    model = gamble(
        lambda t, s, a, w: (0, offset + scale * w[0]), horizon=4, n_actions=1, terminal_reward=scale
    )
    tail = (solve_static_cvar(model, 0.9).value - 4 * offset) / scale
    assert tail == pytest.approx(1 - 2 * norm.pdf(norm.ppf(0.1)) / 0.1, abs=0.04)


@pytest.mark.parametrize("wildness", [100, 1e5])
def test_a_wild_action_does_not_upset_a_safe_one(wildness):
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


@pytest.mark.parametrize(
    ("risk", "horizon", "sure", "gamble_outcomes", "best"),
    [
        (CVaR(0.9), 1, 1.1, [(0.5, 0), (0.5, 1000 * np.pi)], 1.1),
        (CVaR(0.9), 1, 10.1, [(0.99, 0), (0.01, 1e6 * np.pi)], 10.1),
        (CVaR(0.99), 2, -9.1, [(0.99, -np.e), (0.01, 1e7)], -2 * np.e),
        (VaR(0.5), 2, -9.1, [(0.999, np.e), (0.001, -1e6)], 2 * np.e),
        (VaR(0.95), 1, 10.3, [(0.99, -np.e), (0.01, 1e6)], 10.3),
        (VaR(1 - 1e-8), 1, 1, [(1 - 5e-8, 2), (5e-8, -100)], 1),
        (EVaR(0.9), 1, -200, [(1 - 1e-8, 1), (1e-8, -1000)], -146.92),
    ],
)
def test_jackpots_and_rare_disasters_blur_nothing(risk, horizon, sure, gamble_outcomes, best):
    choices = [(1, 0, sure)], [(p, 0, reward) for p, reward in gamble_outcomes]
    table = {(t, 0, action): choices[action] for t in range(horizon) for action in (0, 1)}
    plan = solve_static(model_of_table(table, (horizon, 1, 2)), risk)
    chances, totals = np.transpose(truth.distribution_under(table, horizon, plan.action))
    assert (plan.value, risk(totals, chances)) == pytest.approx((best, best), rel=1e-3)


def test_a_heavy_tail_does_not_blur_the_bulk():
    model = gamble(lambda t, s, a, w: (0, np.exp(3 * w[0]) if a else 0.05), horizon=3)
    assert CVaR(0.9)(simulate(model, solve_static(model, CVaR(0.9)))) > 0.53  # Never staking: 0.15.


def test_a_sampled_entropic_value_is_that_of_the_closed_form():
    model = gamble(lambda t, s, a, w: (0, 1 + w[0]), horizon=100, n_actions=1)
    assert solve_static(model, Entropic(1)).value == pytest.approx(50, abs=0.3)
