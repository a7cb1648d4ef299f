"""Test a fitted model by further sums that have mean 0 if it is right.

Their variance is the sandwich's, so it allows for all that was estimated, and for the sampling.
"""

from collections.abc import Sequence
from typing import Protocol, cast

import jax
import numpy as np
from jaxtyping import Array, PyTree
from scipy import special

from eeq.base.arrays import ByRow
from eeq.base.checks import checked
from eeq.base.errors import ModelError
from eeq.base.pytree import Sum
from eeq.engine.estimates import Estimates
from eeq.graph.context import Context
from eeq.graph.evaluation import Evaluation, Point
from eeq.inference.test_inversion import kernel_for
from eeq.inference.view import FitView
from eeq.solvers.system import System


class HasDepartures(Protocol):
    def departures(self, params: PyTree, context: Context) -> Sum:
        """Weighted sums with mean 0 under the model, such as the scores for terms that it lacks."""


def _departures(system: System, point: Point) -> tuple[tuple[dict[str, Array], Array], Sum]:
    node = system.members[0]
    block = cast(HasDepartures, node.block)

    def total(theta: dict[str, Array], weights: ByRow) -> tuple[Array, Sum]:
        evaluation = Evaluation(system.scope, point._replace(theta=theta, weights=weights))
        params = evaluation.params(node)
        sums = checked(lambda: block.departures(params, evaluation.context(node)))[0]
        return sums.total, sums

    return jax.jacrev(total, (0, 1), has_aux=True)(point.theta, point.weights)


def lack_of_fit(fit: FitView, name: str, known: Sequence[str] = ()) -> float:
    """For a block's `review`: the p-value of sums that have mean 0 if its model is right.

    The block gives them, as `weighted_sum` does, from a method `departures(params, context)`. They
    may be the scores for terms that it lacks. Their variance is the sandwich's.

    Args:
        fit: What `review` got.
        name: The block's name.
        known: Blocks whose estimation is ignored.
    """
    found = cast(Estimates, fit)
    node, system = found.nodes[name], found.system_of(name)
    if not hasattr(node.block, "departures") or len(system.members) > 1:
        raise ModelError(
            f"Block {name!r} needs a method departures(params, context), and may not be read by a "
            "block that it reads."
        )
    kernel = kernel_for(system, _departures, lambda general, x: (general.pulled(x[0]), x[1]))
    (by_node, by_weight), sums = kernel(system.scope.restrict(found.point))
    by_node = {each: bar for each, bar in by_node.items() if each not in known}
    size = np.where(sums.size > 0, sums.size, 1)
    units = found.as_known(known).scores_of(by_node, by_weight) / size[:, None]
    spread, axes = np.linalg.eigh(units @ units.T)
    # A sum that the model's own equations set to 0 has no variance, and tests nothing.
    free = spread > 1e-9 / found.sampling.counts.sum()
    chi2 = np.sum((axes.T @ (sums.total / size))[free] ** 2 / spread[free])
    return float(special.chdtrc(free.sum(), chi2)) if free.any() else 1.0
