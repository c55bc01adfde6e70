"""The policies that take turns in a trial, and which of them wins."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from risk_rl.agents.static.bootstrap import (
    resampled_values,
    rough_totals,
    unseen_extremes,
    weighted_value,
)
from risk_rl.agents.static.experience import Experience
from risk_rl.measures import Mean, RiskMeasure
from risk_rl.planning.static.objectives import Objective, objective_for
from risk_rl.planning.thresholds import ThresholdPolicy

_CLEARLY = 0.99  # The chance of being ahead at which a rival displaces the first candidate.
_N_RESAMPLES = 400  # Enough to tell that chance.


class Recipe(NamedTuple):
    """How a candidate is planned."""

    is_neutral: bool
    heeds_clock: bool

    def policy(self, experience: Experience, objective: Objective) -> ThresholdPolicy:
        if self.is_neutral:
            objective = objective_for(Mean())
        return experience.favourite(objective, self.heeds_clock)


# A recipe's place here is its number, in saved files too.
RECIPES = (Recipe(False, True), Recipe(True, True), Recipe(False, False), Recipe(True, False))


def recipes_in_order(experience: Experience) -> list[Recipe]:
    """The most promising first."""
    if not experience.has_clock:
        return [recipe for recipe in RECIPES if recipe.heeds_clock]
    return sorted(RECIPES, key=lambda recipe: recipe.heeds_clock == experience.is_thin)


def candidates_of(experience: Experience, objective: Objective) -> dict[int, ThresholdPolicy]:
    """By the number of their recipe, with the most promising first, and no policy twice."""
    found: dict[int, ThresholdPolicy] = {}
    for recipe in recipes_in_order(experience):
        policy = recipe.policy(experience, objective)
        if not any(policy.acts_as(other) for other in found.values()):
            found[RECIPES.index(recipe)] = policy
    return found


def best_recipe(
    risk: RiskMeasure,
    candidates: Mapping[int, ThresholdPolicy],
    turns: Mapping[int, np.ndarray],
    current_experience: Callable[[], Experience],
) -> int:
    """The first, unless the episodes of their `turns` show that another is clearly better.

    A few episodes flatter a policy that courts rare disasters. So where the table expects a rival
    to trail, the rival must lead by as much.
    """
    first, *others = candidates
    if not all(len(episodes) for episodes in turns.values()):
        return first
    rivals = [
        one
        for one in others
        if weighted_value(risk, turns[one]) > weighted_value(risk, turns[first])
    ]
    if not rivals:
        return first

    experience, rng = current_experience(), np.random.default_rng(0)
    expected, resampled = {}, {}
    for recipe in (first, *rivals):
        totals = rough_totals(
            experience.table(RECIPES[recipe].heeds_clock), candidates[recipe], rng
        )
        expected[recipe] = risk(totals.earned, totals.chances)
        worst, _ = unseen_extremes(turns[recipe], totals)
        resampled[recipe] = resampled_values(risk, turns[recipe], worst, _N_RESAMPLES, rng)

    def is_clearly_better(rival: int) -> bool:
        handicap = max(expected[first] - expected[rival], 0.0)
        return bool(np.mean(resampled[rival] - handicap > resampled[first]) >= _CLEARLY)

    better = filter(is_clearly_better, rivals)
    return max(better, key=lambda rival: resampled[rival].mean(), default=first)
