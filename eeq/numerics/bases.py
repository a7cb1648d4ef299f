"""Sample quantiles, splines and orthogonal polynomials, for traced data.

`counts` says how many times each value is in the sample, which may be none. The bases are those of
formulaic, which ordinary fits use.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from eeq.base.arrays import ByRow, Scalar

Knots = Float[Array, " knots"]
Basis = Float[Array, "n columns"]


def mean(x: ByRow, counts: ByRow, less: float = 0) -> Scalar:
    """The sum over the sample's size, `less` some degrees of freedom."""
    # XLA would multiply by a constant's reciprocal, and a mean of exactly 2 must equal 2.
    return jnp.where(counts > 0, x * counts, 0).sum() / _exact(counts.sum() - less)


def quantiles(x: ByRow, counts: ByRow, q: ArrayLike) -> Float[Array, "..."]:
    """NumPy's linear quantiles."""
    x, counts = jax.lax.sort((x, counts), num_keys=1, is_stable=False)
    so_far = jnp.cumsum(counts)
    place = _exact((so_far[-1] - 1) * jnp.asarray(q))
    low, high = (
        x[jnp.searchsorted(so_far, rank, side="right", method="compare_all")]
        for rank in (jnp.floor(place), jnp.ceil(place))
    )
    return low + (high - low) * (place - jnp.floor(place))


def distinct(x: ByRow, counts: ByRow) -> tuple[ByRow, ByRow]:
    """The sample with each value once, as values and counts."""
    x = jnp.sort(jnp.where(counts > 0, x, jnp.inf))
    return x, 1.0 * ((x != jnp.roll(x, 1)).at[0].set(True) & (x < jnp.inf))


def b_splines(x: ByRow, knots: Knots, degree: int) -> Basis:
    """By the Cox-de Boor recursion. The pieces at the two boundary knots are continued outward."""
    piece = degree + jnp.sum(x[:, None] >= knots[None, 1:-1], axis=1)
    t = jnp.pad(knots, degree, mode="edge")
    basis = 1.0 * (piece[:, None] == np.arange(len(t) - 1)[None, :])
    for d in range(1, degree + 1):
        span = (t[d:] - t[:-d])[None, :]
        rise = jnp.where(span > 0, (x[:, None] - t[None, :-d]) / jnp.where(span > 0, span, 1), 0)
        basis = rise[:, :-1] * basis[:, :-1] + (1 - rise[:, 1:]) * basis[:, 1:]
    return basis


def cubic_splines(x: ByRow, knots: Knots, *, cyclic: bool) -> Basis:
    """The natural or periodic cubic splines that are 1 at one knot, and 0 at the others."""
    pieces, width = len(knots) - 1, jnp.diff(knots)
    unit = np.eye(pieces if cyclic else pieces + 1)
    left, right = unit[:pieces], np.roll(unit, -1, axis=0)[:pieces]
    # The slope is continuous at each knot, which fixes the second derivatives there.
    bends = (
        (left + right).T @ (width[:, None] * (left + right))
        + left.T @ (width[:, None] * left)
        + right.T @ (width[:, None] * right)
    ) / 6
    kinks = -(right - left).T @ ((right - left) / width[:, None])
    if cyclic:
        x = knots[0] + (x - knots[0]) % (knots[-1] - knots[0])
        curvature = jnp.linalg.solve(bends, kinks)
    elif pieces > 1:
        curvature = jnp.pad(jnp.linalg.solve(bends[1:-1, 1:-1], kinks[1:-1]), ((1, 1), (0, 0)))
    else:
        curvature = jnp.zeros((2, 2))
    piece = jnp.sum(x[:, None] > knots[None, 1:-1], axis=1)
    h = width[piece]
    along = (x - knots[piece]) / h

    def end(share: ByRow, which: np.ndarray) -> Basis:
        # Beyond a boundary knot, the spline is a line.
        cubic = h**2 * (jnp.maximum(share, 0) ** 3 - share) / 6
        own, bent = jnp.asarray(which)[piece], (which @ curvature)[piece]
        return share[:, None] * own + cubic[:, None] * bent

    return end(1 - along, left) + end(along, right)


def orthogonal_to(vector: Float[Array, " k"]) -> Float[Array, "k k-1"]:
    """The other columns of the Householder reflection with which LAPACK's QR begins."""
    v = vector.at[0].add(jnp.copysign(jnp.linalg.norm(vector), vector[0]))
    return (jnp.eye(len(v)) - 2 * jnp.outer(v, v) / (v @ v))[:, 1:]


def recurrence(x: ByRow, counts: ByRow, degree: int) -> list[tuple[Scalar, Scalar]]:
    """The centre and the squared norm of each monic polynomial that is orthogonal on the sample."""
    found: list[tuple[Scalar, Scalar]] = []
    for _ in range(degree + 1):
        mass = jnp.where(counts > 0, counts * _monic(x, found)[-1] ** 2, 0)
        found.append((mass @ x / mass.sum(), mass.sum()))
    return found


def polynomials(x: ByRow, terms: list[tuple[Scalar, Scalar]]) -> Basis:
    """The orthonormal polynomials of a `recurrence`, but for the constant."""
    pairs = zip(_monic(x, terms[:-1]), terms, strict=True)
    return jnp.stack([values / jnp.sqrt(norm) for values, (_, norm) in pairs][1:], axis=1)


def _monic(x: ByRow, terms: list[tuple[Scalar, Scalar]]) -> list[ByRow]:
    found = [jnp.ones_like(x)]
    for k, (centre, norm) in enumerate(terms):
        found.append((x - centre) * found[-1] - (norm / terms[k - 1][1] * found[-2] if k else 0))
    return found


def _exact(value: ArrayLike) -> Array:
    """Rounded as it stands, and not merged into the operations that follow."""
    return jax.lax.optimization_barrier(jnp.asarray(value))
