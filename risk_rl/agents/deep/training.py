"""A learner of stable-baselines3 on a `ShapedEnv`, with checks of its policy on the way."""

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from gymnasium.spaces import Box
from stable_baselines3.common.vec_env import VecNormalize

from risk_rl.agents.deep.algorithms import ALGORITHMS, Sizes, in_isolation, new_learner
from risk_rl.agents.deep.setting import Setting
from risk_rl.agents.deep.shaped_env import ShapedEnv
from risk_rl.agents.deep.snapshots import Snapshot, set_weights, under, weights_of
from risk_rl.agents.deep.warm_up import WarmUp
from risk_rl.measures import RiskMeasure
from risk_rl.stepping.lanes import Lanes
from risk_rl.support.files import Record

_N_CHECKS, _CHECK_SHARE = 10, 0.008  # In a run, and each one's share of its steps.
_WORTH_A_CHECK = 4  # A call ends with one, if it has learned this many times as long as that takes.
_SCATTER, _LAST_SCATTER = 0.5, 0.2  # At first, and the share of the run that is left when it ends.
_FURTHEST = 10.0  # The standard deviations at which an input is clipped.
_TINY = 1e-20  # The library's own floors would drown small units.


class _Normalized(VecNormalize):
    def __init__(self, env: ShapedEnv, reward_size: float) -> None:
        super().__init__(env, clip_obs=_FURTHEST, epsilon=_TINY)
        self.obs_rms.count, self._reward_size = _TINY**0.5, reward_size

    def normalize_reward(self, reward: np.ndarray) -> np.ndarray:
        # Where rewards are rare, the first may come before any episode has shown their size.
        scale = self.venv.statistics.scale or abs(reward).max() or 1.0
        return (reward * self._reward_size / scale).astype(np.float32)


class Training:
    """The *champion* is the policy that is used.

    It is that of the latest check, unless that did clearly worse than the best one had.
    """

    def __init__(
        self,
        envs: list[Lanes],
        setting: Setting,
        risk: RiskMeasure,
        algorithm: str,
        options: Record,
        sizes: Sizes,
        rng: np.random.Generator,
    ) -> None:
        self.sizes, self._risk, self._setting = sizes, risk, setting
        self._options, self._rng = options, rng
        self.env = ShapedEnv(envs, setting, risk, ALGORITHMS[algorithm].REACH, rng)
        self._normal: Any = _Normalized(self.env, ALGORITHMS[algorithm].REWARD_SIZE)
        with in_isolation(rng):
            self._learner = new_learner(algorithm, self._normal, sizes, options)
        self._learner.action_space.seed(int(rng.integers(2**31)))
        has_box = isinstance(setting.action_space, Box)
        self._warm_up = WarmUp(risk, has_box and not self._learner.HAS_REPLAY)
        self._network = copy.deepcopy(self._learner.policy)  # The learner's goes on changing.
        self._network.set_training_mode(False)
        self._end = self._checked_at = 0
        self._check_steps = _CHECK_SHARE * sizes.budget  # Then as many as the last one took.
        self.latest = self._best = self._snapshot()
        self._crown(self.latest)

    def plan_until(self, end: int) -> None:
        self._end = end

    def advance_to(self, timesteps: int) -> None:
        """In whole rollouts, and so perhaps not quite. The last check has its steps kept free."""
        env, rollout = self.env, self.sizes.rollout
        if not env.n_steps:
            if timesteps < min(self._check_steps, self._end):
                return  # Nothing is learned before the survey, which needs its steps first.
            self._survey()
        while env.n_steps + rollout <= min(timesteps, self._end - self._steps_kept_free):
            self._learn()
            is_due = env.n_steps - self._checked_at >= self.sizes.budget / _N_CHECKS
            if is_due and self._end - env.n_steps > _WORTH_A_CHECK * self._check_steps:
                self._check()
            elif not self._checked_at:
                self._crown(self._snapshot())
        if timesteps == self._end and self._steps_kept_free:
            self._check()

    def act(self, t: Any, observations: Any, earned: Any) -> np.ndarray:
        """The champion's actions, as the learner has them."""
        own = self.champion
        inputs = self._setting.inputs(t, observations, earned + own.to_come[t] - own.target)
        normal = ((inputs - own.mean) / np.sqrt(own.variance + _TINY)).clip(-_FURTHEST, _FURTHEST)
        with torch.no_grad():
            tensor = torch.as_tensor(normal, dtype=torch.float32, device=self._network.device)
            # predict would spend most of its time on checks.
            return self._network._predict(tensor, deterministic=True).cpu().numpy()  # noqa: SLF001

    def arrays(self) -> dict[str, np.ndarray]:
        env, target = self.env, self.env.ledger.target
        counts = env.n_steps, self._learner.num_timesteps, target.n_episodes, self._checked_at
        arrays = {
            "counts": np.array(counts),
            "n_inputs": np.array(self._normal.obs_rms.count),
            "recent_totals": np.array(target.recent),
            "rewards_by_stage": env.statistics.by_stage,
            "reward_moments": env.statistics.moments,
            **self._warm_up.arrays(),
        }
        for name, optimizer in self._optimizers().items():
            for i, state in optimizer.state_dict()["state"].items():
                arrays |= {f"{name}/{i}/{key}": x.cpu().numpy() for key, x in state.items()}
        if getattr(self._learner, "log_ent_coef", None) is not None:
            arrays["log_ent_coef"] = self._learner.log_ent_coef.detach().cpu().numpy()
        snapshots = {"learner": self._snapshot(), "best": self._best, "champion": self.champion}
        for name, snapshot in snapshots.items():
            arrays |= snapshot.arrays(name)
        return arrays

    def restore(self, arrays: Mapping[str, np.ndarray], is_resized: bool = False) -> None:
        """With other sizes, checks meet other episodes, so the best so far is forgotten."""
        env, learner, inputs = self.env, self._learner, self._normal.obs_rms
        own, target, statistics = (
            Snapshot.read(arrays, "learner"),
            env.ledger.target,
            env.statistics,
        )
        set_weights(learner.policy, own.weights)
        inputs.mean[:], inputs.var[:], inputs.count = own.mean, own.variance, arrays["n_inputs"]
        counts = arrays["counts"].tolist()
        env.n_steps, learner.num_timesteps, target.n_episodes, self._checked_at = counts
        target.recent.extend(arrays["recent_totals"].tolist())
        target.value, statistics.to_come[:] = own.target, own.to_come
        statistics.note_totals(arrays["recent_totals"])
        statistics.by_stage[:] = arrays["rewards_by_stage"]
        statistics.moments[:] = arrays["reward_moments"]
        self._warm_up.restore(arrays)
        for name, optimizer in self._optimizers().items():
            state: dict[int, dict] = {}
            for key, x in under(arrays, f"{name}/").items():
                i, _, part = key.partition("/")
                state.setdefault(int(i), {})[part] = torch.tensor(x)
            optimizer.load_state_dict(optimizer.state_dict() | {"state": state})
        if "log_ent_coef" in arrays:
            learner.log_ent_coef.data[:] = torch.tensor(arrays["log_ent_coef"])
        self._best = self._best if is_resized else Snapshot.read(arrays, "best")
        self._crown(Snapshot.read(arrays, "champion"))

    @property
    def _steps_kept_free(self) -> float:
        is_worth_it = self._end - self._checked_at > (_WORTH_A_CHECK + 1) * self._check_steps
        return self._check_steps if is_worth_it else 0

    def _survey(self) -> None:
        space, n = self._learner.action_space, self.sizes.n_lanes
        with in_isolation(self._rng):
            self.env.survey(
                lambda *_: np.array([space.sample() for _ in range(n)]), self._check_steps
            )
        self._crown(self._snapshot())

    def _learn(self) -> None:
        env, learner = self.env, self._learner
        remaining = max(1 - env.n_steps / self._end, 0.0)
        env.scatter = _SCATTER * max(remaining - _LAST_SCATTER, 0) / (1 - _LAST_SCATTER)
        growth = self.sizes.rollout / env.n_steps
        self._warm_up.note(env.statistics.recent_totals, 1 - remaining, growth)
        env.ledger.temper(self._warm_up.caution)
        learner.prepare(remaining, env.statistics.episode_length, self._options)
        with in_isolation(self._rng):
            learner.learn(self.sizes.rollout, log_interval=None, reset_num_timesteps=False)
        if not learner.HAS_REPLAY:  # A buffer's rewards must keep their meaning.
            env.statistics.refresh()

    def _check(self) -> None:
        """All checks meet the same luck, which is not that of training or of `simulate`."""
        earlier, first = self.champion, self.env.n_steps
        self._crown(latest := self._snapshot())
        try:
            with in_isolation(np.random.default_rng([0, 6])):
                n_steps, rng = _CHECK_SHARE * self.sizes.budget, np.random.default_rng([0, 7])
                totals = self.env.totals(self.act, n_steps, rng)
        finally:
            self._crown(earlier)
            self._learner.set_env(self._normal, force_reset=True)
        self.latest = latest = latest._replace(totals=totals)
        if latest.lead_over(self._best, self._risk) >= 0:
            self._best = latest
        self._crown(self._best if latest.is_clearly_worse(self._best, self._risk) else latest)
        self._checked_at, self._check_steps = self.env.n_steps, self.env.n_steps - first

    def _snapshot(self) -> Snapshot:
        inputs, env = self._normal.obs_rms, self.env
        tables = inputs.mean.copy(), inputs.var.copy(), env.statistics.to_come.copy()
        weights = weights_of(self._learner.policy)
        return Snapshot(weights, *tables, env.ledger.target.value, np.empty(0))

    def _crown(self, snapshot: Snapshot) -> None:
        self.champion = snapshot
        set_weights(self._network, snapshot.weights)

    def _optimizers(self) -> dict[str, Any]:
        owners = {x: getattr(self._learner, x, None) for x in ("policy", "actor", "critic")}
        found = {f"{name}_optimizer": getattr(x, "optimizer", None) for name, x in owners.items()}
        found["entropy_optimizer"] = getattr(self._learner, "ent_coef_optimizer", None)
        return {name: optimizer for name, optimizer in found.items() if optimizer}
