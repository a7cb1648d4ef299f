"""Run terms by the quicker of the two ways, and differentiate their averages sparingly."""

import functools
from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from eeq.base.arrays import ByRow
from eeq.models import process_blocks, process_scan
from eeq.models.process_blocks import Scheme
from eeq.models.process_scan import Sought, Task
from eeq.models.process_sources import Boxed, Outline, gathered
from eeq.models.process_terms import Expr
from eeq.numerics.loops import Loop, general_loop, reverse_loop
from eeq.runtime.compiling import costly

# Below this product of rows, times and passes, blocks of time take longer to compile than they
# save. They also need many times, and few enough strata that each can have its stand-ins.
LEAST_WORK = 2e8
FEWEST_TIMES = 1500
MOST_GROUPS = 8
# On more rows than this, the code is worth optimising.
FEW_ROWS = 600
# Reverse passes for this many horizons share their recomputation.
TOGETHER = 5

Run = Callable[[Task, Sought], Float[Array, "k n"]]


def _way(form: Outline, task: Task) -> Run:
    """How to run the task, or any that differs from it only by tangents."""
    times = len(task.grid.time)
    work = task.rows.size * times * (len(task.places) + 1) / 2
    large = times >= FEWEST_TIMES and work >= LEAST_WORK
    if large and form.one_exit and form.groups <= MOST_GROUPS:
        scheme = Scheme.of(form.term, form.with_covariates, form.groups)
        if scheme is not None:
            cover = process_blocks.covered(scheme, task)
            return lambda task, wanted: process_blocks.values(scheme, task, wanted, cover)
    return functools.partial(process_scan.exact, form.term)


def _values(form: Outline, task: Task, loop: Loop = general_loop) -> Float[Array, "k n"]:
    return _way(form, task)(task, Sought.all_of(task, loop))


def _compiled(fn: Callable[[Outline, Task], Array], form: Outline, task: Task) -> Array:
    wrap = costly if task.rows.followed[0].exit.shape[-1] > FEW_ROWS else jax.jit
    return wrap(functools.partial(fn, form))(task)


def values_at(term: Expr, horizons: Float[Array, " k"]) -> Float[Array, "k n"]:
    """The term in each row. It has derivatives of every kind and order."""
    ((form, task),) = gathered([term], horizons)
    return _compiled(_values, form, task)


def averages_at(
    terms: Sequence[Expr], horizons: Float[Array, " k"], weights: ByRow
) -> Float[Array, "terms k"]:
    """The terms' weighted means over the rows. They have reverse-mode derivatives alone."""
    counted, share = jax.lax.stop_gradient(weights) != 0, Boxed(weights / weights.sum())
    shares = Expr("by row", leaf=share)
    weighted = [Expr("apply", (term, shares), jnp.multiply) for term in terms]
    # Rows of weight 0 may hold anything, so they take the place of one that counts.
    rows = jnp.where(counted, jnp.arange(len(counted)), jnp.argmax(counted))
    alike: dict[PyTree, dict[int, Task]] = {}
    for index, (form, task) in enumerate(gathered(weighted, horizons, counted)):
        kept = task.rows.take(rows)
        task = task._replace(rows=kept._replace(values=[*kept.values[:-1], share.values]))
        shapes = jax.tree.structure(task), *map(jnp.shape, jax.tree.leaves(task))
        alike.setdefault((form, shapes), {})[index] = task
    found: dict[int, Array] = {}
    for (form, _), tasks in alike.items():
        stacked = jax.tree.map(lambda *each: jnp.stack(each), *tasks.values())
        found.update(zip(tasks, _compiled(_totals, form, stacked), strict=True))
    return jnp.stack([found[index] for index in range(len(terms))])


@functools.partial(jax.custom_vjp, nondiff_argnums=(0,))
def _totals(form: Outline, tasks: Task) -> Float[Array, "tasks k"]:
    return jax.lax.map(lambda task: _values(form, task, reverse_loop).sum(axis=1), tasks)


def _forward(form: Outline, tasks: Task) -> tuple[Array, Task]:
    return _totals(form, tasks), tasks


def _backward(form: Outline, tasks: Task, bars: Float[Array, "tasks k"]) -> tuple[Task]:
    @jax.custom_batching.custom_vmap
    def pull(tasks: Task, bars: Array) -> Task:
        return _each(_pull_one, form, tasks, bars)

    @pull.def_vmap
    def pull_many(size: int, batched: PyTree, tasks: Task, bars: Array) -> tuple[Task, PyTree]:
        if any(jax.tree.leaves(batched[0])) or bars.shape[-1] == 1:
            axes = jax.tree.map(lambda flag: 0 if flag else None, tuple(batched))
            found = jax.vmap(functools.partial(_each, _pull_one, form), axes)(tasks, bars)
        else:
            found = _each(_pull_many, form, tasks, bars.swapaxes(0, 1))
            found = jax.tree.map(lambda x: x.swapaxes(0, 1), found)
        return found, jax.tree.map(lambda _: True, found)

    return (pull(tasks, bars),)


def _each(
    pull: Callable[[Outline, Task, Array], Task], form: Outline, tasks: Task, bars: Array
) -> Task:
    """The cotangents of the tasks. One whose values were not used costs nothing."""

    def one(task: Task, bars: Array) -> Task:
        floats = eqx.filter(task, eqx.is_inexact_array)
        zeros = jax.tree.map(lambda x: jnp.zeros(bars.shape[:-1] + x.shape), floats)
        return jax.lax.cond(bars.any(), lambda: pull(form, task, bars), lambda: zeros)

    return jax.lax.map(lambda pair: one(*pair), (tasks, bars))


def _pullback(run: Run, task: Task, wanted: Sought) -> Callable[[Array], Task]:
    pull = eqx.filter_vjp(lambda task: run(task, wanted).sum(axis=1), task)[1]
    return lambda bars: pull(bars)[0]


def _pull_one(form: Outline, task: Task, bars: Float[Array, " k"]) -> Task:
    """One pass, which stops at the last horizon that was used."""
    end = jnp.where(bars != 0, task.places, 0).max()
    return _pullback(_way(form, task), task, Sought(jnp.arange(len(bars)), end, reverse_loop))(bars)


def _pull_many(form: Outline, task: Task, bars: Float[Array, "passes k"]) -> Task:
    """A pass for each horizon, a few neighbours at a time, and then their combinations."""
    run, count = _way(form, task), bars.shape[1]
    width = -(-count // -(-count // TOGETHER))
    spare = -count % width
    groups = jnp.pad(jnp.argsort(task.places), (spare, 0), "edge")
    factors = jnp.where(jnp.arange(len(groups))[:, None] >= spare, bars.T[groups], 0)

    def add(total: Task, horizons: Array, factors: Array) -> Task:
        pull = _pullback(run, task, Sought(horizons, task.places[horizons].max(), reverse_loop))
        parts = jax.vmap(pull)(jnp.eye(width))
        return jax.tree.map(lambda x, part: x + jnp.tensordot(factors.T, part, 1), total, parts)

    def step(total: Task, group: tuple[Array, Array]) -> tuple[Task, None]:
        return jax.lax.cond(group[1].any(), add, lambda total, *_: total, total, *group), None

    floats = eqx.filter(task, eqx.is_inexact_array)
    zeros = jax.tree.map(lambda x: jnp.zeros((len(bars), *x.shape)), floats)
    inputs = groups.reshape(-1, width), factors.reshape(-1, width, len(bars))
    return jax.lax.scan(step, zeros, inputs)[0]


_totals.defvjp(_forward, _backward)
