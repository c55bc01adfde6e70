"""What users of stable-baselines3 type first. None of this needs the library itself."""

import copy
import io
import re
import subprocess
import sys
from collections import deque

import gymnasium as gym
import pytest
from events import curves_in
from gymnasium.wrappers.vector import NormalizeReward

from risk_rl import Mean, simulate, solve
from risk_rl.agents import QBRMAgent, StaticAgent

both = pytest.mark.parametrize("kind", [QBRMAgent, StaticAgent])
MACHINE = "risk_rl/Maintenance-v0"


def same(one, other):
    return one.to_frame().equals(other.to_frame()) and one.num_timesteps == other.num_timesteps


@pytest.mark.slow
@both
@pytest.mark.parametrize("name", [MACHINE, "FrozenLake-v1"])
def test_an_id_a_file_object_and_set_env_change_nothing(kind, name):
    whole = kind(gym.make(name), seed=0).learn(900)
    kind(name, seed=0).learn(301).save(buffer := io.BytesIO())
    agent = kind.load(buffer, name).learn(300, reset_num_timesteps=False)
    agent.set_env(env := gym.make(name))
    assert agent.env is env
    assert same(agent.learn(299), whole)


def test_an_id_stands_for_its_env_in_the_planners():
    policy = solve(MACHINE, Mean())
    assert (simulate(MACHINE, policy, 50) == simulate(gym.make(MACHINE), policy, 50)).all()


@both
def test_set_env_refuses_another_problem_and_loses_nothing(kind):
    agent = kind(MACHINE, seed=0).learn(3000)
    with pytest.raises(ValueError, match=r"another env.*rewards differ"):
        agent.set_env(gym.make(MACHINE, failure_cost=7))
    assert same(agent.learn(10), kind(MACHINE, seed=0).learn(3010))


@both
def test_files_by_handle_and_with_or_without_a_suffix(kind, tmp_path):
    agent = kind(MACHINE, seed=0).learn(500)
    with open(tmp_path / "a.zip", "wb") as file:
        agent.save(file)
    agent.save(tmp_path / "b")
    with open(tmp_path / "b", "rb") as file:
        assert all(same(kind.load(x), agent) for x in (file, tmp_path / "a", tmp_path / "b.zip"))
    with pytest.raises(TypeError, match="binary mode"):
        agent.save(io.StringIO())
    with pytest.raises(FileNotFoundError, match=r"c'$"):
        kind.load(tmp_path / "c")


@both
def test_verbose_prints_the_scores_and_changes_nothing(kind, capsys):
    quiet = kind("FrozenLake-v1", seed=0, horizon=5).learn(200)
    assert capsys.readouterr().out == ""
    assert same(kind("FrozenLake-v1", seed=0, horizon=5, verbose=1).learn(200), quiet)
    assert re.search(r"timesteps=200 .* static_cvar=0", capsys.readouterr().out)


@both
def test_tb_log_name(kind, tmp_path):
    agent = kind("FrozenLake-v1", horizon=3, tensorboard_log=tmp_path)
    agent.learn(2, tb_log_name="a").learn(2).learn(2, tb_log_name="a").learn(2, tb_log_name="b")
    steps = {f.name: [x for x, _ in curves_in(f)["time/fps"]] for f in tmp_path.iterdir()}
    assert steps == {"a_1": [1, 2, 3, 4, 5, 6], "b_1": [7, 8]}


def test_a_log_never_goes_backward_and_loses_nothing(tmp_path):
    def load():
        return QBRMAgent.load(tmp_path / "early", "FrozenLake-v1", tensorboard_log=tmp_path)

    agent = QBRMAgent("FrozenLake-v1", horizon=3, tensorboard_log=tmp_path).learn(5)
    agent.save(tmp_path / "early")
    for _ in range(15):  # More files within a second than a one-digit counter would sort.
        agent.learn(1)
    with max((tmp_path / "QBRM_1").iterdir()).open("ab") as file:
        file.write(b"cut short by a kill")
    load().learn(20)
    load().learn(2)
    copy.deepcopy(agent).learn(1)  # It is behind the curve too.
    steps = [[x for x, _ in curves_in(tmp_path / f"QBRM_{i}")["time/fps"]] for i in (1, 2, 3)]
    assert steps == [[*range(1, 26)], [6, 7], [21]]


def test_a_list_of_functions_is_called_until_one_says_stop():
    seen = []
    callbacks = [lambda a: a.num_timesteps < 30, lambda a: seen.append(a.num_timesteps)]
    assert QBRMAgent(MACHINE).learn(100, callbacks, interval=10).num_timesteps == 30
    assert seen == [10, 20, 30]


def test_a_built_in_method_is_a_callback_too():
    agent, calls = QBRMAgent(MACHINE), deque()
    agent.learn(20, calls.append, interval=10)
    assert [*calls] == [agent, agent]


@both
@pytest.mark.parametrize(
    ("habit", "advice"),
    [
        (lambda kind: kind("MlpPolicy", gym.make(MACHINE)), "leave out 'MlpPolicy'"),
        (lambda kind: kind(MACHINE, gamma=0.9), "pass discount="),
        (lambda kind: kind(MACHINE, learning_rate=0.1), "stepsize="),
        (lambda kind: kind(MACHINE, sede=1), "no keyword argument 'sede'"),
        (lambda kind: kind(MACHINE).learn(1, log_interval=4), "50 records"),
        (lambda kind: kind(MACHINE).learn(1, tb_log_name="a"), "needs tensorboard_log"),
        (lambda kind: kind(MACHINE).learn(1, "eval"), "a callback must be"),
        (lambda kind: kind(MACHINE).learn(1).learn(1, reset_num_timesteps=True), "counts on"),
        (lambda kind: kind(MACHINE).learn(1, lambda a: a.set_env(MACHINE)), "between two learns"),
        (lambda kind: kind(NormalizeReward(gym.make_vec(MACHINE, 2))), "remove it"),
        (lambda kind: kind.load("agent", device="cpu"), "only DeepAgent has a network"),
        (lambda kind: kind(MACHINE).get_parameters(), "use save and load"),
    ],
)
def test_what_is_not_supported_says_what_to_do(kind, habit, advice):
    with pytest.raises((TypeError, ValueError, AttributeError), match=advice):
        habit(kind)


def test_none_of_it_needs_torch(tmp_path):
    code = """if True:
        import sys
        sys.modules.update(torch=None, stable_baselines3=None)
        import gymnasium as gym
        from risk_rl.agents import QBRMAgent
        agent = QBRMAgent("FrozenLake-v1", horizon=3, verbose=1, tensorboard_log=".")
        agent.set_env(envs := gym.make_vec("FrozenLake-v1", 2))
        print(agent.learn(4, [print], tb_log_name="run").get_env() is envs)
    """
    output = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, text=True)
    assert output.endswith("True\n")
