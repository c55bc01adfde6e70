import gymnasium as gym
import numpy as np
import pytest
import real_worlds

from risk_rl import CVaR, MeanCVaR, StaticPlan, evaluate, simulate, solve, solve_static
from risk_rl.agents import QBRMAgent, StaticAgent
from risk_rl.cli import main
from risk_rl.envs import ObserveEarned, RiskDirectedSampling
from risk_rl.envs.hedging import HedgingEnv
from risk_rl.experiments import compare, plot_policies

RISK = MeanCVaR(0.9, 0.5)
SAMPLERS = [lambda env: env, pytest.param(RiskDirectedSampling, marks=pytest.mark.slow)]


@pytest.mark.parametrize("wrap", SAMPLERS)
def test_the_nested_learner_nears_the_optimum(wrap):
    env = real_worlds.hedge()
    agent = QBRMAgent(wrap(env), RISK, seed=0).learn(3_000_000)
    start = env.model.initial_distribution
    best, idle = solve(env, RISK).start_value, start @ evaluate(env, lambda t, s: 0.0, RISK)[0]
    assert start @ evaluate(env, agent, RISK)[0] > best - 0.03 * (best - idle)


def test_the_nested_learner_sees_no_risk_between_the_points():
    model = real_worlds.reservoir()
    agent = QBRMAgent(model, CVaR(0.9), seed=0).learn(2_000_000)
    learned = model.initial_distribution @ agent.q[0].max(axis=1)
    assert learned == pytest.approx(solve(model, CVaR(0.9), 10).start_value, rel=0.01)


@pytest.mark.parametrize("wrap", SAMPLERS)
def test_the_static_learner_nears_the_best_plan(wrap):
    env = real_worlds.hedge()
    agent = StaticAgent(wrap(env), RISK, seed=0).learn(200_000)
    assert agent.plan.value == pytest.approx(solve_static(env, RISK).value, abs=0.005)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [QBRMAgent, StaticAgent])
def test_a_saved_agent_acts_alone_and_learns_on_bit_for_bit(kind, tmp_path):
    env, path = real_worlds.hedge(), tmp_path / "agent.npz"
    first = kind(env, RISK, seed=0).learn(70_003)
    first.save(path)
    seen = np.random.default_rng(0).uniform((0, 90, 0, -1), (5, 110, 1, 1), (300, 4))
    seen[:, 0] //= 1
    seen = seen if kind is StaticAgent else seen[:, :3]
    assert (kind.load(path).predict(seen)[0] == first.predict(seen)[0]).all()
    resumed, whole = kind.load(path, env).learn(29_997), kind(env, RISK, seed=0).learn(100_000)
    assert (resumed.predict(seen)[0] == whole.predict(seen)[0]).all()
    exploring = whole.predict(seen, deterministic=False)[0]
    assert 0 < np.mean(exploring != whole.predict(seen)[0]) < 0.6
    with pytest.raises(ValueError, match="other parts or grids"):
        kind.load(path, HedgingEnv(horizon=5, n_prices=25, n_positions=9, volatility=0.3))


def test_a_plan_stepped_by_hand_earns_what_it_does_in_bulk():
    env = ObserveEarned(real_worlds.hedge())
    plan, totals = solve_static(real_worlds.hedge(), RISK, 2000), []
    for seed in range(300):
        seen, _ = env.reset(seed=seed)
        for _ in range(5):
            seen, *_ = env.step(plan.predict(seen)[0])
        totals.append(seen[-1])
    bulk = simulate(env, plan)
    assert (np.mean(totals), np.std(totals)) == pytest.approx((bulk.mean(), bulk.std()), abs=0.07)


def test_a_wrapper_that_may_change_the_model_is_refused():
    with pytest.raises(ValueError, match="ClipReward may change this env"):
        QBRMAgent(gym.wrappers.ClipReward(real_worlds.hedge(), -1, 1))


@pytest.mark.slow
def test_a_users_rule_stands_beside_the_delta_and_ours():
    env, half = real_worlds.hedge(), lambda t, state: np.full_like(state[0], 0.5)
    sizes = {"n_episodes": 20_000, "n_scenarios": 1000, "timesteps": 20_000}
    weights = {"nested_weights": [0.5], "static_weights": [0.5]}
    found = compare(env, {"half": half}, RISK, **sizes, **weights, check_grid=True)
    assert found.recommended.name == "static, weight 0.5"
    assert found.results["delta"].totals == pytest.approx(simulate(env, env.delta, 20_000))
    assert found.results["half"].nested_value.value < found.results["delta"].nested_value.value
    assert np.isnan(found.results["random"].nested_value.value)
    assert "half as many points" in str(found)


def test_pictures_are_in_the_users_units_and_fade_what_is_not_reached():
    env = real_worlds.hedge()
    axes = plot_policies(env, {"delta": env.delta}).axes[0]
    assert axes.get_xlabel() == "price"
    assert axes.get_xlim() == pytest.approx((89, 112.5), abs=1)
    is_reached = axes.collections[1].get_array().mask
    assert 0 < is_reached.mean() < 0.5

    goal = real_worlds.wealth_goal()
    axes = plot_policies(goal, {"best": solve(goal, RISK, 500)}).axes[0]
    reached, whole = axes.lines[:2]
    assert (axes.get_xscale(), *whole.get_xdata()[[0, -1]]) == ("log", 20, 1500)
    assert 35 < reached.get_xdata().min() < reached.get_xdata().max() < 600


@pytest.mark.slow
def test_the_commands_train_resume_solve_and_compare(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    small = "envs/hedging.toml --horizon 3 --env-arg n_prices=15 --env-arg n_positions=5"
    small += " --scenarios 1000"
    assert main(f"train {small} --objective static --iterations 500 --out run".split()) == 0
    assert main(["train", "--resume", "--out", "run", "--iterations", "1000"]) == 0
    assert main(f"solve {small} --out solved --check-grid".split()) == 0
    assert "half as many points" in capsys.readouterr().out
    short = "--iterations 2000 --episodes 2000"
    assert main(f"compare {small} {short} --agent run/plan.npz --out compared".split()) == 0
    assert "delta" in capsys.readouterr().out
    assert 0.3 < StaticPlan.load("run/plan.npz").action(0, (100, 0), 0)[0] < 0.7
