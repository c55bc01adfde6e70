import cloudpickle
import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.toy_text import CliffWalkingEnv
from peer import DiscreteDP, backward_induction
from scipy import sparse
from truth import gamble, puterman

from risk_rl import Mean, Model, evaluate, simulate, solve
from risk_rl.agents import QBRMAgent
from risk_rl.envs import ModelEnv


def test_putermans_inventory():
    best = solve(puterman(), Mean())
    np.testing.assert_allclose(best.value[0], np.array([67, 129, 194, 227]) / 16)
    assert best.policy[0].tolist() == [3, 0, 0, 0]
    assert np.isneginf(best.q[0, 3, 1:]).all()


@pytest.mark.parametrize("seed", range(3))
def test_both_array_forms_agree_with_quantecon(seed):
    rng = np.random.default_rng(seed)
    rewards, terminal = rng.normal(size=(12, 4)), rng.normal(size=12)
    rewards[:, 1:][rng.random((12, 3)) < 0.3] = -np.inf
    transitions = rng.dirichlet(np.full(12, 0.2), (12, 4))
    value, policy = backward_induction(DiscreteDP(rewards, transitions, 0.9), 6, terminal)

    pairs = tuple(rng.permutation(np.argwhere(rewards > -np.inf)).T)
    sparse_form = rewards[pairs], sparse.csr_matrix(transitions[pairs]), *pairs
    for arrays in ((rewards, transitions), sparse_form):
        model = Model.from_arrays(*arrays, horizon=6, discount=0.9, terminal_reward=terminal)
        best = solve(model, Mean())
        np.testing.assert_allclose(best.value, value)
        np.testing.assert_array_equal(best.policy, policy)


def test_sparse_stays_sparse():
    n = 300_000  # Dense, this would be 720 GB.
    shift = sparse.csr_array((np.ones(n), (np.arange(n), (np.arange(n) + 1) % n)))
    model = Model.from_arrays(np.arange(n), shift, np.arange(n), np.zeros(n, int), horizon=3)
    assert solve(model, Mean()).value[0, 5] == 5 + 6 + 7


@pytest.mark.parametrize(
    ("env", "horizon", "value"),
    [
        (CliffWalkingEnv(), 30, -13),  # The shortest path, and nothing after it.
        (gym.make("FrozenLake-v1", is_slippery=False), 6, 1),
        (gym.make("FrozenLake-v1", is_slippery=False), 5, 0),
    ],
)
def test_toy_text_tables(env, horizon, value):
    model = Model.from_toy_text(env, horizon=horizon)
    assert model.n_states == env.observation_space.n
    assert solve(model, Mean()).value[0, model.initial_state] == value


def test_a_state_that_only_sometimes_ends_the_episode():
    env = gym.make("FrozenLake-v1")
    env.unwrapped.P = {0: {0: [(0.5, 0, 1.0, True), (0.5, 0, 1.0, False)]}}
    assert solve(Model.from_toy_text(env, horizon=3), Mean()).value[0, 0] == 1.75


def test_sampling_a_finite_model_follows_its_probabilities():
    listed = [(0.2, 0, 1.0), (0.0, 0, 9.0), (0.79, 0, 2.0), (0.01, 0, 3.0)]
    model = Model.from_outcomes(lambda *_: listed, horizon=1, n_states=1, n_actions=1)
    counts = np.bincount(simulate(model, [[0]], 200_000).astype(int))
    np.testing.assert_allclose(counts / 200_000, [0, 0.2, 0.79, 0.01], atol=0.003)


def test_a_model_can_be_sent_to_another_process():
    model = gamble()
    before = solve(model, Mean(), 100).q
    np.testing.assert_array_equal(
        solve(cloudpickle.loads(cloudpickle.dumps(model)), Mean(), 100).q, before
    )


@pytest.mark.parametrize(
    ("listed", "message"),
    [
        ([(0.5, 0, 0.0)], "sum to 1, got 0.5"),
        ([(1.5, 0, 0.0), (-0.5, 0, 0.0)], "at least 0"),
        ([(1.0, 2, 0.0)], "next state"),
        ([(1.0, 0, np.inf)], "finite"),
        ([(1.0, 0)], "must be .probability"),
    ],
)
def test_faulty_outcomes_name_their_cell(listed, message):
    def outcomes(*cell):
        return listed if cell == (2, 1, 0) else [(1.0, 0, 0.0)]

    with pytest.raises(ValueError, match=f"t=2, state=1, action=0.*{message}"):
        Model.from_outcomes(outcomes, horizon=3, n_states=2, n_actions=2)


TABLE = np.zeros(2)
FAULTS = {
    "next state.*got 2": lambda t, s, a, w: (2 if (t, s, a) == (2, 1, 0) and w[0] > 3 else 1, 0.0),
    "next state": lambda t, s, a, w: (0.5 if (t, s, a) == (2, 1, 0) and w[0] > 3 else 1.0, 0.0),
    "finite, got nan": lambda t, s, a, w: (1, np.nan if (t, s, a) == (2, 1, 0) and w[0] > 3 else 0),
    "IndexError": lambda t, s, a, w: (1, TABLE[5 if (t, s, a) == (2, 1, 0) and w[0] > 3 else 0]),
}


@pytest.mark.parametrize("message", FAULTS)
def test_a_rare_fault_names_its_cell_from_every_loop(message):
    model = gamble(FAULTS[message], horizon=3, n_states=2)
    env, zeros = ModelEnv(model), np.zeros((3, 2), int)

    def by_hand():
        for seed in range(20_000):
            env.reset(seed=seed)
            [env.step(0) for _ in range(3)]

    for use in (
        lambda: solve(model, Mean()),
        lambda: evaluate(model, zeros, Mean()),
        lambda: simulate(model, zeros),
        lambda: QBRMAgent(model, seed=0).learn(10**6),
        by_hand,
    ):
        with pytest.raises(ValueError, match=f"t=2, state=1, action=0.*{message}"):
            use()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_states": 2, "feasible": [[1, 1], [0, 0]]}, "state=1: no action is feasible"),
        ({"feasible": [True, True]}, "shape"),
        ({"horizon": 0}, "horizon"),
        ({"initial_state": 1}, "initial_state"),
        ({"discount": 1.1}, "discount"),
        ({"terminal_reward": [1, 2]}, "terminal_reward"),
        ({"sample": lambda t, rng: "noise"}, "tuple of numbers"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        gamble(**options)


@pytest.mark.parametrize("use", [QBRMAgent, lambda model: solve(model, Mean())])
def test_tables_too_large_are_refused_with_their_size(use):
    with pytest.raises(ValueError, match=r"need [\d,.]+ GB"):
        use(gamble(horizon=1000, n_states=10**7, n_actions=1000))
