"""What holds for one kind of env must hold for every kind."""

import io
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from events import curves_in
from gymnasium import spaces, wrappers
from gymnasium.vector import AutoresetMode, SyncVectorEnv

from risk_rl import CVaR, Mean, Model, simulate
from risk_rl.agents import QBRMAgent, StaticAgent
from risk_rl.envs import ModelEnv, ObserveEarned
from risk_rl.experiments import compare


def dummy_vec_env(makers):
    return pytest.importorskip("stable_baselines3.common.vec_env").DummyVecEnv(makers)


KINDS = {
    "single": lambda makers: makers[0](),
    **{mode.name: partial(SyncVectorEnv, autoreset_mode=mode) for mode in AutoresetMode},
    "listed infos": lambda makers: wrappers.vector.DictInfoToList(SyncVectorEnv(makers)),
    "DummyVecEnv": dummy_vec_env,
}
every_kind = pytest.mark.parametrize("kind", KINDS)
both = pytest.mark.parametrize("agent_kind", [QBRMAgent, StaticAgent])


class Guess(gym.Env):
    """Naming the state pays 1. It lasts one step from state 5, and three from state 6."""

    observation_space, action_space = spaces.Discrete(2, start=5), spaces.Discrete(3, start=5)

    def reset(self, *, seed=None, options=None):
        if seed is not None:
            self.rng = np.random.RandomState(seed)  # It takes only 32 bits.
        self.state, self.t = 5 + self.rng.randint(2), 0
        return self.state, {}

    def action_masks(self):
        return np.int8([1, 1, 0])

    def step(self, action):
        assert action != 7
        self.t += 1
        is_over = self.t == (1, 3)[self.state - 5]
        info = {"action_mask": self.action_masks()}
        return self.state, float(action == self.state), is_over, False, info


class Drift(gym.Env):
    """Its spaces are real-valued, and it never ends."""

    observation_space = action_space = spaces.Box(-9, 9, (3,), np.float64)

    def reset(self, *, seed=None, options=None):
        return np.array([1.0, 2.0, 3.0]), {}

    def step(self, action):
        return np.array([1.0, 2.0, 3.0]), action[2], False, False, {}


@every_kind
def test_episodes_of_any_length_count_alike(kind):
    totals = simulate(KINDS[kind]([Guess] * 3), lambda seen: seen, 400)
    assert (len(totals), {*totals}) == (400, {1, 3})
    assert totals.mean() == pytest.approx(2, abs=0.15)


@every_kind
def test_real_valued_spaces_can_be_simulated_and_compared(kind):
    class Echo:
        observation_space = Drift.observation_space

        def predict(self, observation, deterministic):
            return observation, None

    env = KINDS[kind]([Drift] * 2)
    assert simulate(env, lambda seen: -seen, 3, horizon=4).tolist() == [-12] * 3
    found = compare(env, {"echo": Echo()}, CVaR(0.5), horizon=4, n_episodes=30)
    assert (found.recommended.name, found.recommended.mean.value) == ("echo", 12)
    assert list(found.results) == ["echo", "random"]


@both
@every_kind
@pytest.mark.parametrize("earned_inside", [False, True])
def test_masks_starts_and_observe_earned_work_in_every_kind(agent_kind, kind, earned_inside):
    def make():
        return (
            wrappers.RecordEpisodeStatistics(ObserveEarned(Guess())) if earned_inside else Guess()
        )

    agent = agent_kind(KINDS[kind]([make] * 2), Mean(), horizon=3, seed=0).learn(300)
    assert {*simulate(KINDS[kind]([make] * 2), agent, 20)} == {1, 3}
    assert {*simulate(KINDS[kind]([make] * 2), lambda t, state: state, 20)} == {1, 3}
    if agent_kind is StaticAgent:
        assert agent.action(0, [5, 6], 0).tolist() == [5, 6]
    if earned_inside:
        assert agent.predict(np.array([0.0, 1.0, 0.0]))[0] == 6


@every_kind
@pytest.mark.parametrize(
    ("wrap", "message"),
    [
        (lambda env: gym.Wrapper(wrappers.NormalizeReward(env)), "NormalizeReward rescales"),
        (lambda env: wrappers.TransformReward(env, lambda r: np.array([r, r])), "one number"),
    ],
)
def test_a_reward_that_drifts_or_is_a_vector_is_named(kind, wrap, message):
    makers = [lambda: wrap(Guess())] * 2
    with pytest.raises(ValueError, match=message):
        QBRMAgent(KINDS[kind](makers), horizon=3).learn(10)
    with pytest.raises(ValueError, match=message):
        simulate(KINDS[kind](makers), lambda seen: 5, 4)


def test_a_reward_in_an_array_of_one_is_that_number():
    env = wrappers.TransformReward(Guess(), lambda reward: np.array([reward]))
    assert {*simulate(env, lambda seen: seen, 20)} == {1, 3}


def test_a_function_on_a_model_sees_what_it_would_by_hand():
    model = Model.from_outcomes(lambda t, s, a: [(1, 0, a)], horizon=5, n_states=1, n_actions=2)
    env, policy = ObserveEarned(ModelEnv(model)), lambda seen: int(seen[2] < 2)
    assert simulate(wrappers.RecordEpisodeStatistics(env), policy, 5).tolist() == [2] * 5
    only = {"baselines": [], "nested_weights": [], "static_weights": [], "n_episodes": 9}
    assert compare(env, {"two": policy}, **only).results["two"].mean.value == 2


def test_an_env_is_scored_itself_and_never_as_a_copy(tmp_path):
    inner = Guess()
    env = wrappers.TransformReward(inner, lambda reward: reward * (inner.t == 1))
    agent = QBRMAgent(env, Mean(), horizon=3, seed=0, tensorboard_log=tmp_path).learn(400)
    assert curves_in(tmp_path / "QBRM_1")["eval/mean_reward"][-1] == (400, 1)
    assert {*simulate(env, agent, 20)} == {1}


@pytest.mark.parametrize("kind", ["single", "NEXT_STEP"])
def test_an_eval_env_is_scored_in_place_of_the_agents(kind, tmp_path):
    paying_more = wrappers.TransformReward(Guess(), lambda reward: 100 * reward)
    options = {"horizon": 1, "seed": 0, "tensorboard_log": tmp_path, "eval_env": paying_more}
    QBRMAgent(KINDS[kind]([Guess] * 2), Mean(), **options).learn(200)
    curve = curves_in(tmp_path / "QBRM_1")["eval/mean_reward"]
    assert len(curve) > 20
    assert curve[-1] == (200, 100)
    with pytest.warns(UserWarning, match="only for a log"):
        QBRMAgent(Guess(), horizon=1).learn(1, eval_env=paying_more)


def test_a_vector_env_of_its_own_is_scored_only_where_no_episode_is_cut(tmp_path):
    plain, logged = (
        QBRMAgent(SyncVectorEnv([Guess] * 2), horizon=3, seed=0, tensorboard_log=log).learn(200)
        for log in (None, tmp_path)
    )
    assert curves_in(tmp_path / "QBRM_1")["eval/mean_reward"][-1][0] == 200
    assert (plain.visits == logged.visits).all()


def cycle():
    items = []
    items.append(items)
    return items


class Tariff:
    def __init__(self, rate):
        self.rate, self.rng = rate, np.random.default_rng()


@pytest.mark.parametrize(
    ("make", "other"),
    [
        (lambda: {(1, 2): -5, "b": {3, 4}}, {(1, 2): -6, "b": {3, 4}}),
        (lambda: float("inf"), -float("inf")),
        (lambda: float("nan"), None),
        (lambda: np.arange(5000), np.arange(5000) * (np.arange(5000) != 2500)),
        (lambda: lambda x: x + 1, lambda x: x - 1),
        (lambda: partial(max, 3), partial(max, 4)),
        (lambda: Tariff(2), Tariff(3)),
        (cycle, []),
    ],
)
def test_an_envs_arguments_match_if_they_are_equal(make, other, monkeypatch):
    monkeypatch.setitem(
        gym.registry, "Guess-v0", gym.envs.registration.EnvSpec("Guess-v0", lambda given: Guess())
    )
    QBRMAgent(gym.make("Guess-v0", given=make()), horizon=3).learn(9).save(file := io.BytesIO())
    assert QBRMAgent.load(file, gym.make("Guess-v0", given=make())).num_timesteps == 9
    with pytest.raises(ValueError, match="has another given"):
        QBRMAgent.load(file, gym.make("Guess-v0", given=other))


@pytest.mark.parametrize(
    "attempt",
    [
        lambda: gym.make("risk_rl/EnergyBidding-v0", horizon=10**9),
        lambda: gym.make("risk_rl/Maintenance-v0", horizon=10**9),
        lambda: QBRMAgent("FrozenLake-v1", horizon=10**9),
        lambda: StaticAgent("FrozenLake-v1", horizon=10**9),
        lambda: compare("FrozenLake-v1", horizon=10**9),
        lambda: Model.from_toy_text(gym.make("FrozenLake-v1"), horizon=10**9),
        lambda: Model.from_arrays([[1]], [[[1]]], horizon=10**9, feasible=lambda *cell: True),
    ],
)
def test_an_absurd_horizon_is_refused_at_every_door(attempt):
    with pytest.raises(ValueError, match="a horizon of 1,000,000,000 steps"):
        attempt()


def test_one_lane_whose_reward_drifts_is_enough():
    with pytest.raises(ValueError, match="NormalizeReward rescales"):
        simulate(SyncVectorEnv([Guess, lambda: wrappers.NormalizeReward(Guess())]), print, 2)
