"""Risk-neutral learners from stable-baselines3, set up fairly, and a random policy."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from importlib.util import find_spec
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from risk_rl.envs import NearestFeasible, ObserveEarned
from risk_rl.envs.feasible import nearest
from risk_rl.envs.model_env import Env, Info, ModelEnv, Step
from risk_rl.envs.spaces import Masks, Spaces
from risk_rl.experiments.arena import Arena
from risk_rl.files import PathLike, Record
from risk_rl.model import Model
from risk_rl.planning.policies import predict_batch
from risk_rl.planning.stepping import copy_of, global_draws_undone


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

    def __init__(self, spaces: Spaces, seed: int = 0) -> None:
        self._spaces, self._rng = spaces, np.random.default_rng([seed, 3])

    def predict(
        self, observation: object, deterministic: bool = True, action_masks: object = None
    ) -> tuple[np.ndarray, None]:
        is_batch = self._spaces.has_time and np.ndim(observation) == 2  # type: ignore[arg-type]
        mask = (
            action_masks if is_batch or action_masks is None else self._spaces.mask_of(action_masks)
        )
        allowed = np.ones(self._spaces.n_actions, bool) if mask is None else np.asarray(mask)
        rank = np.asarray(self._rng.integers(allowed.sum(axis=-1)))
        chosen = np.argmax(allowed.cumsum(axis=-1, dtype=np.int32) > rank[..., None], axis=-1)
        if self._spaces.layout.actions.has_grid:
            return self._spaces.layout.coordinates[1].points[chosen], None
        return self._spaces.action_of(chosen), None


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


def require_stable_baselines3(name: str) -> None:
    if find_spec("stable_baselines3") is None:
        raise ImportError(
            f"the {name} baseline needs stable-baselines3, from the extra risk_rl[baselines]; "
            "in the project's folder, run: pip install '.[baselines]'"
        )


@global_draws_undone()  # The library seeds the global generators.
def train_deep(
    name: str,
    arena: Arena,
    timesteps: int,
    seed: int,
    tensorboard_log: PathLike | None,
    watch: Callable[[Network, int, float], dict[str, float] | None],
) -> None:
    """Train "dqn" or "ppo". Twenty times, and last of all, call `watch(policy, steps, seconds)`.

    It returns scalars to log, or None to stop. Its time is not counted in `seconds`.
    """
    require_stable_baselines3(name)
    import stable_baselines3 as sb3
    import torch
    from stable_baselines3.common.monitor import Monitor
    from stable_baselines3.common.vec_env import DummyVecEnv

    totals = arena.totals(RandomPolicy(arena.spaces, seed), (2000, 300), seed + 1)
    # DQN's Huber loss plays down errors above 1, and so would play down rare disasters.
    spread = np.ptp(totals) / 2 if name == "dqn" else totals.std()
    scale = float(spread or abs(totals.mean()) or 1.0)

    model, shape = arena.model, (arena.horizon, arena.spaces.n_states)

    def make() -> Env:
        if model and model.real:
            env: Env = _AtPoints(model)
        elif model:
            env = NearestFeasible(ModelEnv(model))
        else:
            env = _Numbered(copy_of(arena.env), arena.horizon)
        env = Monitor(env)  # Inside, so that it logs true rewards.
        return gym.wrappers.TransformReward(env, lambda reward: float(reward) / scale)

    n_envs = _N_ENVS if model or copy_of(arena.env) is not arena.env else 1
    log = None if tensorboard_log is None else str(tensorboard_log)
    common = {"gamma": arena.discount, "seed": seed, "device": "cpu", "tensorboard_log": log}
    learner = getattr(sb3, name.upper())(
        "MlpPolicy",
        DummyVecEnv([make] * n_envs),
        **common,
        **_DEEP[name](timesteps, n_envs, arena.horizon),
    )
    cells = _AtPoints(model).cells() if model and model.real else np.indices(shape).reshape(2, -1).T
    started, due = time.perf_counter(), 0.0

    def report() -> bool:
        nonlocal started, due
        paused, steps = time.perf_counter(), learner.num_timesteps
        wanted = predict_batch(learner, cells).reshape(shape)
        wanted = nearest(model.dynamics.allowed[:, : shape[1]], wanted) if model else wanted
        scalars = watch(Network(wanted, arena.spaces), steps, paused - started)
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
        self._horizon, (self._states, self._actions) = model.horizon, model.layout.coordinates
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


class _Numbered(gym.Wrapper):
    """A black box with a `ModelEnv`'s face. A masked choice becomes the first that is allowed."""

    def __init__(self, env: Env, horizon: int) -> None:
        super().__init__(ObserveEarned(env))
        self._spaces, self._horizon = Spaces.of(env), horizon
        self._masks = Masks(env, self._spaces)
        self.observation_space = gym.spaces.MultiDiscrete([horizon + 1, self._spaces.n_states])
        self.action_space = gym.spaces.Discrete(self._spaces.n_actions)

    def reset(self, **options: Any) -> tuple[np.ndarray, Info]:
        observation, self._info = self.env.reset(**options)
        return observation[:2].astype(np.int64), self._info

    def step(self, action: int) -> Step:
        allowed = self._masks.allowed(self._info)
        chosen = self._spaces.action_of(action if allowed[action] else allowed.argmax())
        seen, reward, terminated, truncated, self._info = self.env.step(chosen)
        is_over = bool(terminated or seen[0] == self._horizon)
        return seen[:2].astype(np.int64), float(reward), is_over, truncated, self._info
