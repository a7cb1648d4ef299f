"""Take rows through time a block at once, so that work grows as rows × √times.

Over a short block, a local term (see `process_restart`) is all but a polynomial in a row's relative
hazards. So the steps are run on a few stand-in rows, at risk and gone, and are interpolated to
the real ones. A real row takes every step only in the block in which it leaves, and takes the first
step of every block, which is where large jumps are put.

Rows whose hazards are too great for the polynomial are left to the exact scan. So are all rows,
unless the two ways agree on a sample of them.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Array, Float, Int

from eeq.base.arrays import Codes, Either, Mask
from eeq.models import process_scan as scan
from eeq.models.process_moment import Moment, RowData, State, Timed
from eeq.models.process_restart import Expansion, restarted
from eeq.models.process_scan import Blocks, Sought, Task
from eeq.models.process_terms import HAZARDS, OBSERVED, ONE, Expr, carried, leaves

# The polynomial's degree, by the number of relative hazards in it.
DEGREES = {0: 0, 1: 10, 2: 8, 3: 6, 4: 5}
# The error that the choice of rows aims below, and the relative error that the sample may show.
AIM, TOLERANCE = 2e-9, 1e-9
SAMPLE = 32
FEWEST_BLOCKS = 128
# Rows that take the same steps lie side by side in a tile.
TILE = 24
TILES_AT_ONCE = 96
ROWS = 512


class Scheme(NamedTuple):
    """What is known of a term before it is run."""

    term: Expr
    expansions: Sequence[Expansion]  # of its carried terms
    locals: Sequence[Expr]
    varying: tuple[int, ...]  # the models whose relative hazard differs between rows
    groups: int  # the most combinations of strata

    @staticmethod
    def of(term: Expr, with_covariates: Sequence[bool], groups: int) -> "Scheme | None":
        expansions = restarted(carried([term]))
        if not expansions:
            return None
        found = tuple(dict.fromkeys(x for each in expansions for x in each if x != ONE))
        varying = tuple(k for k in leaves(found, *HAZARDS) if with_covariates[k])
        return Scheme(term, expansions, found, varying, groups) if len(varying) in DEGREES else None

    @property
    def widest(self) -> float:
        """The greatest hazard in a block for which Chebyshev's bound on the error meets the aim."""
        order = DEGREES[len(self.varying)] + 1
        return min(4 * (AIM / 8 / FEWEST_BLOCKS * math.factorial(order)) ** (1 / order), 0.5)


class Cover(NamedTuple):
    """The blocks, and the rows that the polynomials reach."""

    blocks: Blocks
    top: Float[Array, " varying"]  # the greatest relative hazards
    served: Mask


def values(scheme: Scheme, task: Task, wanted: Sought, cover: Cover) -> Float[Array, "k n"]:
    """The term in each row at the horizons."""
    served = cover.served
    # The others become copies of a row that is served, to keep what is discarded finite.
    rows = task.rows.take(jnp.where(served, jnp.arange(len(served)), jnp.argmax(served)))

    def if_any(rows: Mask, run: Callable[[], Array]) -> Array:
        return jax.lax.cond(rows.any(), run, lambda: jnp.zeros((len(wanted.horizons), len(rows))))

    quick = if_any(served, lambda: _interpolated(scheme, task._replace(rows=rows), wanted, cover))
    slow = if_any(~served, lambda: scan.exact(scheme.term, task, wanted, ~served))
    return jnp.where(served[None, :], quick, slow)


def covered(scheme: Scheme, task: Task) -> Cover:
    task = jax.lax.stop_gradient(task)
    cover = _bounded(scheme, task)

    def agrees() -> Array:
        sample, wanted = _sample(scheme, task, cover.served), Sought.all_of(task)
        some = task._replace(rows=task.rows.take(sample))
        found = _interpolated(scheme, some, wanted, cover)
        expected = scan.exact(scheme.term, some, wanted)
        size = jnp.abs(expected) + jnp.abs(expected).mean(axis=1, keepdims=True)
        return jnp.all(jnp.abs(found - expected) <= TOLERANCE * size)

    holds = jax.lax.cond(cover.served.any(), agrees, lambda: False)
    return cover._replace(served=cover.served & holds)


def _ratios(scheme: Scheme, rows: RowData) -> Float[Array, "varying n"]:
    return jnp.array([rows.followed[k].ratio for k in scheme.varying]).reshape(-1, rows.size)


def _exits(scheme: Scheme, rows: RowData) -> Float[Array, "models n"]:
    return jnp.stack([rows.followed[k].exit for k in leaves([scheme.term], *OBSERVED) or (0,)])


def _bounded(scheme: Scheme, task: Task) -> Cover:
    size, ratios = len(task.grid.time), _ratios(scheme, task.rows)
    usable = (jnp.isfinite(ratios) & (ratios > 0)).all(axis=0)
    logs, where = jnp.log(jnp.where(usable[None, :], ratios, 1)), usable[None, :]
    greatest = jnp.exp(logs.max(axis=1, where=where, initial=-700))
    high = jnp.exp(logs.mean(axis=1, where=where) + 3 * logs.std(axis=1, where=where))
    high = jnp.fmin(high, greatest)

    # Half of the blocks are dealt out by hazard, for accuracy, and half by steps, to bound those.
    counted = jnp.arange(size) < task.places.max()
    steps = jnp.array([task.grid.jumps[k].size.max(axis=1) for k in scheme.varying])
    steps = jnp.where(counted[None, :], steps.reshape(-1, size), 0)
    hazard, half = jnp.minimum(high @ steps, scheme.widest), _count_blocks(size) // 2
    shares = hazard / jnp.maximum(hazard.sum(), 1e-300) + counted / jnp.maximum(counted.sum(), 1)
    reached = jnp.floor(scan.so_far(shares) * half)
    blocks = Blocks.of(task, jnp.diff(reached, prepend=0) > 0, 2 * half + 1, size // half + 2)

    within = steps.at[:, blocks.places(size, 1)].get(mode="fill", fill_value=0).sum(axis=2)
    room = scheme.widest / jnp.maximum(jnp.max(high @ within), 1e-300)
    fits = jnp.max(greatest @ within) <= scheme.widest
    top = jnp.where(fits, greatest, jnp.minimum(greatest, room * high)) * (1 + 1e-12)
    exits = _exits(scheme, task.rows)
    served = usable & (ratios <= top[:, None]).all(axis=0) & (exits == exits[:1]).all(axis=0)
    return Cover(blocks, top, served)


def _count_blocks(times: int) -> int:
    return max(math.isqrt(times), FEWEST_BLOCKS)


def _sample(scheme: Scheme, task: Task, served: Mask) -> Int[Array, " sample"]:
    """The served rows with the greatest and least hazards, and others spread through the data."""
    ratios = _ratios(scheme, task.rows)
    extremes = jnp.where(served[None, :], jnp.concatenate([ratios, -ratios]), -jnp.inf).argmax(1)
    count = SAMPLE - len(extremes)
    ranks = jnp.arange(count) * served.sum() // count + 1
    return jnp.concatenate([extremes, jnp.searchsorted(scan.so_far(served), ranks)])


@functools.cache
def _powers(dimensions: int, used: tuple[int, ...]) -> Int[np.ndarray, "terms dimensions"]:
    """The degrees, in each relative hazard, of the terms of a polynomial in those `used`."""
    degree = DEGREES[dimensions]
    ranges = (range(degree + 1 if d in used else 1) for d in range(dimensions))
    found = [each for each in itertools.product(*ranges) if sum(each) <= degree]
    return np.array(found, int).reshape(len(found), dimensions)


def _basis(x: Float[Either, "dimensions n"], used: tuple[int, ...]) -> Float[Either, "terms n"]:
    """Products of Chebyshev's polynomials on [0, 1]."""
    xp, powers = x.__array_namespace__(), _powers(len(x), used)
    series = [xp.ones_like(x), 2 * x - 1]
    while len(series) <= DEGREES[len(x)]:
        series.append(2 * series[1] * series[-1] - series[-2])
    table = xp.stack(series, axis=1)
    return math.prod((table[d][powers[:, d]] for d in used), start=xp.ones((1, x.shape[1])))


@functools.cache
def _nodes(dimensions: int) -> Float[np.ndarray, "dimensions nodes"]:
    """As many points as the polynomial has terms, picked by pivoting to interpolate stably."""
    line = (1 + np.cos(np.linspace(0, np.pi, DEGREES[dimensions] + 1))) / 2
    points = list(itertools.product(line, repeat=dimensions))
    grid = np.array(points).reshape(len(points), dimensions).T
    basis = _basis(grid, tuple(range(dimensions)))
    return grid[:, np.sort(scipy.linalg.qr(basis, mode="r", pivoting=True)[1][: len(basis)])]


def _groups(scheme: Scheme, rows: RowData) -> tuple[Codes, Int[Array, " groups"]]:
    """Each row's combination of strata, and a row that has each."""
    strata = [each.stratum for each in rows.followed if each.stratum is not None]
    if scheme.groups == 1:
        return jnp.zeros(rows.size, int), jnp.zeros(1, int)
    group, examples = jnp.full(rows.size, -1), []
    for index in range(scheme.groups):
        examples.append(jnp.argmax(group < 0) if index else jnp.zeros((), int))
        alike = math.prod((each == each[examples[-1]] for each in strata), start=group < 0)
        group = jnp.where(alike, index, group)
    return group, jnp.stack(examples)


def _stand_ins(scheme: Scheme, examples: RowData, top: Array) -> RowData:
    """By status, group and node: rows that stay through a block, and rows that have left."""
    nodes = _nodes(len(scheme.varying))
    shape = 2, scheme.groups, nodes.shape[1]
    rows = jax.tree.map(lambda x: jnp.broadcast_to(x[None, :, None], shape).ravel(), examples)
    exit = np.repeat([np.inf, -np.inf], math.prod(shape[1:]))
    ratios = dict(
        zip(scheme.varying, top[:, None] * np.tile(nodes, 2 * scheme.groups), strict=True)
    )
    followed = [
        each._replace(exit=exit, event=np.zeros(len(exit), bool), ratio=ratios.get(k, each.ratio))
        for k, each in enumerate(rows.followed)
    ]
    return RowData(followed, ())


def _run_locals(
    scheme: Scheme, task: Task, wanted: Sought, blocks: Blocks, stand_ins: RowData, own: Codes
) -> tuple[Float[Array, "locals blocks stand_ins"], Float[Array, "locals n"]]:
    """The local terms at each block's end for the stand-ins, and at its `own` block's for a row."""
    live = blocks.first < wanted.end
    count, each, n = len(live), -(-stand_ins.size // TILE), len(own)
    # Rows fill tiles block by block, after the stand-ins' tiles. Those with no block come last.
    order = jnp.argsort(own)
    members = jnp.bincount(own, length=count + 1)
    tiles = -(-members // TILE)
    empty = tiles * TILE - members
    gap = scan.so_far(empty) - empty + count * each * TILE
    seat = jnp.zeros(n, int).at[order].set(jnp.arange(n), unique_indices=True) + gap[own]
    total = count * each + min(n // TILE + count + 1, n)
    chunks = -(-total // TILES_AT_ONCE)
    total += -total % chunks
    block = jnp.full(total, count).at[seat // TILE].set(own)
    block = block.at[: count * each].set(np.arange(count).repeat(each))
    who = jnp.arange(total * TILE, dtype=np.int32) % (each * TILE) % stand_ins.size
    who = who.at[seat].set(stand_ins.size + jnp.arange(n, dtype=np.int32), unique_indices=True)
    rows = jax.tree.map(lambda *x: jnp.concatenate(x), stand_ins, RowData(task.rows.followed, ()))

    size, terms = len(task.grid.time), carried(scheme.locals)
    places = jnp.where(live[:, None], blocks.places(size, 1), size)
    places = jnp.pad(places, ((0, 1), (0, 0)), constant_values=size)

    @functools.partial(jax.checkpoint, prevent_cse=False)
    def run(chunk: tuple[RowData, Codes]) -> Array:
        rows, own_places = chunk[0], places[chunk[1]].T
        times = task.grid.take(own_places)
        times = Timed(times.time[..., None], times.jumps)
        start = scan.origin(terms, rows, task.shared, times)
        steps = (own_places < size).any(axis=1).sum()
        last = scan.advance(wanted.loop, terms, task, rows, start, times, steps)
        return jnp.stack([last[terms.index(local)] for local in scheme.locals])

    found = jax.lax.map(run, (rows.take(who.reshape(chunks, -1, TILE)), block.reshape(chunks, -1)))
    found = found.swapaxes(0, 1).reshape(len(scheme.locals), -1)
    tables = found[:, : count * each * TILE].reshape(len(found), count, -1)
    return tables[..., : stand_ins.size], found[:, seat]


def _vanishes(term: Expr) -> bool:
    """Whether a local term is 0 throughout a block that a row has left before."""
    if term.kind == "product":
        return _vanishes(term.parts[1])
    if term.kind == "integral":
        return term.stops or any(map(_vanishes, term.parts))
    return term.kind == "before" and _vanishes(term.parts[0])


def _interpolated(scheme: Scheme, task: Task, wanted: Sought, cover: Cover) -> Float[Array, "k n"]:
    blocks, terms = cover.blocks, carried([scheme.term])
    count, live = len(blocks.first), blocks.first < wanted.end
    openings = task.grid.take(blocks.first)
    leaves_in = jnp.searchsorted(openings.time, _exits(scheme, task.rows)[0], side="right") - 1
    group, examples = _groups(scheme, task.rows)
    stand_ins = _stand_ins(scheme, task.rows.take(examples), cover.top)
    own = jnp.where((leaves_in >= 0) & live[leaves_in], leaves_in, count)
    tables, own_values = _run_locals(scheme, task, wanted, blocks, stand_ins, own)
    tables = tables.reshape(len(tables), count, 2, scheme.groups, -1)

    # Most local terms read only some of the relative hazards, and need a shorter polynomial.
    reading: dict[tuple[int, ...], list[tuple[int, int]]] = {}
    for index, local in enumerate(scheme.locals):
        for gone, models in enumerate((leaves([local], *HAZARDS), local.unstopped)):
            used = tuple(d for d, k in enumerate(scheme.varying) if k in models)
            if not (gone and _vanishes(local)):
                reading.setdefault(used, []).append((index, gone))
    coefficients, order = [], list(itertools.chain(*reading.values()))
    for used, members in reading.items():
        at_nodes = jnp.stack([tables[index, :, gone] for index, gone in members], axis=1)
        fitted = at_nodes @ np.linalg.pinv(_basis(_nodes(len(scheme.varying)), used))
        coefficients.append(fitted.reshape(count, len(members), -1))

    def run(chunk: tuple[RowData, Codes, Codes, State]) -> Array:
        rows, group, leaves_in, own_values = chunk
        scaled = _ratios(scheme, rows) / cover.top[:, None]
        belongs = (group[None, :] == jnp.arange(scheme.groups)[:, None])[:, None, :]
        # One product for all blocks is faster than one in each.
        read = [
            each @ (belongs * _basis(scaled, used)[None]).reshape(-1, rows.size)
            for used, each in zip(reading, coefficients, strict=True)
        ]

        def cross(state: State, block: tuple[Array, Timed, list[Array]]) -> State:
            index, opening, read = block
            others = dict(zip(order, itertools.chain(*read), strict=True))
            local = {ONE: jnp.ones(())}
            for i, term in enumerate(scheme.locals):
                either = jnp.where(leaves_in > index, others[i, 0], others.get((i, 1), 0))
                local[term] = jnp.where(leaves_in == index, own_values[i], either)
            moment = Moment(rows, task.shared, opening, dict(zip(terms, state, strict=True)))
            return [
                jnp.asarray(
                    sum(moment.level(factor, False) * local[x] for x, factor in each.items())
                )
                for each in scheme.expansions
            ]

        inputs = jnp.arange(count), openings, read
        return scan.through(scheme.term, task, rows, wanted, blocks, cross, inputs)

    return scan.by_chunks(run, (task.rows, group, leaves_in, list(own_values)), ROWS)
