"""What a reader of a comparison is told."""

import re
from itertools import combinations

import gymnasium as gym
import matplotlib.pyplot as plt
import numpy as np
import pytest
from events import curves_in
from jupyter_client.manager import start_new_kernel
from matplotlib.colors import to_hex
from scipy.stats import norm
from truth import gamble

from risk_rl import MeanCVaR, Model, solve_static
from risk_rl.agents import QBRMAgent
from risk_rl.experiments import (
    compare,
    plot_distributions,
    plot_frontier,
    plot_learning_curves,
    plot_policies,
)

BARE = {"baselines": ["optimum"], "nested_weights": (), "static_weights": (), "n_scenarios": 2000}


def choice(**options):
    """Normals with means of 20, 19 and 17, and deviations of 5, 1 and 0."""
    rewards = gamble(
        lambda t, s, a, w: (0, (20.0, 19.0, 17.0)[a] + (5.0, 1.0, 0.0)[a] * w[0]), n_actions=3
    )
    policies = {"middle": [[1]], "sure " * 30: [[2]]}
    return compare(rewards, policies, n_episodes=20_000, name="the bet", **BARE | options)


def test_the_recommendation_is_a_trade_and_not_the_extreme():
    comparison, depth = choice(), norm.pdf(norm.ppf(0.01)) / 0.01
    assert (comparison.recommended.name, comparison.best().name) == ("middle", "sure " * 30)
    text = " ".join(str(comparison).split())
    assert text.startswith("Problem: the bet One episode has 1 step.")
    assert 'higher is better. Recommendation: use "middle".' in text
    found = re.search(r"within (\S+) to (\S+) for the average, and within (\S+) to (\S+)", text)
    low, high, tail_low, tail_high = map(float, found.groups())
    assert low < -1 < high < -0.8
    assert 9 < tail_low < 4 * depth - 1 < tail_high < 10.5
    assert max(map(len, str(comparison).splitlines())) <= 100
    frame = comparison.to_frame()
    assert frame.loc["middle", "mean"] == comparison.results["middle"].mean.value


def test_a_least_mean_decides_and_a_lead_within_the_noise_does_not():
    assert choice(min_mean=10).recommended.name.startswith("sure")
    assert choice(min_mean=19.5).recommended.mean.value > 19.5
    assert "No policy reaches the mean of 50" in str(choice(min_mean=50))
    mirrored = gamble(lambda t, s, a, w: (0, (1 - 2 * a) * w[0]))
    picks = [
        compare(mirrored, {"a": [[0]], "b": [[1]]}, n_episodes=3000, seed=seed, **BARE)
        for seed in range(20)
    ]
    assert sum(x.recommended is not x.neutral for x in picks) <= 2


@pytest.fixture(scope="module")
def logged(tmp_path_factory):
    env, folder = gym.make("risk_rl/Maintenance-v0", horizon=5), tmp_path_factory.mktemp("logs")
    agents = {"mine": QBRMAgent(env, MeanCVaR(0.8, 0.9), seed=0)}
    sizes = {"timesteps": 5000, "n_episodes": 5000, "n_scenarios": 2000}
    return compare(env, agents, MeanCVaR(0.9, 0.5), tensorboard_log=folder, **sizes), folder


def test_each_chart_of_the_log_holds_one_quantity(logged):
    comparison, folder = logged
    for name, run in (("mine", "QBRM_1"), ("Q-learning", "Q-learning_1")):
        curves, result = curves_in(folder / run), comparison.results[name]
        assert curves["eval/nested_value"][-1][1] == pytest.approx(result.nested_value.value, abs=8)
        assert curves["eval/static_cvar"][-1][1] == pytest.approx(result.static_cvar.value, abs=25)
        assert not {"cell/q", "eval/q_error"} & curves.keys()


def test_a_policy_keeps_its_colour(logged):
    seen = set()
    for plot in (plot_frontier, plot_distributions, plot_learning_curves):
        (legend,) = plot(logged[0]).legends
        for text, handle in zip(legend.get_texts(), legend.legend_handles, strict=True):
            if text.get_text() in logged[0].results:
                seen.add((text.get_text(), to_hex(np.squeeze(handle.get_color())[()])))
    assert len(seen) == len(dict(seen)) > 5


@pytest.mark.parametrize("narrow", [False, True])
def test_every_point_has_a_label_that_no_other_hides(logged, narrow):
    figure = plot_frontier(logged[0], narrow=narrow)
    figure.draw_without_rendering()
    labels = [text for text in figure.axes[0].texts if text.get_text()]
    assert len(labels) == len(logged[0].results) == 15
    boxes = [label.get_window_extent() for label in labels]
    assert not any(one.overlaps(other) for one, other in combinations(boxes, 2))


def test_the_page_opens_with_the_problem_and_sets_the_agents_apart(logged, tmp_path):
    body = logged[0].save(tmp_path).read_text().partition("<body")[2]
    order = ["risk_rl/Maintenance-v0", "Recommendation", ">Learned agents<", "mine</td>"]
    order += [">Risk-neutral baseline<", "risk-neutral optimum</td>", ">Other baselines<"]
    assert sorted(order, key=body.index) == order


@pytest.mark.slow
def test_a_fresh_notebook_kernel_shows_figures_and_tables(tmp_path, monkeypatch):
    for name in ("IPYTHONDIR", "JUPYTER_RUNTIME_DIR", "JUPYTER_DATA_DIR"):
        monkeypatch.setenv(name, str(tmp_path))
    cells = [
        "from risk_rl.experiments import *\n"
        "(c := compare('risk_rl/Maintenance-v0', {'never': [[0] * 7] * 12}, n_episodes=500,\n"
        "    baselines=(), nested_weights=[0.5], static_weights=(), n_scenarios=500))",
        "plot_frontier(c)",
        "c.to_frame()",
    ]
    manager, client = start_new_kernel(kernel_name="python3", cwd=tmp_path)
    shown = []
    try:
        for cell in cells:
            client.execute_interactive(cell, timeout=120, output_hook=shown.append)
    finally:
        client.stop_channels()
        manager.shutdown_kernel(now=True)
    view, figure, frame = (x["content"]["data"] for x in shown if "data" in x["content"])
    assert "Recommendation" in view["text/html"]
    assert figure["image/png"].startswith("iVBOR")
    assert "<th>never</th>" in frame["text/html"]


def test_the_first_screen_is_in_the_readers_words(tmp_path):
    """Insuring costs 2 every month, so it always ends in a small loss."""
    outcomes = [[(0.98, 0, 1.0), (0.02, 0, -100.0)], [(1.0, 0, -2.0)]]
    words = {"description": "Flood <cover>.", "unit": "€", "episode": "month"}
    layout = {"n_states": {"river": 1}, "n_actions": {"cover": 2}}
    model = Model.from_outcomes(
        lambda t, s, a: [(p, s, r) for p, _, r in outcomes[a[0]]], horizon=1, **layout, **words
    )
    comparison = compare(model, None, MeanCVaR(0.95), **BARE | {"nested_weights": [0.5]})
    page = comparison.save(tmp_path).read_text().partition("<body")[2]
    first, _, rest = page.partition("<img")
    assert "Flood &lt;cover&gt;. One month has 1 step." in first and "to -€2.00" in first
    assert re.search(r"Also worse: the chance that a total is below 0 rises from \S+ to 100", first)
    assert "A nested policy guards against bad luck at every" in first and "CVaR" not in first
    assert "<td>river 0</td><td>cover 1</td><td>cover 0</td><td>100%</td>" in rest
    renamed = compare(model, unit="kg", episode="delivery", **BARE)
    assert "deliveries" in str(renamed) and " kg" in str(renamed)


def test_policy_maps_share_their_axes_and_fade_what_is_not_reached():
    env = gym.make("risk_rl/Maintenance-v0", horizon=5)
    policies = {"plan": solve_static(env, MeanCVaR(0.99, 0.8), 2000), "run": np.zeros((5, 7), int)}
    images = [image for axes in plot_policies(env, policies).axes for image in axes.images]
    assert len(images) == 3 and len({tuple(image.get_extent()) for image in images}) == 1
    assert (images[-1].get_alpha()[:, 0] == 1).tolist() == [True] + [False] * 6  # It starts new.


def test_pyplot_shows_a_users_figures_and_none_of_the_reports(logged, tmp_path):
    plt.close("all")
    logged[0].save(tmp_path)
    figure = plot_frontier(logged[0])
    assert plt.get_fignums() == [figure.number]


def test_too_few_episodes_are_not_called_sure():
    model = gamble()
    text = " ".join(str(compare(model, {"out": [[0]]}, n_episodes=100, **BARE)).split())
    assert "too few to judge the worst of them. Compare again with at least 1,000." in text
    assert "95% sure" not in text
