"""The command on other systems: Windows, and limited memory."""

import json
import os
import shlex
import subprocess
import sys

import pytest

from risk_rl.cli import main, solve
from risk_rl.experiments.running.settings import Settings
from risk_rl.support import files, memory, shell

SMALL = ["--env", "risk_rl/Maintenance-v0", "--horizon", "3", "--scenarios", "500"]


@pytest.fixture(autouse=True)
def scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_timesteps_stand_beside_iterations(tmp_path, capsys):
    def trained(*flags):
        assert main(["train", "--out", "run", *flags]) == 0
        return json.loads((tmp_path / "run/summary.json").read_text())["timesteps"]

    assert trained(*SMALL, "--timesteps", "7") == 7
    output = capsys.readouterr().out
    assert "Problem: risk_rl/Maintenance-v0 (horizon=3)" in output
    assert max(map(len, output.splitlines())) <= 100
    assert trained("--resume", "--iterations", "5") == 15
    assert trained("--resume", "--timesteps", "2e1") == 20
    with pytest.raises(ValueError, match="not both"):
        Settings().with_values({"iterations": 1, "timesteps": 1})


def test_wildcards_expand_but_a_files_own_name_comes_first(tmp_path, capsys):
    for name in ("b.toml", "a.toml", "[a].toml"):
        (tmp_path / name).write_text(f"{name[-6]!r} = 1")
    assert shell.expanded(["?.toml", "[a].toml"]) == ["a.toml", "b.toml", "[a].toml"]
    assert (main(["solve", "b*"]), main(["solve", "c*"])) == (2, 2)
    assert "file b.toml" in (errors := capsys.readouterr().err)
    assert "No such file or directory: 'c*'" in errors


def test_ready_made_settings_are_found_outside_the_checkout():
    assert Settings().with_file("envs/inventory.toml").env == "risk_rl/Inventory-v0"


def test_printed_commands_suit_the_shell(monkeypatch):
    arguments = {"env.name": "a b", "env.sizes": [1, 2.5], "env.deep": {"on": True}}
    flags, parsed = Settings().with_values(arguments).problem_flags(), []
    monkeypatch.setattr(solve, "run", lambda args: parsed.append(solve.settings_from(args)))
    main(shlex.split(shell.own_command("solve", *flags))[1:])
    assert parsed == [Settings().with_values(arguments)]
    monkeypatch.setattr(sys, "platform", "win32")
    monkeypatch.setattr(sys, "argv", ["risk_rl/__main__.py"])
    assert shell.own_command(r"runs\a", "C:\\my runs\\", "a&b", flags[1]) == (
        r"""python -m risk_rl runs\a "C:\my runs\\" "a&b" "name='a b'" """.strip()
    )


def test_a_file_that_is_briefly_locked_is_still_replaced(tmp_path, monkeypatch):
    replace, refusals = os.replace, [PermissionError(13, "in use")] * 3

    def locked(*paths):
        if refusals:
            raise refusals.pop()
        replace(*paths)

    files.write_text("a", "old")
    monkeypatch.setattr(os, "replace", locked)
    files.write_text("a", "new")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["new"]


@pytest.mark.parametrize(
    ("line", "folder", "name"),
    [("0::/a/b/c", "", "memory.max"), ("4:memory:/a/b/c", "memory", "memory.limit_in_bytes")],
)
def test_a_limit_on_any_cgroup_above_counts(tmp_path, line, folder, name):
    files.write_text("proc/self/cgroup", f"7:cpu:/x\n{line}\n")
    for group, limit in (("a", "5000"), ("a/b", "9000"), ("a/b/c", "max"), ("x", "1")):
        files.write_text(tmp_path / "sys/fs/cgroup" / folder / group / name, limit)
    assert min(memory.cgroup_limits(tmp_path))[0] == 5000


@pytest.mark.skipif(sys.platform != "linux", reason="ulimit -v works only there")
@pytest.mark.parametrize("kilobytes", [400_000, 4_000_000])
def test_python_m_sees_ulimit(kilobytes):
    command = shlex.join([sys.executable, "-m", "risk_rl", "solve", "--scenarios", "60000000"])
    one_thread = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    done = subprocess.run(
        ["sh", "-c", f"ulimit -v {kilobytes}; {command}"],
        capture_output=True,
        text=True,
        env=one_thread,
    )
    assert done.returncode == 2
    assert "ulimit -v leaves" in done.stderr


def test_running_out_of_memory_ends_with_a_message(monkeypatch, capsys):
    monkeypatch.setattr(solve, "run", lambda args: bytearray(2**60))
    assert main(["solve"]) == 2
    assert "out of memory" in capsys.readouterr().err
