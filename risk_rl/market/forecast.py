"""The price model: a Markov chain for the coming slots, fitted afresh on the days before them.

1. Prices far above the usual go on a logarithmic scale, because a storm multiplies them.
2. Each past day, counted back from now, is centred on its median, divided by the recent spread
   and compressed by asinh, which tames spikes and allows negative prices.
3. For each lead time, a ridge regression predicts the next day from the days before it.
4. Today's forecast plus each past day's errors gives paths, with real spikes and real memory.
5. In a storm, more and more of the paths see it end. None leaves the range of past prices.
6. At each lead time the paths are ranked into nodes. Their moves give the transitions.
"""

from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter
from scipy.special import ndtr

from risk_rl.compiling import jit

WINDOW_DAYS = 365
N_PATHS = 1000
NODE_EDGES = ndtr(np.linspace(-2, 2, 9))  # Quantiles, closer together in the tails.
LINEAR_RANGE = 1.5  # In spreads. Beyond it the compression turns logarithmic.
RIDGE_DAYS = 15.0
POOLED_PATHS = 80.0
USUAL_RANGE = 2.0  # In median prices. Beyond it the scale of prices turns logarithmic.
FLUKES = 3  # So many of an hour's largest errors, or one a month, are luck and no pattern.
STORM_DAYS = 4.0  # How much longer a storm is expected to last.


class PriceChain(NamedTuple):
    prices: np.ndarray  # (slots, nodes), ascending along nodes
    shares: np.ndarray  # (nodes,), how likely each node is in any slot
    transitions: np.ndarray  # (slots, nodes, nodes), from each slot to the next


def fit_chain(history: np.ndarray, slots_per_day: int, horizon: int) -> PriceChain:
    """The chain for the `horizon` slots, two days at most, that follow the prices in `history`."""
    n_days = min(len(history) // slots_per_day, WINDOW_DAYS)
    days = history[-n_days * slots_per_day :].reshape(n_days, slots_per_day)
    days = days[np.maximum(np.arange(min(n_days - 3, 0), n_days), 0)]  # One error takes 3 days.
    scale = USUAL_RANGE * (_median(abs(days)) or abs(days).mean() or 1.0)
    scaled = np.arcsinh(days / scale)
    # Markets have caps and floors. A forecast beyond one would pay any price to trade.
    paths = np.sinh(_paths(scaled, horizon).clip(float(scaled.min()), float(scaled.max())))
    bounds = np.unique(np.rint(paths.shape[1] * np.r_[0, NODE_EDGES, 1]).astype(np.int64))
    prices, moves = _count_moves(paths, _ranking(paths), bounds)
    # Left alone, a rare node would replay its few paths as if they were certain.
    pooled = moves.sum(axis=0)
    moves += POOLED_PATHS * pooled / pooled.sum(axis=1, keepdims=True)
    shares = np.diff(bounds) / bounds[-1]
    prices = np.clip(scale * prices, days.min(), days.max())
    return PriceChain(prices, shares, moves / moves.sum(axis=2, keepdims=True))


def _paths(days: np.ndarray, horizon: int) -> np.ndarray:
    """(horizon, paths), equally likely. Single precision is enough, and far quicker."""
    n_days, width = days.shape
    level, unit = _level_and_unit(days)

    def compress(prices: np.ndarray) -> np.ndarray:
        return LINEAR_RANGE * np.arcsinh((prices - level[: len(prices)]) / unit[: len(prices)])

    features, prior = _features(compress(days), compress(_fading_mean(level, 4)), horizon)
    outcomes = compress(np.hstack([days[1:-1], days[2:]])[:, :horizon]).T.astype(np.float32)
    past = features[:, :, :-2]
    surprises = outcomes - (prior[:, None] @ past)[:, 0]
    gram = past @ past.swapaxes(1, 2) + RIDGE_DAYS * np.eye(prior.shape[1])
    weights = prior + np.linalg.solve(gram, past @ surprises[..., None])[..., 0]
    forecasts = (weights[:, None].astype(np.float32) @ features)[:, 0]
    errors = outcomes - forecasts[:, :-2]
    ranked, n_flukes = np.sort(errors, axis=1), min(FLUKES, n_days // 30)
    errors = np.clip(errors, ranked[:, [n_flukes]], ranked[:, [-1 - n_flukes]])

    # Errors from neighbouring hours make up the number: the fewer the days, the further afield.
    reach = min(max(1, round(N_PATHS / (2 * n_days))), 12)
    shifts = np.arange(-reach, reach + 1) * (width // 24)
    leads = np.pad(np.arange(horizon), shifts[-1], "reflect")
    borrowed = errors[leads[np.arange(horizon)[:, None] + shifts + shifts[-1]]]
    compressed = forecasts[:, -1:] + borrowed.reshape(horizon, -1)
    paths = level[-1].item() + unit[-1].item() * np.sinh(compressed.clip(-50, 50) / LINEAR_RANGE)
    paths -= _relief(level, paths.shape, width)
    return paths


def _relief(level: np.ndarray, shape: tuple[int, ...], width: int) -> np.ndarray | float:
    """How far each path has fallen back from a storm. The past seldom shows one that ends."""
    if (excess := level[-1, 0] - _median(level[-60:])) < 1:  # Less than about four times the usual.
        return 0.0
    chances = 1 - np.exp(-np.arange(1, shape[0] + 1) / (STORM_DAYS * width))
    luck = np.arange(shape[1]) * (5**0.5 - 1) / 2 % 1  # Spread evenly, and with no seed.
    return excess * (luck < chances[:, None])


def _ranking(paths: np.ndarray) -> np.ndarray:
    """argsort, by the far quicker sort: a float32 leaves a float64's last bits for the index."""
    keys = (paths.astype(np.float64).view(np.int64) | np.arange(paths.shape[1])).view(np.float64)
    return np.sort(keys, axis=1).view(np.int64) & 0xFFFFFF


def _median(values: np.ndarray) -> float:
    """The upper one, which takes a single partition."""
    return float(np.partition(values, values.size // 2, axis=None)[values.size // 2])


def _level_and_unit(days: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Two columns, each known at the end of its day."""
    width = days.shape[1]
    level = np.sort(days, axis=1)[:, (width - 1) // 2 : width // 2 + 1].mean(axis=1, keepdims=True)
    distances = np.sort(abs(days - level), axis=1)
    spread = np.minimum(distances, 3 * distances[:, [3 * width // 4]]).mean(axis=1, keepdims=True)
    # Mostly flat days have no spread of that kind, so a share of the plain one is the floor.
    floor = 0.02 * distances.mean() or 1.0
    return level, LINEAR_RANGE * np.maximum(0.75 * _fading_mean(spread, 5) + 0.25 * spread, floor)


def _features(days: np.ndarray, trend: np.ndarray, horizon: int) -> tuple[np.ndarray, np.ndarray]:
    """What is known at each day's end, (horizon, features, days), and a first guess at weights."""
    n_days, width = days.shape
    hour, slots = width // 24, np.arange(horizon) % width
    shape = _fading_mean(days, 20)
    recent, odd = _fading_mean(days, 4) - shape, days - shape
    # Row i is the usual oddity of day i's weekday, from earlier weeks only.
    weeks = np.vstack([np.zeros((-n_days % 7 + 7, width)), odd]).reshape(-1, 7 * width)
    weekday = _fading_mean(weeks, 4).reshape(-1, width)[-n_days % 7 :]
    weekday_ahead = np.hstack([weekday[1 : n_days + 1], weekday[2 : n_days + 2]])[:, :horizon]

    def last(hours: int, table: np.ndarray) -> np.ndarray:
        return table[:n_days, -hours * hour :].mean(axis=1, keepdims=True)

    guesses_and_features = [
        (1.0, shape[:, slots]),
        (0.5, recent[:, slots]),
        (0.0, odd[:, slots]),
        (0.5, weekday_ahead),
        (0.8 ** ((np.arange(horizon) + 1) / hour), odd[:, -1:]),
        *((0.0, last(hours, odd)) for hours in (2, 6, 24)),
        *((0.0, last(1, table)) for table in (shape, recent, weekday)),
        (0.0, trend),
        (0.0, np.ones((1, 1))),
    ]
    prior = np.empty((horizon, len(guesses_and_features)), np.float32)
    features = np.empty((*prior.shape, n_days), np.float32)
    for i, (guess, feature) in enumerate(guesses_and_features):
        prior[:, i], features[:, i] = guess, feature.T
    return features, prior


def _fading_mean(rows: np.ndarray, half_life: float) -> np.ndarray:
    """Each row averaged with those above it."""
    kept = 0.5 ** (1 / half_life)
    total_weight = 1 - kept ** np.arange(1, len(rows) + 1)
    return lfilter([1 - kept], [1, -kept], rows, axis=0) / total_weight[:, None]


@jit
def _count_moves(
    paths: np.ndarray, ranking: np.ndarray, bounds: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each node's mean price, and the number of paths from each node to each next one."""
    horizon, n_nodes = len(paths), len(bounds) - 1
    prices, moves = np.zeros((horizon, n_nodes)), np.zeros((horizon, n_nodes, n_nodes))
    node_of = np.zeros(paths.shape[1], np.int64)
    for t in range(horizon):
        for node in range(n_nodes):
            for path in ranking[t, bounds[node] : bounds[node + 1]]:
                prices[t, node] += paths[t, path]
                if t > 0:
                    moves[t - 1, node_of[path], node] += 1
                node_of[path] = node
            prices[t, node] /= bounds[node + 1] - bounds[node]
    moves[-1] = np.eye(n_nodes)  # The last slot has no next one.
    return prices, moves
