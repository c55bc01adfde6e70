import re
from statistics import NormalDist

import pytest
import real_worlds

from risk_rl import CVaR, Entropic, Grid, Mean, MeanCVaR, Model, simulate, solve, solve_static


def advised(note):
    return eval(re.search(r"Grid\(.*?\)", note)[0])


def test_leaving_a_grid_and_pressing_on_its_end_are_named_with_ranges_that_do():
    def make(position, effort):
        return Model(
            horizon=2,
            n_states={"position": position},
            n_actions={"effort": effort},
            sample=real_worlds.normal,
            transition=lambda t, state, action, noise: ((noise[0],), -((action[0] - 1.7) ** 2)),
        )

    narrow = make(Grid(-9, 1, 5), Grid(0, 1, 11))
    with pytest.warns(UserWarning) as caught:
        solution = solve(narrow, Mean(), 100)
    leaving, pressing = solution.grid_notes
    assert [str(warning.message) for warning in caught] == [leaving, pressing]
    share = float(
        re.match(r"position goes above the high end of its grid, 1, in (.*?)%", leaving)[1]
    )
    assert share == pytest.approx(100 * NormalDist().cdf(-1), abs=2)
    assert pressing.startswith("effort is at the high end of its grid, 1, in 100% of steps")
    assert 1.7 < advised(pressing).high <= 3
    with pytest.warns(UserWarning, match="position goes above"):
        simulate(narrow, solution, 1000)
    assert solve(make(advised(leaving), advised(pressing)), Mean(), 100).grid_notes == ()


@pytest.mark.filterwarnings("error")
def test_an_end_that_feasible_states_is_no_cause_for_a_note():
    assert solve_static(real_worlds.walk(), CVaR(0.9), 1000).grid_notes == ()


@pytest.mark.parametrize("solver", [solve, solve_static])
def test_more_points_pay_only_where_the_value_bends(solver):
    (straight,) = solver(real_worlds.walk(), Entropic(1e-4), 5000, check_grid=True).grid_notes
    assert straight.endswith("more points would not pay")
    (bent,) = solver(real_worlds.hedge(), MeanCVaR(0.95, 0.9), 5000, check_grid=True).grid_notes
    assert "more points would pay" in bent


def test_the_check_needs_a_grid(small_energy):
    with pytest.raises(ValueError, match="check_grid needs a Model with a Grid"):
        solve(small_energy, Mean(), check_grid=True)


def test_a_rare_jump_far_beyond_the_grid_is_named():
    model = Model(
        horizon=2,
        n_states=Grid(-5, 5, 11),
        n_actions=1,
        sample=lambda t, rng: (rng.random(),),
        transition=lambda t, x, action, noise: (x - 100 * (noise[0] < 0.006), x),
    )
    with pytest.warns(UserWarning, match="state goes below the low end of its grid, -5, in 0."):
        assert advised(solve(model, Mean(), 5000).grid_notes[0]).low <= -100
