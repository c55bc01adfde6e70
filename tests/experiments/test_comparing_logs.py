"""What is said of a policy on a log's model is an estimate for the world that the log came from."""

import math
import pickle

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from worlds import ALPHA, HORIZON, RISK, WORLDS, draw_log, log_model, trials

from risk_rl import CVaR, Entropic, EVaR, Mean, Model, simulate, solve, solve_static
from risk_rl.agents import QBRMAgent, StaticAgent
from risk_rl.envs import ModelEnv
from risk_rl.experiments import compare
from risk_rl.planning.cross_validation import held_out_value
from risk_rl.planning.scoring import StaticScore

FEW = {"baselines": ["optimum"], "nested_weights": [], "static_weights": []}


def words(comparison):
    return " ".join(str(comparison).split())


@pytest.mark.slow
def test_luck_is_not_taken_for_skill():
    world = WORLDS["gambles"]()
    truth = solve(world.model, Mean()).start_value
    own, estimates = [], []
    for seed in range(30):
        model = log_model(world, 300, seed)
        best = solve(model, Mean())
        own.append(best.start_value)
        estimates.append(held_out_value(model, best, Mean(), lambda part: solve(part, Mean()), 0))
    value, low, high = np.transpose(estimates)
    flattery = np.mean(own) - truth
    assert flattery > 2
    assert abs(value.mean() - truth) < flattery / 5
    assert np.mean((low <= truth) & (truth <= high)) >= 0.85
    assert np.mean(high - low) < 10 * value.std()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["gambles by stage", "crashes, weighted", "stock", "wear"])
def test_intervals_hold_the_truth(name):
    found = trials(WORLDS[name](), 1000, range(6))
    assert found.holds.mean() >= 0.85
    assert not (found.is_clear & (found.true_gain <= 0)).any()
    tail = found.query("score == 'static_cvar' and policy != 'fixed'").groupby("seed").error.mean()
    assert tail.mean() < 2 * tail.sem()


def test_a_real_gain_is_found_and_the_plan_agrees_with_the_table():
    world = WORLDS["spreads"]()
    comparison = compare(log_model(world, 3000, 0), {}, RISK, **FEW | {"static_weights": [0.6]})
    best = comparison.recommended
    assert best.name == "static, weight 0.6"
    assert "gain in safety is clear" in words(comparison)
    assert "too thin" not in words(comparison)
    assert best.policy.value == pytest.approx(0.4 * best.mean.value + 0.6 * best.static_cvar.value)
    low, high = best.policy.interval
    assert low < best.policy.risk(simulate(world.model, best.policy)) < high
    assert words(pickle.loads(pickle.dumps(comparison))) == words(comparison)


def test_a_fixed_policy_has_the_luck_of_the_log_in_its_interval():
    world, widths = WORLDS["gambles"](), []
    for n_rows in (500, 8000):
        policies = {"first": lambda t, state: 0}
        mean = compare(log_model(world, n_rows, 0), policies, RISK, **FEW).results["first"].mean
        standard_error = HORIZON / math.sqrt(n_rows / world.model.n_actions)
        assert 1.2 * standard_error < (mean.high - mean.low) / 2 < 5 * standard_error
        widths.append(mean.high - mean.low)
    assert widths[1] < widths[0] / 2


@pytest.mark.slow
def test_what_was_trained_on_the_log_is_marked_and_not_recommended(tmp_path):
    world = WORLDS["gambles"]()
    model = log_model(world, 400, 1)
    policies = {
        "solved": solve(model, RISK),
        "taught": QBRMAgent(model, RISK, seed=0).learn(5000),
        "elsewhere": solve(log_model(world, 400, 2), RISK),
        "untrained": QBRMAgent(model, RISK, seed=0),
        "bare": solve(model, Mean()).policy,
    }
    comparison = compare(model, policies, RISK, timesteps=20_000, min_mean=-99, **FEW)
    frame, results = comparison.to_frame(), comparison.results
    assert frame.index[frame.in_sample].tolist() == ["solved", "taught"]
    assert frame.static_cvar.idxmax() in ("solved", "taught")
    assert not comparison.recommended.in_sample
    assert not comparison.best().in_sample
    assert results["bare"].mean == comparison.neutral.mean
    assert results["untrained"].mean.value < results["untrained"].curve[-1][1] - 1
    assert "solved (in sample)" in words(comparison)
    assert "solved (in sample)" in comparison.save(tmp_path).read_text()
    assert pd.read_csv(tmp_path / "results.csv").in_sample.sum() == 2


def test_a_wrapped_log_is_all_in_sample():
    env = gym.wrappers.TransformReward(ModelEnv(log_model(WORLDS["gambles"](), 400, 0)), abs)
    comparison = compare(env, {}, RISK, baselines=["random"], n_episodes=50)
    assert comparison.recommended.in_sample
    assert "every policy was scored in sample" in words(comparison)


def test_a_thin_log_names_the_cells_that_lack_rows():
    frame = draw_log(WORLDS["spreads"](), 2400, 0)
    frame = frame.drop(frame.query("state == 1 and action == 2").index)
    states, actions = np.array(["calm", "<b>storm", "windy"]), np.array(["moor", "row", "sail"])
    frame = frame.assign(
        state=states[frame.state], next_state=states[frame.next_state], action=actions[frame.action]
    )
    model = Model.from_transitions(frame)
    policies = {"bold": lambda t, state: "sail", "shy": lambda t, state: "moor"}
    comparison = compare(model, policies, RISK, **FEW)
    bold, shy = (comparison.results[name] for name in policies)
    assert 'too thin to tell how good "bold" is' in words(comparison)
    assert "state=<b>storm, action=sail (0 rows)" in comparison.to_frame().too_thin["bold"]
    assert "<b>storm" not in comparison._repr_html_()
    assert not shy.too_thin
    assert bold.mean.high - bold.mean.low > 10 * (shy.mean.high - shy.mean.low)


def test_a_tail_that_is_too_deep_for_the_log_is_not_judged():
    comparison = compare(log_model(WORLDS["spreads"](), 3000, 0), {}, CVaR(0.995), **FEW)
    assert "its worst 0.5% need at least 400" in words(comparison)


def test_a_handful_of_rows_tells_nothing(tmp_path):
    log = {"state": [0, 0, 0], "action": [0, 1, 1], "reward": [1, 9, -5], "next_state": [0, 0, 0]}
    model = Model.from_transitions(log, horizon=3)
    comparison = compare(model, {}, RISK, timesteps=1000, nested_weights=[1], static_weights=[1])
    assert comparison.recommended.mean[1:] == (-math.inf, math.inf)
    assert "too thin to tell" in comparison.save(tmp_path).read_text()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*logged")
def test_agents_from_the_log_may_go_where_it_has_no_rows(tmp_path):
    frame = draw_log(WORLDS["stock"](), 300, 0)
    frame["terminated"] = frame.index == 3
    agents = {kind.NAME: kind.from_transitions(frame, RISK) for kind in (QBRMAgent, StaticAgent)}
    comparison = compare(Model.from_transitions(frame), agents, RISK, **FEW)
    assert np.isfinite(comparison.to_frame()[["mean_low", "static_cvar_high"]]).all(axis=None)
    assert "too thin to tell" in words(comparison)
    assert "too thin to tell" in comparison.save(tmp_path).read_text()


@pytest.mark.parametrize("risk", [Entropic(0.2), EVaR(ALPHA)])
def test_an_entropic_total_is_scored_by_recursion(risk):
    frame = draw_log(WORLDS["crashes"](), 1000, 0)
    whole = Model.from_transitions(frame, discount=0.9)
    whole.log = None  # Its rows are then the truth, and a plan's value is exact.
    plan = solve_static(whole, risk)
    score = StaticScore(risk).on(whole, plan, simulate(whole, plan, 1000))
    assert score == pytest.approx(plan.value, abs=0.01)
