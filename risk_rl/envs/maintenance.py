"""Running an asset that wears out, and now and then fails at great cost.

The state is the wear. The actions are to run, to repair (which halves the wear) and to replace. The
noise is (load, ageing), both standard normal. A risk-averse policy steps in at less wear.
"""

import math
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from risk_rl.envs.model_env import ModelEnv
from risk_rl.model import Model
from risk_rl.model.dynamics import Noise
from risk_rl.model.parts import Parts
from risk_rl.support.checks import number_in, whole_number

RUN, REPAIR, REPLACE = range(3)


class Parameters(NamedTuple):
    strengths: np.ndarray  # By wear: a load above it breaks the asset.
    action_costs: np.ndarray
    revenue: float
    failure_cost: float


def sample(t: int, rng: np.random.Generator, p: Parameters) -> tuple[float, float]:
    return rng.standard_normal(), rng.standard_normal()


def transition(t: int, wear: int, action: int, noise: Noise, p: Parameters) -> tuple[int, float]:
    load, ageing = noise
    wear = wear if action == RUN else wear // 2 if action == REPAIR else 0
    if load > p.strengths[wear]:
        return 0, -p.action_costs[action] - p.failure_cost
    worn = wear + int(ageing > -0.5) + int(ageing > 1.0)
    return min(worn, len(p.strengths) - 1), p.revenue - p.action_costs[action]


def density(t: int, noise: Noise, p: Parameters) -> float:
    return math.exp(-0.5 * (noise[0] ** 2 + noise[1] ** 2)) / (2 * math.pi)


class MaintenanceEnv(ModelEnv):
    """The chance of failure in a step grows geometrically with wear. A failed asset is renewed."""

    state_name = "wear"

    def __init__(
        self,
        *,
        horizon: float = 12,
        max_wear: int = 6,
        new_failure_probability: float = 0.00001,
        worn_failure_probability: float = 0.08,
        revenue: float = 20.0,
        repair_cost: float = 15.0,
        replace_cost: float = 30.0,
        failure_cost: float = 200.0,
        discount: float = 1.0,
        initial_distribution: ArrayLike | None = None,
        render_mode: str | None = None,
    ) -> None:
        chances = np.geomspace(
            number_in("new_failure_probability", new_failure_probability, "(0, 1)"),
            number_in("worn_failure_probability", worn_failure_probability, "(0, 1)"),
            whole_number("max_wear", max_wear) + 1,
        )
        costs = [0, number_in("repair_cost", repair_cost), number_in("replace_cost", replace_cost)]
        parameters = Parameters(
            strengths=np.array([-NormalDist().inv_cdf(chance) for chance in chances]),
            action_costs=np.array(costs),
            revenue=number_in("revenue", revenue),
            failure_cost=number_in("failure_cost", failure_cost),
        )
        model = Model(
            horizon=horizon,
            discount=discount,
            n_states=Parts.listed({"wear": range(len(chances))}),
            n_actions=Parts.listed({"action": ["run", "repair", "replace"]}),
            initial_distribution=initial_distribution,
            sample=sample,
            transition=transition,
            density=density,
            parameters=parameters,
            description=(
                "A machine earns money and wears out. At each step it is run, repaired or "
                "replaced. The more it is worn, the likelier is a costly failure."
            ),
            unit="$",
            episode="year",
        )
        super().__init__(model, render_mode)
