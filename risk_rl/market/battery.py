"""The battery and its physics. Planning, trading and perfect foresight all use these functions."""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numba.extending import register_jitable

from risk_rl.support.checks import number_in

LONGEST_DURATION_HOURS = 100
ROUNDING = 1e-9  # Levels closer than this share of the capacity are one level.


class Physics(NamedTuple):
    """A `Battery` as kernels see it."""

    power: float
    capacity: float
    one_way_efficiency: float
    wear_cost: float
    reserve: float
    shortfall_penalty: float


@dataclass(frozen=True)
class Battery:
    """A data sheet. Money is in the currency of the prices.

    Args:
        power: MW, the rate at which stored energy changes.
        capacity: MWh.
        efficiency: The round trip. Storing 1 MWh buys 1 / sqrt(efficiency), and releasing 1 MWh
            sells sqrt(efficiency).
        wear_cost: For each MWh released.
        reserve: MWh to keep for backup.
        shortfall_penalty: For each MWh below the reserve, for each hour.
    """

    power: float
    capacity: float
    efficiency: float = 0.85
    wear_cost: float = 0.0
    reserve: float = 0.0
    shortfall_penalty: float = 0.0

    def __post_init__(self) -> None:
        for name, meaning, interval in (
            ("power", "in MW", "(0, inf)"),
            ("capacity", "in MWh", "(0, inf)"),
            ("efficiency", "the round trip (0.85 is 85%)", "(0, 1]"),
            ("wear_cost", "per MWh released", "[0, inf)"),
            ("reserve", "in MWh", f"[0, {self.capacity}]"),
            ("shortfall_penalty", "per MWh short per hour", "[0, inf)"),
        ):
            value = number_in(f"{name}, {meaning},", getattr(self, name), interval)
            object.__setattr__(self, name, value)
        if self.capacity > LONGEST_DURATION_HOURS * self.power:
            raise ValueError(
                f"capacity / power must be at most {LONGEST_DURATION_HOURS} hours, got "
                f"{self.capacity / self.power:g}; give capacity in MWh and power in MW"
            )
        if (self.reserve > 0) != (self.shortfall_penalty > 0):
            raise ValueError(
                "reserve and shortfall_penalty have no effect apart; set both or neither, got "
                f"{self.reserve:g} and {self.shortfall_penalty:g}"
            )


def physics_of(battery: Battery) -> Physics:
    if not isinstance(battery, Battery):
        raise TypeError(f"battery must be like Battery(power=1, capacity=4), got {battery!r}")
    b = battery
    return Physics(
        b.power, b.capacity, math.sqrt(b.efficiency), b.wear_cost, b.reserve, b.shortfall_penalty
    )


@register_jitable
def stored_after(stored: Any, direction: Any, hours: float, battery: Physics) -> Any:
    """Charge (direction 1) or discharge (-1) at full power, stopping at full or empty."""
    level, crumb = stored + direction * battery.power * hours, ROUNDING * battery.capacity
    is_full, is_between = level >= battery.capacity - crumb, level < battery.capacity - crumb
    return battery.capacity * is_full + level * (is_between & (level > crumb))


@register_jitable
def energy_sold(before: Any, after: Any, battery: Physics) -> Any:
    """MWh at the meter; negative when buying."""
    released, added = np.maximum(before - after, 0.0), np.maximum(after - before, 0.0)
    return released * battery.one_way_efficiency - added / battery.one_way_efficiency


@register_jitable
def profit(before: Any, after: Any, price: Any, hours: Any, battery: Physics) -> Any:
    wear = battery.wear_cost * np.maximum(before - after, 0.0)
    penalty = battery.shortfall_penalty * hours * np.maximum(battery.reserve - after, 0.0)
    return price * energy_sold(before, after, battery) - wear - penalty + 0.0  # Never -0.0.


@lru_cache(8)
def storage_levels(hours: float, battery: Physics, *anchors: float) -> np.ndarray:
    """Every level that is a whole number of full-power steps from empty, full or an anchor."""
    energy, crumb = battery.power * hours, ROUNDING * battery.capacity
    steps = energy * np.arange(battery.capacity // energy + 1)
    levels = np.sort(np.add.outer(np.mod([0, battery.capacity, *anchors], energy), steps), None)
    inner = levels[(np.diff(levels, prepend=0) > crumb) & (levels < battery.capacity - crumb)]
    return np.broadcast_to(np.r_[0, inner, battery.capacity], len(inner) + 2)  # Read-only.
