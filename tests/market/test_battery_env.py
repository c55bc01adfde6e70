import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

from risk_rl import Mean, MeanCVaR, solve
from risk_rl.market import Battery, synthetic_prices
from risk_rl.market.arbitrage import arbitrage_model, plan_bids
from risk_rl.market.battery import physics_of
from risk_rl.market.forecast import PriceChain, fit_chain

ENV_ID = "risk_rl/BatteryArbitrage-v0"


def test_gymnasiums_checker_passes():
    check_env(gym.make(ENV_ID).unwrapped, skip_render_check=True)


def test_steps_obey_the_data_sheet():
    env = gym.make(ENV_ID, hours=6, step_minutes=15, capacity=0.6, wear_cost=2).unwrapped
    n_nodes, root = env.node_prices.shape[1], 0.85**0.5
    (t, state), _ = env.reset(seed=0)
    for action in np.random.default_rng(0).integers(3, size=23):
        before, price = env.levels[state // n_nodes], env.node_prices[t, state % n_nodes]
        (t, state), reward, *_ = env.step(action)
        change = np.clip(before + (action - 1) / 4, 0, 0.6) - before
        assert env.levels[state // n_nodes] == pytest.approx(before + change)
        assert reward == pytest.approx(-change * (price / root if change > 0 else price * root - 2))


def test_the_solved_value_is_what_episodes_earn():
    env = gym.make(ENV_ID, hours=12).unwrapped
    best, totals = solve(env, Mean()), np.zeros(600)
    for episode in range(len(totals)):
        (t, state), _ = env.reset(seed=episode)
        while t < 12:
            (t, state), reward, *_ = env.step(best.policy[t, state])
            totals[episode] += reward
    expected = best.value[0, env.model.initial_state]
    assert abs(totals.mean() - expected) < 4 * totals.std() / len(totals) ** 0.5


@pytest.mark.parametrize(("risk", "worth"), [(Mean(), 60), (MeanCVaR(0.5, 0.5), 40)])
def test_bids_by_hand(risk, worth):
    """The next price is 20 or 100, whatever this one is, and after that energy is worthless."""
    prices = np.array([[10.0, 200], [20, 100], *[[0, 0]] * 6])
    chain = PriceChain(prices, np.full(2, 0.5), np.full((8, 2, 2), 0.5))
    curves = plan_bids(chain, 1.0, physics_of(Battery(1, 1, efficiency=0.81)), risk, 1)
    assert curves.buy_bids.item() == pytest.approx(0.81 * worth)
    assert curves.sell_bids.item() == pytest.approx(worth)


def test_bids_carry_out_the_solved_policy():
    chain, battery = fit_chain(synthetic_prices(90).to_numpy(), 24, 28), physics_of(Battery(1, 4))
    policy = solve(arbitrage_model(chain, 1.0, battery), Mean()).policy[:8].reshape(8, 5, -1)
    curves, prices = plan_bids(chain, 1.0, battery, Mean(), 8), chain.prices[:8, None]
    assert np.mean((prices < curves.buy_bids[..., None]) == (policy[:, :-1] == 2)) > 0.97
    assert np.mean((prices > curves.sell_bids[..., None]) == (policy[:, 1:] == 0)) > 0.97


def test_the_chain_recovers_a_known_process():
    rng, prices = np.random.default_rng(0), np.zeros(24 * 365)
    for t in range(1, len(prices)):
        prices[t] = 0.8 * prices[t - 1] + 6 * rng.normal()  # The deviation is 10.
    chain = fit_chain(prices + 50, 24, 28)
    now, after = chain.prices[20], chain.transitions[20] @ chain.prices[21]
    assert chain.shares @ chain.prices[0] == pytest.approx(50 + 0.8 * prices[-1], abs=3)
    assert (chain.shares @ (now - chain.shares @ now) ** 2) ** 0.5 == pytest.approx(10, rel=0.3)
    assert np.polyfit(now, after, 1, w=chain.shares**0.5)[0] == pytest.approx(0.8, abs=0.1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"step_minutes": 7}, "divide an hour"),
        ({"hours": 49}, "from 2 to 48"),
        ({"prices": synthetic_prices(5), "step_minutes": 15}, "the prices' own 60"),
    ],
)
def test_bad_settings_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        gym.make(ENV_ID, **options)
