import csv
import json
import shlex
import sys
from pathlib import Path

import pytest
from worlds import RISK, WORLDS, draw_log

from risk_rl import StaticPlan, simulate
from risk_rl.cli import main

PROBLEM = "--env logged:model --alpha 0.95"
MODULE = """
from risk_rl import Model
def model():
    return Model.from_transitions("log.csv", horizon=8, initial_state=0)
"""


@pytest.fixture(autouse=True)
def world(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "logged", raising=False)
    world = WORLDS["gambles"]()
    draw_log(world, 200, 0).to_csv("log.csv")
    Path("logged.py").write_text(MODULE)
    return world


def run(command, capsys):
    assert main(shlex.split(command)) == 0
    return " ".join(capsys.readouterr().out.split())


def test_solve_prints_and_saves_one_honest_value(world, capsys):
    printed = run(f"solve {PROBLEM} --objective static --out best", capsys)
    summary, plan = (
        json.loads(Path("best/summary.json").read_text()),
        StaticPlan.load("best/plan.npz"),
    )
    row = summary["policies"]["optimum"]
    assert plan.estimate == tuple(row[f"static_value{end}"] for end in ("", "_low", "_high"))
    truth = RISK(simulate(world.model, plan))
    assert plan.interval[0] < truth < plan.interval[1]
    assert summary["log"]["in_sample"]["optimum"]["static_value"] > plan.value + 1
    assert f"{plan.value:.2f} ({plan.interval[0]:.2f} to {plan.interval[1]:.2f})" in printed
    assert "not proven" in printed
    assert "too thin to tell" in printed


def test_train_scores_its_agent_on_held_out_rows(capsys):
    printed = run(f"train {PROBLEM} --iterations 2000 --out run", capsys)
    summary = json.loads(Path("run/summary.json").read_text())
    agent = summary["policies"]["agent"]
    assert agent["mean_low"] < agent["mean"] < summary["log"]["in_sample"]["agent"]["mean"] - 1
    assert "On the log's own rows, after 2,000 iterations" in printed


@pytest.mark.slow
def test_a_sweep_saves_the_value_that_it_lists(capsys):
    flags = f"{PROBLEM} --objective static --iterations 1000"
    printed = run(f"sweep {flags} --seeds 0 --jobs 1 --out sweep", capsys)
    assert "too thin to tell" in printed
    with open("sweep/results.csv") as file:
        (row,) = csv.DictReader(file)
    (path,) = Path("sweep").glob("*/plan.npz")
    assert StaticPlan.load(path).interval[0] == float(row["static_value_low"])
