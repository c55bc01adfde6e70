"""`DeepAgent`: what a user holds. It imports torch only once one is made."""

import math
import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Self

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from risk_rl.agents import advice
from risk_rl.agents.base import Agent
from risk_rl.agents.callbacks import Report
from risk_rl.agents.deep import encoding
from risk_rl.agents.deep.copies import envs_like, maker_of
from risk_rl.agents.deep.options import checked_algorithm, restored, saved
from risk_rl.agents.deep.setting import Setting
from risk_rl.agents.evaluation import Evaluator, OwnEpisodes
from risk_rl.agents.fingerprint import Fingerprint
from risk_rl.agents.monitor import Monitor
from risk_rl.envs.batches import stacked
from risk_rl.envs.feasible import nearest_in_mask
from risk_rl.envs.shaping import alpha_and_weight
from risk_rl.envs.stack import Problem
from risk_rl.measures import Mean, MeanCVaR, RiskMeasure
from risk_rl.model import Model
from risk_rl.stepping.lanes import Lanes
from risk_rl.support.archives import Archive, File
from risk_rl.support.files import PathLike, Record

if TYPE_CHECKING:
    from risk_rl.agents.deep.training import Training

Source = Problem | Callable[[], Any]
_OUTGROWN = 4  # Training is set up anew when it runs this many times as long as it was sized for.
_SMALLEST_BUDGET = 1000  # That training is sized for.


class DeepAgent(Agent):
    """Learns the policy with the best risk measure of the episode's total, with a neural network.

    It takes any observations, and needs no tuning. Its rate of learning falls towards the end of
    each call of `learn`. About a twelfth of the timesteps go to separate episodes, which choose the
    policy to keep.

    Args:
        env: An env, its id, a function that makes one, a vector env or a `Model`. It trains on
            many at once where it can make them, which is far faster.
        risk: Mean, CVaR or MeanCVaR.
        algorithm: "PPO", or for `Discrete` actions "DQN", or for a `Box` "SAC".
        horizon, discount: By default the env's time limit, and 1.
        eval_env: To score the policy on for the log. By default its own checks do that.
        options: For the algorithm, in place of our own choices.
    """

    NAME, OBJECTIVE = "Deep", "static"
    horizon: int
    _risk: RiskMeasure

    def __init__(
        self,
        env: Source | Lanes | Setting,
        risk: RiskMeasure = MeanCVaR(),  # noqa: B008 (immutable)
        algorithm: str = "PPO",
        horizon: int | None = None,
        seed: int | None = None,
        tensorboard_log: PathLike | None = None,
        *,
        discount: float | None = None,
        verbose: int = 0,
        eval_env: Problem | None = None,
        **options: Any,
    ) -> None:
        advice.refuse_policy_name("DeepAgent", env)
        advice.require_stable_baselines3("DeepAgent")
        alpha_and_weight(risk)  # Refuse before the wait.
        self._make = maker_of(env)
        given: Any = self._make() if self._make else None if isinstance(env, Setting) else env
        super().__init__(
            given, risk, seed, horizon, discount, tensorboard_log, verbose, eval_env, {}
        )
        self._setting = env if isinstance(env, Setting) else self._setting_of_lanes()
        self._saved_setting = self._setting.saved()  # It refuses what a network cannot take.
        self.algorithm = checked_algorithm(algorithm, self._setting.action_space, options)
        self._options, self._fingerprint = options, Fingerprint.of(self.lanes, True)
        self._training: Training | None = None
        n_entries = 2 + gym.spaces.flatdim(self._setting.observation_space)
        self.observation_space = gym.spaces.Box(-np.inf, np.inf, (n_entries,), np.float64)
        if (model := self.lanes and self.lanes.model) and model.log:
            self.trained_on = model.log.digest

    @property
    def target(self) -> float:
        """The total that it tries not to fall below."""
        return self._trained.champion.target

    def action(
        self, t: ArrayLike, observation: Any, earned: ArrayLike, action_masks: Any = None
    ) -> np.ndarray:
        """The env's own action, for its own observation or for a batch of them.

        `earned` is the discounted reward so far. A masked action gives way to the nearest allowed.
        """
        setting, stages = self._setting, np.asarray(t)
        if not ((stages >= 0) & (stages <= self.horizon) & (stages % 1 == 0)).all():
            raise ValueError(f"t must be a whole number from 0 to {self.horizon}, got {stages}")
        is_one = encoding.is_one(setting.observation_space, observation)
        batch = stacked(setting.observation_space, [observation]) if is_one else observation
        actions = self._act(stages.astype(np.int64), batch, np.asarray(earned, float))
        if action_masks is not None:
            pairs = zip(actions, [action_masks] if is_one else action_masks, strict=True)
            actions = np.array([nearest_in_mask(setting.action_space, *pair) for pair in pairs])
        return actions[0] if is_one else actions

    @property
    def steps_at_once(self) -> int:
        return self._trained.sizes.rollout

    def act_on(self, t: int, observations: Any, earned: np.ndarray) -> np.ndarray:
        """`action`, for a list of observations."""
        return self._act(t, stacked(self._setting.observation_space, observations), earned)

    def predict(
        self,
        observation: ArrayLike,
        state: object = None,
        episode_start: object = None,
        deterministic: bool = True,
        action_masks: Any = None,
    ) -> tuple[np.ndarray, None]:
        """The action for `get_env()`'s [t, flattened observation..., earned], or for a batch."""
        space = self._setting.observation_space
        if np.shape(observation)[-1:] != self.observation_space.shape or not deterministic:
            raise ValueError(
                "DeepAgent.predict is deterministic, and takes [t, flattened observation..., "
                "earned], as from get_env(); for the env's own observation, call "
                "action(t, observation, earned)"
            )
        rows = np.asarray(observation, float)
        if rows.ndim == 1:
            own = gym.spaces.unflatten(space, rows[1:-1])
        else:
            own = stacked(space, [gym.spaces.unflatten(space, row[1:-1]) for row in rows])
        return self.action(rows[..., 0], own, rows[..., -1], action_masks), None

    def earned_entries(self, observation: Any) -> Iterable[float]:
        return np.asarray(gym.spaces.flatten(self._setting.observation_space, observation))

    def neutral_twin(self, lanes: Lanes, seed: int) -> "DeepAgent":
        """An untrained one like it, for the mean. The arguments fill in what this one lacks."""
        source = self._make or self.lanes or lanes
        arguments = self.algorithm, self.horizon, seed if self._seed is None else self._seed
        return DeepAgent(source, Mean(), *arguments, discount=self.discount, **self._options)

    def note_env_used(self) -> None:
        if self._training and self.lanes:
            self._training.env.abandon(self.lanes)

    def reloaded_from(self, path: File) -> Self:
        return self.load(path, self._make or self.env)  # type: ignore[arg-type]

    def report(self) -> Report:
        return self._training.env.report() if self._training else Report(np.zeros(1, int), [])

    def __getstate__(self) -> Record:
        """torch cannot copy a learner at work, so a copy gets what a file would."""
        training = self._training
        learned = training and (training.sizes.budget, training.arrays())
        return super().__getstate__() | {"_training": None, "learned": learned}

    def __setstate__(self, state: Record) -> None:
        learned = state.pop("learned")
        vars(self).update(state)
        if learned:
            self._resume(*learned)

    def _resume(self, budget: int, arrays: Mapping[str, np.ndarray]) -> None:
        self._training = self._new_training(budget)
        self._training.restore(arrays)

    @property
    def _trained(self) -> "Training":
        if self._training is None:
            raise ValueError("this DeepAgent has no policy yet; call learn(timesteps) first")
        return self._training

    @property
    def _is_between_episodes(self) -> bool:
        return False

    def _act(self, t: Any, batch: Any, earned: np.ndarray) -> np.ndarray:
        return self._setting.actions(self._trained.act(t, batch, earned), batch)

    def _horizon_on(self, model: Model | None, given: float | None, limit: int | None) -> float:
        """On an endless `Model`, its episodes stop where it is told."""
        has_end = not (model and model.is_endless)
        horizon = super()._horizon_on(model if has_end else None, given, limit)
        if horizon == math.inf:
            raise ValueError("DeepAgent guards an episode's total, so give it a finite horizon")
        return horizon

    def _setting_of_lanes(self) -> Setting:
        assert self.lanes
        if self.lanes.earned_discount is not None:
            raise ValueError("DeepAgent counts its own earnings; remove ObserveEarned from the env")
        return Setting.of(self.lanes, self.horizon, self.discount)

    def _prepare(self, n_steps: int) -> None:
        end, before = self.num_timesteps + n_steps, self._training
        if before is None or end >= _OUTGROWN * before.sizes.budget:
            training = self._new_training(max(end, _SMALLEST_BUDGET))
            if before:
                training.restore(before.arrays(), is_resized=True)
            self._training = training
        self._trained.plan_until(end)

    def _advance(self, n_steps: int) -> None:
        env, tally = self._trained.env, self._tally[0]
        before = env.n_episodes.sum(), env.all_totals
        if n_steps:
            self._trained.advance_to(self.num_timesteps + n_steps)
        tally["timesteps"] += n_steps
        tally["episodes"] += env.n_episodes.sum() - before[0]
        tally["totals"][0] += env.all_totals - before[1]

    def _new_training(self, budget: int) -> "Training":
        from risk_rl.agents.deep.algorithms import sizes_for, wanted_lanes
        from risk_rl.agents.deep.training import Training

        n_lanes = wanted_lanes(budget, self.horizon)
        envs = envs_like(self.lanes, self._make, n_lanes) if self.lanes else []
        sizes = sizes_for(budget, sum(lanes.n for lanes in envs) or 1)
        if self.lanes and self.lanes.is_single and sizes.n_lanes == 1 < n_lanes:
            warnings.warn(
                f"no true copy of {self.lanes} can be made, so training steps just the one, and is "
                "several times slower; pass a function that makes the env",
                stacklevel=4,
            )
        arguments = self._risk, self.algorithm, self._options, sizes, self._rngs[0]
        return Training(envs, self._setting, *arguments)

    def _evaluator(self, log: Monitor, given: Lanes | None, n_steps: int) -> Evaluator | None:
        if given or not log.is_on:
            return super()._evaluator(log, given, n_steps)
        risk, alpha = self._measures()
        return OwnEpisodes(lambda: self._trained.latest.totals, alpha, risk)

    def _settings(self) -> Record:
        return super()._settings() | {"algorithm": self.algorithm, "options": saved(self._options)}

    @classmethod
    def _arguments(cls, settings: Record) -> Record:
        own = {name: x for name, x in settings.items() if name != "options"}
        return own | restored(settings["options"])

    def _metadata(self) -> Record:
        return super()._metadata() | {
            "setting": self._saved_setting,
            "budget": self._training and self._training.sizes.budget,
            "env": self._fingerprint.facts(self.lanes),
        }

    def _extras(self) -> dict[str, np.ndarray]:
        learned = self._training.arrays() if self._training else {}
        return self._fingerprint.arrays(self.lanes) | learned

    @classmethod
    def _made_from(cls, archive: Archive, env: Any, arguments: Record) -> Self:
        advice.require_stable_baselines3("DeepAgent")
        with archive.blamed():
            setting, fingerprint = (
                Setting.read(archive.metadata["setting"]),
                Fingerprint.read(archive),
            )
        with archive.blamed("is damaged" if env is None else "was saved for another env"):
            agent: Self = cls(setting if env is None else env, **arguments)
            if agent.lanes:
                setting.require_same_spaces(agent._setting)
                fingerprint.require_same_problem(agent.lanes)
        with archive.blamed():
            agent._fingerprint = agent._fingerprint if agent.lanes else fingerprint
            agent._setting = replace(setting, model=agent._setting.model)
            agent._saved_setting = archive.metadata["setting"]
            if budget := archive.metadata["budget"]:
                agent._resume(budget, archive.arrays)
            agent._restore(archive)
        return agent
