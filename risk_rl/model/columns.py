"""Finding the columns of a log, wherever it is kept and whatever they are called."""

import csv
import io
import os
import re
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import pandas as pd

Transitions = Any  # A path, a DataFrame, a list of dicts, a dict of columns or a record array.
# Compared in lower case, without separators, and also without a plural s.
_NAMES = {
    "state": "state s obs observation currentstate",
    "action": "action a act",
    "reward": "reward r rew",
    "next_state": "nextstate nexts nextobs nextobservation newstate statenext snext sprime s2",
    "t": "t step timestep stage period",
    "episode": "episode episodeid ep trajectory trajectoryid",
    "terminated": "terminated terminal termination isterminal isterminated",
    "truncated": "truncated truncation timeout istruncated",
    "done": "done isdone",
    "likelihood_ratio": "likelihoodratio",
}
_ROLES = {name: role for role, names in _NAMES.items() for name in names.split()}


def columns_of(transitions: Transitions) -> dict[str, "pd.Series"]:
    """By role. A column that has none gets a warning."""
    frame, unused = _frame_of(transitions).dropna(how="all"), []
    found: dict[str, pd.Series] = {}
    for name, column in frame.items():
        key = re.sub(r"[\W_]", "", str(name).lower().replace("'", "prime"))
        role = _ROLES.get(key) or _ROLES.get(key.removesuffix("s"))
        if role in found:
            raise ValueError(
                f"the columns {found[role].name!r} and {name!r} both mean {role}; drop one"
            )
        if role:
            found[role] = column
        elif not re.fullmatch(r"(unnamed\d+|index)?", key):
            unused.append(name)
    if missing := [role for role in ("state", "action", "reward") if role not in found]:
        raise ValueError(
            f"the transitions lack the columns {missing}, and have {list(frame)}; they need state, "
            "action and reward (a cost is a negative one), and may have " + ", ".join([*_NAMES][3:])
        )
    if frame.empty:
        raise ValueError("the transitions have no rows")
    if unused:
        warnings.warn(
            f"the columns {unused} are not used; drop them, or rename any that mean one of "
            f"{', '.join(_NAMES)}",
            stacklevel=4,
        )
    return found


def _frame_of(transitions: Transitions) -> "pd.DataFrame":
    import pandas as pd

    if isinstance(transitions, str | os.PathLike):
        return _read(Path(transitions))
    try:
        frame = pd.DataFrame(transitions)
    except ValueError as error:
        raise ValueError(
            f"the columns must be equally long, with one value in each row: {error}"
        ) from None
    named = [name for name in frame.index.names if name is not None and name not in frame]
    return frame.reset_index(named).reset_index(drop=True)


def _read(path: Path) -> "pd.DataFrame":
    """Rows are numbered as an editor or a spreadsheet shows them."""
    import pandas as pd

    from risk_rl import tables

    try:
        if path.suffix.lower() in (".xlsx", ".xls", ".ods"):
            frame = pd.read_excel(path, engine="calamine")
            return frame.set_axis(frame.index + 2)
        with pd.io.common.get_handle(path, "rb", compression="infer", is_text=False) as opened:
            content = opened.handle.read()
        if frames := tables.frames_in(content):
            if len(frames) > 1:
                raise ValueError(f"it holds several tables: {', '.join(frames)}")
            return _frame_of(*frames.values())
        text = content.decode(tables.unicode_of(content))
        separator = max(",;\t|", key=text.lstrip().partition("\n")[0].count)
        # "None" and "NA" may be labels, so only an empty cell is missing.
        options = {
            "keep_default_na": False,
            "na_values": ["", "NaN", "nan"],
            "skipinitialspace": True,
        }
        frame = pd.read_csv(
            io.StringIO(text, newline=None), sep=separator, index_col=False, **options
        )
        return frame.set_axis(frame.index + 2)
    except (ValueError, csv.Error) as error:
        raise ValueError(
            f"{path} cannot be read as CSV or JSON in UTF-8, Excel or Parquet ({error}); read it "
            "with pandas, and pass the DataFrame"
        ) from None
