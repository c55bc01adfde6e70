"""What the static learner keeps: each cell's outcomes as atoms, and its latest steps."""

import math
from typing import NamedTuple

import numpy as np

from risk_rl.planning.static.atoms import ATOM, gather
from risk_rl.planning.static.table import ENDED
from risk_rl.support.archives import Archive
from risk_rl.support.memory import require_memory

ATOMS_PER_CELL = 64
_BYTES_PER_CELL = 400.0
# Merging looks at every atom, so it waits for this many steps for each cell, within the limits.
_WAITING_PER_CELL, _WAITING = 64, (2**12, 2**19)


class Contents(NamedTuple):
    atoms: np.ndarray
    squares: np.ndarray  # For each cell, the sum of its steps' squared weights.


class Buffer:
    """New steps wait in `recent`, until `settle` merges them into the atoms."""

    def __init__(self, shape: tuple[int, int, int]) -> None:
        self._shape, self._n_cells = shape, math.prod(shape)
        require_memory(
            _BYTES_PER_CELL * self._n_cells, f"the outcomes of (horizon, states, actions) = {shape}"
        )
        self.settled = Contents(np.empty(0, ATOM), np.zeros(self._n_cells))
        self._capacity = int(np.clip(_WAITING_PER_CELL * self._n_cells, *_WAITING))
        self.recent = np.zeros(self._capacity + shape[0], ATOM)  # An episode may run over.
        self.n_recent = 0

    @property
    def room(self) -> int:
        """The steps that may still wait."""
        return self._capacity - self.n_recent

    def everything(self, room: int = ATOMS_PER_CELL) -> Contents:
        return self._settled_with(self.recent[: self.n_recent], room)

    def settle(self) -> None:
        self.settled = self.everything()
        self.n_recent = 0

    def add(self, steps: np.ndarray) -> None:
        """Any number at once."""
        self.settled = self._settled_with(steps)

    def adopt(self, saved: dict[str, np.ndarray], states: np.ndarray, actions: np.ndarray) -> None:
        """Start from a log's `arrays`. The last two have own numbers for the log's."""

        def renumbered(cells: np.ndarray) -> np.ndarray:
            t, state, action = np.unravel_index(cells, (self._shape[0], len(states), len(actions)))
            return np.ravel_multi_index((t, states[state], actions[action]), self._shape)

        atoms, squares = saved["atoms"].copy(), saved["squares"]
        used, own_squares = np.flatnonzero(squares), np.zeros(self._n_cells)
        atoms["cell"] = renumbered(atoms["cell"])
        atoms["next_state"] = np.append(states, ENDED)[atoms["next_state"]]
        own_squares[renumbered(used)] = squares[used]
        self.settled = Contents(gather(atoms, self._n_cells, ATOMS_PER_CELL).rows, own_squares)

    def arrays(self) -> dict[str, np.ndarray]:
        return self.settled._asdict() | {"recent": self.recent[: self.n_recent]}

    def restore(self, archive: Archive) -> None:
        self.settled = self.settled._replace(atoms=np.empty(len(archive.arrays["atoms"]), ATOM))
        self.n_recent = len(archive.arrays["recent"])
        archive.fill(self.arrays())
        rows = np.concatenate([self.settled.atoms, self.recent[: self.n_recent]])
        is_cell = (rows["cell"] >= 0) & (rows["cell"] < self._n_cells)
        is_state = (rows["next_state"] >= ENDED) & (rows["next_state"] < self._shape[1])
        is_finite = np.isfinite(rows["reward"] + rows["variance"] + rows["weight"])
        is_usable = is_cell & is_state & is_finite & (rows["weight"] > 0) & (rows["variance"] >= 0)
        if not is_usable.all() or self.room < 0:
            raise ValueError("its outcomes hold impossible values")

    def _settled_with(self, steps: np.ndarray, room: int = ATOMS_PER_CELL) -> Contents:
        if not len(steps) and room == ATOMS_PER_CELL:
            return self.settled
        atoms = gather(self.settled.atoms, self._n_cells, room, steps)
        squares = np.bincount(steps["cell"], steps["weight"] ** 2, self._n_cells)
        return Contents(atoms.rows, self.settled.squares + squares)
