"""A model remembers its log, and gives models of parts of it."""

import pickle

import numpy as np
import pandas as pd
import pytest
from worlds import WORLDS, draw_log, log_model

from risk_rl import Mean, Model, solve
from risk_rl.envs import ModelEnv
from risk_rl.model.model import model_of_log
from risk_rl.model.splits import N_FOLDS, Splitter, groups_of


def test_the_digest_is_of_the_rows_however_they_come(tmp_path):
    frame = draw_log(WORLDS["gambles by stage"](), 400, 0)
    frame.to_csv(tmp_path / "log.csv")
    forms = frame, frame.to_dict("records"), frame.sample(frac=1), tmp_path / "log.csv"
    (digest,) = {Model.from_transitions(form).log.digest for form in forms}
    assert Model.from_transitions(frame[:-1]).log.digest != digest
    assert Model.from_transitions(frame.assign(reward=frame.reward + 0.01)).log.digest != digest


def test_the_log_survives_pickling_and_an_env():
    world = WORLDS["crashes"]()
    model = log_model(world, 300, 0)
    assert pickle.loads(pickle.dumps(ModelEnv(model))).model.log.digest == model.log.digest
    assert solve(model, Mean()).trained_on == model.log.digest
    assert world.model.log is None
    assert solve(world.model, Mean()).trained_on is None
    again = model_of_log(model.log, **model.log_options)
    assert solve(again, Mean()).start_value == solve(model, Mean()).start_value


@pytest.mark.parametrize("dropped", [[], ["t"], ["episode"]])
def test_each_episode_is_held_out_whole_once_a_round(dropped):
    frame = draw_log(WORLDS["seasons"](), 400, 0).assign(reward=lambda log: log.index)
    model = Model.from_transitions(frame.drop(columns=dropped))
    held_out = []
    for split in Splitter(model, 0).splits(1):
        rows = frame[~frame.reward.isin(split.training.log.reward)]
        assert set(rows.groupby("episode").size()) == {model.horizon}
        held_out += rows.index.tolist()
    assert sorted(held_out) == frame.index.tolist()


def test_one_long_run_is_cut_into_stretches():
    states = np.random.default_rng(0).integers(3, size=1001)
    log = {"state": states[:-1], "action": 0, "reward": 1.0, "next_state": states[1:]}
    groups = groups_of(Model.from_transitions(pd.DataFrame(log), horizon=5).log)
    assert (np.diff(groups) >= 0).all()
    assert len(set(groups)) >= 10 * N_FOLDS


def test_parts_keep_the_shape_the_end_state_and_the_options():
    frame = draw_log(WORLDS["stock"](), 200, 0)
    frame["terminated"] = frame.index == 3  # Only some parts hold the one row that ends early.
    options = {"discount": 0.9, "terminal_reward": lambda state: state, "n_states": 8}
    with pytest.warns(UserWarning, match="nothing was logged"):
        frame.loc[0, "next_state"] = 7
        model = Model.from_transitions(frame, feasible=lambda t, s, a: t > 0 or a < 3, **options)
    assert model.dynamics.has_stand_in
    for split in Splitter(model, 0).splits(1):
        for part in split:
            assert (part.shape, part.layout, part.discount) == (model.shape, model.layout, 0.9)
            assert part.dynamics.has_stand_in
            assert part.terminal_reward.tolist() == model.terminal_reward.tolist()
            assert not part.dynamics.allowed[0, :, 3].any()
        assert split.held_out.dynamics.allowed[1:].all()


def test_a_lucky_training_row_is_not_among_the_held_out_stand_ins():
    rewards = np.append(1000.0, np.zeros(59))
    log = {"state": 0, "action": rewards > 0, "reward": rewards, "next_state": 0}
    model = Model.from_transitions(pd.DataFrame(log).assign(episode=range(60)))
    lucky = [x for x in Splitter(model, 0).splits(1) if 1000 in x.training.log.reward]
    assert len(lucky) == N_FOLDS - 1
    for split in lucky:
        assert solve(split.held_out, Mean()).start_value == 0
        assert solve(split.topped_up, Mean()).start_value == 1000
