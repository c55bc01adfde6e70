"""Rolling a policy out on a black box, one `step` at a time."""

import copy
import random
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from types import SimpleNamespace
from typing import Any

import gymnasium as gym
import numpy as np

from risk_rl.checks import number_in, whole_number
from risk_rl.envs import ObserveEarned
from risk_rl.envs.model_env import Env, Info
from risk_rl.envs.spaces import Masks, Observation, Spaces
from risk_rl.envs.stack import model_under, sampler_of
from risk_rl.measures import CVaR, Mean, RiskMeasure
from risk_rl.measures.measures import Risk
from risk_rl.planning.plan import plan_of
from risk_rl.planning.policies import (
    Policy,
    accepts,
    checked_table,
    is_table,
    n_arguments,
    observes_earned,
)

Actor = Callable[[int, Observation, float, Info], object]  # From t, observation, earned and info.
_ENDLESS = 100_000  # Steps.


class WeightedError(ValueError):
    """The env does not draw from the true distribution."""


def roll_out(
    env: Env,
    policy: Policy,
    n: int,
    seed: int,
    horizon: int | None,
    discount: float | None,
    n_steps: float = np.inf,
) -> np.ndarray:
    """The total discounted reward of each of n episodes, or of as many as take about `n_steps`.

    An agent's own env is left as it was.
    """
    is_own = getattr(getattr(policy, "env", None), "unwrapped", None) is env.unwrapped
    with global_draws_undone() if is_own else nullcontext():
        env, heeds_masks = copy_of(env) if is_own else env, getattr(policy, "HEEDS_MASKS", False)
        return _totals(env, policy, n, seed, horizon, discount, n_steps, heeds_masks)


class Trial:
    """Scores a learner's policies on its own black box, in about `n_steps` steps each.

    It steps a copy where it can have one. An env with likelihood ratios of its own gets no scores.
    """

    def __init__(
        self, env: Env, horizon: int, discount: float, alpha: float, risk: Risk | None, n_steps: int
    ) -> None:
        self._env, self._limits = copy_of(env), (horizon, discount, n_steps)
        self.has_copy = self._env is not env
        self._measures: dict[str, RiskMeasure] = {"mean": Mean(), "static_cvar": CVaR(alpha)}
        self._measures |= {"static_value": risk} if isinstance(risk, RiskMeasure) else {}

    def scores(self, policy: Policy) -> dict[str, float]:
        with global_draws_undone(), suppress(WeightedError):
            totals = _totals(self._env, policy, 2000, 0, *self._limits, heeds_masks=True)
            return {name: measure(totals) for name, measure in self._measures.items()}
        return {}


def copy_of(env: Env) -> Env:
    """The same problem, to step apart; or the env itself if it allows no copy."""
    if not isinstance(env.unwrapped, gym.utils.EzPickle):  # Its copy is made anew, so may differ.
        with suppress(Exception):  # It holds something like an open file.
            return copy.deepcopy(env)
    return env


@contextmanager
def global_draws_undone() -> Iterator[None]:
    """An env may draw from the global generators, and training must not notice."""
    states = np.random.get_state(), random.getstate()
    try:
        yield
    finally:
        np.random.set_state(states[0])
        random.setstate(states[1])


@contextmanager
def true_distribution(env: Env) -> Iterator[None]:
    sampler = sampler_of(env) or SimpleNamespace()
    was_on, sampler.is_on = getattr(sampler, "is_on", True), False
    try:
        yield
    finally:
        sampler.is_on = was_on


def _totals(
    env: Env,
    policy: Any,
    n: int,
    seed: int,
    horizon: int | None,
    discount: float | None,
    n_steps: float,
    heeds_masks: bool,
) -> np.ndarray:
    known = (
        discount,
        *(getattr(x, "discount", None) for x in (model_under(env), policy, env)),
        1.0,
    )
    discount = number_in("discount", next(x for x in known if x is not None), "[0, 1]")
    is_wrapped = isinstance(env, ObserveEarned)
    env = env.env if isinstance(env, ObserveEarned) else env
    act, own_horizon = _actor(env, policy, is_wrapped, heeds_masks)
    horizon = (
        own_horizon
        if horizon is None
        else whole_number("horizon", horizon, 1, own_horizon or np.inf)
    )
    totals = np.zeros(n)
    with true_distribution(env):
        for i, episode_seed in enumerate(
            np.random.default_rng([seed, 2]).integers(2**31, 2**62, n).tolist()
        ):
            (observation, info), earned = env.reset(seed=episode_seed), 0.0
            for t in range(horizon or _ENDLESS):
                observation, reward, terminated, truncated, info = env.step(
                    act(t, observation, earned, info)
                )
                earned += discount**t * float(reward)
                if info.get("likelihood_ratio", 1) != 1:
                    raise WeightedError(
                        f"{env} gives likelihood ratios, so its episodes are not true ones; score "
                        "the policy on an env that draws from the true distribution"
                    )
                if terminated or truncated:
                    break
            if not (horizon or terminated or truncated):
                raise ValueError(
                    f"an episode of {env} went on for {_ENDLESS:,} steps; pass horizon=..."
                )
            totals[i] = number_in("an episode's total reward", earned)
            if (n_steps := n_steps - t - 1) <= 0 and i >= 9:
                return totals[: i + 1]
    return totals


def _actor(env: Env, policy: Any, is_wrapped: bool, heeds_masks: bool) -> tuple[Actor, int | None]:
    """Also the policy's own horizon, if it has one."""
    spaces, plan = Spaces.of(env), plan_of(policy)
    masks, state_of = Masks(env, spaces), spaces.state_of
    if plan or is_table(policy):
        horizon = plan.shape[0] if plan else len(np.atleast_1d(getattr(policy, "policy", policy)))
        if plan:
            plan.require_shape(horizon, spaces.n_states, False)
        table = None if plan else checked_table(policy, (horizon, spaces.n_states)).tolist()
        if table and not {*np.ravel(table).tolist()} <= {*range(spaces.n_actions)}:
            raise ValueError(f"a table's actions must be numbered from 0 to {spaces.n_actions - 1}")
        actions = spaces.action_of(np.arange(spaces.n_actions))

        def look_up(t: int, observation: Observation, earned: float, info: Info) -> object:
            state = state_of(observation)
            action = table[t][state] if table else plan.number(t, state, earned)  # type: ignore[union-attr]
            if heeds_masks and not (allowed := masks.allowed(info))[action]:
                action = allowed.argmax()  # As an agent's predict does, given its masks.
            return actions[action]

        return look_up, horizon

    n_needed, memory = n_arguments(policy), None
    has_earned = n_needed < 2 and (is_wrapped or observes_earned(policy))
    wanted = [
        key
        for key in ("state", "episode_start", "action_masks")
        if not n_needed and accepts(policy, key)
    ]

    def ask(t: int, observation: Observation, earned: float, info: Info) -> object:
        nonlocal memory
        if n_needed > 1:
            state = (
                spaces.layout.states.split(int(observation[1])) if spaces.has_time else observation
            )
            return policy(*(t, state, earned)[:n_needed])
        seen = np.array([t, state_of(observation), earned]) if has_earned else observation
        if n_needed:
            return policy(seen)
        known = {"state": memory if t else None, "episode_start": np.array([t == 0])}
        options = {key: known[key] if key in known else masks.given(info) for key in wanted}
        action, memory = policy.predict(seen, deterministic=True, **options)
        if not isinstance(action, np.ndarray) or action.dtype.kind != "i":
            return action
        return action.astype(env.action_space.dtype) if action.ndim else action.item()

    return ask, None
