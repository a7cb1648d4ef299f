"""Smooth equations: Newton's method, then on the host whatever may rescue it, then a diagnosis."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from eeq.base.arrays import Number, Vector
from eeq.base.checks import Check, all_passed, checked, report
from eeq.base.errors import ConvergenceError, in_block, warn
from eeq.base.pytree import Sum, flatten
from eeq.graph.block import Objective
from eeq.graph.evaluation import Point
from eeq.graph.nodes import Node
from eeq.numerics import newton
from eeq.numerics.bfgs import approach
from eeq.numerics.newton import Local, Result, Status, Traits
from eeq.runtime.backend import HOST, Backend
from eeq.runtime.holding import hoisted
from eeq.runtime.kernels import Job, Kernel
from eeq.solvers.search import SecantSearch, bracket, limit_of, no_root
from eeq.solvers.system import General, Solved, Spread, System, Unsolved

# From this many rows times parameters, a regression is first approached without Jacobians.
LARGE = 1 << 20

Evaluator = Callable[[Vector], tuple[Local, list[Check]]]


class Root(System):
    """Smooth equations, solved by Newton's method."""

    rank = 1

    def __init__(self, members: Sequence[Node], nodes: Mapping[str, Node], rows: int) -> None:
        super().__init__(members, nodes, rows)
        self.objective = None
        lone = members[0].block if len(members) == 1 else None
        if isinstance(lone, Objective) and not self.in_cycle:
            self.objective = lone
        self.traits = Traits(
            minimises=self.objective is not None,
            whitened=self.objective is not None and self.objective.whitened,
            curvature_floor=self.objective.curvature_floor if self.objective else 0.0,
        )

    def warm(self, point: Point) -> list[Job]:
        kernels = (self.local, self.gradient) if self.large else (self.local,)
        return [*(each.start(point) for each in kernels), *super().warm(point)]

    @property
    def large(self) -> bool:
        """Whether it is a regression whose Jacobians cost more than compiling its gradient."""
        regular = self.objective is not None and self.objective.whitened and self.objective.convex
        return regular and self.size >= 6 and self.rows * self.size >= LARGE

    @property
    def gradient(self) -> Kernel:
        return self.kernel(self._gradient)

    def _gradient(self, point: Point) -> Array:
        return checked(self.equations, point)[0][0].total

    def solve(self, run: Backend, point: Point, start: Vector, spread: Spread) -> Solved:
        return self._newton(run, point, start, spread, lambda x: self._local(self.at(point, x)))

    def _newton(
        self, run: Backend, point: Point, start: Vector, spread: Spread, evaluate: Evaluator
    ) -> Solved:
        """`evaluate` serves in compiled code."""
        checks: list[Check] = []
        status: Array | Status
        if run.traced:

            def local(x: Array) -> Local:
                found, checks[:] = evaluate(x)
                return found

            result = newton.solve(run, local, start, self.traits)
            status = jnp.where(result.at.local.passed, result.status, int(Status.REFUSED))
            warns = any(check.error is None for check in checks)
            checks = checked(self.equations, self.at(point, result.root))[1] if warns else []
        else:
            (result, checks), status = solve_on_host(self, point, start, spread), Status.CONVERGED
        at, rough = result.at, None
        if self.traits.whitened:
            # As for a likelihood, with the mean loss for the dispersion.
            rows = run.xp.sum(run.xp.asarray(point.weights) != 0)
            rough = run.xp.sqrt(
                2 * run.xp.abs(run.xp.diagonal(at.inverse)) * at.local.loss_size / rows
            )
        return Solved(result.root, at.local.jacobian, status, checks, spread=rough)

    @property
    def local(self) -> Kernel:
        return self.shared(self._local, _cut_down, repeated=True)

    def _local(self, point: Point) -> tuple[Local, list[Check]]:
        def total(flat: Array) -> tuple[Array, Any]:
            (u, loss), checks = checked(self.equations, self.at(point, flat))
            return u.total, (u, loss, checks)

        flat = flatten([point.theta[node.name] for node in self.members])
        _, along, (u, loss, checks) = jax.linearize(total, flat, has_aux=True)
        columns = self._in_chunks(along, jnp.eye(self.size), point)
        size, passed = u.size, jnp.asarray(all_passed(checks))
        if loss is None or self.objective is None:
            size = size if loss is None else size + 1e-3 * loss.size
            loss = Sum(jnp.zeros(()), jnp.zeros(()))
        return Local(u.total, columns.T, size, loss.total, loss.size, passed), checks


def _cut_down(general: General, result: tuple[Local, list[Check]]) -> tuple[Local, list[Check]]:
    (local, checks), own = result, general.places
    jacobian = local.jacobian[own[:, None], own]
    return local._replace(
        residual=local.residual[own], jacobian=jacobian, size=local.size[own]
    ), checks


class Bracketed(Root):
    """Newton's method, started beside the nearest change of sign if there is one unknown.

    From afar, an equation that tends to 0 on one side would draw Newton's steps away from its root.
    """

    def solve(self, run: Backend, point: Point, start: Vector, spread: Spread) -> Solved:
        if self.size > 1:
            return super().solve(run, point, start, spread)
        xp = run.xp

        def at(x: Vector) -> tuple[Local, list[Check]]:
            return run.call(self.local, self.at(point, x))

        # What the equation reads, such as a Cox model's residuals, is the same at every step.
        evaluate = hoisted(at, jnp.asarray(start)) if run.traced else at

        def sign(x: Vector) -> Number:
            local = evaluate(x)[0]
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
        solved = self._newton(run, point, (low + high) / 2, spread, evaluate)
        if run.traced:
            return solved._replace(status=xp.where(found, solved.status, int(Status.STALLED)))
        return solved


def solve_on_host(
    system: Root, point: Point, start: np.ndarray, spread: Spread
) -> tuple[Result, list[Check]]:
    latest: dict[bytes, list[Check]] = {}
    kernel = system.local

    def evaluate(x: np.ndarray) -> Local:
        local, latest[x.tobytes()] = kernel(system.at(point, x))
        return local

    def attempt(x: np.ndarray) -> Result:
        return newton.solve(HOST, evaluate, x, system.traits)

    def gradient(x: np.ndarray) -> np.ndarray:
        return system.gradient(system.at(point, x))

    near = approach(gradient, start, np.sum(np.asarray(point.weights))) if system.large else None
    results = [] if near is None else [attempt(near)]
    # A failure is diagnosed from the path that Newton's method takes from the start.
    if not results or results[0].status != Status.CONVERGED:
        results = [attempt(start)]
    hopeless = results[0].status == Status.DIVERGED or not results[0].at.local.passed
    convex = system.objective is not None and system.objective.convex
    if results[0].status != Status.CONVERGED and not hopeless and not convex:
        for other in _other_starts(system, point, start, spread):
            results.append(attempt(other))
            if results[-1].status in (Status.CONVERGED, Status.DIVERGED):
                break
    solved = results[-1].status == Status.CONVERGED
    checks = latest[results[-1 if solved else 0].at.x.tobytes()]
    report(checks, quiet=True)
    with in_block(system.name):
        if not solved:
            raise _diagnose(system, results)
    _warn_if_imprecise(system, results[-1])
    return results[-1], checks


def _other_starts(
    system: Root, point: Point, start: np.ndarray, spread: Spread
) -> Iterator[np.ndarray]:
    # A start of 0 is often a pole or a stationary point, and any nearby point will do.
    nudged = start + (0.1 + 0.01 * np.abs(start)) * (1 + np.sin(np.arange(start.size) + 1.0) / 2)
    yield nudged
    local = system.local(system.at(point, nudged))[0]
    if not np.isfinite(local.residual).all():
        yield start + 1
        return
    if system.objective is None:
        yield SecantSearch(HOST, system, point).run(nudged, spread).x
    scale = 1 / np.where(local.size > 0, local.size, 1)
    key = ("descend", system.scope.key)
    kernel = Kernel(key, lambda *args: _descend(system, *args), quick=system.local.quick)
    yield kernel(system.at(point, nudged), nudged, scale)


def _descend(system: Root, point: Point, start: Array, scale: Array) -> Array:
    """L-BFGS on the loss, or else on the squared residuals, to get near a root."""
    import optax

    def merit(x: Array) -> Array:
        u, loss = checked(system.equations, system.at(point, x))[0]
        if system.objective is not None and loss is not None:
            return loss.total / point.weights.sum()
        return jnp.sum((scale * u.total) ** 2)

    optimiser = optax.lbfgs()
    value_and_grad = optax.value_and_grad_from_state(merit)

    def step(carry: Any) -> Any:
        x, state, count, _ = carry
        value, grad = value_and_grad(x, state=state)
        change, state = optimiser.update(grad, state, x, value=value, grad=grad, value_fn=merit)
        gain = value - optax.tree.get(state, "value")
        return jnp.where(gain > 0, x + change, x), state, count + 1, gain > 1e-9 * jnp.abs(value)

    carry = (start, optimiser.init(start), 0, jnp.asarray(True))
    return jax.lax.while_loop(lambda carry: carry[3] & (carry[2] < 500), step, carry)[0]


def _warn_if_imprecise(system: Root, result: Result) -> None:
    lost = np.abs(result.at.inverse) @ np.abs(result.at.local.jacobian) @ result.at.scale
    if not system.traits.whitened and lost.max() > 1e10:
        warn(
            f"Block {system.name!r}: its equations are nearly collinear, so standard errors may "
            f"keep only {max(16 - int(np.log10(lost.max())), 1)} digits. Centre its covariates."
        )


def _diagnose(system: Root, results: list[Result]) -> ConvergenceError:
    statuses = {Status(int(result.status)) for result in results}
    at = next((r for r in results if r.status == Status.DIVERGED), results[0]).at
    convex = system.objective is not None and system.objective.convex
    if statuses == {Status.UNDEFINED}:
        bad = ~np.isfinite(at.local.residual) | ~np.isfinite(np.diagonal(at.local.jacobian))
        direction, message = bad + 0.0 if bad.any() else np.ones(system.size), (
            "The equation for {terms}, or its derivative, is not finite at the starting value. "
            "Give an `init` at which it is defined, and look for a division by 0 or the log of 0."
        )  # fmt: skip
    elif statuses <= {Status.SINGULAR, Status.UNDEFINED}:
        at = next(result.at for result in results if result.status == Status.SINGULAR)
        direction, message = at.flattest, (
            "The equations do not determine {terms}. Among the rows that the block uses, a "
            "covariate is constant, or duplicates or combines others. Remove it."
        )  # fmt: skip
        if not system.traits.whitened:
            message += (
                " Or the function ignores that parameter, or is a step function of it, "
                "which needs Equation(..., smooth=False)."
            )
    elif Status.DIVERGED in statuses or convex:
        reason = system.objective and system.objective.divergence
        direction = at.step / at.scale if np.any(at.step) else at.flattest
        message = (
            f"There is no finite estimate of {{terms}}. {reason}"
            if reason
            else "No root was found for {terms}: the equations flatten out, as under separation or "
            "a monotone likelihood, or where they cannot cross 0. Check that they can; remove or "
            "coarsen the covariate, or add a penalty."
        )
    elif Status.SADDLE in statuses:
        direction, message = np.ones(system.size), (
            "The loss in {terms} has a stationary point, but no minimum was found. "
            "If it is a log-likelihood, negate it; otherwise give another `init`."
        )  # fmt: skip
    else:
        at = next(result.at for result in results if result.status == Status.STALLED)
        direction = np.abs(at.step / at.scale)
        if system.objective is None:
            direction = np.abs(at.local.residual) / np.where(at.local.size > 0, at.local.size, 1)
        message = (
            "No root was found for {terms}. Check that the equation can reach 0, and give an "
            "`init` nearer to the root. If it jumps as a parameter moves, it needs "
            "Equation(..., smooth=False)."
        )
        if system.objective is not None:
            message = "No minimum was found for {terms}. " + (
                system.objective.divergence or "Check that it has one, and give a nearer `init`."
            )
    return Unsolved(message, np.nan_to_num(direction, nan=1.0, posinf=1.0, neginf=1.0))
