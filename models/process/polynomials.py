"""Polynomials in a row's relative hazards, each scaled to [0, 1], and the points that fix them."""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Array, Bool, Float, Int, PyTree

from eeq.base.arrays import ByRow, Either

# The degree, by the number of relative hazards in a process.
DEGREES = {0: 0, 1: 10, 2: 8, 3: 6, 4: 5}

# Which of those hazards one polynomial reads.
Used = tuple[int, ...]


@functools.cache
def _powers(dimensions: int, used: Used) -> Int[np.ndarray, "terms dimensions"]:
    degree = DEGREES[dimensions]
    ranges = (range(degree + 1 if d in used else 1) for d in range(dimensions))
    found = [each for each in itertools.product(*ranges) if sum(each) <= degree]
    return np.array(found, int).reshape(len(found), dimensions)


def basis(x: Float[Either, "dimensions n"], used: Used) -> Float[Either, "terms n"]:
    """Products of Chebyshev's polynomials."""
    xp, powers = x.__array_namespace__(), _powers(len(x), used)
    series = [xp.ones_like(x), 2 * x - 1]
    while len(series) <= DEGREES[len(x)]:
        series.append(2 * series[1] * series[-1] - series[-2])
    table = xp.stack(series, axis=1)
    return math.prod((table[d][powers[:, d]] for d in used), start=xp.ones((1, x.shape[1])))


@functools.cache
def nodes(dimensions: int, used: Used) -> Float[np.ndarray, "dimensions nodes"]:
    """As many points as the polynomial has terms, picked by pivoting to interpolate stably."""
    line = (1 + np.cos(np.linspace(0, np.pi, DEGREES[dimensions] + 1))) / 2
    points = list(itertools.product(*(line if d in used else [0.5] for d in range(dimensions))))
    grid = np.array(points).reshape(len(points), dimensions).T
    terms = basis(grid, used)
    return grid[:, np.sort(scipy.linalg.qr(terms, mode="r", pivoting=True)[1][: len(terms)])]


@functools.cache
def fitter(dimensions: int, at: Used, used: Used) -> Float[np.ndarray, "nodes terms"]:
    """From values at the nodes for `at` to the coefficients of a polynomial in `used`."""
    return np.linalg.pinv(basis(nodes(dimensions, at), used))


@functools.cache
def _slopes(dimensions: int, used: Used) -> Float[np.ndarray, "used terms terms"]:
    """From a polynomial's coefficients to those of its derivatives."""
    powers, size = _powers(dimensions, used), DEGREES[dimensions] + 1
    single = np.zeros((size, size))
    single[:, :-1] = 2 * np.polynomial.chebyshev.chebder(np.eye(size), axis=1)
    same = powers[:, None] == powers[None, :]
    found = [
        single[np.ix_(powers[:, d], powers[:, d])] * np.delete(same, d, axis=2).all(axis=2)
        for d in used
    ]
    return np.reshape(found, (len(used), *same.shape[:2]))


class TermsAt(NamedTuple):
    """Each row's terms under its own group, and 0 under the others."""

    terms: Float[Array, "groups*terms n"]
    turned: Float[Array, "n groups*terms"]  # a product that had to turn it would take twice as long

    @staticmethod
    def of(
        x: Float[Array, "dimensions n"], used: Used, belongs: Bool[Array, "groups n"]
    ) -> "TermsAt":
        terms = (belongs[:, None, :] * basis(x, used)[None]).reshape(-1, x.shape[1])
        return TermsAt(terms, terms.T)


def evaluated(
    used: Used, coefficients: Float[Array, "k groups terms"], x: Sequence[ByRow], at: TermsAt
) -> list[ByRow]:
    return list(jnp.unstack(coefficients.reshape(len(coefficients), -1) @ at.terms))


# Its derivative in x does not pass through the basis, which a reverse pass would fill at each step.
to_first_order = jax.custom_jvp(evaluated, nondiff_argnums=(0,))


@to_first_order.defjvp
def _changes(used: Used, given: PyTree, by: PyTree) -> tuple[list[ByRow], list[ByRow]]:
    (coefficients, x, at), count = given, len(given[0])
    maps = np.concatenate([np.eye(coefficients.shape[-1])[None], _slopes(len(x), used)])
    found = evaluated(used, (coefficients[None] @ maps[:, None]).reshape(-1, len(at.terms)), x, at)
    changes = list(jnp.unstack(jnp.inner(by[0].reshape(count, -1), at.turned)))
    for index, slope in enumerate(found[count:]):
        changes[index % count] += slope * by[1][used[index // count]]
    return found[:count], changes
