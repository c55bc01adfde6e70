"""Many episodes of a model in lockstep, under the true distribution."""

from collections.abc import Callable, Iterator

import numpy as np

from risk_rl.envs.faces import ByNumbers
from risk_rl.model import Model
from risk_rl.planning.cores import in_parallel

# Actions, from t, states and earned. Both are numbers, or on a model with a `Grid` rows.
Chooser = Callable[[int, np.ndarray, np.ndarray], np.ndarray]
# For each t in turn: all episodes' states, their actions, and what they have then earned.
Stages = Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]
_STEP_COST = 30  # A step of an episode takes as long as looking at this many outcomes.


def run_episodes(model: Model, choose: Chooser, n: int, rng: np.random.Generator) -> Stages:
    model = model.with_an_end()
    advance = (model.real or ByNumbers(model)).advance
    states, earned = model.draw_starts(n, rng), np.zeros(n)
    for t in range(model.n_steps):
        actions = choose(t, states, earned)
        next_states, rewards = advance(t, states, actions, rng)
        earned = earned + model.discount**t * rewards
        yield states, actions, earned
        states = next_states


def final_totals(stages: Stages) -> np.ndarray:
    for *_, earned in stages:  # noqa: B007
        pass
    return earned


def totals_in_batches(
    model: Model, choose: Chooser, n_batches: int, n: int, seed: int
) -> np.ndarray:
    """Of so many batches of n episodes, which share the cores."""
    totals = np.empty((n_batches, n))

    def run(batches: slice) -> None:
        for batch in range(batches.start, batches.stop):
            rng = np.random.default_rng([seed, 2, batch])
            totals[batch] = final_totals(run_episodes(model, choose, n, rng))

    in_parallel(run, n_batches, _STEP_COST * totals.size * model.n_steps)
    return totals.ravel()
