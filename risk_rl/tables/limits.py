"""Refusing a file that is too large while it is unpacked, and before its cells are made."""

from typing import IO

from risk_rl.support.memory import require_memory
from risk_rl.tables.errors import TableError

MAX_BYTES = 1_000_000_000  # For all the files of one call, unpacked.
MAX_CELLS = 100_000_000  # For one sheet. It is also the workbook reader's own limit.
TOO_MANY_CELLS = f"is over the size limit of {MAX_CELLS:,} cells. Delete needless rows and columns."
_MEMORY_PER_BYTE = 20  # At the peak of reading: bytes, text, cells and what is made of them.
_MEMORY_PER_CELL = 80
_CHUNK_BYTES = 2**24
_FIX = "read less at once, or load what you need with pandas and pass the DataFrame"


class Budget:
    """Counts the bytes of one call, so that neither one file nor many can fill the memory."""

    def __init__(self) -> None:
        self._spent = 0

    def read(self, file: IO) -> bytes:
        chunks = []
        while chunk := file.read(_CHUNK_BYTES):
            self.spend(len(chunk))
            chunks.append(chunk.encode() if isinstance(chunk, str) else chunk)
        return b"".join(chunks)

    def spend(self, n_bytes: int) -> None:
        self._spent += n_bytes
        if self._spent > MAX_BYTES:
            raise TableError(f"is over the size limit of {MAX_BYTES:,} bytes unpacked; {_FIX}")
        what = f"its size is at least {self._spent / 1e6:,.0f} MB unpacked, and reading that"
        require_memory(_MEMORY_PER_BYTE * self._spent, what, _FIX)

    def refund(self, n_bytes: int) -> None:
        """For an archive's own bytes, as what it holds is counted instead."""
        self._spent -= n_bytes


def require_room_for(n_rows: int, n_columns: int) -> None:
    if n_rows * n_columns > MAX_CELLS:
        raise TableError(TOO_MANY_CELLS)
    what = f"its size is {n_rows:,} rows by {n_columns:,} columns, and reading that"
    require_memory(_MEMORY_PER_CELL * n_rows * n_columns, what, _FIX)
