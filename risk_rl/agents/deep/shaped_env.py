"""Any number of envs as one VecEnv, whose mean total is the static objective."""

from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np
from stable_baselines3.common.vec_env import VecEnv

from risk_rl.agents.callbacks import Report
from risk_rl.agents.deep.encoding import learners_actions
from risk_rl.agents.deep.setting import Setting
from risk_rl.agents.deep.statistics import RewardStatistics
from risk_rl.envs.batches import stacked
from risk_rl.envs.shaping import Ledger
from risk_rl.measures import RiskMeasure
from risk_rl.stepping.lanes import Lanes

# Actions as the learner has them, from t, observations and earned.
Act = Callable[[np.ndarray, Any, np.ndarray], np.ndarray]


class ShapedEnv(VecEnv):
    """A lane whose episode is over, and whose env has not started the next, is *idle*.

    To the learner, each of its steps is an episode of its own, which pays nothing.

    Attributes:
        scatter: How far episodes' targets stray from the shared one, in mean deviations of the
            totals. Those that aim higher find good episodes where a timid policy would never look.
    """

    def __init__(
        self,
        envs: list[Lanes],
        setting: Setting,
        risk: RiskMeasure,
        reach: float,
        rng: np.random.Generator,
    ) -> None:
        self.envs, self._setting, self._rng = envs, setting, rng
        n = sum(lanes.n for lanes in envs) or 1
        firsts = np.cumsum([0, *(lanes.n for lanes in envs)]).tolist()
        self._ranges = [*map(range, firsts, firsts[1:])]
        self._owners = np.repeat(np.arange(len(envs)), [lanes.n for lanes in envs])
        self.ledger = Ledger(risk, n, setting.discount)
        self.statistics, self.scatter = RewardStatistics(setting.horizon), 0.0
        self._seen: list[Any] = [setting.any_observation] * n
        self._latest: list[Any] = [None] * n
        self._is_live = np.zeros(n, bool)
        self._strays, self._paid = np.zeros((2, n))
        self.n_steps, self.n_episodes, self.all_totals = 0, np.zeros(n, np.int64), 0.0
        inputs = gym.spaces.Box(-np.inf, np.inf, self._inputs().shape[1:], np.float64)
        super().__init__(n, inputs, learners_actions(setting.action_space, reach))

    def reset(self) -> np.ndarray:
        self._begin(self._restart(range(len(self.envs)), self._rng))
        return self._inputs()

    def step_async(self, actions: np.ndarray) -> None:
        self._actions = actions

    def step_wait(self) -> tuple:
        ledger, to_come, was_live = self.ledger, self.statistics.to_come, self._is_live.copy()
        t = ledger.t.copy()
        rewards, are_over, starts = self._step(self._actions)
        gains = rewards + to_come[ledger.t] * self._is_live - to_come[t] * was_live
        shaped = ledger.shaped(gains, ledger.surplus, are_over)
        self._paid += shaped
        self.statistics.note_steps(t[was_live], rewards[was_live], are_over[was_live])
        if are_over.any():
            self._note_ends(are_over)
        self._begin(starts)
        if not self._is_live.all():
            stopped = np.setdiff1d(self._owners, self._owners[self._is_live])
            self._begin(self._restart(stopped.tolist(), self._rng))
        self.n_steps += self.num_envs
        return self._inputs(), shaped, are_over | ~was_live, [{} for _ in self._seen]

    def survey(self, act: Act, n_steps: float) -> None:
        """Find the first target and the size of rewards, before anything is learned from them."""
        totals = self.totals(act, n_steps, self._rng, is_noted=True)
        self.statistics.refresh()
        self.ledger.target.note(totals)
        self.ledger.target.update()
        self.statistics.note_totals(totals)
        shortfalls = totals - self.ledger.target.value
        self.statistics.note_paid(self.ledger.shaped(totals - totals.mean(), shortfalls, True))

    def totals(
        self, act: Act, n_steps: float, rng: np.random.Generator, is_noted: bool = False
    ) -> np.ndarray:
        """Of waves of separate episodes, as many as fit into `n_steps`, and at least one.

        Training's episodes are lost, so the learner must reset it afterwards.
        """
        ledger, first, waves = self.ledger, self.n_steps, list[np.ndarray]()
        while not waves or (self.n_steps - first) * (1 + 1 / len(waves)) <= n_steps:
            self._begin(self._restart(range(len(self.envs)), rng))
            while self._is_live.any():
                t, was_live = ledger.t.copy(), self._is_live.copy()
                rewards, are_over, _ = self._step(act(t, self._batch, ledger.earned))
                if is_noted:
                    self.statistics.note_steps(t[was_live], rewards[was_live], are_over[was_live])
                self.n_steps += int(np.isin(self._owners, self._owners[was_live]).sum())
            waves.append(ledger.earned.copy())
        return np.concatenate(waves)

    def abandon(self, lanes: Lanes) -> None:
        """Give up the episodes in this env, if it is one of these. Something else has used it."""
        if lanes in self.envs:
            self._is_live[self._ranges[self.envs.index(lanes)]] = False

    def report(self) -> Report:
        return Report(self.n_episodes.copy(), self._latest if all(self._latest) else [])

    def close(self) -> None:
        """The envs are the user's."""

    def get_attr(self, attr_name: str, indices: Any = None) -> list[Any]:
        return [None] * len(self._seen)

    def set_attr(self, attr_name: str, value: Any, indices: Any = None) -> None:
        raise NotImplementedError("reach the envs through the agent's get_env()")

    def env_method(self, method_name: str, *arguments: Any, **options: Any) -> list[Any]:
        raise NotImplementedError("reach the envs through the agent's get_env()")

    def env_is_wrapped(self, wrapper_class: type, indices: Any = None) -> list[bool]:
        return [False] * len(self._seen)

    @property
    def _batch(self) -> Any:
        return stacked(self._setting.observation_space, self._seen)

    def _step(self, actions: np.ndarray) -> tuple[np.ndarray, np.ndarray, dict[int, Any]]:
        """Each lane's discounted reward and whether it has ended, and the episodes that begin."""
        actions = self._setting.actions(actions, self._seen)
        wanted = actions.tolist() if actions.ndim == 1 else list(actions)
        is_live, starts = self._is_live.tolist(), {}
        rewards, ends = [0.0] * self.num_envs, [False] * self.num_envs
        for lanes, own in zip(self.envs, self._ranges, strict=True):
            if not any(is_live[own.start : own.stop]):
                continue
            chosen = [
                lanes.nearest_allowed(i - own.start, wanted[i]) if is_live[i] else None for i in own
            ]
            for lane, action, move in zip(own, chosen, lanes.step(chosen), strict=True):
                if move.step and is_live[lane]:
                    seen, rewards[lane], terminated, truncated, _ = move.step
                    ends[lane], self._latest[lane] = bool(terminated or truncated), (action, move)
                    if not ends[lane]:  # A last observation need not be in the space.
                        self._seen[lane] = seen
                if move.start:
                    starts[lane] = move.start[0]
        discounted = self.ledger.book(np.array(rewards), self._is_live)
        are_over = self._is_live & (np.array(ends) | (self.ledger.t == self._setting.horizon))
        self._is_live &= ~are_over
        return discounted, are_over, starts

    def _note_ends(self, are_over: np.ndarray) -> None:
        totals = self.ledger.earned[are_over]
        self.n_episodes += are_over
        self.all_totals += totals.sum()
        self.ledger.target.note(totals - self._strays[are_over])
        self.statistics.note_totals(totals)
        self.statistics.note_paid(self._paid[are_over])

    def _restart(self, numbers: Any, rng: np.random.Generator) -> dict[int, Any]:
        """Reset these envs, and return their lanes' first observations."""
        seeds = rng.integers(2**31, size=len(numbers)).tolist()
        return {
            lane: observation
            for i, seed in zip(numbers, seeds, strict=True)
            for lane, (observation, _) in zip(
                self._ranges[i], self.envs[i].reset(seed), strict=True
            )
        }

    def _begin(self, starts: dict[int, Any]) -> None:
        if not (lanes := list(starts)):
            return
        for lane, observation in starts.items():
            self._seen[lane] = observation
        strays = self._rng.normal(0, self.scatter * self.statistics.deviation, len(lanes))
        self._is_live[lanes], self._strays[lanes], self._paid[lanes] = True, strays, 0.0
        self.ledger.begin(lanes, self.ledger.target.value + strays)

    def _inputs(self) -> np.ndarray:
        t = np.where(self._is_live, self.ledger.t, self._setting.horizon)  # Idle is never live.
        return self._setting.inputs(
            t, self._batch, self.ledger.surplus + self.statistics.to_come[t]
        )
