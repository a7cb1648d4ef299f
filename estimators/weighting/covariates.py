"""The covariates that weights should balance, and how far apart the levels of treatment are."""

import itertools
import math
import re
from typing import TypeAlias

import numpy as np
from jaxtyping import Float

from eeq import ModelError
from eeq.extend import Either, Factor, Table, parse_formula

# The usual mark for a standardized mean difference that matters.
THRESHOLD = 0.1

Weight: TypeAlias = Float[np.ndarray, " n"] | float


def covariate_columns(covariates: str, table: Table) -> dict[str, Either]:
    """A column for each term. Categories give their indicators, and a spline its variable."""
    formula = parse_formula(covariates, response=False)
    table.check_present(formula.variables)
    columns = {}
    for term in filter(None, formula.terms):
        for parts in itertools.product(*(_columns(factor, table).items() for factor in term)):
            name, values = ":".join(name for name, _ in parts), math.prod(x for _, x in parts)
            table.require(
                table.xp.isfinite(values),
                f"The term {name!r} is undefined or infinite in {{rows}}. "
                "Change the term, or correct the values that it reads.",
            )
            columns[name] = values
    if not columns:
        raise ModelError(f'{covariates!r} has no covariates to balance. Give some, as "age + sex".')
    return columns


def _columns(factor: Factor, table: Table) -> dict[str, Either]:
    if factor.elementwise and all(map(table.is_numeric, factor.variables)):
        with np.errstate(all="ignore"):
            values = {name: table.numeric(name) for name in factor.variables}
            return {factor.text: factor.evaluate(values, table.xp)}
    declared = re.match(r"C\(\s*(\w[\w.]*|`[^`]*`)\s*[,)]", factor.text)
    columns = {}
    for name in factor.variables:
        if table.is_numeric(name) and not declared:
            columns[name] = table.numeric(name)
            continue
        levels = table.levels(name)
        codes = table.codes(name, levels)
        for code in range(len(levels) == 2, len(levels)):
            columns[f"{name}={levels[code]}"] = (codes == code).astype(float)
    return columns


class Imbalance:
    """Compares each level with the reference. `x` is (n, p), and `level` is 0 for the reference.

    Methods take a weight for each row, which multiplies the `sampling` weights.
    """

    def __init__(self, x: np.ndarray, level: np.ndarray, count: int, sampling: np.ndarray) -> None:
        self.x, self.member = x, (level == np.arange(count)[:, None]) * sampling
        self.order = np.argsort(x, axis=0)
        ordered = np.take_along_axis(x, self.order, axis=0)
        self.ends_tie = np.diff(ordered, axis=0, append=np.inf) > 0
        shares = self.shares(1.0)
        variances = np.stack([row @ (x - row @ x) ** 2 for row in shares])
        # The scale is that before weighting, so that only a change of means moves a difference.
        self.scale = np.sqrt((variances[1:] + variances[:1]) / 2)
        self.scale[:, np.ptp(x[sampling > 0], axis=0) == 0] = np.inf

    def shares(self, weight: Weight) -> np.ndarray:
        weights = self.member * weight
        return weights / weights.sum(axis=1, keepdims=True)

    def means(self, weight: Weight) -> np.ndarray:
        """Shape (levels, p)."""
        return self.shares(weight) @ self.x

    def smd(self, weight: Weight) -> np.ndarray:
        """Standardized mean differences, shape (levels - 1, p)."""
        means = self.means(weight)
        with np.errstate(all="ignore"):
            return np.where(means[1:] == means[:1], 0, (means[1:] - means[:1]) / self.scale)

    def ks(self, weight: Weight) -> np.ndarray:
        """The largest gaps between distribution functions, shape (levels - 1, p)."""
        shares = self.shares(weight)
        gaps = np.cumsum((shares[1:] - shares[:1])[:, self.order], axis=1)
        return np.max(np.abs(gaps) * self.ends_tie, axis=1)
