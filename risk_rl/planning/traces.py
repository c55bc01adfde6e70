"""The steps of some episodes of a policy, to show where it goes and what it does there."""

from collections.abc import Sequence
from itertools import islice
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from risk_rl.model import Model
from risk_rl.model.parts import Layout
from risk_rl.planning.actors import actor_for
from risk_rl.planning.policies import Policy
from risk_rl.planning.rollouts import chooser_of, episodes
from risk_rl.stepping.lanes import Lanes
from risk_rl.stepping.waves import global_draws_undone, step_episodes
from risk_rl.support.horizons import steps_in

_EPISODES, _FEWEST_EPISODES = 4000, 20
_STEPS, _STEPS_BY_HAND = 60_000, 3000
_SHOWN_UNTIL, _MOST_SHOWN = 0.25, 100  # The discount at which an endless episode stops; its steps.


class Trace(NamedTuple):
    """A row for each step. States and actions are numbers where they are finite, and else rows."""

    t: np.ndarray
    states: np.ndarray
    earned: np.ndarray  # Before the step.
    actions: list[np.ndarray]  # Of the policy that was followed, and then of each that was asked.
    layout: Layout | None


def steps_shown(horizon: float, discount: float) -> int:
    n_steps = steps_in(horizon, discount, _SHOWN_UNTIL)
    return min(n_steps, _MOST_SHOWN) if horizon == np.inf else n_steps


def trace_on(model: Model, policies: Sequence[Policy], masks_from: Model | None = None) -> Trace:
    n_steps = steps_shown(model.horizon, model.discount)
    n = int(np.clip(_STEPS // n_steps, _FEWEST_EPISODES, _EPISODES))
    choosers = [chooser_of(masks_from or model, policy) for policy in policies[1:]]
    earned, rows = np.zeros(n), []
    stages = islice(episodes(model, policies[0], n, 0, masks_from), n_steps)
    for t, (states, actions, later) in enumerate(stages):
        others = (choose(t, states, earned) for choose in choosers)
        rows.append((np.full(n, t), states, earned, actions, *others))
        earned = later
    columns = [*map(np.concatenate, zip(*rows, strict=True))]
    if model.dynamics.has_stand_in:
        columns = [column[columns[1] < model.n_states - 1] for column in columns]
    return Trace(columns[0], columns[1], columns[2], columns[3:], model.layout)


def trace_by_hand(
    lanes: Lanes, policies: Sequence[Policy], horizon: float, discount: float
) -> Trace:
    actors, rows = [actor_for(lanes, policy)[0] for policy in policies], []
    layout = lanes.spaces.layout if lanes.are_finite else None
    is_numbered = bool(layout and not layout.has_grid)

    def state_in(lane: int, observation: Any) -> Any:
        if is_numbered:
            return lanes.state_of(observation)
        if layout:
            return observation[1 : 1 + len(layout.coordinates[0])]
        return gym.spaces.flatten(lanes.observation_space, observation)

    def act(t: int, running: dict[int, Any], earned: list[float]) -> list[object]:
        chosen = [list(actor(t, running, earned)) for actor in actors]
        for (lane, observation), *actions in zip(running.items(), *chosen, strict=True):
            rows.append((t, state_in(lane, observation), earned[lane], *map(np.ravel, actions)))
        return chosen[0]

    with global_draws_undone():
        n_steps = steps_shown(horizon, discount)
        step_episodes(lanes, act, _EPISODES, 0, n_steps, discount, _STEPS_BY_HAND)
    for policy in policies:
        getattr(policy, "note_env_used", lambda: None)()
    t, states, earned, *actions = map(np.array, zip(*rows, strict=True))
    return Trace(t, states, earned, actions, layout)
