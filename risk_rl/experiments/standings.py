"""What a comparison found, as data: the report and the plots are drawn from it."""

from dataclasses import dataclass
from functools import cached_property

from risk_rl.envs.stack import Problem
from risk_rl.experiments.scores import SCORES, Result, dominates
from risk_rl.experiments.text import number
from risk_rl.files import Record
from risk_rl.measures.measures import Risk


@dataclass(frozen=True, repr=False)
class Standings:
    """Results by policy name."""

    results: dict[str, Result]
    env: Problem
    risk: Risk
    alpha: float
    min_mean: float | None = None

    @cached_property
    def dominated(self) -> dict[str, list[str]]:
        """For each policy that loses in both mean and static CVaR, those that beat it."""
        beaten_by = {
            name: [
                rival.name
                for rival in self.results.values()
                if dominates(rival, result, self.alpha)
            ]
            for name, result in self.results.items()
        }
        return {name: rivals for name, rivals in beaten_by.items() if rivals}

    def best(self, min_mean: float = float("-inf")) -> Result:
        """The result with the highest static CVaR among those whose mean is at least `min_mean`."""
        enough = [result for result in self.results.values() if result.mean.value >= min_mean]
        if not enough:
            most = max(result.mean.value for result in self.results.values())
            raise ValueError(f"no policy has a mean of {min_mean:g}; the highest is {number(most)}")
        return max(enough, key=lambda result: (result.static_cvar.value, result.mean.value))

    def rows(self) -> list[Record]:
        """One flat row for each policy, as in the CSV file; `pandas.DataFrame` takes them."""
        rows: list[Record] = [{"policy": name} for name in self.results]
        for row, result in zip(rows, self.results.values(), strict=True):
            for key in SCORES:
                row[key], row[f"{key}_low"], row[f"{key}_high"] = getattr(result, key)
            row |= {"alpha": self.alpha, "samples": result.samples, "seconds": result.seconds}
            row["gap_closed"] = result.gap_closed
            row["dominated_by"] = "; ".join(self.dominated.get(result.name, ()))
        return rows
