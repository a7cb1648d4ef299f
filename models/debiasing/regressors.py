"""Riesz regression: learn α by minimising Σ w α(x)² - 2 L(α), from L's slopes alone."""

import dataclasses
import itertools
import statistics
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from eeq.models import network
from eeq.models.network import Forward, Network

Points = Float[np.ndarray, "*points features"]

# Penalties to try, from the largest, in rows over the root of their number. The basis has a
# variance of about 1. With less than the last, a few rows in the tails can make α wild.
PENALTIES = 16 * np.logspace(8, 0, 33)
# The penalty is this many steps below the best, so a tenth of it. Shrinking α biases the estimate,
# while noise in α averages out.
UNDERSMOOTHING = 4
# Bumps along each feature; bumps in all features at once; the most features that get products.
KNOTS, CENTRES, PAIRED = 6, 60, 16
# A feature that is more skewed than this is replaced by its normal scores, through these points.
SKEWNESS, SCORES = 1.5, np.linspace(-3, 3, 25)
SHARES = [statistics.NormalDist().cdf(score) for score in SCORES]
# With overlap, what lies beyond the last row stands for fewer rows than this.
FEW_ROWS = 20
# The basis is evaluated on about this many rows at a time, to bound memory.
PIECE = 8192


class Functional(NamedTuple):
    """L(h) = Σ slopes · h(x), for several L's. Its first setting is the data as they are."""

    x: Float[np.ndarray, "settings rows features"]
    slopes: Float[np.ndarray, "settings rows outputs"]
    weights: Float[np.ndarray, " rows"]  # 0 outside the rows that the regression is fitted on

    def outside(self, splits: Bool[np.ndarray, " features"]) -> Float[np.ndarray, " features"]:
        """The share of the slopes that lies beyond each feature's range in the rows of a stratum.

        It is 0 where that is no more than a few rows could stand for.
        """
        sizes, shares = np.abs(self.slopes), np.zeros(len(splits))
        sizes = sizes / np.maximum(sizes.sum(axis=(0, 1)), 1e-300)
        for values in np.unique(self.x[sizes.any(axis=2)][:, splits], axis=0):
            inside = _inside(self.x, splits, values)
            seen, x, own = self.x[0, inside[0] & (self.weights > 0)], self.x[inside], sizes[inside]
            low, high = seen.min(axis=0, initial=np.inf), seen.max(axis=0, initial=-np.inf)
            for beyond in ((x < low - 1e-9).T @ own, (x > high + 1e-9).T @ own):
                unlikely = beyond * max(len(seen), FEW_ROWS + 1) > FEW_ROWS * own.sum(axis=0)
                shares = np.maximum(shares, (beyond * unlikely).max(axis=1))
        return shares


class NoOverlap(Exception):
    """L reads a stratum that holds no row."""


@dataclasses.dataclass(frozen=True)
class Basis:
    """Linear terms, bumps along each feature, products of pairs, and bumps in all features.

    It is constant beyond the range of the rows and of the points that L reads, so that an outlier
    in another fold gets no wild α.
    """

    low: np.ndarray
    high: np.ndarray
    skewed: Mapping[int, np.ndarray]  # the quantiles of each feature that goes by normal scores
    centre: np.ndarray
    spread: np.ndarray  # infinite for a feature that does not vary
    knots: Sequence[tuple[int, np.ndarray, float]]  # a feature, its knots, and their width
    centres: np.ndarray
    shifts: Sequence[np.ndarray] = ()  # for each kind of term
    sizes: Sequence[float] = ()

    @staticmethod
    def of(x: Points, weights: Float[np.ndarray, " rows"], read: Points, seed: int) -> "Basis":
        every = np.concatenate([x, read])
        low, high = every.min(axis=0), every.max(axis=0)
        skewed = {j: np.quantile(v, SHARES) for j, v in enumerate(every.T) if _is_skewed(v)}
        given, x = x, _scored(x, skewed)
        centre = np.average(x, axis=0, weights=weights)
        spread = np.sqrt(np.average((x - centre) ** 2, axis=0, weights=weights))
        spread = np.where(np.ptp(x, axis=0) > 0, spread, np.inf)
        chosen = np.random.default_rng(seed).permutation(len(x))[:PIECE]
        z = ((x[chosen] - centre) / spread)[:, np.isfinite(spread)]
        knots = []
        for j, column in enumerate(z.T):
            places = np.unique(np.quantile(column, np.linspace(0.02, 0.98, KNOTS)))
            if len(places) > 2:
                knots.append((j, places, np.ptp(places) / (len(places) - 1)))
        distinct = np.unique(z[: 4 * CENTRES], axis=0, return_index=True)[1]
        centres = z[np.sort(distinct)[:CENTRES]]
        basis = Basis(low, high, skewed, centre, spread, knots, centres)
        kinds = basis._kinds(given[chosen])
        sizes = [np.sqrt(each.var(axis=0).sum()) or 1.0 for each in kinds]
        sizes[1:] = [2 * size for size in sizes[1:]]  # curves are penalised more than lines
        return dataclasses.replace(basis, shifts=[each.mean(axis=0) for each in kinds], sizes=sizes)

    def _kinds(self, x: Points) -> list[np.ndarray]:
        x = _scored(np.clip(x, self.low, self.high), self.skewed)
        z = ((x - self.centre) / self.spread)[:, np.isfinite(self.spread)]
        count = z.shape[1]
        bumps = [np.exp(-(((z[:, [j]] - at) / width) ** 2) / 2) for j, at, width in self.knots]
        first, second = np.triu_indices(count if count <= PAIRED else 0, 1)
        squares = (z**2).sum(axis=1)[:, None] - 2 * z @ self.centres.T + (self.centres**2).sum(1)
        kinds = [z, np.hstack([z[:, :0], *bumps]), z[:, first] * z[:, second]]
        return [*kinds, np.exp(-squares / max(count, 1))]

    def __call__(self, x: Points) -> Float[np.ndarray, "points terms"]:
        """The first term is a constant, so large that no penalty reaches it."""
        kinds = zip(self._kinds(x), self.shifts, self.sizes, strict=True)
        return np.hstack([np.full((len(x), 1), 1e4), *((k - a) / b for k, a, b in kinds)])


def _is_skewed(column: np.ndarray) -> bool:
    centred = column - column.mean()
    lopsided = abs(np.mean(centred**3)) > SKEWNESS * np.mean(centred**2) ** 1.5
    return bool(lopsided) and len(np.unique(column)) > KNOTS


def _scored(x: Points, skewed: Mapping[int, np.ndarray]) -> Points:
    """The features, with normal scores for the skewed ones. Tied quantiles share a score."""
    x = np.array(x, float)
    for j, quantiles in skewed.items():
        places, tied = np.unique(quantiles, return_inverse=True)
        x[:, j] = np.interp(x[:, j], places, np.bincount(tied, SCORES) / np.bincount(tied))
    return x


@dataclasses.dataclass(frozen=True)
class PenalisedBasis:
    """A ridge solution within each stratum that L reads; α is 0 in the others."""

    splits: Bool[np.ndarray, " features"]  # the features that define the strata
    strata: Sequence[tuple[np.ndarray, Basis, np.ndarray]]  # their values, a basis, coefficients
    outputs: int

    @staticmethod
    def fit(functional: Functional, splits: np.ndarray, seed: int) -> "PenalisedBasis":
        x, slopes, weights = functional
        read, strata = slopes.any(axis=2), []
        for values in np.unique(x[read][:, splits], axis=0):
            inside = _inside(x, splits, values)
            own = weights * inside[0]
            if not own.any():
                raise NoOverlap
            basis = Basis.of(x[0, own > 0], own[own > 0], x[inside & read], seed)
            part = Functional(x, slopes * inside[:, :, None], own)
            strata.append((values, basis, _ridge(basis, part)))
        return PenalisedBasis(splits, strata, slopes.shape[2])

    def __call__(self, x: Points) -> Float[np.ndarray, "points outputs"]:
        alpha = np.zeros((len(x), self.outputs))
        for values, basis, coefficients in self.strata:
            rows = np.flatnonzero(_inside(x, self.splits, values))
            for first in range(0, len(rows), PIECE):
                piece = rows[first : first + PIECE]
                alpha[piece] = basis(x[piece]) @ coefficients
        return alpha


def _inside(x: Points, splits: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.isclose(x[..., splits], values, rtol=1e-12, atol=1e-12).all(axis=-1)


def _pieces(basis: Basis, functional: Functional) -> Iterator[tuple[np.ndarray, ...]]:
    """For some rows at a time: their weights, their terms, and their parts of each L(terms)."""
    x, slopes, weights = functional
    rows = np.flatnonzero((weights > 0) | slopes.any(axis=(0, 2)))
    for piece in np.array_split(rows, -(-len(rows) * slopes.shape[2] // PIECE)):
        terms = basis(x[0, piece])
        parts = np.zeros((slopes.shape[2], *terms.shape))
        for points, each in zip(x[:, piece], slopes[:, piece], strict=True):
            if each.any():
                parts += each.T[:, :, None] * basis(points)
        yield weights[piece], terms, parts


def _ridge(basis: Basis, functional: Functional) -> Float[np.ndarray, "terms outputs"]:
    """Each output's penalty is chosen by the Riesz loss of each row when it is left out."""
    pieces = list(itertools.islice(_pieces(basis, functional), 2))

    def again() -> Iterator[tuple[np.ndarray, ...]]:
        return iter(pieces) if len(pieces) == 1 else _pieces(basis, functional)

    sums = [((terms.T * weights) @ terms, parts.sum(axis=1)) for weights, terms, parts in again()]
    gram, totals = (np.sum(each, axis=0) for each in zip(*sums, strict=True))
    values, axes = np.linalg.eigh(gram)
    total = functional.weights.sum()
    count = total**2 / (functional.weights**2).sum()
    inverses = 1 / (np.maximum(values, 0)[:, None] + PENALTIES * total / count**1.5)
    solutions = (totals @ axes)[:, :, None] * inverses  # outputs, axes, penalties
    losses = np.zeros((len(totals), len(PENALTIES)))
    for weights, terms, parts in again():
        w, b, m = weights[:, None], terms @ axes, parts @ axes
        cross = (m * b) @ inverses
        # Sherman and Morrison's formula takes each row out of the solution.
        alpha = (b @ solutions - cross) / (1 - w * (b**2 @ inverses))
        read = m @ solutions - m**2 @ inverses + w * cross * alpha
        losses += (w * alpha**2 - 2 * read).sum(axis=1)
    best = np.minimum(losses.argmin(axis=1) + UNDERSMOOTHING, len(PENALTIES) - 1)
    return axes @ solutions[np.arange(len(best)), :, best].T


@dataclasses.dataclass(frozen=True)
class RieszNetwork:
    """A network with an output for each L."""

    module: PyTree
    centre: np.ndarray
    spread: np.ndarray
    sizes: np.ndarray  # of the outputs

    @staticmethod
    def fit(functional: Functional, settings: Network) -> "RieszNetwork":
        x, slopes, weights = functional
        seen = x[0, weights > 0]
        centre, spread = seen.mean(axis=0), np.where(np.ptp(seen, axis=0), seen.std(axis=0), 1)
        sizes = np.abs(slopes).sum(axis=(0, 1)) / weights.sum()
        scaled = slopes / np.where(sizes > 0, sizes, 1) / weights.mean()
        columns = [((x - centre) / spread).swapaxes(0, 1), scaled.swapaxes(0, 1)]
        columns.append(weights / weights.mean())
        module = network.minimise(settings, _riesz_loss, columns, len(sizes))
        return RieszNetwork(module, centre, spread, sizes)

    def __call__(self, x: Points) -> Float[np.ndarray, "points outputs"]:
        return network.evaluate(self.module, (x - self.centre) / self.spread) * self.sizes


def _riesz_loss(forward: Forward, x: Array, slopes: Array, weights: Array) -> Array:
    alpha = forward(x.reshape(-1, x.shape[2])).reshape(slopes.shape)
    return jnp.mean(weights * (alpha[:, 0] ** 2).sum(axis=1) - 2 * (slopes * alpha).sum((1, 2)))
