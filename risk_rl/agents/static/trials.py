"""Real episodes of a black box, which choose among a few policies and then measure the winner.

A table can mislead: binned states are not Markov, and caution can be overdone. So the steps just
before each round number of timesteps, a *mark*, go to a trial. It has three phases:

    rehearsal   The likely winner runs, which tests just the actions that it would rely on.
    turns       The candidates are planned, each by its own *recipe*, and take an episode in turn.
    measuring   The winner runs alone and unchanged, on luck that did not choose it.

At the mark the winner becomes the *champion*, which is the agent's policy until the next. The marks
do not depend on the calls of `learn`, so how a run is cut changes nothing. A trial's steps are also
experience.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from risk_rl.agents.static.bootstrap import estimate_from
from risk_rl.agents.static.candidates import RECIPES, best_recipe, candidates_of, recipes_in_order
from risk_rl.agents.static.experience import Experience
from risk_rl.agents.static.floors import Planner
from risk_rl.measures import RiskMeasure
from risk_rl.planning.estimates import Estimate
from risk_rl.planning.static.floors.trades import Trade
from risk_rl.planning.static.objectives import Objective
from risk_rl.planning.thresholds import ThresholdPolicy

_MARKS = (1, 1.5, 2, 3, 4, 5, 7, 10)  # Times any power of ten.
_LEAST_SHARE, _MOST_SHARE = 0.06, 0.2  # Of the steps up to its mark, that a trial takes.
_WANTED_EPISODES = 180  # It takes more than the least share to get these,
_FEWEST_EPISODES = 40  # is not held for fewer than these,
_MOST_EPISODES = 20_000  # and takes less than the least share rather than keep more than these.
_WANTED_WAVES, _FEWEST_WAVES = 4, 2  # Of episodes in all lanes of a vector env: one for each phase.
_REHEARSAL_SHARE, _TURNS_SHARE = 0.2, 0.35  # Of a trial's steps. Most are left for the value.

# An episode's *part* in a trial is the number of the recipe whose turn it is, or one of these.
REHEARSAL, MEASURING = len(RECIPES), len(RECIPES) + 1
_EPISODE = np.dtype([("part", np.int64), ("total", np.float64), ("weight", np.float64)])


class Champion(NamedTuple):
    recipe: int
    policy: ThresholdPolicy
    episodes: np.ndarray  # Those that measured it.

    def estimate(self, risk: RiskMeasure, experience: Experience) -> Estimate:
        table = experience.table(RECIPES[self.recipe].heeds_clock)
        return estimate_from(risk, self.episodes, table, self.policy)


class _Schedule(NamedTuple):
    """The timesteps of a trial. All are 0 between two trials."""

    turns_from: int = 0
    measuring_from: int = 0
    mark: int = 0


class Trials:
    """`wave` is the timesteps within which any episode is sure to end.

    Under a floor there is one candidate, since a few episodes could not tell which keeps it.
    """

    def __init__(self, objective: Objective, wave: int, trade: Trade | None = None) -> None:
        self._objective, self._wave, self._trade = objective, wave, trade
        self.champion: Champion | None = None
        self.policies: dict[int, ThresholdPolicy]  # By part. Empty between two trials.
        self._episodes: list[tuple]
        self._clear()

    def next_part(
        self, now: int, n_episodes: int, experience: Callable[[], Experience]
    ) -> int | None:
        """For an episode that begins `now`, after so many others. None if it is for training."""
        self.close_if_due(now)
        if not self.policies:
            if not self._is_time_to_begin(now, n_episodes):
                return None
            self._begin(now, experience())
        if now + self._wave > self._schedule.mark:  # Only short episodes would get counted.
            return None
        if now < self._schedule.turns_from:
            return REHEARSAL
        if not self._candidates():
            self.policies |= self._new_candidates(experience())
        if now < self._schedule.measuring_from and len(self._candidates()) > 1:
            recipes = list(self._candidates())
            self._n_turns += 1
            return recipes[self._n_turns % len(recipes)]
        if MEASURING not in self.policies:
            self._choose(experience)
        return MEASURING

    def record(self, part: int, total: float, weight: float) -> None:
        if weight > 0 and part != REHEARSAL:
            self._episodes.append((part, total, weight))

    def close_if_due(self, now: int) -> None:
        if self.policies and now >= self._schedule.mark:
            if len(episodes := self._episodes_of(MEASURING)):
                self.champion = Champion(self._winner, self.policies[MEASURING], episodes)
            self._clear()

    def arrays(self) -> dict[str, np.ndarray]:
        arrays = {
            "trial": np.array([*self._schedule, self._n_turns, self._winner]),
            "trial_parts": np.array(list(self.policies), np.int64),
            "trial_episodes": np.array(self._episodes, _EPISODE),
        }
        for part, policy in self.policies.items():
            arrays |= policy.arrays(f"part_{part}_")
        if champion := self.champion:
            arrays["champion_recipe"] = np.array(champion.recipe)
            arrays["champion_episodes"] = champion.episodes
            arrays |= champion.policy.arrays("champion_")
        return arrays

    def restore(self, arrays: Mapping[str, np.ndarray], shape: tuple[int, int, int]) -> None:
        *schedule, self._n_turns, winner = arrays["trial"].tolist()
        self._schedule, self._winner = _Schedule(*schedule), _checked_recipe(winner)
        self._episodes = _checked_episodes(arrays["trial_episodes"]).tolist()
        for part in arrays["trial_parts"].tolist():
            self.policies[part] = ThresholdPolicy.read(arrays, shape, f"part_{part}_")
        if "champion_recipe" in arrays:
            self.champion = Champion(
                _checked_recipe(int(arrays["champion_recipe"])),
                ThresholdPolicy.read(arrays, shape, "champion_"),
                _checked_episodes(arrays["champion_episodes"]),
            )

    def _clear(self) -> None:
        self.policies, self._episodes = {}, []
        self._schedule = _Schedule()
        self._n_turns = self._winner = 0

    def _is_time_to_begin(self, now: int, n_episodes: int) -> bool:
        if n_episodes < _FEWEST_EPISODES:
            return False
        mark, episode_steps = next_mark(now), now / n_episodes
        length = self._length(mark, episode_steps)
        needed = max(_FEWEST_EPISODES * episode_steps, _FEWEST_WAVES * self._wave)
        return needed <= mark - now <= length

    def _length(self, mark: int, episode_steps: float) -> float:
        """In timesteps."""
        wanted = max(_WANTED_EPISODES * episode_steps, _WANTED_WAVES * self._wave)
        at_least = min(_LEAST_SHARE * mark, _MOST_EPISODES * episode_steps)
        return min(max(wanted, at_least), _MOST_SHARE * mark)

    def _begin(self, now: int, experience: Experience) -> None:
        mark = next_mark(now)
        usable = mark - self._wave - now
        turns_from = now + int(_REHEARSAL_SHARE * usable)
        self._schedule = _Schedule(turns_from, turns_from + int(_TURNS_SHARE * usable), mark)
        likely = recipes_in_order(experience)[0]
        self.policies[REHEARSAL] = (
            Planner(experience, self._trade, likely.heeds_clock).unchecked()
            if self._trade
            else likely.policy(experience, self._objective)
        )

    def _new_candidates(self, experience: Experience) -> dict[int, ThresholdPolicy]:
        if not self._trade:
            return candidates_of(experience, self._objective)
        recipe = recipes_in_order(experience)[0]
        return {
            RECIPES.index(recipe): Planner(experience, self._trade, recipe.heeds_clock).policy()
        }

    def _choose(self, experience: Callable[[], Experience]) -> None:
        candidates = self._candidates()
        turns = {recipe: self._episodes_of(recipe) for recipe in candidates}
        self._winner = best_recipe(self._objective.risk, candidates, turns, experience)
        self.policies[MEASURING] = candidates[self._winner]

    def _candidates(self) -> dict[int, ThresholdPolicy]:
        return {part: policy for part, policy in self.policies.items() if part < len(RECIPES)}

    def _episodes_of(self, part: int) -> np.ndarray:
        episodes = np.array(self._episodes, _EPISODE)
        return episodes[episodes["part"] == part]


def next_mark(now: int) -> int:
    decade = 10 ** (len(str(now)) - 1)
    return next(int(mark * decade) for mark in _MARKS if int(mark * decade) > now)


def _checked_recipe(number: int) -> int:
    if number not in range(len(RECIPES)):
        raise ValueError(f"it has a policy of the unknown kind {number}")
    return number


def _checked_episodes(episodes: np.ndarray) -> np.ndarray:
    episodes = episodes.astype(_EPISODE)
    if not (np.isfinite(episodes["total"] + episodes["weight"]) & (episodes["weight"] > 0)).all():
        raise ValueError("its trial's episodes hold impossible values")
    return episodes
