"""Take rows through time a block at once, where that is accurate.

Rows whose hazards are too great for the polynomials are left to the exact scan. So are all rows,
unless the two ways agree on a sample of them.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from eeq.base.arrays import Mask
from eeq.models.process import scan
from eeq.models.process.cover import Cover, Scheme
from eeq.models.process.interpolation import Interpolation
from eeq.models.process.scan import Sought, Task

# The relative error that the sample may show.
TOLERANCE = 1e-9
SAMPLE = 32


class ByBlocks(NamedTuple):
    """One task, cut into blocks. Its methods take that task, or one that differs by tangents."""

    scheme: Scheme
    cover: Cover
    places: Int[Array, " horizons"]
    sample: Int[Array, " sample"]
    expected: Float[Array, "horizons sample"]  # by the exact scan

    @staticmethod
    def of(scheme: Scheme, task: Task) -> "ByBlocks":
        task = jax.lax.stop_gradient(task)
        cover = Cover.of(scheme, task)
        sample = _sample(scheme, task, cover.served)
        some = task._replace(rows=task.rows.take(sample))
        expected = scan.exact(scheme.term, some, Sought.all_of(task))
        return ByBlocks(scheme, cover, task.places, sample, expected)

    def quick(self, task: Task, wanted: Sought) -> Float[Array, "k n"]:
        """The term at the horizons, for the rows that the cover serves."""
        rows = task.rows.only(self.cover.served)
        return Interpolation(self.scheme, task._replace(rows=rows), wanted, self.cover).run()

    def confirmed(self, wanted: Sought, quick: Float[Array, "k n"]) -> Mask:
        """The rows that are served: none, unless the sample agrees with the exact scan."""
        expected = self.expected[wanted.horizons]
        size = jnp.abs(expected) + jnp.abs(expected).mean(axis=1, keepdims=True)
        agrees = jnp.abs(quick[:, self.sample] - expected) <= TOLERANCE * size
        return self.cover.served & jnp.all(
            agrees | (self.places[wanted.horizons, None] > wanted.end)
        )

    def slow(self, task: Task, wanted: Sought, served: Mask) -> Float[Array, "k n"]:
        """The term for the other rows, and 0 for those."""

        def run() -> Array:
            return jnp.where(
                served[None, :], 0, scan.exact(self.scheme.term, task, wanted, ~served)
            )

        nothing = jnp.zeros((len(wanted.horizons), len(served)))
        return jax.lax.cond(served.all(), lambda: nothing, run)


def _sample(scheme: Scheme, task: Task, served: Mask) -> Int[Array, " sample"]:
    """The served rows with the greatest and least hazards, and others spread through the data."""
    ratios = scheme.ratios(task.rows)
    extremes = jnp.where(served[None, :], jnp.concatenate([ratios, -ratios]), -jnp.inf).argmax(1)
    count = SAMPLE - len(extremes)
    ranks = jnp.arange(count) * served.sum() // count + 1
    spread = jnp.searchsorted(scan.so_far(served), ranks)
    return jnp.concatenate([extremes, jnp.minimum(spread, len(served) - 1)])
