"""The result of fitting a stack."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import pandas as pd
from jaxtyping import PyTree
from numpy.typing import ArrayLike

from eeq.blocks.closed_form import ClosedForm
from eeq.engine.estimates import Estimates
from eeq.inference.bootstrap import Bootstrap, bootstrap
from eeq.inference.corrections import Corrected, Correction
from eeq.inference.curves import drawn_whole, lines
from eeq.inference.predictions import predict
from eeq.inference.results import Results
from eeq.inference.term_facts import transformed_with_names
from eeq.inference.variance import Variance
from eeq.inference.verification import nuisance
from eeq.inference.verification.derivatives import DerivativeCheck, check_derivatives

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Fit(Results):
    """Estimates and their sandwich variance. Made by `Stack.fit`.

    Methods that take `*blocks` also take single terms, such as `"ps[age]"`; with none they
    cover every term. Derivatives are computed when they are first needed.
    """

    def __init__(self, _variance: Variance) -> None:
        super().__init__(_variance)
        self._variance, self._estimates = _variance, _variance.estimates

    def __estimates__(self) -> Estimates:
        return self._estimates

    @property
    def bread(self) -> pd.DataFrame:
        """B = ∂U/∂θ, a row for each equation. That of a `Derived` term is f - θ = 0."""
        return pd.DataFrame(self._estimates.bread_and_meat[0], self._index, self._index, copy=True)

    @property
    def meat(self) -> pd.DataFrame:
        """M, the sum over units of the outer products of ∂U/∂w."""
        return pd.DataFrame(self._variance.meat, self._index, self._index, copy=True)

    def as_known(self, *blocks: str) -> "Fit":
        """The same estimates, with the estimation of these blocks ignored in the variance.

        A Cox model's name covers its baseline hazard too. `"name.baseline"` and
        `"name.coefficients"` ignore just that part; the baseline is that at covariates of 0.
        `"name.weights"` fixes the averages in a `Derived` block, but not the models that it reads.
        """
        return Fit(self._variance.of(self._estimates.as_known(list(map(str, blocks)))))

    def influence_by_block(self, term: str) -> pd.DataFrame:
        """A term's influence values, split by the block whose sums they enter through.

        The columns add up to the influence function, before any small-sample correction.
        """
        return nuisance.split(self._estimates, self._variance.one(term))

    def nuisance(self, term: str) -> pd.DataFrame:
        """What estimating each model does to a term's variance, and whether that lasts as n grows.

        Returns:
            A row for each model: `se_if_known`; `variance_added`, which is negative where
            estimating it helps; `correction`, the relative size of its part of the influence
            function, and the `noise` in that; and `p` and `orthogonal`, from a test that it is 0.
        """
        return nuisance.table(self._estimates, self._variance.one(term))

    def check_derivatives(
        self, *blocks: str, units: int = 3, tolerance: float = 1e-5, seed: int = 0
    ) -> DerivativeCheck:
        """Compare the influence values with refits under perturbed weights; see `.matches`.

        Args:
            blocks: The blocks or terms to check.
            units: How many of the most influential units to perturb singly. All units are also
                perturbed together, in two random directions.
            tolerance: The greatest relative error that passes.
            seed: For those directions.
        """
        return check_derivatives(
            self._estimates, self._variance.select(blocks), units, tolerance, seed
        )

    def transform(self, /, **functions: ClosedForm | Callable[..., PyTree]) -> "Fit":
        """This fit with further terms, by the delta method. No model is solved again.

        Args:
            functions: By name, each a `Derived` block or a function for one, as in
                `transform(odds=lambda risk: risk / (1 - risk))`. Values that each come from one
                term are named after it, as `odds[t=5]` is after `risk[t=5]`.
        """
        return Fit(self._variance.of(transformed_with_names(self._estimates, functions)))

    def corrected(
        self, kind: str | None, *, df: float | str | None = None, refits: int | None = None
    ) -> "Fit":
        """The same estimates, with a small-sample variance and t intervals.

        Args:
            kind: "hc1", "fay-graubard" or "jackknife"; None keeps the plain sandwich.
            df: The degrees of freedom: by default n - p, or one less than the number of clusters.
                "satterthwaite" estimates them for each term, from its influence values' tails.
            refits: For the jackknife, refit without only this many of the most influential
                units, and use the influence values of the rest.
        """
        return Fit(Corrected(self._estimates, Correction(kind, df, refits)))

    def bootstrap(
        self, replicates: int, *, kind: str = "nonparametric", seed: int = 0
    ) -> Bootstrap:
        """Refit every block under random weights, drawn by cluster where there are clusters.

        `kind` is "nonparametric" or "bayesian". The result has `.summary(*blocks)`, like a fit.
        """
        return bootstrap(self._estimates, replicates, kind=kind, seed=seed)

    def predict(
        self,
        block: str,
        data: object = None,
        *,
        times: ArrayLike | None = None,
        level: float = 0.95,
        cause: int | None = None,
    ) -> pd.DataFrame:
        """A model's means or risks for new subjects, with intervals inside the outcome's range.

        Args:
            block: A regression, a Cox or Weibull model, or a survival curve.
            data: The subjects' covariates, in any form that `Stack.fit` takes; by default the
                fit's own rows. In a dictionary, one value serves every row. A curve needs none.
            times: For a survival model, when to give the risk.
            level: The intervals' coverage.
            cause: For `AalenJohansen`, whose cumulative incidence to give; by default 1.

        Returns:
            `estimate`, `se`, `lower` and `upper`: row by row, and then by time or level.
        """
        return predict(self._variance, block, data, times, level, cause)

    def plot(
        self,
        block: str | None = None,
        *,
        level: float = 0.95,
        bands: bool = False,
        exp: bool = False,
        curves: bool = False,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Draw a block with its intervals, as curves if it has several times. Gives the axes.

        Args:
            block: By default `risk`, or else the last target. A Kaplan-Meier or Aalen-Johansen
                block gives its whole curves, with the numbers at risk.
            level: The intervals' coverage.
            bands: Whether to add bands that hold for all that is drawn at once.
            exp: Whether to draw coefficients as ratios.
            curves: Whether to draw a Cox model's curves, rather than its coefficients.
            ax: Matplotlib axes to draw on. Curves join any that eeq has drawn there already.
        """
        nodes = drawn_whole(self._estimates, block, curves, exp)
        if not nodes:
            return super().plot(block, level=level, bands=bands, exp=exp, ax=ax)
        from eeq.inference.plots import plot_curves  # Matplotlib is slow to import

        return plot_curves(*lines(self._variance, nodes, level, bands), nodes[0], level, ax)

    def __getitem__(self, block: str) -> PyTree:
        """The fitted block, as other blocks read it: parameters, or a model to predict from."""
        return self._estimates.value(block)
