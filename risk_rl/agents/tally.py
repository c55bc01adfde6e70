"""How far training has come, in one record that kernels and Python both keep up."""

import numpy as np

from risk_rl.compiling import inline

TALLY = np.dtype(
    [
        ("timesteps", np.int64),
        ("state", np.int64),  # On a model, the state that the next step starts from.
        ("episodes", np.int64),
        ("totals", np.float64, (3,)),  # The sum of all rewards. The other two are not in use.
    ]
)


def tally_arrays(tally: np.ndarray) -> dict[str, np.ndarray]:
    """Views, by the names that they have in a saved agent."""
    return {"clock": tally.view(np.int64)[:3], "totals": tally["totals"][0]}


@inline
def next_stage(tally: np.record, horizon: int) -> int:
    return tally.timesteps - tally.episodes * horizon


@inline
def count_step(tally: np.record, horizon: int, next_state: int, reward: float) -> None:
    """On a model, where a pass over all stages counts as an episode."""
    tally.timesteps += 1
    tally.episodes += next_stage(tally, horizon) == horizon
    tally.state = next_state
    tally.totals[0] += reward
