"""A plan's value from an agent's experience alone, where no real episode has measured it.

The same kind of plan is made from two thirds of the steps and scored on the rest, several times
over. Like any table, this takes the states to be Markov.
"""

from dataclasses import replace

import numpy as np

from risk_rl.agents.static.buffer import Contents
from risk_rl.agents.static.experience import Experience, blocks_of
from risk_rl.measures import RiskMeasure
from risk_rl.planning.estimates import UNMEASURED, Estimate, margin_of_splits, within_range
from risk_rl.planning.static.objectives import ByTotals, Objective, Sampling
from risk_rl.planning.static.table import Table
from risk_rl.planning.thresholds import ThresholdPolicy

_N_SPLITS, _HELD_OUT_SHARE = 6, 1 / 3
_EFFORT = 0.05  # Of a full measurement, for each score. The luck of the steps outweighs its own.


def held_out_estimate(
    experience: Experience,
    heeds_clock: bool,
    objective: Objective,
    policy: ThresholdPolicy,
) -> Estimate:
    """Of `policy`, which is the favourite of all the `experience`."""
    if not len(experience.contents.atoms):
        return UNMEASURED
    rng, sampling = np.random.default_rng(0), Sampling(0, 1, _EFFORT)
    groups = experience.groups if heeds_clock else np.zeros_like(experience.groups)
    scores = []
    for _ in range(_N_SPLITS):
        training, held_out = _split(experience, groups, rng)
        refitted = training.favourite(objective, heeds_clock)
        scores.append(objective.on_table(held_out.table_in(groups), refitted, sampling).value)
    value = float(np.mean(scores))
    margin = margin_of_splits(scores, _HELD_OUT_SHARE)
    # The policy had more steps than its refits, and a cell with few steps is scored on those that
    # it was planned on. Either may shift the truth by some of what its own table flatters it.
    optimism = objective.on_table(experience.table(heeds_clock), policy, sampling).value - value
    return within_range(objective.risk, Estimate.around(value, margin + abs(optimism) / 2))


def less_optimism(
    experience: Experience,
    heeds_clock: bool,
    like: Objective,
    policy: ThresholdPolicy,
    risk: RiskMeasure,
    seed: int,
) -> Estimate:
    """Any policy's `risk` on the table, less what a table flatters the plans for `like` by."""
    if not len(experience.contents.atoms):
        return UNMEASURED
    rng, sampling = np.random.default_rng(seed), Sampling(seed, 1, _EFFORT)
    groups = experience.groups if heeds_clock else np.zeros_like(experience.groups)

    def score(table: Table, policy: ThresholdPolicy) -> float:
        return ByTotals(risk).on_table(table, policy, sampling).value

    whole, on_whole, on_held_out = experience.table(heeds_clock), [], []
    for _ in range(_N_SPLITS):
        training, held_out = _split(experience, groups, rng)
        refitted = training.favourite(like, heeds_clock)
        on_whole.append(score(whole, refitted))
        on_held_out.append(score(held_out.table_in(groups), refitted))
    optimism = float(np.mean(on_whole) - np.mean(on_held_out))
    margin = (
        margin_of_splits(np.subtract(on_held_out, on_whole), _HELD_OUT_SHARE) + abs(optimism) / 2
    )
    return within_range(risk, Estimate.around(score(whole, policy) - max(optimism, 0), margin))


def _split(
    experience: Experience, groups: np.ndarray, rng: np.random.Generator
) -> tuple[Experience, Experience]:
    """To plan on, and to score on. A row with no step held out is scored on all its steps."""
    atoms, squares = experience.contents
    cells, weights = atoms["cell"], atoms["weight"]
    cell_weights = np.bincount(cells, weights, len(squares))
    step_weights = squares[cells] / cell_weights[cells]  # 1, unless a sampler drew the steps.
    n_steps = np.ceil(weights / step_weights - 0.5).astype(np.int64).clip(min=1)
    shares = rng.binomial(n_steps, _HELD_OUT_SHARE) / n_steps

    stages, pairs = np.divmod(cells, experience.tries.size)
    rows = blocks_of(groups)[stages] * experience.tries.size + pairs
    has_held_out = np.bincount(rows, shares)[rows] > 0

    def with_shares(kept: np.ndarray) -> Experience:
        part = atoms[kept > 0]
        part["weight"] *= kept[kept > 0]
        part_squares = np.bincount(cells, weights * kept * step_weights, len(squares))
        return replace(experience, contents=Contents(part, part_squares))

    return with_shares(1 - shares), with_shares(np.where(has_held_out, shares, 1.0))
