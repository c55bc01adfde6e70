"""The policies of a comparison: making each one, and noting what that cost."""

import math
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from risk_rl.agents import DeepAgent, QBRMAgent, StaticAgent
from risk_rl.agents.advice import require_stable_baselines3
from risk_rl.agents.base import Agent
from risk_rl.agents.tabular import TabularAgent
from risk_rl.experiments.comparing.baselines import (
    DEEP_BASELINES,
    Network,
    RandomPolicy,
    train_deep,
)
from risk_rl.experiments.comparing.refits import has_seen, refit_optimum, refit_table
from risk_rl.experiments.comparing.task import Task
from risk_rl.measures import Chance, CVaR, Mean, MeanCVaR, RiskMeasure
from risk_rl.measures.measures import Risk
from risk_rl.planning import evaluate
from risk_rl.planning.actors import as_stepped_by_hand
from risk_rl.planning.cross_validation import CrossValidation, Refit
from risk_rl.planning.nested import start_value
from risk_rl.planning.optimality import Optima, Scorer
from risk_rl.planning.policies import Policy, observes_earned
from risk_rl.planning.static.floors.keeping import Outcome
from risk_rl.planning.static.floors.trades import Trade
from risk_rl.planning.static.objectives import static_measure
from risk_rl.planning.static.selection import rough_refit
from risk_rl.support.checks import one_of
from risk_rl.support.files import PathLike, numbered_folder
from risk_rl.support.horizons import iteration_of

BASELINES = ("optimum", "q-learning", "myopic", "random")
NEUTRAL, Q_LEARNING = "risk-neutral optimum", "Q-learning"
TWIN, ANY_NEUTRAL = "twin", "risk-neutral "  # A DeepAgent's baseline, and how its name begins.
NEED_A_MODEL, BLACK_BOX_BASELINES = ("optimum", "myopic"), ("q-learning", "random")
UNDER_FLOOR, FOR_GOAL = "static, under the floor", "static, for the goal"


@dataclass
class Entry:
    """A policy, with the calls to the model and the seconds that making it took, if known."""

    name: str
    kind: str  # "given", "baseline", "rule", "nested", "static" or "asked"
    policy: Policy
    samples: float = math.nan
    seconds: float = math.nan
    weight: float = math.nan  # On the frontier, the share given to the tail.
    gap_closed: float = math.nan  # For an agent: the percent of the way to its own optimum.
    # Points of (samples, mean, nested value).
    curve: list[tuple[float, float, float]] = field(default_factory=list)
    in_sample: bool = False  # Whether it is scored on the very log that it was fitted to.
    refit: Refit | None = field(default=None, repr=False)  # How to fit it to part of a log.
    twin_of: tuple[str, ...] = ()  # The agents that differ from it only in their caution.

    @property
    def label(self) -> str:
        return f"{self.name} (in sample)" if self.in_sample else self.name

    def is_baseline(self, *names: str) -> bool:
        """Its name may have a suffix, where a user's policy took the plain one."""
        return self.kind == "baseline" and self.name.startswith(names)


def check_baselines(names: Iterable[str], rules: Iterable[str] = ()) -> list[str]:
    """`rules` are those of the env itself."""
    names = list(dict.fromkeys(names.split(",") if isinstance(names, str) else names))
    for name in names:
        if one_of("baseline", name, (*BASELINES, *DEEP_BASELINES, TWIN, *rules)) in DEEP_BASELINES:
            require_stable_baselines3(f"the {name} baseline")
    return names


@dataclass
class EntryMaker:
    task: Task
    risk: Risk
    alpha: float
    n_episodes: tuple[int, int]  # On a model, and on a black box.
    n_scenarios: int
    seed: int
    timesteps: int | None
    baseline_timesteps: int
    tensorboard_log: PathLike | None
    planner: StaticAgent | None = None  # On a black box, the static frontier comes from it.
    asked: RiskMeasure | None = None  # A floor's measure or a goal, to score all policies by too.

    @cached_property
    def optima(self) -> Optima | None:
        model = self.task.model
        return Optima(model, self.n_scenarios, self.seed) if model else None

    @cached_property
    def validation(self) -> CrossValidation | None:
        """None unless the problem is a log's model."""
        model = self.task.model
        return CrossValidation(model, self.alpha, self.seed) if model and model.log else None

    def given(
        self, name: str, policy: Policy, kind: str = "given", timesteps: int | None = None
    ) -> Entry:
        """An untrained agent is trained here, which gives it a learning curve."""
        if self.task.is_native:
            policy = as_stepped_by_hand(self.task.lanes, policy)
        entry = Entry(name, kind, policy, getattr(policy, "num_timesteps", math.nan))
        is_untrained = isinstance(policy, Agent) and not policy.num_timesteps
        if self.validation:
            entry.in_sample = has_seen(policy, self.validation.log)
        if self.validation and isinstance(policy, np.ndarray):
            entry.refit = refit_table(policy, self.validation.model, self.risk)
        if isinstance(policy, Agent):
            if is_untrained:
                self._train(entry, policy, timesteps or self.timesteps)
            if (
                is_untrained
                and entry.in_sample
                and isinstance(policy, TabularAgent)
                and policy.model
            ):
                entry.in_sample, entry.refit = False, policy.refitted
            entry.samples, entry.seconds = policy.samples, policy.seconds
            # A log's model knows only logged actions, and another's agent may take others.
            is_at_home = not self.validation or policy.model is self.task.model
            if self.optima and kind == "given" and is_at_home and policy.subject_to is None:
                scoring = policy.risk, policy.OBJECTIVE, self.alpha, self.n_episodes[0]
                entry.gap_closed = Scorer(self.optima, *scoring).scores(policy)["gap_closed"]
        return entry

    def baseline(self, name: str) -> Entry:
        task = self.task
        if name in task.rules:
            return Entry(name, "rule", task.rules[name], 0, 0)
        if name == "optimum":
            return self._solved(NEUTRAL, "baseline", "nested", Mean())
        if name == "myopic":
            return self._solved(name, "baseline", "myopic", self.risk)
        if name == "random":
            return Entry(name, "baseline", RandomPolicy(task, self.seed), 0, 0)
        if name == "q-learning":
            return self.given(Q_LEARNING, q_learner(task, self.seed), "baseline")
        entry = Entry(name.upper(), "baseline", (), in_sample=bool(self.validation))

        def watch(policy: Network, steps: int, seconds: float) -> dict[str, float]:
            entry.policy = policy.policy if task.model else policy
            entry.samples, entry.seconds = steps, seconds
            return self._extend_curve(entry, steps)

        train_deep(name, task, self.baseline_timesteps, self.seed, self.tensorboard_log, watch)
        return entry

    def twin(self, agents: dict[str, DeepAgent]) -> Entry:
        """Their algorithm with their budget, for the mean."""
        agent = next(iter(agents.values()))
        twin = agent.neutral_twin(self.task.lanes, self.seed)
        entry = self.given(ANY_NEUTRAL + agent.algorithm, twin, "baseline", agent.num_timesteps)
        return replace(entry, twin_of=tuple(agents))

    def frontier(self, kind: str, weight: float) -> Entry:
        """The best "nested" or "static" policy that gives this weight to the tail."""
        name, risk = f"{kind}, weight {weight:g}", MeanCVaR(self.alpha, weight)
        if self.planner and not self.optima:
            return Entry(
                name, kind, self.planner.plan_for(risk), self.planner.samples, weight=weight
            )
        return replace(self._solved(name, kind, kind, risk), weight=weight)

    def under(self, trade: Trade) -> tuple[Entry, Outcome]:
        """The best static plan under a floor."""
        if self.optima:
            outcome, seconds = self.optima.under(trade)
            samples = self._planning_samples
        else:
            assert self.planner
            outcome, seconds, samples = (
                self.planner.plan_under(trade),
                math.nan,
                self.planner.samples,
            )
        refit = rough_refit(outcome.like) if outcome.like else None
        return Entry(UNDER_FLOOR, "asked", outcome.plan, samples, seconds, refit=refit), outcome

    def for_goal(self, goal: Chance) -> Entry:
        if self.optima:
            return self._solved(FOR_GOAL, "asked", "static", goal)
        assert self.planner
        return Entry(FOR_GOAL, "asked", self.planner.plan_for(goal), self.planner.samples)

    def nested_value(self, policy: Policy, seed: int) -> float:
        """NaN where it cannot be known."""
        model = self.task.model_for(policy)
        if not model or observes_earned(policy, model.layout):
            return math.nan
        return start_value(
            model, evaluate(model, policy, self.risk, self.n_scenarios, seed), self.risk
        )

    def _solved(self, name: str, kind: str, method: str, risk: Risk) -> Entry:
        assert self.optima
        (policy, seconds), refit = self.optima.find(method, risk), refit_optimum(method, risk)
        return Entry(name, kind, policy, self._planning_samples, seconds, refit=refit)

    @property
    def _planning_samples(self) -> int:
        assert self.optima
        dynamics = self.optima.model.dynamics
        return 0 if dynamics.outcomes else self.n_scenarios * int(dynamics.allowed.sum())

    def _train(self, entry: Entry, agent: Agent, timesteps: int | None) -> None:
        if self.tensorboard_log and not agent.tensorboard_log:
            name = entry.name if entry.kind == "baseline" else agent.NAME
            agent.tensorboard_log = self.tensorboard_log
            agent.logbook.name = numbered_folder(self.tensorboard_log, name).name
        agent.logbook.measures = self._measure_for(agent), self.alpha
        agent.optima = self.optima
        timesteps = timesteps or 10**6 * (iteration_of(agent.horizon) if agent.model else 1)
        agent.logbook.curve = curve = list[tuple[int, dict[str, float]]]()
        try:
            agent.learn(timesteps)
        finally:
            agent.logbook.curve = None
        entry.curve = [(n, x["mean"], x.get("nested_value", math.nan)) for n, x in curve]

    def _measure_for(self, agent: Agent) -> Risk:
        """All learners share the charts, so all are scored by the comparison's measure."""
        if agent.subject_to is not None or isinstance(agent.risk, Chance):
            return agent.risk
        try:
            return static_measure(self.risk) if agent.OBJECTIVE == "static" else self.risk
        except ValueError:  # It is no measure of a total.
            return agent.risk

    def _extend_curve(self, entry: Entry, samples: int) -> dict[str, float]:
        totals = self.task.totals(
            entry.policy, (min(20_000, self.n_episodes[0]), 300), self.seed + 1
        )
        mean, nested = float(totals.mean()), self.nested_value(entry.policy, self.seed + 1)
        entry.curve.append((samples, mean, nested))
        scores = {"mean_reward": mean, "nested_value": nested}
        scores["static_cvar"] = CVaR(self.alpha)(totals)
        return {f"eval/{name}": x for name, x in scores.items() if not math.isnan(x)}


def needing_twins(policies: Mapping[str, Policy]) -> list[dict[str, DeepAgent]]:
    """The cautious DeepAgents, by name, in groups that can share a baseline."""
    groups: dict[tuple, dict[str, DeepAgent]] = {}
    for name, agent in policies.items():
        if isinstance(agent, DeepAgent) and agent.risk != Mean():
            groups.setdefault((agent.algorithm, agent.num_timesteps), {})[str(name)] = agent
    return list(groups.values())


def q_learner(task: Task, seed: int) -> QBRMAgent:
    """On the task's own env, or on its model without any sampler."""
    problem = task.model if task.model and task.is_native else task.lanes
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # That it is a black box.
        return QBRMAgent(problem, Mean(), seed=seed, horizon=task.horizon, discount=task.discount)
