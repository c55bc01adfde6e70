"""A battery facing a price chain, as a `Model`, and the bids that carry out its solution.

The state has two parts: the storage level, and the node of the slot's price. The
action answers that price, which is what a bid does. So three actions stand in for every pair of
bids, and each bid is the price at which the best action changes.
"""

from typing import NamedTuple

import numpy as np

from risk_rl.compiling import jit
from risk_rl.market.battery import Physics, energy_sold, profit, storage_levels, stored_after
from risk_rl.market.forecast import PriceChain
from risk_rl.measures.measures import Risk
from risk_rl.model import Model
from risk_rl.model.outcomes import Outcomes
from risk_rl.model.parts import Parts
from risk_rl.planning import solve
from risk_rl.support.files import Record
from risk_rl.support.memory import require_memory

DISCHARGE, HOLD, CHARGE = range(3)


class BidCurves(NamedTuple):
    """Bids, (slots, moves), by the level halfway through a move, (moves,)."""

    buy_levels: np.ndarray
    buy_bids: np.ndarray
    sell_levels: np.ndarray
    sell_bids: np.ndarray
    n_below_stop: int  # How many of the moves lie below `stop`.


def arbitrage_model(chain: PriceChain, hours: float, battery: Physics, stop: float = 0.0) -> Model:
    """It starts empty at the middle node. What is left at the end is sold at a typical price.

    A move ends early at the level `stop`, as it can when a slot holds several intervals.
    """
    levels, after = _moves(hours, battery, stop)
    horizon, n_nodes = chain.prices.shape
    shape = horizon, len(levels), n_nodes, 3, n_nodes  # The last axis is the next node.
    require_memory(32.0 * np.prod(shape, dtype=float), "the battery's outcomes")
    before, after = levels[:, None, None], after[:, None]
    next_level = np.searchsorted((levels[:-1] + levels[1:]) / 2, after)
    rewards = profit(before, after, chain.prices[:, None, :, None], hours, battery)
    transitions = chain.transitions[:, None, :, None, :]

    def entries(table: np.ndarray) -> np.ndarray:
        return np.broadcast_to(table, shape).flatten()

    outcomes = Outcomes(
        n_actions=3,
        rows_per_stage=rewards[0].size,
        longest_row=n_nodes,
        starts=n_nodes * np.arange(rewards.size + 1),
        probabilities=entries(transitions),
        cumulative=entries(transitions.cumsum(axis=-1)),
        next_states=entries((next_level[..., None] * n_nodes + range(n_nodes)).astype(np.uint32)),
        rewards=entries(rewards[..., None]),
        mean_rewards=rewards.ravel(),
    )
    typical_price = chain.prices[-round(6 / hours) :, n_nodes // 2].mean()
    leftover = np.maximum(profit(levels, 0.0, typical_price, 0.0, battery), 0)
    parts: Record = {
        "n_states": Parts.product({"stored": levels.tolist(), "price node": range(n_nodes)}),
        "n_actions": Parts.listed({"action": ["discharge", "hold", "charge"]}),
    }
    ends = {"initial_state": n_nodes // 2, "terminal_reward": leftover.repeat(n_nodes)}
    words: Record = {
        "description": "A battery buys electricity when it is cheap, and sells it when it is dear.",
        "unit": "currency units",
        "episode": "trading period",
    }
    return Model(horizon=horizon, **outcomes.arguments() | parts | ends | words)


def plan_bids(
    chain: PriceChain, hours: float, battery: Physics, risk: Risk, n_slots: int, stop: float = 0.0
) -> BidCurves:
    """Solve the model, and give the bids for its first `n_slots`."""
    levels, moved = _moves(hours, battery, stop)
    q = solve(arbitrage_model(chain, hours, battery, stop), risk).q
    q, prices = q[:n_slots].reshape(n_slots, len(levels), -1, 3), chain.prices[:n_slots]
    curves = []
    for action, movable in ((CHARGE, slice(None, -1)), (DISCHARGE, slice(1, None))):
        before, after = levels[movable], moved[movable, action]
        advantage = q[:, movable, :, action] - q[:, movable, :, HOLD]
        break_even = prices[:, None] - advantage / energy_sold(before, after, battery)[:, None]
        curves += [(before + after) / 2, _thresholds(prices, chain.shares, break_even)]
    return BidCurves._make([*curves, int(abs(levels - stop).argmin())])


def _moves(hours: float, battery: Physics, stop: float) -> tuple[np.ndarray, np.ndarray]:
    """The storage levels, and the level after each action from each of them."""
    levels = storage_levels(hours, battery, stop)
    stop, before = levels[abs(levels - stop).argmin()], levels[:, None]
    after = stored_after(before, np.arange(3) - HOLD, hours, battery)
    return levels, np.where((before - stop) * (after - stop) < 0, stop, after)


@jit
def _thresholds(prices: np.ndarray, shares: np.ndarray, break_even: np.ndarray) -> np.ndarray:
    """(slots, moves): the price that equals the break-even price of its own node.

    A high price foretells high prices, so the break-even price rises with it and the two may
    cross more than once. The crossing that gains most is taken.
    """
    thresholds = np.empty(break_even.shape[:2])
    for t, move in np.ndindex(thresholds.shape):
        margin = break_even[t, move] - prices[t]
        gains = np.cumsum(shares * margin)
        k = np.argmax(gains)
        if gains[k] <= 0:
            thresholds[t, move] = break_even[t, move, 0]
        elif k == len(shares) - 1:
            thresholds[t, move] = break_even[t, move, k]
        else:
            part = margin[k] / (margin[k] - min(margin[k + 1], 0.0))
            thresholds[t, move] = prices[t, k] + part * (prices[t, k + 1] - prices[t, k])
    return thresholds
