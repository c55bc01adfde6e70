"""stable-baselines3's callbacks, run by an agent. It needs torch, so only they import this."""

import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from numbers import Real
from typing import Any

import numpy as np
from stable_baselines3.common import callbacks as sb3
from stable_baselines3.common.logger import KVWriter, Logger

from risk_rl.agents.monitor import Monitor
from risk_rl.agents.vec_envs import for_agent
from risk_rl.envs.batches import stacked
from risk_rl.stepping.lanes import Lanes


class LibraryCallbacks:
    """Their `on_step` is meant for every step. The library's own are spared those they ignore.

    As in the library, one call stands for a step in each lane of a vector env.
    """

    def __init__(self, agent: Any, given: list[Any], interval: int) -> None:
        given = [x if hasattr(x, "init_callback") else sb3.ConvertCallback(x) for x in given]
        self._agent, self._interval = agent, interval
        self._root, self._n_lanes = sb3.CallbackList(given), agent.lanes.n
        self._stepped = list(_family(self._root, with_events=False))
        family = _family(self._root, with_events=True)
        self._evaluations = [x for x in family if isinstance(x, sb3.EvalCallback)]
        self._eval_lanes = [Lanes(one.eval_env) for one in self._evaluations]
        self._spare, self._episodes = 0, agent.report().n_episodes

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
                stack.callback(setattr, one, "eval_env", one.eval_env)
                one.eval_env = for_agent(agent, one.eval_env)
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
        self._root.update_locals(self._locals())
        for one in self._stepped:
            one.n_calls += n_calls - 1
        calls_before = [one.n_calls for one in self._evaluations]
        with ExitStack() as stack:
            for lanes in self._eval_lanes:
                stack.enter_context(lanes.true_distribution())
            goes_on = self._root.on_step()
        for one, lanes, before in zip(
            self._evaluations, self._eval_lanes, calls_before, strict=True
        ):
            has_run = one.n_calls > before and one.n_calls % max(one.eval_freq, 1) == 0
            if has_run and lanes.shares_env_with(self._agent.lanes):
                self._agent.note_env_used()
        return bool(goes_on)

    def _locals(self) -> dict[str, Any]:
        """`dones` counts where a lane has ended several episodes since the last call."""
        n_episodes, latest = self._agent.report()
        dones, self._episodes = n_episodes - self._episodes, n_episodes
        found: dict[str, Any] = {"dones": dones if dones.max() > 1 else dones > 0}
        if not latest:
            return found
        space = self._agent.lanes.observation_space
        seen = [(start or step)[0] for _, (step, start) in latest]
        with suppress(ValueError, TypeError, LookupError):  # A last one need not be in the space.
            found["new_obs"] = stacked(space, seen)
        return found | {
            "actions": np.array([action for action, _ in latest]),
            "rewards": np.array([move.step[1] for _, move in latest]),
            "infos": [move.step[-1] for _, move in latest],
        }

    def _calls_until_due(self, one: Any) -> float:
        step = type(one)._on_step  # noqa: SLF001 (a subclass with its own may act at any step)
        kind = next((kind for kind in _WAITS if step is vars(kind)["_on_step"]), None)
        if kind is None:
            every = max(self._interval // self._n_lanes, 1)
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
