"""What a comparison found, as data: the report and the plots are drawn from it."""

from dataclasses import dataclass
from functools import cached_property
from statistics import NormalDist

import numpy as np

from risk_rl.envs.model_env import ModelEnv
from risk_rl.envs.stack import Problem
from risk_rl.experiments.comparing.differences import Differences
from risk_rl.experiments.comparing.entries import ANY_NEUTRAL, NEUTRAL, Q_LEARNING, UNDER_FLOOR
from risk_rl.experiments.comparing.scores import SCORES, Result, dominates, gain, is_clear
from risk_rl.measures import Chance, Mean, RiskMeasure
from risk_rl.measures.measures import Floor, Risk
from risk_rl.model import Model
from risk_rl.model.logs import Log
from risk_rl.model.wording import Wording
from risk_rl.planning.floor_report import is_kept
from risk_rl.stepping.lanes import Lanes
from risk_rl.support.files import Record


@dataclass(frozen=True, repr=False)
class Results:
    """Results by policy name."""

    results: dict[str, Result]
    env: Problem
    risk: Risk
    alpha: float
    min_mean: float | None = None
    name: str | None = None
    grid_notes: tuple[str, ...] = ()  # Where a `Grid` is too narrow, and any check of its points.
    subject_to: Floor | None = None  # It includes `min_mean`.
    wording: Wording = Wording()  # noqa: RUF009 (immutable)
    horizon: float | None = None
    may_end_early: bool = False
    differences: Differences | None = None  # Of the recommendation from the risk-neutral policy.

    @property
    def scale(self) -> float:
        """The size that sets the number of decimals. A large offset must not hide differences."""
        chosen = self.recommended
        size = max(abs(chosen.mean.value), abs(chosen.static_cvar.value))
        return min(size, 10 * float(chosen.totals.std())) if np.ptp(chosen.totals) else size

    @property
    def problem(self) -> str:
        """Its name for a reader: the one given, or else its id or class."""
        if self.name or isinstance(self.env, str | Model):
            return self.name or str(self.env)
        base = (lanes := Lanes(self.env)).env.unwrapped
        own = base.model if type(base) is ModelEnv else type(base).__name__
        return str(lanes.spec.id if lanes.spec else own if lanes.is_single else lanes)

    @cached_property
    def log(self) -> Log | None:
        """The one that the problem was made from, if any."""
        model = None if isinstance(self.env, str) else Lanes(self.env).model
        return model.log if model else None

    @property
    def candidates(self) -> list[Result]:
        """Those that may be recommended. Scores in sample count only if there are no others."""
        results = list(self.results.values())
        return [result for result in results if not result.in_sample] or results

    @property
    def stretch(self) -> float:
        """Of an interval. The more rivals there are, the likelier it is that one leads by luck."""
        return NormalDist().inv_cdf(1 - 0.025 / max(len(self.candidates) - 1, 1)) / 1.96

    @property
    def neutral(self) -> Result:
        """The risk-neutral baseline, or without one the policy with the highest mean."""
        results = self.candidates
        found = (
            r for name in (NEUTRAL, ANY_NEUTRAL, Q_LEARNING) for r in results if r.is_baseline(name)
        )
        return next(found, None) or max(results, key=lambda result: result.mean.value)

    @property
    def asked(self) -> RiskMeasure | None:
        """The measure of its floor, or a goal."""
        if self.subject_to is not None:
            return self.subject_to.measure
        return self.risk if isinstance(self.risk, Chance) else None

    @cached_property
    def keeping_floor(self) -> list[Result]:
        """Beside a plan that was made to keep it, no policy may do so by luck alone."""
        if (floor := self.subject_to) is None:
            return []
        keeping = [result for result in self.candidates if is_kept(floor, result.asked.value)]
        if not any(result.kind == "asked" for result in keeping):
            return keeping
        sure = (self.neutral.name, UNDER_FLOOR)
        return [r for r in keeping if r.name.startswith(sure) or is_kept(floor, r.asked.low)]

    @cached_property
    def recommended(self) -> Result:
        """The best result that keeps any floor, or the likeliest to reach any goal.

        Otherwise it has the highest sum of mean and static CVaR, among the risk-neutral baseline
        and those whose lead over it is beyond the noise.
        """
        if self.keeping_floor and self.asked == Mean():
            return max(self.keeping_floor, key=lambda r: (r.static_cvar.value, r.mean.value))
        if any(result is self.neutral for result in self.keeping_floor):
            return self.neutral
        if self.keeping_floor:
            return max(self.keeping_floor, key=lambda r: (r.mean.value, r.asked.value))
        if self.asked and self.asked != Mean():  # A goal, or a floor that none keeps.
            return max(self.candidates, key=lambda r: (r.asked.value, r.mean.value))
        neutral = self.neutral
        # Only luck can beat the exact optimum's mean, so against it the tail must improve too.
        shares = (0.5, 1) if neutral.is_baseline(NEUTRAL) else (0.5,)

        def leads(result: Result) -> bool:
            gains = (gain(result, neutral, self.alpha, share) for share in shares)
            return all(is_clear(lead, self.stretch) for lead in gains)

        ranked = sorted(self.candidates, key=balance, reverse=True)
        return next(filter(leads, ranked), neutral)

    @cached_property
    def dominated(self) -> dict[str, list[str]]:
        """For each policy that loses in both mean and static CVaR, those that beat it."""
        stretch = self.stretch if self.log else 1.0  # A log's luck is large beside the gaps.
        beaten_by = {
            name: [
                rival.name
                for rival in self.results.values()
                if dominates(rival, result, self.alpha, stretch)
            ]
            for name, result in self.results.items()
        }
        return {name: rivals for name, rivals in beaten_by.items() if rivals}

    def best(self, min_mean: float = float("-inf")) -> Result:
        """The result with the highest static CVaR among those whose mean is at least `min_mean`."""
        enough = [result for result in self.candidates if result.mean.value >= min_mean]
        if not enough:
            most = max(result.mean.value for result in self.candidates)
            raise ValueError(f"no policy has a mean of {min_mean:g}; the highest is {most:.6g}")
        return max(enough, key=lambda result: (result.static_cvar.value, result.mean.value))

    def rows(self) -> list[Record]:
        """One flat row for each policy, as in the CSV file; `pandas.DataFrame` takes them."""
        rows: list[Record] = [{"policy": name} for name in self.results]
        for row, result in zip(rows, self.results.values(), strict=True):
            for key in SCORES:
                row[key], row[f"{key}_low"], row[f"{key}_high"] = getattr(result, key)
            if self.asked:
                row["asked"], row["asked_low"], row["asked_high"] = result.asked
            row |= {"alpha": self.alpha, "samples": result.samples, "seconds": result.seconds}
            row["gap_closed"] = result.gap_closed
            row["dominated_by"] = "; ".join(self.dominated.get(result.name, ()))
            row["in_sample"], row["too_thin"] = result.in_sample, result.too_thin
        return rows


def balance(result: Result) -> float:
    return result.mean.value + result.static_cvar.value
