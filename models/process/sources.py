"""From terms and the fitted models behind them to arrays, on one grid of times."""

import dataclasses
import functools
import math
import operator
from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from eeq.base.arrays import ByRow, Codes, Mask, Scalar
from eeq.base.checks import require
from eeq.base.errors import ModelError
from eeq.models.cox import FittedCox
from eeq.models.curves import FittedKaplanMeier
from eeq.models.follow_up import FollowUp
from eeq.models.process import terms
from eeq.models.process.jumps import Jumps, count_strata, cox_jumps, curve_jumps
from eeq.models.process.moment import Followed, RowData, Timed
from eeq.models.process.scan import Task, packed
from eeq.models.process.terms import Expr
from eeq.numerics.near_ties import merge_near_ties, snap

Model = FittedCox | FittedKaplanMeier
# More times than this, if they are as many as the rows, are surely a column of the data.
MANY_TIMES = 100


@dataclasses.dataclass(frozen=True, eq=False)
class Boxed:
    """An array in a term, which cannot itself be hashed."""

    values: Array


@dataclasses.dataclass(frozen=True, eq=False)
class Setup:
    """A fitted model, with some columns set."""

    model: Model
    follow_up: FollowUp
    event: Mask
    ratio: ByRow
    stratum: Codes | None
    strata: frozenset[tuple[str, int]]  # the columns that are not set, and their numbers of levels
    split: bool = True

    @staticmethod
    def of(model: Model, settings: Mapping[str, Hashable | ArrayLike]) -> "Setup":
        if isinstance(model, FittedKaplanMeier):
            ratio = jnp.ones(len(model.event))
            return Setup(model, model.follow_up, model.event > 0, ratio, None, frozenset())
        follow_up, ratio = model.arrays.follow_up, jnp.asarray(model.relative_hazard(**settings))
        if ratio.ndim > 1:
            raise ModelError("In counting_process, set a column to one value, or one for each row.")
        stratum = follow_up.stratum_for(None, dict(settings))
        free = frozenset((k, len(levels)) for k, levels in follow_up.strata if k not in settings)
        return Setup(model, follow_up, model.arrays.event > 0, ratio, stratum, free)

    @property
    def fitted(self) -> Mask:
        return jax.lax.stop_gradient(self.model.weights) > 0


class Stay(NamedTuple):
    entry: ByRow | None
    exit: ByRow


class Outline(NamedTuple):
    """A term without its data. Terms of one form share compiled code."""

    term: Expr
    with_covariates: tuple[bool, ...]  # by model
    groups: int  # the most combinations of strata
    one_exit: bool  # every model follows a row from the origin to the same time


def gathered(
    wanted: Sequence[Expr], horizons: Float[Array, " k"], counted: Mask | None = None
) -> list[tuple[Outline, Task]]:
    """The terms, checked. `counted` marks the rows whose values matter."""
    every: Sequence[Setup] = terms.leaves(wanted, *terms.OF_MODEL)
    _check_sizes(every, terms.leaves(wanted, "by row"), horizons)
    spans = _spans(every, horizons)
    times = _grid(every, spans, horizons)
    slots = {clock: jnp.searchsorted(times, span.exit) for clock, span in spans.items()}
    places = (times[None, :] < horizons[:, None]).sum(axis=1)
    # A model that serves with several settings is put on the grid once.
    models = {id(each.model): each for each in every}

    @functools.cache
    def jumps(key: int, split: bool) -> Jumps:
        model, slot = models[key].model, slots[models[key].follow_up.clock]
        if isinstance(model, FittedCox):
            return cox_jumps(model, slot, len(times), split=split)
        return curve_jumps(model, slot, len(times))

    def followed(source: Setup) -> Followed:
        sets, (entry, exit) = source.follow_up.sets, spans[source.follow_up.clock]
        first = sets.rows(sets.time) < source.follow_up.time
        exit, event = jnp.where(source.fitted, exit, -jnp.inf), source.event & source.fitted
        return Followed(entry, exit, event, first, source.ratio, source.stratum)

    def gather(term: Expr) -> tuple[Outline, Task]:
        kinds: Sequence[tuple[terms.Kind, ...]] = terms.OF_MODEL, ("by row",), ("shared",)
        sources, by_row, shared = lists = [terms.leaves([term], *each) for each in kinds]
        for source in dict.fromkeys(terms.held(term)):
            _check_entry(source)
            if source in term.unstopped:
                _check_followed(source, spans[source.follow_up.clock].exit, horizons.max(), counted)
        form = Outline(
            terms.numbered(term, {x: i for each in lists for i, x in enumerate(each)}),
            tuple(isinstance(each.model, FittedCox) for each in sources),
            math.prod(count for _, count in frozenset().union(*(x.strata for x in sources))),
            len({x.follow_up.clock for x in sources}) == 1 and sources[0].follow_up.entry is None,
        )
        rows = RowData([followed(each) for each in sources], [each.values for each in by_row])
        # Each array that goes through the loops adds to their code, even if nothing reads it.
        read, unread = terms.leaves([term], "tied", *terms.HAZARDS), Jumps(times[:, None][:, :0])
        grid = Timed(times, [jumps(id(x.model), x.split) if x in read else unread for x in sources])
        return form, Task(rows, [each.values for each in shared], grid, places)

    return [gather(term) for term in wanted]


def _check_sizes(sources: Sequence[Setup], given: Sequence[Boxed], horizons: Array) -> None:
    sizes = {len(each.ratio) for each in sources} | {each.values.size for each in given}
    if len(sizes) > 1:
        raise ModelError(
            f"A process mixes {min(sizes):,} rows with {max(sizes):,}. Use models that are fitted "
            "to the same data, and arrays with a value for each of its rows."
        )
    if len(horizons) in sizes and len(horizons) > MANY_TIMES:
        raise ModelError(
            "There is a time for each row, and every row would be read at every one. To stop at a "
            "row's own exit, integrate against .N or .M; at another time, multiply the integrand "
            "by (process.time <= limit)."
        )


def _check_entry(source: Setup) -> None:
    if isinstance(source.model, FittedCox) and source.follow_up.entry is not None:
        raise ModelError(
            "Lambda would hold a row's covariates outside its own interval, which is wrong for "
            "start-stop rows. With entry=, use N, M or integral(Y, Lambda)."
        )


def _check_followed(source: Setup, time: ByRow, until: Scalar, counted: Mask | None) -> None:
    """Past a stratum's last time its hazard is unknown, which matters unless nobody is left."""
    follow_up = source.follow_up

    def last(rows: Mask) -> Array:
        times = jnp.where(rows, time, -jnp.inf)
        if source.stratum is None:
            return times.max()
        ends = jnp.full(count_strata(follow_up), -jnp.inf).at[follow_up.stratum].max(times)
        return ends[source.stratum]

    end = last(source.fitted)
    spared = False if counted is None or source.stratum is None else ~counted
    require(
        (end > -jnp.inf) | spared,
        "A prediction is for a stratum in which the model has no rows. Merge sparse strata.",
    )
    none_left = last(source.fitted & (follow_up.code == 0)) < end
    if isinstance(source.model, FittedCox):
        # Its survival does not reach 0, so only a stratum is let off, while others are followed.
        none_left &= until <= jnp.where(source.fitted, time, -jnp.inf).max()
    require(
        (until <= end) | none_left | spared,
        "The time {} is past the end of follow-up, {}, in the rows (or a stratum) that a model "
        "uses, so its hazard is unknown. Choose an earlier time, in the data's unit.",
        until,
        end,
    )


def _spans(sources: Sequence[Setup], horizons: Array) -> dict[Hashable, Stay]:
    """By clock, with near ties merged among all of them and the horizons."""
    first: dict[Hashable, FollowUp] = {}
    for source in sources:
        other = first.setdefault(source.follow_up.clock, source.follow_up)
        if other is not source.follow_up:
            require(
                (source.follow_up.time == other.time) | ~source.fitted,
                "A process mixes models that are fitted to different data. Put them in one stack.",
                error=ModelError,
            )
    columns, structure = jax.tree.flatten([Stay(x.entry, x.time) for x in first.values()])
    if len(first) > 1:
        columns = list(merge_near_ties(*map(jnp.asarray, columns), horizons=horizons))
    elif (scale := sources[0].follow_up.sets.scale) is not None:
        columns = [snap(jnp.asarray(each), horizons, scale) for each in columns]
    return dict(zip(first, jax.tree.unflatten(structure, columns), strict=True))


def _grid(sources: Sequence[Setup], spans: Mapping[Hashable, Stay], horizons: Array) -> Array:
    """The distinct event times and horizons in order, and then infinity."""
    columns, size = [horizons], len(horizons)
    for clock, span in spans.items():
        own = [each for each in sources if each.follow_up.clock == clock]
        event = functools.reduce(operator.or_, (each.event & each.fitted for each in own))
        columns.append(jnp.where(event, span.exit, jnp.inf))
        size += own[0].follow_up.most_times or len(event)
    times = jnp.sort(jnp.concatenate(columns), stable=False)
    return packed(times, times != jnp.append(jnp.nan, times[:-1]), size, jnp.inf)
