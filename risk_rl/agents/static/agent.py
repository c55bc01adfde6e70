"""`StaticAgent`: what a user holds."""

import json
import math
import warnings
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import ArrayLike

from risk_rl.agents.black_box import Situation
from risk_rl.agents.static.buffer import ATOMS_PER_CELL, Buffer, Contents
from risk_rl.agents.static.candidates import RECIPES
from risk_rl.agents.static.draws import Draws, Unprepared
from risk_rl.agents.static.experience import Experience
from risk_rl.agents.static.explorer import Explorer
from risk_rl.agents.static.floors import Planner, as_measured
from risk_rl.agents.static.gathering import atoms_of_log, step_cells
from risk_rl.agents.static.held_out import held_out_estimate
from risk_rl.agents.tabular import TabularAgent
from risk_rl.envs.spaces import Spaces
from risk_rl.envs.stack import Problem
from risk_rl.measures import MeanCVaR, RiskMeasure
from risk_rl.measures.description import describe_floor, restore_floor
from risk_rl.measures.measures import Floor
from risk_rl.model import Model
from risk_rl.model.arguments import initial_chances
from risk_rl.model.columns import Transitions
from risk_rl.model.logs import Log, read_log
from risk_rl.model.model import model_of_log
from risk_rl.planning.cross_validation import RoughRefit, held_out_value
from risk_rl.planning.estimates import Estimate
from risk_rl.planning.floor_report import FloorReport
from risk_rl.planning.grids.acting import GridPolicy
from risk_rl.planning.policies import Policy, cell_of, earned_space, locate
from risk_rl.planning.static import StaticPlan
from risk_rl.planning.static.floors.keeping import Outcome, plan_under_floor
from risk_rl.planning.static.floors.trades import Trade, trade_for
from risk_rl.planning.static.objectives import Objective, Sampling, objective_for
from risk_rl.planning.static.selection import best_plan, candidates_for, witness_of
from risk_rl.planning.static.solver import GridSolver
from risk_rl.planning.static.spans import MOST_GUARDED, Span, stages_that_matter
from risk_rl.planning.thresholds import ThresholdPolicy
from risk_rl.sampling.mixture import new_draws
from risk_rl.stepping.lanes import Lanes
from risk_rl.stepping.translation import UNKNOWN
from risk_rl.support.archives import Archive
from risk_rl.support.files import PathLike, Record, plain
from risk_rl.support.horizons import stages_in
from risk_rl.support.waiting import telling

if TYPE_CHECKING:
    import pandas as pd

# The size of a measurement on a model, as `solve_static` counts it: if it is compiled, and if not.
_SCENARIOS, _SCENARIOS_IN_PYTHON = 50_000, 1000
_ATOMS_FOR_THE_LOG, _FEWEST_ATOMS = 60_000, 16  # In all, and in a cell.


class StaticAgent(TabularAgent):
    """Learns the policy with the best risk measure of the episode's total reward.

    It keeps the outcomes that each (t, state, action) has had, and plans on them. A `Model`, or an
    env made from one, is sampled directly. Any other discrete env is explored through `reset` and
    `step`. The policy depends on what has been earned, so run it under `ObserveEarned`.

    With a `Grid`, a timestep is one draw of a stage's noise, which all its cells meet in planning.

    Args:
        env: Also a registered id, or a vector env, which is always a black box.
        risk: Mean, VaR, CVaR, MeanCVaR, Entropic, EVaR or Chance.
        subject_to: A floor, as in `solve_static`. The plan's `floor` says how sure it is.
        horizon, discount: For a black box. By default its time limit, and 1.
        tensorboard_log: A folder; each agent logs to a new subfolder.
        verbose: 1 prints the main scores of each record, and 2 all that is logged.
        eval_env: To score the policy on for the log. By default that is `env` itself.
    """

    NAME, OBJECTIVE = "Static", "static"
    observation_space = StaticPlan.observation_space
    _exploration = 0.05
    _is_refit = False  # Part of a log may not allow a floor that the whole does.
    _risk: RiskMeasure

    def __init__(
        self,
        env: Problem | Lanes | Spaces,
        risk: RiskMeasure = MeanCVaR(),  # noqa: B008 (immutable)
        *,
        subject_to: Floor | None = None,
        seed: int | None = None,
        horizon: float | None = None,
        discount: float | None = None,
        tensorboard_log: PathLike | None = None,
        verbose: int = 0,
        eval_env: Problem | None = None,
        **unknown: object,
    ) -> None:
        super().__init__(
            env, risk, seed, horizon, discount, tensorboard_log, verbose, eval_env, unknown
        )
        self._objective = objective_for(risk)
        self._trade = None if subject_to is None else trade_for(risk, subject_to)
        self.subject_to = self._trade.floor if self._trade else None
        self.observation_space = earned_space(self.spaces.layout)
        self._draws, kept = None, self.shape
        if self.spaces.layout.has_grid:  # Its cells keep nothing of their own.
            noise_size = self.model.dynamics.noise_size if self.model else 0
            self._draws, kept = Draws(stages_in(self.horizon), noise_size), (kept[0], 1, 1)
        self._buffer = Buffer(kept)
        n_lanes = self.lanes.n if self.lanes else 1
        self._explorer = Explorer(self._buffer, kept, self._objective, n_lanes, self._trade)
        self._scored_at = 0  # The timesteps of the log's last scores.
        self._planned: tuple[tuple, Outcome] | None = None  # With the moment that it is for.
        self._saved_plan: Outcome | None = None  # If only its file can still vouch for it.
        self._log: Log | None = None

        # What is known of how episodes begin and end. The rest is 0, and is then learned.
        self._initial = np.zeros(self.spaces.n_states)
        self._terminal = np.zeros(self.spaces.n_states + 1)
        self._is_sampled = np.array(self.model is not None)
        self._noise = np.zeros(0)  # The draw that a model's stage under way is meeting.
        if self.model and not self._draws:
            self._initial[:] = self.model.initial_distribution
            self._terminal[:-1] = self.model.terminal_reward
            self._noise = np.zeros(1 + self.model.dynamics.noise_size)
            self._cells = np.argwhere(self.model.dynamics.allowed).copy()
        if self._mixture:  # The bulk of the total matters too.
            self._mixture.draw_half_from_the_truth()

    @classmethod
    def from_transitions(
        cls,
        transitions: Transitions,
        risk: RiskMeasure,
        *,
        horizon: float | None = None,
        n_states: int | None = None,
        n_actions: int | None = None,
        discount: float = 1.0,
        initial_state: int | str | None = None,
        subject_to: Floor | None = None,
    ) -> Self:
        """Learn from a log, as `QBRMAgent.from_transitions` does.

        Episodes start at `initial_state`. By default they start as the log's do: at t = 0, or
        without that column wherever a row does not follow from the one before it.
        """
        log = read_log(transitions, horizon, n_states, n_actions)
        if initial_state is None:
            initial = log.starts()
        else:
            states = Spaces.of_layout(log.horizon, log.layout, log.has_labels)
            start = np.asarray(states.state_numbers(initial_state)).item()
            initial = initial_chances(start, None, log.layout.states)
        agent: Self = cls._of_log(log, risk, discount, initial, subject_to)
        log.warn_of_blind(agent._known[: log.shape[0]])
        return agent

    @classmethod
    def _of_log(
        cls,
        log: Log,
        risk: RiskMeasure,
        discount: float,
        initial: np.ndarray,
        floor: Floor | None = None,
    ) -> Self:
        spaces = Spaces.of_layout(log.horizon, log.layout, log.has_labels)
        agent: Self = cls(spaces, risk, subject_to=floor, horizon=log.horizon, discount=discount)
        agent._log, agent.trained_on = log, log.digest
        agent._initial[:] = initial
        agent._buffer.add(atoms_of_log(log))
        np.add.at(agent._explorer.visits[-1], (log.state, log.action), 1)
        agent._tally["timesteps"] = len(log)
        return agent

    @property
    def plan(self) -> StaticPlan:
        """Its policy now, which `action` and `predict` follow.

        On a black box that is the winner of the last trial, whose episodes also give its value.
        If no policy keeps its floor, this is an error, except during `learn`.
        """
        return (
            self._outcome.plan if self._is_learning or self._is_refit else self._outcome.accepted()
        )

    @property
    def visits(self) -> np.ndarray:
        """(1, states, actions): how often a black box or a log has tried each pair."""
        return self._explorer.visits[-1:].copy()

    @property
    def on_grid(self) -> GridPolicy | None:
        return self.plan.on_grid if self._draws else None

    @property
    def samples(self) -> int:
        return self.num_timesteps * (math.prod(self.shape[1:]) if self._draws else 1)

    def plan_for(self, risk: RiskMeasure, subject_to: Floor | None = None) -> StaticPlan:
        """The plan for another objective, from the same experience and with no new step."""
        trade = None if subject_to is None else trade_for(risk, subject_to)
        if (risk, trade) == (self._risk, self._trade):
            return self.plan
        return self.plan_under(trade).accepted() if trade else self._new_plan(risk)

    def refitted(self, model: Model) -> Self:
        agent: Self = super().refitted(model)
        agent._is_refit = True
        return agent

    @telling("planning")
    def plan_under(self, trade: Trade) -> Outcome:
        """As a solver's: it does not raise."""
        if self._draws:
            return self._solver_on_grid(self._draws).plan_under(trade)
        planner = Planner(self._experience(), trade, self._heeds_clock)
        if model := self.model:
            witness = witness_of(
                Span.of_all(model), trade.risk, _sampling(model), planner.completed
            )
            return plan_under_floor(trade, planner.ground, witness)
        plan_of = partial(self._plan_of, trade.risk)

        def on_log(policy: ThresholdPolicy, like: Objective, risk: RiskMeasure) -> Estimate:
            return self._estimate_from_log(
                plan_of(planner.completed(policy)), like, risk, is_rough=True
            )

        return planner.outcome(plan_of, on_log if self._log else None)

    def action(self, t: ArrayLike, state: Any, earned: ArrayLike) -> np.ndarray:
        """The action to take. The arguments may be arrays, and `state` a tuple of its parts."""
        if self._draws:
            return self.plan.action(t, state, earned)
        cell = locate(self.shape, t, self.spaces.state_numbers(state), self.spaces.is_endless)
        return self._act(cell, self.plan.numbers(*cell, earned), None, True)

    def predict(
        self,
        observation: ArrayLike,
        state: object = None,
        episode_start: object = None,
        deterministic: bool = True,
        action_masks: ArrayLike | None = None,
    ) -> tuple[np.ndarray, None]:
        """The action for `ObserveEarned`'s [t, state, earned], or for each row of a batch."""
        if on_grid := self.on_grid:
            return self._act_on_grid(on_grid, observation, action_masks, deterministic), None
        t, states, earned = cell_of(self.spaces, self.shape[0], observation, 3)
        numbers = self.plan.numbers(t, states, earned)
        return self._act((t, states), numbers, action_masks, deterministic), None

    def to_frame(self) -> "pd.DataFrame":
        """The rows of its plan."""
        return self.plan.to_frame()

    def _n_stages(self) -> int:
        n_stages = stages_that_matter(self.horizon, self.discount)
        if self.spaces.is_endless and n_stages > MOST_GUARDED:
            raise ValueError(
                f"at a discount of {self.discount:g}, {n_stages:,} stages matter, and StaticAgent "
                f"guards at most {MOST_GUARDED:,}; take a lower discount or a finite horizon, or "
                "use solve_static or QBRMAgent"
            )
        return n_stages

    def _train(self, model: Model, n_steps: int) -> None:
        if self._draws:
            self._draws.add(model, self._mixture, self.num_timesteps, n_steps, self._rngs[0])
            self._tally["timesteps"] += n_steps
            return
        buffer, draws = self._buffer, new_draws(1, model.dynamics.noise_size, self._mixture)
        draws["ratio"], draws["noise"] = self._noise[0], self._noise[1:]
        functions = ("sample", "step", "density") if self._mixture else ("sample", "step")
        with model.dynamics.compiled(*functions) as handle:
            while True:  # Even with no steps to take, so that it is compiled.
                rows = buffer.recent[buffer.n_recent :][: min(n_steps, buffer.room)]
                position = self.num_timesteps % len(self._cells)
                drawing = self._cells, position, self._rngs[0], draws
                step_cells(handle, self._mixture, *drawing, rows, model.n_actions)
                self._noise[:] = *draws["ratio"], *draws["noise"][0]
                self._tally["timesteps"] += len(rows)
                buffer.n_recent += len(rows)
                n_steps -= len(rows)
                if not buffer.room:
                    buffer.settle()
                if not n_steps:
                    return

    def _advance(self, n_steps: int) -> None:
        super()._advance(n_steps)
        self._explorer.trials.close_if_due(self.num_timesteps)

    def _next_role(self) -> int:
        progress = self.num_timesteps, self.num_episodes
        return self._explorer.next_role(*progress, self._experience, self._rngs[1])

    def _choose(self, here: Situation) -> int:
        return self._explorer.choose(here, self._experience)

    def _learn_episode(self, steps: np.ndarray, role: int) -> None:
        self._explorer.learn(steps, role, self.num_timesteps, self.discount, self._experience)

    def _adopt(self, saved: dict[str, np.ndarray], states: np.ndarray, actions: np.ndarray) -> None:
        self._buffer.adopt(saved, states, actions)
        tries = saved["visits"][-1]
        state, action = np.nonzero(tries)
        self._explorer.visits[-1][states[state], actions[action]] = tries[state, action]
        if not self.model:  # A log without t has all its steps at the first stage.
            self._initial[states[states != UNKNOWN]] = saved["initial"][states != UNKNOWN]

    def _experience(self, contents: Contents | None = None) -> Experience:
        return Experience(
            contents or self._buffer.everything(),
            np.broadcast_to(self._feasible, self.shape),
            self._explorer.forbidden.copy(),
            self._explorer.visits[-1].copy(),
            self._initial,
            self._terminal,
            self.discount,
            bool(self._is_sampled),
            self.spaces.is_endless,
        )

    @property
    def _outcome(self) -> Outcome:
        moment = self.num_timesteps, bool(self._trade and self._is_learning)
        if not self._planned or self._planned[0] != moment:
            self._planned = moment, self._new_outcome()
        return self._planned[1]

    @property
    def _heeds_clock(self) -> bool:
        champion = self._explorer.trials.champion
        return RECIPES[champion.recipe].heeds_clock if champion else True

    def _new_outcome(self) -> Outcome:
        champion, trade = self._explorer.trials.champion, self._trade
        if self._saved_plan:
            return self._saved_plan
        if not champion:
            return self.plan_under(trade) if trade else Outcome(self._new_plan(self._risk))
        measure = partial(champion.estimate, experience=self._experience())
        plan = self._plan_of(self._risk, champion.policy)
        plan = plan.with_estimate(partial(measure, self._objective.risk))
        if not trade or self._is_learning:
            return Outcome(plan)
        return as_measured(plan, self.plan_under(trade), measure(trade.floor.measure))

    @telling("planning")
    def _new_plan(self, risk: RiskMeasure) -> StaticPlan:
        """Its value comes from the best luck at hand that did not choose it."""
        if self._draws:
            return self._solver_on_grid(self._draws).plan(risk)
        objective, experience = objective_for(risk), self._experience()
        if model := self.model:
            search = experience.search()
            found = [experience.completed(x, search) for x in candidates_for(objective, search)]
            refit = partial(self._refit, risk)
            return best_plan(Span.of_all(model), risk, found, _sampling(model), refit)
        plan = self._plan_of(risk, experience.favourite(objective, self._heeds_clock))
        if self._log:
            measure = partial(self._estimate_from_log, plan, objective, objective.risk)
        else:
            known = experience, self._heeds_clock, objective, plan.thresholds
            measure = partial(held_out_estimate, *known)
        return plan.with_estimate(measure)

    def _solver_on_grid(self, draws: Draws) -> GridSolver | Unprepared:
        if not (model := self.model):
            raise ValueError(
                "with a Grid, planning calls the model, and no file holds that; use "
                "StaticAgent.load(path, env=env)"
            )
        return draws.solver(model, _sampling(model))

    def _refit(self, risk: RiskMeasure, part: Model) -> StaticPlan:
        return self.refitted(part).plan_for(risk)

    def _favourite(self, objective: Objective) -> StaticPlan:
        return self._plan_of(self._risk, self._experience().favourite(objective))

    def _plan_of(self, risk: RiskMeasure, policy: ThresholdPolicy) -> StaticPlan:
        return StaticPlan(risk, policy, self.spaces, self.discount, trained_on=self.trained_on)

    def _estimate_from_log(
        self, plan: StaticPlan, like: Objective, risk: RiskMeasure, is_rough: bool = False
    ) -> Estimate:
        """Its `risk`. Plans for the objective `like` are fitted to parts of the log."""

        def refit(part: Model) -> StaticPlan:
            assert part.log
            agent = self._of_log(part.log, plan.risk, self.discount, self._initial)
            return StaticAgent._favourite(agent, like)

        assert self._log
        starts = dict(enumerate(self._initial))
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # Reading gave them.
            model = model_of_log(self._log, discount=self.discount, initial_distribution=starts)
        return held_out_value(model, plan, risk, RoughRefit(refit) if is_rough else refit, 0)

    def _is_worth_scoring(self) -> bool:
        """With a `Grid`, planning is far slower than drawing, so it waits for twice the draws."""
        return not self._draws or self.num_timesteps >= 2 * self._scored_at

    def _policy_to_log(self) -> Policy:
        """On a model it is the recursion's favourite, planned coarsely if that is large."""
        self._scored_at = self.num_timesteps
        if self._draws or not self.model:
            return self
        room = np.clip(_ATOMS_FOR_THE_LOG // len(self._cells), _FEWEST_ATOMS, ATOMS_PER_CELL)
        experience = self._experience(self._buffer.everything(int(room)))
        if self._trade:
            return self._plan_of(self._risk, Planner(experience, self._trade).unchecked())
        return self._plan_of(self._risk, experience.rough_favourite(self._objective))

    @property
    def _known(self) -> np.ndarray:
        if not self._is_from_log:
            was_tried = self._is_sampled | (self._explorer.visits[-1] > 0)
            return self._feasible & ~self._explorer.forbidden & was_tried
        return self._explorer.guides(self._experience).experience.table().allowed

    def _arrays(self) -> dict[str, np.ndarray]:
        own = {
            "noise": self._noise,
            "initial": self._initial,
            "terminal": self._terminal,
            "is_sampled": self._is_sampled,
        }
        return super()._arrays() | self._buffer.arrays() | self._explorer.arrays() | own

    def _results(self) -> dict[str, np.ndarray]:
        """Its plan, if that rests on a model or a log, which the file does not hold."""
        if not (self.model or self._log or self._saved_plan):
            return {}
        plan, complaint, is_hopeless, _ = self._outcome
        arrays = plan.thresholds.arrays("plan_") | {"plan_estimate": np.array(plan.estimate)}
        if plan.floor:
            doubts = {"complaint": complaint, "is_hopeless": is_hopeless}
            arrays["plan_floor"] = np.array(json.dumps(plain(plan.floor.saved() | doubts)))
        return arrays | (plan.on_grid.arrays() if plan.on_grid else {})

    def _settings(self) -> Record:
        floor = {"subject_to": describe_floor(self._trade.floor)} if self._trade else {}
        return super()._settings() | floor

    @classmethod
    def _arguments(cls, settings: Record) -> Record:
        floor = settings.get("subject_to")
        return super()._arguments(settings) | {"subject_to": floor and restore_floor(floor)}

    def _extras(self) -> dict[str, np.ndarray]:
        draws = self._draws.arrays() if self._draws else {}
        return super()._extras() | self._explorer.trials.arrays() | draws

    def _restore(self, archive: Archive) -> None:
        arrays = archive.arrays
        if archive.version == 1:  # It held no trials.
            arrays |= self._explorer.trials.arrays() | {"guided_at": arrays["clock"][:1]}
        self._buffer.restore(archive)
        self._explorer.trials.restore(arrays, self.shape)
        if self._draws:
            self._draws.restore(arrays)
        if self.env is None:
            self._noise = np.zeros(len(arrays["noise"]))
        super()._restore(archive)
        if self.model:  # It may start elsewhere, and the outcomes still hold.
            self._initial[:] = self.model.initial_distribution
        is_finite = math.isfinite(self._initial.sum() + self._terminal.sum())
        if not (is_finite and self._initial.min() >= 0):
            raise ValueError("its start or its terminal rewards are impossible")
        if (episode := self._black_box.episode) and not self._explorer.has_role(episode.role):
            raise ValueError("its unfinished episode has no policy to follow")
        if self.env is None and "plan_estimate" in arrays:
            plan = self._plan_of(self._risk, ThresholdPolicy.read(arrays, self.shape, "plan_"))
            if self._draws:
                on_grid = GridPolicy.read(self.spaces, plan.thresholds, arrays)
                plan = replace(plan, on_grid=on_grid)
            plan = plan.with_estimate(Estimate(*arrays["plan_estimate"].tolist()))
            self._saved_plan = Outcome(plan)
            if floor := json.loads(str(arrays.get("plan_floor", "{}"))):
                plan = replace(plan, floor_measurement=FloorReport.read(floor))
                self._saved_plan = Outcome(plan, floor["complaint"], floor["is_hopeless"])


def _sampling(model: Model) -> Sampling:
    return Sampling(0, _SCENARIOS if model.is_compiled else _SCENARIOS_IN_PYTHON)
