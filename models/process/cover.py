"""Cut time into blocks, and find the rows whose hazards are small enough to interpolate."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from eeq.base.arrays import Mask
from eeq.models.process.moment import RowData
from eeq.models.process.polynomials import DEGREES, Used
from eeq.models.process.restart import Expansion, restarted
from eeq.models.process.scan import Blocks, Task, packed
from eeq.models.process.terms import HAZARDS, OBSERVED, ONE, Expr, carried, leaves
from eeq.numerics.running_sum import running_sum

# The error that the choice of rows aims below.
AIM = 2e-9
# Some blocks are dealt out by steps, to bound those, and up to so many by hazard, for accuracy.
BY_STEPS, BY_HAZARD = 16, 80


class Stage(NamedTuple):
    """How to take some terms across a stretch of time."""

    terms: Sequence[Expr]  # those that are carried
    expansions: Sequence[Expansion]
    locals: Sequence[Expr]

    @staticmethod
    def of(wanted: Sequence[Expr]) -> "Stage | None":
        if not (expansions := restarted(terms := carried(wanted))):
            return None
        found = dict.fromkeys(x for each in expansions for x in each if x != ONE)
        return Stage(terms, expansions, tuple(found))


class Scheme(NamedTuple):
    """What is known of a term before it is run."""

    term: Expr
    outer: Stage  # takes it across a block
    inner: Stage  # takes a block's local terms across one of its parts
    varying: tuple[int, ...]  # the models whose relative hazard differs between rows
    groups: int  # the most combinations of strata

    @staticmethod
    def of(term: Expr, with_covariates: Sequence[bool], groups: int) -> "Scheme | None":
        outer = Stage.of([term])
        if outer is None or (inner := Stage.of(outer.locals)) is None:
            return None
        varying = tuple(k for k in leaves(outer.locals, *HAZARDS) if with_covariates[k])
        return Scheme(term, outer, inner, varying, groups) if len(varying) in DEGREES else None

    @property
    def widest(self) -> float:
        """The greatest hazard in a block for which Chebyshev's bound on the error meets the aim."""
        order, count = DEGREES[len(self.varying)] + 1, BY_STEPS + BY_HAZARD
        return min(4 * (AIM / 8 / count * math.factorial(order)) ** (1 / order), 0.5)

    def read_by(self, terms: Sequence[Expr], *, gone: bool) -> Used:
        """The varying hazards that the terms read, for a row at risk or one that has left."""
        models = {k for x in terms for k in (x.unstopped if gone else leaves([x], *HAZARDS))}
        return tuple(d for d, k in enumerate(self.varying) if k in models)

    def ratios(self, rows: RowData) -> Float[Array, "varying n"]:
        return jnp.array([rows.followed[k].ratio for k in self.varying]).reshape(-1, rows.size)

    def exits(self, rows: RowData) -> Float[Array, "models n"]:
        return jnp.stack([rows.followed[k].exit for k in leaves([self.term], *OBSERVED) or (0,)])


class Cover(NamedTuple):
    blocks: Blocks
    parts: Blocks  # of the blocks, after the first step of each
    top: Float[Array, " varying"]  # the greatest relative hazards that the polynomials reach
    served: Mask

    @staticmethod
    def of(scheme: Scheme, task: Task) -> "Cover":
        size, ratios, widest = len(task.grid.time), scheme.ratios(task.rows), scheme.widest
        usable = (jnp.isfinite(ratios) & (ratios > 0)).all(axis=0)
        logs, where = jnp.log(jnp.where(usable[None, :], ratios, 1)), usable[None, :]
        greatest = jnp.exp(logs.max(axis=1, where=where, initial=-700))
        high = jnp.exp(logs.mean(axis=1, where=where) + 3 * logs.std(axis=1, where=where))
        high = jnp.fmin(high, greatest)

        counted = jnp.arange(size) < task.places.max()
        steps = jnp.array([task.grid.jumps[k].size.max(axis=1) for k in scheme.varying])
        steps = jnp.where(counted[None, :], steps.reshape(-1, size), 0)
        hazard = jnp.minimum(high @ steps, 1)
        # A step of more than the unit opens a block, and so takes no more than one unit.
        unit = jax.lax.fori_loop(0, 8, lambda _, x: hazard.clip(max=x).sum() / BY_HAZARD, jnp.inf)
        unit = jnp.maximum(unit, widest / jnp.max(greatest / high, initial=1))
        load = jnp.minimum(hazard / unit, 1) + counted * BY_STEPS / jnp.ones(size).sum()
        reached = jnp.floor(running_sum(load, jnp.zeros(size, bool).at[task.places].set(True)))
        opens = reached > jnp.append(0, reached[:-1])
        blocks = Blocks.of(task, opens, BY_STEPS + BY_HAZARD + 1, size // BY_STEPS + 2)

        opens = jnp.zeros(size, bool).at[blocks.first].set(True, mode="drop")
        within = running_sum(jnp.where(opens[:, None], 0, steps.T), opens)
        room = widest / jnp.maximum(jnp.max(within @ high), 1e-300)
        fits = jnp.max(within @ greatest) <= widest
        top = jnp.where(fits, greatest, jnp.minimum(greatest, room * high)) * (1 + 1e-12)
        exits = scheme.exits(task.rows)
        served = usable & (ratios <= top[:, None]).all(axis=0) & (exits == exits[:1]).all(axis=0)
        return Cover(blocks, _parts(blocks, size), top, served)


def _parts(blocks: Blocks, size: int) -> Blocks:
    # A part costs a row about as much to cross as four steps.
    longest = 2 * math.isqrt(blocks.longest)
    offsets = jnp.arange(1, blocks.longest, longest)[None, :]
    length = jnp.minimum(blocks.length[:, None] - offsets, longest).ravel()
    first, most = (blocks.first[:, None] + offsets).ravel(), size // longest + len(blocks.first)
    return Blocks(
        packed(first, length > 0, most, size), packed(length, length > 0, most, 0), longest
    )
