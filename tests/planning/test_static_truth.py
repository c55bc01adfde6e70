"""A static plan's stated value is true, and the plan is the best, whatever the rewards' sizes."""

import warnings
from itertools import product

import numpy as np
import pytest
import truth
from scipy.stats import norm
from truth import all_distributions, gamble, mean_cvar, model_of_table

from risk_rl import (
    CVaR,
    Entropic,
    Mean,
    MeanCVaR,
    Model,
    VaR,
    simulate,
    solve,
    solve_static,
    solve_static_cvar,
)

SHAPES = (1, 1, 4), (2, 2, 3), (3, 2, 2)


def random_tree(rng, shape):
    """Irrational rewards of deviation 5. One cell in four also has a rare outlier, or is one."""
    table = {}
    for cell in product(*map(range, shape)):
        chances, rewards = rng.dirichlet([2, 2]).tolist(), rng.normal(0, 5, 2).tolist()
        outlier, luck = rng.choice([-1, 1]) * 10 ** rng.uniform(3, 10), rng.random()
        if luck < 0.2:
            rare = 10 ** rng.uniform(-4, -1.5)
            chances, rewards = [*(p * (1 - rare) for p in chances), rare], [*rewards, outlier]
        elif luck < 0.25 and cell[2]:
            chances, rewards = [1.0], [-abs(outlier)]
        states = rng.integers(shape[1], size=len(chances)).tolist()
        table[cell] = list(zip(chances, states, rewards, strict=True))
    return table


def misses(seed):
    """For each measure: the stated value less the achieved, and the best less the achieved."""
    rng, shape = np.random.default_rng(seed), SHAPES[seed % len(SHAPES)]
    table, discount = random_tree(rng, shape), rng.choice([1.0, 0.9])
    alpha, weight = rng.choice([0.5, 0.75, 0.9, 0.95, 0.99]), rng.uniform(0.1, 1)
    model = model_of_table(table, shape, discount=discount)
    distributions = list(all_distributions(table, shape, discount=discount))
    by_hand = {
        VaR(alpha): lambda d: truth.var(d, alpha),
        CVaR(alpha): lambda d: mean_cvar(d, alpha, 1),
        MeanCVaR(alpha, weight): lambda d: mean_cvar(d, alpha, weight),
    }
    for risk, measure in by_hand.items():
        plan = solve_static(model, risk)
        assert plan.interval == (plan.value, plan.value)
        achieved = measure(truth.distribution_under(table, shape[0], plan.action, discount))
        yield risk, plan.value - achieved, max(map(measure, distributions)) - achieved


@pytest.mark.parametrize("seed", range(45))
def test_random_trees_with_outliers_against_brute_force(seed):
    for risk, *errors in misses(seed):
        assert errors == pytest.approx([0, 0], abs=0.005 * 5), risk


@pytest.mark.parametrize("risk", [CVaR(0.9), MeanCVaR(0.9, 0.5), VaR(0.9)], ids=repr)
def test_an_unused_penalty_changes_nothing(risk):
    actions = [[(1.0, 0, 0.1)], [(1.0, 0, 0.5)], [(0.5, 0, -1.0), (0.5, 0, 3.0)], [(1.0, 0, -1e10)]]
    without, with_penalty = (
        solve_static(Model.from_outcomes(lambda *cell: actions[cell[2]], **sizes), risk)
        for sizes in ({"horizon": 5, "n_states": 1, "n_actions": n} for n in (3, 4))
    )
    assert with_penalty.value == pytest.approx(without.value, abs=1e-9)
    assert without.value >= 2.5 - 1e-9


@pytest.mark.parametrize("risk", [CVaR(0.9), MeanCVaR(0.9, 0.5), VaR(0.9), Entropic(1)], ids=repr)
def test_late_stages_choose_well_under_a_discount(risk):
    def outcomes(t, state, action):
        return [(0.5, 0, action - 1.0), (0.5, 0, action + np.pi)]

    model = Model.from_outcomes(outcomes, horizon=500, n_states=1, n_actions=2, discount=0.9)
    actions = solve_static(model, risk).action(np.arange(500)[:, None], 0, np.linspace(-20, 60, 81))
    assert actions.all()


def rare_loss(chance):
    def transition(t, state, action, noise):
        return 0, 1.0 + action * (1.0 - 10 / chance * (noise[0] < chance))

    return gamble(transition, horizon=3, sample=lambda t, rng: (rng.random(),))


@pytest.mark.parametrize("seed", range(3))
def test_a_disaster_that_the_scenarios_missed_is_planned_for_again(seed):
    plan = solve_static(rare_loss(1e-3), CVaR(0.9), n_scenarios=300, seed=seed)
    assert plan.value == pytest.approx(3)


def test_a_missed_disaster_is_warned_of_where_more_scenarios_cost_too_much(monkeypatch):
    monkeypatch.setattr("risk_rl.planning.static.solver._MOST_SCENARIOS", 100)
    with pytest.warns(UserWarning, match=r"rare disaster.*raise n_scenarios .* to 800"):
        plan = solve_static(rare_loss(1e-3), CVaR(0.9), n_scenarios=100)
    assert plan.interval[1] < 3


@pytest.mark.slow
def test_intervals_on_a_sampled_model_hold_the_closed_form():
    model = gamble(horizon=4, feasible=[[False, True]])
    true_value = 4 - 2 * norm.pdf(norm.ppf(0.1)) / 0.1
    with warnings.catch_warnings(action="error"):
        intervals = [solve_static(model, CVaR(0.9), 2000, seed).interval for seed in range(20)]
    assert sum(low <= true_value <= high for low, high in intervals) >= 17
    assert max(high - low for low, high in intervals) < 0.2


def test_totals_too_many_to_list_get_an_interval():
    shape = 30, 2, 2
    model = model_of_table(truth.random_outcomes(0, shape), shape)
    plan = solve_static(model, CVaR(0.9))
    low, high = plan.interval
    assert low < plan.value < high < low + 0.5
    assert CVaR(0.9)(simulate(model, plan, 400_000)) == pytest.approx(plan.value, abs=0.3)


def test_the_risk_neutral_plan_wins_where_the_recursion_is_too_coarse():
    shape = 60, 2, 2
    model, risk = model_of_table(truth.random_outcomes(1, shape), shape), MeanCVaR(0.5, 0.05)
    coarse = solve_static_cvar(model, 0.5, 0.05, n_points=16)
    assert coarse.value > risk(simulate(model, solve(model, Mean()), 200_000)) - 0.3


@pytest.mark.parametrize("chances", [[0.1, 0.9], [0.1, 0.1, 0.8], [1 / 3, 2 / 3], [0.05, 0.95]])
def test_float32_chances_lose_no_outcome_at_a_tie(chances):
    risk, rounded = VaR(chances[-1]), np.float32(chances)
    rewards = [-100.0] * (len(chances) - 1) + [5.0]
    table = {(0, 0, 0): [(p, 0, reward) for p, reward in zip(rounded, rewards, strict=True)]}
    model = model_of_table(table, (1, 1, 1))
    assert risk(rewards, rounded) == solve(model, risk).start_value == 5
    assert solve_static(model, risk).value == 5


@pytest.mark.slow
def test_a_strong_aversion_is_not_sure_of_draws_that_miss_what_it_weighs():
    model = gamble(lambda t, s, a, w: (0, w[0]), n_actions=1)
    with warnings.catch_warnings(action="ignore"):
        intervals = [solve_static(model, Entropic(6), seed=seed).interval for seed in range(5)]
    assert sum(low <= -3 <= high for low, high in intervals) >= 4
