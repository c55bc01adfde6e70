"""What a policy needs to know of its env."""

import copy
from dataclasses import dataclass
from typing import Any, Self

import gymnasium as gym
import numpy as np

from risk_rl.agents.deep.encoding import envs_actions, features_of, record_of, space_of
from risk_rl.envs.feasible import nearest_feasible
from risk_rl.model import Model
from risk_rl.stepping.lanes import Lanes
from risk_rl.support.files import Record


@dataclass(frozen=True)
class Setting:
    observation_space: gym.Space
    action_space: gym.Space
    horizon: int
    discount: float
    state_sizes: tuple[int, ...]  # Where an observation is [t, the number of a state in parts].
    model: Model | None  # If that is all there is to the env.

    @classmethod
    def of(cls, lanes: Lanes, horizon: int, discount: float) -> Self:
        model = lanes.unaltered_model
        sizes = model.layout.states.sizes if model and not model.real else ()
        return cls(lanes.observation_space, lanes.action_space, horizon, discount, sizes, model)

    @classmethod
    def read(cls, saved: Record) -> Self:
        seen, actions = map(space_of, saved["spaces"])
        sizes = tuple(saved["state_sizes"])
        return cls(seen, actions, saved["horizon"], saved["discount"], sizes, None)

    def saved(self) -> Record:
        return {
            "spaces": [record_of(self.observation_space), record_of(self.action_space)],
            "horizon": self.horizon,
            "discount": self.discount,
            "state_sizes": self.state_sizes,
        }

    def require_same_spaces(self, other: "Setting") -> None:
        own, theirs = ((x.observation_space, x.action_space) for x in (self, other))
        if own != theirs:
            raise ValueError(f"the file has the spaces {own}, and the env has {theirs}")

    @property
    def any_observation(self) -> Any:
        """A copy is sampled, so that the user's own draws from the space stay as they are."""
        return copy.deepcopy(self.observation_space).sample()

    def inputs(self, t: Any, observations: Any, surplus: Any) -> np.ndarray:
        """Of the network. `surplus` is what the episode is set to earn, less its target."""
        space = self.observation_space
        if self.state_sizes:
            space = gym.spaces.MultiDiscrete(list(self.state_sizes))
            numbers = np.asarray(observations, np.int64)[:, 1]
            observations = np.column_stack(np.unravel_index(numbers, self.state_sizes))
        features = features_of(space, observations)
        inputs = np.empty((len(features), features.shape[1] + 2))
        inputs[:, :-2], inputs[:, -2], inputs[:, -1] = features, t, surplus
        if not np.isfinite(inputs).all():
            raise ValueError("an observation and what is earned must be finite, not NaN or inf")
        return inputs

    def actions(self, chosen: np.ndarray, observations: Any) -> np.ndarray:
        """The env's own, for those that the network has chosen."""
        actions = envs_actions(self.action_space, chosen)
        if self.model is None:
            return actions
        return nearest_feasible(
            self.model, np.asarray(observations, self.observation_space.dtype), actions
        )
