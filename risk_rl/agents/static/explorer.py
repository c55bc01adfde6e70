"""The static learner in a black box: what each episode is for, and what it leaves behind."""

from collections.abc import Callable

import numpy as np

from risk_rl.agents.black_box import Situation
from risk_rl.agents.static.buffer import Buffer, Contents
from risk_rl.agents.static.experience import Experience
from risk_rl.agents.static.gathering import note_episode
from risk_rl.agents.static.guides import Guide, Guides, guided_action, trial_action
from risk_rl.agents.static.trials import Trials
from risk_rl.planning.static.floors.trades import Trade
from risk_rl.planning.static.objectives import Objective, objective_for

_FIRST_TRIAL_ROLE = len(Guide)  # An episode's role is a guide, or this plus its part in a trial.
Recall = Callable[[Contents], Experience]  # Adds what the agent knows beside the buffer.


class Explorer:
    """`n_lanes` episodes may be under way at once."""

    def __init__(
        self,
        buffer: Buffer,
        shape: tuple[int, int, int],
        objective: Objective,
        n_lanes: int,
        trade: Trade | None,
    ) -> None:
        horizon, n_states, n_actions = shape
        self._buffer = buffer
        self._objective = objective_for(trade.stand_in) if trade else objective
        self.visits = np.zeros((horizon + 1, n_states, n_actions), np.int64)  # Last: all stages.
        self.forbidden = np.zeros(shape, bool)  # Seen to be masked.
        self.trials = Trials(objective, horizon * n_lanes, trade)
        self._guides: Guides | None = None
        # The timesteps at which the guides were made, and at which they expire.
        self._guided_at = np.zeros(1, np.int64)
        self._next_plan = np.zeros(1, np.int64)

    def next_role(self, now: int, n_episodes: int, recall: Recall, rng: np.random.Generator) -> int:
        part = self.trials.next_part(now, n_episodes, lambda: recall(self._buffer.everything()))
        if part is None:
            return int(self.guides(recall).pick(rng.random()))
        return _FIRST_TRIAL_ROLE + part

    def has_role(self, role: int) -> bool:
        return role in list(Guide) or role - _FIRST_TRIAL_ROLE in self.trials.policies

    def choose(self, here: Situation, recall: Recall) -> int:
        t, state, earned, allowed, _, explores, role = here
        seen = self.visits, self.forbidden
        if role >= _FIRST_TRIAL_ROLE:
            policy = self.trials.policies[role - _FIRST_TRIAL_ROLE]
            return trial_action(policy, t, state, earned, allowed, *seen)
        policy, known = self.guides(recall).directions(role)
        return guided_action(policy, known, t, state, earned, allowed, explores, *seen)

    def learn(
        self, steps: np.ndarray, role: int, now: int, discount: float, recall: Recall
    ) -> None:
        buffer = self._buffer
        free_rows = buffer.recent[buffer.n_recent :]
        buffer.n_recent += note_episode(steps, free_rows, *self.forbidden.shape[1:])
        if role >= _FIRST_TRIAL_ROLE:
            *_, rewards, ratios = steps.T
            total = rewards @ discount ** np.arange(len(steps))
            self.trials.record(role - _FIRST_TRIAL_ROLE, total, ratios.prod())
        if len(steps) and (buffer.room < 0 or now >= self._next_plan[0]):
            buffer.settle()
            self._guides = None
            self._guided_at[0] = now
            self._next_plan[0] = now + self.guides(recall).lifetime

    def guides(self, recall: Recall) -> Guides:
        """From the settled outcomes alone, so that a loaded agent finds the same ones."""
        if self._guides is None:
            experience = recall(self._buffer.settled)
            self._guides = Guides(experience, self._objective, int(self._guided_at[0]))
        return self._guides

    def arrays(self) -> dict[str, np.ndarray]:
        """Views, to save or to fill. The trials' arrays vary in size, and are kept apart."""
        return {
            "visits": self.visits,
            "forbidden": self.forbidden,
            "guided_at": self._guided_at,
            "next_plan": self._next_plan,
        }
