"""A smooth, increasing bend of log time, which makes a Weibull law a flexible one.

Its slope runs straight from knot to knot, and is constant beyond them. So it has a closed inverse,
and the law has a continuous density and can be drawn from, whatever the parameters.
"""

import math

import jax.numpy as jnp
from jaxtyping import Array, Float

from eeq.extend import ByRow, Frozen

KNOTS = 6

LogTimes = Float[Array, "*times"]


class Warp(Frozen):
    knots: Float[Array, " knots"]
    slopes: Float[Array, " knots"]

    @staticmethod
    def of(knots: Float[Array, " knots"], bends: Float[Array, " knots-1"]) -> "Warp":
        """Each bend is the change in log slope from one knot to the next. Without any, w(u) = u."""
        levels = jnp.cumsum(jnp.pad(bends, (1, 0)))
        # A secant may carry one knot past the next.
        return Warp(jnp.sort(knots), jnp.exp(levels - levels.mean()))

    @property
    def heights(self) -> Float[Array, " knots"]:
        """The values at the knots, which keep the knots' mean."""
        rises = jnp.diff(self.knots) * (self.slopes[1:] + self.slopes[:-1]) / 2
        heights = jnp.cumsum(jnp.pad(rises, (1, 0)))
        return heights - heights.mean() + self.knots.mean()

    def at(self, u: LogTimes) -> tuple[LogTimes, LogTimes]:
        """The value and the slope."""
        spans, slopes, curvatures, outside = self._pieces(u, self.knots, self.slopes)
        rise = (spans * (slopes + curvatures * spans / 2)).sum(axis=0)
        return self.heights[0] + rise + outside, self.slopes[0] + (curvatures * spans).sum(axis=0)

    def inverse(self, w: LogTimes) -> LogTimes:
        rises, slopes, curvatures, outside = self._pieces(w, self.heights, 1 / self.slopes)
        spans = 2 * rises / (slopes + jnp.sqrt(slopes**2 + 2 * curvatures * rises))
        return self.knots[0] + spans.sum(axis=0) + outside

    def _pieces(
        self, x: LogTimes, edges: Float[Array, " knots"], rates: Float[Array, " knots"]
    ) -> tuple[Array, Array, Array, LogTimes]:
        """By piece: how much of it is below x, its first slope and its curvature. Then the change
        beyond the outer edges, at the outer `rates`."""
        curvatures = jnp.diff(self.slopes) / jnp.diff(self.knots)
        table = jnp.stack([edges[:-1], edges[1:], self.slopes[:-1], curvatures])
        low, high, slopes, curvatures = table.reshape(table.shape + (1,) * x.ndim)
        below, above = jnp.minimum(x - edges[0], 0), jnp.maximum(x - edges[-1], 0)
        outside = rates[0] * below + rates[-1] * above
        return jnp.clip(x[None], low, high) - low, slopes, curvatures, outside


def knots_of(values: ByRow, weights: ByRow) -> Float[Array, " knots"]:
    """The expected order statistics of `KNOTS` draws from the weighted values.

    They spread like quantiles, but are smooth in the weights, and stay apart on tied values.
    """
    order = jnp.argsort(values)
    below = jnp.cumsum(weights[order])[:-1] / weights.sum()
    chances = [math.comb(KNOTS, k) * below**k * (1 - below) ** (KNOTS - k) for k in range(KNOTS)]
    # The k-th least draw is past a gap between values if fewer than k draws are below it.
    return values[order[0]] + jnp.cumsum(jnp.stack(chances) @ jnp.diff(values[order]))
