"""stable-baselines3's learners, set up so that they need no tuning. Sizes follow the budget."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import stable_baselines3 as sb3
import torch
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.utils import set_random_seed

from risk_rl.stepping.waves import global_draws_undone
from risk_rl.support.files import Record

_ROLLOUT = 4  # The steps between two updates, over the square root of the budget.
_FEWEST_LANES, _MOST_LANES, _STEPS_PER_LANE = 16, 200, 20  # The last in one rollout.
_EPISODES_PER_LANE = 50  # At least, in a run, even if all last to the horizon.
_N_BATCHES = 4  # In one of PPO's rollouts.
_ENTROPY = 0.025  # At first. In deviations of one step's reward, for each unit of entropy.
_LEAST_RATE = 0.02  # As a share of the first.
_GRADIENT_STEPS, _LEARNING_STARTS = 48, 2  # Off policy: in a rollout, and in rollouts.
_LARGEST_BUFFER = 500_000


class Sizes(NamedTuple):
    n_lanes: int
    rollout: int
    budget: int  # That they were chosen for.


def wanted_lanes(budget: int, horizon: int) -> int:
    """More are faster, but a rollout should hold whole episodes."""
    whole = max(_rollout(budget) // max(horizon, _STEPS_PER_LANE), _FEWEST_LANES)
    return max(min(whole, _MOST_LANES, budget // (horizon * _EPISODES_PER_LANE)), 1)


def sizes_for(budget: int, n_lanes: int) -> Sizes:
    n_steps = _N_BATCHES * max(_rollout(budget) // (n_lanes * _N_BATCHES), 1)
    return Sizes(n_lanes, n_lanes * n_steps, budget)


class _Paced:
    """It is called for one rollout at a time, so it must be told how much of the run is left."""

    remaining = 1.0
    HAS_REPLAY = True
    REACH = 1.0  # See `encoding.learners_actions`.
    REWARD_SIZE = 1.0  # The deviation of an episode's total, as it sees that.

    def prepare(self, remaining: float, episode_length: float, options: Record) -> None:
        self.remaining = remaining

    def _update_current_progress_remaining(self, *_: int) -> None:
        self._current_progress_remaining = self.remaining


class PPO(_Paced, sb3.PPO):
    HAS_REPLAY, REACH = False, 3.0

    @staticmethod
    def usual(sizes: Sizes) -> Record:
        return {
            "n_steps": sizes.rollout // sizes.n_lanes,
            "batch_size": sizes.rollout // _N_BATCHES,
            "n_epochs": 6,
            "learning_rate": partial(_falling, 2.5e-3),
            # Either would play down the few batches that hold a disaster.
            "normalize_advantage": False,
            "max_grad_norm": 100.0,
            "target_kl": 0.03,  # This guards against a wild update in their place.
            "policy_kwargs": {
                "log_std_init": -1.0,
                "activation_fn": torch.nn.ReLU,
                "optimizer_kwargs": {"eps": 1e-8},
            },
        }

    def prepare(self, remaining: float, episode_length: float, options: Record) -> None:
        super().prepare(remaining, episode_length, options)
        step_size = 1 / math.sqrt(max(episode_length, 1))  # Of a reward, beside the total.
        if "gae_lambda" not in options:
            self.rollout_buffer.gae_lambda = 1 - step_size
        if "ent_coef" not in options and not hasattr(self.policy, "log_std"):
            self.ent_coef = _ENTROPY * step_size * remaining


class DQN(_Paced, sb3.DQN):
    REWARD_SIZE = 0.1  # Its Huber loss plays down errors above 1, and so would play down disasters.

    @staticmethod
    def usual(sizes: Sizes) -> Record:
        return _off_policy(sizes) | {
            "target_update_interval": sizes.rollout,
            "n_steps": 3,
            "exploration_fraction": 0.5,
            "exploration_final_eps": 0.01,
            "max_grad_norm": 100.0,
        }


class SAC(_Paced, sb3.SAC):
    @staticmethod
    def usual(sizes: Sizes) -> Record:
        return _off_policy(sizes) | {"tau": 0.03, "ent_coef": "auto_0.01"}


ALGORITHMS: dict[str, Any] = {"PPO": PPO, "DQN": DQN, "SAC": SAC}


def new_learner(algorithm: str, env: Any, sizes: Sizes, options: Record) -> Any:
    usual = ALGORITHMS[algorithm].usual(sizes)
    network = usual["policy_kwargs"] | (options.get("policy_kwargs") or {})
    arguments = usual | {"device": "cpu"} | options | {"policy_kwargs": network}
    learner = ALGORITHMS[algorithm]("MlpPolicy", env, gamma=1.0, **arguments)
    learner.set_logger(Logger(None, []))
    return learner


@contextmanager
def in_isolation(rng: np.random.Generator) -> Iterator[None]:
    """The library draws from the global generators. And such small networks want one thread."""
    n_threads = torch.get_num_threads()
    with global_draws_undone(), torch.random.fork_rng(devices=[]):
        set_random_seed(int(rng.integers(2**31)))
        torch.set_num_threads(1)
        try:
            yield
        finally:
            torch.set_num_threads(n_threads)


def _rollout(budget: int) -> int:
    return round(_ROLLOUT * math.sqrt(budget))


def _falling(first: float, remaining: float) -> float:
    return first * max(remaining, _LEAST_RATE)


def _off_policy(sizes: Sizes) -> Record:
    return {
        "buffer_size": min(sizes.budget + sizes.rollout, _LARGEST_BUFFER),
        "learning_starts": _LEARNING_STARTS * sizes.rollout,
        "learning_rate": partial(_falling, 2e-3),
        "batch_size": 512,
        "train_freq": sizes.rollout // sizes.n_lanes // _N_BATCHES,
        "gradient_steps": _GRADIENT_STEPS // _N_BATCHES,
        "policy_kwargs": {"net_arch": [64, 64]},
    }
