import copy
import io
import threading
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from events import curves_in
from gymnasium.spaces import Box, Dict, Discrete, MultiDiscrete, Tuple
from roads import FAST, MixedRoads, Roads

from risk_rl import Grid, Mean, MeanCVaR, Model, VaR, simulate
from risk_rl.agents import DeepAgent, StaticAgent
from risk_rl.experiments import compare

sb3 = pytest.importorskip("stable_baselines3")
pytestmark = pytest.mark.slow
RISK = MeanCVaR(0.9, 0.8)


def totals(agent, unit=1.0):
    make = partial(Roads if isinstance(agent.action_space, Discrete) else MixedRoads, unit)
    return simulate(gym.vector.SyncVectorEnv([make] * 50), agent, 1000) / unit


def test_the_cautious_agent_takes_the_safe_road_and_its_twin_does_not(tmp_path):
    agent = DeepAgent(Roads(), RISK, horizon=3, seed=0, tensorboard_log=tmp_path).learn(20_000)
    comparison = compare(Roads(), {"mine": agent}, RISK, n_episodes=1000)
    mine, twin = comparison.results["mine"], comparison.results["risk-neutral PPO"]
    assert RISK(mine.totals) == pytest.approx(3)
    assert twin.samples == 20_000 and twin.mean.value > 4 and RISK(twin.totals) < 0
    assert "Caution made it safer" in " ".join(str(comparison).split())
    assert comparison.save(tmp_path / "report").exists()
    log = curves_in(tmp_path / "Deep_1")
    for tag in ("eval/mean_reward", "eval/static_cvar", "eval/static_value", "rollout/ep_rew_mean"):
        assert log[tag][-1][1] == pytest.approx(3, abs=0.2)


@pytest.mark.parametrize(
    ("algorithm", "env", "n"), [("DQN", Roads, 40_000), ("SAC", MixedRoads, 6000)]
)
def test_off_policy_algorithms_learn_the_objective(algorithm, env, n):
    agent = DeepAgent(env, RISK, algorithm, horizon=3, seed=0).learn(n)
    assert RISK(totals(agent)) > 2  # The fast road has -3.
    agent.save(file := io.BytesIO())
    assert RISK(totals(DeepAgent.load(file, env).learn(2000))) > 1.5


class LateRoads(MixedRoads):
    """Its first episodes pay nothing, and so show nothing of the rewards' size."""

    n_steps = 0

    def step(self, action):
        self.n_steps += 1
        observation, reward, *rest = super().step(action)
        return observation, reward * (self.n_steps > 30), *rest


@pytest.mark.parametrize(
    ("env", "budget", "n"),
    [(MixedRoads, 1000, 1000), (MixedRoads, 1_000_000, 16_000), (LateRoads, 3000, 3000)],
)
def test_the_unit_of_rewards_does_not_matter(env, budget, n):
    """Powers of two change no digit."""
    probes = np.linspace(0, 1000, 9)[:, None]
    units = 2.0**-10, 1.0, 2.0**17
    agents = [DeepAgent(partial(env, u), RISK, horizon=3, seed=0) for u in units]
    for agent in agents:
        agent.learn(budget, lambda agent: agent.num_timesteps < n, interval=1000)
    small, usual, large = (a.action(1, probes, u) for a, u in zip(agents, units, strict=True))
    np.testing.assert_allclose([small, large], [usual, usual], atol=0.01)


def test_a_seeded_run_is_its_own(tmp_path):
    np.random.seed(0)
    plain = DeepAgent(MixedRoads(), RISK, horizon=3, seed=1).learn(1000)
    assert np.random.random() == np.random.RandomState(0).random()
    watched = DeepAgent(MixedRoads(), RISK, horizon=3, seed=1, tensorboard_log=tmp_path)
    watched.learn(1000, lambda agent: simulate(agent.env, agent, 2) is not None, interval=300)
    assert plain.action(0, [5.0], 0) == watched.action(0, [5.0], 0)


def test_it_is_saved_as_plain_arrays_and_goes_on_after_ctrl_c(tmp_path):
    def interrupt(agent):
        raise KeyboardInterrupt

    import torch

    network = {"net_arch": [80, 64], "activation_fn": torch.nn.LeakyReLU}
    agent = DeepAgent(MixedRoads(), RISK, horizon=3, seed=0, policy_kwargs=network, n_epochs=7)
    with pytest.raises(KeyboardInterrupt):
        agent.learn(4000, interrupt, interval=2000)
    agent.save(path := tmp_path / "agent.npz")
    assert all(x.dtype != object for x in np.load(path, allow_pickle=False).values())
    probes = np.linspace(0, 1000, 9)[:, None]
    for loaded in (DeepAgent.load(path), DeepAgent.load(path, MixedRoads()), copy.deepcopy(agent)):
        assert loaded.action(1, probes, 2).tolist() == agent.action(1, probes, 2).tolist()
        assert (loaded.target, loaded.num_timesteps) == (agent.target, 2000)
    resumed = DeepAgent.load(path, MixedRoads).learn(30_000)
    assert resumed.num_timesteps == 32_000 and RISK(totals(resumed)) > 2
    with pytest.raises(ValueError, match="saved for another env"):
        DeepAgent.load(path, Roads())


def test_it_keeps_the_best_policy_and_not_the_last():
    def spoil(agent):
        learner = agent._training._learner  # noqa: SLF001
        learner.policy.action_net.bias.data[FAST] += 1000

    agent = DeepAgent(Roads, RISK, horizon=3, seed=0, n_epochs=3)
    agent.learn(50_000, spoil, interval=40_000)
    assert agent._training.latest.totals.min() < 0  # noqa: SLF001
    assert RISK(totals(agent)) == pytest.approx(3)


class Echo(gym.Env):
    """It takes only actions from its space, and ends at random."""

    def __init__(self, observation_space, action_space):
        self.observation_space, self.action_space = observation_space, action_space

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.observation_space.seed(seed)
        return self.observation_space.sample(), {}

    def step(self, action):
        assert action in self.action_space
        return self.observation_space.sample(), 1.0, self.np_random.random() < 0.2, False, {}


SPACES = [
    (Dict(b=Box(-1, 1, (2, 2)), a=Discrete(3, start=5)), MultiDiscrete([[2, 3]], start=[[1, -4]])),
    (Tuple([MultiDiscrete([2, 3]), Box(-np.inf, np.inf, ())]), Box(100, 5000, (2,))),
    (Discrete(10**6), Box(0, 7, (1,), np.int64)),
]


@pytest.mark.parametrize("spaces", SPACES, ids=range(3))
def test_spaces_of_every_kind(spaces):
    env = Echo(*spaces)
    DeepAgent(env, RISK, horizon=9, seed=0).learn(1000).save(file := io.BytesIO())
    agent = DeepAgent.load(file)
    assert agent.action(2, spaces[0].sample(), 1.0) in spaces[1]
    batch = gym.vector.utils.batch_space(spaces[0], 4).sample()
    assert agent.action(2, batch, np.ones(4)).shape == (4, *spaces[1].shape)
    assert simulate(env, agent, 50).max() <= 9


@pytest.mark.parametrize("kind", [*gym.vector.AutoresetMode, "sb3"])
def test_vector_envs_with_episodes_of_any_length(kind):
    makers = [partial(Echo, Box(0, 1), Discrete(2))] * 8
    if kind == "sb3":
        env = sb3.common.vec_env.DummyVecEnv(makers)
    else:
        env = gym.vector.SyncVectorEnv(makers, autoreset_mode=kind)
    agent = DeepAgent(env, Mean(), horizon=6, seed=0).learn(4000)
    mean = agent._tally["totals"][0, 0] / agent.num_episodes  # noqa: SLF001
    assert mean == pytest.approx((1 - 0.8**6) / 0.2, abs=0.3)


def test_a_models_constraints_are_kept():
    stock = Model(
        horizon=3,
        n_states=Grid(0, 4, 5),
        n_actions=Grid(0, 4, 5),
        initial_state=1.5,
        sample=lambda t, rng: (rng.random(),),
        transition=lambda t, held, sold, noise: (held - sold, sold * noise[0]),
        feasible=lambda t, held, sold: sold <= held,
    )
    agent = DeepAgent(stock, RISK, seed=0).learn(1000)
    assert agent.action(0, [0, 0.5], 0) <= 0.5 and simulate(stock, agent, 100).max() <= 1.5
    parts = Model.from_outcomes(
        lambda t, state, a: [(1.0, (a, state[0]), 1.0)] if a != state[0] else [],
        horizon=3,
        n_states=(3, 3),
        n_actions=3,
    )
    agent = DeepAgent(parts, RISK, seed=0).learn(1000)
    assert agent.action(0, [0, 3], 0) != 1 and set(simulate(parts, agent, 10)) == {3}


def test_on_an_endless_model_it_is_scored_over_its_own_horizon():
    model = Model.from_outcomes(
        lambda *_: [(1, 0, 1.0)], horizon=np.inf, discount=0.5, n_states=1, n_actions=2
    )
    agent = DeepAgent(model, RISK, horizon=2, seed=0).learn(300)
    comparison = compare(model, {"mine": agent}, RISK, baselines=["optimum"], n_episodes=10)
    assert {*simulate(model, agent, 5), *(x.mean.value for x in comparison.results.values())} == {
        1.5
    }


def test_the_librarys_callbacks_and_evaluation(tmp_path):
    from stable_baselines3.common.callbacks import CheckpointCallback, EvalCallback
    from stable_baselines3.common.evaluation import evaluate_policy
    from stable_baselines3.common.monitor import Monitor

    evaluation = EvalCallback(Monitor(Roads()), eval_freq=500, verbose=0)
    agent = DeepAgent(watched := Monitor(Roads()), RISK, horizon=3, seed=0)
    agent.learn(1000, [evaluation, CheckpointCallback(500, str(tmp_path))])
    assert DeepAgent.load(tmp_path / "rl_model_500_steps.zip").num_timesteps == 500
    assert len(watched.episode_returns) > 10 and -24 <= evaluation.last_mean_reward <= 6
    assert set(evaluate_policy(agent, agent.get_env(), 5, return_episode_rewards=True)[1]) == {3}


def test_an_env_that_cannot_be_copied_is_stepped_alone():
    (env := Roads()).lock = threading.Lock()
    with pytest.warns(UserWarning, match="pass a function that makes the env"):
        assert DeepAgent(env, RISK, horizon=3).learn(500).num_episodes > 100


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: DeepAgent(Roads(), RISK), "pass horizon="),
        (lambda: DeepAgent("CartPole-v1", VaR(0.9)), "Mean, CVaR or MeanCVaR"),
        (lambda: DeepAgent("CartPole-v1", RISK, "SAC"), "use PPO"),
        (lambda: DeepAgent("CartPole-v1", RISK, gamma=0.9), "discount="),
        (lambda: DeepAgent("CartPole-v1", RISK, n_step=9), "did you mean 'n_steps'"),
        (lambda: DeepAgent(Echo(Box(0, 1), Box(0, np.inf)), RISK, horizon=2), "no bounds"),
        (lambda: DeepAgent("CartPole-v1", RISK).action(0, np.zeros(4), 0), r"call learn"),
        (lambda: DeepAgent("CartPole-v1", RISK).learn(1).action(0, [1, 2], 0), "an observation"),
        (lambda: DeepAgent(Roads(np.nan), RISK, horizon=3).learn(500), "must be finite"),
        (lambda: StaticAgent("CartPole-v1", RISK), "use DeepAgent"),
    ],
)
@pytest.mark.filterwarnings("ignore:no true copy")
def test_errors_name_the_fix(make, words):
    with pytest.raises((TypeError, ValueError), match=words):
        make()
