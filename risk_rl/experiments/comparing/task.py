"""Where policies are scored: on a model that is the problem, or else on the problem's own env."""

import math
from contextlib import suppress
from functools import cached_property

import numpy as np
from gymnasium.spaces import Discrete

from risk_rl.envs import ModelEnv
from risk_rl.envs.spaces import Spaces
from risk_rl.envs.stack import Problem, agreed, horizon_of, tabled_model
from risk_rl.model import Model
from risk_rl.planning.optimality import usual_episodes
from risk_rl.planning.policies import (
    Policy,
    is_table,
    n_arguments,
    observes_earned,
    takes_own_observations,
)
from risk_rl.planning.rollouts import roll_out, totals_of
from risk_rl.stepping.lanes import Lanes
from risk_rl.support.checks import Default, whole_number
from risk_rl.support.horizons import stages_in, steps_in

_EPISODES, _FEWEST_EPISODES, _STEPS = 10_000, 1000, 500_000  # To score a policy on a black box.


def has_tables(lanes: Lanes) -> bool:
    """Whether a table can be learned for it."""
    return lanes.are_finite and bool(lanes.unaltered_model or not lanes.spaces.layout.has_grid)


class Task:
    """A toy-text env's table stands in for it only once it has matched the env's steps."""

    def __init__(
        self, problem: Problem | Lanes, horizon: float | None, discount: float | None
    ) -> None:
        self.lanes = lanes = Lanes.of(problem)
        self.env, base = lanes.env, lanes.env.unwrapped
        self.horizon = horizon_of(lanes.model, horizon, lanes.time_limit, lanes)
        given = agreed(lanes.model, "discount", discount)
        self.discount = next(x for x in (given, lanes.earned_discount, 1.0) if x is not None)
        self.n_stages, self.n_steps = stages_in(self.horizon), steps_in(self.horizon, self.discount)
        self.is_native = lanes.unaltered_model is not None
        self.has_tables = has_tables(lanes)
        # The env's own rules of thumb, by name, which serve as baselines.
        self.rules: dict[str, Policy] = base.rules if isinstance(base, ModelEnv) else {}

    def episodes_for(self, asked: int) -> tuple[int, int]:
        """On a model, and on a black box. By default, slow or endless episodes are fewer."""
        n = whole_number("n_episodes", asked, 2)
        if not isinstance(asked, Default):
            return n, n
        is_quick = self.has_tables and self.horizon < math.inf
        stepped = (
            _EPISODES if is_quick else np.clip(_STEPS // self.n_steps, _FEWEST_EPISODES, _EPISODES)
        )
        return usual_episodes(self.model) if self.model else n, int(stepped)

    @cached_property
    def model(self) -> Model | None:
        """To score policies on in place of the env, or None for a true black box."""
        if self.lanes.model or not self.lanes.is_single:
            return self.lanes.unaltered_model
        with suppress(ValueError, TypeError, LookupError, AttributeError):  # `P` may be anything.
            model, spaces = tabled_model(self.env, self.horizon, self.discount), self.lanes.spaces
            sizes = model.n_states - model.dynamics.has_stand_in, model.n_actions
            return (
                model
                if spaces == Spaces.of_spaces(Discrete(sizes[0]), Discrete(sizes[1]))
                else None
            )
        return None

    def model_for(self, policy: Policy) -> Model | None:
        """None for a policy that must see the env's own observations or masks."""
        is_by_number = is_table(policy) or observes_earned(policy) or n_arguments(policy) > 1
        is_by_number &= not takes_own_observations(policy)
        return self.model if self.is_native or is_by_number else None

    def totals(self, policy: Policy, sizes: tuple[int, int], seed: int) -> np.ndarray:
        """`sizes` is the number of episodes on a model, and on a black box."""
        if model := self.model_for(policy):
            return totals_of(model, policy, sizes[0], seed)
        return roll_out(self.lanes, policy, sizes[1], seed, self.horizon, self.discount)
