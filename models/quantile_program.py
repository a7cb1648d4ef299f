"""The exact minimum of a check loss, which is a vertex of a linear program.

A secant search stops within a fraction of a standard error. From there few residuals can change
sign, so the program needs only the rows nearest to the fit (Portnoy and Koenker 1997).
"""

from typing import Any

import numpy as np
from jaxtyping import Array

from eeq.base.arrays import Theta
from eeq.base.checks import checked
from eeq.base.errors import NeedsHost, in_block
from eeq.graph.evaluation import Evaluation, Point
from eeq.models.response import Guessing
from eeq.runtime.backend import Backend
from eeq.solvers.nonsmooth import Secant
from eeq.solvers.system import Solved, Spread, Unsolved


class QuantileProgram(Guessing, Secant):
    """For a block with `check_loss`, which gives its design, residuals, weights and quantile."""

    def solve(self, run: Backend, point: Point, start: Theta, spread: Spread) -> Solved:
        if len(self.members) > 1:
            return super().solve(run, point, start, spread)
        if run.traced:
            with in_block(self.name):
                raise NeedsHost("It is solved by a linear program.")
        near = super().solve(run, point, self.guessed(run, point, start), spread)
        parts = run.call(self.kernel(self._check_loss), self.at(point, near.theta))
        with in_block(self.name):
            return near._replace(theta=near.theta + _step(*parts))

    def _check_loss(self, point: Point) -> tuple[Array, ...]:
        node, evaluation = self.members[0], Evaluation(self.scope, point)
        context = checked(evaluation.context, node)[0]
        block: Any = node.block
        return checked(block.check_loss, evaluation.params(node), context)[0]


def _step(matrix: np.ndarray, residuals: np.ndarray, weights: np.ndarray, q: float) -> np.ndarray:
    """The move to the minimum, as the multipliers of the dual program."""
    from scipy.optimize import linprog

    order = np.argsort(np.abs(residuals))
    order = order[weights[order] > 0]
    rows = matrix[order] * (weights[order] / weights[order].mean())[:, None]
    matrix, residuals = matrix[order], residuals[order]
    gains = residuals * weights[order] / weights[order].mean()
    count = 20 * matrix.shape[1] + int(4 * np.sqrt(matrix.size))
    while True:
        unit, far = np.abs(gains[:count]).mean() or 1.0, q - (residuals[count:] < 0)
        best = linprog(
            -gains[:count] / unit, A_eq=rows[:count].T, b_eq=-far @ rows[count:], bounds=(q - 1, q)
        )
        if best.success:
            step = -unit * best.eqlin.marginals
            if ((residuals[count:] - matrix[count:] @ step) * far >= 0).all():
                return step
        elif count >= len(order):
            raise Unsolved(
                "The linear program for {terms} failed. Look for covariates that nearly duplicate "
                "each other, or for extreme weights.",
                np.ones(matrix.shape[1]),
            )
        count *= 4
