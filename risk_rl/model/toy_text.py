"""Reading the table `P` of an env such as FrozenLake, and checking it against the env's steps."""

import copy
import math
import warnings
from collections import Counter
from contextlib import suppress
from typing import Any

import numpy as np

from risk_rl.model.outcomes import Outcomes, from_function
from risk_rl.model.parts import Layout

ToyText = (
    Any  # An unwrapped env with `P[state][action] = [(chance, next, reward, terminated), ...]`.
)
_N_STEPS, _EPISODE = 8000, 100


def read_table(table: dict, starts: list[int]) -> Outcomes:
    """Final states become absorbing. Those that can also be passed through get a last stand-in."""
    entered: dict[bool, set[int]] = {False: set(starts), True: set()}
    unexplored = list(entered[False])
    while unexplored:
        for listed in table[unexplored.pop()].values():
            for probability, state, _, terminated in listed:
                if probability > 0 and state not in entered[bool(terminated)]:
                    entered[bool(terminated)].add(state)
                    unexplored += [] if terminated else [state]
    final, stand_in = entered[True] - entered[False], len(table)
    needs_stand_in = final != entered[True]

    def outcomes(t: int, state: int, action: int) -> list[tuple[float, int, float]]:
        if state in final or state == stand_in:
            return [(1.0, state, 0.0)]
        return [
            (p, stand_in if done and needs_stand_in and to not in final else to, reward)
            for p, to, reward, done in table[state].get(action, ())
        ]

    n_actions = 1 + max(max(actions) for actions in table.values())
    read = from_function(outcomes, 1, Layout.of(len(table) + needs_stand_in, n_actions))
    return read._replace(has_stand_in=needs_stand_in)


def checked_starts(env: ToyText, is_needed: bool) -> np.ndarray:
    """The chance of each start. It raises a ValueError if the env does not follow its table."""
    declared = getattr(env, "initial_state_distrib", ())
    declared = declared if len(declared) == len(env.P) else None  # P may have been replaced.
    with suppress(Exception):  # Else the env itself is stepped.
        env = copy.deepcopy(env)
        env.render_mode = None
    try:
        starts, steps = _walk(env)
    except (NotImplementedError, AttributeError, TypeError):  # It is only a table.
        starts, steps = Counter([0] if declared is None else []), Counter()
    tries: Counter[tuple] = Counter()
    for (state, action, *_), count in steps.items():
        tries[state, action] += count
    for (state, action, *outcome), count in steps.items():
        listed = env.P.get(state, {}).get(action, ())
        chance = sum(p for p, *entry in listed if np.allclose(entry, outcome))
        if not _is_plausible(count, tries[state, action], chance):
            hint = " (fickle_passenger is not in it)" * bool(getattr(env, "fickle_passenger", 0))
            raise ValueError(
                f"{env} does not follow its table P{hint}: action {action} in state {state} gave "
                f"(next state, reward, terminated) = {tuple(outcome)} in {count} of "
                f"{tries[state, action]} tries, and P gives that a chance of {chance:g}; use the "
                "env as a black box, or describe it with Model.from_outcomes"
            )
    if declared is not None and all(
        _is_plausible(n, starts.total(), declared[s]) for s, n in starts.items()
    ):
        return np.asarray(declared, float)
    if len(starts) > 1 and is_needed:
        starts.update(int(env.reset(seed=seed)[0]) for seed in range(_N_STEPS, 2 * _N_STEPS))
        warnings.warn(
            f"{env} does not say how it starts, so that is estimated from {starts.total():,} "
            "resets; pass initial_distribution=... if you know it",
            stacklevel=3,
        )
    return np.bincount([*starts], [*starts.values()], len(env.P)) / starts.total()


def _walk(env: ToyText) -> tuple[Counter, Counter]:
    """The starts and the steps of some random episodes, counted."""
    rng, is_over = np.random.default_rng(0), True
    starts: Counter[int] = Counter()
    steps: Counter[tuple] = Counter()
    for i, luck in enumerate(rng.random(_N_STEPS).tolist()):
        if is_over or i % _EPISODE == 0:
            state, info = env.reset(seed=i)
            starts[int(state)] += 1
        actions = [a for a, listed in env.P.get(state, {0: True}).items() if listed]
        # Mostly what the mask allows, because that gets further.
        if "action_mask" in info and i % 4:
            actions = [a for a in actions if info["action_mask"][a]] or actions
        action = actions[int(luck * len(actions))]
        after, reward, terminated, truncated, info = env.step(action)
        steps[int(state), action, int(after), float(reward), bool(terminated)] += 1
        state, is_over = after, terminated or truncated
    return starts, steps


def _is_plausible(count: int, n: int, chance: float) -> bool:
    """Luck fails this less than once in a billion, by Bernstein's inequality."""
    return chance > 0 and count - n * chance <= 14 + math.sqrt(42 * n * chance * abs(1 - chance))
