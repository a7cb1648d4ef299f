"""A term at the horizons, from stand-in rows, in work that grows little faster than the rows.

Over a short block, a local term (see `restart`) is all but a polynomial in a row's relative
hazards. So it is worked out for a few stand-in rows, at risk and gone, and is interpolated to the
real ones, but in the block in which they leave. Within a block the same is done over its parts, and
only within a part does anyone take every step. All rows take the first step of each block, which is
where large jumps are put.
"""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from eeq.base.arrays import Codes
from eeq.models.process import polynomials, scan
from eeq.models.process.cover import Cover, Scheme, Stage
from eeq.models.process.moment import Moment, RowData, State, Timed
from eeq.models.process.polynomials import Used
from eeq.models.process.scan import Sought, Task
from eeq.models.process.seats import Seats
from eeq.models.process.terms import ONE, Expr, carried
from eeq.numerics.loops import reverse_loop

# Rows that take the same steps make a tile.
TILE = 16
TILES_AT_ONCE = 128
# Rows that cross blocks, or a block's parts, together.
ROWS = 512


class Crossers(NamedTuple):
    """Rows that cross stretches of time: blocks, or parts."""

    rows: RowData
    group: Codes  # their combination of strata
    leave_in: Codes  # the stretch
    own: State  # their local terms over that stretch


class Interpolation:
    def __init__(self, scheme: Scheme, task: Task, wanted: Sought, cover: Cover) -> None:
        self.scheme, self.task, self.wanted, self.cover = scheme, task, wanted, cover
        self.size, every = len(task.grid.time), [*scheme.outer.locals, *scheme.inner.locals]
        # For rows at risk, and then for those that have left.
        self.read = [scheme.read_by(every, gone=gone) for gone in (False, True)]
        self.nodes = [polynomials.nodes(len(scheme.varying), used) for used in self.read]

    def run(self) -> Float[Array, "k n"]:
        scheme, task, (blocks, parts, *_) = self.scheme, self.task, self.cover
        group, examples = _groups(scheme, task.rows)
        stand_ins, their_group = self._stand_ins(task.rows.take(examples))
        rows, exits = RowData(task.rows.followed, ()), scheme.exits(task.rows)[0]
        order = jnp.argsort(exits, stable=False)

        def leave_in(stretches: scan.Blocks) -> Codes:
            opening = task.grid.take(stretches.first).time
            return jnp.searchsorted(opening, exits, side="right") - 1

        block, part = leave_in(blocks), leave_in(parts)
        live = blocks.first < self.wanted.end
        needed = jnp.where(live[block] & (parts.first[part] > blocks.first[block]), part, -1)
        shape = self._tiles_at_once, TILE
        seats = Seats.of(needed, order, parts.first < self.wanted.end, stand_ins.size, shape)
        tables, own = seats.read(self._through_parts(seats.stretch, seats.taken(stand_ins, rows)))

        # Each block's last tile is part empty, which matters where the rows are few.
        shape = 1, ROWS // 2 if rows.size < 100 * ROWS else ROWS
        seats = Seats.of(block, order, live, stand_ins.size, shape)
        never = jnp.where(stand_ins.followed[0].exit > 0, len(parts.first), -1)
        unused = [jnp.zeros(stand_ins.size)] * len(own)
        crossers = Crossers(stand_ins, their_group, never, unused), Crossers(rows, group, part, own)
        found = self._through_blocks(seats.stretch, seats.taken(*crossers), tables)
        tables, own = seats.read(found)
        return self._through_time(Crossers(task.rows, group, block, own), tables)

    @property
    def _tiles_at_once(self) -> int:
        """Fewer where reverse passes go together, so that they stay in a processor's cache."""
        return TILES_AT_ONCE if len(self.wanted.horizons) == 1 else TILES_AT_ONCE // 4

    def _stand_ins(self, examples: RowData) -> tuple[RowData, Codes]:
        """By status, group and node: rows that stay through a stretch, and rows that have left."""
        groups = self.scheme.groups
        group = jnp.array(np.hstack([np.arange(groups).repeat(x.shape[1]) for x in self.nodes]))
        exit = jnp.array(np.repeat([np.inf, -np.inf], [groups * x.shape[1] for x in self.nodes]))
        scaled = np.concatenate([np.tile(each, groups) for each in self.nodes], axis=1)
        ratios = dict(zip(self.scheme.varying, self.cover.top[:, None] * scaled, strict=True))
        never = jnp.zeros(len(exit), bool)
        followed = [
            each._replace(exit=exit, event=never, ratio=ratios.get(k, each.ratio))
            for k, each in enumerate(examples.take(group).followed)
        ]
        return RowData(followed, ()), group

    def _through_parts(self, part: Codes, tiles: RowData) -> State:
        """Each seat's local terms over its tile's part, step by step."""
        task, wanted, parts = self.task, self.scheme.inner.locals, self.cover.parts
        terms = carried(wanted)
        by_part = task.grid.take(parts.places(self.size))
        times = jax.tree.map(lambda x: x[part], by_part)
        steps = parts.length.at[part].get(mode="fill", fill_value=0)

        def run(rows: RowData, times: Timed, steps: Array) -> State:
            # With the tiles on the last axis, a step is a few long loops, and not many short ones.
            rows, times = jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), (rows, times))
            times = times._replace(time=times.time[:, None])
            start = scan.origin(terms, rows, task.shared, times)
            last = scan.advance(self.wanted.loop, terms, task, rows, start, times, steps.max())
            return [last[terms.index(each)].T for each in wanted]

        shape = len(part) // self._tiles_at_once, self._tiles_at_once
        chunks = jax.tree.map(lambda x: x.reshape(shape + x.shape[1:]), (tiles, times, steps))
        return scan.where_needed(run, chunks[2].any(axis=1), *chunks)

    def _through_blocks(self, block: Codes, tiles: Crossers, tables: State) -> State:
        """Each seat's local terms over its tile's block, part by part."""
        task, stage, (blocks, parts, *_) = self.task, self.scheme.inner, self.cover
        counts = -(-(blocks.length - 1).clip(0) // parts.longest)
        first = (scan.so_far(counts) - counts)[block]
        index = first[:, None] + jnp.arange(-(-blocks.longest // parts.longest))[None, :]
        coefficients = [each[index] for each in self._fitted(stage, tables)]
        # A part has no step of its own at its opening.
        nothing = jax.lax.stop_gradient(task.grid.take(jnp.full(index.shape[1], self.size)))

        def run(crossers: Crossers, index: Codes, coefficients: State, count: Array) -> State:
            start = scan.origin(stage.terms, crossers.rows, task.shared, nothing)
            cross = self._crossing(stage, crossers, opening_step=False)
            last = self.wanted.loop(cross, start, (index, nothing, coefficients), count)[0]
            return [last[stage.terms.index(each)] for each in self.scheme.outer.locals]

        return scan.where_needed(
            run, block < len(counts), tiles, index, coefficients, counts[block]
        )

    def _through_time(self, crossers: Crossers, tables: State) -> Float[Array, "k n"]:
        task, scheme, blocks = self.task, self.scheme, self.cover.blocks
        openings = task.grid.take(blocks.first)
        inputs = jnp.arange(len(blocks.first)), openings, self._fitted(scheme.outer, tables)

        def run(some: Crossers) -> Array:
            cross = self._crossing(scheme.outer, some, opening_step=True)
            return scan.through(scheme.term, task, some.rows, self.wanted, blocks, cross, inputs)

        return scan.by_chunks(run, crossers, ROWS)

    def _readers(self, stage: Stage) -> dict[Used, list[tuple[Expr, bool]]]:
        """Most local terms read only some relative hazards, and need a shorter polynomial."""
        found: dict[Used, list[tuple[Expr, bool]]] = {}
        for local, gone in itertools.product(stage.locals, (False, True)):
            if not (gone and _vanishes(local)):
                found.setdefault(self.scheme.read_by([local], gone=gone), []).append((local, gone))
        return found

    def _fitted(
        self, stage: Stage, tables: State
    ) -> list[Float[Array, "stretches k groups terms"]]:
        """The coefficients of each set of `_readers`, from the local terms of the stand-ins."""
        groups = self.scheme.groups

        def fit(used: Used, local: Expr, gone: bool) -> Array:
            table, staying = tables[stage.locals.index(local)], groups * self.nodes[0].shape[1]
            table = table[:, staying:] if gone else table[:, :staying]
            fitter = polynomials.fitter(len(self.scheme.varying), self.read[gone], used)
            return table.reshape(len(table), groups, -1) @ fitter

        return [
            jnp.stack([fit(used, *each) for each in members], axis=1)
            for used, members in self._readers(stage).items()
        ]

    def _crossing(
        self, stage: Stage, crossers: Crossers, *, opening_step: bool
    ) -> Callable[[State, tuple[Array, Timed, State]], State]:
        (rows, group, leave_in, own), readers = crossers, self._readers(stage)
        x = self.scheme.ratios(rows) / self.cover.top[:, None]
        belongs = group[None, :] == jnp.arange(self.scheme.groups)[:, None]
        bases = [polynomials.TermsAt.of(x, used, belongs) for used in readers]
        each_x = list(jnp.unstack(x))
        evaluate: Callable[..., State] = polynomials.evaluated
        if self.wanted.loop is reverse_loop:
            evaluate, bases = polynomials.to_first_order, jax.lax.stop_gradient(bases)

        def cross(state: State, stretch: tuple[Array, Timed, State]) -> State:
            index, opening, coefficients = stretch
            read = map(evaluate, readers, coefficients, itertools.repeat(each_x), bases)
            others = dict(
                zip(itertools.chain(*readers.values()), itertools.chain(*read), strict=True)
            )
            local = {ONE: jnp.ones(())}
            for term, value in zip(stage.locals, own, strict=True):
                other = jnp.where(
                    leave_in > index, others[term, False], others.get((term, True), 0)
                )
                local[term] = jnp.where(leave_in == index, value, other)
            past = dict(zip(stage.terms, state, strict=True))
            level = Moment(rows, self.task.shared, opening, past).level
            return [
                jnp.asarray(sum(level(a, not opening_step) * local[b] for b, a in each.items()))
                for each in stage.expansions
            ]

        return cross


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


def _vanishes(term: Expr) -> bool:
    """Whether a local term is 0 throughout a stretch that a row has left before."""
    if term.kind == "product":
        return _vanishes(term.parts[1])
    if term.kind == "integral":
        return term.stops or any(map(_vanishes, term.parts))
    return term.kind == "before" and _vanishes(term.parts[0])
