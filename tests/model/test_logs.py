"""Logs as people keep them, and inputs whose labels, masks or nesting carry meaning."""

import numpy as np
import pandas as pd
import pytest

from risk_rl import CVaR, Mean, Model, solve
from risk_rl.agents import QBRMAgent, StaticAgent

# Working a worn machine pays 9 or -5, and resting it 1. A new one pays 2, and wears.
ROWS = [
    (0, "new", "work", 2, "worn", "no"),
    (1, "worn", "work", 9, None, "yes"),
    (0, "new", "work", 2, "worn", "no"),
    (1, "worn", "work", -5, None, "yes"),
    (0, "new", "work", 2, "worn", "no"),
    (1, "worn", "rest", 1, None, "yes"),
]
LOG = pd.DataFrame(ROWS, columns=["Step", "State", "ACTION", "Reward", "Next State", "Done"])


def saved(write):
    return lambda path: write(path) or path


FORMS = {
    "frame": lambda path: LOG,
    "records": lambda path: LOG.to_dict("records"),
    "no next state": lambda path: LOG.drop(columns="Next State"),
    "terminal": lambda path: LOG.rename(columns={"Done": "terminal"}),
    "log.csv": saved(LOG.to_csv),
    "log.csv.gz": saved(lambda path: LOG.to_csv(path, sep=";", index=False)),
    "log.jsonl": saved(lambda path: LOG.to_json(path, orient="records", lines=True)),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_a_log_has_one_meaning(form, tmp_path):
    log = FORMS[form](tmp_path / form)
    model = Model.from_transitions(log)
    assert solve(model, Mean()).start_value == pytest.approx(2 + 2)
    assert solve(model, CVaR(0.5)).start_value == pytest.approx(2 + 1)
    for risk, action in ((Mean(), "work"), (CVaR(0.5), "rest")):
        assert QBRMAgent.from_transitions(log, risk).predict([1, "worn"])[0] == action


@pytest.mark.parametrize("kind", [QBRMAgent, StaticAgent])
def test_labels_are_saved(kind, tmp_path):
    kind.from_transitions(LOG, CVaR(0.5)).save(tmp_path / "agent.npz")
    frame = kind.load(tmp_path / "agent.npz").to_frame()
    assert "rest" in set(frame.query("t == 1 and state == 'worn'").action)


def test_an_unlogged_state_is_not_answered_in_silence():
    agent = QBRMAgent.from_transitions(LOG, Mean())
    with pytest.warns(UserWarning, match="logged"):
        agent.predict([0, "worn"])


def test_columns_are_used_or_named():
    with pytest.warns(UserWarning, match="cost"):
        Model.from_transitions(LOG.assign(cost=1))
    with pytest.raises(ValueError, match="both mean reward"):
        Model.from_transitions(LOG.assign(rewards=1))
    with pytest.raises(ValueError, match="row 2, Reward"):
        Model.from_transitions(LOG.assign(Reward=[1, 2, "3,5", 4, 5, 6]))


def test_labels_that_look_alike_are_pointed_out():
    with pytest.warns(UserWarning, match="'work' and 'Work' count as two actions"):
        Model.from_transitions(LOG.assign(ACTION=["work"] * 5 + ["Work"]))


def test_a_measure_pairs_rewards_and_chances_by_label():
    rewards, chances = pd.Series({"boom": 10, "bust": 0}), pd.Series({"bust": 0.1, "boom": 0.9})
    assert Mean()(rewards, chances) == pytest.approx(9)


@pytest.mark.parametrize("rewards", [np.ma.array([1, -99], mask=[0, 1]), [[1, 2], [3, 4]]])
def test_a_measure_refuses_what_it_would_have_to_flatten(rewards):
    with pytest.raises(ValueError, match=r"masked|shape"):
        Mean()(rewards)


def test_arrays_do_not_lose_their_labels_or_masks():
    moves = np.full((2, 1, 2), 0.5)
    with pytest.raises(ValueError, match="labels"):
        Model.from_arrays(pd.DataFrame([[1.0], [2.0]], index=[1, 0]), moves, horizon=1)
    masked = np.ma.array([[1.0, 9.0]], mask=[[0, 1]])
    with pytest.raises(ValueError, match="masked"):
        Model.from_arrays(masked, np.ones((1, 2, 1)), horizon=1)
