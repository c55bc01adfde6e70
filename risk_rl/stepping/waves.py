"""Whole episodes of any env, one `step` at a time, for their totals."""

import math
import random
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager

import numpy as np

from risk_rl.envs.spaces import Observation
from risk_rl.stepping.lanes import Lanes
from risk_rl.support.checks import number_in

# The actions of the running lanes, from t, their observations by lane, and all lanes' earnings.
Actor = Callable[[int, dict[int, Observation], list[float]], Iterable[object]]
LaneActor = Callable[[int, int, Observation, float], object]  # Lane, t, observation and earned.
_ENDLESS = 100_000  # Steps.
_FEWEST_EPISODES = 10
# Training draws its seeds below the first, and many envs hand theirs to what takes only 32 bits.
_SEEDS = 2**31, 2**32 - 2**16


class WeightedError(ValueError):
    """The env does not draw from the true distribution."""


def lane_by_lane(act: LaneActor) -> Actor:
    return lambda t, running, earned: [act(i, t, seen, earned[i]) for i, seen in running.items()]


def step_episodes(
    lanes: Lanes,
    act: Actor,
    n_episodes: int,
    seed: int,
    horizon: int | None,
    discount: float,
    n_steps: float = math.inf,
) -> np.ndarray:
    """The total discounted reward of each episode, or of as many as take about `n_steps`."""
    totals: list[float] = []
    seeds = np.random.default_rng([seed, 2]).integers(*_SEEDS, math.ceil(n_episodes / lanes.n))
    with lanes.true_distribution():
        for wave_seed in seeds.tolist():
            wave, length = _wave(lanes, act, wave_seed, horizon, discount)
            totals += [number_in("an episode's total reward", total) for total in wave]
            n_steps -= length * lanes.n
            if n_steps <= 0 and len(totals) >= _FEWEST_EPISODES:
                break
    return np.array(totals[:n_episodes])


def _wave(
    lanes: Lanes, act: Actor, seed: int, horizon: int | None, discount: float
) -> tuple[list[float], int]:
    """One episode in each lane, and the longest's length. More would favour short episodes."""
    running = {lane: observation for lane, (observation, _) in enumerate(lanes.reset(seed))}
    earned = [0.0] * lanes.n
    for t in range(horizon or _ENDLESS):
        actions: list[object] = [None] * lanes.n
        for lane, action in zip(running, act(t, running, earned), strict=True):
            actions[lane] = action
        moves = lanes.step(actions)
        for lane in list(running):
            step = moves[lane].step
            assert step
            running[lane], reward, terminated, truncated, info = step
            earned[lane] += discount**t * reward
            if info.get("likelihood_ratio", 1) != 1:
                raise WeightedError(
                    f"{lanes} gives likelihood ratios, so its episodes are not true ones; score "
                    "the policy on an env that draws from the true distribution"
                )
            if terminated or truncated:
                del running[lane]
        if not running:
            break
    if running and not horizon:
        raise ValueError(f"an episode of {lanes} went on for {_ENDLESS:,} steps; pass horizon=...")
    return earned, t + 1


@contextmanager
def global_draws_undone() -> Iterator[None]:
    """An env may draw from the global generators, and training must not notice."""
    states = np.random.get_state(), random.getstate()
    try:
        yield
    finally:
        np.random.set_state(states[0])
        random.setstate(states[1])
