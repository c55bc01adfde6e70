"""The columns of a log, whatever they are called."""

import re
from typing import Any

Transitions = Any  # A path, an open file, a DataFrame, a list of dicts or a dict of columns.
NEEDED = ("state", "action", "reward")
# Compared in lower case, without separators, and also without a plural s.
NAMES = {
    "state": "state s obs observation currentstate",
    "action": "action a act",
    "reward": "reward r rew",
    "next_state": "nextstate nexts nextobs nextobservation newstate statenext snext sprime sp s2",
    "t": "t step timestep stage period",
    "episode": "episode episodeid ep trajectory trajectoryid",
    "terminated": "terminated terminal termination isterminal isterminated",
    "truncated": "truncated truncation timeout istruncated",
    "done": "done isdone",
    "probability": "probability probabilities prob transitionprobability",
    "likelihood_ratio": "likelihoodratio",
}
_ROLES = {name: role for role, names in NAMES.items() for name in names.split()}
_PRIME = re.compile("['\u2019\u2032]")  # As typed, as a spreadsheet corrects it, and as printed.


def role_of(name: object) -> str | None:
    """The key of `NAMES` that a column of this name stands for."""
    key = re.sub(r"[\W_]", "", _PRIME.sub("prime", str(name).lower()))
    return _ROLES.get(key) or _ROLES.get(key.removesuffix("s"))
