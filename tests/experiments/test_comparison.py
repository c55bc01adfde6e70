import csv
import sys

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy.stats import norm
from truth import gamble, puterman

from risk_rl import CVaR, Mean, MeanCVaR, experiments
from risk_rl.agents import QBRMAgent
from risk_rl.experiments import compare

BARE = {"baselines": (), "nested_weights": (), "static_weights": ()}
NAME = '=1+<script>alert("$x^$")</script>'


class Constant:
    def __init__(self, action):
        self.action = action

    def predict(self, observation, deterministic=True):
        return np.full(np.shape(observation)[:-1], self.action), None


@pytest.fixture(scope="module")
def comparison():
    """Action a stakes a on a normal of mean 1, except that the last action only loses."""
    model = gamble(
        lambda t, s, a, w: (0, a * (1 + w[0]) if a < 3 else w[0] - 1), n_actions=4, horizon=2
    )
    policies = {
        NAME: Constant(1),
        "twin": [[1], [1]],
        "bad": Constant(3),
        "agent": QBRMAgent(model, seed=0),
    }
    sizes = {"timesteps": 20_000, "n_episodes": 50_000, "n_scenarios": 5000}
    return compare(model, policies, MeanCVaR(0.99, 0.5), min_mean=2.5, static_weights=[1], **sizes)


def test_scores_against_closed_forms(comparison):
    result, z = comparison.results[NAME], norm.ppf(0.01)
    for estimate, truth in (
        (result.mean, 2),
        (result.var, 2 + z * 2**0.5),
        (result.static_cvar, 2 - norm.pdf(z) / 0.01 * 2**0.5),
        (result.loss_probability, norm.cdf(-(2**0.5))),
        (result.nested_value, 2 * (1 - 0.5 * norm.pdf(z) / 0.01)),
    ):
        assert abs(estimate.value - truth) < estimate.high - estimate.low < 0.25
    np.testing.assert_array_equal(result.totals, comparison.results["twin"].totals)
    assert np.isnan(comparison.results["random"].nested_value.value)
    assert (comparison.results["agent"].samples, comparison.results["Q-learning"].samples) == (
        40_000,
        20_000,
    )


def test_intervals_cover_the_truth_about_95_times_in_100():
    model, z, hits = gamble(), norm.ppf(0.1), []
    for seed in range(200):
        options = {"n_episodes": 2000, "n_scenarios": 2000, "seed": 10 * seed, **BARE}
        result = compare(model, {"x": [[1]]}, CVaR(0.9), **options).results["x"]
        truths = {"mean": 1, "var": 1 + z, "loss_probability": norm.cdf(-1)}
        truths |= dict.fromkeys(("static_cvar", "nested_value"), 1 - norm.pdf(z) / 0.1)
        hits.append(
            [getattr(result, k).low <= x <= getattr(result, k).high for k, x in truths.items()]
        )
    np.testing.assert_allclose(np.mean(hits, axis=0), 0.95, atol=0.045)


def test_dominance_and_the_best_policy_for_a_mean(comparison):
    assert NAME in comparison.dominated["bad"]
    assert "twin" not in comparison.dominated.get(NAME, ())
    assert "risk-neutral optimum" not in comparison.dominated
    assert comparison.best().static_cvar.value == 0
    chosen = comparison.best(2.5)
    assert chosen.mean.value >= 2.5
    assert chosen.static_cvar.value >= comparison.results["risk-neutral optimum"].static_cvar.value
    assert f'use "{chosen.name}"' in str(comparison) and "keeps the floor" in str(comparison)
    with pytest.raises(ValueError, match="the highest is"):
        comparison.best(9)


def test_files_keep_text_as_text_and_are_not_overwritten(comparison, tmp_path):
    page = comparison.save(tmp_path).read_text()
    assert "<script" not in page
    assert "&lt;script&gt;" in page
    assert page.count('src="data:image/png') == page.count("src=") == 5
    with open(tmp_path / "results.csv", newline="") as file:
        first = next(csv.DictReader(file))
    assert (first["policy"], float(first["mean"])) == (
        "'" + NAME,
        comparison.results[NAME].mean.value,
    )
    with pytest.raises(FileExistsError, match="overwrite"):
        comparison.save(tmp_path)


@pytest.mark.parametrize("plot", ["frontier", "distributions", "learning_curves"])
def test_plots_are_figures_that_name_their_policies(comparison, plot):
    figure = getattr(experiments, f"plot_{plot}")(comparison)
    assert isinstance(figure, Figure)
    assert "agent" in [text.get_text() for text in figure.legends[0].get_texts()]


@pytest.mark.slow
def test_deep_baselines_learn_under_masks_and_log_to_the_same_folder(tmp_path):
    pytest.importorskip("stable_baselines3")
    options = BARE | {"baselines": ["dqn", "ppo", "random"], "baseline_timesteps": 5000}
    results = compare(
        puterman(), None, Mean(), tensorboard_log=tmp_path, n_episodes=20_000, **options
    ).results
    for name in ("DQN", "PPO"):
        assert results[name].mean.value > results["random"].mean.high + 1
        assert results[name].samples in range(5000, 5250)
        assert list(tmp_path.glob(f"{name}_1/events*"))


@pytest.mark.slow
def test_ppos_learning_rate_stays_positive_past_its_budget(monkeypatch):
    ppo, rates = pytest.importorskip("stable_baselines3").PPO, []
    monkeypatch.setattr(
        ppo, "train", lambda x: rates.append(x.lr_schedule(1 - x.num_timesteps / 2100))
    )
    compare(puterman(), None, Mean(), **BARE | {"baselines": ["ppo"], "baseline_timesteps": 2100})
    assert len(rates) >= 20
    assert rates == sorted(rates, reverse=True)
    assert rates[-1] > 0


def test_a_missing_extra_or_unknown_baseline_is_reported_before_any_work(monkeypatch):
    monkeypatch.setitem(sys.modules, "stable_baselines3", None)
    with pytest.raises(ImportError, match=r"pip install '.\[baselines\]'"):
        compare(puterman(), baselines=["dqn"], progress=pytest.fail)
    with pytest.raises(ValueError, match="choose from"):
        compare(puterman(), baselines=["sarsa"], progress=pytest.fail)
