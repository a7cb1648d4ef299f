"""The coefficients of a model that is pooled over periods.

A term that met `C(period)` has a coefficient in each period that informs the model, and the others
have one for all. So there are no indicator columns, which would multiply the work by the periods.
"""

import itertools
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from eeq.base.arrays import Either, Namespace, namespace
from eeq.base.pytree import Frozen, Sum
from eeq.tables.grid_design import GridDesign
from eeq.tables.table import Table

# The design is whitened, so a direction with less than this share of the largest is empty.
EMPTY = 1e-12


class Predictor(Frozen):
    """The parameters are each period's own, and then those that are shared."""

    design: GridDesign
    rotation: Float[Either, "p p"]  # from one period's own and the shared, to the design's
    slot: Int[Either, " periods"]  # each period's position among those with their own
    slotted: Int[Either, " slots"]  # the positions of those periods
    # From the parameters that are solved for to all, where some coefficients are left out at 0.
    span: Float[Either, "all kept"] | None = None
    gone: tuple[int, ...] = eqx.field(static=True, default=())

    @staticmethod
    def of(
        design: GridDesign, informed: Bool[np.ndarray, " periods"], xp: Namespace
    ) -> "Predictor":
        by_period = np.array(design.by_period, bool)
        # A period's own parameters span the directions that leave the shared coefficients alone.
        rotation = xp.eye(len(by_period))
        if by_period.any() and not by_period.all():
            rotation = xp.linalg.qr(design.basis[~by_period].T, mode="complete")[0]
        return Predictor(
            design,
            xp.roll(rotation, by_period.sum(), axis=1),
            np.maximum(np.cumsum(informed) - 1, 0),
            np.flatnonzero(informed & by_period.any()),
        )

    @property
    def varying(self) -> Int[np.ndarray, " k"]:
        return np.flatnonzero(self.design.by_period)

    @property
    def shared(self) -> Int[np.ndarray, " p-k"]:
        return np.flatnonzero(~np.array(self.design.by_period, bool))

    @property
    def kept(self) -> Int[np.ndarray, " kept"]:
        size = len(self.slotted) * len(self.varying) + len(self.shared)
        return np.delete(np.arange(size), list(self.gone))

    def labels(self, period: str, periods: Float[np.ndarray, " periods"]) -> list[str]:
        """Of all the coefficients, with any that are left out."""
        names, cells = self.design.names, itertools.product(periods[self.slotted], self.varying)
        own = [f"C({period})[{t:.12g}]:{names[j]}".removesuffix(":Intercept") for t, j in cells]
        return own + [names[j] for j in self.shared]

    def basis(self) -> Float[Either, "kept kept"]:
        whole, k, count = self.design.basis @ self.rotation, len(self.varying), len(self.slotted)
        xp, own, shared = namespace(whole), whole[self.varying], whole[self.shared]
        top = [xp.kron(xp.eye(count), own[:, :k]), xp.tile(own[:, k:], (count, 1))]
        basis = xp.block([top, [xp.zeros((len(shared), count * k)), shared[:, k:]]])
        return basis if self.span is None else basis[self.kept] @ self.span

    def constant(
        self, levels: Float[Either, " periods"], overall: Either
    ) -> Float[Either, " kept"]:
        """Parameters for a predictor of about `levels` by period, or else `overall`."""
        # The intercept of a whitened design is still a column of ones.
        one, k = self.design.intercept @ self.rotation, len(self.varying)
        start = overall * one
        if k:
            own = levels[self.slotted][:, None] * one[None, :k]
            start = namespace(own).concatenate([own.ravel(), np.zeros(len(self.shared))])
        return start if self.span is None else start @ self.span

    def _split(self, params: Array) -> tuple[Array, Array]:
        params = params if self.span is None else self.span @ params
        shape = (len(self.slotted), len(self.varying))
        return params[: shape[0] * shape[1]].reshape(shape), params[shape[0] * shape[1] :]

    def by_period(self, params: Array | None) -> Float[Array, "periods p"]:
        """The design's parameters, a row for each period."""
        if params is None:
            return jnp.zeros((len(self.slot), len(self.design.names)))
        own, shared = self._split(params)
        parts = [own[self.slot]] if len(self.varying) else []
        parts.append(jnp.broadcast_to(shared[None, :], (len(self.slot), len(shared))))
        return jnp.concatenate(parts, axis=1) @ self.rotation.T

    def held(self, loss: Sum, params: Array, informed: Bool[Array, " periods"]) -> Sum:
        """The loss, with a penalty to keep still the parameters that no weighted row informs.

        They touch no fitted value, and a period's own coefficients are held at 0. This happens
        in a bootstrap replicate, whose terms are fixed.
        """
        idle = jnp.where(informed.any(), 0, jnp.sum(self._split(params)[1] ** 2))
        if len(self.varying):
            basis = self.design.basis[self.varying]
            basis = basis / jnp.linalg.norm(basis, axis=1)[:, None]
            own = self.by_period(params)[self.slotted] @ basis.T
            idle += jnp.sum(jnp.where(informed[self.slotted][:, None], 0, own) ** 2)
        # On the loss's scale, so that the units of the weights do not matter.
        penalty = idle * jax.lax.stop_gradient(jnp.where(loss.size > 0, loss.size, 1))
        return Sum(loss.total + penalty, loss.size + penalty)

    def without_aliases(
        self, table: Table, key: tuple[object, ...], cells: Either, *, any_term: bool
    ) -> "Predictor":
        """Leave out coefficients that the `cells` cannot tell from others, which changes no fit.

        Only that of a lag may go, in a period with no earlier row; unless `any_term` may. If that
        would not be enough, none goes, and the solver explains.
        """
        early = [t < self.design.reach[j] for t in self.slotted for j in self.varying]
        optional = np.array(early + [False] * len(self.shared), bool) | any_term
        if not optional.any():
            return self
        xp = table.xp

        def directions() -> tuple[Bool[Either, " all"], Float[Either, "all all"]]:
            values, vectors = xp.linalg.eigh(self._information(cells, xp))
            return values < EMPTY * values[-1], vectors

        def unit_basis() -> Float[Either, "all all"]:
            basis = self.basis()
            return basis / xp.linalg.norm(basis, axis=1)[:, None]

        gone = table.static((*key, "aliases"), lambda: _aliases(directions, unit_basis, optional))
        if not gone:
            return self
        if table.traced:
            table.require(directions()[0].sum() == len(gone), "Other terms are redundant.")
        span = xp.linalg.qr(unit_basis()[np.array(gone)].T, mode="complete")[0][:, len(gone) :]
        return self.replace(span=span, gone=gone)

    def _information(self, cells: Either, xp: Namespace) -> Float[Either, "all all"]:
        k, each = len(self.varying), np.eye(len(self.kept))
        shared, total = np.arange(len(self.slotted) * k, len(each)), xp.zeros(each.shape)
        for t, slot in enumerate(self.slot):
            x = self.design.matrix(t) * cells[t][:, None]
            spread = self.rotation @ each[np.concatenate([slot * k + np.arange(k), shared])]
            total = total + spread.T @ (x.T @ x) @ spread
        return total


def _aliases(
    directions: Callable[[], tuple[np.ndarray, np.ndarray]],
    unit_basis: Callable[[], np.ndarray],
    optional: Bool[np.ndarray, " all"],
) -> tuple[int, ...]:
    """The last of the `optional` coefficients that, held at 0, leave no direction empty."""
    (empty, vectors), basis = directions(), unit_basis()
    gone: list[int] = []
    for j in np.flatnonzero(optional)[::-1].tolist():
        if len(gone) == empty.sum():
            break
        if np.linalg.matrix_rank(basis[[*gone, j]] @ vectors[:, empty], tol=1e-6) > len(gone):
            gone.append(j)
    return tuple(sorted(gone)) if len(gone) == empty.sum() else ()
