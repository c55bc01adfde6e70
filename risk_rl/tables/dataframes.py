"""Tables whose values have types of their own: Parquet files, and what Python holds."""

import io
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from pyarrow import parquet

from risk_rl.tables.errors import TableError
from risk_rl.tables.limits import Budget, require_room_for


def read_parquet(data: bytes, budget: Budget) -> pd.DataFrame:
    file = parquet.ParquetFile(io.BytesIO(data))
    facts = file.metadata
    require_room_for(facts.num_rows, facts.num_columns)
    budget.refund(len(data))
    budget.spend(sum(facts.row_group(i).total_byte_size for i in range(facts.num_row_groups)))
    return file.read().to_pandas(integer_object_nulls=True)  # As floats, long ids would merge.


def frame_of(content: Any) -> pd.DataFrame:
    """From a DataFrame, a dict of columns, a record array or a list of records.

    Python's values stay objects, because beside a None pandas would round whole numbers to floats.
    """
    if isinstance(content, pd.DataFrame):
        return content
    if isinstance(content, np.ndarray) and content.dtype.names:
        content = {name: content[name] for name in content.dtype.names}
    try:
        if isinstance(content, Mapping):
            return pd.DataFrame({name: _column(values) for name, values in content.items()})
        return pd.DataFrame(content, dtype=object)
    except ValueError as error:
        rule = "the columns must be equally long, with one value in each row"
        raise TableError(f"{rule}: {error}") from None


def flat(frame: pd.DataFrame) -> pd.DataFrame:
    """With one name for each column, and the named levels of the index as columns."""
    names = [" ".join(map(str, name)) if isinstance(name, tuple) else name for name in frame]
    levels = [name for name in frame.index.names if name is not None and name not in names]
    return frame.set_axis(names, axis=1).reset_index(levels).reset_index(drop=True)


def _column(values: Any) -> Any:
    """An array with further axes has a tuple in each row, or a number if it has only one."""
    if getattr(values, "ndim", 1) > 1:
        array = np.asanyarray(values)
        rows = array.reshape(len(array), np.prod(array.shape[1:]))
        if rows.shape[1] == 1:
            return rows[:, 0]
        values = [*map(tuple, rows.tolist())]
    return np.fromiter(values, object, len(values)) if isinstance(values, list | tuple) else values
