import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from risk_rl import CVaR, Mean, MeanCVaR, QuantileMeasure, VaR
from risk_rl.market import Battery, backtest, next_bids, synthetic_prices

BATTERY = Battery(power=1, capacity=4)
AWKWARD = Battery(1.5, 3.7, efficiency=0.8, wear_cost=3, reserve=0.9, shortfall_penalty=7)
BIDS = ["buy_bid", "sell_bid"]


def split(prices, test_days=3):
    is_test = prices.index > prices.index[-1] - pd.Timedelta(days=test_days)
    return prices[~is_test], prices[is_test]


def assert_obeys_physics(result, test, hours):
    """Replay the bids, as the data sheet words it."""
    battery, stored, root = result.battery, 0.0, result.battery.efficiency**0.5
    assert result.trades.index.equals(test.index)
    assert list(result.trades) == ["price", "buy_bid", "sell_bid", "stored", "profit"]
    assert np.isfinite(result.trades.to_numpy()).all()
    lengths = np.broadcast_to(hours, len(test))
    for trade, price, length in zip(result.trades.itertuples(), test, lengths, strict=True):
        assert trade.price == price and trade.buy_bid <= trade.sell_bid
        added = min(battery.power * length, battery.capacity - stored) * (price < trade.buy_bid)
        released = min(battery.power * length, stored) * (price > trade.sell_bid)
        stored += added - released
        money = price * (released * root - added / root) - battery.wear_cost * released
        money -= battery.shortfall_penalty * length * max(battery.reserve - stored, 0)
        assert abs(trade.stored - stored) < 1e-9 and abs(trade.profit - money) < 1e-6
    assert max(result.profit, result.fixed_schedule) <= result.perfect_foresight + 1e-6


@pytest.mark.parametrize("minutes", [5, 15, 30, 60])
@pytest.mark.parametrize("battery", [BATTERY, AWKWARD, Battery(3, 1)])
def test_energy_and_money_balance(minutes, battery):
    train, test = split(synthetic_prices(20, step_minutes=minutes) - 30)
    result = backtest(train, test, battery)
    assert_obeys_physics(result, test, minutes / 60)
    assert result.summary()["cycles"] > 1


@pytest.mark.parametrize("minutes", [15, 60])
@pytest.mark.parametrize("cut", [0, 7, 8, 33])
def test_later_prices_never_change_an_earlier_bid(minutes, cut):
    train, test = split(synthetic_prices(20, step_minutes=minutes))
    changed = test.copy()
    changed.iloc[cut:] = np.random.default_rng(0).normal(0, 5000, len(test) - cut)
    bids, other = (backtest(train, x, BATTERY).trades[BIDS].to_numpy() for x in (test, changed))
    np.testing.assert_array_equal(bids[: cut + 1], other[: cut + 1])
    assert not np.allclose(bids, other)


@pytest.mark.parametrize("minutes", [30, 60])
@pytest.mark.parametrize(("start", "hours"), [("2023-03-17", 71), ("2023-10-20", 73)])
def test_next_bids_are_the_backtests_across_a_clock_change(minutes, start, hours):
    prices = synthetic_prices(11, step_minutes=minutes, start=start, timezone="Europe/Berlin")
    n_train = 8 * 24 * 60 // minutes
    train, test = prices.iloc[:n_train], prices.iloc[n_train:]
    risk = MeanCVaR(0.9, 0.2)
    result = backtest(train, test, AWKWARD, risk)
    assert len(test) * minutes == hours * 60 and len(result.daily_profit) == 3
    assert_obeys_physics(result, test, minutes / 60)
    stored = result.trades["stored"].shift(fill_value=0)
    for i in range(0, len(test) * 2 // 3):
        bids = next_bids(prices.iloc[: n_train + i], AWKWARD, stored.iloc[i], risk)
        assert bids == (test.index[i], *result.trades[BIDS].iloc[i])


def test_it_beats_the_schedule_on_prices_with_memory():
    result = backtest(*split(synthetic_prices(150), 60), BATTERY)
    assert result.fixed_schedule < result.profit < result.perfect_foresight
    assert result.profit > 0.75 * result.perfect_foresight


def test_a_repeating_day_is_traded_perfectly():
    prices = synthetic_prices(40)
    prices[:] = 50 - 30 * np.sin(2 * np.pi * (prices.index.hour + 0.2) / 24)
    result = backtest(*split(prices, 10), BATTERY)
    assert result.profit == pytest.approx(result.perfect_foresight, rel=0.01)
    assert result.fixed_schedule == pytest.approx(result.perfect_foresight)


@pytest.mark.parametrize("scale", [2.0**-20, 2.0**20])
def test_the_currency_and_the_size_do_not_matter(scale):
    train, test = split(synthetic_prices(20))
    usual = backtest(train, test, BATTERY).trades
    scaled = backtest(scale * train, scale * test, Battery(0.005, 0.02)).trades
    np.testing.assert_allclose(scaled[BIDS] / scale, usual[BIDS], rtol=1e-6)


@pytest.mark.parametrize("price", [0.0, 40.0])
def test_flat_prices_are_left_alone(price):
    result = backtest(*split(synthetic_prices(10) * 0 + price), BATTERY)
    assert result.profit == result.perfect_foresight == result.summary()["cycles"] == 0
    assert np.isnan(result.summary()["percent_of_foresight"])


@pytest.mark.parametrize(
    "distort",
    [
        lambda p: p - 500,
        lambda p: p * 0 - 20,
        lambda p: p.where(np.arange(len(p)) % 97 > 0, 1e6),
        lambda p: p.where(p.index >= "2023-01-11", 0),
        lambda p: p.where(p.index < "2023-01-05", p * 1e-9),
        lambda p: p.where(p > 90, 0),
        lambda p: p.round().astype(int),
    ],
)
def test_strange_prices_give_sound_trades(distort):
    train, test = split(distort(synthetic_prices(14)), 6)
    assert_obeys_physics(backtest(train, test, BATTERY), test, 1)


@pytest.mark.parametrize(
    "risk",
    [VaR(0.6), CVaR(0.5), 0.9 * Mean() + 0.1 * VaR(0.9), QuantileMeasure([0.5], lambda x, q: q[0])],
)
def test_any_risk_measure_plans(risk):
    train, test = split(synthetic_prices(20))
    result = backtest(train, test, BATTERY, risk)
    assert_obeys_physics(result, test, 1)
    assert not np.allclose(result.trades[BIDS], backtest(train, test, BATTERY).trades[BIDS])


def test_wear_and_reserve_change_the_trading():
    train, test = split(synthetic_prices(30), 10)
    cycles = [
        backtest(train, test, Battery(1, 4, wear_cost=c)).summary()["cycles"] for c in (0, 30)
    ]
    assert cycles[1] < cycles[0]
    backup = backtest(train, test, Battery(1, 4, reserve=2, shortfall_penalty=1e4))
    assert backup.trades["stored"].iloc[1:].min() == 2


@pytest.mark.parametrize(("reserve", "lowest"), [(0.25, 0.25), (0.3, 1 / 3), (1, 1)])
def test_short_steps_trade_down_to_the_reserve(reserve, lowest):
    battery = Battery(1, 1, reserve=reserve, shortfall_penalty=1e4)
    trades = backtest(*split(synthetic_prices(20, step_minutes=5)), battery).trades
    assert trades["stored"].iloc[12:].min() == pytest.approx(lowest)
    assert trades["stored"].max() == 1


def test_gaps_are_reported_and_not_traded():
    train, test = split(synthetic_prices(400), 5)
    train, test = train.iloc[: 24 * 10], test.drop(test.index[30:70])
    test.iloc[5] = np.nan
    with pytest.warns(UserWarning, match="9,281 hours have no price, in 3 gap"):
        result = backtest(train, test, BATTERY)
    assert result.missing_hours == 41
    assert_obeys_physics(result, test.dropna(), 1)


def test_uneven_intervals_trade_for_their_own_length():
    train, test = split(synthetic_prices(8, step_minutes=5))
    extra = test.iloc[10:-10:37].shift(freq="97s") + 5
    test = pd.concat([test, extra]).sort_index()
    hours = np.r_[np.diff(test.index) / pd.Timedelta(hours=1), 1 / 12].astype(float)
    assert_obeys_physics(backtest(train, test, BATTERY), test, hours)


@pytest.mark.parametrize("steps", [(60, 15), (15, 60)])
def test_a_market_may_change_its_step(steps):
    train = synthetic_prices(3, step_minutes=steps[0])
    test = synthetic_prices(2, step_minutes=steps[1], start="2023-01-04")
    assert_obeys_physics(backtest(train, test, BATTERY), test, steps[1] / 60)


@pytest.mark.filterwarnings("ignore:.*have no price")
@settings(max_examples=40)
@given(st.permutations([5, 15, 30, 60]), st.integers(2, 60), st.integers(0, 99), st.booleans())
def test_physics_holds_in_every_interval_however_soon_after_a_change(minutes, n_new, seed, has_gap):
    old, new, rng = *minutes[:2], np.random.default_rng(seed)
    before = synthetic_prices(4, step_minutes=old)
    after = synthetic_prices(3, step_minutes=new, start="2023-01-05")
    prices = pd.concat([before, after.iloc[: n_new + (new > old)]])
    prices += rng.choice([-300, 0, 300], len(prices))
    hours = pd.Series(np.where(prices.index < "2023-01-05", old, new) / 60, prices.index)
    prices = prices.drop(before.index[-12:-10] if has_gap else [])
    train, test = prices[:"2023-01-03"], prices["2023-01-04":]
    result = backtest(train, test, AWKWARD)
    assert_obeys_physics(result, test, hours[test.index].to_numpy())
    assert next_bids(prices, AWKWARD, 0).start == prices.index[-1] + pd.Timedelta(minutes=new)
    if new < old and n_new > 2:
        stored = result.trades["stored"].iloc[-2]
        assert next_bids(prices.iloc[:-1], AWKWARD, stored)[1:] == (*result.trades[BIDS].iloc[-1],)


def test_two_old_spikes_do_not_set_an_hours_bid():
    usual = synthetic_prices(240)["2023-01-01":"2023-08-20 05:00"]
    spiked = usual.mask(usual.index.isin(usual.index[[24 * 30 + 7, 24 * 120 + 7]]), 15_000)
    calm, after = (next_bids(prices, BATTERY, 0).buy_bid for prices in (usual, spiked))
    assert after == pytest.approx(calm, rel=0.2)


@pytest.mark.parametrize("cap", [3000, 9000])
@pytest.mark.parametrize("minutes", [15, 60])
def test_a_storm_that_sits_at_the_cap_and_then_ends_costs_nothing(cap, minutes):
    prices = synthetic_prices(45, step_minutes=minutes, seed=cap)
    day = (prices.index - prices.index[0]) / pd.Timedelta(days=1)
    prices = (prices * np.exp(np.interp(day, [34, 37, 41, 41.01], [0, 6, 6, 0]))).clip(upper=cap)
    result = backtest(prices[day < 31], prices[day >= 31], BATTERY)
    assert result.trades["buy_bid"].max() <= cap
    assert result.daily_profit.min() > -cap
    assert result.profit > 0


def test_a_series_per_kwh_draws_a_warning():
    with pytest.warns(UserWarning, match="unit='kWh'"):
        next_bids(synthetic_prices(4).rename("ct/kWh"), BATTERY, 0)


def test_the_summary_by_hand():
    result = backtest(*split(synthetic_prices(60), 40), BATTERY)
    daily = result.trades["profit"].to_numpy().reshape(40, 24).sum(axis=1)
    running, by_day = np.r_[0, daily.cumsum()], result.trades.to_numpy().reshape(40, 24, -1)
    valued = np.diff(running + np.r_[0, by_day[:, -1, 3] * np.median(by_day[..., 0], axis=1)])
    np.testing.assert_allclose(result.daily_valued_profit, valued)
    assert result.summary() == pytest.approx(
        {
            "profit": daily.sum(),
            "percent_of_foresight": 100 * daily.sum() / result.perfect_foresight,
            "daily_cvar": np.sort(daily)[:2].mean(),
            "valued_daily_cvar": np.sort(valued)[:2].mean(),
            "valued_worst_day": valued.min(),
            "worst_day": daily.min(),
            "max_drawdown": max(running[i] - running[i:].min() for i in range(41)),
            "cycles": (result.trades["stored"].diff() < 0).sum() / 4,
        }
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda train, test: (pd.concat([train, test.iloc[:1]]), test), "do not overlap"),
        (lambda train, test: (test, train), "must end before"),
        (lambda train, test: (train.iloc[-30:], test), "at least 3 days .* 30 hours"),
        (lambda train, test: (train.iloc[-1:], test), "at least 3 days"),
        (lambda train, test: (train, test.iloc[:0]), "test must hold numbers"),
        (lambda train, test: (train.astype(str), test), "train must hold numbers"),
        (lambda train, test: (train.tz_localize(None), test), "no time zone"),
        (lambda train, test: (train.iloc[::-1], test), "ascending"),
        (lambda train, test: (train, test * np.inf), "infinite price"),
        (lambda train, test: (train.iloc[::2], test.iloc[::2]), "at most 60 minutes"),
        (lambda train, test: (train.to_numpy(), test), "pandas Series"),
    ],
)
def test_unusable_prices_are_refused(change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        backtest(*change(*split(synthetic_prices(10))), BATTERY)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"power": 0}, "power, in MW"),
        ({"capacity": float("nan")}, "capacity, in MWh"),
        ({"capacity": 4000}, "at most 100 hours"),
        ({"efficiency": 85}, "0.85 is 85%"),
        ({"reserve": 5, "shortfall_penalty": 1}, "reserve, in MWh"),
        ({"reserve": 1}, "both or neither"),
    ],
)
def test_an_impossible_battery_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        Battery(**{"power": 1, "capacity": 4, **options})
