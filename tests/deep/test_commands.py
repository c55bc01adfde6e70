import json
import shlex
from pathlib import Path

import pytest

from risk_rl.agents import DeepAgent, advice
from risk_rl.cli import main

ROADS = "--env roads:Roads --horizon 3 --alpha 0.9"


@pytest.fixture(autouse=True)
def scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.slow
def test_train_picks_it_resumes_and_compare_takes_it(capsys, monkeypatch):
    pytest.importorskip("stable_baselines3")
    monkeypatch.setattr("risk_rl.experiments.running.summary._MOST_EPISODES", 100)
    assert main(shlex.split(f"train {ROADS} --objective static --timesteps 1000 --out run")) == 0
    out, err = capsys.readouterr()
    assert "the learner is DeepAgent, with PPO" in err and "risk-neutral PPO" in out
    assert main(shlex.split("train --resume --env roads:Roads --timesteps 1500 --out run")) == 0
    assert DeepAgent.load("run/agent.npz").num_timesteps == 1500
    assert main(shlex.split(f"compare {ROADS} --agent run/agent.npz --episodes 100")) == 0
    assert "risk-neutral PPO" in capsys.readouterr().out


@pytest.mark.slow
def test_a_flag_forces_it_on_a_finite_problem():
    pytest.importorskip("stable_baselines3")
    problem = "--env risk_rl/Maintenance-v0 --horizon 3 --scenarios 500 --objective static"
    assert main(shlex.split(f"train {problem} --algorithm dqn --timesteps 1000 --out run")) == 0
    assert DeepAgent.load("run/agent.npz").algorithm == "DQN"
    assert "optimum" in json.loads(Path("run/summary.json").read_text())["policies"]


def test_errors_point_the_way(capsys, monkeypatch):
    assert main(shlex.split(f"train {ROADS}")) == 2
    assert "add --objective static" in capsys.readouterr().err
    monkeypatch.setattr(advice, "find_spec", lambda name: None)
    assert main(shlex.split(f"train {ROADS} --objective static")) == 2
    assert "pip install '.[baselines]'" in capsys.readouterr().err
