import json
import sys
from pathlib import Path

import numpy as np
import pytest

from risk_rl.agents import QBRMAgent
from risk_rl.cli import main

ROOT = Path(__file__).parents[2]
SMALL = ["--horizon", "3", "--env-arg", "max_bid=100", "--scenarios", "2000"]


@pytest.fixture(autouse=True)
def scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def summary(folder):
    return json.loads(Path(folder, "summary.json").read_text())


@pytest.mark.slow
def test_train_with_no_arguments(capsys):
    assert main(["train"]) == 0
    folder, printed = Path("runs/train_1"), capsys.readouterr().out
    assert QBRMAgent.load(folder / "agent.npz").num_timesteps == 12_000_000
    assert (folder / "policy.png").read_bytes().startswith(b"\x89PNG")
    assert list(folder.glob("*/events.out.tfevents.*"))
    result = summary(folder)
    assert result["percent_optimal"] > 99
    assert result["policies"]["risk-neutral"]["mean"] == pytest.approx(322, abs=3)
    assert f"{result['policies']['agent']['static_cvar']:,.1f}" in printed
    assert "loses on both" in printed


def test_results_are_replaced_or_extended_only_when_asked(capsys):
    command = ["train", "--out", "run", *SMALL, "--iterations", "100"]
    assert main(command) == 0
    saved = Path("run/agent.npz").read_bytes()
    assert main([*command, "--seed", "1"]) == main(command) == 2
    assert main([*command, "--resume", "--weight", "0.1"]) == 2
    assert "another weight" in capsys.readouterr().err
    assert Path("run/agent.npz").read_bytes() == saved

    assert main(["train", "--out", "run", "--resume", "--iterations", "250"]) == 0
    extended = summary("run")
    assert main([*command[:-1], "250", "--overwrite"]) == 0
    assert summary("run") == extended


@pytest.mark.parametrize(
    "path", [*ROOT.glob("envs/*.toml"), *ROOT.glob("agents/*.toml")], ids=lambda p: p.name
)
@pytest.mark.slow
def test_every_ready_made_setting_runs(path):
    assert (
        main(["train", str(path), "--iterations", "50", "--scenarios", "500", "--out", "run"]) == 0
    )
    assert summary("run")["iterations"] == 50


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_flags_win_over_files(encoding):
    Path("my.toml").write_text(
        "[env]\ncapacity = 2\n[agent]\nweight = 0.2\nalpha = 0.9\n", encoding
    )
    assert main(["solve", "my.toml", "--alpha", "0.8", *SMALL, "--out", "best"]) == 0
    assert "alpha=0.8, weight=0.2" in summary("best")["objective"]
    assert (
        np.load("best/solution.npz")["value"][0, 0]
        == summary("best")["policies"]["optimum"]["nested_value"]
    )
    assert np.load("best/solution.npz")["q"].shape == (3, 3, 6)


def test_a_model_in_the_users_own_module(monkeypatch):
    monkeypatch.setattr("sys.path", [*sys.path])
    Path("shop.py").write_text("from truth import puterman\nmodel = puterman()\n")
    for name in ("model", "puterman"):
        assert main(["solve", "--env", f"shop:{name}", "--measure", "mean", "--out", name]) == 0
        assert summary(name)["policies"]["optimum"]["nested_value"] == pytest.approx(67 / 16)


def test_resuming_imports_a_module_only_if_it_is_named_again(capsys):
    assert main(["train", "--env", "truth:puterman", "--iterations", "9", "--out", "run"]) == 0
    assert main(["train", "--resume", "--out", "run"]) == 2
    assert "add --env truth:puterman" in capsys.readouterr().err
    assert main(["train", "--resume", "--out", "run", "--env", "truth:puterman"]) == 0


@pytest.mark.slow
def test_comparing_a_saved_black_box_agent(capsys):
    lake = ["--env", "FrozenLake-v1", "--horizon", "8", "--iterations", "99"]
    assert main(["train", *lake, "--out", "run"]) == 0
    assert main(["compare", *lake, "--episodes", "500", "--agent", "run/agent.npz"]) == 0
    assert "\nrun/agent.npz " in capsys.readouterr().out


@pytest.fixture
def few_episodes(monkeypatch):
    monkeypatch.setattr("risk_rl.experiments.running.summary._MOST_EPISODES", 2000)


@pytest.mark.slow
def test_a_table_is_used_only_where_no_wrapper_may_change_it(monkeypatch, capsys, few_episodes):
    monkeypatch.setattr("sys.path", [*sys.path])
    Path("lakes.py").write_text(
        "import gymnasium as gym\n"
        "plain = gym.make('FrozenLake-v1', max_episode_steps=8)\n"
        "costly = gym.wrappers.TransformReward(plain, lambda reward: reward - 1)\n"
    )
    assert main(["solve", "--env", "lakes:costly"]) == 2
    assert "TransformReward may change" in capsys.readouterr().err
    for name in ("plain", "costly"):
        assert main(["train", "--env", f"lakes:{name}", "--iterations", "9", "--out", name]) == 0
        assert ("optimum" in summary(name)["policies"]) == (name == "plain")


@pytest.mark.slow
def test_a_black_box_with_no_table(capsys, few_episodes):
    assert main(["train", "--env", "Blackjack-v1", "--horizon", "5", "--iterations", "99"]) == 0
    assert "no exact answer" in capsys.readouterr().out


@pytest.mark.slow
def test_compare_and_sweep(capsys):
    sizes = [*SMALL, "--iterations", "1000"]
    assert main(["compare", *sizes, "--episodes", "5000", "--out", "report"]) == 0
    assert 'Dominated by "risk-neutral optimum"' in capsys.readouterr().out
    assert {path.name for path in Path("report").iterdir()} == {
        "recommended.npz",
        "recommended.csv",
        "report.html",
        "results.csv",
        "tensorboard",
    }
    assert (
        main(["sweep", *sizes, "--seeds", "0,1", "--vary", "sampler=none,best", "--jobs", "1"]) == 1
    )
    assert capsys.readouterr().out.count("finished") == 2


@pytest.mark.parametrize(
    ("text", "arguments", "message"),
    [
        ("[agent]\nwieght = 0.1", [], "my.toml: unknown setting 'wieght'; did you mean 'weight'"),
        ("[agents]\nseed = 1", [], "unknown table"),
        ("alpha = 0.9", [], "outside a table"),
        ("[env]\ncapacty = 3", [], "capacty"),
        ("[agent]\nstepsize = {rule = 'harmonic', gamma = 1}", [], "gamma"),
        ("[agent", [], "my.toml"),
        ("", ["--alpha", "99"], "alpha"),
        ("", ["--env", "risk_rl/Nothing-v0"], "Nothing"),
        ("", ["--env", "nowhere:model"], "nowhere"),
        ("", ["--env", "CartPole-v1"], "add --objective static"),
        ("", ["--resume", "--out", "run"], "no run to resume"),
    ],
)
def test_bad_settings_get_one_clear_line_and_leave_nothing(capsys, text, arguments, message):
    Path("my.toml").write_text(text)
    assert main(["train", "my.toml", *arguments]) == 2
    assert message in capsys.readouterr().err
    assert [path.name for path in Path().iterdir()] == ["my.toml"]
