"""What a release promised: its names, signatures, flags and keys, and the files that it saved.

Everything in data was written by the release that had its format, and must never be edited.
"""

import csv
import json
import shutil
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import surface

from risk_rl import StaticPlan, simulate
from risk_rl.agents import QBRMAgent, StaticAgent
from risk_rl.cli import main
from risk_rl.envs.hedging import HedgingEnv
from risk_rl.market import synthetic_prices

V1 = Path(__file__).parent / "data" / "v1"
V1_STATIC = V1.with_name("v1-static")
SMALL = "--horizon 3 --env-arg max_bid=100 --env-arg capacity=1 --scenarios 500"
SWEEP = f"sweep {SMALL} --iterations 200 --seeds 0,1 --vary sampler=paper --jobs 1"
PERIODS = "--train 2023-01-01..2023-01-09 --test 2023-01-10"
# Never in the reference: a stepsize rule's code, and the constructors of what only solvers make.
NOT_PROMISED = (".kind", ".Solution", ".StaticPlan")


@pytest.fixture(autouse=True)
def scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def read(path):
    return json.loads(Path(path).read_text())


def keys_of(content, path=""):
    if not isinstance(content, dict):
        return {path}
    return {key for name, value in content.items() for key in keys_of(value, f"{path}/{name}")}


def header(path):
    with open(path, newline="") as file:
        return set(next(csv.reader(file)))


def test_every_call_that_worked_still_binds_with_the_same_defaults():
    current = surface.signatures()
    for name, released in read(V1 / "signatures.json").items():
        if name.endswith(NOT_PROMISED):
            continue
        assert name in current
        now = {parameter[0]: parameter for parameter in current[name] or ()}
        for place, (parameter, kind, default) in enumerate(released or ()):
            _, kind_now, default_now = now.pop(parameter)
            assert kind_now == kind, (name, parameter)
            assert default in (None, default_now), (name, parameter)
            assert kind != "POSITIONAL_OR_KEYWORD" or current[name][place][0] == parameter, name
        required = [p for p, kind, default in now.values() if not default and "VAR" not in kind]
        assert required == [], name


def test_every_flag_stays_with_its_default_and_choices():
    current = surface.flags()
    for flag, released in read(V1 / "flags.json").items():
        now = current[flag]
        assert (now["takes"], now["default"]) == (released["takes"], released["default"]), flag
        assert set(now["choices"]) >= set(released["choices"]), flag
        assert now["required"] <= released["required"], flag


@pytest.mark.slow
@pytest.mark.parametrize(
    ("folder", "command"),
    [
        ("run", f"train {SMALL} --iterations 200"),
        ("black-box-run", "train --env FrozenLake-v1 --horizon 4 --iterations 50"),
        ("solution", f"solve {SMALL}"),
        ("sweep", SWEEP),
        ("comparison", f"compare {SMALL} --iterations 200 --episodes 500"),
        ("backtest", f"backtest prices.csv --power 1 --capacity 2 {PERIODS}"),
    ],
)
def test_each_command_still_writes_its_files_keys_and_columns(folder, command):
    synthetic_prices(12).rename("price").rename_axis("start").to_csv("prices.csv")
    assert main([*command.split(), "--out", "new"]) == 0
    contents = {
        ".json": lambda path: keys_of(read(path)),
        ".csv": header,
        ".npz": lambda path: set(np.load(path)),
        ".png": lambda path: {path.read_bytes()[:4]},
    }
    for old in (path for path in (V1 / folder).rglob("*") if path.suffix in contents):
        new = "new" / old.relative_to(V1 / folder)
        assert contents[old.suffix](new) >= contents[old.suffix](old), new


@pytest.mark.parametrize("path", sorted(V1.rglob("*.npz")), ids=lambda p: str(p.relative_to(V1)))
def test_saved_arrays_open_whole(path):
    saved = dict(np.load(path))
    if path.name == "solution.npz":
        assert main(["solve", *SMALL.split(), "--out", "new"]) == 0
        np.testing.assert_allclose(np.load("new/solution.npz")["q"], saved["q"])
        return
    QBRMAgent.load(path).save("again.npz")
    again = dict(np.load("again.npz"))
    metadata, metadata_again = (json.loads(str(a.pop("metadata"))) for a in (saved, again))
    np.testing.assert_equal({name: again[name] for name in saved}, saved)
    for key in ("settings", "spaces", "env"):
        assert metadata_again[key].items() >= metadata[key].items()


@pytest.mark.parametrize(("folder", "horizon"), [("run", 3), ("black-box-run", 4)])
def test_a_released_run_goes_on(folder, horizon):
    shutil.copytree(V1 / folder, "run")
    before = QBRMAgent.load("run/agent.npz")
    assert main(["train", "--resume", "--out", "run", "--iterations", "300"]) == 0
    after = QBRMAgent.load("run/agent.npz")
    assert after.num_timesteps == read("run/summary.json")["timesteps"] == 300 * horizon
    assert (after.visits >= before.visits).all()
    assert len(list(Path("run/QBRM_1").iterdir())) == 2


def test_a_saved_static_agent_and_plan_still_cross_the_lake():
    lake, folder = gym.make("FrozenLake-v1", is_slippery=False), V1_STATIC
    agent, plan = StaticAgent.load(folder / "agent.npz", lake), StaticPlan.load(folder / "plan.npz")
    assert agent.learn(10).num_timesteps == 1510
    assert [simulate(lake, policy, 1)[0] for policy in (agent, plan)] == [1, 1]


@pytest.mark.parametrize(
    ("name", "value"), [("cvar", -38.6705), ("whole", 3.0), ("entropic", 52.9799)]
)
def test_a_released_plan_acts_as_it_did(name, value):
    StaticPlan.load(V1_STATIC / f"plan-{name}.npz").save("again.npz")
    plan, actions = StaticPlan.load("again.npz"), np.load(V1_STATIC / "actions.npz")[name]
    cells = np.ix_(*map(range, plan.shape), np.arange(-100, 100, 0.7))
    np.testing.assert_array_equal(plan.action(*cells), actions)
    assert plan.value == pytest.approx(value, abs=1e-4)
    assert plan.interval == (-np.inf, np.inf)


@pytest.mark.parametrize(
    ("name", "make"),
    [
        ("model", lambda: gym.make("risk_rl/Maintenance-v0", horizon=6)),
        ("black-box", lambda: gym.make("FrozenLake-v1", max_episode_steps=12)),
        ("log", lambda: None),
    ],
)
def test_a_released_static_agent_keeps_all_its_experience(name, make):
    saved = dict(np.load(V1_STATIC / f"agent-{name}.npz"))
    agent = StaticAgent.load(V1_STATIC / f"agent-{name}.npz", make())
    agent.save("again.npz")
    again = dict(np.load("again.npz"))
    del saved["metadata"]
    np.testing.assert_equal({key: again[key] for key in saved}, saved)
    low, high = agent.plan.interval
    assert -np.inf < low <= agent.plan.value <= high < np.inf
    if agent.env:
        assert agent.learn(500).num_timesteps == saved["clock"][0] + 500


def test_files_of_version_2_open():
    folder, lake = V1.with_name("v2"), gym.make("FrozenLake-v1", is_slippery=False)
    agent, plan = StaticAgent.load(folder / "agent.npz", lake), StaticPlan.load(folder / "plan.npz")
    assert agent.plan.value == plan.value == 1
    assert agent.learn(100).num_timesteps == 5000
    assert [simulate(lake, policy, 1)[0] for policy in (agent, plan)] == [1, 1]


def test_files_of_a_model_with_a_grid_open():
    folder = V1.with_name("grid")
    plan, env = (
        StaticPlan.load(folder / "plan.npz"),
        HedgingEnv(horizon=2, n_prices=5, n_positions=3),
    )
    assert plan.risk(simulate(env, plan)) == pytest.approx(plan.value, abs=0.03)
    for kind in (QBRMAgent, StaticAgent):
        alone = kind.load(path := folder / f"{kind.NAME}.npz")
        assert plan.risk(simulate(env, alone)) > plan.risk(simulate(env, lambda t, state: 0, 2000))
        assert kind.load(path, env).learn(10).num_timesteps == alone.num_timesteps + 10


def test_a_released_sweep_is_found_and_not_run_again(capsys):
    shutil.copytree(V1 / "sweep", "sweep")
    saved = {path: path.read_bytes() for path in Path("sweep").glob("*/*")}
    assert main([*SWEEP.split(), "--out", "sweep"]) == 0
    assert {path: path.read_bytes() for path in Path("sweep").glob("*/*")} == saved
    with open(V1 / "sweep/results.csv") as old, open("sweep/results.csv") as new:
        for was, now in zip(csv.DictReader(old), csv.DictReader(new), strict=True):
            assert now.items() >= was.items()
