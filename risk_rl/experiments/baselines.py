"""Risk-neutral learners from stable-baselines3, set up fairly, and a random policy."""

import time
from collections.abc import Callable
from importlib.util import find_spec

import gymnasium as gym
import numpy as np

from risk_rl.envs.model_env import Env, ModelEnv
from risk_rl.files import PathLike
from risk_rl.model import Model
from risk_rl.planning import simulate
from risk_rl.planning.policies import cell_of, predict_batch

# Both see [t, state] one-hot. Rewards are scaled, and the discount is the model's: 1 by default.
_DEEP: dict[str, dict[str, object]] = {
    "dqn": {
        "learning_rate": lambda remaining: 1e-4 + 9e-4 * remaining,
        "batch_size": 128,
        "learning_starts": 1000,
        "train_freq": 2,
        "target_update_interval": 1000,
        "exploration_fraction": 0.4,
        "exploration_final_eps": 0.05,
        "policy_kwargs": {"net_arch": [128, 128]},
    },
    "ppo": {
        "learning_rate": lambda remaining: 1e-4 + 1.9e-3 * remaining,
        "n_steps": 256,
        "batch_size": 256,
        "gae_lambda": 0.9,
        "ent_coef": 0.005,
    },
}
DEEP_BASELINES = tuple(_DEEP)
_N_ENVS = 8


class RandomPolicy:
    """Any feasible action, with equal chances."""

    def __init__(self, model: Model, seed: int = 0) -> None:
        self._allowed, self._rng = model.dynamics.allowed, np.random.default_rng([seed, 3])

    def predict(self, observation: np.ndarray, *_: object, **__: object) -> tuple[np.ndarray, None]:
        allowed = self._allowed[cell_of(self._allowed.shape, observation)]
        rank = self._rng.integers(allowed.sum(axis=-1))
        return np.argmax(allowed.cumsum(axis=-1, dtype=np.int32) > rank[..., None], axis=-1), None


def require_stable_baselines3(name: str) -> None:
    if find_spec("stable_baselines3") is None:
        raise ImportError(
            f"the {name} baseline needs stable-baselines3, from the extra risk_rl[baselines]; "
            "in the project's folder, run: pip install '.[baselines]'"
        )


def train_deep(
    name: str,
    model: Model,
    timesteps: int,
    seed: int,
    tensorboard_log: PathLike | None,
    watch: Callable[[np.ndarray, int, float], dict[str, float] | None],
) -> None:
    """Train "dqn" or "ppo". Twenty times, and last of all, call `watch(policy, steps, seconds)`.

    It returns scalars to log, or None to stop. Its time is not counted in `seconds`.
    """
    require_stable_baselines3(name)
    import stable_baselines3 as sb3
    import torch
    from stable_baselines3.common.monitor import Monitor
    from stable_baselines3.common.vec_env import DummyVecEnv

    totals = simulate(model, RandomPolicy(model, seed), 2000, seed + 1)
    scale = float(totals.std() or abs(totals.mean()) or 1.0)

    def make() -> Env:
        env = Monitor(_NearestFeasible(ModelEnv(model)))  # Inside, so that it logs true rewards.
        return gym.wrappers.TransformReward(env, lambda reward: float(reward) / scale)

    log = None if tensorboard_log is None else str(tensorboard_log)
    common = {"gamma": model.discount, "seed": seed, "device": "cpu", "tensorboard_log": log}
    learner = getattr(sb3, name.upper())(
        "MlpPolicy", DummyVecEnv([make] * _N_ENVS), **common, **_DEEP[name]
    )
    cells = np.indices(model.shape[:2]).reshape(2, -1).T
    started, due = time.perf_counter(), 0.0

    def report() -> bool:
        nonlocal started, due
        paused, steps = time.perf_counter(), learner.num_timesteps
        wanted = predict_batch(learner, cells).reshape(model.shape[:2])
        scalars = watch(_nearest(model.dynamics.allowed, wanted), steps, paused - started)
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


class _NearestFeasible(gym.ActionWrapper):
    """DQN and PPO know no masks, so an infeasible choice becomes the closest feasible one."""

    def action(self, action: int) -> int:
        return int(_nearest(self.get_wrapper_attr("action_masks")(), np.asarray(action)))


def _nearest(allowed: np.ndarray, actions: np.ndarray) -> np.ndarray:
    distances = abs(np.arange(allowed.shape[-1]) - actions[..., None])
    return np.where(allowed, distances, np.inf).argmin(axis=-1)
