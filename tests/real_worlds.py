"""Small problems with real-valued parts. Each is made once, since it has to be compiled."""

import math
from functools import cache

from risk_rl import Grid, Model
from risk_rl.envs.hedging import HedgingEnv

ORDER_COST, SHELF = 25.0, 60


def normal(t, rng):
    return (rng.standard_normal(),)


@cache
def hedge():
    return HedgingEnv(horizon=5, n_prices=25, n_positions=9)


@cache
def walk():
    """A sum of four standard normals, each times the action, which is paid at the end."""
    return Model(
        horizon=4,
        n_states=Grid(-12, 12, 8),
        n_actions=Grid(1, 2, 2),
        initial_state=0.3,
        sample=normal,
        transition=lambda t, x, size, noise: (x + size * noise[0], 0.0),
        terminal_reward=lambda x: 1000 * x,
        feasible=lambda t, x, size: 1 <= size <= 2,
    )


@cache
def reservoir():
    """No luck at all. In season 1 water is worth three times as much."""

    def transition(t, state, release, noise):
        level, season = state
        return (level - release + 0.37, 1 - season), (1, 3)[season] * math.sqrt(release)

    return Model(
        horizon=5,
        n_states={"level": Grid(0, 10, 8), "season": 2},
        n_actions=Grid(0, 10, 29),
        initial_state=(7.3, 0),
        discount=0.95,
        sample=lambda t, rng: (0.0,),
        transition=transition,
        feasible=lambda t, state, release: 0 <= release <= state[0],
    )


def shop(n_states, n_actions):
    """Any order has a fixed cost, and a rare fault is dear unless the shelf is well stocked."""

    def transition(t, stock, order, noise):
        shelved = stock + order
        sold = min(shelved, noise[0])
        fault = 80.0 * max(25 - shelved, 0) if noise[1] < 0.004 else 0.0
        costs = 3 * order + (ORDER_COST if order > 0 else 0.0) + 0.4 * shelved + fault
        return shelved - sold, 9.0 * sold - costs

    return Model(
        horizon=4,
        n_states=n_states,
        n_actions=n_actions,
        sample=lambda t, rng: (float(rng.poisson(12)), rng.random()),
        transition=transition,
        feasible=lambda t, stock, order: order >= 0 and stock + order <= SHELF,
    )


@cache
def real_shop():
    return shop(Grid(0, SHELF, 38), Grid(0, SHELF, 44))


@cache
def wealth_goal(grid=Grid(20, 1500, 300, log=True)):  # noqa: B008 (immutable)
    """Das, Ostrov, Radhakrishnan and Srivastav's, who publish a best chance of 0.669."""

    def transition(t, state, portfolio, noise):
        share = portfolio / 14
        variance = 0.0374**2 + (0.1954**2 - 0.0374**2) * share**2
        growth = 0.0526 + 0.036 * share - variance / 2 + math.sqrt(variance) * noise[0]
        return (state[0] * math.exp(growth),), 0.0

    return Model(
        horizon=10,
        n_states={"wealth": grid},
        n_actions=15,
        initial_state=(100.0,),
        sample=normal,
        transition=transition,
        terminal_reward=lambda state: float(state[0] >= 200),
    )
