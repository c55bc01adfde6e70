"""Real processes, stopped at bad moments."""

import signal
import subprocess
import sys
import time

import numpy as np
import pytest

from risk_rl.agents import QBRMAgent
from risk_rl.cli import main

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals and limits")
SETTINGS = ["--horizon", "5", "--env-arg", "max_bid=100", "--scenarios", "500"]
COMMAND = "import sys; from risk_rl.cli import main; sys.exit(main())"


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
@pytest.mark.slow
def test_a_stopped_run_resumes_to_the_same_result(tmp_path, number):
    arguments = ["train", *SETTINGS, "--iterations", "1e12", "--out", str(tmp_path / "cut")]
    path = tmp_path / "cut" / "agent.npz"
    with subprocess.Popen(
        [sys.executable, "-c", COMMAND, *arguments], stderr=subprocess.PIPE
    ) as process:
        try:
            for _ in range(2400):
                if path.exists() and (checkpointed := QBRMAgent.load(path).num_timesteps):
                    break
                assert process.poll() is None
                time.sleep(0.05)
            time.sleep(0.3)
            process.send_signal(number)
            errors = process.communicate(timeout=60)[1].decode()
        finally:
            process.kill()
    kept = QBRMAgent.load(path).num_timesteps
    assert kept >= checkpointed > 0
    if number != signal.SIGKILL:
        assert process.returncode == 128 + number
        assert f"saved at {kept:,} timesteps" in errors

    total = ["--iterations", str(kept // 5 + 1000)]
    assert main(["train", "--resume", "--out", str(tmp_path / "cut"), *total]) == 0
    assert main(["train", *SETTINGS, "--out", str(tmp_path / "whole"), *total]) == 0
    np.testing.assert_equal(dict(np.load(path)), dict(np.load(tmp_path / "whole" / "agent.npz")))


@pytest.mark.parametrize("is_killed", [False, True])
def test_a_full_disk_or_a_kill_in_mid_save_leaves_the_previous_file_whole(
    energy, tmp_path, is_killed
):
    path = tmp_path / "agent.npz"
    QBRMAgent(energy).learn(100).save(path)
    before = path.read_bytes()
    # Past the size limit a write fails, or, with the signal's default action, kills the process.
    code = f"""if True:
        import resource, signal, sys
        from risk_rl.agents import QBRMAgent
        agent = QBRMAgent.load(sys.argv[1])
        signal.signal(signal.SIGXFSZ, signal.{"SIG_DFL" if is_killed else "SIG_IGN"})
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        resource.setrlimit(resource.RLIMIT_FSIZE, ({len(before) // 2},) * 2)
        agent.save(sys.argv[1])
    """
    process = subprocess.run([sys.executable, "-c", code, path], capture_output=True, text=True)
    assert path.read_bytes() == before
    if is_killed:
        assert process.returncode == -signal.SIGXFSZ
    else:
        assert f"File too large: '{path}'" in process.stderr
        assert list(tmp_path.iterdir()) == [path]


def test_ctrl_c_in_python_leaves_an_agent_that_can_go_on():
    code = """if True:
        import os, signal, threading, gymnasium as gym
        from risk_rl.agents import QBRMAgent
        cut, whole = (QBRMAgent(gym.make("FrozenLake-v1"), seed=0) for _ in range(2))
        cut.learn(50)
        signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job ignores it.
        threading.Timer(0.3, os.kill, (os.getpid(), signal.SIGINT)).start()
        try:
            cut.learn(10**12)
        except KeyboardInterrupt:
            print((cut.learn(99).visits == whole.learn(cut.num_timesteps).visits).all())
    """
    assert subprocess.check_output([sys.executable, "-c", code], timeout=120) == b"True\n"
