"""Risk-neutral learners from stable-baselines3, set up fairly, and a random policy."""

import copy
import math
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from risk_rl.agents.advice import require_stable_baselines3
from risk_rl.envs import NearestFeasible
from risk_rl.envs.feasible import nearest
from risk_rl.envs.model_env import Env, Info, ModelEnv, Step
from risk_rl.envs.spaces import Spaces
from risk_rl.experiments.comparing.task import Task
from risk_rl.model import Model
from risk_rl.planning.policies import predict_batch
from risk_rl.stepping.lanes import Lanes
from risk_rl.stepping.waves import global_draws_undone
from risk_rl.support.files import PathLike, Record
from risk_rl.support.horizons import iteration_of, stages_in


def _falling(first: float, last: float = 1e-4) -> Callable[[float], float]:
    """A last rollout may run past the budget, and the share that remains is then below 0."""
    return lambda remaining: last + (first - last) * max(remaining, 0)


def _dqn(timesteps: int, n_envs: int, horizon: int) -> Record:
    """The library counts `train_freq` in steps of all envs at once, and the rest in timesteps."""
    return {
        "learning_rate": _falling(1e-3),
        "buffer_size": min(timesteps, 10**6) + 2 * n_envs,
        "batch_size": 128,
        "learning_starts": min(1000, timesteps // 10),
        "train_freq": max((16 if timesteps > 50_000 else 8) // n_envs, 1),
        # News travels back by one stage for each update of the target.
        "target_update_interval": int(np.clip(timesteps / (8 * horizon), 4 * n_envs, 1000)),
        "exploration_fraction": 0.4,
        "exploration_final_eps": 0.05,
        "policy_kwargs": {"net_arch": [128, 128]},
    }


def _ppo(timesteps: int, n_envs: int, horizon: int) -> Record:
    """It learns only between rollouts, so even a small budget is cut into about twenty."""
    rollout = 2 ** int(np.clip(np.log2(timesteps / 20), 6, 11))
    return {
        "learning_rate": _falling(2e-3),
        "n_steps": rollout // n_envs,
        "batch_size": min(rollout, 256),
        "gae_lambda": 0.9,
        "ent_coef": 0.005,
    }


# Both see [t, state] one-hot. Rewards are scaled, and the discount is the model's: 1 by default.
_DEEP = {"dqn": _dqn, "ppo": _ppo}
DEEP_BASELINES = tuple(_DEEP)
_N_ENVS = 8


class RandomPolicy:
    """Any action that the mask allows, with equal chances."""

    def __init__(self, task: Task, seed: int = 0) -> None:
        self._rng, self._space = (
            np.random.default_rng([seed, 3]),
            copy.deepcopy(task.lanes.action_space),
        )
        self._space.seed(seed)
        self._is_on_model = task.is_native
        self._spaces: Spaces | None = None
        with suppress(ValueError):  # Its actions cannot be listed.
            is_finite = task.lanes.are_finite
            self._spaces = task.lanes.spaces if is_finite else Spaces.of_actions(self._space)

    def predict(
        self, observation: Any, deterministic: bool = True, action_masks: object = None
    ) -> tuple[Any, None]:
        if not (spaces := self._spaces):
            return self._space.sample(), None
        is_batch = self._is_on_model and np.ndim(observation) == 2
        allowed = np.asarray(action_masks) if is_batch else spaces.allowed_by(action_masks)
        rank = np.asarray(self._rng.integers(allowed.sum(axis=-1)))
        chosen = rank
        if not allowed.all():
            chosen = np.argmax(allowed.cumsum(axis=-1, dtype=np.int32) > rank[..., None], axis=-1)
        if spaces.layout.actions.has_grid:
            return spaces.layout.coordinates[1].points[chosen], None
        return spaces.action_of(chosen), None


@dataclass
class Network:
    """What DQN or PPO does at each t and state."""

    policy: np.ndarray
    spaces: Spaces
    HEEDS_MASKS = True

    def predict(
        self, observation: ArrayLike, deterministic: bool = True
    ) -> tuple[np.ndarray, None]:
        """From [t, state]."""
        t, state = np.moveaxis(np.asarray(observation), -1, 0)
        return self.spaces.action_of(self.policy[t, state]), None


@global_draws_undone()  # The library seeds the global generators.
def train_deep(
    name: str,
    task: Task,
    timesteps: int,
    seed: int,
    tensorboard_log: PathLike | None,
    watch: Callable[[Network, int, float], dict[str, float] | None],
) -> None:
    """Train "dqn" or "ppo". Twenty times, and last of all, call `watch(policy, steps, seconds)`.

    It returns scalars to log, or None to stop. Its time is not counted in `seconds`.
    """
    require_stable_baselines3(f"the {name} baseline")
    import stable_baselines3 as sb3
    import torch
    from stable_baselines3.common.monitor import Monitor
    from stable_baselines3.common.vec_env import DummyVecEnv

    totals = task.totals(RandomPolicy(task, seed), (2000, 300), seed + 1)
    # DQN's Huber loss plays down errors above 1, and so would play down rare disasters.
    spread = np.ptp(totals) / 2 if name == "dqn" else totals.std()
    scale = float(spread or abs(totals.mean()) or 1.0)

    model, shape = task.model, (task.n_stages, task.lanes.spaces.n_states)

    def make() -> Env:
        if model and model.real:
            env: Env = _AtPoints(model)
        elif model:
            env = NearestFeasible(ModelEnv(model))
        else:
            env = _Numbered(task.lanes, task.horizon)
        if task.horizon == math.inf:
            env = gym.wrappers.TimeLimit(env, task.n_steps)
        env = Monitor(env)  # Inside, so that it logs true rewards.
        return gym.wrappers.TransformReward(env, lambda reward: float(reward) / scale)

    n_envs = _N_ENVS if model else 1
    log = None if tensorboard_log is None else str(tensorboard_log)
    common = {"gamma": task.discount, "seed": seed, "device": "cpu", "tensorboard_log": log}
    learner = getattr(sb3, name.upper())(
        "MlpPolicy",
        DummyVecEnv([make] * n_envs),
        **common,
        **_DEEP[name](timesteps, n_envs, iteration_of(task.horizon)),
    )
    cells = _AtPoints(model).cells() if model and model.real else np.indices(shape).reshape(2, -1).T
    started, due = time.perf_counter(), 0.0

    def report() -> bool:
        nonlocal started, due
        paused, steps = time.perf_counter(), learner.num_timesteps
        wanted = predict_batch(learner, cells).reshape(shape)
        wanted = nearest(model.dynamics.allowed[:, : shape[1]], wanted) if model else wanted
        spaces = replace(task.lanes.spaces, is_endless=task.horizon == math.inf)
        scalars = watch(Network(wanted, spaces), steps, paused - started)
        for tag, value in (scalars or {}).items():
            learner.logger.record(tag, value)
        learner.logger.dump(steps)
        started, due = started + time.perf_counter() - paused, steps + timesteps / 20
        return scalars is not None

    going = True

    def on_step(*_: object) -> bool:
        nonlocal going
        going = learner.num_timesteps < due or report()
        return going

    threads = torch.get_num_threads()
    torch.set_num_threads(1)  # Networks this small lose time to more, and much on a busy machine.
    try:
        learner.learn(timesteps, on_step, log_interval=100 if name == "dqn" else 1)
    finally:
        torch.set_num_threads(threads)
    if going:
        report()
    learner.logger.close()


class _AtPoints(gym.Wrapper):
    """A model with a `Grid`: observations from about -1 to 1, and the actions' points by number."""

    def __init__(self, model: Model) -> None:
        super().__init__(ModelEnv(model))
        self._horizon, (self._states, self._actions) = model.n_stages, model.layout.coordinates
        self.observation_space = gym.spaces.Box(-np.inf, np.inf, (1 + len(self._states),))
        self.action_space = gym.spaces.Discrete(model.n_actions)

    def cells(self) -> np.ndarray:
        """What it would show at each t and point."""
        points = self._states.points
        t = np.repeat(np.arange(self._horizon), len(points))
        return self._scaled(np.column_stack([t, np.tile(points, (self._horizon, 1))]))

    def reset(self, **options: Any) -> tuple[np.ndarray, Info]:
        observation, info = self.env.reset(**options)
        return self._scaled(observation), info

    def step(self, action: int) -> Step:
        number = nearest(self.env.get_wrapper_attr("action_masks")(), np.asarray(action))
        seen, reward, terminated, truncated, info = self.env.step(
            tuple(self._actions.points[number])
        )
        return self._scaled(seen), float(reward), terminated, truncated, info

    def _scaled(self, observations: np.ndarray) -> np.ndarray:
        low, high = np.append(0, self._states.low), np.append(self._horizon, self._states.high)
        return ((2 * observations - low - high) / np.where(high > low, high - low, 1)).astype("f4")


class _Numbered(Env):
    """A black box's first lane, with a `ModelEnv`'s face. A masked choice gives way to the first.

    An episode during which the env has been used for scoring ends there.
    """

    def __init__(self, lanes: Lanes, horizon: float) -> None:
        self._lanes, self._horizon, spaces = lanes, horizon, lanes.spaces
        self.observation_space = gym.spaces.MultiDiscrete([stages_in(horizon) + 1, spaces.n_states])
        self.action_space = gym.spaces.Discrete(spaces.n_actions)

    def reset(
        self, *, seed: int | None = None, options: Info | None = None
    ) -> tuple[np.ndarray, Info]:
        super().reset(seed=seed)
        (observation, _), *_ = self._lanes.reset(int(self.np_random.integers(2**31)))
        self._seen = np.array([0, self._lanes.state_of(observation)])
        self._n_resets = self._lanes.n_resets
        return self._seen, {}

    def step(self, action: int) -> Step:
        lanes, (t, state) = self._lanes, self._seen
        if lanes.n_resets != self._n_resets:
            return self._seen, 0.0, False, True, {}
        allowed = lanes.allowed(0)
        chosen = lanes.spaces.all_actions[action if allowed[action] else allowed.argmax()]
        step = lanes.step([chosen, *[None] * (lanes.n - 1)])[0].step
        assert step
        observation, reward, terminated, truncated, _ = step
        later = 0 if self._horizon == math.inf else t + 1
        self._seen = np.array([later, state if terminated else lanes.state_of(observation)])
        return self._seen, reward, bool(terminated or t + 1 == self._horizon), bool(truncated), {}
