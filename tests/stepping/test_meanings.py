"""Spaces, masks and a log's labels go by what they mean."""

import io

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces

from risk_rl import Mean, Model, evaluate, simulate, solve, solve_static
from risk_rl.agents import QBRMAgent, StaticAgent
from risk_rl.envs import ObserveEarned
from risk_rl.envs.spaces import Spaces

both = pytest.mark.parametrize("kind", [QBRMAgent, StaticAgent])


class OneStep(gym.Env):
    def __init__(self, observation_space, action_space, answer):
        self.observation_space, self.action_space = observation_space, action_space
        self.answer = answer

    def reset(self, *, seed=None, options=None):
        self.observation_space.seed(seed)
        self.seen = self.observation_space.sample()
        return self.seen, {}

    def step(self, action):
        assert action in self.action_space
        return self.seen, float(np.array_equal(action, self.answer(self.seen))), True, False, {}


def keyed(order):
    inner = [("cue", spaces.Discrete(3, start=1)), ("bits", spaces.MultiBinary(2))][::order]
    outer = [("noise", spaces.Discrete(2)), ("inner", spaces.Dict(inner))][::order]
    return OneStep(spaces.Dict(outer), spaces.Discrete(3), lambda seen: seen["inner"]["cue"] - 1)


@both
def test_a_dicts_keys_may_come_in_any_order(kind):
    agent = kind(keyed(1), Mean(), horizon=1, seed=0).learn(1000)
    agent.save(file := io.BytesIO())
    resumed = kind.load(file, ObserveEarned(keyed(-1))).learn(200)
    for policy in (agent, resumed):
        assert {*simulate(keyed(-1), policy, 50), *simulate(keyed(1), policy, 50)} == {1}
    by_hand = ObserveEarned(keyed(-1))
    for seed in range(20):
        assert by_hand.step(resumed.predict(by_hand.reset(seed=seed)[0])[0])[1] == 1


@both
def test_small_whole_valued_boxes_are_tables(kind):
    box = spaces.Box(np.int8([-1, 3]), np.int8([1, 4]), dtype=np.int8)
    env = OneStep(box, box, lambda seen: seen)
    assert {*simulate(env, kind(env, Mean(), horizon=1, seed=0).learn(1500), 50)} == {1}
    with pytest.raises(ValueError, match="reduce it to a few numbers"):
        kind(OneStep(spaces.Box(0, 255, (8, 8), np.uint8), box, None), horizon=1)


ROW = np.int8([0, 1, 1]), np.int8([0, 1])


@pytest.mark.parametrize(
    ("space", "mask", "for_gymnasium"),
    [
        (spaces.Discrete(3, start=4), [True, False, True], np.int8([1, 0, 1])),
        (spaces.MultiDiscrete([3, 2]), ROW, ROW),
        (spaces.MultiDiscrete([3, 2]), list(ROW), ROW),
        (spaces.MultiDiscrete([3, 2]), np.concatenate(ROW), ROW),
        (spaces.MultiDiscrete([3, 2]), np.outer(*ROW), ROW),
        (spaces.MultiDiscrete([[3, 2], [3, 2]]), (ROW, ROW), (ROW, ROW)),
        (spaces.MultiBinary(3), np.int8([0, 2, 1]), np.int8([0, 2, 1])),
        (spaces.MultiBinary(3), [1, 0, 1, 1, 0, 1], np.int8([0, 2, 1])),
    ],
)
def test_every_form_of_mask_allows_what_gymnasium_samples(space, mask, for_gymnasium):
    numbered = Spaces.of_actions(space)
    allowed = numbered.action_of(np.flatnonzero(numbered.allowed_by(mask)))
    space.seed(0)
    sampled = {str(space.sample(for_gymnasium).tolist()) for _ in range(100)}
    assert {*map(str, allowed.tolist())} == sampled


@both
@pytest.mark.parametrize(
    ("space", "logged", "answer"),
    [
        (spaces.Discrete(5), [0, 2], lambda seen: int(seen >= 2)),
        (spaces.Discrete(4, start=-1), [-1, 1], lambda seen: int(seen >= 1)),
        (spaces.MultiDiscrete([2, 2]), [(0, 1), (1, 0)], lambda seen: seen[0]),
    ],
)
def test_a_logs_agent_acts_and_learns_on_an_env_with_more_states(kind, space, logged, answer):
    states, actions = [logged[0]] * 2 + [logged[1]] * 2, [0, 1, 0, 1]
    log = {"state": states, "action": actions, "reward": [1, 0, 0, 1], "next_state": states}
    agent = kind.from_transitions(log | {"done": [True] * 4}, Mean(), horizon=1)
    env = OneStep(space, spaces.Discrete(2), answer)
    before = simulate(env, agent, 200)
    assert 0.4 < before.mean() < 1
    agent.set_env(env)
    for state, action in zip(logged, (0, 1), strict=True):
        seen = np.array(state)
        assert (
            agent.predict(seen)[0] if kind is QBRMAgent else agent.action(0, state, 0)
        ) == action
    assert {*simulate(env, agent.learn(500), 50)} == {1}
    assert agent.num_timesteps == 504


@both
def test_a_logs_agent_goes_on_in_a_model(kind):
    def outcomes(t, state, action):
        return [(1, min(state + action, 2), float(state))]

    model = Model.from_outcomes(outcomes, horizon=3, n_states=3, n_actions=2)
    log = {"state": [0, 0, 1], "action": [0, 1, 0], "reward": [0, 0, 1], "next_state": [0, 1, 1]}
    agent = kind.from_transitions(log, Mean(), horizon=3)
    assert {*simulate(model, agent, 5)} == {2}
    if kind is QBRMAgent:
        assert evaluate(model, agent, Mean())[0, 0] == 2
    agent.set_env(model)
    assert {*simulate(model, agent.learn(3000), 5)} == {3}
    with pytest.raises(ValueError, match="the log has states or actions that the env has not"):
        small = OneStep(spaces.Discrete(1), spaces.Discrete(2), None)
        kind.from_transitions(log, Mean(), horizon=3).set_env(small)


def test_ids_too_large_for_a_table_still_stand_for_themselves():
    low, high = 7 * 10**8, 9 * 10**8
    log = {"state": [low, low, high], "action": [3, high, 3], "reward": [0, 1, 5]}
    model = Model.from_transitions(
        log | {"next_state": [low, high, high]}, horizon=2, initial_state=low
    )
    assert solve(model, Mean()).predict([0, low])[0] == high
    assert solve_static(model, Mean()).action(1, high, 0) == 3
    assert {*simulate(model, lambda t, state: high if state == low else 3, 5)} == {6}


@both
def test_a_log_as_large_as_an_env_that_starts_at_1_is_read_by_sight(kind):
    log = {"state": [1, 2, 3, 3], "action": [1, 2, 1, 2], "reward": [1, 1, 1, 0]}
    log |= {"next_state": log["state"], "done": [True] * 4}
    env = OneStep(spaces.Discrete(4, start=1), spaces.Discrete(3, start=1), lambda s: 1 + (s == 2))
    assert {*simulate(env, kind.from_transitions(log, Mean(), horizon=1), 50)} == {1}
