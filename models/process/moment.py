"""The terms' values at one time, for some rows."""

import functools
import operator
from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from eeq.base.arrays import ByRow, Codes, Mask
from eeq.models.process.jumps import Jumps
from eeq.models.process.terms import CARRIED, HAZARDS, SUMS, Expr
from eeq.numerics.permutation import take

# The values of the carried terms, in order.
State: TypeAlias = list[ByRow]


class Followed(NamedTuple):
    """The rows, as one model sees them."""

    entry: ByRow | None
    exit: ByRow  # -inf in a row that the model is not fitted on
    event: Mask
    leaves_first: Mask  # it has left the risk set at its own time
    ratio: ByRow
    stratum: Codes | None


class RowData(NamedTuple):
    followed: Sequence[Followed]  # by model
    values: Sequence[ByRow]

    def take(self, index: Array) -> "RowData":
        return jax.tree.map(lambda values: take(values, index), self)

    def only(self, kept: Mask) -> "RowData":
        """The others, which may hold anything, become constant copies of a row that is kept."""
        first = jnp.argmax(kept)

        def fill(values: Array) -> Array:
            like = jax.lax.dynamic_index_in_dim(values, first, allow_negative_indices=False)
            return jnp.where(kept, values, jax.lax.stop_gradient(like))

        return jax.tree.map(fill, self)

    @property
    def size(self) -> int:
        return len(self.followed[0].exit)


class Timed(NamedTuple):
    """One time, or an array of them."""

    time: Array
    jumps: Sequence[Jumps]  # by model, with a last axis for its strata

    def take(self, index: Array) -> "Timed":
        """Past the last time, nothing happens."""

        def read(values: Array, fill: float = 0.0) -> Array:
            return values.at[index].get(mode="fill", fill_value=fill, wrap_negative_indices=False)

        # Read together, as each reading differentiates to a loop that is slow to compile.
        fields, structure = jax.tree.flatten(self.jumps)
        ends = np.cumsum([each.shape[1] for each in fields])
        found = jnp.split(read(jnp.hstack(fields)), ends[:-1], axis=-1)
        return Timed(read(self.time, jnp.inf), jax.tree.unflatten(structure, found))


class Moment:
    """`past` has the carried terms' values before the time; None is for the origin."""

    def __init__(
        self, rows: RowData, shared: Sequence[Array], now: Timed, past: Mapping[Expr, ByRow] | None
    ) -> None:
        self.rows, self.shared, self.now, self.past = rows, shared, now, past
        self.level = functools.cache(self._level)
        self.jump = functools.cache(self._jump)
        self.moves = functools.cache(self._moves)
        self.jumps = functools.cache(lambda k: now.jumps[k].of_rows(rows.followed[k].stratum))

    def values(self, terms: Sequence[Expr], *, before: bool = False) -> State:
        shape = self.rows.followed[0].exit.shape
        return [jnp.broadcast_to(self.level(term, before), shape).astype(float) for term in terms]

    def _level(self, term: Expr, before: bool) -> Array:
        if term.kind in CARRIED:
            if not before:
                return self.level(term, True) + self.jump(term)
            if self.past is not None:
                return self.past[term]
            return self.level(term.parts[1], True) if term.kind == "product" else jnp.zeros(())
        match term.kind:
            case "number":
                return term.leaf
            case "by row":
                return self.rows.values[term.leaf]
            case "shared":
                return self.shared[term.leaf]
            case "time":
                return self.now.time
            case "at risk":
                return self.moves(term).astype(float)
            case "events":
                rows, time = self.rows.followed[term.leaf], self.now.time
                return (rows.event & (rows.exit < time if before else rows.exit <= time)) * 1.0
            case "tied":
                jumps = self.jumps(term.leaf)
                small = jumps.linear if jumps.small is None else jumps.small
                return jnp.zeros(()) if small is None or before else 1 - small
            case "before":
                return self.level(term.parts[0], True)
            case "jump":
                return jnp.zeros(()) if before else self.jump(term.parts[0])
        return _call(term, [self.level(part, before) for part in term.parts])

    def _moves(self, term: Expr) -> Mask:
        """False where its jump is 0 whatever the parameters. An indicator gives its own value."""
        if term.kind in HAZARDS:
            return jax.lax.stop_gradient(self.jumps(term.leaf).size) > 0
        if term.kind in ("events", "at risk"):
            rows, time = self.rows.followed[term.leaf], self.now.time
            if term.kind == "events":
                return rows.event & (rows.exit == time)
            stays = jnp.where(rows.leaves_first, rows.exit > time, rows.exit >= time)
            return stays if rows.entry is None else stays & (rows.entry < time)
        if term.kind == "integral":
            parts = (*term.parts[0].risk_sets, term.parts[1])
            return functools.reduce(operator.and_, map(self.moves, parts))
        moving = [self.moves(part) for part in term.parts if not part.fixed]
        return functools.reduce(operator.or_, moving) if moving else jnp.asarray(False)

    def _jump(self, term: Expr) -> Array:
        if term.fixed:
            return jnp.zeros(())
        if term.kind in HAZARDS:
            jumps, ratio = self.jumps(term.leaf), self.rows.followed[term.leaf].ratio
            return jumps.chance(ratio) if term.kind == "chances" else jumps.exponential_loss(ratio)
        if term.kind == "product":
            change = self.level(term, True) * self.jump(term.parts[0])
            return change if term.parts[1].fixed else change + self.jump(term.parts[1])
        if term.linear:
            scales = term.leaf not in SUMS
            parts = [
                self.level(x, True) if scales and x.fixed else self.jump(x) for x in term.parts
            ]
            return _call(term, parts)
        moves = self.moves(term)
        if term.kind == "events":
            return moves.astype(float)
        if term.kind == "integral":
            change = self._guarded(term.parts[0], moves) * only_where(
                moves, self.jump(term.parts[1])
            )
        else:
            change = self._guarded(term, moves) - self._guarded(term, moves, before=True)
        return jnp.where(moves, change, 0)

    def _guarded(self, term: Expr, needed: Mask, *, before: bool = False) -> Array:
        """A term's value, with no derivative where it is not `needed`, as there it may be NaN."""

        @functools.cache
        def read(term: Expr, before: bool) -> Array:
            if term.kind == "before":
                return read(term.parts[0], True)
            if term.kind == "apply":
                return _call(term, [read(part, before) for part in term.parts])
            value = self.level(term, before)
            return value if term.kind in ("number", "time") else only_where(needed, value)

        return read(term, before)


def _call(term: Expr, parts: Sequence[Array]) -> Array:
    return jnp.asarray(term.leaf(*parts), float)


def only_where(needed: Mask, values: Array) -> Array:
    """The values, with no derivative where they are not needed."""
    return jnp.where(needed, values, jax.lax.stop_gradient(values))
