"""Floors in a comparison and on the command line, and the files that hold the policy."""

import csv
import io
import json
import shlex
import sqlite3
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from programs import random_problem

from risk_rl import (
    Chance,
    CVaR,
    Mean,
    MeanCVaR,
    Model,
    Solution,
    load,
    simulate,
    solve,
    solve_static,
)
from risk_rl.cli import main
from risk_rl.experiments import compare
from risk_rl.experiments.reporting import rules

MODEL, TAIL = random_problem(2)[0], CVaR(0.9)
BARE = {"baselines": ["optimum"], "nested_weights": [], "static_weights": [], "n_episodes": 20_000}
WEAR = "--env risk_rl/Maintenance-v0 --horizon 6 --scenarios 2000"
RELEASED = Path(__file__).parents[1] / "data" / "v1"


@pytest.fixture(autouse=True)
def scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def from_database(path, state, action):
    """The query of docs/formats.md."""
    with open(path, newline="") as file:
        header, *rows = csv.reader(file)
    database = sqlite3.connect(":memory:")
    database.execute(f"CREATE TABLE rules ({', '.join(f'{name} NUMERIC' for name in header)})")
    database.executemany(f"INSERT INTO rules VALUES ({', '.join('?' * len(header))})", rows)
    query = f"SELECT {action} FROM rules WHERE :t BETWEEN t_from AND t_to AND {state} = :state"
    query += " AND earned_from <= :earned AND :earned < earned_to" * ("earned_from" in header)

    def act(t, state, earned):
        ((found,),) = database.execute(query, {"t": t, "state": state, "earned": earned})
        return found

    return act


@pytest.mark.parametrize(
    "problem",
    [
        f"{WEAR} --objective static",
        f"{WEAR} --weight 0.1",
        "--env risk_rl/Maintenance-v0 --horizon inf --discount 0.7 "
        "--scenarios 2000 --objective static",
    ],
)
def test_the_csv_alone_gives_the_same_totals(problem):
    assert main(shlex.split(f"solve {problem} --out run")) == 0
    sizes = {"horizon": np.inf, "discount": 0.7} if "inf" in problem else {"horizon": 6}
    env, (saved,) = gym.make("risk_rl/Maintenance-v0", **sizes), Path("run").glob("*.npz")
    by_label = from_database("run/policy.csv", "wear", "action")
    totals = simulate(
        env,
        lambda t, wear, earned: ["run", "repair", "replace"].index(by_label(t, wear, earned)),
        300,
    )
    assert totals.tolist() == simulate(env, load(saved), 300).tolist()
    assert len(Path("run/policy.csv").read_text().splitlines()) < len(load(saved).to_frame())


def test_too_many_rules_are_skipped_aloud(monkeypatch):
    monkeypatch.setattr(rules, "_MOST_ROWS", 2)
    with pytest.warns(UserWarning, match="recommended.csv is not written: it would have"):
        compare(MODEL, **BARE).save("out")
    assert Path("out/recommended.npz").exists() and not Path("out/recommended.csv").exists()


@pytest.mark.parametrize(
    "policy", [np.ones((4, 3), int), lambda t, state: 1], ids=["table", "function"]
)
def test_a_users_own_policy_is_saved_as_a_table(policy):
    compare(MODEL, {"mine": policy}, **BARE | {"baselines": []}).save("out")
    assert load("out/recommended.npz").action(2, 1) == 1
    assert len(Path("out/recommended.csv").read_text().splitlines()) == 1 + 3


def test_a_solution_is_saved_whole():
    model = Model.from_outcomes(
        lambda t, s, a: [(1, s, a * s[1])], horizon=2, n_states={"x": 2, "y": 2}, n_actions=2
    )
    (solution := solve(model, MeanCVaR())).save(file := io.BytesIO())
    loaded = Solution.load(file)
    assert loaded.to_frame().equals(solution.to_frame()) and loaded.action(0, (0, 1)) == 1
    assert (loaded.risk, loaded.start_value, loaded.q.tolist()) == (
        MeanCVaR(),
        0,
        solution.q.tolist(),
    )


def test_the_releases_solution_opens_and_is_compared(capsys):
    path = RELEASED / "solution" / "solution.npz"
    assert load(path).action(1, 0) == np.load(path)["policy"][1, 0]
    problem = "--horizon 3 --env-arg max_bid=100 --env-arg capacity=1 --scenarios 500"
    assert (
        main([*f"compare {problem} --iterations 200 --episodes 500 --agent".split(), str(path)])
        == 0
    )
    assert "solution.npz" in capsys.readouterr().out


@pytest.mark.parametrize("floor", [TAIL >= 7, Chance(10) >= 0.9, Mean() >= 17], ids=str)
def test_a_comparison_recommends_the_best_that_keeps_the_floor(floor):
    comparison = compare(
        MODEL, risk=MeanCVaR(0.9), subject_to=floor, **BARE | {"static_weights": [0.9]}
    )
    chosen, risk = comparison.recommended, TAIL if floor.measure == Mean() else Mean()
    assert floor.measure(chosen.totals) >= floor.at_least and "The floor's price" in " ".join(
        str(comparison).split()
    )
    assert risk(chosen.totals) == pytest.approx(
        solve_static(MODEL, risk, subject_to=floor).value, rel=0.04
    )
    comparison.save("out")
    assert load("out/recommended.npz").floor.subject_to == floor


def test_goals_and_floors_that_cannot_be_had():
    chosen = compare(MODEL, risk=Chance(24), **BARE).recommended
    assert chosen.asked.value == pytest.approx(solve_static(MODEL, Chance(24)).value, abs=0.01)
    with pytest.raises(ValueError, match="the best possible is"):
        compare(MODEL, subject_to=TAIL >= 50, **BARE)
    with pytest.raises(ValueError, match="not both"):
        compare(MODEL, subject_to=TAIL >= 5, min_mean=3, **BARE)


@pytest.mark.parametrize("command", ["solve", "train --iterations 50000"])
def test_a_floor_on_the_command_line(command, capsys):
    assert main(shlex.split(f'{command} {WEAR} --subject-to "chance(0) >= 99%" --out run')) == 0
    summary = json.loads(Path("run/summary.json").read_text())
    assert summary["settings"]["subject_to"] == "chance(0.0) >= 0.99"
    assert load("run/plan.npz").floor.value >= 0.99 and "keeps the floor" in capsys.readouterr().out


def test_a_flags_floor_replaces_a_files(capsys):
    Path("floor.toml").write_text('[agent]\nsubject_to = "cvar(0.9) >= 0"')
    assert main(shlex.split(f"solve floor.toml {WEAR} --subject-to 'mean >= 100'")) == 0
    assert "Objective: CVaR(alpha=0.9" in capsys.readouterr().out


def test_a_logs_plan_answers_a_label_with_a_label():
    rows = [
        {"state": "calm", "action": a, "reward": r, "next_state": "calm"}
        for a, r in (("hold", 1), ("go", 2))
    ]
    model = Model.from_transitions(rows, horizon=2)
    assert (
        solve(model, Mean()).action(0, "calm")
        == solve_static(model, Mean()).action(0, "calm", 0)
        == "go"
    )


def test_a_goal_in_a_settings_file(capsys):
    Path("goal.toml").write_text("[agent]\nat_least = 115")
    assert main(shlex.split(f"solve goal.toml {WEAR}")) == 0
    assert "Chance(at_least=115.0)" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--subject-to cvar", "write it in quotes"),
        ("--subject-to 'cvar >= 1' --subject-to 'mean >= 1'", "only one floor"),
        ("--subject-to 'cvar >= 1' --weight 0.2", "takes the place of the weight"),
        ("--subject-to 'cvar >= 1' --at-least 3", "What works is one floor"),
        ("--subject-to 'evar(0.9) >= 1'", "What works is one floor"),
        ("--subject-to 'cvar >= 1000'", "the best possible is"),
    ],
)
def test_bad_floors_on_the_command_line(flags, words, capsys):
    assert main(shlex.split(f"solve {WEAR} {flags}")) == 2
    assert words in capsys.readouterr().err
