"""Roots found without derivatives: by changes of sign, and by secants."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from eeq.base.arrays import Matrix, Number, Truth, Vector
from eeq.base.checks import Check, checked
from eeq.base.pytree import Sum
from eeq.graph.block import Block
from eeq.graph.evaluation import Point
from eeq.runtime.backend import Backend
from eeq.solvers.system import Spread, System, Unsolved

# Secants span this many standard errors on either side.
REACH = 1.96
# A step of this many standard errors is too tall for a normal estimate, unless rows are few.
TALL = 0.5


class Bounded(Block):
    """A block whose parameters, as solved for, are of order 1, and mean nothing beyond `limit`."""

    limit: ClassVar[float] = np.inf
    # What follows "No root was found".
    rootless: ClassVar[str] = (
        "Check that the equation changes sign, that no covariate duplicates another, and give an "
        "`init` nearer to the root."
    )


def _bounded(system: System) -> Any:
    block = system.members[0].block
    return block if len(system.members) == 1 and isinstance(block, Bounded) else Bounded


def limit_of(system: System) -> float:
    return _bounded(system).limit


def no_root(system: System) -> Unsolved:
    advice = _bounded(system).rootless
    return Unsolved(f"No root was found for {{terms}}. {advice}", np.ones(system.size))


def bracket(run: Backend, sign: Callable[[Any], Any], start: Vector, limit: float) -> Any:
    """The change of sign nearest to `start`: whether there is one, the sign below it, its ends."""
    xp, here = run.xp, sign(start)
    # Within a known range, short strides are affordable, and less likely to pass a pair of roots.
    growth, stride, limit = (
        (2, 0, 1e20 + xp.abs(start[0])) if limit == np.inf else (1.3, 0.05, limit)
    )

    def widen(state: Any) -> Any:
        width = state[0]
        left, right = sign(start - width), sign(start + width)
        found = xp.where(here == 0, left * right < 0, (left == -here) | (right == -here))
        above, below = (here != 0) & (right == -here), (here != 0) & (right != -here)
        low, high = xp.where(above, start, start - width), xp.where(below, start, start + width)
        return growth * width + stride, found, xp.where(above, here, left), low, high

    state = (0.05 + 0.01 * xp.abs(start), xp.asarray(False), here, start, start)
    return run.while_loop(lambda state: ~state[1] & (state[0][0] < growth * limit), widen, state)[
        1:
    ]


def crossings(
    fn: Callable[[np.ndarray], np.ndarray], grid: np.ndarray, values: np.ndarray, tolerance: float
) -> np.ndarray:
    """Each point at which `fn`, which has `values` on `grid`, changes sign.

    All are narrowed at once, by false position and halving in turn: the first is fast where `fn`
    is smooth, and the second sure where it is not.
    """
    at = np.flatnonzero((values[:-1] > 0) != (values[1:] > 0))
    low, high, below, above = grid[at], grid[at + 1], values[at], values[at + 1]

    def narrow(x: np.ndarray) -> None:
        wide = np.flatnonzero(high - low > tolerance)
        x = np.clip(x[wide], low[wide] + tolerance / 2, high[wide] - tolerance / 2)
        value = fn(x) if len(x) else x
        short = (value > 0) == (below[wide] > 0)
        low[wide[short]], below[wide[short]] = x[short], value[short]
        high[wide[~short]], above[wide[~short]] = x[~short], value[~short]

    while (high - low > tolerance).any():
        width = high - low
        for _ in range(3):
            narrow(low + (high - low) * below / (below - above))
        if (high - low > width / 8).any():
            narrow((low + high) / 2)
    return (low + high) / 2


class Found(NamedTuple):
    x: Vector
    slope: Matrix
    at_root: Truth
    resolved: Truth  # whether the secants could be given their proper length
    step: Any  # the height, in units of the residual's noise, of a step near the root


class SecantSearch:
    """A derivative-free search for the root of one system."""

    def __init__(self, run: Backend, system: System, point: Point) -> None:
        self.backend, self.xp, self.system, self.point = run, run.xp, system, point

        def values(point: Point) -> tuple[Sum, list[Check]]:
            (u, _), checks = checked(system.equations, point)
            return u, checks

        def derivatives(point: Point) -> Array:
            def total(weights: Array) -> Array:
                return values(point._replace(weights=weights))[0].total

            return jax.jacrev(total)(point.weights)

        self.values, self.derivatives = system.kernel(values), system.kernel(derivatives)

    def residual(self, x: Vector) -> Vector:
        return self.backend.call(self.values, self.system.at(self.point, x))[0].total

    def run(self, start: Vector, spread: Spread) -> Found:
        self.spread = spread
        with np.errstate(all="ignore"):
            return self._scalar(start) if start.shape[0] == 1 else self._vector(start)

    def _whitener(self, x: Vector) -> Matrix:
        """A matrix that puts the residual in units of its own noise."""
        xp = self.xp
        scores = self.spread.scores(
            self.backend.call(self.derivatives, self.system.at(self.point, x))
        )
        meat = xp.nan_to_num(scores @ scores.T)
        spread = xp.sqrt(xp.maximum(xp.diagonal(meat), 1e-280))
        values, vectors = xp.linalg.eigh(meat / xp.outer(spread, spread))
        return (vectors / xp.sqrt(xp.maximum(values, 1e-14))[None, :]) @ vectors.T / spread[None, :]

    def _repeat(self, times: int, step: Callable[[Any], Any], state: Any, go_on: Any = None) -> Any:
        def more(carry: Any) -> Truth:
            return (carry[0] < times) & (True if go_on is None else go_on(carry[1]))

        return self.backend.while_loop(more, lambda c: (c[0] + 1, step(c[1])), (0, state))[1]

    def _stretch(
        self, x: Vector, direction: Vector, whitener: Matrix, target: Number, halvings: int
    ) -> Any:
        """Scale a direction until the residual moves by `target` noise units on either side.

        Gives the direction, half the residual's change along it, and how far that overshoots.
        """
        xp = self.xp

        def change(length: Number) -> Vector:
            return (
                self.residual(x + length * direction) - self.residual(x - length * direction)
            ) / 2

        def step(state: Any) -> Any:
            short, long, length, best, left = state
            moved = change(length)
            enough = ~(xp.linalg.norm(whitener @ moved) < target)
            short, long = xp.where(enough, short, length), xp.where(enough, length, long)
            bracketed = (short > 0) & xp.isfinite(long)
            length = xp.where(bracketed, xp.sqrt(short * long), length * xp.where(enough, 0.25, 4))
            return short, long, length, xp.where(enough, moved, best), left - bracketed

        zero = xp.zeros(())
        state = (zero, zero + xp.inf, zero + 1, xp.zeros_like(x), xp.asarray(halvings))
        _, long, _, moved, _ = self._repeat(40 + halvings, step, state, lambda state: state[4] > 0)
        excess = xp.where(xp.isfinite(long), xp.linalg.norm(whitener @ moved) / target, xp.inf)
        return xp.where(xp.isfinite(long), long, 1) * direction, moved, excess

    def _scalar(self, start: Vector) -> Found:
        """Bracket a change of sign nearest to the start, and halve it down to rounding."""
        xp = self.xp
        first = self.backend.call(self.values, self.system.at(self.point, start))[0]
        zero = 1e-12 * first.size[0]

        def sign(x: Vector) -> Number:
            u = self.residual(x)[0]
            return xp.where(xp.abs(u) <= zero, 0, xp.sign(u))

        bracketed, below, low, high = bracket(self.backend, sign, start, limit_of(self.system))

        def edge(goes_left: Callable[[Any], Any], ends: Any, wanted: Truth) -> Any:
            def halve(ends: Any) -> Any:
                middle = (ends[0] + ends[1]) / 2
                left = goes_left(sign(middle))
                return xp.where(left, ends[0], middle), xp.where(left, middle, ends[1])

            return self._repeat(64, halve, ends, lambda ends: wanted)

        # Where the residual is 0 on an interval, as for a median of even n, take its middle.
        before, lower = edge(lambda s: s != below, (low, high), bracketed)
        flat = bracketed & (sign(lower) == 0)
        upper, after = edge(lambda s: s == -below, (before, xp.where(flat, high, lower)), flat)
        x = xp.where(upper > lower, (lower + upper) / 2, after)
        whitener = self._whitener(x)
        direction, moved, excess = self._stretch(x, high - low, whitener, REACH, 14)
        # Where near ties are ties, one step is two that lie a rounding error apart.
        margin = 1e-7 * direction
        step = self.residual(after + margin) - self.residual(before - margin)
        jump = xp.abs(whitener @ step)[0]
        return Found(
            x, (moved / direction)[None, :], bracketed, (excess < 2) & (jump < 1.5 * REACH), jump
        )

    def _vector(self, start: Vector) -> Found:
        """Newton's method on secants, which span the distance to the root while that is large."""
        xp, run = self.xp, self.backend

        def secants(
            x: Vector, directions: Matrix, whitener: Matrix, target: Number, halvings: int
        ) -> Any:
            stretched, moved, excess = run.map(
                lambda d: self._stretch(x, d, whitener, target, halvings), directions
            )
            usable = xp.isfinite(excess).all() & xp.isfinite(moved).all()
            moved = xp.where(usable, moved, xp.eye(len(x)))
            inverse = stretched.T @ xp.linalg.pinv(whitener @ moved.T)
            regular = xp.linalg.cond(whitener @ moved.T) < 1e8
            return inverse, stretched, moved, xp.where(usable & regular, excess.max(), xp.inf)

        def descend(x: Vector, inverse: Matrix, whitener: Matrix, tries: int, shrink: float) -> Any:
            """Shorter and shorter steps, keeping the best point that they pass."""

            def step(state: Any) -> Any:
                x, u, best, least, damping = state
                trial = x - damping * inverse @ u
                new = whitener @ self.residual(trial)
                size = xp.linalg.norm(new)
                # Near the root the residual is rough, and refusing every rise would get stuck.
                move = size <= xp.maximum(xp.linalg.norm(u), 0.5)
                return (
                    xp.where(move, trial, x),
                    xp.where(move, new, u),
                    xp.where(size <= least, trial, best),
                    xp.fmin(size, least),
                    damping * xp.where(move, shrink, 0.5),
                )

            u = whitener @ self.residual(x)
            return self._repeat(tries, step, (x, u, x, xp.linalg.norm(u), xp.ones(())))[2:4]

        def approach(state: Any) -> Any:
            x, directions, calm = state
            whitener = self._whitener(x)
            distance = xp.linalg.norm(whitener @ self.residual(x))
            target = xp.maximum(REACH, distance / 2)
            inverse, stretched, _, excess = secants(x, directions, whitener, target, 3)
            x = xp.where(xp.isfinite(excess), descend(x, inverse, whitener, 8, 0.9)[0], x)
            # Next, look along the axes of the estimates' covariance, where secants err least.
            directions = xp.where(xp.isfinite(excess), REACH * inverse.T, stretched)
            return x, directions, xp.where(distance < 1, calm + 1, 0)

        state = (start, xp.diag(0.05 + 0.01 * xp.abs(start)), xp.asarray(0))
        x, directions, _ = self._repeat(40, approach, state, lambda state: state[2] < 2)
        whitener = self._whitener(x)
        x, distance = descend(x, directions.T / REACH, whitener, 120, 0.95)
        _, stretched, moved, excess = secants(x, directions, whitener, REACH, 10)
        slope = moved.T @ xp.linalg.pinv(stretched.T, rtol=1e-15)
        # One row moves the residual by about 1/√n noise units, so it cannot get much nearer to 0.
        rows = xp.sum(xp.asarray(self.point.weights) != 0)
        near = distance < xp.maximum(0.25, 2 * len(x) / xp.sqrt(rows))
        steps = run.map(lambda direction: self._tall_step(x, direction, whitener), stretched)
        return Found(x, slope, near, excess < 2, steps.max())

    def _tall_step(self, x: Vector, direction: Vector, whitener: Matrix) -> Number:
        """The height of the step that is left by keeping the steeper half of a secant."""
        xp = self.xp

        def end(t: Number) -> Any:
            return t, whitener @ self.residual(x + t * direction)

        def height(ends: Any) -> Number:
            return xp.linalg.norm(ends[1][1] - ends[0][1])

        def halve(ends: Any) -> Any:
            middle = end((ends[0][0] + ends[1][0]) / 2)
            left, right = (ends[0], middle), (middle, ends[1])
            return self.backend.select(height(left) > height(right), left, right)

        ends = end(xp.asarray(-0.97)), end(xp.asarray(1.0))
        return height(self._repeat(20, halve, ends, lambda ends: height(ends) > TALL))
