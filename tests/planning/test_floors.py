import io
import pickle
from statistics import NormalDist

import numpy as np
import pytest
from programs import Program, random_problem
from truth import all_distributions, distribution_under, model_of_table, random_outcomes

from risk_rl import (
    Chance,
    CVaR,
    EVaR,
    Grid,
    Mean,
    MeanCVaR,
    Model,
    VaR,
    load,
    simulate,
    solve,
    solve_static,
)

TAIL = CVaR(0.9)


def exact(measure, table, model, plan):
    chances, totals = zip(*distribution_under(table, model.horizon, plan.action), strict=True)
    return measure(totals, chances)


def staged(table, horizon):
    return {(t, *cell): outcomes for t in range(horizon) for cell, outcomes in table.items()}


def test_a_chance_counts_what_is_at_least_the_goal():
    assert Chance(2)([1, 2, 3], [0.5, 0.3, 0.2]) == pytest.approx(0.5)
    with pytest.raises(ValueError, match="cannot be nested or mixed"):
        solve(random_problem(0)[0], Chance(0))


@pytest.mark.parametrize("seed", range(6))
def test_the_best_chance_is_that_of_brute_force(seed):
    shape, goal = (2, 2, 2), Chance(seed % 3)
    table = random_outcomes(seed, shape, whole=True)
    best = max(
        sum(p for p, x in one if x >= goal.at_least) for one in all_distributions(table, shape)
    )
    plan = solve_static(model_of_table(table, shape), goal)
    assert plan.value == pytest.approx(best) and plan.interval[0] == plan.interval[1]


@pytest.mark.parametrize("kind", ["cvar", "chance", "mean"])
@pytest.mark.parametrize("seed", [2, 5, 7, 8, 10, 14])
def test_it_keeps_the_floor_and_is_close_to_the_linear_program(seed, kind):
    model, table = random_problem(seed, horizon=3)
    neutral, goal = solve_static(model, Mean()), Chance(11)
    risk, measure = {"cvar": (Mean(), TAIL), "chance": (Mean(), goal), "mean": (TAIL, Mean())}[kind]
    safest, outcomes = solve_static(model, goal if kind == "chance" else TAIL), staged(table, 3)
    floor = measure >= np.mean([exact(measure, outcomes, model, x) for x in (neutral, safest)])
    plan, program = solve_static(model, risk, subject_to=floor), Program(model, table)
    assert plan.floor.value == pytest.approx(exact(measure, outcomes, model, plan))
    assert plan.value == pytest.approx(exact(risk, outcomes, model, plan))
    assert plan.floor.value >= floor.at_least - 1e-9 and plan.floor.is_sure
    bound = max(program.bounds(risk, floor).values())
    enough = bound - 0.01 * abs(bound)
    assert plan.value <= bound + 1e-6
    assert plan.value >= enough or not program.can_be_reached(risk, floor, enough)
    free = safest if kind == "mean" else neutral
    assert plan.floor.price == pytest.approx(free.value - plan.value, abs=1e-9)


def bets():
    """Stakes from 0 to 10 on a coin that pays 3 or -1: a mean of the stake, a CVaR of minus it."""
    return Model.from_outcomes(
        lambda t, state, stake: [(0.5, 0, 3 * stake), (0.5, 0, -stake)],
        horizon=1,
        n_states=1,
        n_actions=11,
    )


def test_the_price_of_a_floor_and_its_file():
    plan = solve_static(bets(), Mean(), subject_to=CVaR(0.9) >= -4)
    assert (plan.value, plan.floor.price) == pytest.approx((4, 6))
    assert plan.floor.marginal_price == pytest.approx(1)
    assert "It keeps the floor" in repr(plan) and "price is 6 of the average" in repr(plan)
    plan.save(file := io.BytesIO())
    assert load(file).floor == plan.floor == pickle.loads(pickle.dumps(plan)).floor
    assert solve_static(bets(), Mean(), subject_to=VaR(0.9) >= -4).action(0, 0, 0) == 4
    assert solve_static(bets(), TAIL, subject_to=Mean() >= 7).value == pytest.approx(-7)


def test_a_slack_floor_gives_the_risk_neutral_policy():
    plan = solve_static(bets(), Mean(), subject_to=Chance(0) >= 0.5)
    assert plan.thresholds.ignores_earnings and plan.action(0, 0, 0) == 10
    assert plan.floor.price == plan.floor.marginal_price == 0


@pytest.mark.parametrize(
    ("risk", "floor", "best"),
    [
        (Mean(), TAIL >= 1, "0"),
        (Mean(), VaR(0.4) >= 31, "30"),
        (Mean(), Chance(1) >= 0.6, "0.5"),
        (TAIL, Mean() >= 11, "10"),
    ],
)
def test_an_impossible_floor_names_the_best_possible(risk, floor, best):
    with pytest.raises(ValueError, match=rf"no policy keeps .* best possible is {best}\. Lower"):
        solve_static(bets(), risk, subject_to=floor)


@pytest.mark.parametrize(
    "call",
    [
        lambda: solve_static(bets(), MeanCVaR(), subject_to=TAIL >= 0),
        lambda: solve_static(bets(), Mean(), subject_to=EVaR(0.9) >= 0),
        lambda: solve_static(bets(), Mean(), subject_to=[TAIL >= 0, Chance(0) >= 0.5]),
        lambda: solve_static(bets(), Mean(), subject_to=-500),
        lambda: (TAIL >= 0) and (Chance(0) >= 0.5),
        lambda: (TAIL >= 0) & (Chance(0) >= 0.5),
    ],
)
def test_other_combinations_are_refused_with_those_that_work(call):
    with pytest.raises((ValueError, TypeError), match=r"What works is one floor: Mean\(\) subject"):
        call()


def test_a_floor_points_one_way_and_a_chance_is_no_percentage():
    with pytest.raises(TypeError, match="write a floor with >="):
        _ = TAIL <= 500
    with pytest.raises(ValueError, match=r"in \[0, 1\], got 95"):
        _ = Chance(0) >= 95


@pytest.mark.slow
@pytest.mark.parametrize("stakes", [41, Grid(0, 40, 41)], ids=["whole", "real"])
def test_sampled_models_keep_it_on_fresh_episodes(stakes):
    """One normal bet: a stake s has a mean of s, and loses over 30 if the draw is below -30 / s."""
    model = Model(
        horizon=1,
        n_states=1,
        n_actions=stakes,
        sample=lambda t, rng: (rng.normal(1, 2),),
        transition=lambda t, state, stake, noise: (0, stake * noise[0]),
    )
    plan = solve_static(model, Mean(), 10_000, subject_to=Chance(-30) >= 0.95)
    most = -30 / NormalDist(1, 2).inv_cdf(0.05)
    assert most - 1.2 < plan.action(0, 0, 0) <= most  # The last stake cannot be shown to be safe.
    assert (
        plan.floor.interval[0] < Chance(-30)(simulate(model, plan, 10**6)) < plan.floor.interval[1]
    )
