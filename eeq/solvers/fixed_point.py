"""A large fixed point: its iteration, its record, and its derivatives."""

import dataclasses
import functools
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, PyTree

from eeq.base.arrays import Either, Vector
from eeq.base.checks import Check, all_passed, attributed_to, checked, expect, report
from eeq.base.errors import ConvergenceError, in_block
from eeq.base.pytree import Sum, flatten
from eeq.graph.block import Block
from eeq.graph.context import Context
from eeq.graph.evaluation import Evaluation, Point
from eeq.numerics import anderson
from eeq.numerics.anderson import Pass
from eeq.numerics.gmres import gmres
from eeq.numerics.newton import Status
from eeq.runtime.backend import Backend
from eeq.runtime.kernels import Job, Kernel
from eeq.solvers.system import Solved, Spread, System

# On the host, this many terms share one linearisation.
BATCH = 8


@dataclasses.dataclass(frozen=True)
class Convergence:
    """How an implicit block was solved.

    Attributes:
        objective: Its value at the solution, such as the log-likelihood.
        history: A row for each pass over the data: the scalar unknowns, the objective, and the
            largest `change` that the pass asked of an unknown that was not being held.
        profile: The objective, to a few digits, at each value of the profiled unknown's grid.
        modes: A row for each mode that was found, the highest first.
    """

    objective: float
    history: pd.DataFrame
    profile: pd.Series | None = None
    modes: pd.DataFrame | None = None

    def __repr__(self) -> str:
        heading = f"Converged in {len(self.history)} passes"
        if self.modes is None:
            return f"{heading}; see .history"
        return f"{heading}; see .history and .profile. Modes:\n{self.modes.to_string(index=False)}"


class FixedPoint(Block):
    """A block whose parameters are unchanged by `iterate`. They are no terms of the fit."""

    costly: ClassVar[bool] = True
    # What its objective is called in the record of the search.
    objective_name: ClassVar[str] = "objective"
    # The likely cause and the next step, where the iteration does not settle.
    advice: ClassVar[str] = (
        "Check that the function gives the next value of the unknowns, rather than a residual, "
        "and that it has a finite fixed point; or start nearer with init=."
    )

    @property
    def system(self) -> type[System]:
        return Iterated

    @property
    def profiled(self) -> tuple[str, tuple[float, ...]] | None:
        """The key of a scalar unknown to search along, and the grid whose ends confine it."""
        return None

    def iterate(self, params: PyTree, context: Context) -> tuple[PyTree, Array]:
        """The next value of the parameters, and the objective at this one (or NaN)."""
        raise NotImplementedError

    def watched(self, params: PyTree, arrays: PyTree) -> dict[str, float]:
        """The unknowns to keep in the history, by name."""
        named = params if isinstance(params, dict) else {"value": params}
        return {str(key): float(x) for key, x in named.items() if getattr(x, "ndim", 1) == 0}

    def residual(self, params: PyTree, context: Context) -> Sum:
        image = self.iterate(params, context)[0]
        if self.profiled is not None:
            # At an end of its grid the unknown stays there, whatever else moves.
            key, grid = self.profiled
            inside = (params[key] > grid[0]) & (params[key] < grid[-1])
            image = image | {key: jnp.where(inside, image[key], jax.lax.stop_gradient(params[key]))}
        return Sum(flatten(image) - flatten(params), jnp.abs(flatten(params)))


class Iterated(System):
    """A fixed point. To the sandwich it is a closed form: `pull` differentiates the solution."""

    reported = False

    @property
    def block(self) -> FixedPoint:
        return self.members[0].block  # type: ignore[return-value]

    def warm(self, point: Point) -> list[Job]:
        gates, rows = np.ones((len(self.scope.nodes), 4)), np.zeros((BATCH, self.size))
        return [self._pass.start(point), self._derivatives.start(point, gates, rows)]

    def solve(self, run: Backend, point: Point, start: Vector, spread: Spread) -> Solved:
        layout, history, held = self.members[0].layout, [], None
        if profiled := self.block.profiled:
            held = int(layout.fold(np.arange(self.size))[profiled[0]])

        def evaluate(x: Vector) -> Pass:
            result = run.call(self._pass, self.at(point, x))[0]
            if not run.traced:
                change = np.abs(np.delete(result.change, [] if held is None else held))
                row = self.block.watched(layout.fold(x), point.arrays[self.name])
                row[self.block.objective_name] = float(result.objective)
                history.append(row | {"change": change.max(initial=0)})
            return result

        found, start = None, run.xp.asarray(start)
        if profiled is None or held is None:
            end = anderson.settle(run, evaluate, start)
        else:
            found = anderson.search(run, evaluate, start, held, profiled[1])
            end = found.best
        if run.traced:
            failure = jnp.where(end.at.passed, int(Status.STALLED), int(Status.REFUSED))
            return Solved(end.at.x, None, jnp.where(end.converged, int(Status.CONVERGED), failure))
        checks = self._pass(self.at(point, end.at.x))[1]
        report(checks, quiet=True)
        passes = pd.DataFrame(history, pd.RangeIndex(1, len(history) + 1, name="pass"))
        record = Convergence(float(end.at.objective), passes)
        with attributed_to(self.name):
            if not end.converged:
                raise ConvergenceError(f"{_failure(end.at, len(passes))} {self.block.advice}")
            if found is not None:
                record, cautions = checked(self._survey, record, found)
                checks = [*checks, *cautions]
        return Solved(end.at.x, None, Status.CONVERGED, checks, record)

    def _survey(self, record: Convergence, found: anderson.Profile) -> Convergence:
        """Add the profile and the modes to the record, and warn of a rival mode or a boundary."""
        assert self.block.profiled is not None
        (key, grid), name = self.block.profiled, self.block.objective_name
        modes = pd.DataFrame(found.modes, columns=[key, name]).dropna(subset=key)
        modes = modes.sort_values(name, ascending=False, ignore_index=True)
        modes = modes[~modes[key].round(6).duplicated()]
        modes["boundary"] = modes[key].isin([grid[0], grid[-1]])
        best, words = modes.iloc[0], name.replace("_", "-")
        expect(
            not best.boundary,
            f"The {key} is {best[key]:g}, a boundary estimate. Standard errors treat it as fixed "
            "there, so its own, 0, says nothing of its uncertainty.",
        )
        for _, rival in modes.iloc[1:].iterrows():
            expect(
                False,
                f"The {words} has another mode at a {key} of {rival[key]:.4g}, lower by "
                f"{best[name] - rival[name]:.3g} than the one reported at {best[key]:.4g}. "
                "The intervals do not allow for it.",
            )
        expect(
            found.profile.max() <= record.objective + 1e-6 * abs(record.objective),
            f"The {words} is higher at a {key} of {grid[found.profile.argmax()]:g} than at the "
            "mode that is reported, so a better one was missed. Do not rely on this fit.",
        )
        profile = pd.Series(found.profile, pd.Index(grid, name=key), name=name)
        return dataclasses.replace(record, profile=profile, modes=modes)

    @functools.cached_property
    def _pass(self) -> Kernel:
        return self.shared(self._iterate)

    def _iterate(self, point: Point) -> tuple[Pass, list[Check]]:
        def iterate() -> tuple[PyTree, Array]:
            evaluation, node = Evaluation(self.scope, point), self.members[0]
            return evaluation.run(node, "iterate", evaluation.params(node))

        (image, objective), checks = checked(iterate)
        x = point.theta[self.name]
        return Pass(x, flatten(image) - x, objective, jnp.asarray(all_passed(checks))), checks

    def adjoint(
        self,
        run: Backend,
        point: Point,
        solved: Solved,
        gates: Float[Either, "nodes gates"],
        bar: Float[Either, "k p"],
    ) -> Float[Either, "k p"]:
        return bar

    def pull(
        self,
        run: Backend,
        point: Point,
        solved: Solved,
        gates: Float[Either, "nodes gates"],
        rows: Float[Either, "k p"],
    ) -> tuple[dict[str, Either], Either]:
        if run.traced:
            return self._differentiate(point, gates, rows)[0]
        batches = np.pad(rows, ((0, -len(rows) % BATCH), (0, 0))).reshape(-1, BATCH, self.size)
        parts = self._derivatives.map((point, gates), batches)
        pulled, failed = jax.tree.map(lambda *x: np.concatenate(x)[: len(rows)], *parts)
        if failed.any():
            with in_block(self.name):
                raise ConvergenceError(
                    "Its solution cannot be differentiated, so there are no standard errors. "
                    "Either the fixed point is not isolated, as when a scale is left free, or its "
                    "function takes a root, a log or a quotient at 0, also in the unused branch of "
                    "a jnp.where."
                )
        return pulled

    @functools.cached_property
    def _derivatives(self) -> Kernel:
        return self.shared(self._differentiate, lambda general, x: (general.pulled(x[0]), x[1]))

    def _differentiate(self, point: Point, gates: Array, rows: Array) -> PyTree:
        def total(theta: dict[str, Array], weights: Array) -> Array:
            moved = point._replace(theta=theta, weights=weights)
            return checked(self.equations, moved, gates)[0][0].total

        pullback = jax.vjp(total, point.theta, point.weights)[1]

        def through(bar: Array) -> PyTree:
            """Solve λJ = -bar from products with J alone, and pull λ back."""
            size = jnp.linalg.norm(bar)
            target = -bar / jnp.where(size > 0, size, 1)
            row = gmres(lambda row: pullback(row)[0][self.name], target)
            pulled = pullback(row)
            solved = jnp.linalg.norm(pulled[0][self.name] - target) < 1e-7
            return jax.tree.map(lambda x: jnp.where(solved, size * x, jnp.nan), pulled), ~solved

        return jax.lax.map(through, rows)


def _failure(last: Pass, count: int) -> str:
    if not np.isfinite(last.change).all():
        return "Its function is not finite at the starting value."
    return (
        f"No fixed point was found in {count:,} passes; the last would still move an unknown by "
        f"{np.abs(last.change).max():.3g}."
    )
