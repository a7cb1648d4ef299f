"""Lay rows out in tiles, so that those which take the same steps take them together."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PyTree

from eeq.base.arrays import Codes, Mask
from eeq.models.process import scan
from eeq.models.process.moment import State
from eeq.numerics.permutation import take


class Seats(NamedTuple):
    """Tiles of rows. Each stretch has its stand-ins, and then the real rows that leave in it."""

    stretch: Int[Array, " tiles"]  # past the last, for the tiles that are left over
    who: Int[Array, "tiles seats"]  # among the stand-ins and then the real rows
    of_stand_ins: Int[Array, "stretches stand_ins"]
    of_rows: Codes

    @staticmethod
    def of(own: Codes, order: Codes, live: Mask, stand_ins: int, shape: Sequence[int]) -> "Seats":
        """`order` sorts the rows by their `own` stretch, and those of no `live` one get no seat.

        `shape` is the number that the tiles are a multiple of, and the size of each.
        """
        (multiple, size), count, n = shape, len(live), len(own)
        most = (n + count * (stand_ins + size - 1)) // size
        most += -most % multiple
        own = jnp.where((own >= 0) & live[own], own, count)
        members = jnp.bincount(own, length=count)
        tiles = live * -(-(members + stand_ins) // size)
        ends = scan.so_far(tiles)
        start, seated = (ends - tiles) * size, scan.so_far(own[order] < count) - 1
        rank = jnp.zeros(n, int).at[order].set(seated, unique_indices=True)
        offset = jnp.append(start + stand_ins + members - scan.so_far(members), most * size + 1)
        of_rows = offset[own] + rank
        stretch = scan.so_far(jnp.bincount(ends, length=most))
        who = jnp.arange(most * size) - jnp.repeat(start[jnp.minimum(stretch, count - 1)], size)
        who = jnp.minimum(who, stand_ins - 1).clip(0)
        who = who.at[of_rows].set(stand_ins + jnp.arange(n), mode="drop")
        of_stand_ins = start[:, None] + jnp.arange(stand_ins)[None, :]
        return Seats(stretch, who.reshape(most, size).astype(np.int32), of_stand_ins, of_rows)

    def taken(self, stand_ins: PyTree, rows: PyTree) -> PyTree:
        return jax.tree.map(lambda *each: take(jnp.concatenate(each), self.who), stand_ins, rows)

    def read(self, found: State) -> tuple[State, State]:
        """From values by seat, those of the stand-ins and of the real rows."""

        def at(seats: Array) -> State:
            return [each.ravel().at[seats].get(mode="fill", fill_value=0) for each in found]

        return at(self.of_stand_ins), at(self.of_rows)
