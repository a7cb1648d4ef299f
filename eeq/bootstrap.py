"""The nonparametric and Bayesian bootstraps, as refits under random weights."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from eeq import summary
from eeq.errors import ConvergenceError, ModelError, check_choice, warn
from eeq.refits import refit
from eeq.replication import OK, check_count, commonest
from eeq.sampling import Sampling

if TYPE_CHECKING:
    from eeq.fit import Fit


def draws(sampling: Sampling, kind: str, seed: int) -> Callable[[int], np.ndarray]:
    """From a replicate's index to a factor on each unit's weight, for `refit`."""
    check_choice("kind", kind, ("nonparametric", "bayesian"))
    seed = check_count("seed", seed, 0)
    # A row that stands for f units is resampled as f of them.
    copies = np.ones(sampling.count) if sampling.copies is None else sampling.copies
    total = round(copies.sum())

    def factors(index: int) -> np.ndarray:
        random = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(index,)))
        drawn: np.ndarray
        if kind == "bayesian":
            drawn = random.gamma(copies)
            drawn *= total / drawn.sum()
        elif sampling.copies is None:
            drawn = np.bincount(random.integers(total, size=total), minlength=total)
        else:
            drawn = random.multinomial(total, copies / total)
        return drawn / np.maximum(copies, 1)

    return factors


class Bootstrap:
    """A fit's estimates under random weights. Made by `Fit.bootstrap`.

    Attributes:
        estimates: A row for each replicate and a column for each term; NaN where it failed.
        status: For each replicate, "ok" or the reason that it failed.
    """

    def __init__(self, fit: "Fit", kind: str, estimates: np.ndarray, status: np.ndarray) -> None:
        self._fit, self._kind = fit, kind
        index = pd.RangeIndex(len(status), name="replicate")
        self.estimates = pd.DataFrame(estimates, index, fit.params.index)
        self.status = pd.Series(status, index, name="status")

    @property
    def failures(self) -> int:
        """The number of replicates that could not be refitted."""
        return int((self.status != OK).sum())

    @property
    def se(self) -> pd.Series:
        """The standard deviation of each term over the replicates."""
        return self.estimates.std().rename("se")

    @property
    def cov(self) -> pd.DataFrame:
        """The covariance of the terms over the replicates."""
        return self.estimates.cov()

    def summary(self, *blocks: str, level: float = 0.95, interval: str = "normal") -> pd.DataFrame:
        """A row for each term: the fit's `estimate`, and the bootstrap's `se`, interval and `p`.

        Args:
            blocks: Blocks or terms; all of them by default.
            level: The intervals' coverage.
            interval: "normal" uses the replicates' standard deviation on the term's own scale.
                "percentile" uses their quantiles, and `p` is twice their smaller tail.
        """
        check_choice("interval", interval, ("normal", "percentile"))
        summary.check_level(level)
        terms = self._fit._select(blocks)
        estimate, values = self._fit._values(terms), self.estimates[terms]
        scales = self._fit._scales(terms)
        scaled = pd.DataFrame(summary.rescaled(values.to_numpy(), scales)[0], columns=terms)
        if interval == "normal":
            with np.errstate(invalid="ignore"):
                spread = scaled.std().where(scaled.count() == values.count()).to_numpy()
            unit = summary.rescaled(estimate, scales)[1]
            wald = summary.wald(estimate, spread * unit, scales, level)
            lower, upper, p = wald["lower"], wald["upper"], wald["p"]
        else:
            lower, upper = values.quantile([(1 - level) / 2, (1 + level) / 2]).to_numpy()
            tail = np.minimum((scaled <= 0).sum(), (scaled >= 0).sum())
            p = np.minimum(2 * (tail + 1) / (scaled.count() + 1), 1).where(scaled.count() > 0)
        columns = {"estimate": estimate, "se": values.std(), "lower": lower, "upper": upper, "p": p}
        return summary.table(columns, terms, self._notes(terms, interval))

    def _notes(self, terms: list[str], interval: str) -> list[str]:
        notes = [f"{len(self.status):,} {self._kind} bootstrap replicates; {interval} intervals."]
        notes += self._fit._plain._notes()
        if self.failures:
            notes.append(self._failed())
        undefined = self.estimates.loc[self.status == OK, terms].isna().sum()
        return notes + [
            f"{term} is undefined in {count:,} replicates, which are left out of its row."
            for term, count in undefined[undefined > 0].items()
        ]

    def _failed(self) -> str:
        return (
            f"{self.failures:,} of {len(self.status):,} bootstrap replicates failed and are left "
            f"out, so intervals may be too narrow. Most often: "
            f"{commonest(self.status[self.status != OK])}"
        )

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str | None:
        return self.summary()._repr_html_()


def bootstrap(
    fit: "Fit", replicates: int, *, kind: str = "nonparametric", seed: int = 0
) -> Bootstrap:
    replicates = check_count("replicates", replicates, 2)
    if any(factor != 1 for factor in fit._sweep.gates.values()):
        raise ModelError(
            "The bootstrap refits every block, so it cannot treat one as known. "
            "Call it on the fit that as_known() came from."
        )
    factors = draws(fit._problem.sampling, kind, seed)
    estimates, _, status = refit(fit, factors, replicates, title="Bootstrap")
    result = Bootstrap(fit, kind, estimates, status)
    if result.failures > replicates - 2:
        raise ConvergenceError(
            f"{result.failures:,} of {replicates:,} bootstrap replicates failed. Most often: "
            f"{commonest(status[status != OK])}"
            + (' kind="bayesian" keeps every row in.' if kind == "nonparametric" else "")
        )
    if result.failures:
        warn(result._failed())
    return result
