"""The compiled loop against the algorithms written out in plain Python, on the same draws."""

import numpy as np
import pytest
from scipy.stats import norm

from risk_rl import MeanCVaR
from risk_rl.agents import Adaptive, Harmonic, Polynomial, QBRMAgent
from risk_rl.envs import Basis, RiskDirectedSampling

ALPHA, WEIGHT, EXPLORATION, ITERATIONS, LOW, HIGH = 0.9, 0.5, 0.45, 300, -900.0, 400.0
MEANS, DEVIATIONS, BOX = np.array([[100, -2], [200, 0.0]]), np.array([80, 0.7]), ((0, -4), (400, 4))


def phi(x, u):
    return (1 - WEIGHT) * x + WEIGHT * (u - max(u - x, 0) / (1 - ALPHA))


def iterations(model, q):
    """Section 5.3. Yields each update's n and cell, a true draw, its target function and an rng."""
    first_rng, second_rng, exploring_rng = np.random.default_rng(0).spawn(3)
    horizon, n_states, n_actions = model.shape
    for n in range(1, ITERATIONS + 1):
        for t in range(horizon):
            luck, chance = exploring_rng.random(), EXPLORATION if t else 1
            if luck < chance:
                state, action = divmod(int(luck / chance * n_states * n_actions), n_actions)
            else:
                action = int(q[t, state].argmax())

            def target(noise, cell=(t, state, action)):
                after, reward = model.transition(*cell, noise)
                best = q[cell[0] + 1, after].max()
                return reward + (best if best > -np.inf else 0)

            cell, noise = (t, state, action), model.sample(t, first_rng)
            state = model.transition(*cell, noise)[0]
            yield n, cell, noise, target, second_rng


def densities_at(model, t, noise):
    return np.array([model.density(t, noise), *norm.pdf(noise, MEANS, DEVIATIONS).prod(axis=1)])


def from_mixture(model, t, shares, rng):
    chosen = np.searchsorted(np.cumsum(shares)[:-1], rng.random(), "right")
    noise = rng.normal(MEANS[chosen - 1], DEVIATIONS) if chosen else np.array(model.sample(t, rng))
    densities = densities_at(model, t, noise)
    return noise, densities, shares @ densities


def new_tables(model):
    shape = (model.horizon + 1, *model.shape[1:])
    return np.full(shape, -np.inf), np.zeros(shape), np.zeros(shape)


def the_papers_algorithm(model, rule, box_steps=None):
    """Algorithm 1, or Algorithm 2 given the scale of step 7."""
    q, u, visits = new_tables(model)
    theta = np.ones((*q.shape, 3))
    for n, cell, true_noise, target, rng in iterations(model, q):
        x = target(true_noise)
        if box_steps is None:
            y, ratio = target(model.sample(cell[0], rng)), 1
        else:
            shares = theta[cell] / theta[cell].sum() if theta[cell].any() else np.full(3, 1 / 3)
            w, densities, mixed = from_mixture(model, cell[0], shares, rng)
            ratio = densities[0] / mixed
            y = target(w) if ratio else x
        k = visits[cell] = visits[cell] + 1
        if k == 1:
            u[cell] = np.clip(min(x, y), LOW, HIGH)
            q[cell] = phi(x, u[cell])
        decay, h = k**-rule.power if isinstance(rule, Polynomial) else 1 / n, phi(y, u[cell])
        u[cell] = np.clip(
            u[cell] + rule.quantile * decay * (1 - (x < u[cell]) / (1 - ALPHA)), LOW, HIGH
        )
        q[cell] = np.clip(q[cell] + min(rule.q * decay, 1) * (ratio * h - q[cell]), LOW, HIGH)
        if box_steps is not None:
            theta[cell] = abs(h) / 3 if k == 1 else theta[cell]
            beta = box_steps[cell[0]] * (k + 100) ** -0.6 * np.all((w >= BOX[0]) & (w <= BOX[1]))
            error = theta[cell] @ densities - abs(h) * densities[0]
            theta[cell] = np.maximum(theta[cell] - beta * error * densities / mixed, 0)
    return q, u


def the_default_algorithm(model, sampler):
    q, u, visits = new_tables(model)
    distance, lowest = np.zeros_like(q), np.full_like(q, np.inf)
    theta, size = np.tile([0.2, 1, 1], (*q.shape, 1)), np.zeros_like(q)
    for _, cell, true_noise, target, rng in iterations(model, q):
        x, ratio = target(true_noise), 1
        if sampler:
            adaptive = 0.9 * theta[cell] / theta[cell].sum()
            shares = np.add(adaptive, [0.1, 0, 0])
            w, densities, mixed = from_mixture(model, cell[0], shares, rng)
            ratio = densities[0] / mixed
        y = (target(w) if ratio else x) if sampler else target(model.sample(cell[0], rng))
        k = visits[cell] = visits[cell] + 1
        if k == 1:
            u[cell] = min(x, y)
            q[cell] = phi(x, u[cell])
        old, estimate = u[cell], phi(y, u[cell])
        if sampler:
            bulk, excess = phi(max(x, old), old), estimate - phi(max(y, old), old)
            true = densities_at(model, cell[0], true_noise)
            estimate = bulk + densities[0] / (densities[0] + mixed) * excess
            estimate += true[0] / (true[0] + shares @ true) * (phi(x, old) - bulk)
        left = model.horizon - 1 - cell[0]
        lag = left**2 / (4 * left + 200)
        c = 1.5 + lag + 25 * left / (k + 30)
        lowest[cell] = min(lowest[cell], x, y)
        q[cell] = max(q[cell] + c / (k - 1 + c) * (estimate - q[cell]), lowest[cell])
        distance[cell] += (abs(x - old) - distance[cell]) * 2 / (k + 1)
        z, gamma = y if sampler else x, (1.5 + lag) * distance[cell] / (k + 1)
        u[cell] = (
            max(old + gamma * (1 - ratio / (1 - ALPHA)), z) if z < old else min(old + gamma, z)
        )
        if sampler:
            size[cell] += (abs(excess) * ratio - size[cell]) * 2 / (k + 1)
            beta = 2 / (k + 40) * abs(excess) * ratio / size[cell] if size[cell] else 0
            responsibility = adaptive * densities / mixed
            step = 0.9 * responsibility - adaptive * responsibility.sum()
            theta[cell] = np.maximum(adaptive + beta * step, 1e-4) if beta else theta[cell]
    return q, u


def assert_same(env, rule, expected, **bounds):
    agent = QBRMAgent(env, MeanCVaR(ALPHA, WEIGHT), seed=0, stepsize=rule, **bounds)
    agent.learn(ITERATIONS * agent.horizon)
    q, u = expected
    np.testing.assert_allclose(agent.q, np.where(np.isinf(q), 0, q)[:-1], rtol=1e-7)
    np.testing.assert_allclose(agent.quantiles[..., 0], u[:-1], rtol=1e-7)


BOUNDS = {"quantile_bounds": (LOW, HIGH), "q_bounds": (LOW, HIGH)}


@pytest.mark.parametrize(
    "rule", [Harmonic(quantile=2000, q=30), Polynomial(quantile=80, power=0.7)]
)
def test_algorithm_1(small_energy, rule):
    assert_same(
        small_energy, rule, the_papers_algorithm(small_energy.unwrapped.model, rule), **BOUNDS
    )


def test_algorithm_2(small_energy):
    env = RiskDirectedSampling(small_energy, Basis(MEANS, DEVIATIONS, BOX), "paper")
    rule = Harmonic(quantile=2000, q=30)
    expected = the_papers_algorithm(env.unwrapped.model, rule, env.mixture.stages["box_step"])
    assert_same(env, rule, expected, **BOUNDS)


@pytest.mark.parametrize("sampler", [False, True])
def test_the_defaults(small_energy, sampler):
    env = RiskDirectedSampling(small_energy, Basis(MEANS, DEVIATIONS)) if sampler else small_energy
    assert_same(env, Adaptive(), the_default_algorithm(env.unwrapped.model, sampler))
