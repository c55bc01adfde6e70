"""Real episodes of a black box, which choose among a few policies and then measure the winner.

A table can mislead: binned states are not Markov, and caution can be overdone. So the steps just
before each round number of timesteps, a *mark*, go to a trial. Candidates, each planned by its
own *recipe*, take turns. The winning recipe is followed once more, with those steps too, and that
policy runs alone and unchanged, on luck that did not choose it. At the mark it becomes the
*champion*, which is the agent's policy until the next.

The marks do not depend on the calls of `learn`, so how a run is cut changes nothing. A trial's
steps are also experience.
"""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from risk_rl.agents.static.bootstrap import (
    estimate_from,
    resampled_values,
    unseen_extremes,
    value_of,
)
from risk_rl.agents.static.experience import Experience
from risk_rl.measures import Mean, RiskMeasure
from risk_rl.planning.estimates import Estimate
from risk_rl.planning.static.objectives import Objective, objective_for
from risk_rl.planning.thresholds import ThresholdPolicy

_MARKS = (1, 1.5, 2, 3, 4, 5, 7, 10)  # Times any power of ten.
# A trial takes the first share of the steps up to its mark, or up to the second to get the episodes
# that it wants. It is not held if it would have fewer than the fewest.
_SHARES = 0.05, 0.2
_FEWEST_EPISODES, _WANTED_EPISODES, _MOST_EPISODES = 40, 150, 20_000
_FEWEST_WAVES = 3  # Of episodes in all lanes of a vector env: to choose, to measure, and to finish.
_CHOOSING_SHARE = 0.45  # Of a trial's steps.
# The chance of being better at which a rival displaces the first candidate. It is high, since a few
# episodes flatter a policy that courts rare disasters. It is lower for one that differs only in
# whether it heeds a clock, where the data are too thin to say which is right.
_CLEARLY, _LIKELY = 0.99, 0.8
_N_RESAMPLES = 200  # Enough to tell those chances.


class Recipe(NamedTuple):
    """How a candidate is planned."""

    is_neutral: bool
    heeds_clock: bool

    def policy(self, experience: Experience, objective: Objective) -> ThresholdPolicy:
        if self.is_neutral:
            objective = objective_for(Mean())
        return experience.favourite(objective, self.heeds_clock)


RECIPES = (Recipe(False, True), Recipe(True, True), Recipe(False, False), Recipe(True, False))
MEASURING = len(RECIPES)  # An episode's part in a trial is this, or the number of a recipe.
_NONE = -1
_EPISODE = np.dtype([("mark", "i8"), ("part", "i8"), ("total", "f8"), ("weight", "f8")])


class Champion(NamedTuple):
    recipe: int
    policy: ThresholdPolicy
    episodes: np.ndarray  # That measured it.

    def estimate(self, risk: RiskMeasure, experience: Experience) -> Estimate:
        table = experience.table(RECIPES[self.recipe].heeds_clock)
        return estimate_from(risk, self.episodes, table, self.policy)


class Trials:
    """`n_to_finish` is the timesteps within which any episode is sure to end."""

    def __init__(self, objective: Objective, n_to_finish: int) -> None:
        self._objective, self._n_to_finish = objective, n_to_finish
        self.champion: Champion | None = None
        # Of the trial under way:
        self._mark = self._choosing_until = self._n_turns = 0
        self._winner = _NONE
        self._candidates: dict[int, ThresholdPolicy] = {}
        self._episodes: list[tuple] = []  # And the turns of the last one, as a trial has few.

    def next_part(
        self, now: int, n_episodes: int, experience: Callable[[], Experience]
    ) -> int | None:
        """For an episode that begins `now`, after so many others. None if it is for training."""
        self.close_if_due(now)
        if not self._mark:
            if not self._is_time_to_begin(now, n_episodes):
                return None
            self._begin(now, experience())
        if now + self._n_to_finish > self._mark:  # Only short episodes would get counted.
            return None
        if self._winner == _NONE and now >= self._choosing_until:
            self._choose(experience())
        if self._winner != _NONE:
            return MEASURING
        self._n_turns += 1
        return list(self._candidates)[self._n_turns % len(self._candidates)]

    def policy(self, part: int) -> ThresholdPolicy:
        return self._candidates[self._winner if part == MEASURING else part]

    def has(self, part: int) -> bool:
        return (self._winner if part == MEASURING else part) in self._candidates

    def record(self, part: int, total: float, weight: float) -> None:
        if weight > 0:
            self._episodes.append((self._mark, part, total, weight))

    def close_if_due(self, now: int) -> None:
        if not 0 < self._mark <= now:
            return
        episodes = np.array(self._episodes, _EPISODE)
        episodes = episodes[episodes["mark"] == self._mark]
        measured = episodes["part"] == MEASURING
        if measured.any():
            self.champion = Champion(self._winner, self.policy(MEASURING), episodes[measured])
        self._episodes = episodes[~measured].tolist()
        self._mark = self._choosing_until = self._n_turns = 0
        self._winner, self._candidates = _NONE, {}

    def arrays(self) -> dict[str, np.ndarray]:
        progress = self._mark, self._choosing_until, self._n_turns, self._winner
        arrays = {"trial": np.array(progress), "trial_episodes": np.array(self._episodes, _EPISODE)}
        arrays["trial_recipes"] = np.array(list(self._candidates), np.int64)
        for recipe, policy in self._candidates.items():
            arrays |= policy.arrays(f"candidate_{recipe}_")
        if champion := self.champion:
            arrays |= champion.policy.arrays("champion_")
            arrays["champion_recipe"] = np.array(champion.recipe)
            arrays["champion_episodes"] = champion.episodes
        return arrays

    def restore(self, arrays: Mapping[str, np.ndarray], shape: tuple[int, int, int]) -> None:
        self._mark, self._choosing_until, self._n_turns, self._winner = arrays["trial"].tolist()
        self._episodes = _checked(arrays["trial_episodes"]).tolist()
        for recipe in arrays["trial_recipes"].tolist():
            policy = ThresholdPolicy.read(arrays, shape, f"candidate_{recipe}_")
            self._candidates[_known_recipe(recipe)] = policy
        if bool(self._mark) != bool(self._candidates) or self._winner not in (
            _NONE,
            *self._candidates,
        ):
            raise ValueError("its trial lacks a candidate")
        if "champion_recipe" in arrays:
            recipe = _known_recipe(int(arrays["champion_recipe"]))
            policy = ThresholdPolicy.read(arrays, shape, "champion_")
            self.champion = Champion(recipe, policy, _checked(arrays["champion_episodes"]))

    def _is_time_to_begin(self, now: int, n_episodes: int) -> bool:
        if n_episodes < _FEWEST_EPISODES:
            return False
        mark, episode_steps = next_mark(now), now / n_episodes
        shortest, longest = (share * mark for share in _SHARES)
        wanted = max(_WANTED_EPISODES * episode_steps, _FEWEST_WAVES * self._n_to_finish)
        length = min(max(wanted, shortest), longest, max(_MOST_EPISODES * episode_steps, wanted))
        needed = max(_FEWEST_EPISODES * episode_steps, (_FEWEST_WAVES - 1) * self._n_to_finish)
        return max(needed, length / 2) <= mark - now <= length

    def _begin(self, now: int, experience: Experience) -> None:
        self._mark = next_mark(now)
        self._candidates = _candidates(experience, self._objective)
        if len(self._candidates) > 1:
            usable = self._mark - self._n_to_finish - now
            self._choosing_until = now + math.ceil(_CHOOSING_SHARE * usable)

    def _choose(self, experience: Experience) -> None:
        self._winner = self._best(experience)
        if self._choosing_until:  # The turns tried just the actions that the winner relies on.
            recipe = RECIPES[self._winner]
            self._candidates[self._winner] = recipe.policy(experience, self._objective)

    def _best(self, experience: Experience) -> int:
        """The first candidate, unless the turns show that another is clearly better."""
        first, *rivals = self._candidates
        risk, turns = self._objective.risk, self._turns()
        if not turns:
            return first
        rivals = [
            one for one in rivals if value_of(risk, turns[one]) > value_of(risk, turns[first])
        ]
        if not rivals:
            return first
        rng, values = np.random.default_rng(self._mark), {}
        for recipe in (first, *rivals):
            table = experience.table(RECIPES[recipe].heeds_clock)
            worst, _ = unseen_extremes(turns[recipe], table, self._candidates[recipe], rng)
            values[recipe] = resampled_values(risk, turns[recipe], worst, _N_RESAMPLES, rng)

        def displaces(rival: int) -> bool:
            is_open = experience.is_thin and not RECIPES[rival].is_neutral
            chance = float(np.mean(values[rival] > values[first]))
            return chance >= (_LIKELY if is_open else _CLEARLY)

        better = filter(displaces, rivals)
        return max(better, key=lambda one: values[one].mean(), default=first)

    def _turns(self) -> dict[int, np.ndarray]:
        """Each candidate's episodes, if any. Only a trial that had them all is fair to them."""
        episodes = np.array(self._episodes, _EPISODE)
        for mark in np.unique(episodes["mark"]):
            is_of_trial = episodes["mark"] == mark
            if not set(self._candidates) <= set(episodes["part"][is_of_trial]):
                episodes = episodes[~is_of_trial]
        if not len(episodes):
            return {}
        return {recipe: episodes[episodes["part"] == recipe] for recipe in self._candidates}


def next_mark(now: int) -> int:
    decade = 10 ** (len(str(now)) - 1)
    return next(int(mark * decade) for mark in _MARKS if int(mark * decade) > now)


def _candidates(experience: Experience, objective: Objective) -> dict[int, ThresholdPolicy]:
    """By recipe, with the most promising first, and no policy twice."""
    found: dict[int, ThresholdPolicy] = {}
    first = not experience.is_thin
    for heeds_clock in (first, not first) if experience.has_clock else (True,):
        for recipe in (Recipe(False, heeds_clock), Recipe(True, heeds_clock)):
            policy = recipe.policy(experience, objective)
            if not any(policy.acts_as(other) for other in found.values()):
                found[RECIPES.index(recipe)] = policy
    return found


def _known_recipe(number: int) -> int:
    if number not in range(len(RECIPES)):
        raise ValueError(f"it has a policy of the unknown kind {number}")
    return number


def _checked(episodes: np.ndarray) -> np.ndarray:
    episodes = episodes.astype(_EPISODE)
    if not (np.isfinite(episodes["total"] + episodes["weight"]) & (episodes["weight"] > 0)).all():
        raise ValueError("its trial's episodes hold impossible values")
    return episodes
