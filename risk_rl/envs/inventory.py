"""Stocking a product whose demand now and then surges.

The state is the stock, the action is the number of cases ordered, and the noise is the demand. A
risk-averse policy holds more stock, and pays for the shelf space.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from risk_rl.envs.model_env import ModelEnv
from risk_rl.model import Model
from risk_rl.model.dynamics import Noise
from risk_rl.model.parts import Parts
from risk_rl.support.checks import number_in, whole_number


class Parameters(NamedTuple):
    capacity: int
    case_size: int
    surge_probability: float
    mean_demand: float
    surge_demand: float
    price: float
    order_cost: float
    holding_cost: float
    shortage_cost: float


def sample(t: int, rng: np.random.Generator, p: Parameters) -> tuple[float]:
    mean = p.surge_demand if rng.random() < p.surge_probability else p.mean_demand
    return (float(rng.poisson(mean)),)


def transition(t: int, stock: int, cases: int, noise: Noise, p: Parameters) -> tuple[int, float]:
    order = cases * p.case_size
    demand, shelved = int(noise[0]), min(stock + order, p.capacity)
    sold = min(demand, shelved)
    costs = p.order_cost * order + p.holding_cost * shelved + p.shortage_cost * (demand - sold)
    return shelved - sold, p.price * sold - costs


def density(t: int, noise: Noise, p: Parameters) -> float:
    demand = noise[0]
    if demand < 0:
        return 0.0
    log_factorial = math.lgamma(demand + 1)
    usual = math.exp(demand * math.log(p.mean_demand) - p.mean_demand - log_factorial)
    surge = math.exp(demand * math.log(p.surge_demand) - p.surge_demand - log_factorial)
    return (1 - p.surge_probability) * usual + p.surge_probability * surge


class InventoryEnv(ModelEnv):
    """Orders arrive at once, and what does not fit is paid for and lost. Demand is Poisson."""

    state_name = "stock"

    def __init__(
        self,
        *,
        horizon: float = 8,
        capacity: int = 20,
        case_size: int = 4,
        surge_probability: float = 0.03,
        mean_demand: float = 3.0,
        surge_demand: float = 14.0,
        price: float = 5.0,
        order_cost: float = 2.0,
        holding_cost: float = 0.8,
        shortage_cost: float = 12.0,
        discount: float = 1.0,
        initial_distribution: ArrayLike | None = None,
        render_mode: str | None = None,
    ) -> None:
        parameters = Parameters(
            whole_number("capacity", capacity),
            whole_number("case_size", case_size, 1, capacity),
            number_in("surge_probability", surge_probability, "[0, 1]"),
            number_in("mean_demand", mean_demand, "(0, inf)"),
            number_in("surge_demand", surge_demand, "(0, inf)"),
            number_in("price", price),
            number_in("order_cost", order_cost),
            number_in("holding_cost", holding_cost),
            number_in("shortage_cost", shortage_cost),
        )
        model = Model(
            horizon=horizon,
            discount=discount,
            n_states=Parts.listed({"stock": range(parameters.capacity + 1)}),
            n_actions=Parts.listed(
                {"cases": range(parameters.capacity // parameters.case_size + 1)}
            ),
            initial_distribution=initial_distribution,
            sample=sample,
            transition=transition,
            density=density,
            parameters=parameters,
            description=(
                "A shop orders cases of a product whose demand now and then surges. Stock costs "
                "shelf space, and a customer who is turned away costs more."
            ),
            unit="$",
            episode="season",
        )
        super().__init__(model, render_mode)
