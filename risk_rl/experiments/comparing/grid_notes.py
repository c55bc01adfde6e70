"""What a comparison or a run has to say of its model's grid."""

from collections.abc import Mapping
from typing import Any

from risk_rl.measures.measures import Risk
from risk_rl.planning import Solution, StaticPlan
from risk_rl.planning.grids.edges import edge_notes
from risk_rl.planning.nested import check_solution, first_measure
from risk_rl.planning.optimality import Optima
from risk_rl.planning.static.solver import check_plan


def notes_on_edges(optima: Optima, policies: Mapping[str, Any], risk: Risk) -> list[str]:
    """For those of the policies that were planned at the grid's points."""
    notes = []
    for name, policy in policies.items():
        if on_grid := getattr(policy, "on_grid", None):
            choose = on_grid.on(optima.model).choose
            found = edge_notes(optima.model, choose, first_measure(risk), optima.seed)
            notes += [f'Under "{name}", {note}.' for note in found]
    return notes


def note_on_points(optima: Optima, name: str, optimum: Any) -> str:
    """`optimum` is one that `optima` has found."""
    sampling = optima.n_scenarios, optima.seed
    if isinstance(optimum, StaticPlan):
        return f'For "{name}", {check_plan(optima.model, optimum, *sampling)}.'
    assert isinstance(optimum, Solution)
    return f'For "{name}", {check_solution(optima.model, optimum, *sampling)}.'
