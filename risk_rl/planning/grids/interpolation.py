"""One Bellman backup on a grid: Q(t, s, a) = rho(reward + future(next state)).

`future` is interpolated at the next state, and only then does the measure look at it. So lying
between two points is no risk. The arguments are those of `planning.backup`.
"""

import numpy as np

from risk_rl.compiling import borrow, jit
from risk_rl.measures.arithmetic import Terms, measure
from risk_rl.measures.measures import scratch_for
from risk_rl.model import Model
from risk_rl.model.batches import Batch, apply, set_cell
from risk_rl.model.mesh import ON_A_POINT, Corners, Mesh, find_corners, mean_at
from risk_rl.planning.cores import in_parallel
from risk_rl.planning.grids.noise import Scenarios

OUTCOME_COST = 15  # With its corners, an outcome takes as long as this many of a whole model.


def backup_on_grid(
    model: Model,
    terms: Terms,
    t: int,
    future: np.ndarray,
    actions: np.ndarray,
    q: np.ndarray,
    scenarios: list[Scenarios],
    action_rows: np.ndarray | None = None,
) -> None:
    """`actions` are numbers in `action_rows`, which by default are the actions' points."""
    states, points = model.layout.coordinates
    rows = states.points, points.points if action_rows is None else action_rows
    noise, chances = scenarios[t]
    assert model.real
    if t + 1 == model.real.horizon:  # The reward includes it, at the state that is really reached.
        future = np.zeros_like(future)

    def run(part: slice) -> None:
        assert model.real
        corners, targets = states.mesh.room(), np.empty(len(chances))
        scratch = scratch_for(terms, len(chances))
        with model.real.batch(noise) as batch:
            stage = batch, states.mesh, terms, t, chances, future
            _measured(*stage, *rows, part.start, part.stop, actions, q, corners, targets, scratch)

    in_parallel(run, len(q), OUTCOME_COST * q.size * len(chances))


@jit
def _measured(
    batch: Batch,
    mesh: Mesh,
    terms: Terms,
    t: int,
    chances: np.ndarray,
    future: np.ndarray,
    state_rows: np.ndarray,
    action_rows: np.ndarray,
    first_state: int,
    end_state: int,
    actions: np.ndarray,
    q: np.ndarray,
    corners: Corners,
    targets: np.ndarray,
    scratch: np.ndarray,
) -> None:
    batch, mesh, terms, chances, future = borrow((batch, mesh, terms, chances, future))
    state_rows, action_rows, corners = borrow((state_rows, action_rows, corners))
    targets, scratch = borrow((targets, scratch))
    rewards = batch.outputs[-1]
    for state in range(first_state, end_state):
        for j, action in enumerate(actions[state]):
            q[state, j] = -np.inf
            if action >= 0:
                set_cell(batch, t, state_rows[state], action_rows[action])
                apply(batch)
                for i in range(len(targets)):
                    n_corners = find_corners(mesh, batch.outputs, i, ON_A_POINT, corners)
                    targets[i] = rewards[i] + mean_at(corners, n_corners, future)
                q[state, j] = measure(terms, t, targets, chances, scratch)
