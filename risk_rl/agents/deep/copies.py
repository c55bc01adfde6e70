"""As many envs to train on as can be made from what a user gave. A network learns far faster so."""

import copy
import random
import tracemalloc
from collections.abc import Callable
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.utils.env_checker import data_equivalence

from risk_rl.envs import ModelVectorEnv
from risk_rl.envs.stack import env_of
from risk_rl.stepping.lanes import Lanes
from risk_rl.stepping.waves import global_draws_undone

_N_TRIALS, _MOST_STEPS = 3, 100  # The episodes in which a copy must do what its original does.
_MOST_BYTES = 1e9  # Of all copies together. An env may hold a large table.


def maker_of(given: Any) -> Callable[[], Any] | None:
    """From an id or a function. An env itself has none."""
    if isinstance(given, str):
        return partial(gym.make, given)
    is_function = isinstance(given, type) or (callable(given) and not hasattr(given, "step"))
    return given if is_function else None


def envs_like(own: Lanes, make: Callable[[], Any] | None, n: int) -> list[Lanes]:
    """Up to n lanes. `own` is among them only if it must be, or if it has a monitor to feed."""
    if model := own.unaltered_model:
        vector: Any = ModelVectorEnv(model, n)
        return [Lanes(vector)]
    if not own.is_single or n == 1:
        return [own]
    if make and not own.shares_env_with(Lanes(make())):
        return _some(lambda: env_of(make()), n)
    if not _can_be_copied(own):
        return [own]
    watched = [] if (bare := own.unrecorded()) is own else [own]
    return watched + _some(partial(copy.deepcopy, bare.env), n - len(watched))


def _some(make: Callable[[], Any], n: int) -> list[Lanes]:
    """Fewer than n if they are large."""
    if not (was_tracing := tracemalloc.is_tracing()):
        tracemalloc.start()
    try:
        before, first = tracemalloc.get_traced_memory()[0], make()
        size = max(tracemalloc.get_traced_memory()[0] - before, 1)
    finally:
        if not was_tracing:
            tracemalloc.stop()
    return [Lanes(first), *(Lanes(make()) for _ in range(min(n, int(_MOST_BYTES / size)) - 1))]


@global_draws_undone()
def _can_be_copied(own: Lanes) -> bool:
    """A copy shares the original's closures, and may be made anew from its arguments.

    So it must do as the original does while that is elsewhere, and the other way round.
    """
    original = own.unrecorded()
    try:
        twin = Lanes(copy.deepcopy(original.env))
        for seed in range(_N_TRIALS):
            expected = _episode(original, twin, seed)
            if not data_equivalence(_episode(twin, original, seed), expected, exact=True):
                return False
    except Exception:  # It holds something like an open file, or its copy is broken.
        return False
    return True


def _episode(lanes: Lanes, other: Lanes, seed: int) -> tuple:
    """What `lanes` shows and pays, while `other` keeps starting different episodes."""
    space = copy.deepcopy(lanes.action_space)
    for reseed in (space.seed, np.random.seed, random.seed):  # An env may use the global ones.
        reseed(seed)
    seen = [copy.deepcopy(lanes.reset(seed)[0][0])]
    for t in range(_MOST_STEPS):
        other.reset(_N_TRIALS + t)
        step = lanes.step([lanes.nearest_allowed(0, space.sample())])[0].step
        assert step
        seen.append(copy.deepcopy(step[:4]))
        if step[2] or step[3]:
            break
    return tuple(seen)
