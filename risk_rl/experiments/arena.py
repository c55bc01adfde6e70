"""Where policies are scored: on a model that is the problem, or else on the problem's own env."""

from functools import cached_property

import numpy as np

from risk_rl.checks import whole_number
from risk_rl.envs import ModelEnv, ObserveEarned
from risk_rl.envs.spaces import Spaces
from risk_rl.envs.stack import (
    Problem,
    agreed,
    env_of,
    exact_model,
    model_under,
    time_limit,
    unaltered_model,
)
from risk_rl.model import Model
from risk_rl.planning.policies import Policy, is_table, n_arguments, observes_earned
from risk_rl.planning.rollouts import totals_of
from risk_rl.planning.stepping import roll_out


class Arena:
    """A toy-text env's table stands in for it only once it has matched the env's steps."""

    def __init__(self, problem: Problem, horizon: int | None, discount: float | None) -> None:
        self.env = problem.env if isinstance(problem, ObserveEarned) else env_of(problem)
        self.spaces, model = Spaces.of(self.env), model_under(self.env)
        if (steps := agreed(model, "horizon", horizon) or time_limit(self.env)) is None:
            raise ValueError(f"{self.env} has no time limit, so give it a horizon")
        self.horizon, given = whole_number("horizon", steps), agreed(model, "discount", discount)
        self.discount = getattr(problem, "discount", 1.0) if given is None else given
        self.is_native = unaltered_model(self.env) is not None
        base = self.env.unwrapped
        # The env's own rules of thumb, by name, which serve as baselines.
        self.rules: dict[str, Policy] = base.rules if isinstance(base, ModelEnv) else {}

    @cached_property
    def model(self) -> Model | None:
        return exact_model(self.env, self.horizon, self.discount)

    def model_for(self, policy: Policy) -> Model | None:
        """None for a policy that must see the env's own observations or masks."""
        is_by_number = is_table(policy) or observes_earned(policy) or n_arguments(policy) > 1
        return self.model if self.is_native or is_by_number else None

    def totals(self, policy: Policy, sizes: tuple[int, int], seed: int) -> np.ndarray:
        """`sizes` is the number of episodes on a model, and on a black box."""
        if model := self.model_for(policy):
            return totals_of(model, policy, sizes[0], seed)
        return roll_out(self.env, policy, sizes[1], seed, self.horizon, self.discount)
