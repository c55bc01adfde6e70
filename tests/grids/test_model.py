import math
import pickle

import gymnasium as gym
import numpy as np
import pytest
import real_worlds
from gymnasium.utils.env_checker import check_env
from hypothesis import given
from hypothesis import strategies as st

from risk_rl import Grid, Mean, Model, simulate, solve
from risk_rl.envs import ModelEnv, ModelVectorEnv, ObserveEarned
from risk_rl.model.mesh import Mesh

PLAIN = {
    "horizon": 2,
    "n_states": {"level": Grid(0, 1, 3), "mode": 2},
    "n_actions": Grid(0, 1, 2),
    "initial_state": (0.25, 1),
    "sample": real_worlds.normal,
    "transition": lambda t, state, action, noise: (state, action),
}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((1, 0, 5), "swap them"),
        ((1, 1, 5), "no room"),
        ((0, 1, 1), "at least 2"),
        ((0, math.inf, 5), "finite"),
        ((math.nan, 1, 5), "finite"),
        ((-1e308, 1e308, 5), "no room"),
        ((0, 1, 5, True), "cannot reach 0"),
        ((-1, 1, 5, True), "cannot reach 0"),
        ((0, 1, 10**13), "memory"),
    ],
)
def test_a_bad_grid_is_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        Grid(*arguments)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"n_states": (Grid(0, 1, 10**4),) * 2, "n_actions": 10**6}, "memory"),
        ({"initial_state": (math.nan, 0)}, "level must be finite"),
        ({"initial_state": (0.5, 0.5)}, "mode must be a whole number"),
        ({"initial_state": 0.5}, "the parts"),
        ({"feasible": np.ones((6, 2), bool)}, "between the points"),
        ({"terminal_reward": np.zeros(6)}, "between the points"),
        ({"initial_distribution": {(0.5, 0): 1.0}}, "not both"),
    ],
)
def test_a_bad_model_is_refused(changes, message):
    with pytest.raises(ValueError, match=message):
        Model(**PLAIN | changes)


def test_a_start_outside_the_grid_is_never_assumed():
    with pytest.raises(ValueError, match="give initial_state"):
        Model(horizon=1, n_states=Grid(5, 9, 3), n_actions=2, sample=print, transition=print)


def test_listed_outcomes_take_no_grid():
    with pytest.raises(ValueError, match="has no Grid"):
        Model.from_outcomes(print, horizon=1, n_states=Grid(0, 1, 2), n_actions=1)


def test_a_fault_is_named_in_the_users_units():
    def transition(t, state, action, noise):
        level, mode = state
        return (math.nan if level > 0.75 else level, mode + (action == 0.55)), 0.0

    model = Model(**PLAIN | {"transition": transition, "n_actions": Grid(0, 0.6, 2)})
    with pytest.raises(ValueError, match=r"at t=\d, state=\(level=1, .*level must be finite"):
        solve(model, Mean(), 100)
    with pytest.raises(ValueError, match=r"level=0.25, mode=1\), action=0.55: .*mode must be a"):
        simulate(model, lambda t, state: 0.55, 10)


@given(st.floats(0.5, 20), st.floats(-8, -1), st.integers(0, 2))
def test_interpolation_is_exact_for_a_multilinear_function(x, y, k):
    parts = Grid(0.5, 20, 7, log=True), Grid(-8, -1, 4, log=True), range(3)
    xs, ys, ks = np.meshgrid(*(list(part) for part in parts), indexing="ij")
    found = Mesh.of(parts).interpolate((xs * ys + ks**2).ravel(), np.array([[x, y, k]]))
    assert found[0] == pytest.approx(x * y + k**2, abs=1e-6)


def test_episodes_follow_the_true_process_with_no_rounding():
    level, total = 7.3, 0.0
    for t in range(5):
        total += 0.95**t * (1, 3)[t % 2] * math.sqrt(level / 3)
        level += 0.37 - level / 3
    model = real_worlds.reservoir()
    assert simulate(model, lambda t, state: state[0] / 3, 20) == pytest.approx(total)

    env = ObserveEarned(ModelEnv(model))
    seen, _ = env.reset()
    for _ in range(5):
        seen, *_ = env.step(seen[1] / 3)
    assert seen == pytest.approx([5, level, 1, total])


def test_a_random_start_is_drawn_as_it_is_given():
    starts = {(0.1, 0): 0.25, (0.7, 1): 0.75}
    model = Model(
        **{k: x for k, x in PLAIN.items() if k != "initial_state"}, initial_distribution=starts
    )
    seen, _ = ModelVectorEnv(model, 4000).reset(seed=0)
    assert {*map(tuple, seen[:, 1:].tolist())} == {*starts}
    assert seen[:, 2].mean() == pytest.approx(0.75, abs=0.03)


@pytest.mark.filterwarnings("ignore:.*(symmetric|float32|not having a spec|different from the un)")
@pytest.mark.parametrize("wrap", [lambda env: env, ObserveEarned])
@pytest.mark.parametrize("make", [real_worlds.wealth_goal, lambda: real_worlds.hedge().model])
def test_envs_pass_both_checkers(make, wrap):
    env = wrap(ModelEnv(make()))
    assert isinstance(env.observation_space, gym.spaces.Box)
    check_env(env)
    pytest.importorskip("stable_baselines3.common.env_checker").check_env(env)


def test_the_vector_env_steps_as_the_formula_says():
    envs = ModelVectorEnv(real_worlds.hedge().model, 3, render_mode="rgb_array")
    before, _ = envs.reset(seed=0, options={"state": [[90, 0], [100, 0.5], [1000, 1]]})
    holds = np.array([[0.2], [0.55], [1.0]])
    after, rewards, *_ = envs.step(holds)
    assert after in envs.observation_space
    costs = 0.002 * before[:, 1] * abs(holds[:, 0] - before[:, 2])
    assert rewards == pytest.approx(holds[:, 0] * (after[:, 1] - before[:, 1]) - costs)
    assert [frame.shape for frame in envs.render()] == [(320, 480, 3)] * 3


@pytest.mark.parametrize(
    ("action", "message"),
    [(10.5, "from 0 to 10"), (math.nan, "from 0 to 10"), (8.0, "not feasible"), ([1, 2], "shape")],
)
def test_a_bad_action_is_refused_and_never_clipped(action, message):
    env = ModelEnv(real_worlds.reservoir())
    env.reset()
    with pytest.raises(ValueError, match=message):
        env.step(action)


def test_a_model_can_go_to_another_process():
    copy = pickle.loads(pickle.dumps(real_worlds.reservoir()))
    assert copy.transition(0, (5.0, 1), 4.0, (0.0,)) == ((1.37, 0), 6.0)
