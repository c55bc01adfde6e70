"""Small problems, and slow, plain ways to get their answers that share no code with the package."""

from functools import cache
from itertools import product

import numpy as np

from risk_rl import Model


def cvar(outcomes, alpha):
    """From (probability, reward) pairs: fill the tail from the worst reward up."""
    left, total = 1 - alpha, 0.0
    for probability, reward in sorted(outcomes, key=lambda outcome: outcome[1]):
        total += min(probability, left) * reward
        left -= min(probability, left)
    return total / (1 - alpha)


def mean_cvar(outcomes, alpha, weight):
    return (1 - weight) * sum(p * r for p, r in outcomes) + weight * cvar(outcomes, alpha)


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
