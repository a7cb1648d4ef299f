"""Sums, products and lags over each subject's rows, for users' functions."""

import contextlib
import contextvars
import numbers
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from eeq.base.arrays import Codes, Either, Mask
from eeq.base.checks import require
from eeq.base.errors import ModelError
from eeq.base.pytree import Frozen
from eeq.numerics.running_sum import running_sum

Rows = Float[Array, "n ..."]

_real: contextvars.ContextVar[Callable[[], Mask] | None] = contextvars.ContextVar(
    "real rows", default=None
)


@contextlib.contextmanager
def real_rows(find: Callable[[], Mask]) -> Iterator[None]:
    """Inside, `within` asks `find` which rows are real. A padded row is a subject of its own."""
    token = _real.set(find)
    try:
        yield
    finally:
        _real.reset(token)


class Within(Frozen):
    """Operations along each subject's rows. They take and give arrays in the data's row order.

    An array has a row for each row of the data, and may have further axes.
    """

    order: Codes  # the rows, sorted by subject and then in time
    rank: Codes  # each row's position in `order`
    subject: Codes  # in sorted order, numbered from 0
    first: Mask  # in sorted order

    def cumsum(self, x: ArrayLike) -> Rows:
        """The sum over the subject's rows, up to and including each."""
        return running_sum(self._sorted(x), self.first)[self.rank]

    def cumprod(self, x: ArrayLike) -> Rows:
        """The product over the subject's rows, up to and including each."""
        values = self._sorted(x)

        def step(product: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
            product = jnp.where(row[1], 1, product) * row[0]
            return product, product

        return jax.lax.scan(step, jnp.ones(values.shape[1:]), (values, self.first))[1][self.rank]

    def lag(self, x: ArrayLike, k: int = 1, fill: ArrayLike = 0) -> Rows:
        """The value `k` of the subject's rows earlier, or later if `k` is negative; else `fill`.

        It counts rows, not time. `fill` is a number, or an array like `x`.
        """
        if isinstance(k, bool) or not isinstance(k, numbers.Integral):
            raise ModelError(f"k={k!r} must be a whole number of rows.")
        values, source = self._sorted(x), self.rank - k
        held = jnp.clip(source, 0, len(values) - 1)
        exists = (source == held) & (self.subject[held] == self.subject[self.rank])
        return jnp.where(_as_wide(exists, values), values[held], fill)

    def sum(self, x: ArrayLike) -> Rows:
        """The sum over all the subject's rows, repeated in each."""
        values = self._sorted(x)
        totals = jax.ops.segment_sum(values, self.subject, len(values), indices_are_sorted=True)
        return totals[self.subject[self.rank]]

    def _sorted(self, x: ArrayLike) -> Rows:
        values = jnp.asarray(x, float)
        if values.ndim == 0:
            return jnp.full(len(self.order), values)
        if len(values) != len(self.order):
            raise ModelError(
                f"An array of shape {values.shape} cannot be taken within subjects. Its first "
                "axis must run over the rows of the data."
            )
        return values[self.order]


def within(id: ArrayLike, order: ArrayLike | None = None) -> Within:
    """Each subject's rows in order of time, with `.cumsum`, `.cumprod`, `.lag` and `.sum`.

    Give the same column to `fit(cluster=...)`.

    Args:
        id: Each row's subject, as in `data["id"]`: numbers or text.
        order: Each row's time, which may not repeat within a subject. By default, the rows' order.
    """
    if isinstance(id, str) or isinstance(order, str):
        raise ModelError('Give within() the columns, as in within(data["id"], order=data["t"]).')
    ids = jnp.asarray(getattr(id, "codes", id))
    times = jnp.arange(ids.size) if order is None else jnp.asarray(order)
    if ids.ndim != 1 or times.shape != ids.shape:
        raise ModelError("within() needs an id, and any order=, with one value for each row.")
    ids, times = jax.lax.stop_gradient((ids, times))
    require(
        jnp.abs(ids) < 2.0**53,
        "The id {} has too many digits to be told from its neighbours as a number. Make that "
        "column text, as in frame.astype(dict(id=str)).",
        ids,
    )
    padding = _padding(ids, times)
    rows = jnp.lexsort((times, ids, padding))
    first = (ids[rows] != jnp.roll(ids[rows], 1)).at[0].set(True) | padding[rows]
    require(
        first | (times[rows] != jnp.roll(times[rows], 1)),
        "A subject has two rows at the time {}, so their order is not defined. Remove one, or "
        "give within() an order= that tells them apart.",
        times[rows],
    )
    rank = jnp.zeros_like(rows).at[rows].set(jnp.arange(len(rows), dtype=rows.dtype))
    return Within(rows, rank, jnp.cumsum(first) - 1, first)


def sorting(*keys: Either) -> Codes:
    """`jnp.lexsort`, which is skipped for rows that are in order, as a generator's mostly are."""
    ordered = jnp.ones(len(keys[0]) - 1, bool)
    for key in keys:
        ordered = (key[:-1] < key[1:]) | ((key[:-1] == key[1:]) & ordered)
    rows = jnp.arange(len(keys[0]))
    return jax.lax.cond(ordered.all(), lambda: rows, lambda: jnp.lexsort(keys).astype(rows.dtype))


def places(marked: Mask) -> Codes:
    """For each marked row, how many come before it; for the others, the number of rows."""
    before = running_sum(marked.astype(float), jnp.zeros_like(marked)).astype(int) - 1
    return jnp.where(marked, before, len(marked))


def _padding(ids: Array, times: Array) -> Mask:
    find = _real.get()
    if find is not None and (real := find()).shape == ids.shape:
        return ~jnp.asarray(real)
    # Outside a block's function, it is known as a run of copies of the first row, at the end.
    copies = ((ids == ids[0]) & (times == times[0])).at[0].set(False)
    return jnp.cumprod(copies[::-1])[::-1] > 0


def _as_wide(mask: Mask, values: Rows) -> Bool[Array, "n ..."]:
    return mask.reshape(mask.shape + (1,) * (values.ndim - 1))
