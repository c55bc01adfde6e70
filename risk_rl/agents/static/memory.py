"""What the static learner remembers: each cell's outcomes as atoms, and its latest steps."""

import math

import numpy as np

from risk_rl.agents.static.clocks import stage_groups
from risk_rl.archives import Archive
from risk_rl.memory import require_memory
from risk_rl.planning.static.atoms import ATOM, Atoms, gather, outcomes_of
from risk_rl.planning.static.table import ENDED, Table

_ROOM = 64  # Atoms for each cell.


class Memory:
    """New steps wait in `recent`, until `settle` merges them into the atoms."""

    def __init__(self, shape: tuple[int, int, int]) -> None:
        self._shape, self._n_cells = shape, math.prod(shape)
        require_memory(
            400.0 * self._n_cells, f"the outcomes of (horizon, states, actions) = {shape}"
        )
        self._atoms = np.empty(0, ATOM)
        self._squares = np.zeros(self._n_cells)  # Of each cell's weights.
        self.recent = np.zeros(int(np.clip(32 * self._n_cells, 2**12, 2**18)) + shape[0], ATOM)
        self.n_recent = 0

    def settle(self, steps: np.ndarray | None = None) -> None:
        """Take in the recent steps, or else these."""
        self._atoms, self._squares = self._with(
            self.recent[: self.n_recent] if steps is None else steps
        )
        self.n_recent = 0

    def table(self, with_recent: bool, is_sampled: bool) -> tuple[Table, float]:
        """The problem that the outcomes describe, and the span of their rewards.

        Stages that look alike share their outcomes. `is_sampled` is whether a model gave them.
        """
        atoms, squares = self._with(self.recent[: self.n_recent * with_recent])
        (horizon, n_states, n_actions), per_stage = self._shape, math.prod(self._shape[1:])
        groups = stage_groups(atoms, self._shape, is_sampled)
        # Whether the last stage ends an episode says nothing of the others, so it only borrows.
        blocks = np.append(groups[:-1], groups.max() + 1)
        lends = np.append(groups[:-1] == groups[-1], False)
        stages, pairs = np.divmod(atoms["cell"], per_stage)
        rows = np.concatenate([atoms, atoms[lends[stages]]])
        rows["cell"] = np.append(blocks[stages], np.full(len(rows) - len(atoms), blocks[-1]))
        rows["cell"] = rows["cell"] * per_stage + np.append(pairs, pairs[lends[stages]])
        n_rows = (blocks[-1] + 1) * per_stage
        pooled: Atoms = gather(rows, n_rows, 2 * _ROOM)

        by_stage, pooled_squares = (
            squares.reshape(horizon, -1),
            np.zeros((blocks[-1] + 1, per_stage)),
        )
        np.add.at(pooled_squares, blocks, by_stage)
        pooled_squares[-1] += by_stage[lends].sum(axis=0)
        weights = np.bincount(rows["cell"], rows["weight"], n_rows)
        counts = weights**2 / np.maximum(
            pooled_squares.ravel(), 1e-300
        )  # The effective sample size.
        starts = np.bincount(
            pairs[stages == 0] // n_actions, atoms["weight"][stages == 0], n_states
        )
        initial = starts / starts.sum() if starts.any() else np.full(n_states, 1 / n_states)
        allowed = counts.reshape(-1, n_states, n_actions)[blocks] > 0
        lists = blocks * per_stage, *outcomes_of(pooled), counts
        table = Table._make([allowed, *lists, np.zeros(n_states + 1), initial, 1.0])
        return table, float(np.ptp(table.rewards)) if len(rows) else 0.0

    def arrays(self) -> dict[str, np.ndarray]:
        return {
            "atoms": self._atoms,
            "squares": self._squares,
            "recent": self.recent[: self.n_recent],
        }

    def restore(self, archive: Archive) -> None:
        self._atoms, self.n_recent = (
            np.empty(len(archive.arrays["atoms"]), ATOM),
            len(archive.arrays["recent"]),
        )
        archive.fill(self.arrays())
        rows = np.concatenate([self._atoms, self.recent[: self.n_recent]])
        is_cell = (rows["cell"] >= 0) & (rows["cell"] < self._n_cells)
        is_state = (rows["next_state"] >= ENDED) & (rows["next_state"] < self._shape[1])
        is_finite = np.isfinite(rows["reward"] + rows["variance"] + rows["weight"])
        is_usable = is_cell & is_state & is_finite & (rows["weight"] > 0) & (rows["variance"] >= 0)
        if not is_usable.all() or self.n_recent > len(self.recent) - self._shape[0]:
            raise ValueError("its outcomes hold impossible values")

    def _with(self, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if not len(steps):
            return self._atoms, self._squares
        atoms = gather(np.concatenate([self._atoms, steps]), self._n_cells, _ROOM).rows
        return atoms, self._squares + np.bincount(
            steps["cell"], steps["weight"] ** 2, self._n_cells
        )
