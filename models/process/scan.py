"""Take rows through time, step by step, with no rows × times array.

Rows go in chunks and times in blocks. A reverse pass keeps one chunk's state at the start of each
block, and recomputes the rest.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from eeq.base.arrays import Mask
from eeq.models.process.moment import Moment, RowData, State, Timed
from eeq.models.process.terms import Expr, carried
from eeq.numerics.loops import Loop, reverse_loop
from eeq.numerics.running_sum import running_sum

# A chunk's values at one time should fit in a processor's cache.
ROWS = 4096
# The chunk for the few rows that blocks of time cannot serve.
FEW_ROWS = 256

T = TypeVar("T")


class Task(NamedTuple):
    """The arrays behind a term."""

    rows: RowData
    shared: Sequence[Array]
    grid: Timed  # the event times and horizons in order, and then infinity
    places: Int[Array, " horizons"]  # in the grid


class Sought(NamedTuple):
    horizons: Int[Array, " k"]  # positions among the task's
    end: Int[Array, ""]  # the place at which work may stop; later horizons get meaningless values
    loop: Loop  # which settles the derivatives that they have

    @staticmethod
    def all_of(task: Task, loop: Loop = reverse_loop) -> "Sought":
        return Sought(jnp.arange(len(task.places)), task.places.max(), loop)


class Blocks(NamedTuple):
    """The grid, cut so that each horizon opens a block."""

    first: Int[Array, " blocks"]
    length: Int[Array, " blocks"]
    longest: int

    @staticmethod
    def of(task: Task, opens: Bool[Array, " times"], most: int, longest: int) -> "Blocks":
        """`opens` has at most `most` true values, which are at most `longest` apart."""
        end, size = task.places.max(), len(opens)
        opens = opens.at[0].set(True).at[task.places].set(True) & (jnp.arange(size) <= end)
        first = packed(jnp.arange(size), opens, most + len(task.places), size)
        return Blocks(first, jnp.diff(jnp.minimum(first, end), append=end), longest)

    def places(self, size: int) -> Int[Array, "blocks steps"]:
        """Of each block's times; past the grid's end for padding."""
        steps = jnp.arange(self.longest)[None, :]
        return jnp.where(steps < self.length[:, None], self.first[:, None] + steps, size)


def so_far(values: Array) -> Array:
    """Cumulative sums, which compile and run faster than `jnp.cumsum`'s."""
    return running_sum(values + 0, jnp.zeros(len(values), bool))


def packed(values: Array, kept: Mask, size: int, fill: float) -> Array:
    """The values that are `kept`, and then `fill`."""
    place = jnp.where(kept, so_far(kept) - 1, size)
    return jnp.full(size, fill, values.dtype).at[place].set(values, mode="drop")


def origin(terms: Sequence[Expr], rows: RowData, shared: Sequence[Array], like: Timed) -> State:
    nothing = jax.tree.map(lambda x: jnp.zeros(x.shape[1:]), like.jumps)
    start = Timed(jnp.full(like.time.shape[1:], -jnp.inf), nothing)
    return Moment(rows, shared, start, None).values(terms, before=True)


def advance(
    loop: Loop,
    terms: Sequence[Expr],
    task: Task,
    rows: RowData,
    state: State,
    times: Timed,
    count: Array,
) -> State:
    """The carried `terms` after the first `count` of the times."""

    def step(state: State, now: Timed) -> State:
        return Moment(rows, task.shared, now, dict(zip(terms, state, strict=True))).values(terms)

    return loop(step, state, times, count)[0]


def through(
    term: Expr,
    task: Task,
    rows: RowData,
    wanted: Sought,
    blocks: Blocks,
    cross: Callable[[State, PyTree], State],
    inputs: PyTree,
) -> Float[Array, "k rows"]:
    """The term at the horizons, given how to `cross` a block from its part of `inputs`."""
    terms, places = carried([term]), task.places[wanted.horizons]
    states: State = []
    if terms:
        start = origin(terms, rows, task.shared, task.grid)
        count = (blocks.first < wanted.end).sum()
        last, earlier = wanted.loop(cross, start, inputs, count)
        if len(places) == 1:
            states = [each[None] for each in last]
        else:
            marks = (blocks.first[None, :] < places[:, None]).sum(axis=1).clip(max=count)
            states = [each[marks] for each in earlier]

    # A horizon is a step apart, so that a value there is not spoilt by what follows it.
    def read(now: Timed, state: State) -> Array:
        moment = Moment(rows, task.shared, now, dict(zip(terms, state, strict=True)))
        return moment.values([term])[0]

    return jax.vmap(read)(task.grid.take(places), states)


def where_needed(fn: Callable[..., T], needed: Mask, *chunks: PyTree) -> T:
    """`fn` of each chunk that is `needed`, and zeros for the rest."""
    run = jax.jit(jax.checkpoint(fn, prevent_cse=False))

    def one(each: tuple[Array, PyTree]) -> T:
        zeros = jax.tree.map(jnp.zeros_like, run.eval_shape(*each[1]))
        return jax.lax.cond(each[0], run, lambda *_: zeros, *each[1])

    return jax.lax.map(one, (needed, chunks))


def by_chunks(fn: Callable[[T], Float[Array, "k rows"]], rows: T, most: int) -> Float[Array, "k n"]:
    n = len(jax.tree.leaves(rows)[0])
    if n <= most:
        return fn(rows)
    count = -(-n // most)

    # There is always a spare row, so that padding the data changes no more than the sizes.
    def cut(x: Array) -> Array:
        return jnp.concatenate([x, jnp.broadcast_to(x[-1:], count - n % count)]).reshape(count, -1)

    chunks = jax.tree.map(cut, rows)
    found = jax.lax.map(jax.checkpoint(fn, prevent_cse=False), chunks)
    return found.swapaxes(0, 1).reshape(found.shape[1], -1)[:, :n]


def exact(term: Expr, task: Task, wanted: Sought, only: Mask | None = None) -> Float[Array, "k n"]:
    """The term in each row at the horizons. With `only`, other rows may get 0."""
    terms, size = carried([term]), len(task.grid.time)
    longest = math.isqrt(size) // 2 + 1
    blocks = Blocks.of(task, jnp.arange(size) % longest == 0, -(-size // longest), longest)
    inputs = task.grid.take(blocks.places(size)), blocks.length

    def run(rows: RowData) -> Array:
        def cross(state: State, block: tuple[Timed, Array]) -> State:
            return advance(wanted.loop, terms, task, rows, state, *block)

        return through(term, task, rows, wanted, blocks, cross, inputs)

    if only is None:
        return by_chunks(run, task.rows, ROWS)

    def if_any(chunk: tuple[RowData, Mask]) -> Array:
        nothing = jnp.zeros((len(wanted.horizons), len(chunk[1])))
        return jax.lax.cond(chunk[1].any(), run, lambda _: nothing, chunk[0])

    rank = so_far(only)
    place = jnp.where(only, rank - 1, rank[-1] + jnp.arange(len(rank)) - rank)
    order = jnp.zeros_like(place).at[place].set(jnp.arange(len(place)), unique_indices=True)
    return by_chunks(if_any, (task.rows.take(order), only[order]), FEW_ROWS)[:, place]
