"""What a log's sheets, labels and columns mean."""

import hashlib
import io
import json

import numpy as np
import pandas as pd
import pytest

from risk_rl import CVaR, Mean, MeanCVaR, Model, solve
from risk_rl.agents import QBRMAgent, StaticAgent

pytestmark = pytest.mark.filterwarnings("error")
SWING = {"state": [0, 1], "action": [0, 0], "reward": [1.0, 2.0], "next_state": [1, 0]}


def value(log, risk=None, **options):
    return solve(Model.from_transitions(log, **options), risk or Mean()).start_value


def as_csv(log):
    return io.StringIO(pd.DataFrame(log, dtype=object).to_csv(index=False))


def one_step(states):
    """The reward is the state's place among those given."""
    n = len(states)
    return {"t": [0] * n, "state": states, "action": [0] * n, "reward": list(range(n))}


def workbook(path, **sheets):
    with pd.ExcelWriter(path) as book:
        for name, columns in sheets.items():
            pd.DataFrame(columns).to_excel(book, sheet_name=name, index=False)
    return path


def test_every_sheet_is_read_or_named(tmp_path):
    may = {"episode": [1, 1], "state": [0, 1], "action": [0, 0], "reward": [1, 2]}
    june = may | {"reward": [-5, -8]}
    path = workbook(tmp_path / "log.xlsx", About={"Pump log": []}, may=may, june=june)
    with pytest.warns(UserWarning) as seen:
        assert value(path) == pytest.approx((3 - 13) / 2)  # Each sheet has an episode 1.
    assert "Skipped" in str(seen[0].message) and "'About'" in str(seen[0].message)
    assert "'may', 'june' are joined" in str(seen[1].message)
    with pytest.raises(ValueError, match=r"sheet 'june': in row 3, reward"):
        value(workbook(path, may=may, june=may | {"reward": [1, "x"]}))
    with pytest.raises(ValueError, match=r"only one of .*'may'.*'june'.*\['done'\]"):
        value(workbook(path, may=may, june=may | {"done": [0, 1]}))


def test_an_episode_runs_on_into_the_next_table():
    rows = [{"episode": 1, "t": t, "state": t, "action": 0, "reward": 2**t} for t in range(3)]
    with pytest.warns(UserWarning, match="joined"):
        assert value(io.StringIO(json.dumps({"2024-05": rows[:2], "2024-06": rows[2:]}))) == 7


@pytest.mark.parametrize("form", [dict, pd.DataFrame, as_csv])
@pytest.mark.parametrize(
    "states",
    [
        ["1.1", "1.10", "1.0"],
        ["007", "7", "07"],
        ["1E1", "10", "1_0", "inf"],
        ["NA", "null", "None", "N/A"],
        [2**53, 2**53 + 1, 10**20, 1],
        [-(2**53), -(2**53) - 1, 0],
        [(0, 1), (1, 0), (0, 10)],
        [("a", 1), ("a", 2)],
    ],
    ids=str,
)
def test_labels_stay_as_written(form, states):
    agent = QBRMAgent.from_transitions(form(one_step(states) | {"action": states}), Mean())
    assert agent.shape[1] == len(states)
    for reward, state in enumerate(states):
        action = agent.predict([0, state])[0]
        assert str(tuple(action.tolist()) if np.ndim(action) else action) == str(state)
        assert value(form(one_step(states)), initial_state=state) == reward


@pytest.mark.parametrize("spelling", ["{}.0", "{}.000000000000000000e+00", " {} ", "{},0"])
def test_a_whole_number_is_one_however_a_program_wrote_it(spelling):
    rows = [f"{state};0;{state};{spelling.format(3 - state)}" for state in (1, 2)]
    model = Model.from_transitions(io.StringIO("\n".join(["s;a;r;sp", *rows])), horizon=2)
    assert model.log.next_state.tolist() == [2, 1]


def test_an_empty_next_state_leaves_the_others_their_numbers():
    log = {"t": [0, 1], "state": [1, 4], "action": [0, 0], "reward": [1, 2], "sp": [4, None]}
    assert QBRMAgent.from_transitions(pd.DataFrame(log), Mean()).q[0, 1, 0] == 3


def test_a_guessed_code_page_is_said():
    with pytest.warns(UserWarning, match="Windows-1252.*'usé'"):
        value(io.BytesIO(as_csv(one_step(["usé"])).read().encode("cp1252")))


def test_an_accent_is_one_however_it_is_stored():
    assert Model.from_transitions(one_step(["us\u00e9", "use\u0301"])).log.shape[1] == 1


@pytest.mark.parametrize("kind", [QBRMAgent, StaticAgent])
@pytest.mark.parametrize("form", [list, np.array, lambda states: [*map(str, states)]])
def test_tuples_are_states_in_parts(kind, form, tmp_path):
    states = form([(0, 0), (0, 0), (3, 1), (3, 1)])
    log = one_step(states) | {"action": [0, 1, 0, 1], "reward": [1, 0, 0, 1]}
    kind.from_transitions(log, Mean()).save(tmp_path / "agent.npz")
    agent, earned = kind.load(tmp_path / "agent.npz"), [0.0] * (kind is StaticAgent)
    batch = [[0, (3, 1), *earned], [0, np.array([0, 0]), *earned]]
    assert agent.predict(batch)[0].tolist() == [1, 0]
    assert agent.predict([0, [3, 1], *earned])[0] == 1
    assert set(agent.to_frame().query("state_0 == 3 and state_1 == 1").action) == {1}
    with pytest.raises(ValueError, match=r"no state \(1, 3\)"):
        agent.predict([0, (1, 3), *earned])


def test_large_ids_are_labels_and_keep_the_digest():
    log = SWING | {"state": [7, 500_000], "next_state": [500_000, 7]}
    model = Model.from_transitions(log, horizon=2, terminal_reward={7: 10}, initial_state=7)
    assert (model.n_states, solve(model, Mean()).start_value) == (2, 13)
    steps = np.array([[7, 500_000], [0, 0], [500_000, 7], [1, 2]], "<f8")
    assert model.log.digest == hashlib.sha256(steps.tobytes()).hexdigest()
    assert Model.from_transitions(log, horizon=2, n_states=500_001).n_states == 500_001


@pytest.mark.parametrize(
    "change",
    [lambda x: np.reshape(x, (-1, 1)), lambda x: [[y] for y in x], lambda x: [*np.c_[x]]],
)
def test_columns_may_have_one_more_axis(change):
    log = SWING | {"t": [0, 1], "done": [False, True]}
    assert value({name: change(column) for name, column in log.items()}) == 3


def test_an_episode_is_written_once_in_merged_cells(tmp_path):
    log = {"episode": [1, 1, 2, 2], "t": [0, 1] * 2, "state": [0, 1] * 2, "reward": [1, 2, 3, 8]}
    pd.DataFrame(log).assign(action=0).set_index(["episode", "t"]).to_excel(tmp_path / "a.xlsx")
    assert value(tmp_path / "a.xlsx") == 7
    assert Model.from_transitions(tmp_path / "a.xlsx").log.episode.tolist() == [0, 0, 1, 1]


def test_a_probability_weighs_its_row():
    log = one_step([0, 0]) | {"reward": [10, -10], "probability": [0.9, 0.1]}
    assert value(log) == pytest.approx(8)
    assert QBRMAgent.from_transitions(log, CVaR(0.8)).q[0, 0, 0] == pytest.approx(0)


@pytest.mark.parametrize("make", [Model, QBRMAgent, StaticAgent])
@pytest.mark.parametrize(
    ("columns", "options", "cause"),
    [
        ({}, {"horizon": 10**12}, "horizon of 1,000,000,000,000"),
        ({}, {"n_states": 10**13}, "10,000,000,000,000 states"),
        ({}, {"n_actions": 10**30}, "n_actions"),
        ({"t": [0, 20240115]}, {}, "row 1, t must be a stage"),
        ({"state": [0, 1e18]}, {}, "row 1, state must be an exact id"),
        ({"state": [0, 0.37]}, {}, "row 1, state must be a whole number or a label"),
        ({"episode": [None, 1]}, {}, "row 0, episode must be given"),
        ({"episode": [1, None], "t": [0, 0]}, {}, "row 1, episode must be given"),
        ({"episode": 1, "t": 0, "next_state": None}, {}, "row 1, t must be new"),
        ({"state": 0, "probability": [0.9, 0.8]}, {}, "row 0, probability.*sums to 1"),
    ],
)
def test_every_entry_point_refuses_alike(make, columns, options, cause):
    risk = [] if make is Model else [Mean()]
    with pytest.raises(ValueError, match=cause):
        make.from_transitions(SWING | columns, *risk, **{"horizon": 2} | options)


def test_a_fitted_cell_holds_what_its_rows_give():
    rng, n, risk = np.random.default_rng(0), 300, MeanCVaR(0.8, 0.5)
    sizes = {"state": 4, "action": 3, "next_state": 4, "reward": 5, "done": 2}
    log = pd.DataFrame({name: rng.integers(size, size=n) for name, size in sizes.items()})
    log["likelihood_ratio"] = rng.random(n)
    agent = QBRMAgent.from_transitions(log, risk, horizon=3, discount=0.9)
    future = np.zeros(4)
    for t in (2, 1, 0):
        for (state, action), rows in log.groupby(["state", "action"]):
            targets = (rows.reward + 0.9 * (1 - rows.done) * future[rows.next_state]).to_numpy()
            chances = (rows.likelihood_ratio / rows.likelihood_ratio.sum()).to_numpy()
            assert agent.q[t, state, action] == pytest.approx(risk(targets, chances))
            assert agent.visits[t, state, action] == len(rows)
            u = agent.quantiles[t, state, action, 0]
            assert chances[targets < u - 1e-9].sum() <= 0.2 < chances[targets < u + 1e-9].sum()
        assert agent.policy[t].tolist() == agent.q[t].argmax(axis=1).tolist()
        future = agent.q[t].max(axis=1)
