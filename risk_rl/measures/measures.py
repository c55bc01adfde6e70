"""The measures as small, validated values.

`alpha` is the confidence level: 0.99 looks at the worst 1% of rewards.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, NoReturn

import numpy as np
from numpy.typing import ArrayLike

from risk_rl.compiling.functions import UserFunction
from risk_rl.measures.arithmetic import LEVEL, PHI, TILT, Terms, measure
from risk_rl.support.checks import as_meant, number_in, plain_array


class Expansion(NamedTuple):
    mean_weight: float = 0.0
    levels: tuple[tuple[float, float, float, float, int], ...] = ()  # Rows of `arithmetic.LEVEL`.
    tilts: tuple[tuple[float, float, float], ...] = ()  # Rows of `arithmetic.TILT`.


class RiskMeasure(ABC):
    """Call a measure on rewards, or mix it with others, as in `0.5 * Mean() + 0.5 * VaR(0.9)`."""

    __array_ufunc__ = None  # Lets a numpy number multiply a measure.

    def __call__(self, rewards: ArrayLike, probabilities: ArrayLike | None = None) -> float:
        """The measure of equally likely `rewards`, or of outcomes with these `probabilities`.

        Two Series or dicts are matched by their labels.
        """
        rewards, probabilities = _aligned(rewards, probabilities)
        values = plain_array("rewards", rewards, is_labelled=True).astype(float)
        if values.ndim != 1 or values.size == 0:
            raise ValueError(f"rewards must be a non-empty 1-D sequence, got shape {values.shape}")
        for i in np.flatnonzero(~np.isfinite(values)):
            raise ValueError(
                f"rewards must be finite, not NaN or inf, got {values[i]} at index {i}"
            )
        weights = None
        if probabilities is not None:
            weights = plain_array("probabilities", probabilities, is_labelled=True)
            if weights.shape != values.shape:
                raise ValueError(f"expected {len(values)} probabilities, got shape {weights.shape}")
            weights = as_meant(weights)
            if not (weights.min() >= 0 and abs(weights.sum() - 1) <= 1e-6):
                raise ValueError(
                    "probabilities must be at least 0 and sum to 1, got a least value of "
                    f"{weights.min():g} and a sum of {weights.sum():.10g}"
                )
            values, weights = values[weights > 0], weights[weights > 0] / weights.sum()
        return self.unchecked(len(values))(values, weights)

    def unchecked(self, n_values: int) -> Callable[[np.ndarray, np.ndarray | None], float]:
        """The same, for many calls on arrays that are known to be in order."""
        terms = stage_terms(self, 1)
        scratch = scratch_for(terms, n_values)
        return lambda values, weights: measure(terms, 0, values, weights, scratch)

    def __ge__(self, at_least: float) -> "Floor":
        """A floor, for `subject_to=`."""
        return Floor(self, at_least)

    def __le__(self, other: object) -> NoReturn:
        raise TypeError(
            "everything is a reward, so write a floor with >=: a loss of at most 500 is "
            "CVaR(0.95) >= -500, and a loss in at most 5% of episodes is Chance(0) >= 0.95"
        )

    __lt__ = __gt__ = __le__

    def __mul__(self, weight: float) -> "Mix":
        return Mix((weight * share, part) for share, part in self.weighted_parts())

    __rmul__ = __mul__

    def __add__(self, other: "RiskMeasure") -> "Mix":
        if not isinstance(other, RiskMeasure):
            return NotImplemented
        return Mix([*self.weighted_parts(), *other.weighted_parts()])

    def weighted_parts(self) -> tuple[tuple[float, "RiskMeasure"], ...]:
        return ((1.0, self),)

    @abstractmethod
    def expand(self, share: float) -> Expansion:
        """`share` times this measure, in the form that the kernels use."""


@dataclass(frozen=True)
class Mean(RiskMeasure):
    """The expectation: no risk aversion."""

    def expand(self, share: float) -> Expansion:
        return Expansion(share)


@dataclass(frozen=True, repr=False)
class _TailMeasure(RiskMeasure):
    alpha: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "alpha", _level(self.alpha))

    def __repr__(self) -> str:
        return f"{type(self).__name__}(alpha={self.alpha!r}: the worst {_percent(1 - self.alpha)})"


class VaR(_TailMeasure):
    """Value at risk: the largest u with P(reward >= u) >= alpha.

    >>> VaR(0.6)([4, 5, 1, 2, -1], [0.1, 0.2, 0.3, 0.1, 0.3])
    1.0
    """

    def expand(self, share: float) -> Expansion:
        return Expansion(levels=((1 - self.alpha, share, 0.0, 0.0, 0),))


class CVaR(_TailMeasure):
    """The mean of the worst 1 - alpha of rewards, splitting an atom on the boundary.

    It tends to the mean as alpha goes to 0, and to the worst case as alpha goes to 1.

    >>> round(CVaR(0.5)([4, 5, 1, 2, -1], [0.1, 0.2, 0.3, 0.1, 0.3]), 9)
    -0.2
    """

    def expand(self, share: float) -> Expansion:
        return Expansion(levels=((1 - self.alpha, share, share / (1 - self.alpha), 0.0, 0),))


@dataclass(frozen=True, repr=False)
class MeanCVaR(_TailMeasure):
    """(1 - weight) * Mean + weight * CVaR(alpha). `weight` is the paper's lambda."""

    alpha: float = 0.99
    weight: float = 0.5

    def __post_init__(self) -> None:
        super().__post_init__()
        weight = number_in("weight, the share given to the tail,", self.weight, "[0, 1]")
        object.__setattr__(self, "weight", weight)

    def __repr__(self) -> str:
        return (
            f"MeanCVaR(alpha={self.alpha!r}, weight={self.weight!r}: {_percent(self.weight)} on "
            f"the worst {_percent(1 - self.alpha)}, {_percent(1 - self.weight)} on the mean)"
        )

    def expand(self, share: float) -> Expansion:
        tail = CVaR(self.alpha).expand(share * self.weight)
        return Expansion(share * (1 - self.weight), tail.levels)


@dataclass(frozen=True, repr=False)
class Entropic(RiskMeasure):
    """-log E[exp(-aversion * reward)] / aversion. `aversion` is per unit of reward.

    For a normal reward it is the mean less aversion * variance / 2.

    >>> round(Entropic(1)([0, 10]), 4)
    0.6931
    """

    aversion: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "aversion", number_in("aversion", self.aversion, "(0, inf)"))

    def __repr__(self) -> str:
        return f"Entropic(aversion={self.aversion!r} per unit of reward)"

    def expand(self, share: float) -> Expansion:
        return Expansion(tilts=((share, self.aversion, 0.0),))


class EVaR(_TailMeasure):
    """Entropic value at risk: the largest Entropic(b) + log(1 - alpha) / b, over b > 0.

    It is never above CVaR(alpha), and it heeds the whole distribution.

    >>> EVaR(0.5)([0, 10])
    0.0
    """

    def expand(self, share: float) -> Expansion:
        return Expansion(tilts=((share, 0.0, -math.log1p(-self.alpha)),))


@dataclass(frozen=True, repr=False)
class Chance(RiskMeasure):
    """The chance that the reward is at least this. It is for totals, and has no nested form.

    >>> Chance(2)([4, 5, 1, 2])
    0.75
    """

    at_least: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "at_least", number_in("at_least", self.at_least))

    def __repr__(self) -> str:
        return f"Chance(at_least={self.at_least!r})"

    def unchecked(self, n_values: int) -> Callable[[np.ndarray, np.ndarray | None], float]:
        return lambda values, weights: float(np.average(values >= self.at_least, weights=weights))

    def expand(self, share: float) -> Expansion:
        raise ValueError(
            f"{self!r} is a chance and not a reward, so it cannot be nested or mixed; use it alone "
            "in solve_static or StaticAgent (--objective static), or as a floor, as in "
            "subject_to=Chance(0) >= 0.95"
        )


@dataclass(frozen=True, repr=False, init=False)
class Mix(RiskMeasure):
    """A weighted sum, from (weight, measure) pairs. When it is used, the weights must sum to 1."""

    parts: tuple[tuple[float, RiskMeasure], ...]

    def __init__(self, parts: Iterable[tuple[float, RiskMeasure]]) -> None:
        flat = tuple(
            (number_in("a weight in a mix", weight, "[0, inf)") * share, part)
            for weight, nested in parts
            for share, part in _require_measure(nested).weighted_parts()
        )
        object.__setattr__(self, "parts", flat)

    def __repr__(self) -> str:
        return " + ".join(f"{weight:g} * {part!r}" for weight, part in self.parts)

    def weighted_parts(self) -> tuple[tuple[float, RiskMeasure], ...]:
        return self.parts

    def expand(self, share: float) -> Expansion:
        total = sum(weight for weight, _ in self.parts)
        if abs(total - 1) > 1e-9:
            raise ValueError(f"the weights of a mix must sum to 1, got {total:g} in {self!r}")
        means, levels, tilts = zip(*(part.expand(share * w) for w, part in self.parts), strict=True)
        return Expansion(sum(means), sum(levels, ()), sum(tilts, ()))


class QuantileMeasure(RiskMeasure):
    """A measure of your own: E[phi(reward, quantiles)], with `quantiles[i]` = VaR(levels[i]).

    This is the paper's Definition 1. Its theory needs a measure that is monotone, translation
    invariant and positively homogeneous, which is for you to ensure. `phi` is compiled.

    >>> midpoint = QuantileMeasure([0.9, 0.1], lambda reward, q: (q[0] + q[1]) / 2)
    >>> midpoint([4, 5, 1, 2, -1], [0.1, 0.2, 0.3, 0.1, 0.3])
    2.0
    """

    def __init__(
        self, levels: Sequence[float], phi: Callable[[float, tuple[float, ...]], float]
    ) -> None:
        self.levels = tuple(map(_level, np.ravel(levels).tolist()))
        if not self.levels:
            raise ValueError("levels must hold at least one confidence level, such as [0.95]")
        self._phi = UserFunction("phi", phi)

    def __repr__(self) -> str:
        tails = ", ".join(_percent(1 - alpha) for alpha in self.levels)
        return f"QuantileMeasure(levels={list(self.levels)}: the worst {tails})"

    def expand(self, share: float) -> Expansion:
        address, _ = self._phi.link(PHI, len(self.levels), None)
        first, *rest = (1 - alpha for alpha in self.levels)
        others = ((tail, 0.0, 0.0, 0.0, 0) for tail in rest)
        return Expansion(levels=((first, 0.0, 0.0, share, address), *others))


@dataclass(frozen=True, repr=False)
class Floor:
    """What `measure >= at_least` gives."""

    measure: RiskMeasure
    at_least: float

    def __post_init__(self) -> None:
        is_chance = isinstance(self.measure, Chance)
        name, span = ("a floor on a chance", "[0, 1]") if is_chance else ("a floor", "(-inf, inf)")
        object.__setattr__(self, "at_least", number_in(name, self.at_least, span))

    def __repr__(self) -> str:
        return f"{self.measure!r} >= {self.at_least!r}"

    def __bool__(self) -> NoReturn:
        """Otherwise `one and other` would drop the first without a word."""
        raise ValueError(f"a floor is not true or false, and two cannot be joined. {PAIRS}")

    def __and__(self, other: object) -> NoReturn:
        self.__bool__()

    __or__ = __and__


PAIRS = (
    "What works is one floor: Mean() subject to CVaR(alpha) >= x, VaR(alpha) >= x or "
    "Chance(x) >= p, or CVaR(alpha) subject to Mean() >= x"
)
Risk = RiskMeasure | Sequence[RiskMeasure]


def stage_terms(risk: Risk, horizon: int) -> Terms:
    """One measure, or one for each stage, as arrays. `risk` must outlive them."""
    stages = risk if isinstance(risk, Sequence) and not isinstance(risk, str) else [risk]
    if stages is risk and len(stages) != horizon:
        raise ValueError(f"risk must be one measure, or {horizon} (one a stage), got {len(stages)}")
    expanded = [_require_measure(stage).expand(1.0) for stage in stages]
    levels = np.zeros((len(stages), max(len(stage.levels) for stage in expanded)), LEVEL)
    tilts = np.zeros((len(stages), max(len(stage.tilts) for stage in expanded)), TILT)
    levels["tail"] = 0.5  # A stage with fewer levels is padded with medians of weight 0.
    for t, stage in enumerate(expanded):
        levels[t, : len(stage.levels)] = [(*row, 0, 0) for row in stage.levels]
        tilts[t, : len(stage.tilts)] = list(stage.tilts)
    levels["inverse_tail"] = 1 / levels["tail"]
    levels["reach"] = levels["tail"] / np.minimum(levels["tail"], 1 - levels["tail"] + 1e-300)
    means, copies = np.array([stage.mean_weight for stage in expanded]), horizon // len(stages)
    has_tilts = tilts.size > 0
    means, levels, tilts = (np.repeat(x, copies, 0) for x in (means, levels, tilts))
    return Terms(means, levels, tilts if has_tilts else None)


def strictest_alpha(risk: Risk, default: float = 0.99) -> float:
    """The level at which to report a static CVaR beside these measures, if they have any."""
    if isinstance(risk, Chance):
        return default
    terms = stage_terms(risk, len(risk) if isinstance(risk, list | tuple) and risk else 1)
    budgets = np.empty(0) if terms.tilts is None else terms.tilts["budget"]
    tails = np.append(terms.levels["tail"], np.exp(-budgets[budgets > 0]))
    return round(1 - float(tails.min()), 12) if tails.size else default


def alpha_of(floor: Floor | None, default: float = 0.99) -> float:
    """The level of the tail that a floor is about."""
    if floor is None:
        return default
    is_chance = isinstance(floor.measure, Chance) and 0 < floor.at_least < 1
    return floor.at_least if is_chance else strictest_alpha(floor.measure, default)


def scratch_for(terms: Terms, n_values: int) -> np.ndarray:
    return np.empty((3, max(n_values, terms.levels.shape[1])))


def _aligned(rewards: ArrayLike, chances: ArrayLike | None) -> tuple[ArrayLike, ArrayLike | None]:
    (own, values), (other, weights) = _labelled(rewards), _labelled(chances)
    if own is None or other is None or own == other:
        if isinstance(rewards, Mapping) and chances is None:
            raise ValueError("a dict of rewards needs a dict of probabilities, or else pass a list")
        return values, weights
    if set(own) != set(other) or not len(set(own)) == len(own) == len(other):
        raise ValueError(
            "rewards and probabilities must have the same labels, each once, but they differ in "
            f"{sorted(map(str, set(own) ^ set(other)))[:5] or 'order, and some repeat'}"
        )
    places = {label: i for i, label in enumerate(other)}
    return values, np.asarray(weights)[[places[label] for label in own]]


def _labelled(given: Any) -> tuple[list | None, Any]:
    """The labels of a dict, a Series or the like, and its values."""
    given = given.to_series() if hasattr(given, "to_series") and given.ndim == 1 else given
    if isinstance(given, Mapping):
        return list(given), list(given.values())
    return list(given.index) if hasattr(given, "iloc") else None, given


def _require_measure(risk: object) -> RiskMeasure:
    if not isinstance(risk, RiskMeasure):
        raise TypeError(f"risk must be a measure, such as Mean() or CVaR(0.95), got {risk!r}")
    return risk


def _level(alpha: float) -> float:
    return number_in("alpha, the confidence level (0.99 is the worst 1%),", alpha, "(0, 1)")


def _percent(share: float) -> str:
    return f"{100 * share:.8g}%"
