"""What episodes show of a grid that is too narrow: states leave it, or actions press on its end."""

import math
from collections.abc import Iterable, Iterator

import numpy as np

from risk_rl.measures import RiskMeasure
from risk_rl.measures.measures import strictest_alpha
from risk_rl.model import Grid, Model
from risk_rl.model.parts import Parts
from risk_rl.planning.episodes import Chooser, Stages, final_totals, run_episodes

_N_EPISODES = 4000
# Episodes may leave a grid on one side unremarked, if they are at most this share of them,
_MOST_LEAVING = 0.01
_MOST_OF_TAIL = 0.2  # and of the tail that the measure looks at,
_MOST_BEYOND = 0.002  # and if all episodes go beyond it by this share of its range, on average.
_FEWEST_LEAVING = 3  # Episodes. Fewer may be a fluke.
_LEFT_OUT = 0.1  # Of the share that may leave, what still leaves the range that is advised.
_OFTEN = 0.1  # The share of steps at an action's end, from which going further is tried.
_FURTHER = (0.05, 0.25, 0.5, 1.0, 2.0, 4.0)  # By these shares of its range.
_ROUNDING = 1e-9  # As a share of the range.
_SIDES = {-1: "low", 1: "high"}


def edge_notes(model: Model, choose: Chooser, risk: RiskMeasure, seed: int) -> list[str]:
    """A sentence for each end of a grid that is in the way. `risk` judges the totals."""
    stages = list(_episodes(model, choose, seed))
    reach = Reach(model.layout.states, risk)
    value = risk(final_totals(reach.watching(stages)))
    actions = np.concatenate([actions for _, actions, _ in stages])
    notes = reach.notes()
    for i, name, grid in _grids(model.layout.actions):
        for side in _SIDES:
            share = np.mean(_is_at_end(actions[:, i], grid, side))
            end = (
                _better_end(model, choose, risk, seed, value, i, side) if share >= _OFTEN else None
            )
            if end is not None:
                notes.append(
                    f"{name} is at the {_SIDES[side]} end of its grid, {_end(grid, side):g}, in "
                    f"{share:.0%} of steps, and going further does better; try "
                    f"{_wider(grid, side, end)}, or if that end is a true limit, say so in feasible"
                )
    return notes


class Reach:
    """How far each episode's states go. The last is left out, since nothing is planned there."""

    def __init__(self, parts: Parts, risk: RiskMeasure | None = None) -> None:
        tail = 1 - strictest_alpha(risk, 0.0) if risk else 1
        self._most_leaving = min(_MOST_LEAVING, _MOST_OF_TAIL * tail)
        self._parts = parts
        self._lowest = self._highest = np.empty(0)

    def watching(self, stages: Iterable[tuple[np.ndarray, np.ndarray, np.ndarray]]) -> Stages:
        for t, (states, actions, earned) in enumerate(stages):
            self._lowest = np.minimum(self._lowest, states) if t else states
            self._highest = np.maximum(self._highest, states) if t else states
            yield states, actions, earned

    def notes(self) -> list[str]:
        notes = []
        for i, name, grid in _grids(self._parts):
            for side, furthest in ((-1, self._lowest[:, i]), (1, self._highest[:, i])):
                notes += self._on_one_side(name, grid, side, furthest)
        return notes

    def _on_one_side(self, name: str, grid: Grid, side: int, furthest: np.ndarray) -> list[str]:
        beyond = np.maximum(side * (furthest - _end(grid, side)), 0) / (grid.high - grid.low)
        share = float(np.mean(beyond > _ROUNDING))
        matters = share > self._most_leaving or beyond.mean() > _MOST_BEYOND
        if not matters or share * len(beyond) < _FEWEST_LEAVING:
            return []
        left_out = _LEFT_OUT * min(share, self._most_leaving)
        end = side * float(np.quantile(side * furthest, 1 - left_out))
        return [
            f"{name} goes {'above' if side > 0 else 'below'} the {_SIDES[side]} end of its grid, "
            f"{_end(grid, side):g}, in {round(100 * share, 1):g}% of episodes. They go on "
            f"unclipped, but were planned as if it stopped there; try {_wider(grid, side, end)}"
        ]


def _better_end(
    model: Model, choose: Chooser, risk: RiskMeasure, seed: int, value: float, part: int, side: int
) -> float | None:
    """Move the actions that are at an end further and further out, for as long as that pays.

    The answer is one try past the best, or None if the first gains nothing or is not possible.
    """
    grid, end = model.layout.actions.labels[part], None
    for share in _FURTHER:
        if grid.log:
            further = _end(grid, side) * (grid.high / grid.low) ** (side * share)
        else:
            further = _end(grid, side) + side * share * (grid.high - grid.low)
        try:
            pushing = _pushed(model, choose, part, side, further)
            tried = risk(final_totals(_episodes(model, pushing, seed)))
        except ValueError:  # The model was not written for such actions.
            return end
        if tried <= value:
            return None if end is None else further
        value, end = tried, further
    return end


def _pushed(model: Model, choose: Chooser, part: int, side: int, further: float) -> Chooser:
    assert model.real
    grid, constraint = model.layout.actions.labels[part], model.real.constraint

    def push(t: int, states: np.ndarray, earned: np.ndarray) -> np.ndarray:
        actions = choose(t, states, earned)
        pushed = actions.copy()
        pushed[_is_at_end(actions[:, part], grid, side), part] = further
        if constraint:
            return np.where(constraint.allows(t, states, pushed)[:, None], pushed, actions)
        return pushed

    return push


def _episodes(model: Model, choose: Chooser, seed: int) -> Stages:
    return run_episodes(model, choose, _N_EPISODES, np.random.default_rng([seed, 4]))


def _grids(parts: Parts) -> Iterator[tuple[int, str, Grid]]:
    for i, (name, grid) in enumerate(zip(parts.names, parts.labels, strict=True)):
        if isinstance(grid, Grid):
            yield i, name, grid


def _end(grid: Grid, side: int) -> float:
    return grid.high if side > 0 else grid.low


def _is_at_end(values: np.ndarray, grid: Grid, side: int) -> np.ndarray:
    return abs(values - _end(grid, side)) <= _ROUNDING * (grid.high - grid.low)


def _wider(grid: Grid, side: int, end: float) -> str:
    """As code, with a round `end`. A logarithmic grid stays so unless it would reach 0."""
    stays_log = grid.log and end * grid.low > 0
    size = abs(end) if stays_log else abs(end - _end(grid, -side))
    unit = 10.0 ** (math.floor(math.log10(size)) - 1)
    low, high = sorted((_end(grid, -side), side * math.ceil(side * end / unit) * unit))
    return f"Grid({low:.10g}, {high:.10g}, {grid.n}{', log=True' * stays_log})"
