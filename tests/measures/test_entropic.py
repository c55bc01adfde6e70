import numpy as np
import pytest
import truth
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm

from risk_rl import CVaR, Entropic, EVaR, Mean, evaluate, solve
from risk_rl.agents import QBRMAgent

OUTCOMES = st.lists(st.tuples(st.integers(1, 99), st.integers(-50, 50)), min_size=1, max_size=8)


@given(OUTCOMES, st.floats(0.01, 0.999), st.floats(1e-3, 50))
def test_against_their_definitions(listed, alpha, aversion):
    weights, rewards = np.transpose(listed)
    chances = weights / weights.sum()
    outcomes, evar = list(zip(chances, rewards, strict=True)), EVaR(alpha)(rewards, chances)
    assert Entropic(aversion)(rewards, chances) == pytest.approx(
        truth.entropic(outcomes, aversion), abs=1e-9
    )
    assert evar == pytest.approx(truth.evar(outcomes, alpha), abs=1e-5)
    assert rewards.min() - 1e-9 <= evar <= CVaR(alpha)(rewards, chances) + 1e-9


@pytest.mark.parametrize(("scale", "offset"), [(1, 0), (1e-6, 0), (1e6, 1e9)])
def test_closed_forms_for_a_normal_at_any_scale(scale, offset):
    rewards = offset + scale * norm.ppf((np.arange(200_000) + 0.5) / 200_000)
    values = np.array([Entropic(0.5 / scale)(rewards), EVaR(0.5)(rewards)])
    np.testing.assert_allclose(
        (values - offset) / scale, [-0.25, -np.sqrt(2 * np.log(2))], atol=1e-3
    )


def test_a_slight_aversion_is_the_mean_and_a_rare_disaster_is_not_lost():
    assert Entropic(1e-15)([1, 2, 6]) == pytest.approx(3, abs=1e-12)
    assert Entropic(1)([-1000, 0], [1e-30, 1]) == pytest.approx(-1000 + 30 * np.log(10))


def test_nested_solvers_take_them_alone_in_mixes_and_by_stage():
    table, risk = truth.random_outcomes(0, (2, 1, 1)), 0.5 * Mean() + 0.5 * EVaR(0.6)
    model, (first, last) = truth.model_of_table(table, (2, 1, 1)), table.values()
    after = truth.entropic([(p, r) for p, _, r in last], 0.4)
    outcomes = [(p, r + after) for p, _, r in first]
    expected = (truth.mean_cvar(outcomes, 0.5, 0) + truth.evar(outcomes, 0.6)) / 2
    best = solve(model, [risk, Entropic(0.4)])
    assert best.value[0, 0] == pytest.approx(expected, abs=1e-6)
    assert evaluate(model, best, [risk, Entropic(0.4)])[0, 0] == best.value[0, 0]
    assert solve(truth.gamble(), Entropic(1)).q[0, 0, 1] == pytest.approx(0.5, abs=0.03)


def test_what_cannot_take_them_names_what_can():
    with pytest.raises(ValueError, match="StaticAgent learns Entropic and EVaR"):
        QBRMAgent(truth.puterman(), EVaR(0.9))
    with pytest.raises(ValueError, match="aversion must be"):
        Entropic(0)
