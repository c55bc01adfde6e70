"""The recommended policy, in a form that can be saved."""

import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from risk_rl.agents import DeepAgent
from risk_rl.agents.base import Agent
from risk_rl.experiments.comparing.results import Results
from risk_rl.experiments.reporting.rules import write_rules
from risk_rl.planning import StaticPlan
from risk_rl.planning.grids.acting import GridPolicy
from risk_rl.planning.solution import PolicyTable
from risk_rl.stepping.lanes import Lanes

FILES = ("recommended.npz", "recommended.csv")


def write_recommended(comparison: Results, folder: Path) -> str:
    """Return any caveat for its reader."""
    archive, rules = (folder / name for name in FILES)
    if (policy := _own_form(comparison)) is None:
        for stale in (archive, rules):
            stale.unlink(missing_ok=True)
        name = comparison.recommended.name
        warnings.warn(
            f'"{name}" is code and not a table, so {" and ".join(FILES)} are not written',
            stacklevel=3,
        )
        return ""
    policy.save(archive)
    if isinstance(policy, DeepAgent):
        rules.unlink(missing_ok=True)
        return ""
    return write_rules(rules, policy)


def _own_form(comparison: Results) -> Any:
    chosen, lanes = comparison.recommended, Lanes(comparison.env)
    if isinstance(chosen.policy, Agent | StaticPlan | PolicyTable):
        return chosen.policy
    table = chosen.policy if isinstance(chosen.policy, np.ndarray) else chosen.table
    if table is None:
        return None
    spaces = replace(lanes.spaces, is_endless=comparison.horizon == np.inf)
    table = np.atleast_2d(table)[:, : spaces.n_states].astype(np.int64)  # Less any stand-in.
    on_grid = GridPolicy.of(lanes.model, table) if lanes.model and lanes.model.real else None
    return PolicyTable(policy=table, spaces=spaces, on_grid=on_grid)
