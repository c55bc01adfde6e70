import io
import math
import tracemalloc

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from peer import DiscreteDP, random_discrete_dp

from risk_rl import (
    CVaR,
    Entropic,
    EVaR,
    Grid,
    Mean,
    MeanCVaR,
    Model,
    VaR,
    evaluate,
    load,
    simulate,
    solve,
    solve_static,
)
from risk_rl.envs import ModelEnv, ModelVectorEnv, ObserveEarned

ENDLESS = {"horizon": math.inf, "discount": 0.9}


def ruin(t, capital, bet):
    if bet > capital or (capital in (0, 10) and bet):
        return []
    paid = float(capital == 10)
    return [(0.7, min(capital + bet, 10), paid), (0.3, capital - bet, paid)]


def ruin_for(horizon, discount=0.95):
    sizes = {"n_states": 11, "n_actions": 11, "initial_state": 7}
    return Model.from_outcomes(ruin, horizon=horizon, discount=discount, **sizes)


def shop(horizon=math.inf, discount=0.9, **options):
    return Model(
        horizon=horizon,
        discount=discount,
        n_states=6,
        n_actions=6,
        sample=lambda t, rng: (rng.poisson(2.0),),
        transition=lambda t, held, order, noise: (
            max(held + order - int(noise[0]), 0),
            5.0 * min(held + order, noise[0]) - 2.0 * order - 0.5 * held,
        ),
        feasible=lambda t, held, order: held + order < 6,
        **options,
    )


@pytest.fixture(scope="module")
def endless_shop():
    return shop()


@pytest.mark.parametrize("discount", [0.5, 0.96, 0.9999])
@pytest.mark.parametrize("n_next", [1, 3])
def test_it_matches_policy_iteration(discount, n_next):
    """With one next state there are several closed cycles, and sweeps alone would take ages."""
    dp = random_discrete_dp(40, 3, discount, k=n_next, random_state=n_next)
    truth = DiscreteDP(dp.R, dp.Q, discount).solve("policy_iteration")
    model = Model.from_arrays(dp.R, dp.Q, horizon=math.inf, discount=discount)
    solution = solve(model, Mean())
    assert solution.policy.tolist() == [truth.sigma.tolist()] and solution.q.shape == (1, 40, 3)
    tolerance = 2e-9 * abs(truth.v).max()
    np.testing.assert_allclose(solution.value, [truth.v], rtol=0, atol=tolerance)
    first = np.zeros(40, int)
    found = evaluate(model, first[None], Mean())
    np.testing.assert_allclose(found, [dp.evaluate_policy(first)], rtol=0, atol=tolerance)


@pytest.mark.parametrize(
    "risk", [MeanCVaR(0.8, 0.5), CVaR(0.5), VaR(0.6), Entropic(0.7), EVaR(0.3)]
)
@pytest.mark.parametrize("seed", range(3))
def test_it_is_the_limit_of_long_horizons(risk, seed):
    dp = random_discrete_dp(12, 3, 0.97, k=2, random_state=seed)
    endless, long = (
        solve(Model.from_arrays(dp.R, dp.Q, horizon=horizon, discount=0.97), risk)
        for horizon in (math.inf, 700)
    )
    np.testing.assert_allclose(endless.value[0], long.value[0], atol=1e-6)
    nearly_one = Model.from_arrays(dp.R, dp.Q, horizon=math.inf, discount=0.9999)
    solution = solve(nearly_one, risk)
    np.testing.assert_allclose(evaluate(nearly_one, solution, risk), solution.value, atol=1e-3)


def test_memory_does_not_grow_with_the_discount():
    def peak(discount):
        model = ruin_for(math.inf, discount)
        tracemalloc.start()
        solve(model, MeanCVaR(0.9, 0.2))
        _, most = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        return most

    peak(0.99)
    assert peak(0.999999) < 2 * peak(0.99)


def test_static_plans_reach_the_published_figures_and_then_turn_neutral():
    model, neutral = ruin_for(math.inf), solve(ruin_for(math.inf), Mean())
    assert neutral.start_value == pytest.approx(17.1067, abs=1e-3)
    assert solve_static(model, EVaR(0.9)).value == pytest.approx(5.2599, abs=2e-3)
    plan = solve_static(model, CVaR(0.9))
    assert plan.value == pytest.approx(9.03, abs=0.02)
    assert CVaR(0.9)(simulate(model, plan, 20_000)) == pytest.approx(plan.value, abs=0.3)
    plan.save(file := io.BytesIO())
    assert load(file).action(10**9, np.arange(11), 3.0).tolist() == neutral.policy[0].tolist()


def test_simulate_runs_until_the_rest_cannot_matter_or_as_told():
    model = Model.from_outcomes(lambda *_: [(1, 0, 1.0)], n_states=1, n_actions=1, **ENDLESS)
    for problem in (model, ModelVectorEnv(model, 2)):
        assert simulate(problem, [[0]], 2) == pytest.approx(10, abs=1e-4)
        assert simulate(problem, lambda t, state: 0, 2, horizon=2) == pytest.approx(1.9)


def test_a_sampled_model_and_its_envs(endless_shop):
    solution = solve(endless_shop, Mean(), 20_000)
    assert simulate(endless_shop, solution, 5000).mean() == pytest.approx(
        solution.start_value, rel=0.02
    )
    assert solution.action(10**6, 0) == solution.predict([10**6, 0])[0] == solution.policy[0, 0]
    env = ObserveEarned(ModelEnv(endless_shop))
    env.reset(seed=0)
    for t in range(1, 300):
        observation, _, terminated, truncated, _ = env.step(0)
        assert observation in env.observation_space and observation[0] == t
        assert not (terminated or truncated)
    with pytest.warns(UserWarning):
        check_env(gym.make("risk_rl/Maintenance-v0", **ENDLESS), skip_render_check=True)


def test_the_next_days_of_a_business_that_goes_on(endless_shop):
    forever = solve(endless_shop, Mean(), 20_000)
    week = shop(7, terminal_reward=forever.value[0])
    assert solve(week, Mean(), 20_000).policy[-1].tolist() == forever.policy[0].tolist()
    assert simulate(week, forever, 5000).mean() == pytest.approx(forever.start_value, rel=0.02)
    with pytest.raises(ValueError, match=r"plan with horizon=math\.inf"):
        solve(week, Mean(), 100).action(8, 0)


def test_a_floor_on_an_endless_total(endless_shop):
    neutral = CVaR(0.9)(simulate(endless_shop, solve(endless_shop, Mean(), 5000), 20_000))
    plan = solve_static(endless_shop, Mean(), 5000, subject_to=CVaR(0.9) >= neutral - 1)
    assert plan.floor.is_sure and plan.action(10**6, 0, 0.0) > 0


@pytest.mark.slow
def test_cake_eating_on_a_grid():
    """With log utility, one eats 1 - discount of what there is."""
    model = Model(
        n_states=Grid(1e-4, 10, 80, log=True),
        n_actions=Grid(0.02, 0.98, 49),
        initial_state=1.0,
        sample=lambda t, rng: (rng.lognormal(0.5, 0.1),),
        transition=lambda t, cake, share, noise: (
            cake * (1 - share) * noise[0],
            math.log(cake * share),
        ),
        horizon=math.inf,
        discount=0.6,
    )
    solution = solve(model, Mean(), 5000)
    truth = (math.log(0.4) + 1.5 * (math.log(0.6) + 0.5)) / 0.4
    assert solution.action(500, 1.0) == pytest.approx(0.4, abs=0.021)
    assert solution.start_value == pytest.approx(truth, abs=0.03)
    assert evaluate(model, solution, Mean(), 5000) == pytest.approx(solution.value, abs=1e-6)
    plan = solve_static(model, MeanCVaR(0.9, 0.5), 5000)
    assert plan.value == pytest.approx(MeanCVaR(0.9, 0.5)(simulate(model, plan, 20_000)), abs=0.02)
    assert plan.action(500, 1.0, -3.0) == pytest.approx(0.4, abs=0.021)


def test_the_other_constructors():
    rows = {
        "t": [0, 1, 2],
        "state": [0, 1, 0],
        "action": [0] * 3,
        "reward": [1, 0, 1],
        "next_state": [1, 0, 1],
    }
    assert solve(Model.from_transitions(rows, **ENDLESS), Mean()).start_value == pytest.approx(
        1 / 0.19
    )
    lake = gym.make("FrozenLake-v1", is_slippery=False)
    solution = solve(Model.from_toy_text(lake, **ENDLESS), Mean())
    assert solution.start_value == pytest.approx(0.9**5) and simulate(lake, solution, 2).min() == 1


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: shop(discount=1), "endless horizon needs a discount below 1"),
        (lambda: shop(terminal_reward=3), "leave out terminal_reward"),
        (lambda: gym.make("risk_rl/EnergyBidding-v0", horizon=math.inf), "changes with t"),
        (
            lambda: Model.from_outcomes(
                lambda t, *_: [(1, 0, t % 7 == 6)], n_states=1, n_actions=1, **ENDLESS
            ),
            "outcomes differs between t=0 and t=6",
        ),
        (
            lambda: Model(
                n_states=1,
                n_actions=1,
                sample=lambda t, rng: (rng.normal(t),),
                transition=lambda *_: (0, 0.0),
                **ENDLESS,
            ),
            "make the season or the weekday a part of the state",
        ),
    ],
)
def test_errors_name_the_fix(make, words):
    with pytest.raises(ValueError, match=words):
        make()
