"""`Lanes`: whatever env a user gives becomes this, once, at the door."""

import copy
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cached_property
from typing import Any, Self

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec

from risk_rl.envs import ModelVectorEnv
from risk_rl.envs.faces import face_of
from risk_rl.envs.feasible import nearest_in_mask
from risk_rl.envs.model_env import Info
from risk_rl.envs.spaces import Observation, Spaces
from risk_rl.envs.stack import Problem, alterations, env_of, is_recorder, model_under, time_limit
from risk_rl.model import Model
from risk_rl.stepping.drivers import Driver, Move, Single, Start, driver_for

# What is said where a library tries to take a reward that is an array for a number.
_SIGNS_OF_A_VECTOR = ("with a sequence", "converted to Python scalars", "for +=: 'float'")
_NUMBERS = (int, float, np.integer, np.floating)
_ONE_REWARD = "a reward must be one number; combine its parts with a wrapper on each env"


class Lanes:
    """Episodes in n lanes, in lockstep. Only all lanes together can be reset.

    Attributes:
        env: What the user gave, with a `Model` or an id made into its env.
        model: The `Model` at the bottom, whatever stands over it.
        alterations: The names of what may make the env differ from that model.
        earned_discount: That of an `ObserveEarned` anywhere in the stack, or None without one.
    """

    def __init__(self, problem: Problem) -> None:
        self.env = env_of(problem)
        self._driver = driver = driver_for(self.env)
        self.n, (self.observation_space, self.action_space) = driver.n_lanes, driver.spaces
        self.is_single = isinstance(driver, Single)
        _refuse_drifting_rewards(driver)
        _refuse_reshaped_rewards(driver)
        if self.is_single:
            self.model, self.time_limit = model_under(self.env), time_limit(self.env)
            self.alterations = alterations(self.env)
        else:
            self.model, self.time_limit = _model_in(driver), _time_limit_in(driver)
            self.alterations = [type(self.env).__name__]
        self._earned = next(iter(driver.ask("earned_view")), None)
        self.earned_discount = self._earned and self._earned.discount
        self._has_mask_method = driver.has("action_masks")
        self.n_resets = 0
        self._infos: list[Info] = []  # The latest of each lane.
        self._asked_masks: list[Any] = []  # Since the last step.

    @classmethod
    def of(cls, problem: "Problem | Lanes") -> "Lanes":
        return problem if isinstance(problem, Lanes) else cls(problem)

    @property
    def unaltered_model(self) -> Model | None:
        return None if self.alterations else self.model

    @property
    def spec(self) -> EnvSpec | None:
        """Of the env at the bottom, if that is in this process and was made from an id."""
        inside = self.env if self.is_single else vars(self.env.unwrapped).get("envs", [None])[0]
        return inside and inside.unwrapped.spec

    @cached_property
    def spaces(self) -> Spaces:
        """For tables, under any `ObserveEarned`. It raises a ValueError if they are not finite."""
        seen = self.observation_space
        if self._earned and seen != self._earned.outer:
            raise ValueError(
                "a wrapper changes the observations of ObserveEarned, so the state cannot be read "
                "from them; put that wrapper inside ObserveEarned"
            )
        return Spaces.of_spaces(
            self._earned.inner if self._earned else seen, self.action_space, self.model
        )

    @cached_property
    def are_finite(self) -> bool:
        with suppress(ValueError):
            return bool(self.spaces)
        return False

    def state_of(self, observation: Observation) -> int:
        """Its number in `spaces`."""
        if self._earned:
            return int(self.spaces.from_sorted(int(observation[1])))
        return self.spaces.state_of(observation)

    def without_earned(self, lane: int, observation: Observation) -> Observation:
        """The lane's latest observation, as it was before any `ObserveEarned`."""
        return self._driver.ask("inner_observation")[lane] if self._earned else observation

    def reset(self, seed: int) -> list[Start]:
        starts = self._driver.reset(seed)
        self.n_resets += 1
        self._infos, self._asked_masks = [info for _, info in starts], []
        return starts

    def step(self, actions: list[Any]) -> list[Move]:
        """A lane whose action is None takes one that is allowed. Rewards become floats."""
        if not self.is_single:
            actions = [self._for_batch(lane, action) for lane, action in enumerate(actions)]
        try:
            moves = self._driver.step(actions)
        except (TypeError, ValueError) as error:
            if any(sign in str(error) for sign in _SIGNS_OF_A_VECTOR):
                raise ValueError(f"{error} (if the reward is to blame: {_ONE_REWARD})") from error
            raise
        self._asked_masks = []
        for lane, (step, start) in enumerate(moves):
            self._infos[lane] = (start or step or ({},))[-1]
            if step and type(step[1]) is not float:
                moves[lane] = Move((step[0], _one_number(step[1]), *step[2:]), start)
        return moves

    def mask(self, lane: int) -> Any:
        """For its next action, in the env's own form, or None."""
        if (mask := self._infos[lane].get("action_mask")) is not None or not self._has_mask_method:
            return mask
        self._asked_masks = self._asked_masks or self._driver.call("action_masks")
        return self._asked_masks[lane]

    def allowed(self, lane: int) -> np.ndarray:
        """`mask`, as a boolean for each action's number."""
        return self._action_spaces.allowed_by(self.mask(lane))

    def nearest_allowed(self, lane: int, action: Any) -> Any:
        """For a learner that knows no masks."""
        return nearest_in_mask(self.action_space, action, self.mask(lane))

    @contextmanager
    def true_distribution(self) -> Iterator[None]:
        """Switch off risk-directed sampling, wherever it stands."""
        was_on = self._driver.has("fresh_mixture") and all(self._driver.ask("is_on"))
        if was_on:
            self._driver.call("set_wrapper_attr", "is_on", False)
        try:
            yield
        finally:
            if was_on:
                self._driver.call("set_wrapper_attr", "is_on", True)

    def unrecorded(self) -> Self:
        """Without the monitors on the outside, which are there to record training."""
        env = self.env
        while is_recorder(env):
            env = vars(env).get("venv") or env.env
        return self if env is self.env else type(self)(env)

    def shares_env_with(self, other: "Lanes") -> bool:
        return not self.bases.isdisjoint(other.bases)

    def __str__(self) -> str:
        return str(self.env) if self.is_single else f"<{type(self.env).__name__} of {self.n} envs>"

    @cached_property
    def _action_spaces(self) -> Spaces:
        return Spaces.of_actions(self.action_space)

    @cached_property
    def _any_actions(self) -> gym.Space:
        """A copy, so that the user's own draws from the space stay as they are."""
        space = copy.deepcopy(self.action_space)
        space.seed(0)
        return space

    def _for_batch(self, lane: int, action: Any) -> Any:
        """A model's single env takes an action in several forms, and a batch in only one."""
        if action is None:
            with suppress(ValueError):  # Its actions cannot be listed, so a mask says nothing.
                if self.mask(lane) is not None:
                    return self._action_spaces.action_of(self.allowed(lane).argmax())
            return self._any_actions.sample()
        if isinstance(action, np.ndarray) and action.shape == self.action_space.shape:
            return action
        is_in_parts = isinstance(action, tuple | dict)
        if self.model and (self.model.real or is_in_parts) and self._has_models_actions:
            actions = self.model.layout.coordinates[1]
            return actions.for_env(actions.chosen(action, ()))
        return action

    @cached_property
    def _has_models_actions(self) -> bool:
        return self.model is not None and self.action_space == face_of(self.model).action_space

    @property
    def bases(self) -> set[int]:
        """The identities of the envs at the bottom."""
        inside = vars(self.env.unwrapped).get("envs", []) if not self.is_single else []
        return {id(env.unwrapped) for env in (self.env, *inside)}


def _one_number(reward: Any) -> float:
    if isinstance(reward, _NUMBERS):  # The usual case, kept quick.
        return float(reward)
    with suppress(TypeError, ValueError):
        return float(np.asarray(reward).item())
    raise ValueError(f"the env gave the reward {reward!r}, and {_ONE_REWARD}")


def _refuse_drifting_rewards(driver: Driver) -> None:
    """Gymnasium's normalizers and stable-baselines3's are known by their running statistics."""
    in_a_lane = not isinstance(driver, Single) and any(
        driver.call("has_wrapper_attr", "return_rms")
    )
    names = ["NormalizeReward"] if in_a_lane else []
    for layer in driver.outer_layers():
        own = vars(layer)
        is_gymnasiums = "return_rms" in own and layer.update_running_mean
        if is_gymnasiums or (own.get("norm_reward") and own.get("training")):
            names.append(type(layer).__name__)
    if names:
        raise ValueError(
            f"{names[0]} rescales rewards as it goes, which changes what is risky; remove it, "
            "since the agents cope with rewards of any size"
        )


def _refuse_reshaped_rewards(driver: Driver) -> None:
    if driver.has("reshaped_for") or any("reshaped_for" in vars(x) for x in driver.outer_layers()):
        raise ValueError(
            "RiskAverse reshapes rewards for another library's learner; give the env without it, "
            "and score that learner as wrapper.policy_of(learner)"
        )


def _model_in(driver: Driver) -> Model | None:
    if isinstance(base := driver.env.unwrapped, ModelVectorEnv):
        return base.model
    models = driver.ask("model") if driver.has("state_name") else []
    return models[0] if models and isinstance(models[0], Model) else None


def _time_limit_in(driver: Driver) -> int | None:
    """The longest of the lanes', so that none is cut short."""
    own = vars(driver.env.unwrapped).get("max_episode_steps")
    return max(driver.ask("_max_episode_steps"), default=own)
