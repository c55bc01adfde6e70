import json
import re
import shlex
from pathlib import Path

import pytest

from risk_rl import StaticPlan
from risk_rl.agents import StaticAgent
from risk_rl.cli import main

PROBLEM = "--env risk_rl/Maintenance-v0 --horizon 8 --scenarios 5000"


@pytest.fixture(autouse=True)
def scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(command):
    assert main(shlex.split(command)) == 0


def summary(folder):
    return json.loads(Path(folder, "summary.json").read_text())


@pytest.mark.slow
def test_train_solve_sweep_and_compare_give_and_take_plans(capsys):
    run(f"train {PROBLEM} --objective static --iterations 5e4 --out run")
    run(f"solve {PROBLEM} --objective static --out best")
    run(f"sweep {PROBLEM} --objective static --iterations 5e4 --seeds 0 --jobs 1 --out sweep")
    (swept,) = Path("sweep").glob("*/plan.npz")
    assert StaticPlan.load(swept).value == StaticAgent.load("run/agent.npz").plan.value
    agent, best, neutral = (s["static_value"] for s in summary("run")["policies"].values())
    assert (
        90
        < summary("run")["gap_closed"]
        == pytest.approx(100 * (agent - neutral) / (best - neutral))
    )
    assert StaticPlan.load("best/plan.npz").value == best
    run(f"compare {PROBLEM} --iterations 999 --agent run/agent.npz --agent best/plan.npz")
    assert "\nbest/plan.npz " in capsys.readouterr().out


@pytest.mark.slow
def test_compare_trains_both_agents(capsys):
    run(f"compare {PROBLEM} --iterations 999 --episodes 999")
    assert re.findall(r"^(\w+) agent ", capsys.readouterr().out, re.MULTILINE) == ["QBRM", "static"]


@pytest.mark.slow
def test_the_commands_that_a_poor_agent_is_given_do_better(capsys):
    run("train --horizon 8 --env-arg max_bid=200 --weight 0.9 --iterations 300 --out poor")
    static, longer = re.findall(r"^  risk-rl (.*)", capsys.readouterr().out, re.MULTILINE)
    poor = summary("poor")
    run(f"{static} --iterations 5e4 --out better")
    better = summary("better")
    assert better["settings"]["env.max_bid"] == 200
    for score in ("mean", "static_cvar"):
        assert better["policies"]["agent"][score] > poor["policies"]["agent"][score]
    run(longer)
    assert summary("poor")["gap_closed"] > poor["gap_closed"]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--measure evar", "StaticAgent learns"),
        ("--objective static --measure entropic", "--aversion"),
        ("--aversion 0.1", "no other takes one"),
        ("--objective static --exploration 0.1", "takes no exploration"),
    ],
)
def test_settings_that_do_not_go_together(flags, message, capsys):
    assert main(["train", *flags.split()]) == 2
    assert message in capsys.readouterr().err
