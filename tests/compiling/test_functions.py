import warnings
from collections import namedtuple
from fractions import Fraction
from types import ModuleType

import numba
import numpy as np
import pytest
from truth import gamble

from risk_rl import CVaR, Mean, QuantileMeasure, solve
from risk_rl.agents import QBRMAgent

CELL = """
def cost(action):
    return FEES[action] * RATE

def transition(t, state, action, noise):
    return 0, -cost(action)
"""


def best_q(model):
    return solve(model, Mean(), n_scenarios=10).q[0, 0].tolist()


@pytest.mark.filterwarnings("error")
def test_a_notebook_cell_keeps_the_values_that_it_had_when_the_model_was_made():
    scope = {"FEES": [1, 2.5], "RATE": np.array(1.0).item()}
    exec(CELL, scope)
    first = gamble(scope["transition"])
    scope["FEES"][0], scope["RATE"] = 7, 2.0
    second = gamble(scope["transition"])
    assert (best_q(second), best_q(first)) == ([-14, -5], [-1, -2.5])
    assert first.transition(0, 0, 0, (0.0,)) == (0, -1)


@pytest.mark.filterwarnings("error")
def test_closures_made_in_a_loop_differ():
    models, prices = [], np.zeros(2)
    for price in (1.0, 2.0):
        prices[1] = price
        models.append(gamble(lambda t, s, a, noise: (0, prices[a] + price)))  # noqa: B023
    assert [best_q(model) for model in models] == [[1, 2], [2, 4]]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "sample", [lambda t, rng: (rng.integers(3, 4), 0.5), lambda t, rng: np.array([3, 0.5])]
)
def test_noise_may_mix_ints_and_floats_or_be_an_array(sample):
    assert best_q(gamble(lambda t, s, a, noise: (0, noise[a]), sample=sample)) == [3, 0.5]


def test_what_numba_cannot_compile_warns_once_and_means_the_same():
    def awkward(t, state, action, noise):
        return 0, action * (float(Fraction(1)) + noise[0])

    def awkward_sample(t, rng):
        return [rng.normal() * float(Fraction(1))]

    results = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for model in (gamble(awkward, sample=awkward_sample, horizon=2), gamble(horizon=2)):
            agent = QBRMAgent(model, CVaR(0.9), seed=0).learn(500)
            results.append([solve(model, CVaR(0.9), 200).q, agent.q])
    np.testing.assert_array_equal(*results)
    messages = sorted(str(warning.message) for warning in caught)
    assert len(messages) == 2
    assert "sample (awkward_sample)" in messages[0]
    assert "transition (awkward)" in messages[1]
    assert "Fraction" in messages[1]


@pytest.mark.filterwarnings("error")
def test_modules_nested_lists_and_jitted_helpers_are_not_stale():
    config, fees, models = ModuleType("config"), [[0.0]], []
    bonus = numba.njit(lambda: config.BONUS)
    for value in (1.0, 2.0):
        config.PRICE, config.BONUS, fees[0][0] = value, 10 * value, 100 * value
        bonus()
        models.append(gamble(lambda t, s, a, noise: (0, config.PRICE + bonus() + fees[0][0])))
    assert [best_q(model)[0] for model in models] == [111, 222]
    assert models[0].transition(0, 0, 0, (0.0,)) == (0, 111)


@pytest.mark.filterwarnings("error")
def test_a_jitted_helper_keeps_its_signature_and_options():
    whole = numba.njit("int64(float64)")(lambda x: x)
    capped = numba.njit(error_model="numpy")(lambda a, b: min(a / b, 5.0))
    model = gamble(lambda t, s, a, noise: (0, whole(2.7) + capped(1.0, 1.0 * a)))
    assert best_q(model) == [7, 3]


def test_where_numba_would_compute_something_else_python_runs():
    with pytest.warns(UserWarning, match="Python gives"):
        assert best_q(gamble(lambda t, s, a, noise: (0, 2**-t), horizon=3)) == [1.75, 1.75]
    with pytest.raises(ValueError, match="action=0: ZeroDivisionError"):
        best_q(gamble(lambda t, s, a, noise: (0, 10 // a)))


def test_parameters():
    Fees = namedtuple("Fees", "table")
    functions = {
        "sample": lambda t, rng, p: (0.0,),
        "transition": lambda t, s, a, w, p: (0, p.table[a]),
    }
    assert best_q(gamble(**functions, parameters=Fees(np.array([1.0, 2.0])))) == [1, 2]
    with pytest.warns(UserWarning, match="not just numbers and arrays"):
        assert best_q(gamble(**functions, parameters=Fees([1.0, 2.0]))) == [1, 2]


def test_an_uncompilable_phi():
    with pytest.warns(UserWarning, match="phi"):
        assert QuantileMeasure([0.5], lambda x, q: float(Fraction(q[0])))([1, 2, 3]) == 2


TABLE = np.arange(6.0).reshape(2, 3)


def write_flat(i):
    row = np.zeros(6)
    row.flat[i] = 1
    return row.argmax()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("entry", [lambda i: TABLE.flat[i], write_flat])
def test_flat_indices_are_checked_and_count_from_the_end(entry):
    model = gamble(lambda t, s, a, noise: (0, entry(a - 1 if noise[0] < 3.7 else 6)))
    assert best_q(model) == [5, 0]
    with pytest.raises(ValueError, match="action=0: IndexError"):
        solve(model, Mean())


@pytest.mark.filterwarnings("error")
def test_parameters_may_have_the_names_of_our_own_methods():
    Terms = namedtuple("Terms", "floor move")
    functions = {
        "sample": lambda t, rng, p: (0.0,),
        "transition": lambda t, s, a, w, p: (0, p.floor * p.move),
    }
    assert best_q(gamble(**functions, parameters=Terms(2.0, 3.0))) == [6, 6]
