import math
from statistics import NormalDist

import numpy as np
import pytest
import real_worlds

from risk_rl import (
    CVaR,
    Entropic,
    EVaR,
    Grid,
    Mean,
    MeanCVaR,
    Model,
    StaticPlan,
    VaR,
    evaluate,
    simulate,
    solve,
    solve_static,
)
from risk_rl.envs import ModelVectorEnv
from risk_rl.envs.hedging import HedgingEnv
from risk_rl.planning.grids.noise import scenarios_of

pytestmark = pytest.mark.filterwarnings("error")
NORMAL_CVAR = -NormalDist().pdf(NormalDist().inv_cdf(0.9)) / 0.1
HEDGER = MeanCVaR(0.95, 0.9)


def test_the_nested_value_of_a_walk_is_its_closed_form_on_any_grid():
    model = real_worlds.walk()
    solution = solve(model, CVaR(0.9))
    assert solution.start_value == pytest.approx(300 + 4000 * NORMAL_CVAR, rel=0.01)
    assert evaluate(model, solution, CVaR(0.9)) == pytest.approx(solution.value)
    between = evaluate(model, lambda t, x: 1.5, CVaR(0.9))[-2]
    assert between == pytest.approx(1000 * Grid(-12, 12, 8).points + 1500 * NORMAL_CVAR, abs=30)


@pytest.mark.parametrize(
    ("risk", "truth"),
    [(CVaR(0.9), 2000 * NORMAL_CVAR), (Entropic(2e-4), -400.0)],
)
def test_a_static_value_that_comes_only_at_the_end_is_its_closed_form(risk, truth):
    plan = solve_static(real_worlds.walk(), risk)
    assert plan.value == pytest.approx(300 + truth, abs=2 * plan.estimate.margin)
    assert plan.estimate.margin < 25


def test_lying_between_two_points_is_no_risk():
    model, risks = real_worlds.reservoir(), [Mean(), CVaR(0.99), VaR(0.9), EVaR(0.9), Entropic(5)]
    nested = [solve(model, risk, 10).start_value for risk in risks]
    static = [solve_static(model, risk, 10).value for risk in risks]
    assert nested == pytest.approx([nested[0]] * 5)
    assert static == pytest.approx([static[0]] * 5)
    # By Cauchy and Schwarz, for the water that arrives in time.
    weights = 0.95 ** np.arange(5) * [1, 3, 1, 3, 1]
    best = math.sqrt((weights**2).sum() * (7.3 + 4 * 0.37))
    assert 0.975 * best < static[0] <= best


def test_a_rare_disaster_keeps_its_chance_and_whole_noise_stays_whole():
    noise, chances = scenarios_of(real_worlds.real_shop(), 50_000, 0, 1)[1]
    assert len(chances) < 100
    assert chances[noise[1] < 0.004].sum() == pytest.approx(0.004, rel=0.2)
    assert (noise[0] % 1 == 0).all()
    assert chances @ noise[0] == pytest.approx(12, rel=0.003)


@pytest.mark.slow
@pytest.mark.parametrize("risk", [MeanCVaR(0.95, 0.5), VaR(0.9)])
def test_a_plan_on_points_that_miss_the_whole_numbers_nears_the_exact_one(risk):
    exact = solve_static(real_worlds.shop(61, 61), risk, 20_000).value
    assert solve_static(real_worlds.real_shop(), risk).value == pytest.approx(exact, rel=0.02)


def test_nothing_and_a_lorry_are_never_blended():
    solution = solve(real_worlds.real_shop(), Mean(), 2000)
    orders = solution.action(0, np.linspace(0, 60, 2001))
    assert orders.max() > 10
    assert ((orders == 0) | (orders > 5)).all()


def test_a_jump_is_kept_in_a_smooth_problem_and_a_slope_is_blended():
    def transition(t, x, action, noise):
        wanted = 0.0 if x < 0.5 else 4 + 4 * x
        return x, -((action - wanted) ** 2)

    grids = {"n_states": Grid(0, 1, 9), "n_actions": Grid(0, 10, 101), "initial_state": 0.7}
    solution = solve(
        Model(horizon=1, **grids, sample=real_worlds.normal, transition=transition), Mean()
    )
    x = np.linspace(0, 1, 500)
    actions = solution.action(0, x)
    assert actions[x > 0.5] == pytest.approx(4 + 4 * x[x > 0.5])
    assert ((actions == 0) | (actions >= 6)).all()


@pytest.mark.parametrize("name", ["reservoir", "real_shop"])
def test_an_action_is_feasible_at_any_state_and_the_same_once_loaded(name, tmp_path):
    model, rng = getattr(real_worlds, name)(), np.random.default_rng(0)
    plan = solve_static(model, CVaR(0.9), 2000)
    plan.save(tmp_path / "plan.npz")
    loaded, t = StaticPlan.load(tmp_path / "plan.npz"), rng.integers(model.horizon, size=5000)
    if name == "reservoir":
        level = rng.uniform(0, 10, 5000)
        state, most = (level, rng.integers(2, size=5000)), level
    else:
        most = real_worlds.SHELF - (state := rng.uniform(0, 60, 5000))
    earned = rng.normal(0, 30, 5000)
    actions = plan.action(t, state, earned)
    assert ((actions >= 0) & (actions <= most)).all()
    assert (loaded.action(t, state, earned) == actions).all()
    assert (loaded.value, loaded.interval) == (plan.value, plan.interval)


def test_a_binding_limit_is_followed_between_the_points():
    solution = solve(real_worlds.reservoir(), Mean(), 10)
    assert solution.action(4, (3.21, 0)) == pytest.approx(3.21)


def test_every_form_of_a_state_gives_the_same_action():
    plan = solve_static(real_worlds.hedge(), HEDGER, 2000)
    one = plan.action(2, (101.3, 0.42), -0.1)
    assert one.shape == (1,)
    assert plan.action(2, {"held": 0.42, "price": 101.3}, -0.1) == one
    assert plan.action(2, np.full((3, 4, 2), [101.3, 0.42]), -0.1).tolist() == [[[*one]] * 4] * 3
    assert plan.action([2, 2], ([101.3, 101.3], 0.42), -0.1).tolist() == [[*one]] * 2
    assert plan.predict([2, 101.3, 0.42, -0.1])[0] == one
    assert plan.to_frame().query("t == 2")["price"].between(89, 113).all()
    with pytest.raises(ValueError, match="price must be finite"):
        plan.action(2, (math.nan, 0.4), 0)
    with pytest.raises(ValueError, match=r"\[t, price, held, earned\]"):
        plan.predict([2, 101.3, 0.42])
    with pytest.raises(ValueError, match="the policy is for"):
        simulate(real_worlds.walk(), plan)


@pytest.mark.parametrize(
    ("rule", "most_calls"),
    [
        (lambda t, state: np.clip(state[0] / 10 - 9.5, 0, 1), 7),
        (lambda t, state, earned: (np.clip(state[0] / 10 - 9.5, 0, 1),), 7),
        (lambda t, state: np.clip(state[:, :1] / 10 - 9.5, 0, 1), 12),
        (lambda seen: np.clip(seen[..., 1] / 10 - 9.5, 0, 1), 12),
        (lambda t, state: min(max(state[0] / 10 - 9.5, 0), 1), 2000),
        (lambda t, state: np.clip((np.sum(state) - state[1]) / 10 - 9.5, 0, 1), 2000),
    ],
)
def test_a_function_of_arrays_is_called_once_a_stage_and_any_gives_the_same(rule, most_calls):
    calls = []

    def counted(*arguments):
        calls.append(1)
        return rule(*arguments)

    counted.__wrapped__ = rule
    env = real_worlds.hedge()
    expected = simulate(env, lambda t, state: min(max(state[0] / 10 - 9.5, 0), 1), 200)
    assert simulate(env, counted, 200) == pytest.approx(expected)
    assert len(calls) <= most_calls


def test_the_goal_for_wealth_has_its_published_chance():
    solution = solve(real_worlds.wealth_goal(), Mean())
    assert solution.start_value == pytest.approx(0.669, abs=0.005)
    assert simulate(real_worlds.wealth_goal(), solution).mean() == pytest.approx(0.669, abs=0.005)


@pytest.mark.slow
def test_the_call_hedge_beats_the_delta_and_deep_hedging():
    env = HedgingEnv()
    plan = solve_static(env, HEDGER)
    assert HEDGER(simulate(env, env.delta)) == pytest.approx(-3.66, abs=0.015)
    assert HEDGER(simulate(env, plan)) == pytest.approx(plan.value, abs=0.015)
    assert plan.value > -3.40


@pytest.mark.slow
def test_the_put_hedge_has_its_published_cvar():
    day = 1 / 260

    def transition(t, price, shares, noise):
        after = price * math.exp((0.0892 - 0.1952**2 / 2) * day + 0.1952 * day**0.5 * noise[0])
        gain = shares * (after - price * math.exp(0.02 * day))
        return after, gain * math.exp(0.02 * day * (59 - t))

    model = Model(
        horizon=60,
        n_states=Grid(65, 155, 151, log=True),
        n_actions=Grid(-1, 0, 21),
        initial_state=100,
        sample=real_worlds.normal,
        transition=transition,
        terminal_reward=lambda price: -max(100 - price, 0),
    )
    assert solve_static(model, CVaR(0.95), 20_000).value == pytest.approx(-4.2991, abs=0.03)


def test_a_disaster_in_few_cells_is_found():
    def transition(t, state, is_bold, noise):
        fine = 500 * (noise[0] < 0.004 and abs(state[0] - 0.5) < 0.02)
        return state, is_bold * (1.0 - fine) + 0.1 * noise[1]

    model = Model(
        horizon=1,
        n_states=(Grid(0, 1, 101), Grid(0, 1, 51)),
        n_actions=2,
        initial_state=(0.5, 0.5),
        sample=lambda t, rng: (rng.random(), rng.standard_normal()),
        transition=transition,
    )
    assert solve(model, Mean()).q[0, 50 * 51] == pytest.approx([0, 1 - 500 * 0.004], abs=0.4)


@pytest.mark.slow
def test_a_plan_for_var_is_no_worse_than_cash():
    model = Model(
        horizon=4,
        n_states=Grid(0.2, 4, 41, log=True),
        n_actions=2,
        initial_state=1,
        sample=real_worlds.normal,
        transition=lambda t, wealth, risky, z: (wealth * math.exp(risky * (0.03 + 0.2 * z[0])), 0),
        terminal_reward=lambda wealth: wealth,
    )
    assert solve_static(model, VaR(0.9), 5000).value >= 1


@pytest.mark.parametrize("n_envs", [1, 3])
def test_a_function_acts_in_a_vector_env_as_in_a_single_one(n_envs):
    model, rule = real_worlds.reservoir(), lambda t, state: state[0] / 3
    assert simulate(ModelVectorEnv(model, n_envs), rule, 4) == pytest.approx(
        simulate(model, rule, 4)
    )
