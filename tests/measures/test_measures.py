import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm
from truth import cvar

from risk_rl import CVaR, Mean, MeanCVaR, Mix, QuantileMeasure, VaR

REWARDS, CHANCES = [4, 5, 1, 2, -1, -2], [0.1, 0.2, 0.3, 0.1, 0.3, 0]
alphas = st.floats(0.001, 0.999)
outcomes = st.lists(st.tuples(st.integers(1, 9), st.integers(-20, 20)), min_size=1, max_size=30)
measures = st.one_of(
    st.just(Mean()),
    st.builds(VaR, alphas),
    st.builds(CVaR, alphas),
    st.builds(MeanCVaR, alphas, st.floats(0, 1)),
    st.builds(lambda a, b: 0.25 * VaR(a) + 0.75 * CVaR(b), alphas, alphas),
)


def unzip(pairs):
    counts, rewards = np.array(pairs, float).T
    return rewards, counts / counts.sum()


@pytest.mark.parametrize(
    ("risk", "expected"),
    [
        *[(CVaR(a), x) for a, x in ((0.99, -1), (0.5, -0.2), (0.4, 0))],
        *[(VaR(a), x) for a, x in ((0.6, 1), (0.5, 1), (0.299, 4), (0.01, 5))],
    ],
)
def test_values_published_with_riskmeasures_jl(risk, expected):
    assert risk(REWARDS, CHANCES) == pytest.approx(expected, abs=1e-12)


def test_rounding_never_empties_the_tail_or_moves_the_quantile():
    assert CVaR(0.9)(range(10)) == pytest.approx(0, abs=1e-12)
    assert VaR(0.5)([0, 1]) == 1
    for k in range(1, 100):
        assert VaR(k / 100)(range(100)) == VaR(k / 100)(range(100), [0.01] * 100) == 100 - k


def test_normal_closed_forms():
    rewards = norm.ppf((np.random.default_rng(0).permutation(400_000) + 0.5) / 400_000)
    assert VaR(0.99)(rewards) == pytest.approx(norm.ppf(0.01), abs=1e-3)
    assert CVaR(0.99)(rewards) == pytest.approx(-norm.pdf(norm.ppf(0.01)) / 0.01, abs=1e-3)


@pytest.mark.parametrize("order", ["sorted", "reversed", "tied"])
def test_large_samples_in_awkward_orders(order):
    ordered = np.arange(20_000.0) // (7000 if order == "tied" else 1)
    rewards = ordered[::-1] if order == "reversed" else ordered
    assert VaR(0.95)(rewards) == ordered[1000]
    assert CVaR(0.95)(rewards) == pytest.approx(ordered[:1000].mean())


@given(outcomes, alphas)
def test_cvar_agrees_with_sorting_and_is_at_most_var(pairs, alpha):
    rewards, chances = unzip(pairs)
    value = CVaR(alpha)(rewards, chances)
    assert value == pytest.approx(cvar(zip(chances, rewards, strict=True), alpha), abs=1e-8)
    assert value <= min(VaR(alpha)(rewards, chances), Mean()(rewards, chances)) + 1e-9


@given(measures, outcomes)
def test_weights_agree_with_repeated_samples(risk, pairs):
    repeated = [reward for count, reward in pairs for _ in range(count)]
    assert risk(*unzip(pairs)) == pytest.approx(risk(repeated), abs=1e-8)


@given(measures, outcomes, st.floats(-100, 100), st.floats(0.01, 100), st.randoms())
def test_axioms(risk, pairs, shift, factor, random):
    rewards, chances = unzip(pairs)
    value = risk(rewards, chances)
    assert risk(rewards + shift, chances) == pytest.approx(value + shift, abs=1e-7)
    assert risk(rewards * factor, chances) == pytest.approx(value * factor, abs=1e-6)
    assert risk([r + random.random() for r in rewards], chances) >= value - 1e-8


def test_mixes_and_own_measures():
    own = QuantileMeasure([0.9, 0.5], lambda x, q: q[1] - max(q[1] - x, 0) / 0.5)
    assert own(REWARDS, CHANCES) == pytest.approx(-0.2)
    mix = Mix([(0.5, own), (0.5, 0.4 * Mean() + np.float64(0.6) * VaR(0.299))])
    assert mix(REWARDS, CHANCES) == pytest.approx(0.5 * -0.2 + 0.2 * 1.6 + 0.3 * 4)


def test_repr_spells_out_the_convention():
    assert "30% on the worst 1%" in repr(MeanCVaR(alpha=0.99, weight=0.3))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        *[(lambda a=a: CVaR(a), "alpha") for a in (0, 1, 99, float("nan"), "0.9")],
        (lambda: MeanCVaR(0.9, 1.5), "weight"),
        (lambda: Mean()([1, np.nan]), "NaN"),
        (lambda: Mean()([]), "non-empty"),
        (lambda: Mean()([1, 2], [0.5, 0.6]), "sum to 1"),
        (lambda: Mean()([1, 2], [1.5, -0.5]), "at least 0"),
        (lambda: Mean()([1, 2], [1.0]), "2 probabilities"),
        (lambda: (0.5 * Mean() + 0.6 * VaR(0.9))([1]), "sum to 1"),
        (lambda: -1 * Mean(), "weight"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
