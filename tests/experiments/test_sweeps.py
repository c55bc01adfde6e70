import pytest
from events import curves_in, values_in
from tensorboard.plugins.hparams.metadata import parse_session_start_info_plugin_data

from risk_rl.agents import QBRMAgent
from risk_rl.experiments import sweep

SETTINGS = {"env": "risk_rl/Maintenance-v0", "horizon": 3, "iterations": 2000, "scenarios": 500}
GRID = {"seed": [0, 1], "env.failure_cost": [100, 900]}


@pytest.fixture(scope="module")
def serial(tmp_path_factory):
    folder = tmp_path_factory.mktemp("serial")
    return sweep(GRID, folder, SETTINGS, n_jobs=1), folder


@pytest.mark.slow
def test_results_do_not_depend_on_the_number_of_workers(serial, tmp_path):
    rows, folder = serial
    assert len({row["q_error"] for row in rows}) == 4
    assert sweep(GRID, tmp_path, SETTINGS, n_jobs=2) == rows
    assert (tmp_path / "results.csv").read_bytes() == (folder / "results.csv").read_bytes()
    assert QBRMAgent.load(tmp_path / rows[0]["run"] / "agent.npz").num_timesteps == 6000


@pytest.mark.slow
def test_nor_on_the_back_end(serial, tmp_path):
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with distributed.LocalCluster(n_workers=2, processes=True, **options) as cluster:
        assert sweep(GRID, tmp_path, SETTINGS, scheduler=cluster.scheduler_address) == serial[0]


def test_a_rerun_skips_finished_runs_and_failures_lose_nothing(serial):
    rows, folder = serial
    written = {path: path.stat().st_mtime_ns for path in folder.glob("*/*")}
    again = sweep(
        {"seed": [0, 1, -1], "env.failure_cost": [100, 900, "high"]}, folder, SETTINGS, n_jobs=1
    )
    assert [row for row in again if row["status"] == "finished"] == rows
    assert "failure_cost must be a number" in again[2]["error"]
    assert "seed must be" in again[-1]["error"]
    assert written == {path: path.stat().st_mtime_ns for path in folder.glob("*/*")}


@pytest.mark.slow
def test_a_worker_that_dies_loses_only_its_own_run(tmp_path, monkeypatch):
    (tmp_path / "fragile.py").write_text(
        "import os, gymnasium\n"
        "def make(dies):\n"
        "    return os._exit(1) if dies else gymnasium.make('risk_rl/Maintenance-v0', horizon=3)\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    rows = sweep(
        {"env.dies": [True, False]}, tmp_path / "out", SETTINGS | {"env": "fragile:make"}, n_jobs=3
    )
    assert [row["status"] for row in rows] == ["failed", "finished"]


def test_an_unknown_key_stops_the_sweep(tmp_path):
    with pytest.raises(ValueError, match="did you mean 'weight'"):
        sweep({"wieght": [0.1]}, tmp_path)


def test_each_run_has_curves_and_its_settings_for_the_hparams_view(serial):
    rows, folder = serial
    for row in rows:
        log = folder / row["run"] / "QBRM_1"
        (data,) = (x.metadata.plugin_data for _, x in values_in(log) if "hparams" in x.tag)
        given = parse_session_start_info_plugin_data(data.content).hparams
        assert [given[key].number_value for key in GRID] == [row[key] for key in GRID]
        assert curves_in(log)["eval/q_error"][-1] == (6000, pytest.approx(row["q_error"]))
