"""Made-up prices for examples and tests."""

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from risk_rl.support.checks import whole_number


def synthetic_prices(
    days: int = 365,
    *,
    step_minutes: int = 60,
    start: str = "2023-01-01",
    timezone: str = "UTC",
    seed: int = 0,
) -> pd.Series:
    """SYNTHETIC prices, from no market: profits on them say nothing about real ones.

    They have two daily peaks, cheap weekends, a drifting level, noise with memory, rare spikes
    and some negative prices.
    """
    days, minutes = whole_number("days", days), whole_number("step_minutes", step_minutes, 1, 60)
    first = pd.Timestamp(start, tz=timezone)
    last = first + pd.DateOffset(days=days)
    starts = pd.date_range(first, last, freq=f"{minutes}min", inclusive="left")
    hour, rng = (starts.hour + starts.minute / 60).to_numpy(), np.random.default_rng(seed)

    def wander(memory_hours: float) -> np.ndarray:
        kept = np.exp(-minutes / 60 / memory_hours)
        return lfilter([np.sqrt(1 - kept**2)], [1, -kept], rng.normal(size=len(starts)))

    def bump(peak_hour: float, width: float) -> np.ndarray:
        return np.exp(-(((hour - peak_hour) / width) ** 2))

    shape = 45 + 20 * bump(8, 2) - 25 * bump(13, 3) + 45 * bump(19, 2.5)
    usual = (shape - 10 * (starts.day_of_week >= 5) + 14 * wander(4)) * np.exp(0.25 * wander(240))
    spikes = 600 * np.maximum(wander(1) + bump(19, 2.5) - 3, 0)
    return pd.Series((usual + spikes).round(2), starts, name="synthetic price")
