"""Small problems, and slow, plain ways to get their answers that share no code with the package."""

from functools import cache
from itertools import product

import gymnasium as gym
import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import logsumexp

from risk_rl import Model
from risk_rl.envs import ModelEnv


def cvar(outcomes, alpha):
    """From (probability, reward) pairs: fill the tail from the worst reward up."""
    left, total = 1 - alpha, 0.0
    for probability, reward in sorted(outcomes, key=lambda outcome: outcome[1]):
        total += min(probability, left) * reward
        left -= min(probability, left)
    return total / (1 - alpha)


def mean_cvar(outcomes, alpha, weight):
    return (1 - weight) * sum(p * r for p, r in outcomes) + weight * cvar(outcomes, alpha)


def var(outcomes, alpha):
    return max(u for _, u in outcomes if sum(p for p, r in outcomes if r >= u) >= alpha - 1e-12)


def entropic(outcomes, aversion):
    chances, rewards = np.transpose(outcomes)
    return -logsumexp(-aversion * rewards, b=chances) / aversion


def evar(outcomes, alpha):
    """It is concave in 1 / aversion."""

    def loss(inverse):
        return -entropic(outcomes, 1 / inverse) - np.log(1 - alpha) * inverse

    return -minimize_scalar(loss, bounds=(1e-9, 1e3), options={"xatol": 1e-9}).fun


def random_outcomes(seed, shape, whole=False):
    """{(t, state, action): [(probability, next state, reward), ...]}"""
    rng, table = np.random.default_rng(seed), {}
    for cell in product(*map(range, shape)):
        rewards = rng.integers(-9, 9, 3) if whole else rng.normal(0, 5, 3)
        columns = rng.dirichlet(np.ones(3)), rng.integers(shape[1], size=3), rewards
        table[cell] = list(zip(*(column.tolist() for column in columns), strict=True))
    return table


def model_of_table(table, shape, **options):
    horizon, n_states, n_actions = shape
    sizes = {"horizon": horizon, "n_states": n_states, "n_actions": n_actions}
    return Model.from_outcomes(lambda *cell: table[cell], **sizes, **options)


def nested_value(table, policy, measures, discount, terminal):
    @cache
    def value(t, state):
        if t == len(policy):
            return terminal[state]
        listed = table[t, state, policy[t][state]]
        return mean_cvar([(p, r + discount * value(t + 1, s)) for p, s, r in listed], *measures[t])

    return value(0, 0)


def all_distributions(table, shape, t=0, state=0, discount=1.0):
    """The distribution of total reward under every policy, those that remember included."""
    if t == shape[0]:
        yield [(1.0, 0.0)]
        return
    for action in range(shape[2]):
        listed = table[t, state, action]
        futures = [list(all_distributions(table, shape, t + 1, s, discount)) for _, s, _ in listed]
        for choice in product(*futures):
            yield [
                (p * q, r + discount * rest)
                for (p, _, r), future in zip(listed, choice, strict=True)
                for q, rest in future
            ]


PUTERMAN_REWARDS = [[0, -1, -2, -5], [5, 0, -3], [6, -1], [5]]
PUTERMAN_NEXT = [[1, 0, 0, 0], [0.75, 0.25, 0, 0], [0.25, 0.5, 0.25, 0], [0, 0.25, 0.5, 0.25]]


def puterman():
    def outcomes(t, stock, order):
        if stock + order > 3:
            return []
        reward = PUTERMAN_REWARDS[stock][order]
        return [(p, left, reward) for left, p in enumerate(PUTERMAN_NEXT[stock + order])]

    return Model.from_outcomes(outcomes, horizon=3, n_states=4, n_actions=4)


def normal(t, rng):
    return (rng.normal(),)


def normal_density(t, noise):
    return np.exp(-0.5 * noise[0] ** 2) / np.sqrt(2 * np.pi)


def gamble(transition=lambda t, state, action, noise: (0, action * (1 + noise[0])), **options):
    """By default: action 0 earns nothing, and action 1 a normal reward of mean and deviation 1."""
    defaults = {"horizon": 1, "n_states": 1, "n_actions": 2, "sample": normal}
    return Model(**{**defaults, "transition": transition, **options})


def distribution_under(table, horizon, act, discount=1.0, t=0, state=0, earned=0.0, chance=1.0):
    """Of total reward, for `act(t, state, earned)`."""
    if t == horizon:
        return [(chance, earned)]
    return [
        outcome
        for p, s, r in table[t, state, act(t, state, earned)]
        for outcome in distribution_under(
            table, horizon, act, discount, t + 1, s, earned + discount**t * r, chance * p
        )
    ]


def ruin():
    """This and the next are from Hau, Petrik and Ghavamzadeh (AISTATS 2023)."""

    def outcomes(t, capital, bet):
        if capital in (0, 10):
            return [] if bet else [(1, capital, capital // 10)]
        return [(0.7, min(capital + bet, 10), 0), (0.3, capital - bet, 0)] * (bet <= capital)

    sizes = {"horizon": 200, "n_states": 11, "n_actions": 11}
    return Model.from_outcomes(outcomes, **sizes, initial_state=7, discount=0.95)


def large_inventory():
    @cache
    def outcomes(stock, order):
        left = {d: max(stock + order - d, 0) for d in (2, 0, 3, 4, 5, 30)}
        cost = 5 * order + 2 * (order > 0)
        return [
            (0.5 if d == 2 else 0.1, n, 16 * (stock + order - n) - cost - 0.3 * n)
            for d, n in left.items()
            if stock + order <= 100
        ]

    sizes = {"horizon": 100, "n_states": 101, "n_actions": 51}
    return Model.from_outcomes(lambda t, *pair: outcomes(*pair), **sizes, discount=0.8)


class Hidden(gym.Env):
    """A model that shows neither itself nor t."""

    def __init__(self, model, scale=1.0):
        self.inner, self.scale = ModelEnv(model), scale
        self.observation_space = gym.spaces.Discrete(model.n_states)
        self.action_space = self.inner.action_space

    def reset(self, *, seed=None, options=None):
        observation, info = self.inner.reset(seed=seed)
        return int(observation[1]), info

    def step(self, action):
        observation, reward, *rest = self.inner.step(action)
        return int(observation[1]), self.scale * reward, *rest
