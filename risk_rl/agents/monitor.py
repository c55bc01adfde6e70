"""What an agent logs. It only reads the agent, and evaluates on noise of its own."""

import json
import math
import time
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from risk_rl.agents.events import Events
from risk_rl.agents.saving import settings_of
from risk_rl.agents.tables import ITERATIONS, RATIO, RATIO_SQUARED, REWARD, TIMESTEPS
from risk_rl.envs.mixture import shares_at
from risk_rl.files import numbered_folder, plain
from risk_rl.measures import CVaR
from risk_rl.measures.measures import strictest_alpha
from risk_rl.planning import simulate
from risk_rl.planning.nested import Yardstick

if TYPE_CHECKING:
    from risk_rl.agents.qbrm import QBRMAgent

N_RECORDS = 50


class Monitor:
    """Does nothing for an agent without `tensorboard_log`."""

    def __init__(self, agent: "QBRMAgent", n_steps: int) -> None:
        self._agent, self._events = agent, None
        self._end, self._spacing = agent.num_timesteps + n_steps, n_steps // N_RECORDS
        if agent.tensorboard_log is None:
            return
        self._model = agent._model
        if self._model:
            # Calls to the model that one evaluation may take; far fewer where it is not compiled.
            self._budget = 3e8 if self._model._is_compiled() else 1e6
            n_scenarios = int(np.clip(self._budget / math.prod(self._model.shape), 500, 50_000))
            self._yardstick = Yardstick(self._model, agent.risk, n_scenarios)
        agent._log_name = agent._log_name or numbered_folder(agent.tensorboard_log, "QBRM").name
        self._events = Events(Path(agent.tensorboard_log, Path(agent._log_name).name))
        settings = {"env": str(agent.env), "objective": repr(agent.risk), **settings_of(agent)}
        self._events.text(agent.num_timesteps, "settings", json.dumps(plain(settings), indent=2))
        self._mark()

    def record(self) -> None:
        """Log, unless the last record is both few steps and few seconds ago."""
        if self._events is None:
            return
        now, (start, clock, _) = self._agent.num_timesteps, self._since
        if (
            now >= min(clock[TIMESTEPS] + self._spacing, self._end)
            or time.perf_counter() > start + 10
        ):
            scalars = self._training() | self._watched() | self._evaluation()
            self._events.scalars(self._agent.num_timesteps, scalars)
            self._mark()

    def close(self) -> None:
        if self._events:
            self._events.close()

    def _mark(self) -> None:
        tables = self._agent._tables
        self._since = time.perf_counter(), tables.clock.copy(), tables.totals.copy()

    def _training(self) -> dict[str, float]:
        agent, (start, clock, totals) = self._agent, self._since
        clock, totals = agent._tables.clock - clock, agent._tables.totals - totals
        scalars = {"time/fps": clock[TIMESTEPS] / (time.perf_counter() - start)}
        n_episodes = clock[TIMESTEPS] / agent.horizon if self._model else clock[ITERATIONS]
        has_true_rewards = self._model or not agent._mixture
        if n_episodes and has_true_rewards:
            scalars["rollout/ep_rew_mean"] = totals[REWARD] / n_episodes
        if agent._mixture and totals[RATIO_SQUARED]:
            effective = totals[RATIO] ** 2 / totals[RATIO_SQUARED]
            scalars["sampler/effective_sample_size"] = effective / clock[TIMESTEPS]
        return scalars

    def _watched(self) -> dict[str, float]:
        agent, tables = self._agent, self._agent._tables
        t, state = (agent.horizon - 1, self._model.initial_state) if self._model else (0, 0)
        first_feasible = np.broadcast_to(agent._feasible, tables.q.shape)[t, state].argmax()
        cell = agent._watch or (t, state, int(first_feasible))
        scalars = {f"cell/quantile_{i}": u for i, u in enumerate(tables.quantiles[cell])}
        scalars["cell/q"] = tables.q[cell] if tables.visits[cell] else 0.0
        if agent._mixture:
            scalars |= {
                f"sampler/weight_{k}": w for k, w in enumerate(shares_at(agent._mixture, cell))
            }
        return scalars

    def _evaluation(self) -> dict[str, float]:
        if self._model is None:
            return {}
        agent, yardstick = self._agent, self._yardstick
        n_episodes = int(np.clip(self._budget / 1000 / agent.horizon, 500, 20_000))
        totals = simulate(self._model, agent, n_episodes)
        nested_value = yardstick.nested_value(agent)
        return {
            "eval/mean_reward": totals.mean(),
            "eval/static_cvar": CVaR(strictest_alpha(agent._terms))(totals),
            "eval/nested_value": nested_value,
            "eval/percent_optimal": yardstick.percent_optimal(nested_value),
            "eval/q_error": yardstick.q_error(agent.q),
        }
