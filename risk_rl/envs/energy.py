"""Bidding a store of energy that also serves as a backup: section 7 of Jiang and Powell.

The state is the storage level, an action is a pair of bids, and the noise is (price, shock).
"""

import math
from collections.abc import Sequence
from itertools import combinations_with_replacement, product
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from risk_rl.envs.model_env import ModelEnv
from risk_rl.model import Model
from risk_rl.model.dynamics import Noise
from risk_rl.model.parts import Parts
from risk_rl.sampling.basis import Basis
from risk_rl.support.checks import number_in, whole_number
from risk_rl.support.horizons import finite_horizon

_SHORTAGE_PROBABILITIES = (0.1, 0.05, 0.02, 0.01, 0.01, 0.001, 0.001)


class Parameters(NamedTuple):
    log_means: np.ndarray  # Of the price, by t.
    log_deviations: np.ndarray
    shock_deviation: float
    margins: np.ndarray  # The paper's mu_S, by storage level.
    bids: np.ndarray
    reward_rate: float
    penalty_rate: float


def sample(t: int, rng: np.random.Generator, p: Parameters) -> tuple[float, float]:
    price = math.exp(p.log_means[t] + p.log_deviations[t] * rng.standard_normal())
    return price, p.shock_deviation * rng.standard_normal()


def transition(t: int, stored: int, action: int, noise: Noise, p: Parameters) -> tuple[int, float]:
    price, shock = noise
    bought, sold = int(price < p.bids[action, 0]), int(price > p.bids[action, 1])
    margin = p.margins[stored] + shock
    backup = margin * (p.reward_rate if margin >= 0 else p.penalty_rate)
    # As in the paper, a sale from an empty store nets zero, and a full store still pays to buy.
    trade = price * (sold * int(stored > 0) - bought)
    return max(min(stored + bought - sold, len(p.margins) - 1), 0), backup + trade


def density(t: int, noise: Noise, p: Parameters) -> float:
    price, shock = noise
    if price <= 0:
        return 0.0
    log_price = math.log(price)
    z, y = (log_price - p.log_means[t]) / p.log_deviations[t], shock / p.shock_deviation
    scale = 1 / (2 * math.pi * p.log_deviations[t] * p.shock_deviation)
    return scale * math.exp(-0.5 * (z * z + y * y) - log_price)


class EnergyBiddingEnv(ModelEnv):
    """The defaults are the paper's. `bids` is (actions, 2): each action's buy bid and sell bid.

    Step t draws a lognormal price of variance `price_variance` and mean m(t + price_shift), where
    m(t) = price_mean + price_amplitude * sin(2 pi * price_cycles * t / horizon).
    `shortage_probabilities` has the chance of a penalty at each level from 0 to `capacity`; by
    default the paper's list is cut short, or its last entry repeated.
    """

    state_name = "storage"
    paper_basis = Basis(
        means=list(product((50, 175, 300), (-3, -1, 1))),
        deviations=(750, 0.25),
        box=((0, -5), (1000, 5)),
    )

    def __init__(
        self,
        *,
        horizon: int = 12,
        capacity: int = 6,
        shortage_probabilities: Sequence[float] | None = None,
        shock_deviation: float = 1.0,
        reward_rate: float = 5.0,
        penalty_rate: float = 500.0,
        price_mean: float = 100.0,
        price_amplitude: float = 50.0,
        price_cycles: float = 2.0,
        price_variance: float = 3000.0,
        price_shift: int = 1,
        max_bid: float = 500.0,
        bid_step: float = 50.0,
        initial_state: int = 0,
        initial_distribution: ArrayLike | None = None,
        discount: float = 1.0,
        render_mode: str | None = None,
    ) -> None:
        n_levels = whole_number("capacity", capacity) + 1
        chances = shortage_probabilities
        if chances is None:
            chances = np.take(_SHORTAGE_PROBABILITIES, range(n_levels), mode="clip").tolist()
        if len(chances) != n_levels:
            raise ValueError(
                f"shortage_probabilities needs capacity + 1 = {n_levels} items, not {len(chances)}"
            )
        shock = NormalDist(0, number_in("shock_deviation", shock_deviation, "(0, inf)"))
        margins = [
            -shock.inv_cdf(number_in("a shortage probability", p, "(0, 1)")) for p in chances
        ]

        times = np.arange(finite_horizon(horizon)) + number_in("price_shift", price_shift)
        season = np.sin(2 * np.pi * number_in("price_cycles", price_cycles) * times / horizon)
        means = (
            number_in("price_mean", price_mean)
            + number_in("price_amplitude", price_amplitude) * season
        )
        number_in("the lowest mean price, price_mean - price_amplitude,", means.min(), "(0, inf)")
        log_variances = np.log1p(number_in("price_variance", price_variance, "(0, inf)") / means**2)

        steps = number_in("max_bid", max_bid, "[0, inf)") / number_in(
            "bid_step", bid_step, "(0, inf)"
        )
        n_steps = whole_number("max_bid / bid_step", int(steps + 1e-9), 0, 2000)
        grid = bid_step * np.arange(n_steps + 1.0)
        self.bids = np.array(list(combinations_with_replacement(grid, 2)))

        parameters = Parameters(
            log_means=np.log(means) - log_variances / 2,
            log_deviations=np.sqrt(log_variances),
            shock_deviation=shock.stdev,
            margins=np.array(margins),
            bids=self.bids,
            reward_rate=number_in("reward_rate", reward_rate),
            penalty_rate=number_in("penalty_rate", penalty_rate),
        )
        model = Model(
            horizon=horizon,
            n_states=Parts.listed({"storage": range(n_levels)}),
            n_actions=Parts.listed(
                dict(zip(("buy bid", "sell bid"), self.bids.T.tolist(), strict=True))
            ),
            initial_state=initial_state,
            initial_distribution=initial_distribution,
            discount=discount,
            sample=sample,
            transition=transition,
            density=density,
            parameters=parameters,
            description=(
                "A battery bids to buy and sell electricity at uncertain prices. It is also a "
                "backup, and pays a heavy penalty when it has too little in storage."
            ),
            unit="$",
            episode="trading day",
        )
        super().__init__(model, render_mode)
