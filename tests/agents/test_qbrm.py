import gymnasium as gym
import numpy as np
import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from truth import gamble, model_of_table, puterman, random_outcomes

from risk_rl import CVaR, Mean, MeanCVaR, Model, QuantileMeasure, VaR, evaluate, simulate, solve
from risk_rl.agents import Polynomial, QBRMAgent
from risk_rl.envs import RiskDirectedSampling
from risk_rl.planning.optimality import Optima, Scorer


@pytest.mark.slow
def test_percent_optimal_on_the_energy_problem(energy):
    risk, sampled = MeanCVaR(0.99, 0.5), RiskDirectedSampling(energy)
    scorer = Scorer(Optima(energy.unwrapped.model), risk)
    for env, iterations, target in (
        (energy, 10**6, 98),
        (sampled, 50_000, 97),
        (sampled, 10**6, 99.5),
    ):
        agents = (QBRMAgent(env, risk, seed=seed).learn(12 * iterations) for seed in range(3))
        assert scorer.percent_optimal(np.median([*map(scorer.nested_value, agents)])) >= target


@pytest.mark.parametrize("name", ["Inventory", "Maintenance"])
@pytest.mark.parametrize("factor", [1, 0.001, 100_000])
@pytest.mark.slow
def test_the_other_problems_at_any_scale(name, factor):
    base, risk = gym.make(f"risk_rl/{name}-v0").unwrapped.model, MeanCVaR()
    transition = base.transition

    def scaled(t, state, action, noise):
        after, reward = transition(t, state, action, noise)
        return after, factor * reward

    sizes = dict(zip(("horizon", "n_states", "n_actions"), base.shape, strict=True))
    model = Model(**sizes, sample=base.sample, transition=scaled)
    agent = QBRMAgent(model, risk, seed=0).learn(10**6 * model.horizon)
    learned, neutral, best = (
        evaluate(base, policy, risk)[0, 0]
        for policy in (agent, solve(base, Mean()), solve(base, risk))
    )
    assert (learned - neutral) / (best - neutral) >= 0.97


def test_stage_measures_discount_terminal_rewards_and_masks():
    shape = (3, 3, 3)
    table = random_outcomes(0, shape)
    table[1, 0, 2] = table[0, 1, 0] = []
    model = model_of_table(table, shape, discount=0.8, terminal_reward=[0, 9, -9])
    own = QuantileMeasure([0.7], lambda x, q: q[0] - max(q[0] - x, 0) / 0.3)
    risk = [Mean(), 0.5 * CVaR(0.9) + 0.5 * CVaR(0.5), own]
    agent = QBRMAgent(model, risk, seed=0).learn(6_000_000)
    np.testing.assert_allclose(agent.q, solve(model, risk).q, atol=0.15)
    assert agent.quantiles.shape == (*shape, 2)
    assert agent.visits[1, 0, 2] == agent.visits[0, 1, 0] == 0


def test_quantiles_of_a_normal():
    agent = QBRMAgent(gamble(), 0.5 * VaR(0.975) + 0.5 * VaR(0.5), seed=0).learn(2_000_000)
    np.testing.assert_allclose(agent.quantiles[0, 0, 1], [1 - 1.96, 1], atol=0.02)
    assert agent.q[0, 0, 1] == pytest.approx(1 - 0.98, abs=0.02)


def test_a_high_quantile_is_learned_as_fast_as_a_low_one():
    agent = QBRMAgent(gamble(horizon=5), VaR(0.01), seed=0).learn(2_000_000)
    assert agent.q[0, 0, 1] == pytest.approx(5 * (1 + 2.326), abs=0.3)


def test_a_large_offset_in_the_rewards_changes_nothing_else():
    shape, risk = (4, 3, 2), CVaR(0.9)
    table = {
        cell: [(p, s, r + 1e6) for p, s, r in row]
        for cell, row in random_outcomes(1, shape).items()
    }
    model = model_of_table(table, shape)
    agent = QBRMAgent(model, risk, seed=0).learn(2_000_000)
    np.testing.assert_allclose(agent.q, solve(model, risk).q, atol=0.5, rtol=0)


def test_one_seed_gives_one_result_also_on_a_used_env(small_energy):
    env = RiskDirectedSampling(small_energy)
    first, again, other = (QBRMAgent(env, seed=seed).learn(5000).q for seed in (1, 1, 2))
    np.testing.assert_array_equal(first, again)
    assert (first != other).any()


def test_predict():
    agent, cells = (
        QBRMAgent(puterman(), Mean(), seed=0).learn(100_000),
        np.indices((3, 4)).reshape(2, -1).T,
    )
    assert agent.predict(np.array([0, 0])) == (3, None)
    np.testing.assert_array_equal(agent.predict(cells)[0], agent.policy.ravel())
    assert set(agent.predict(np.tile([0, 2], (200, 1)), deterministic=False)[0]) == {0, 1}
    with pytest.raises(ValueError, match="state must be a whole number from 0 to 3"):
        agent.predict([0, -1])


def test_stable_baselines3_evaluates_it(small_energy):
    evaluation = pytest.importorskip("stable_baselines3.common.evaluation")
    agent = QBRMAgent(small_energy, Mean(), seed=0).learn(100_000)
    small_energy.reset(seed=0)
    mean, deviation = evaluation.evaluate_policy(agent, small_energy, 1000, warn=False)
    assert mean == pytest.approx(
        simulate(small_energy, agent).mean(), abs=4 * deviation / 1000**0.5
    )


def test_callback_and_progress_bar(small_energy, capsys):
    seen = []

    def callback(agent):
        seen.append(agent.num_timesteps)
        return len(seen) < 3

    agent = QBRMAgent(small_energy).learn(1000, callback, interval=70, progress_bar=True)
    assert seen == [70, 140, 210] == [70, 140, agent.num_timesteps]
    assert "210/1.00k" in capsys.readouterr().err


def test_logging_has_every_tag_and_changes_nothing(small_energy, tmp_path):
    env = RiskDirectedSampling(small_energy)
    agent = QBRMAgent(env, seed=0, tensorboard_log=tmp_path, watch=(2, 1, 3)).learn(30_001)
    np.testing.assert_array_equal(agent.q, QBRMAgent(env, seed=0).learn(30_001).q)

    events = EventAccumulator(str(tmp_path / "QBRM_1")).Reload()
    last = {tag: events.Scalars(tag)[-1] for tag in events.Tags()["scalars"]}
    expected = "rollout/ep_rew_mean time/fps sampler/effective_sample_size sampler/weight_4"
    expected += " eval/mean_reward eval/static_cvar eval/percent_optimal eval/q_error"
    assert {last[tag].step for tag in expected.split()} == {30_001}
    assert last["cell/q"].value == pytest.approx(agent.q[2, 1, 3])
    assert last["cell/quantile_0"].value == pytest.approx(agent.quantiles[2, 1, 3, 0])
    assert last["eval/nested_value"].value == pytest.approx(evaluate(env, agent, agent.risk)[0, 0])
    assert b"the worst 1%" in events.Tensors("settings")[0].tensor_proto.string_val[0]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda env: QBRMAgent(env, exploration=0), "exploration"),
        (lambda env: QBRMAgent(env, horizon=9), "the Model's is 3"),
        (lambda env: QBRMAgent(env, q_bounds=(1, 0)), "low < high"),
        (lambda env: QBRMAgent(env, watch=(3, 0, 0)), "watch's t"),
        (lambda env: QBRMAgent(env, risk=0.95), "risk must be a measure"),
        (lambda env: QBRMAgent(env, stepsize=0.1), "stepsize"),
        (lambda env: QBRMAgent(env).learn(-1), "total_timesteps"),
        (lambda env: Polynomial(1, power=0.5), "power"),
    ],
)
def test_bad_input(small_energy, make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make(small_energy)
