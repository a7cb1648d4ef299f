"""Test a block's parameters by its own equations, and invert the test.

At any value ψ, the block's equations U(ψ) have mean 0 if ψ is true. The blocks that it reads do
not depend on ψ, so nothing is solved again. The variance of U is the sandwich's, which allows for
those blocks' estimation, or one that the block derives from a model.
"""

import copy
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree
from scipy import special

from eeq.base.arrays import Either
from eeq.base.checks import checked
from eeq.base.errors import ModelError, nearest
from eeq.base.pytree import flatten
from eeq.blocks.bases import EquationBlock
from eeq.engine.estimates import Estimates
from eeq.engine.problem import Problem
from eeq.graph.block import Block
from eeq.graph.context import Context
from eeq.graph.evaluation import Evaluation, Point
from eeq.inference.view import FitView
from eeq.numerics.newton import Status
from eeq.runtime.backend import HOST
from eeq.runtime.fingerprint import known_digest
from eeq.runtime.kernels import Kernel, Shared
from eeq.solvers.nonsmooth import Across, Secant
from eeq.solvers.root import Bracketed
from eeq.solvers.search import Bounded, crossings
from eeq.solvers.system import General, Solved, System

# Values of ψ to one call of the compiled scan.
BATCH = 64
# Other roots, and other pieces of a confidence set, are looked for here, in the solver's units.
SCAN = np.linspace(-3, 3, 61)
# With less than this share of its information a statistic fades into noise, and so crosses 0 and
# rejects nothing, whatever the truth. The scan ignores that.
LEAST_SHARE = 0.25

# From a block's parameters to the variance of its equations.
VarianceAt = Callable[[PyTree], Float[Array, "p p"]]


class ScoreBlock(Bounded, EquationBlock):
    """An `EquationBlock` whose equations are a test statistic that may fade or turn far from 0.

    Its parameters start at 0 and, as solved for, are of order 1. A lone one is the root nearest to
    0, and the fit warns if there are others. See [Writing a block](extending.md#a-test-statistic).
    """

    @property
    def system(self) -> type[System]:
        return Bracketed if self.smooth else Secant

    @property
    def has_model_variance(self) -> bool:
        """Whether it defines `model_variance`."""
        return False

    def model_variance(self, context: Context) -> VarianceAt:
        """A function from parameters to the variance of U if they are true, under a model."""
        raise NotImplementedError

    def share(self, params: PyTree, context: Context) -> Array:
        """How much of the data's information is left at these parameters, from 0 to 1.

        Other roots, and other pieces of a confidence set, are ignored where it is under 1/4.
        """
        return jnp.ones(())

    def shift(
        self, fit: FitView, name: str, block: str, change: Callable[[PyTree, np.ndarray], PyTree]
    ) -> Float[np.ndarray, " p"]:
        """For `review`: about how far the estimate would move if `block` had other arrays.

        `change(arrays, weights)` gives those, or None for no change. This is one Newton step.
        """
        statistic = Statistic(cast(Estimates, fit), name)
        changed = change(statistic.point.arrays[block], np.asarray(statistic.point.weights))
        return 0 * statistic.estimate if changed is None else statistic.shift({block: changed})

    def review(self, fit: FitView, name: str) -> Sequence[str]:
        statistic = Statistic(cast(Estimates, fit), name)
        if statistic.system.size > 1:
            return ()
        estimate, others = statistic.estimate[0], statistic.roots()
        if len(others) and not self.smooth:
            # Nearer than this they are the wiggles of a step function, and the same answer.
            others = others[np.abs(others - estimate) > fit.errors(statistic.node.terms)[0]]
        if not len(others):
            return ()
        listed = ", ".join(f"{root:.2g}" for root in others)
        return [
            f"Its equation has several roots: the estimate, {estimate:.4g}, and others near "
            f"{listed}. The standard error describes the first alone. Plot the test statistic, "
            "and report the interval that inverts the test."
        ]


def unsolved(problem: Problem, name: str) -> Estimates:
    """Estimates, good only for a `Statistic`, with `name` and all later blocks not solved."""
    names = [system.name for system in problem.plan.systems]
    later = names[names.index(name) :] if name in names else names

    def held(system: System, point: Point) -> Solved | None:
        if system.name not in later:
            return None
        start = flatten([point.theta[node.name] for node in system.members])
        return Solved(
            start, np.eye(system.size) if system.reported else None, Status.CONVERGED, info={}
        )

    return Estimates(problem, problem.solve(held=held))


def kernel_for(
    system: System,
    fn: Callable[..., PyTree],
    after: Callable[[General, PyTree], PyTree] = lambda general, result: result,
) -> Kernel:
    """As `System.shared`, for `fn(system, ...)`, which calls methods that a fit does not record.

    So those of a user's class are traced afresh.
    """
    kind = known_digest(type(system.members[0].block)) or object()

    def of(each: System) -> Kernel:
        kernel = each.kernel(fn)
        return Kernel((kernel.key, kind), functools.partial(fn, each), quick=kernel.quick)

    if (general := system.general) is None:
        return of(system)
    cut_down = functools.partial(after, general)
    return Shared(of(system), of(general.system), general.arguments, cut_down)


class Scores(NamedTuple):
    """The equations at several values of the parameters, which run down the first axis."""

    total: Float[Either, "values p"]
    size: Float[Either, "values p"]
    share: Float[Either, " values"]
    variance: Float[Either, "values p p"]


def _traits(block: Block) -> ScoreBlock:
    """What a plain block leaves unsaid is as the base class has it."""
    return block if isinstance(block, ScoreBlock) else ScoreBlock()


def _bare_scores(system: System, point: Point, thetas: Array, count: Array) -> Scores:
    return _scan(system, point, thetas, count, lambda context: lambda params: jnp.array(jnp.nan))


def _scores_with_variance(system: System, point: Point, thetas: Array, count: Array) -> Scores:
    return _scan(system, point, thetas, count, _traits(system.members[0].block).model_variance)


def _scan(
    system: System,
    point: Point,
    thetas: Array,
    count: Array,
    variance_in: Callable[[Context], VarianceAt],
) -> Scores:
    """What the block reads is evaluated once, outside the loop."""
    node = system.members[0]
    context = checked(Evaluation(system.scope, point).context, node)[0]
    variance = checked(variance_in, context)[0]

    def one(theta: Array) -> Scores:
        params = node.layout.fold(theta)
        u, share = node.block.residual(params, context), _traits(node.block).share(params, context)
        return Scores(u.total, u.size, share, variance(params))

    def fill(i: Array, scores: Scores) -> Scores:
        return jax.tree.map(lambda a, b: a.at[i].set(b), scores, checked(one, thetas[i])[0])

    k = node.size
    empty = Scores(*(jnp.zeros((BATCH, *shape)) for shape in ((k,), (k,), (), (k, k))))
    return jax.lax.fori_loop(0, count, fill, empty)


class Statistic:
    """A block's equations as a test. Values of its parameters are rows, in reported units.

    `robust` chooses the sandwich's variance; by default it is used where the model's is invalid.
    """

    def __init__(self, fit: Estimates, name: str, robust: bool | None = None) -> None:
        problem, plan = fit.problem, fit.plan
        if name not in plan.nodes or not isinstance(plan.nodes[name].block, EquationBlock):
            hint = "Write it as an Equation." if name in plan.nodes else nearest(name, plan.nodes)
            raise ModelError(f"The fit has no block {name!r} whose equations are a test. {hint}")
        fit.check_live([name], methods=True)
        self.fit, self.node = fit, plan.nodes[name]
        self.block = self.node.block
        self.traits = _traits(self.block)
        self.system = fit.system_of(name)
        if self.system.in_cycle:
            raise ModelError(f"Block {name!r} is read by a block that it reads, so it has no test.")
        self.point = self.system.scope.restrict(fit.point)
        self.basis = np.asarray(problem.inputs.basis.get(name, np.eye(self.node.size)))
        self.estimate, self.unit = np.asarray(fit.reported[name]), self.basis[0, 0]
        options = problem.options
        plain = options.weights is None and options.cluster in (None, self.block.subject)
        plain = plain and fit.sampling.survey is None
        valid = self.traits.has_model_variance and plain and all(fit.gates.values())
        if robust is not None and not robust and not valid:
            raise ModelError(
                "The model's variance does not hold for this fit, as under weights or clusters. "
                "Leave out robust=False."
            )
        self.robust = bool(robust) or not valid
        self._errors: dict[str, np.ndarray] = {}
        self._bare_kernel = kernel_for(self.system, _bare_scores)
        self._variance_kernel = kernel_for(self.system, _scores_with_variance)

    def scores(self, values: np.ndarray, *, variance: bool) -> Scores:
        thetas = np.linalg.solve(self.basis, values.T).T
        kernel = self._variance_kernel if variance and not self.robust else self._bare_kernel
        padded = np.pad(thetas, ((0, -len(thetas) % BATCH), (0, 0)))
        parts = [
            kernel(self.point, padded[i : i + BATCH], np.int32(min(len(thetas) - i, BATCH)))
            for i in range(0, len(thetas), BATCH)
        ]
        scores = jax.tree.map(lambda *x: np.concatenate(x)[: len(thetas)], *parts)
        if variance and self.robust:
            return scores._replace(variance=np.array([self._sandwich(each) for each in thetas]))
        return scores

    def shift(self, arrays: Mapping[str, PyTree]) -> Float[np.ndarray, " p"]:
        """Newton's step from the estimate, if some blocks had prepared these arrays instead."""
        other = copy.copy(self)
        other.point = self.point._replace(arrays={**self.point.arrays, **arrays})
        old, new = (test.scores(self.estimate[None, :], variance=False) for test in (self, other))
        slope = self.fit.solved[self.system].jacobian
        return self.basis @ np.linalg.solve(slope, old.total[0] - new.total[0])

    def _sandwich(self, theta: np.ndarray) -> np.ndarray:
        fit, system = self.fit, self.system
        point, gates = system.at(self.point, theta), fit.sweep.gate_array(system)
        solved = fit.solved[system]._replace(theta=cast(Array, theta))
        if isinstance(system, Across):
            solved = system.with_secants(HOST, point, solved, self._error_of)
        bars, total = system.pull(HOST, point, solved, gates, np.eye(system.size))
        del bars[self.node.name]
        units = fit.scores_of(bars, total)
        return units @ units.T

    def _error_of(self, name: str) -> np.ndarray:
        """The standard errors of a block that it reads, as the solver holds its parameters."""
        if name not in self._errors:
            scores = self.fit.sampling.scores(self.fit.sweep.internal(name))
            self._errors[name] = np.linalg.norm(scores, axis=1)
        return self._errors[name]

    def standardized(self, values: np.ndarray) -> tuple[np.ndarray, Scores]:
        """U in units of its noise, and NaN where it has none."""
        scores = self.scores(values, variance=True)
        with np.errstate(all="ignore"):
            size = scores.size
            scaled = np.nan_to_num(scores.variance / size[:, :, None] / size[:, None, :])
            spread, axes = np.linalg.eigh(scaled)
            along = np.einsum("gij,gi->gj", axes, scores.total / size) / np.sqrt(spread)
        z = np.einsum("gij,gj->gi", axes, along)
        return np.where(spread[:, :1] > 1e-14, z, np.nan), scores

    def roots(self) -> np.ndarray:
        """Where else a lone equation changes sign, to within a step of the scan."""
        grid = SCAN * self.unit
        scores = self.scores(grid[:, None], variance=False)
        u = scores.total[:, 0]
        keep = (np.abs(u) > 1e-10 * scores.size[:, 0]) & (scores.share >= LEAST_SHARE)
        grid, u = grid[keep], u[keep]
        at = np.flatnonzero(u[:-1] * u[1:] < 0)
        roots = grid[at] + (grid[at + 1] - grid[at]) * u[at] / (u[at] - u[at + 1])
        own = (grid[at] <= self.estimate[0]) & (self.estimate[0] <= grid[at + 1])
        return roots[~own]

    def confidence_set(self, level: float) -> np.ndarray:
        """The intervals, a row each, of a lone parameter's values that the test does not reject."""
        critical, estimate = special.ndtri((1 + level) / 2), self.estimate[0]

        def excess(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            z, scores = self.standardized(values[:, None])
            # Where the equation is undefined, the parameter is out of its range.
            defined = np.isfinite(scores.total[:, 0])
            return np.where(defined, np.abs(np.nan_to_num(z[:, 0])) - critical, 1), scores.share

        se = self.fit.errors(self.node.terms)[0]
        # The piece around the estimate is followed as far as it goes; others only over the scan.
        reach = se * critical * 1.5 ** np.arange(-2, 30)
        reach = reach[reach <= max(min(self.traits.limit * self.unit, 1e4 * se), 3 * se * critical)]
        near = np.concatenate([estimate - reach, [estimate], estimate + reach])
        scan = SCAN * self.unit if self.traits is self.block else estimate + 3 * se * SCAN
        grid = np.union1d(near, scan)
        values, share = excess(grid)
        values[grid == estimate] = -critical
        piece = np.cumsum(values > 0)
        faded = np.isin(piece, piece[(values <= 0) & (share < LEAST_SHARE)])
        keep = (values > 0) | ~faded | (piece == piece[grid == estimate])
        grid, values = grid[keep], values[keep]
        ends = crossings(lambda x: excess(x)[0], grid, values, 1e-9 * se)
        first, last = [-np.inf] * int(values[0] <= 0), [np.inf] * int(values[-1] <= 0)
        return np.concatenate([first, ends, last]).reshape(-1, 2)
