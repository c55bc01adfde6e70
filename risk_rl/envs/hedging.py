"""Hedging a call option that one has sold, where every trade has a cost.

The state is the share's price and the shares held, the action is the shares to hold next, and the
noise is standard normal. The total leaves out the premium, which no policy changes.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from risk_rl.envs.model_env import ModelEnv
from risk_rl.model import Grid, Model
from risk_rl.model.dynamics import Noise
from risk_rl.support.checks import number_in, whole_number
from risk_rl.support.horizons import finite_horizon

_DEVIATIONS = 4.0  # Of the last price's logarithm, that the grid reaches to either side.


class Parameters(NamedTuple):
    log_drift: float  # For one step, as is the next.
    log_deviation: float
    cost: float


def sample(t: int, rng: np.random.Generator, p: Parameters) -> tuple[float]:
    return (rng.standard_normal(),)


def transition(
    t: int, state: tuple[float, float], action: tuple[float], noise: Noise, p: Parameters
) -> tuple[tuple[float, float], float]:
    (price, held), (hold,) = state, action
    next_price = price * math.exp(p.log_drift + p.log_deviation * noise[0])
    return (next_price, hold), hold * (next_price - price) - p.cost * price * abs(hold - held)


def density(t: int, noise: Noise, p: Parameters) -> float:
    return math.exp(-0.5 * noise[0] ** 2) / math.sqrt(2 * math.pi)


class HedgingEnv(ModelEnv):
    """The price is lognormal, with a yearly `drift` and `volatility`. There is no interest.

    A step is a day, and a trade costs `cost` times its worth. The grids have `n_prices` and
    `n_positions` points. `compare` adds `delta` as a baseline.
    """

    def __init__(
        self,
        *,
        horizon: int = 20,
        price: float = 100.0,
        strike: float = 100.0,
        volatility: float = 0.2,
        drift: float = 0.0,
        cost: float = 0.002,
        days_per_year: float = 250.0,
        n_prices: int = 61,
        n_positions: int = 16,
        render_mode: str | None = None,
    ) -> None:
        day = 1 / number_in("days_per_year", days_per_year, "(0, inf)")
        deviation = number_in("volatility", volatility, "(0, inf)") * math.sqrt(day)
        log_drift = number_in("drift", drift) * day - deviation**2 / 2
        parameters = Parameters(log_drift, deviation, number_in("cost", cost, "[0, inf)"))
        strike = number_in("strike", strike, "(0, inf)")
        price, horizon = number_in("price", price, "(0, inf)"), finite_horizon(horizon)
        self._strike, self._deviation = strike, deviation

        reach = math.exp(_DEVIATIONS * deviation * math.sqrt(horizon) + abs(log_drift) * horizon)
        prices = Grid(price / reach, price * reach, whole_number("n_prices", n_prices, 2))
        positions = Grid(0, 1, whole_number("n_positions", n_positions, 2))
        model = Model(
            horizon=horizon,
            n_states={"price": prices, "held": positions},
            n_actions={"hold": positions},
            initial_state=(price, 0.0),
            sample=sample,
            transition=transition,
            density=density,
            terminal_reward=lambda state: -max(state[0] - strike, 0.0),
            parameters=parameters,
            description=(
                "A trader has sold a call option, and holds shares to offset it. Every trade has "
                "a cost. The premium is left out, so totals are mostly below 0."
            ),
            unit="$",
            episode="contract",
        )
        super().__init__(model, render_mode)

    @property
    def rules(self) -> dict[str, object]:
        return {"delta": self.delta}

    def delta(self, t: int, state: tuple[ArrayLike, ArrayLike]) -> np.ndarray:
        """The hedge of Black and Scholes, which takes no notice of costs."""
        from scipy.special import ndtr

        deviation = self._deviation * math.sqrt(self.model.horizon - t)
        return ndtr(np.log(np.divide(state[0], self._strike)) / deviation + deviation / 2)
