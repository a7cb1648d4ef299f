"""Sums over the rows at risk, in O(n log n) once and O(n) thereafter."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from eeq.base.arrays import Either, Scalar, namespace
from eeq.base.errors import ModelError
from eeq.base.pytree import Frozen
from eeq.numerics.near_ties import merge_sorted, slack
from eeq.numerics.permutation import permute, take
from eeq.numerics.running_sum import running_sum, tied_running_sum


class RiskSets(Frozen):
    """Rows sorted by stratum and time, as *items*.

    A row is one item, at its exit. With delayed entry it is also a second one, at its entry, that
    takes it out of the sums for that time and earlier ones: a row is at risk on (entry, time].
    """

    row: Int[Array, " items"]  # the row behind each item
    item: Int[Array, " items"]  # each row's exit item, and then each row's entry item
    sign: Float[Array, " items"] | None  # +1 for an exit, -1 for an entry; None where all are exits
    time: Float[Array, " items"]
    stratum: Int[Array, " items"] | None
    opens_stratum: Bool[Array, " items"]
    opens_tie: Bool[Array, " items"]  # items at one time in one stratum are a tie
    tie_start: Int[Array, " items"]
    tie_end: Int[Array, " items"]
    scale: Scalar | None  # for the rule on near ties; None where times are compared exactly

    @staticmethod
    def build(
        time: Float[Either, " n"],
        entry: Float[Either, " n"] | None = None,
        strata: Int[Either, " n"] | None = None,
        *,
        merge: bool = False,
    ) -> "RiskSets":
        """With `merge`, near ties are ties, here and when a curve is read."""
        xp = namespace(time, entry, strata)
        n = time.shape[0]
        if entry is not None:
            time = xp.concatenate([time, entry])
            strata = None if strata is None else xp.concatenate([strata, strata])
        order = xp.argsort(time, stable=False)
        time, scale = merge_sorted(time[order]) if merge else (time[order], None)
        if strata is not None:
            grouped = xp.argsort(strata[order], stable=True)
            order, time = order[grouped], time[grouped]
            strata = strata[order]
        index = xp.arange(time.shape[0], dtype=xp.int32)
        opens_stratum = index == 0
        if strata is not None:
            opens_stratum = opens_stratum | (strata != xp.roll(strata, 1))
        opens_tie = opens_stratum | (time != xp.roll(time, 1))
        closes_tie = xp.roll(opens_tie, -1)
        item: Int[Either, " items"]
        tie_start: Int[Either, " items"]
        if xp is np:
            item = np.empty_like(index)
            item[order] = index
            start = np.flatnonzero(opens_tie).astype(np.int32)
            sizes = np.diff(start, append=len(index))
            tie_start, tie_end = start.repeat(sizes), index[closes_tie].repeat(sizes)
        else:
            item = jnp.zeros_like(index).at[order].set(index, unique_indices=True)
            tie_start = index + 1 - running_sum(jnp.ones_like(index), opens_tie)
            tie_end = index - 1 + running_sum(jnp.ones_like(index), opens_tie, reverse=True)
        sign = None if entry is None else xp.where(order < n, 1.0, -1.0)
        row = (order % n if entry is not None else order).astype(xp.int32)
        return RiskSets(
            row, item, sign, time, strata, opens_stratum, opens_tie, tie_start, tie_end, scale
        )

    @property
    def _order(self) -> Array:
        """The inverse of `item`."""
        return self.row if self.sign is None else self.row + (self.sign < 0) * (len(self.row) // 2)

    def items(self, values: Array) -> Array:
        """Values by row, as values by item."""
        values = values if self.sign is None else jnp.concatenate([values, values])
        return permute(values, self._order, self.item)

    def exits(self, values: Array) -> Array:
        """Values by item, with 0 at entries."""
        return values if self.sign is None else values * _column(self.sign > 0, values)

    def rows(self, values: Array) -> Array:
        """Values by item, as values by row."""
        values = permute(values, self.item, self._order)
        return values if self.sign is None else values[: len(values) // 2]

    def at_risk(self, values: Array, *, untied: bool = False) -> Array:
        """For each item, the sum of `values` over the rows at risk at its time.

        With `untied` it takes half the work, and is right only for items that share no time.
        """
        if self.sign is not None:
            values = values * _column(self.sign, values)
        if untied:
            return running_sum(values, self.opens_stratum, reverse=True)
        return self._onwards(values, self.opens_stratum)

    def tied(self, values: Array) -> Array:
        """For each item, the sum of `values` over its tie."""
        return self._onwards(values, self.opens_tie)

    def _onwards(self, values: Array, first: Bool[Array, " items"]) -> Array:
        return tied_running_sum(values, first, self.tie_start, self.tie_end, reverse=True)

    def accumulate(self, values: Array) -> Array:
        """Running sums forward in time, within each stratum; complete at the end of a tie."""
        return running_sum(values, self.opens_stratum)

    def earlier(self, values: Array) -> Array:
        """For each item, the sum of `values` over the earlier times of its stratum."""
        shifted = jnp.where(_column(self.opens_stratum, values), 0, jnp.roll(values, 1, axis=0))
        opening = jnp.where(_column(self.opens_tie, values), self.accumulate(shifted), 0)
        # Indexing each tie's first item would differentiate to a scatter.
        return running_sum(opening, self.opens_tie)

    def locate(
        self, times: ArrayLike, stratum: ArrayLike | None = None, *, before: bool = False
    ) -> Array:
        """The last item at or (strictly) before each time in the stratum; -1 if there is none."""
        codes = jnp.asarray(0 if stratum is None else stratum)
        return self._search(jnp.asarray(times, float), codes, before)

    @functools.partial(jax.jit, static_argnums=3)  # or each eager call would compile its loop
    def _search(self, times: Array, stratum: Array, before: bool) -> Array:
        if self.scale is not None:
            times = times + (-1 if before else 1) * slack(times, self.scale)
        if self.stratum is not None:
            times, stratum = jnp.broadcast_arrays(times, stratum)

        def halve(_: int, bounds: tuple[Array, Array]) -> tuple[Array, Array]:
            low, high = bounds
            middle = (low + high + 1) // 2
            time = take(self.time, jnp.maximum(middle, 0))
            early = time < times if before else time <= times
            if self.stratum is not None:
                code = take(self.stratum, jnp.maximum(middle, 0))
                early = jnp.where(code == stratum, early, code < stratum)
            return jnp.where(early, middle, low), jnp.where(early, high, middle - 1)

        size = self.time.shape[0]
        bounds = jnp.full(times.shape, -1, jnp.int32), jnp.full(times.shape, size - 1, jnp.int32)
        found = jax.lax.fori_loop(0, size.bit_length(), halve, bounds)[0]
        if self.stratum is not None:
            found = jnp.where(take(self.stratum, jnp.maximum(found, 0)) == stratum, found, -1)
        return found

    def read(self, totals: Array, located: Array) -> Array:
        """A step function from `accumulate`, at items from `locate`; 0 before the first."""
        values = take(totals, jnp.maximum(located, 0))
        return jnp.where(_column(located >= 0, values), values, 0)


def _column(vector: Array, like: Array) -> Array:
    return vector.reshape(vector.shape + (1,) * (like.ndim - vector.ndim))


def risk_set_sum(
    values: ArrayLike,
    time: ArrayLike,
    *,
    entry: ArrayLike | None = None,
    strata: ArrayLike | None = None,
) -> Array:
    """For each row i, the sum of `values` over the rows j at risk at `time[i]`.

    Row j is at risk on (`entry[j]`, `time[j]`], within its stratum. `values` has a row for each
    row of the data, in any order. Times that differ only by rounding error are tied. Multiply
    `values` by `weights`, and the variance accounts for the sum:

        risk = weights * jnp.exp(beta * x)
        psi = event * (x - risk_set_sum(risk * x, time) / risk_set_sum(risk, time))
    """
    values, time = jnp.asarray(values, float), jnp.asarray(time, float)
    if time.ndim != 1 or values.shape[:1] != time.shape:
        raise ModelError(
            f"risk_set_sum got values of shape {values.shape} and times of shape {time.shape}. "
            "Give one time, and one row of values, for each row of the data."
        )
    sets = RiskSets.build(
        time,
        None if entry is None else jnp.broadcast_to(jnp.asarray(entry, float), time.shape),
        None if strata is None else jnp.asarray(getattr(strata, "codes", strata)),
        merge=True,
    )
    return sets.rows(sets.at_risk(sets.items(values)))


def risk_set_integral(
    values: ArrayLike, time: ArrayLike, *, strata: ArrayLike | None = None
) -> Array:
    """For each row i, the integral of f(t) dt from 0 to `time[i]`, for a function f of risk sets.

    `values` is f at each row's own time, as `risk_set_sum` gives it without `entry`. Such an f is
    constant from just after one row's time up to the next row's.
    """
    values, time = jnp.asarray(values, float), jnp.asarray(time, float)
    if time.ndim != 1 or values.shape[:1] != time.shape:
        raise ModelError(
            f"risk_set_integral got values of shape {values.shape} and times of shape "
            f"{time.shape}. Give one time, and one row of values, for each row of the data."
        )
    codes = None if strata is None else jnp.asarray(getattr(strata, "codes", strata))
    sets = RiskSets.build(time, None, codes, merge=True)
    widths = sets.time - jnp.where(sets.opens_stratum, 0, jnp.roll(sets.time, 1))
    return sets.rows(sets.accumulate(sets.items(values) * _column(widths, values)))
