"""Blocks that are solved together, and the derivatives of their equations."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from eeq.base.arrays import Count, Either, Matrix, Vector
from eeq.base.checks import Check, all_passed, checked, report
from eeq.base.errors import ConvergenceError, ModelError, check_dense, in_block, listing
from eeq.base.pytree import Sum, flatten
from eeq.graph.block import Objective
from eeq.graph.evaluation import Evaluation, Point, Scope
from eeq.graph.nodes import Node
from eeq.graph.twins import Twins, among_zeros
from eeq.numerics.newton import Status
from eeq.runtime.backend import Backend
from eeq.runtime.kernels import SMALL, Job, Kernel, Shared

# Derivatives in the weights are gathered about this many numbers at a time, to bound memory.
CHUNK = 1 << 24
# One compiled pass carries about this many. More is slower, as its buffers outgrow the caches.
PASS = 5 << 19


class Spread(Protocol):
    """The sampling error of the nodes that are already solved."""

    @property
    def units(self) -> Either:
        """The number of independent units."""

    def of(self, name: str) -> Float[Either, " p"]:
        """The standard errors of a node's parameters, as the solver holds them."""

    def rough(self, name: str) -> Float[Either, " p"]:
        """The same to within a small factor, at less cost."""

    def scores(self, derivatives: Float[Either, "k n"]) -> Float[Either, "k units"]:
        """From derivatives in the weights, values whose squares add up to a variance."""


class Unsolved(ConvergenceError):
    """Its message has a place for `{terms}`: those that lie in the direction at fault."""

    def __init__(self, message: str, direction: np.ndarray) -> None:
        super().__init__(message)
        self.direction = direction


class Solved(NamedTuple):
    theta: Array  # the members' parameters, end to end
    jacobian: Any  # of the system's equations in its own parameters
    status: Count
    checks: Sequence[Check] = ()
    info: Any = None  # whatever else the method keeps
    spread: Any = None  # rough standard errors, where the method has them for nothing


class System:
    """A method of solving. A subclass gives `solve`; the sandwich needs `adjoint` and `pull`."""

    # Blocks that read each other are solved by the method of highest rank among them.
    rank: ClassVar[int] = 0
    # Whether the parameters are terms of the fit. If not, the sandwich eliminates them.
    reported: ClassVar[bool] = True

    def __init__(self, members: Sequence[Node], nodes: Mapping[str, Node], rows: int) -> None:
        self.members = tuple(members)
        self.scope = Scope(members, nodes)
        self.rows = rows
        self.size = sum(node.size for node in members)
        # Whether a member reaches its own equations through another block, and its gate.
        self.in_cycle = len(members) > 1 or any(
            members[0].name in node.reads for node in self.scope.nodes.values()
        )
        # The same system on twins, whose compiled code serves other formulas and horizons.
        self.general: General | None = None
        self.name = " and ".join(node.name for node in members)
        if self.reported:
            with in_block(self.name):
                check_dense(self.size, "It has")

    def kernel(self, fn: Callable[..., PyTree], *, repeated: bool = False) -> Kernel:
        """Compile one of this system's methods, which must depend on nothing but its scope.

        A system keeps no kernel: that cycle would hold the data until a full garbage collection.
        """
        quick = self.rows * max(self.size, 8) < SMALL * 8 and not (self.rows > 600 and self.costly)
        key = (type(self).__qualname__, fn.__name__, self.scope.key)
        return Kernel(key, fn, quick=quick, repeated=repeated and self.rows > 1000, block=self.name)

    def generalise(self, twins: Twins, nodes: Mapping[str, Node]) -> None:
        if (others := twins.nodes(self.scope, nodes)) is not None:
            members = [others[node.name] for node in self.members]
            first = np.cumsum([0, *(node.size for node in members)])
            places = [first[i] + twins[node.name].places for i, node in enumerate(members)]
            system = type(self)(members, others, self.rows)
            self.general = General(system, twins, np.concatenate(places))

    def shared(
        self,
        fn: Callable[..., PyTree],
        after: Callable[["General", PyTree], PyTree] = lambda _, result: result,
        *,
        repeated: bool = False,
    ) -> Kernel:
        """Like `kernel`, but by way of the twins. `after` cuts their result down to size."""
        own, general = self.kernel(fn, repeated=repeated), self.general
        if general is None:
            return own
        kernel = general.system.kernel(getattr(general.system, fn.__name__), repeated=repeated)
        return Shared(own, kernel, general.arguments, functools.partial(after, general))

    @property
    def costly(self) -> bool:
        """Whether it runs a costly block's code, rather than just reading its values."""
        nodes = (self.scope.nodes[name] for name in self.scope.evaluated)
        return any(node.block.costly or node.has_curve for node in nodes)

    @property
    def jumps(self) -> list[str]:
        """The nodes, and perhaps the weights, in which the equations may be discontinuous."""
        return sorted({name for node in self.members for name in node.jumps})

    def split(self, flat: Float[Either, "*k p"]) -> dict[str, Float[Either, "*k p"]]:
        """The last axis of `flat`, cut up by member."""
        if len(self.members) == 1:
            return {self.members[0].name: flat}
        ends = np.cumsum([node.size for node in self.members])
        return {n.name: flat[..., e - n.size : e] for n, e in zip(self.members, ends, strict=True)}

    def at(self, point: Point, flat: Float[Either, "*k p"]) -> Point:
        return point._replace(theta=point.theta | self.split(flat))

    def equations(self, point: Point, gates: Array | None = None) -> tuple[Sum, Sum | None]:
        """U for all members, and the loss if there is one member and it has one."""
        evaluation = Evaluation(self.scope, point, gates)
        parts = [evaluation.residual(node) for node in self.members]
        if len(parts) == 1:
            return parts[0]
        # A loss lends its own size to its gradient, which has no terms to measure.
        sizes = [u.size if loss is None else u.size + 1e-3 * loss.size for u, loss in parts]
        return Sum(jnp.concatenate([u.total for u, _ in parts]), jnp.concatenate(sizes)), None

    def warm(self, point: Point) -> list[Job]:
        """Start compiling what a fit will need; `point.theta` has the right shapes."""
        gates = np.ones((len(self.scope.nodes), 4))
        return [self._pull.start(point, gates, np.zeros((self._width, self.size)))]

    def solve(self, run: Backend, point: Point, start: Vector, spread: Spread) -> Solved:
        """Solve, given the parameters of all that it reads. On the host, failure raises."""
        raise NotImplementedError

    def adjoint(
        self,
        run: Backend,
        point: Point,
        solved: Solved,
        gates: Float[Either, "nodes gates"],
        bar: Float[Either, "k p"],
    ) -> Float[Either, "k p"]:
        """The rows λ for which λ J = -`bar`."""
        xp, jacobian = run.xp, solved.jacobian
        if self.in_cycle and not run.traced and (gates != 1).any():
            own = self.pull(run, point, solved, gates, xp.eye(self.size))[0]
            jacobian = xp.concatenate([own[node.name] for node in self.members], axis=1)
        rows = 1 / xp.abs(jacobian).max(axis=1)
        return -xp.linalg.solve((rows[:, None] * jacobian).T, bar.T).T * rows[None, :]

    def pull(
        self,
        run: Backend,
        point: Point,
        solved: Solved,
        gates: Float[Either, "nodes gates"],
        rows: Float[Either, "k p"],
    ) -> tuple[dict[str, Either], Either]:
        """For each row λ, the derivatives of λ·U in each node's parameters and in the weights."""
        width = self._width
        if run.traced:
            upstream, weights = self._pull_rows(point, gates, rows)
        else:
            padded = np.concatenate([rows, np.zeros((-len(rows) % width, self.size))])
            # A curve's few calls are long, and would leave the other cores idle throughout.
            share = 1 / 8 if any(node.has_curve for node in self.members) else 0
            parts = self._pull.map((point, gates), padded.reshape(-1, width, self.size), share)
            upstream, weights = jax.tree.map(lambda *x: _joined(x)[: len(rows)], *parts)
        if self._knows_own:
            upstream[self.name] = -rows if solved.jacobian is None else rows @ solved.jacobian
        return upstream, weights

    @property
    def _knows_own(self) -> bool:
        """Whether the derivative in its own parameters is simply the solver's Jacobian."""
        return len(self.members) == 1 and self.reported and not self.in_cycle

    @property
    def _width(self) -> int:
        """Rows λ to a call. A large regression's passes are worth sharing their forward half."""
        alone = len(self.scope.nodes) == 1 and self.rows > SMALL and self.reported
        return min(self.size, max(CHUNK // self.rows, 1)) if alone and self.rank else 1

    @property
    def _pull(self) -> Kernel:
        return self.shared(self._pull_rows, General.pulled)

    def _pull_rows(self, point: Point, gates: Array, rows: Array) -> tuple[dict[str, Array], Array]:
        def total(theta: dict[str, Array], weights: Array) -> Array:
            moved = point._replace(theta=point.theta | theta, weights=weights)
            return checked(self.equations, moved, gates)[0][0].total

        others = {k: v for k, v in point.theta.items() if k != self.name or not self._knows_own}
        return self._in_chunks(jax.vjp(total, others, point.weights)[1], rows, point)

    def _in_chunks(self, fn: Callable[[Array], PyTree], vectors: Array, point: Point) -> PyTree:
        """Map a linear function over vectors, a few at a time, to bound memory."""
        # A loss has one number for each row, but an equation has one for each parameter too.
        by_row = sum(1 if isinstance(n.block, Objective) else n.size for n in self.members)
        by_row = 1 if isinstance(self, Explicit) and self.costly else by_row
        most = max(PASS // (point.weights.shape[0] * by_row), 1)
        if len(vectors) == 1:
            return jax.tree.map(lambda x: x[None], fn(vectors[0]))
        if len(vectors) <= most:
            return jax.vmap(fn)(vectors)
        count = -(-len(vectors) // most)
        width = -(-len(vectors) // count)
        padded = jnp.pad(vectors, ((0, count * width - len(vectors)), (0, 0)))
        parts = jax.lax.map(jax.vmap(fn), padded.reshape(count, width, -1))
        return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[: len(vectors)], parts)


class General(NamedTuple):
    system: System
    twins: Twins
    places: Int[np.ndarray, " p"]  # of the real system's parameters

    def arguments(self, point: Point, *pull: Either) -> tuple[PyTree, ...]:
        """A kernel takes a point, and for a reverse pass the gates and the rows λ."""
        rows = [among_zeros(each, self.places, self.system.size) for each in pull[1:]]
        return self.twins.point(point), *pull[:1], *rows

    def pulled(self, result: tuple[dict[str, Either], Either]) -> tuple[dict[str, Either], Either]:
        return {k: x[:, self.twins[k].places] for k, x in result[0].items()}, result[1]


def _joined(parts: Sequence[np.ndarray]) -> np.ndarray:
    return parts[0] if len(parts) == 1 else np.concatenate(parts)


class Explicit(System):
    """A closed form, whose equation is f - θ = 0."""

    def warm(self, point: Point) -> list[Job]:
        return [*super().warm(point), self._value.start(self._without_own(point))]

    @property
    def _width(self) -> int:
        """A costly curve's passes share work. They go in two calls, which can run side by side."""
        if self.size < 8 or not self.reported or self.rows <= 600 or not self.costly:
            return super()._width
        return -(-self.size // max(-(-self.size * self.rows // CHUNK), 2))

    def _without_own(self, point: Point) -> Point:
        return point._replace(theta={k: v for k, v in point.theta.items() if k != self.name})

    def value(self, run: Backend, point: Point) -> tuple[Vector, list[Check]]:
        return run.call(self._value, self._without_own(point))

    def solve(self, run: Backend, point: Point, start: Vector, spread: Spread) -> Solved:
        value, checks = self.value(run, point)
        if run.traced:
            status = jnp.where(all_passed(checks), int(Status.CONVERGED), int(Status.REFUSED))
            return Solved(value, None, status, checks)
        report(checks, quiet=True)
        return Solved(value, None, Status.CONVERGED, checks)

    def adjoint(
        self,
        run: Backend,
        point: Point,
        solved: Solved,
        gates: Float[Either, "nodes gates"],
        bar: Float[Either, "k p"],
    ) -> Float[Either, "k p"]:
        return bar

    @property
    def _value(self) -> Kernel:
        return self.shared(self._compute)

    def _compute(self, point: Point) -> tuple[Array, list[Check]]:
        return checked(
            lambda: flatten(Evaluation(self.scope, point).run(self.members[0], "compute"))
        )


def method_for(members: Sequence[Node]) -> type[System]:
    methods = [node.block.system for node in members if node.block.system is not None]
    method = max(methods, key=lambda each: each.rank)
    assert issubclass(method, System)
    if len(members) > 1 and not all(each.reported for each in methods):
        raise ModelError(
            f"The blocks {listing(node.name for node in members)} read each other, and one is "
            "implicit. Put all their unknowns into the implicit block."
        )
    return method


def name_terms(error: Unsolved, system: System, bases: dict[str, Matrix]) -> ConvergenceError:
    """The error with the terms at fault named, each weighed by its covariate's spread."""
    terms: list[str] = []
    shares: list[float] = []
    for node, part in zip(system.members, system.split(error.direction).values(), strict=True):
        terms += node.terms
        if (basis := bases.get(node.name)) is not None:
            inverse = np.linalg.inv(basis)
            constant = np.array([term.endswith("Intercept]") for term in node.terms])
            part = (basis @ part) * np.linalg.norm(inverse[~constant], axis=0)
        shares += list(np.abs(part))
    largest = max(shares)
    guilty = [term for term, share in zip(terms, shares, strict=True) if share >= 0.1 * largest]
    named = ConvergenceError(error.args[0].replace("{terms}", listing(guilty)))
    named.block = error.block
    return named
