"""Any policy, as something that acts in an env's lanes."""

import math
from types import SimpleNamespace
from typing import Any

import numpy as np

from risk_rl.envs.faces import face_of
from risk_rl.envs.feasible import nearest_feasible
from risk_rl.envs.spaces import Observation
from risk_rl.model import Model
from risk_rl.planning.episodes import Chooser
from risk_rl.planning.grids.acting import GridPolicy
from risk_rl.planning.grids.choosers import grid_policy_of
from risk_rl.planning.plan import plan_of
from risk_rl.planning.policies import (
    Policy,
    accepts,
    earned_space,
    goes_on,
    is_table,
    n_arguments,
    observes_earned,
    takes_own_observations,
)
from risk_rl.planning.renumbering import thresholds_for
from risk_rl.planning.thresholds import ThresholdPolicy, action_at
from risk_rl.stepping.lanes import Lanes
from risk_rl.stepping.waves import Actor, LaneActor, lane_by_lane


def actor_for(lanes: Lanes, policy: Any) -> tuple[Actor, float | None]:
    """Also the policy's own horizon, if it has one."""
    if takes_own_observations(policy):
        return _on_own_observations(lanes, policy), getattr(policy, "horizon", None)
    if not (is_table(policy) or plan_of(policy)):
        return lane_by_lane(_Asking(lanes, policy).act), None
    if lanes.model and lanes.model.real and not lanes.are_finite:
        raise ValueError(
            f"{', '.join(lanes.alterations)} changes the env's observations or actions, and a plan "
            "takes and gives the Model's own; remove that, or pass a function that translates"
        )
    if lanes.spaces.layout.has_grid:
        assert lanes.model
        on_grid = grid_policy_of(lanes.model, policy)
        assert on_grid
        return lane_by_lane(_on_grid(lanes, on_grid)), _horizon_of(
            policy, on_grid.thresholds, lanes
        )
    thresholds = thresholds_for(policy, lanes.spaces)
    table = thresholds.first_actions.tolist() if thresholds.ignores_earnings else None
    actions, heeds_masks = lanes.spaces.all_actions, getattr(policy, "HEEDS_MASKS", False)

    def look_up(lane: int, t: int, observation: Observation, earned: float) -> object:
        state = lanes.state_of(observation)
        action = (
            table[min(t, len(table) - 1)][state]
            if table
            else action_at(thresholds, t, state, earned)
        )
        if heeds_masks and not (allowed := lanes.allowed(lane))[action]:
            action = allowed.argmax()  # As an agent's predict does, given its masks.
        return actions[action]

    return lane_by_lane(look_up), _horizon_of(policy, thresholds, lanes)


def _horizon_of(policy: Any, thresholds: ThresholdPolicy, lanes: Lanes) -> float:
    n_stages = thresholds.shape[0]
    is_stationary = n_stages == 1 and lanes.model and lanes.model.is_endless
    return math.inf if goes_on(policy) or is_stationary else n_stages


def as_stepped_by_hand(lanes: Lanes, policy: Any) -> Policy:
    """A model's own episodes skip `ObserveEarned`, so mark a policy that would be under it."""
    is_undecided = not (is_table(policy) or hasattr(policy, "observation_space"))
    is_undecided &= not takes_own_observations(policy)
    if lanes.earned_discount is None or not is_undecided or n_arguments(policy) > 1:
        return policy
    space = earned_space(lanes.model.layout if lanes.model else None)
    if hasattr(policy, "predict"):
        return SimpleNamespace(predict=policy.predict, observation_space=space)

    def of_observation(observation: np.ndarray) -> object:
        return policy(observation)

    vars(of_observation).update(observation_space=space)
    return of_observation


def chooser_by_observations(model: Model, policy: Any) -> Chooser:
    """`_on_own_observations`, for all of a model's episodes at once."""
    face = face_of(model)

    def choose(t: int, states: np.ndarray, earned: np.ndarray) -> np.ndarray:
        observations = face.observe(model.stage_at(t), states)
        actions = nearest_feasible(model, observations, policy.act_on(t, observations, earned))
        return model.layout.coordinates[1].chosen(actions, earned.shape) if model.real else actions

    return choose


def _on_own_observations(lanes: Lanes, policy: Any) -> Actor:
    def act(t: int, running: dict[int, Observation], earned: list[float]) -> list[object]:
        observations = [lanes.without_earned(lane, seen) for lane, seen in running.items()]
        actions = policy.act_on(t, observations, np.array([earned[lane] for lane in running]))
        each = actions.tolist() if getattr(actions, "ndim", 0) == 1 else actions
        return [*map(lanes.nearest_allowed, running, each)]

    return act


def _on_grid(lanes: Lanes, policy: GridPolicy) -> LaneActor:
    n_parts = len(policy.layout.coordinates[0])

    def act(lane: int, t: int, observation: Observation, earned: float) -> object:
        return policy.predict([t, *observation[1 : 1 + n_parts], earned], has_earned=True)

    return act


class _Asking:
    """A function, or anything with `predict`. It sees what it would see if stepped by hand."""

    def __init__(self, lanes: Lanes, policy: Any) -> None:
        self._lanes, self._policy, self._n_arguments = lanes, policy, n_arguments(policy)
        layout = lanes.model.layout if lanes.model else None
        is_other = lanes.observation_space.shape != earned_space(layout).shape
        lacks_earned = is_other or lanes.observation_space.dtype != np.float64
        self._adds_earned = lacks_earned and observes_earned(policy, layout)
        self._has_time = lanes.are_finite and lanes.spaces.has_time
        keywords = () if self._n_arguments else ("state", "episode_start", "action_masks")
        self._keywords = [keyword for keyword in keywords if accepts(policy, keyword)]
        self._memories: list[object] = [None] * lanes.n

    def act(self, lane: int, t: int, observation: Observation, earned: float) -> object:
        if self._n_arguments > 1:
            return self._policy(*(t, self._state(lane, observation), earned)[: self._n_arguments])
        if self._adds_earned:
            observation = np.array([t, *self._lanes.spaces.earned_entries(observation), earned])
        if self._n_arguments:
            return self._policy(observation)
        known = {"state": self._memories[lane] if t else None, "episode_start": np.array([t == 0])}
        options = {
            key: known[key] if key in known else self._lanes.mask(lane) for key in self._keywords
        }
        action, self._memories[lane] = self._policy.predict(
            observation, deterministic=True, **options
        )
        if not isinstance(action, np.ndarray) or action.dtype.kind != "i":
            return action
        return action.astype(self._lanes.action_space.dtype) if action.ndim else action.item()

    def _state(self, lane: int, observation: Observation) -> object:
        """As a model's functions take it, or else as the env shows it."""
        if not self._has_time:
            return self._lanes.without_earned(lane, observation)
        layout = self._lanes.spaces.layout
        if layout.has_grid:
            states = layout.coordinates[0]
            return states.member(observation[1 : 1 + len(states)])
        return layout.states.split(int(observation[1]))
