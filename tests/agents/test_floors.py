import io

import gymnasium as gym
import numpy as np
import pytest
from programs import random_problem

from risk_rl import Chance, CVaR, Mean, Model, load, simulate, solve_static
from risk_rl.agents import StaticAgent
from risk_rl.envs import ModelEnv

MODEL, TAIL = random_problem(2)[0], CVaR(0.9)
FLOOR = TAIL >= 7


def black_box():
    return gym.Wrapper(ModelEnv(MODEL))


def log_of(n_episodes):
    env, rng, rows = ModelEnv(MODEL), np.random.default_rng(0), []
    for episode in range(n_episodes):
        (t, state), _ = env.reset(seed=episode)
        while t < MODEL.horizon:
            (later, after), reward, *_ = env.step(action := int(rng.integers(3)))
            rows.append(
                {"t": t, "state": state, "action": action, "reward": reward, "next_state": after}
            )
            t, state = later, after
    return rows


def test_on_a_model_the_floor_is_kept_exactly_and_is_saved():
    agent = StaticAgent(MODEL, Mean(), subject_to=FLOOR, seed=0).learn(200_000)
    assert agent.plan.floor.is_sure
    assert agent.plan.value == pytest.approx(
        solve_static(MODEL, Mean(), subject_to=FLOOR).value, rel=0.03
    )
    agent.save(file := io.BytesIO())
    assert load(file).plan.floor == agent.plan.floor and load(file, MODEL).subject_to == FLOOR
    other = agent.plan_for(Mean(), subject_to=Chance(10) >= 0.9)
    assert other.floor.value >= 0.9 and Chance(10)(simulate(MODEL, other)) > 0.895


@pytest.mark.filterwarnings("ignore:Wrapper may change")
@pytest.mark.parametrize(
    "plan",
    [
        lambda: StaticAgent(black_box(), Mean(), subject_to=FLOOR, seed=0).learn(20_000).plan,
        lambda: StaticAgent(black_box(), TAIL, seed=0).learn(10_000).plan_for(Mean(), FLOOR),
        lambda: StaticAgent.from_transitions(log_of(2000), Mean(), subject_to=FLOOR).plan,
        lambda: solve_static(Model.from_transitions(log_of(2000)), Mean(), subject_to=FLOOR),
    ],
    ids=["black box", "plan_for", "log", "log's model"],
)
def test_from_experience_it_says_how_sure_it_is(plan):
    plan = plan()
    (low, high), totals = plan.floor.interval, simulate(MODEL, plan)
    assert low < TAIL(totals) < high and "95% interval" in repr(plan.floor)
    assert (
        TAIL(totals) > 6
        and totals.mean() > 0.9 * solve_static(MODEL, Mean(), subject_to=FLOOR).value
    )


def test_an_impossible_floor_is_an_error_but_loses_no_training():
    agent = StaticAgent(MODEL, Mean(), subject_to=TAIL >= 50, seed=0)
    agent.learn(2000, lambda agent: agent.action(0, 0, 0) >= 0, interval=1000)
    agent.save(file := io.BytesIO())
    for one in (agent, load(file)):
        with pytest.raises(ValueError, match="no policy keeps"):
            simulate(MODEL, one)
    assert load(file, MODEL).plan_for(TAIL).value > 7


@pytest.mark.filterwarnings("ignore:Wrapper may change")
def test_a_goal_on_a_black_box():
    agent, best = (
        StaticAgent(black_box(), Chance(24), seed=0).learn(20_000),
        solve_static(MODEL, Chance(24)),
    )
    assert Chance(24)(simulate(MODEL, agent)) == pytest.approx(best.value, abs=0.02)
    assert 0 <= agent.plan.interval[0] < best.value < agent.plan.interval[1] <= 1
