"""Damped Newton iteration, which also tells a root from an asymptote.

Under separation or a monotone likelihood U tends to 0 as the parameters run off, so a small U
proves nothing. At a true root the Jacobian settles; on the way to infinity it keeps shrinking.
The change in log |det J| tells the two apart, whatever the parameters' units.
"""

import dataclasses
import enum
from collections.abc import Callable
from typing import NamedTuple

from eeq.base.arrays import Count, Matrix, Number, Truth, Vector
from eeq.runtime.backend import Backend

MOST_STEPS = 200


class Status(enum.IntEnum):
    CONVERGED = 0
    RUNNING = 1
    UNDEFINED = 2  # not finite at the starting value
    SINGULAR = 3  # at the starting value
    DIVERGED = 4
    STALLED = 5
    SADDLE = 6
    REFUSED = 7  # a block's own requirement failed


class Local(NamedTuple):
    """A system at one point."""

    residual: Vector
    jacobian: Matrix
    size: Vector  # of the terms summed into each residual
    loss: Number
    loss_size: Number
    passed: Truth  # whether the blocks' requirements hold


@dataclasses.dataclass(frozen=True)
class Traits:
    minimises: bool  # the residual is the gradient of `loss`
    whitened: bool  # the parameters share one scale, so a flat direction is not a matter of units
    curvature_floor: float = 0.0


class Iterate(NamedTuple):
    x: Vector
    local: Local
    step: Vector
    inverse: Matrix  # of the Jacobian, with its rows in the units of `scale`
    scale: Vector
    log_det: Number
    flattest: Vector  # the direction in which the Jacobian is closest to singular
    singular: Truth
    curves_up: Truth
    small: Truth
    nearly: Truth
    alive: Truth  # no equation's terms have all vanished


class Result(NamedTuple):
    at: Iterate
    status: Count
    damping: Number
    count: Count
    drift: Number  # of log |det J| in the last move
    sliding: Count  # moves in a row that shrank the Jacobian
    doubts: Count  # points with a small residual and an unsettled Jacobian

    @property
    def root(self) -> Vector:
        return self.at.x + self.at.step


def _examine(
    run: Backend, x: Vector, local: Local, traits: Traits, tolerance: float
) -> tuple[Iterate, Truth]:
    xp, u, jacobian = run.xp, local.residual, local.jacobian
    finite = xp.isfinite(u).all() & xp.isfinite(jacobian).all() & xp.isfinite(local.loss)
    jacobian = xp.where(finite, jacobian, 0)

    def reciprocal(values: Vector) -> Vector:
        return 1 / xp.where(values > 1e-300, values, 1)

    rows = scale = xp.ones_like(x)
    if not traits.whitened and traits.minimises:
        rows = scale = reciprocal(xp.sqrt(abs(xp.diagonal(jacobian))))
    elif not traits.whitened:
        rows = reciprocal(abs(jacobian).max(axis=1))
        scale = reciprocal(abs(rows[:, None] * jacobian).max(axis=0))
    balanced = rows[:, None] * jacobian * scale[None, :]
    size = local.size
    if traits.minimises:
        # Taking eigenvalues by their size makes every step point downhill.
        signed, right = xp.linalg.eigh(balanced)
        values, left, curves_up = abs(signed), right, signed[0] > 0
        size = xp.sqrt(abs(xp.diagonal(jacobian)) * local.loss_size)
    else:
        left, values, right = xp.linalg.svd(balanced)
        right, curves_up = right.T, xp.asarray(True)
    floor = (1e-12 if traits.whitened else 2e-15) * values.max()
    singular = values.min() <= xp.maximum(floor, traits.curvature_floor * local.loss_size)
    values = xp.maximum(values, 1e-300)
    inverse = (right / values[None, :]) @ left.T * rows[None, :]
    # What rounding the parameters does to the residual.
    reach = abs(jacobian) @ (abs(x) + (abs(x).max() if traits.whitened else 0))
    point = Iterate(
        x=x,
        local=local,
        step=-scale * (inverse @ u),
        inverse=inverse,
        scale=scale,
        log_det=xp.log(values).sum() - xp.log(rows).sum() - xp.log(scale).sum(),
        flattest=right[:, xp.argmin(values)],
        singular=singular,
        curves_up=curves_up,
        small=(abs(u) <= tolerance * size + 1e-15 * reach).all(),
        nearly=(abs(u) <= 1e-7 * size + 1e-12 * reach).all(),
        alive=(size > 0).all(),
    )
    return point, finite


def solve(
    run: Backend, evaluate: Callable[[Vector], Local], start: Vector, traits: Traits
) -> Result:
    """Find a root from `start`. Failure is a status, never an exception."""
    xp, pick = run.xp, run.select
    # The last step is taken after the test, and squares the error that is left.
    tolerance = 1e-9 if run.traced else 1e-12

    def advance(state: Result) -> Result:
        here, first = state.at, state.count == 0
        x = here.x + state.damping * here.step
        trial, finite = _examine(run, x, evaluate(x), traits, tolerance)
        norm = xp.linalg.norm
        contraction = norm(here.inverse @ trial.local.residual) / norm(here.step / here.scale)
        if traits.minimises:
            slack = 1e-12 * here.local.loss_size
            level = (trial.local.loss <= here.local.loss + slack) & (contraction < 0.75)
            better = (trial.local.loss < here.local.loss) | level
        else:
            better = contraction <= 1 - state.damping / 4
        usable = finite & ~trial.singular
        accepted = usable & (first | better | (trial.small & here.small))
        drift = pick(accepted, trial.log_det - here.log_det, state.drift)
        drift = pick(first, xp.inf, drift)
        settled, shrank = abs(drift) < 0.01, accepted & (drift < -0.2)
        # Only quadratic convergence ends a long slide: rounding noise can mimic anything else.
        homing = (abs(drift) < 0.05) & (contraction < 0.1) & trial.alive & ~here.small
        turned = (drift > 0.2) & (state.sliding < 8)
        sliding = pick(accepted & (homing | turned), 0, state.sliding + shrank)
        doubts = state.doubts + (shrank & trial.small)
        damping = pick(accepted, 1.0, state.damping / pick(usable, 2, 4))
        stuck = (damping < 1e-10) | (state.count >= MOST_STEPS)
        running_off = xp.greater_equal(sliding, 8)
        done = pick(accepted, trial.small & settled, here.nearly & (settled | ~running_off))
        if traits.whitened and not run.traced:
            # So short a step cannot change the Jacobian, and one towards an asymptote is long.
            short = abs(trial.step).max() <= 1e-10 * min(abs(x).max(), 1)
            done = done | (accepted & short & trial.nearly)
        outcomes = [
            (first & ~finite, Status.UNDEFINED),
            (first & trial.singular, Status.SINGULAR),
            (doubts >= 3, Status.DIVERGED),
            (running_off & (stuck | pick(accepted, trial.small, here.nearly)), Status.DIVERGED),
            (running_off & finite & trial.singular, Status.DIVERGED),
            (done & ~pick(accepted, trial.curves_up, here.curves_up), Status.SADDLE),
            (done & (accepted | settled | (state.count == 1)), Status.CONVERGED),
            (stuck, Status.STALLED),
        ]
        status = int(Status.RUNNING)
        for holds, outcome in reversed(outcomes):
            status = pick(holds, int(outcome), status)
        at = pick(accepted | first, trial, here)
        return Result(at, status, damping, state.count + 1, drift, sliding, doubts)

    k = start.shape[0]
    zero, no, count = xp.zeros(()), xp.asarray(False), xp.zeros((), int)
    vector, matrix = xp.zeros(k), xp.zeros((k, k))
    local = Local(vector, matrix, vector, zero, zero, no)
    at = Iterate(start, local, vector, matrix, vector + 1, zero, vector, no, no, no, no, no)
    state = Result(at, count + int(Status.RUNNING), zero + 1, count, zero, count, count)
    return run.while_loop(lambda state: state.status == int(Status.RUNNING), advance, state)
