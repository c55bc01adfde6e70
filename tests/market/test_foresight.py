import numpy as np
import pandas as pd
import pytest
from scipy.optimize import Bounds, LinearConstraint, milp

from risk_rl.market import Battery, backtest, synthetic_prices


def best_profit(prices, hours, battery):
    """A mixed-integer program in added, released, shortfall and whether it is charging."""
    n, root = len(prices), battery.efficiency**0.5
    one, zero, running = np.eye(n), np.zeros((n, n)), np.tri(n)
    hours = np.broadcast_to(hours, n)
    most = battery.power * hours
    costs = prices / root, battery.wear_cost - prices * root, battery.shortfall_penalty * hours
    solution = milp(
        np.concatenate([*costs, np.zeros(n)]),
        constraints=[
            LinearConstraint(np.hstack([running, -running, zero, zero]), 0, battery.capacity),
            LinearConstraint(np.hstack([running, -running, one, zero]), lb=battery.reserve),
            LinearConstraint(np.hstack([one, zero, zero, -np.diag(most)]), ub=0),
            LinearConstraint(np.hstack([zero, one, zero, np.diag(most)]), ub=most),
        ],
        integrality=np.repeat([0, 0, 0, 1], n),
        bounds=Bounds(0, np.repeat([np.inf, np.inf, np.inf, 1], n)),
        options={"mip_rel_gap": 0},
    )
    return -solution.fun


@pytest.mark.parametrize("minutes", [5, 30, 60])
@pytest.mark.parametrize(
    "battery",
    [
        Battery(1, 4),
        Battery(1, 1.55, efficiency=1),
        Battery(3, 1, efficiency=0.6),
        Battery(0.7, 1.9, wear_cost=4, reserve=0.83, shortfall_penalty=20),
    ],
)
@pytest.mark.slow
def test_perfect_foresight_agrees_with_an_integer_program(minutes, battery):
    prices = synthetic_prices(6, step_minutes=minutes)
    train, test = prices.iloc[:-40], prices.iloc[-40:].copy()
    test[:] = np.random.default_rng(minutes).normal(20, 40, 40)
    expected = best_profit(test.to_numpy(), minutes / 60, battery)
    assert backtest(train, test, battery).perfect_foresight == pytest.approx(expected, rel=1e-6)


def test_on_uneven_intervals_it_is_a_close_upper_bound():
    prices, battery = synthetic_prices(6, step_minutes=5), Battery(1, 1)
    train, test = prices.iloc[:-100], prices.iloc[-100:]
    test = pd.concat([test, test.iloc[5:-5:20].shift(freq="131s") + 9]).sort_index()
    hours = np.r_[np.diff(test.index) / pd.Timedelta(hours=1), 1 / 12].astype(float)
    exact = best_profit(test.to_numpy(), hours, battery)
    assert exact <= backtest(train, test, battery).perfect_foresight <= 1.01 * exact


def test_the_schedule_follows_the_training_prices_whatever_happens():
    prices = synthetic_prices(8)
    train, test = prices.iloc[:-48].copy(), prices.iloc[-48:]
    train[:] = np.select([train.index.hour == 3, train.index.hour == 18], [49, 70], 55)
    result = backtest(train, test, Battery(1, 1, efficiency=0.81))
    expected = 0.9 * test.iloc[18::24].sum() - test.iloc[3::24].sum() / 0.9
    assert result.fixed_schedule == pytest.approx(expected)
