"""Roots of one equation in one unknown, found by their changes of sign."""

from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np

from eeq.backend import Backend
from eeq.block import Block
from eeq.errors import in_block
from eeq.newton import Status
from eeq.requirements import report
from eeq.scope import Point
from eeq.systems import Root, Solved, Spread, System, Unsolved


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


def bracket(run: Backend, sign: Callable[[Any], Any], start: Any, limit: float) -> Any:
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


class Bracketed(Root):
    """Newton's method, started beside the nearest change of sign if there is one unknown.

    From afar, an equation that tends to 0 on one side would draw Newton's steps away from its root.
    """

    def solve(self, run: Backend, point: Point, start: Any, spread: Spread) -> Solved:
        if self.size > 1:
            return super().solve(run, point, start, spread)
        xp = run.xp

        def sign(x: Any) -> Any:
            local = run.call(self.local, self.at(point, x))[0]
            u = local.residual[0]
            return xp.where(xp.abs(u) > 1e-10 * local.size[0], xp.sign(u), 0)

        def halve(state: Any) -> Any:
            low, high = state
            middle = (low + high) / 2
            short = sign(middle) == below
            return xp.where(short, middle, low), xp.where(short, high, middle)

        found, below, low, high = bracket(run, sign, start, limit_of(self))
        if not run.traced and not found:
            report(self.local(self.at(point, start))[1], quiet=True)
            with in_block(self.name):
                raise no_root(self)
        low, high = run.while_loop(lambda e: found & (e[1] - e[0] > 0.1)[0], halve, (low, high))
        solved = super().solve(run, point, (low + high) / 2, spread)
        if run.traced:
            return solved._replace(status=xp.where(found, solved.status, int(Status.STALLED)))
        return solved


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
