"""The cache on disk, as real processes meet it."""

import os
import subprocess
import sys

import numba
import pytest

from risk_rl.compiling.pipelines import KernelCompiler, announced

COUNT_COMPILES = """if True:
    import numba.core.event as event, risk_rl
    with event.install_recorder("numba:compile") as recorder:
        sizes = dict(horizon=1, n_states=1, n_actions=1)
        model = risk_rl.Model.from_outcomes(lambda *cell: [(1, 0, 2)], **sizes)
    print(model.transition(0, 0, 0, (0.5,))[1], bool(recorder.buffer))
"""


def run_python(code, **environment):
    return subprocess.run(
        [sys.executable, "-c", code], env=os.environ | environment, capture_output=True, text=True
    )


def flip_a_byte(content):
    return content[:-3000] + bytes([content[-3000] ^ 255]) + content[-2999:]


@pytest.mark.slow
def test_a_damaged_file_is_a_miss_and_is_then_replaced(tmp_path):
    def run():
        return run_python(COUNT_COMPILES, NUMBA_CACHE_DIR=str(tmp_path)).stdout

    assert run() == "2.0 True\n"
    for pattern, spoil in (("*.nbi", lambda content: content[:40]), ("*.nbc", flip_a_byte)):
        for path in tmp_path.rglob(pattern):
            path.write_bytes(spoil(path.read_bytes()))
        assert run() == "2.0 True\n"
    assert run() == "2.0 False\n"


@pytest.mark.parametrize(
    "refusing", ["_CacheLocator.ensure_cache_path", "IndexDataCacheFile._open_for_write"]
)
def test_a_cache_that_cannot_be_written_is_skipped(refusing, tmp_path):
    code = f"""from numba.core import caching
def refuse(*_): raise OSError(28, "No space left on device")
caching.{refusing} = refuse
{COUNT_COMPILES}"""
    assert run_python(code, NUMBA_CACHE_DIR=str(tmp_path)).stdout == "2.0 True\n"


def test_switching_the_compiler_off_gets_an_error_that_names_the_switch():
    process = run_python("from risk_rl import CVaR", NUMBA_DISABLE_JIT="1")
    assert "NUMBA_DISABLE_JIT set" in process.stderr.splitlines()[-1]


@pytest.mark.slow
def test_a_second_process_compiles_nothing_whatever_the_parameters():
    code = """if True:
        import gymnasium as gym, numba.core.event as event, risk_rl
        from risk_rl.agents import QBRMAgent
        from risk_rl.envs import RiskDirectedSampling
        with event.install_recorder("numba:compile") as recorder:
            env = gym.make("risk_rl/EnergyBidding-v0", capacity=%d, price_mean=%d)
            risk_rl.simulate(env, risk_rl.solve(env, risk_rl.MeanCVaR(), 10), 10)
            QBRMAgent(RiskDirectedSampling(env)).learn(100)
        print(len(recorder.buffer))
    """
    assert run_python(code % (2, 100)).returncode == 0
    assert run_python(code % (4, 90)).stdout == "0\n"


def test_importing_stays_light():
    code = """if True:
        import sys, risk_rl.cli
        assert "numba" not in sys.modules
        from risk_rl import *
        import risk_rl.agents
        print({"torch", "pandas", "matplotlib"} & set(sys.modules))
    """
    assert run_python(code).stdout == "set()\n"


def test_compiling_is_announced_once_and_only_when_it_happens():
    said, kernel = [], numba.njit(lambda x: x + 1, pipeline_class=KernelCompiler)
    for _ in range(2):
        with announced(said.append):
            assert (kernel(1), kernel(1.5)) == (2, 2.5)
    assert [news.split(",")[0] for news in said] == ["Compiling"]
