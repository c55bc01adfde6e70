"""Known models, logs drawn from them, and a comparison's claims held against the truth."""

import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd

from risk_rl import CVaR, MeanCVaR, Model, VaR, evaluate, simulate
from risk_rl.experiments import compare
from risk_rl.planning.nested import start_value

ALPHA = 0.95
RISK = MeanCVaR(ALPHA, 0.5)
HORIZON = 8
_NORMAL = np.random.default_rng(0).normal(size=200)


class World(NamedTuple):
    model: Model
    columns: tuple[str, ...] = ("t", "episode")  # That its logs have, beside the four of a step.
    end: int | None = None  # The state in which an episode terminates.
    habit: float = 0.0  # The chance that the logging policy takes action 0, and not any.
    tilt: float = 1.0  # How many times too often its logs draw a reward below -10.


def _model(outcomes, n_states, n_actions):
    return Model.from_outcomes(outcomes, horizon=HORIZON, n_states=n_states, n_actions=n_actions)


def gambles():
    """Every action is the same gamble, so no policy is better or safer than another."""
    listed = [(1 / len(_NORMAL), i % 4, reward) for i, reward in enumerate(_NORMAL)]
    return _model(lambda t, state, action: listed, 4, 6)


def spreads():
    """A higher action pays a little more, and varies far more."""

    def outcomes(t, state, action):
        pay, spread = 1 + 0.2 * action + 0.5 * state, 0.5 + 2 * action
        return [(1 / len(_NORMAL), i % 3, pay + spread * z) for i, z in enumerate(_NORMAL)]

    return _model(outcomes, 3, 3)


def crashes(has_season=False):
    """Better-paid actions crash in up to 3% of their steps."""
    rng, shape = np.random.default_rng(1), (5, 3)
    chance = rng.uniform(0.005, 0.03, shape) * [0, 1, 1]
    loss = rng.uniform(20, 60, shape)
    pay = rng.normal(2, 0.3, shape) + chance * loss * rng.uniform(1, 2, shape)
    moves = rng.dirichlet(np.ones(5), shape)

    def outcomes(t, *cell):
        crash, usual = chance[cell], pay[cell] + has_season * 2 * np.sin(t + cell[1])
        rewards = [((1 - crash) / 2, usual - 1), ((1 - crash) / 2, usual + 1), (crash, -loss[cell])]
        return [(p * q, after, r) for p, r in rewards for after, q in enumerate(moves[cell])]

    return _model(outcomes, *shape)


def stock():
    """An inventory of costs alone, so that an unlogged state looks good."""
    demand = [0.15, 0.25, 0.25, 0.15, 0.1, 0.06, 0.04]

    def outcomes(t, held, order):
        stocked = min(held + 2 * order, 7)
        return [
            (p, max(stocked - d, 0), -2 * order - 0.5 * stocked - 6 * max(d - stocked, 0))
            for d, p in enumerate(demand)
        ]

    return _model(outcomes, 8, 4)


def wear():
    """Harder work pays more and wears a machine, which may break for good."""

    def outcomes(t, worn, effort):
        if worn == 4:
            return [(1, 4, 0)]
        breaks, after = 0.015 * effort * (1 + worn), min(worn + 1, 3) if effort else 0
        pay = 1 + 2 * effort
        return [(breaks, 4, -8), ((1 - breaks) / 2, after, pay + 1), ((1 - breaks) / 2, worn, pay)]

    return _model(outcomes, 5, 3)


WORLDS = {
    "gambles": lambda: World(gambles(), columns=()),
    "gambles by stage": lambda: World(gambles()),
    "spreads": lambda: World(spreads(), columns=("episode",)),
    "crashes": lambda: World(crashes(), columns=("episode",)),
    "crashes, weighted": lambda: World(crashes(), columns=("likelihood_ratio",), tilt=5),
    "seasons": lambda: World(crashes(has_season=True)),
    "stock": lambda: World(stock(), habit=0.3),
    "wear": lambda: World(wear(), columns=("episode", "terminated"), end=4, habit=0.5),
}


def draw_log(world, n_rows, seed):
    """Whole episodes, with at least `n_rows` between them."""
    model, rng = world.model, np.random.default_rng(seed)
    table, rows, episode = model.dynamics.outcomes, [], 0
    while len(rows) < n_rows:
        state, episode = model.initial_state, episode + 1
        for t in range(model.horizon):
            action = 0 if rng.random() < world.habit else int(rng.integers(model.n_actions))
            row = t * table.rows_per_stage + state * model.n_actions + action
            entries = slice(*table.starts[row : row + 2])
            chances, rewards = table.probabilities[entries], table.rewards[entries]
            tilts = np.where(rewards < -10, world.tilt, 1.0)
            tilts /= chances @ tilts
            i = np.searchsorted(np.cumsum(chances * tilts)[:-1], rng.random())
            after = int(table.next_states[entries][i])
            rows.append(
                (state, action, rewards[i], after, t, episode, after == world.end, 1 / tilts[i])
            )
            if (state := after) == world.end:
                break
    step = ["state", "action", "reward", "next_state"]
    frame = pd.DataFrame(rows, columns=[*step, "t", "episode", "terminated", "likelihood_ratio"])
    return frame[[*step, *world.columns]]


def log_model(world, n_rows, seed):
    horizon, n_states, n_actions = world.model.shape
    sizes = {"horizon": horizon, "n_states": n_states, "n_actions": n_actions}
    with warnings.catch_warnings(action="ignore"):  # That some states have no rows.
        return Model.from_transitions(draw_log(world, n_rows, seed), initial_state=0, **sizes)


def true_scores(world, result):
    totals = simulate(world.model, result.policy, 40_000, seed=99)
    truth = {
        "mean": totals.mean(),
        "var": VaR(ALPHA)(totals),
        "static_cvar": CVaR(ALPHA)(totals),
        "loss_probability": np.mean(totals < 0),
    }
    if result.table is not None:
        values = evaluate(world.model, result.table, RISK)
        truth["nested_value"] = start_value(world.model, values, RISK)
    return truth


def claims(world, n_rows, seed):
    """A row for each policy and score of one comparison, with the truth beside it."""
    fixed = {"fixed": np.ones(world.model.shape[:2], int)}
    options = {"baselines": ["optimum"], "nested_weights": [0.3], "static_weights": [0.6]}
    model = log_model(world, n_rows, seed)
    comparison = compare(model, fixed, RISK, **options)
    in_sample = {  # The static CVaR that the log's own model gives.
        name: CVaR(ALPHA)(simulate(model, result.policy, 10_000))
        for name, result in comparison.results.items()
        if name not in fixed
    }
    truths = {name: true_scores(world, result) for name, result in comparison.results.items()}
    chosen, neutral = (truths[r.name] for r in (comparison.recommended, comparison.neutral))
    about_the_log = {
        "seed": seed,
        "is_clear": "gain in safety is clear" in " ".join(str(comparison).split()),
        "true_gain": chosen["static_cvar"] - neutral["static_cvar"],
        "is_thin": bool(comparison.recommended.too_thin or comparison.neutral.too_thin),
    }
    return [
        {
            "policy": name,
            "is_recommended": result is comparison.recommended,
            "score": score,
            "truth": truth,
            "in_sample": in_sample.get(name),
            **getattr(result, score)._asdict(),
            **about_the_log,
        }
        for name, result in comparison.results.items()
        for score, truth in truths[name].items()
    ]


def trials(world, n_rows, seeds):
    frame = pd.DataFrame([row for seed in seeds for row in claims(world, n_rows, seed)])
    rounding = 1e-9
    frame["holds"] = (frame.low - rounding <= frame.truth) & (frame.truth <= frame.high + rounding)
    frame["error"] = frame.value - frame.truth
    return frame
