"""`StaticAgent`: what a user holds."""

import math
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import ArrayLike

from risk_rl.agents.base import Agent
from risk_rl.agents.black_box import Situation
from risk_rl.agents.static.gathering import note_episode, sweep, try_action
from risk_rl.agents.static.memory import Memory
from risk_rl.archives import Archive
from risk_rl.envs import ObserveEarned
from risk_rl.envs.spaces import Spaces
from risk_rl.envs.stack import Problem
from risk_rl.files import PathLike
from risk_rl.measures import MeanCVaR, RiskMeasure
from risk_rl.model import Model
from risk_rl.model.arguments import initial_chances
from risk_rl.model.columns import Transitions
from risk_rl.model.logs import read_log
from risk_rl.planning.policies import cell_of, locate
from risk_rl.planning.static import StaticPlan
from risk_rl.planning.static.atoms import ATOM
from risk_rl.planning.static.caution import Caution
from risk_rl.planning.static.objectives import Luck, Search, objective_for
from risk_rl.planning.static.table import ENDED, Table
from risk_rl.sampling.mixture import new_draws

if TYPE_CHECKING:
    import pandas as pd

# In standard errors: for choosing an action, and for the value that earlier stages see.
_HOPEFUL, _WARY = (3.0, 0.75), (-1.0, -0.7)


class StaticAgent(Agent):
    """Learns the policy with the best risk measure of the episode's total reward.

    It keeps the outcomes that each (t, state, action) has had, and plans on them. A `Model`, or an
    env made from one, is sampled directly. Any other discrete env is explored through `reset` and
    `step`. The policy depends on what has been earned, so run it under `ObserveEarned`.

    Args:
        env: Also a registered id, or a vector env, which is always a black box.
        risk: Mean, VaR, CVaR, MeanCVaR, Entropic or EVaR.
        horizon, discount: For a black box. By default its time limit, and 1.
        tensorboard_log: A folder; each agent logs to a new subfolder.
        verbose: 1 prints the main scores of each record, and 2 all that is logged.
    """

    NAME, OBJECTIVE = "Static", "static"
    observation_space = StaticPlan.observation_space
    _exploration = 0.05
    _risk: RiskMeasure

    def __init__(
        self,
        env: Problem | Spaces,
        risk: RiskMeasure = MeanCVaR(),  # noqa: B008 (immutable)
        *,
        seed: int | None = None,
        horizon: int | None = None,
        discount: float | None = None,
        tensorboard_log: PathLike | None = None,
        verbose: int = 0,
        **unknown: object,
    ) -> None:
        if isinstance(env, ObserveEarned):
            discount = env.discount if discount is None else discount
        super().__init__(env, risk, seed, horizon, discount, tensorboard_log, verbose, unknown)
        objective_for(risk)
        self._memory, (horizon, n_states, n_actions) = Memory(self.shape), self.shape
        # For a model: its cells, and the draw that the stage under way is meeting.
        self._places = np.argwhere(self.model.dynamics.allowed).copy() if self.model else None
        self._noise = np.zeros(1 + self.model.dynamics.noise_size if self.model else 0)
        # For a black box.
        self._visits = np.zeros((horizon + 1, n_states, n_actions), np.int64)
        self._forbidden, self._next_plan = np.zeros(self.shape, bool), np.zeros(1, np.int64)
        # What is known of how episodes begin and end; the rest is 0, and then learned.
        self._initial, self._terminal = np.zeros(n_states), np.zeros(n_states + 1)
        self._is_sampled = np.array(self.model is not None)
        if self.model:
            self._initial[:] = self.model.initial_distribution
            self._terminal[:-1] = self.model.terminal_reward
        if self._mixture:  # The bulk of the total matters too, so half of the draws stay true.
            self._mixture.cells["theta"] = 1
            self._mixture.cells["theta"][..., 0] = self._mixture.stages["peaks"].shape[1]
        self._guide: tuple | None = None
        self._planned: tuple[int, StaticPlan] | None = None
        self._known = np.zeros(self.shape, bool)  # The cells that the last plan could choose from.

    @classmethod
    def from_transitions(
        cls,
        transitions: Transitions,
        risk: RiskMeasure,
        *,
        horizon: int | None = None,
        n_states: int | None = None,
        n_actions: int | None = None,
        discount: float = 1.0,
        initial_state: int | str | None = None,
    ) -> Self:
        """Learn from a log, as `QBRMAgent.from_transitions` does.

        Episodes start at `initial_state`. By default they start as the log's do: at t = 0, or
        without that column wherever a row does not follow from the one before it.
        """
        log = read_log(transitions, horizon, n_states, n_actions)
        spaces = Spaces.of_layout(log.horizon, log.layout, log.has_labels)
        agent: Self = cls(spaces, risk, horizon=log.horizon, discount=discount)
        if initial_state is None:
            agent._initial[:] = log.starts()
        else:
            start = np.asarray(spaces.state_numbers(initial_state)).item()
            agent._initial[:] = initial_chances(start, None, log.layout.states)
        np.add.at(agent._visits[-1], (log.state, log.action), 1)
        # Stages share their outcomes until they are seen to differ, so the first speaks for all.
        rows = np.zeros(len(log.state), ATOM)
        rows["cell"] = np.ravel_multi_index((log.stages, log.state, log.action), log.shape)
        rows["next_state"] = np.where(log.terminated, ENDED, log.next_state)
        rows["reward"], rows["weight"] = log.reward, log.likelihood_ratio
        agent._memory.settle(rows)
        agent._tally["timesteps"] = len(rows)
        log.warn_of_blind(agent._table(with_recent=True)[0].allowed)
        return agent

    @property
    def plan(self) -> StaticPlan:
        """Its policy now, which `action` and `predict` follow."""
        if not self._planned or self._planned[0] != self.num_timesteps:
            self._planned = self.num_timesteps, self.plan_for(self._risk)
        return self._planned[1]

    def plan_for(self, risk: RiskMeasure) -> StaticPlan:
        """The plan for another objective, from the same experience and with no new step."""
        return self._final_plan(risk, n_points=None)

    def action(self, t: ArrayLike, state: Any, earned: ArrayLike) -> np.ndarray:
        """The action to take. The arguments may be arrays, and `state` a tuple of its parts."""
        cell = locate(self.shape, t, self.spaces.state_numbers(state))
        return self._act(cell, self.plan.numbers(*cell, earned), self._known, None, True)

    def predict(
        self,
        observation: ArrayLike,
        state: object = None,
        episode_start: object = None,
        deterministic: bool = True,
        action_masks: ArrayLike | None = None,
    ) -> tuple[np.ndarray, None]:
        """The action for `ObserveEarned`'s [t, state, earned], or for each row of a batch."""
        t, states, earned = cell_of(self.spaces, self.horizon, observation, 3)
        numbers = self.plan.numbers(t, states, earned)
        return self._act((t, states), numbers, self._known, action_masks, deterministic), None

    def to_frame(self) -> "pd.DataFrame":
        """Its plan's."""
        return self.plan.to_frame()

    def _train(self, model: Model, n_steps: int) -> None:
        assert self._places is not None
        memory, draws = self._memory, new_draws(1, model.dynamics.noise_size, self._mixture)
        draws["ratio"], draws["noise"] = self._noise[0], self._noise[1:]
        with model.dynamics.compiled(
            "sample", "step", *["density"] * bool(self._mixture)
        ) as handle:
            while True:
                room = len(memory.recent) - self.horizon - memory.n_recent
                rows = memory.recent[memory.n_recent :][: min(n_steps, room)]
                position = self.num_timesteps % len(self._places)
                drawing = self._places, position, self._rngs[0], draws
                sweep(handle, self._mixture, *drawing, rows, model.n_actions)
                memory.n_recent, n_steps = memory.n_recent + len(rows), n_steps - len(rows)
                self._tally["timesteps"] += len(rows)
                self._noise[:] = *draws["ratio"], *draws["noise"][0]
                if len(rows) == room:
                    memory.settle()
                if not n_steps:
                    return

    def _choose(self, here: Situation) -> int:
        t, state, earned, allowed, _, explores = here
        guide = self._guide or self._plan_to_explore()
        seen = self._visits, self._forbidden
        return try_action(t, state, earned, allowed, explores, guide, *seen)

    def _learn_episode(self, steps: np.ndarray) -> None:
        memory, now = self._memory, self.num_timesteps
        memory.n_recent += note_episode(steps, memory.recent[memory.n_recent :], *self.shape[1:])
        is_full = memory.n_recent > len(memory.recent) - self.horizon
        if len(steps) and (is_full or now >= self._next_plan[0]):
            memory.settle()
            _, known = self._plan_to_explore()
            # Plan again when the experience has grown by 4%, or by up to 25% if planning is dear.
            cost = 500 + known.size / 20
            self._next_plan[0] = now + np.clip(cost, 0.04 * now, 0.25 * now + 20)

    def _plan_to_explore(self) -> tuple:
        """From the settled outcomes alone, so that a loaded agent finds the same one."""
        table, span = self._table(with_recent=False)
        search = Search(table, Caution(*_HOPEFUL, span or 1.0), 128)
        self._guide = objective_for(self._risk).policies(search)[0], table.allowed
        return self._guide

    def _final_plan(self, risk: RiskMeasure, n_points: int | None) -> StaticPlan:
        table, span = self._table(with_recent=True)
        permitted = np.broadcast_to(self._feasible, self.shape) & ~self._forbidden
        allowed = table.allowed & permitted
        allowed |= table.allowed & ~allowed.any(axis=2, keepdims=True) & self._feasible
        self._known = allowed
        # A model's cells meet the same draws, so their errors cancel where actions are compared.
        caution = Caution() if self._is_sampled else Caution(*_WARY, span)
        table = table._replace(allowed=allowed)
        objective = objective_for(risk)
        policy = objective.policies(Search(table, caution, n_points))[0]
        # Where nothing was tried, any action that may be taken will have to do.
        tries = self._visits[-1] + self._visits[-1].sum(axis=0) / (1 + 2 * self._visits[-1].sum())
        seen = permitted * (1 + ~self._forbidden.any(axis=0) + tries)
        blind = ~allowed.any(axis=2)
        policy.actions[policy.starts[:-1][blind.ravel()]] = seen.argmax(axis=2)[blind]
        value = objective.on_table(table, policy, Luck(0, 0))
        return StaticPlan(risk, policy, self.spaces, self.discount, value)

    def _table(self, with_recent: bool) -> tuple[Table, float]:
        table, span = self._memory.table(with_recent, bool(self._is_sampled))
        initial = self._initial if self._initial.any() else table.initial
        table = table._replace(terminal_reward=self._terminal, discount=self.discount)
        return table._replace(initial=initial), span

    def _policy_to_log(self) -> StaticPlan:
        return self._final_plan(self._risk, n_points=256)

    def _arrays(self) -> dict[str, np.ndarray]:
        names = "noise visits forbidden next_plan initial terminal is_sampled"
        own = {name: getattr(self, f"_{name}") for name in names.split()}
        return super()._arrays() | self._memory.arrays() | own

    def _restore(self, archive: Archive) -> None:
        self._memory.restore(archive)
        if self.env is None:
            self._noise = np.zeros(len(archive.arrays["noise"]))
        super()._restore(archive)
        if self.model:  # It may start elsewhere, and the outcomes still hold.
            self._initial[:] = self.model.initial_distribution
        if not (
            self._initial.min() >= 0 and math.isfinite(self._initial.sum() + self._terminal.sum())
        ):
            raise ValueError("its start or its terminal rewards are impossible")
