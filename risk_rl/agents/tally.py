"""How far training has come, in one record that kernels and Python both keep up."""

import numpy as np

from risk_rl.compiling import inline

_CLOCK = ["timesteps", "state", "episodes"]  # The state is the one that the next step starts from.
_TOTALS = ["reward", "ratio", "ratio_squared"]  # Sums over all timesteps, for the log.
FIELDS = _CLOCK + _TOTALS


def new_tally() -> np.recarray:
    """One record, in an array so that copies and views of it work."""
    fields = [(name, np.int64) for name in _CLOCK] + [(name, np.float64) for name in _TOTALS]
    return np.zeros(1, fields).view(np.recarray)


def tally_arrays(tally: np.ndarray) -> dict[str, np.ndarray]:
    """Views, by the names that they have in a saved agent."""
    numbers = np.asarray(tally).view(np.int64)
    return {"clock": numbers[: len(_CLOCK)], "totals": numbers[len(_CLOCK) :].view(np.float64)}


@inline
def next_stage(tally: np.record, horizon: int) -> int:
    return tally.timesteps - tally.episodes * horizon


@inline
def count_step(
    tally: np.record, horizon: int, next_state: int, reward: float, ratio: float
) -> None:
    """For a pass over all stages, which counts as an episode."""
    tally.timesteps += 1
    tally.episodes += next_stage(tally, horizon) == horizon
    tally.state = next_state
    tally.reward += reward
    tally.ratio += ratio
    tally.ratio_squared += ratio * ratio


def count_episode(tally: np.ndarray, steps: np.ndarray) -> None:
    """For a black box's episode, whose timesteps were counted as they were taken."""
    rewards, ratios = steps[:, 3], steps[:, 4]
    tally["episodes"] += 1
    tally_arrays(tally)["totals"] += rewards.sum(), ratios.sum(), ratios @ ratios
