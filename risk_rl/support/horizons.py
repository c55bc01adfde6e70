"""A horizon is a number of steps, or inf for a problem that never ends."""

import math

from risk_rl.support.checks import whole_number

_LONGEST = 10**7
_ENDLESS_ITERATION = 20  # So that a default run is as long as on a typical finite problem.
_NEGLIGIBLE = 1e-6  # The share of an endless total that an episode leaves out.


def checked_horizon(value: object) -> float:
    """An int, or inf. Everything loops over the stages, so an absurd number is refused at once."""
    if value in (math.inf, "inf"):  # JSON holds it as text.
        return math.inf
    if (horizon := whole_number("horizon", value)) > _LONGEST:
        raise ValueError(
            f"a horizon of {horizon:,} steps is more than the {_LONGEST:,} that can be planned "
            "for; take longer steps, or pass horizon=math.inf and a discount"
        )
    return horizon


def finite_horizon(value: object) -> int:
    if (horizon := checked_horizon(value)) == math.inf:
        raise ValueError("this problem changes with t, so its horizon must be a whole number")
    return int(horizon)


def require_finite_total(horizon: float, discount: float) -> None:
    if horizon == math.inf and discount >= 1:
        raise ValueError(
            "an endless horizon needs a discount below 1, or the total reward has no limit; pass "
            "one, such as discount=0.96, or a finite horizon"
        )


def stages_in(horizon: float) -> int:
    """Those that a table has. All steps of an endless problem are alike, so it has one."""
    return 1 if horizon == math.inf else int(horizon)


def iteration_of(horizon: float) -> int:
    """The timesteps in one iteration of training."""
    return _ENDLESS_ITERATION if horizon == math.inf else int(horizon)


def steps_in(horizon: float, discount: float, left_out: float = _NEGLIGIBLE) -> int:
    """Those of an episode. An endless one stops where the discount is down to `left_out`."""
    if horizon < math.inf:
        return int(horizon)
    require_finite_total(horizon, discount)
    return math.ceil(math.log(left_out) / math.log(discount)) if discount else 1
