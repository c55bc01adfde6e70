"""The policies of a comparison: making each one, and noting what that cost."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import numpy as np

from risk_rl.agents import QBRMAgent
from risk_rl.agents.base import Agent
from risk_rl.checks import one_of
from risk_rl.experiments.baselines import (
    DEEP_BASELINES,
    RandomPolicy,
    require_stable_baselines3,
    train_deep,
)
from risk_rl.files import PathLike, numbered_folder
from risk_rl.measures import Mean, MeanCVaR
from risk_rl.measures.measures import Risk
from risk_rl.planning import evaluate, simulate
from risk_rl.planning.policies import Policy, observes_earned
from risk_rl.planning.yardstick import Optima, Yardstick

BASELINES = ("optimum", "q-learning", "myopic", "random")
NEUTRAL = "risk-neutral optimum"


@dataclass
class Entry:
    """A policy, with the calls to the model and the seconds that making it took, if known."""

    name: str
    kind: str  # "given", "baseline", "nested" or "static"
    policy: Policy
    samples: float = math.nan
    seconds: float = math.nan
    weight: float = math.nan  # On the frontier, the share given to the tail.
    gap_closed: float = math.nan  # For an agent: the percent of the way to its own optimum.
    # Points of (samples, mean, nested value).
    curve: list[tuple[float, float, float]] = field(default_factory=list)


def check_baselines(names: Iterable[str]) -> list[str]:
    names = list(dict.fromkeys(names.split(",") if isinstance(names, str) else names))
    for name in names:
        if one_of("baseline", name, BASELINES + DEEP_BASELINES) in DEEP_BASELINES:
            require_stable_baselines3(name)
    return names


@dataclass
class Lineup:
    optima: Optima
    risk: Risk
    alpha: float
    n_episodes: int
    timesteps: int
    baseline_timesteps: int
    tensorboard_log: PathLike | None

    def given(self, name: str, policy: Policy, kind: str = "given") -> Entry:
        """An untrained agent is trained here, which gives it a learning curve."""
        entry = Entry(name, kind, policy, getattr(policy, "num_timesteps", math.nan))
        if isinstance(policy, Agent):
            if not policy.num_timesteps:
                self._train(entry, policy)
            entry.samples, entry.seconds = policy.samples, policy.seconds
            sizes = self.alpha, self.n_episodes
            yardstick = Yardstick(self.optima, policy.risk, policy.OBJECTIVE, *sizes)
            entry.gap_closed = (
                yardstick.scores(policy)["gap_closed"] if kind == "given" else math.nan
            )
        return entry

    def baseline(self, name: str) -> Entry:
        model, seed = self.optima.model, self.optima.seed
        if name == "optimum":
            return self._solved(NEUTRAL, "baseline", "nested", Mean())
        if name == "myopic":
            return self._solved(name, "baseline", "myopic", self.risk)
        if name == "random":
            return Entry(name, "baseline", RandomPolicy(model, seed), 0, 0)
        if name == "q-learning":
            return self.given("Q-learning", QBRMAgent(model, Mean(), seed=seed), "baseline")
        entry = Entry(name.upper(), "baseline", ())

        def watch(policy: np.ndarray, steps: int, seconds: float) -> dict[str, float]:
            entry.policy, entry.samples, entry.seconds = policy, steps, seconds
            return self._extend_curve(entry, steps)

        train_deep(name, model, self.baseline_timesteps, seed, self.tensorboard_log, watch)
        return entry

    def frontier(self, kind: str, weight: float) -> Entry:
        """The best "nested" or "static" policy that gives this weight to the tail."""
        entry = self._solved(f"{kind}, weight {weight:g}", kind, kind, MeanCVaR(self.alpha, weight))
        return replace(entry, weight=weight)

    def _solved(self, name: str, kind: str, method: str, risk: Risk) -> Entry:
        dynamics, (policy, seconds) = self.optima.model.dynamics, self.optima.find(method, risk)
        samples = 0 if dynamics.outcomes else self.optima.n_scenarios * int(dynamics.allowed.sum())
        return Entry(name, kind, policy, samples, seconds)

    def _train(self, entry: Entry, agent: Agent) -> None:
        if self.tensorboard_log and not agent.tensorboard_log:
            name = "Q-learning" if entry.kind == "baseline" else agent.NAME
            agent.tensorboard_log = self.tensorboard_log
            agent.log_name = numbered_folder(self.tensorboard_log, name).name
        agent.optima = self.optima
        stops = np.geomspace(max(self.timesteps // 1000, 1), self.timesteps, 16).tolist()

        def watch(_: Agent) -> None:
            if stops and agent.num_timesteps >= round(stops[0]):
                self._extend_curve(entry, agent.samples)
                stops[:] = [stop for stop in stops if round(stop) > agent.num_timesteps]

        agent.learn(self.timesteps, watch, interval=round(stops[0]))

    def _extend_curve(self, entry: Entry, samples: int) -> dict[str, float]:
        model, fresh, nested = self.optima.model, self.optima.seed + 1, math.nan
        mean = float(simulate(model, entry.policy, 20_000, fresh).mean())
        if not observes_earned(entry.policy):
            values = evaluate(model, entry.policy, self.risk, self.optima.n_scenarios, fresh)
            nested = float(values[0, model.initial_state])
        entry.curve.append((samples, mean, nested))
        return {"eval/mean_reward": mean, "eval/nested_value": nested}
