"""An agent as stable-baselines3's tools see it. Only they import this, because it needs torch."""

import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from numbers import Real
from typing import Any

import gymnasium as gym
import numpy as np
from stable_baselines3.common import callbacks as sb3
from stable_baselines3.common.logger import KVWriter, Logger
from stable_baselines3.common.monitor import Monitor as EpisodeMonitor
from stable_baselines3.common.vec_env import DummyVecEnv, VecEnv, VecEnvWrapper

from risk_rl.agents.black_box import BlackBox
from risk_rl.agents.monitor import Monitor
from risk_rl.envs import ObserveEarned
from risk_rl.envs.lanes import Lanes
from risk_rl.envs.model_env import Env, Wrapper
from risk_rl.envs.spaces import Spaces
from risk_rl.envs.stack import model_under, time_limit
from risk_rl.planning.policies import earned_space, observes_earned
from risk_rl.planning.stepping import true_distribution


class LibraryCallbacks:
    """Their `on_step` is meant for every step. The library's own are spared those they ignore.

    As in the library, one call stands for a step in each lane of a vector env.
    """

    def __init__(self, agent: Any, given: list[Any], box: BlackBox, interval: int | None) -> None:
        given = [x if hasattr(x, "init_callback") else sb3.ConvertCallback(x) for x in given]
        self._agent, self._box, self._interval = agent, box, interval
        self._root, self._n_lanes = sb3.CallbackList(given), getattr(agent.env, "num_envs", 1)
        self._stepped = list(_family(self._root, with_events=False))
        family = _family(self._root, with_events=True)
        self._evaluations = [x for x in family if isinstance(x, sb3.EvalCallback)]
        self._spare, self._episodes = 0, agent.num_episodes

    @contextmanager
    def running(self, log: Monitor, log_name: str, n_steps: int) -> Iterator[None]:
        agent, root = self._agent, self._root
        with ExitStack() as stack:
            agent.logger = Logger(log.folder and str(log.folder), [_ToMonitor(log)])
            stack.callback(delattr, agent, "logger")
            with warnings.catch_warnings():  # The types differ because of our own wrapper.
                warnings.filterwarnings("ignore", "Training and eval env are not of the same type")
                root.init_callback(agent)
            for one in self._evaluations:
                _require_horizon(agent, one.eval_env)
                stack.callback(setattr, one, "eval_env", one.eval_env)
                one.eval_env = _for_predict(agent, one.eval_env)
                log.left_out.add("eval/mean_reward")
            known = {"self": agent, "total_timesteps": agent.num_timesteps + n_steps}
            root.on_training_start(_Locals(known, tb_log_name=log_name), {})
            root.on_rollout_start()
            yield
            root.on_rollout_end()
            root.on_training_end()
            agent.dump_logs()

    @property
    def wait(self) -> float:
        return min(map(self._calls_until_due, self._stepped)) * self._n_lanes - self._spare

    def after(self, n_steps: int, is_last: bool) -> bool:
        n_calls, self._spare = divmod(self._spare + n_steps, self._n_lanes)
        if not n_calls:
            return True
        n_ended, self._episodes = (
            self._agent.num_episodes - self._episodes,
            self._agent.num_episodes,
        )
        self._root.update_locals({"dones": np.arange(max(n_ended, self._n_lanes)) < n_ended})
        for one in self._stepped:
            one.n_calls += n_calls - 1
        calls_before = [one.n_calls for one in self._evaluations]
        with ExitStack() as stack:
            for env in (env for one in self._evaluations for env in _envs_in(one.eval_env)):
                stack.enter_context(true_distribution(env))
            goes_on = self._root.on_step()
        for one, before in zip(self._evaluations, calls_before, strict=True):
            has_run = one.n_calls > before and one.n_calls % max(one.eval_freq, 1) == 0
            self._box.in_step &= not (has_run and _is_shared(self._agent.env, one.eval_env))
        return bool(goes_on)

    def _calls_until_due(self, one: Any) -> float:
        step = type(one)._on_step  # noqa: SLF001 (a subclass with its own may act at any step)
        kind = next((kind for kind in _WAITS if step is vars(kind)["_on_step"]), None)
        if kind is None:
            every = max((self._interval or 1) // self._n_lanes, 1)
            return every - one.n_calls % every
        return max(_WAITS[kind](one, self._agent, self._n_lanes), 1)


def _until_multiple(one: Any, frequency: float) -> float:
    return math.ceil(frequency - one.n_calls % frequency) if frequency > 0 else math.inf


def _until_trigger(one: Any, agent: Any, n_lanes: int) -> float:
    return math.ceil((one.last_time_trigger + one.n_steps - agent.num_timesteps) / n_lanes)


_WAITS: dict[Any, Callable[[Any, Any, int], float]] = {
    sb3.CallbackList: lambda *_: math.inf,
    sb3.EvalCallback: lambda one, *_: _until_multiple(one, one.eval_freq),
    sb3.CheckpointCallback: lambda one, *_: _until_multiple(one, one.save_freq),
    sb3.EveryNTimesteps: _until_trigger,
    # An episode takes at least a step.
    sb3.StopTrainingOnMaxEpisodes: lambda one, _, n: one.max_episodes - -(-one.n_episodes // n),
}


def _family(callback: Any, with_events: bool) -> Iterator[Any]:
    """A callback and those that it calls on every step, or also on its events."""
    yield callback
    children = list(callback.callbacks) if isinstance(callback, sb3.CallbackList) else []
    if with_events and isinstance(callback, sb3.EventCallback):
        children += [callback.callback, getattr(callback, "callback_on_new_best", None)]
    for child in filter(None, children):
        yield from _family(child, with_events)


def _envs_in(vector: Any) -> list[Env]:
    return vars(vector.unwrapped).get("envs", [])


def _require_horizon(agent: Any, vector: Any) -> None:
    for env in _envs_in(vector):
        if not model_under(env) and (time_limit(env) or 0) > agent.horizon:
            raise ValueError(
                f"the agent's horizon is {agent.horizon}, and the eval env's episodes last longer; "
                f"make it with gym.make(..., max_episode_steps={agent.horizon})"
            )


def _is_shared(own: Env, vector: Any) -> bool:
    if isinstance(own, Lanes):
        return own.vector.unwrapped is vector.unwrapped
    return any(env.unwrapped is own.unwrapped for env in _envs_in(vector))


class _Locals(dict[str, Any]):
    def __missing__(self, key: str) -> None:
        raise KeyError(
            f"a callback's locals hold {', '.join(self)}, and no {key!r}, because training may not "
            "step the env at all; to see episodes, call risk_rl.simulate(env, self.model)"
        )


class _ToMonitor(KVWriter):
    def __init__(self, log: Monitor) -> None:
        self._log = log

    def write(self, values: dict[str, Any], excluded: dict[str, tuple], step: int = 0) -> None:
        wanted = {tag: x for tag, x in values.items() if "tensorboard" not in excluded[tag]}
        numbers = {tag: float(x) for tag, x in wanted.items() if isinstance(x, Real)}
        if others := sorted(wanted.keys() - numbers.keys()):
            warnings.warn(f"the log takes only numbers, so {others} are left out", stacklevel=2)
        if numbers:
            self._log.write(numbers)


def vec_env_of(agent: Any, box: BlackBox) -> Any:
    """The agent's env, with true episodes and the observations that its `predict` takes."""
    if isinstance(agent.env, Lanes):
        vector = agent.env.vector
        return _for_predict(agent, vector) if isinstance(vector, VecEnv) else vector
    env = ObserveEarned(agent.env, agent.discount) if observes_earned(agent) else agent.env
    env = gym.wrappers.TimeLimit(env, agent.horizon)
    vector = DummyVecEnv([lambda: EpisodeMonitor(_Lent(env, box))])
    vector.stands_for = agent.env  # So that it can be handed back.
    return vector


class _Lent(Wrapper):
    def __init__(self, env: Env, box: BlackBox) -> None:
        super().__init__(env)
        self._box = box

    def reset(self, **options: Any) -> Any:
        self._box.in_step = False
        return self.env.reset(**options)

    def step(self, action: int) -> Any:
        self._box.in_step = False
        with true_distribution(self.env):
            return self.env.step(action)


def _for_predict(agent: Any, vector: Any) -> Any:
    lacks_earned = observes_earned(agent) and not observes_earned(vector, agent.spaces.layout)
    return _VecObserveEarned(vector, agent.spaces, agent.discount) if lacks_earned else vector


class _VecObserveEarned(VecEnvWrapper):
    """`ObserveEarned`, for envs that are already in a VecEnv."""

    def __init__(self, vector: Any, spaces: Spaces, discount: float) -> None:
        super().__init__(vector, earned_space(spaces.layout))
        self._spaces, self._discount, self.stands_for = spaces, discount, vector
        self._t, self._earned = np.zeros((2, vector.num_envs))

    def reset(self) -> np.ndarray:
        self._t[:] = self._earned[:] = 0
        return self._seen(self.venv.reset())

    def step_wait(self) -> tuple:
        observations, rewards, dones, infos = self.venv.step_wait()
        self._earned = np.where(dones, 0, self._earned + self._discount**self._t * rewards)
        self._t = np.where(dones, 0, self._t + 1)
        return self._seen(observations), rewards, dones, infos

    def _seen(self, observations: Any) -> np.ndarray:
        has_time = self._spaces.has_time
        states = observations[:, 1:] if has_time else self._spaces.states_of(observations)
        return np.column_stack([self._t, states, self._earned])
