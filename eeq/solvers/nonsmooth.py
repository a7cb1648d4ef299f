"""Equations that are not smooth: solved without derivatives, with a secant for the bread.

A step function's derivative is 0 or misleading, but its mean is smooth. The secant across a
distance of order n^(-1/2) estimates the slope of that mean (Robins et al. 1992, section A2.8).
The distance here is 1.96 standard errors, which has that order and is free of units.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Float

from eeq.base.arrays import Either, Vector
from eeq.base.checks import all_passed, attributed_to, checked, expect, report
from eeq.base.errors import in_block
from eeq.graph.evaluation import Gate, Point
from eeq.graph.proofs import WEIGHTS
from eeq.numerics.newton import Status
from eeq.runtime.backend import HOST, Backend
from eeq.runtime.kernels import Job
from eeq.solvers.root import Root
from eeq.solvers.search import REACH, TALL, Found, SecantSearch, no_root
from eeq.solvers.system import Explicit, Solved, Spread, System, Unsolved


class Across(System):
    """Its bread is a secant in each parameter, of other systems, that its equations jump in."""

    def solve(self, run: Backend, point: Point, start: Vector, spread: Spread) -> Solved:
        solved = super().solve(run, point, start, spread)
        return self.with_secants(run, point, solved, spread.of)

    def with_secants(
        self, run: Backend, point: Point, solved: Solved, error_of: Callable[[str], Vector]
    ) -> Solved:
        point, own = self.at(point, solved.theta), [node.name for node in self.members]
        values = SecantSearch(run, self, point).values

        def slope(name: str) -> Float[Either, "equations p"]:
            def change(shift: Vector) -> Vector:
                ends = [point.theta | {name: point.theta[name] + each} for each in (shift, -shift)]
                above, below = (run.call(values, point._replace(theta=t))[0] for t in ends)
                return above.total - below.total

            steps = REACH * error_of(name)
            changes = run.map(change, run.xp.diag(steps))
            return changes.T / run.xp.where(steps > 0, 2 * steps, 1)[None, :]

        others = [name for name in self.jumps if name not in own and name != WEIGHTS]
        return solved._replace(info={name: slope(name) for name in others})

    def pull(
        self,
        run: Backend,
        point: Point,
        solved: Solved,
        gates: Float[Either, "nodes gates"],
        rows: Float[Either, "k p"],
    ) -> Any:
        upstream, weights = super().pull(run, point, solved, gates, rows)
        order = list(self.scope.nodes)
        for name, slope in solved.info.items():
            upstream[name] = rows @ (slope * gates[order.index(name), Gate.VALUE])
        return upstream, weights


class RootAcross(Across, Root):
    """Equations that are smooth in their own parameters, but jump in others'."""


class ExplicitAcross(Across, Explicit):
    """A closed form that jumps in the parameters that it reads, as a Monte Carlo average does."""


class Secant(Across):
    """Its bread is a secant in its own parameters too."""

    rank = 2

    def warm(self, point: Point) -> list[Job]:
        search = SecantSearch(HOST, self, point)
        return [search.values.start(point), search.derivatives.start(point), *super().warm(point)]

    def solve(self, run: Backend, point: Point, start: Vector, spread: Spread) -> Solved:
        search = SecantSearch(run, self, point)
        found = search.run(start, spread)
        checks = run.call(search.values, self.at(point, found.x))[1]
        if not run.traced:
            report(checks, quiet=True)
            self._raise_unless(found)
        good = found.at_root & found.resolved & all_passed(checks)
        status = run.xp.where(good, int(Status.CONVERGED), int(Status.STALLED))
        with attributed_to(self.name):
            cautions = checked(_expect_fine_steps, found.step, spread.units)[1]
        solved = Solved(found.x, found.slope, status, [*checks, *cautions])
        return self.with_secants(run, point, solved, spread.of)

    def _raise_unless(self, found: Found) -> None:
        with in_block(self.name):
            if not found.at_root:
                raise no_root(self)
            if not found.resolved:
                raise Unsolved(
                    "The equation for {terms} has no slope at its root, so there is no standard "
                    "error: its steps are too few or too large, as for a quantile of few rows or "
                    "of heavily tied values. Use more data, or a smooth equation.",
                    np.ones(self.size),
                )

    def pull(
        self,
        run: Backend,
        point: Point,
        solved: Solved,
        gates: Float[Either, "nodes gates"],
        rows: Float[Either, "k p"],
    ) -> Any:
        upstream, weights = super().pull(run, point, solved, gates, rows)
        order, sizes = list(self.scope.nodes), [node.size for node in self.members]
        for name, slope in self.split(solved.jacobian).items():
            # A member's own equations do not pass through its gate.
            own = np.repeat([node.name == name for node in self.members], sizes)
            factor = np.where(own, 1, gates[order.index(name), Gate.VALUE])
            upstream[name] = rows @ (slope * factor[:, None])
        return upstream, weights


def _expect_fine_steps(step: Either, units: Either) -> None:
    # One unit's step is about 2/√n standard errors for a median, and more in the tails.
    expect(
        (step <= TALL) | (step <= 6 / units**0.5),
        "Its equation jumps by {} standard errors at a single value, as for a quantile of rounded "
        "or tied data. The estimate then takes few values and is not normal, so its interval may "
        "cover too seldom. Use unrounded data, or estimate the share below a fixed value instead.",
        step,
    )
