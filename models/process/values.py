"""Run terms by the quicker of the two ways, and differentiate their averages sparingly."""

import functools
from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from eeq.base.arrays import ByRow
from eeq.models.process import scan
from eeq.models.process.blocks import ByBlocks
from eeq.models.process.cover import Scheme
from eeq.models.process.moment import only_where
from eeq.models.process.scan import Sought, Task
from eeq.models.process.sources import Boxed, Outline, gathered
from eeq.models.process.terms import Expr
from eeq.numerics.loops import Loop, general_loop, reverse_loop
from eeq.runtime.compiling import long_loop

# Below this product of rows, times and passes, blocks of time take longer to compile than they
# save. They also need many times, and few enough strata that each can have its stand-ins.
LEAST_WORK = 2e8
FEWEST_TIMES = 1500
MOST_GROUPS = 8
# On more rows than this, the code is worth optimising.
FEW_ROWS = 600
# Reverse passes for this many horizons share their recomputation.
TOGETHER = 10

# The arrays of a task that are differentiated, and the rest.
Halves = tuple[Task, Task]
Pull = Callable[[Float[Array, " k"]], Task]


def _by_blocks(form: Outline, task: Task) -> ByBlocks | None:
    times = len(task.grid.time)
    work = task.rows.size * times * (len(task.places) + 1) / 2
    large = times >= FEWEST_TIMES and work >= LEAST_WORK
    if not (large and form.one_exit and form.groups <= MOST_GROUPS):
        return None
    scheme = Scheme.of(form.term, form.with_covariates, form.groups)
    return None if scheme is None else ByBlocks.of(scheme, task)


def _values(form: Outline, task: Task, loop: Loop = general_loop) -> Float[Array, "k n"]:
    way, wanted = _by_blocks(form, task), Sought.all_of(task, loop)
    if way is None:
        return scan.exact(form.term, task, wanted)
    quick = way.quick(jax.lax.stop_gradient(task), wanted)
    served = way.confirmed(wanted, quick)
    if loop is general_loop:
        # Where the quick way has failed, its derivatives may be NaN, and must not count.
        held = jax.tree.map(lambda x: only_where(served.any(), x), task)
        quick = way.quick(held, wanted)
    return jnp.where(served[None, :], quick, way.slow(task, wanted, served))


@functools.cache
def _jitted(fn: Callable[[Outline, Task], Array], few: bool) -> Callable[[Outline, Task], Array]:
    """A user's function is traced in every fit, and JAX then remembers this part of it."""

    def run(form: Outline, task: Task) -> Array:
        return fn(form, task)

    return jax.jit(run if few else long_loop(run, curve=fn is _totals), static_argnums=0)


def _compiled(fn: Callable[[Outline, Task], Array], form: Outline, task: Task) -> Array:
    return _jitted(fn, task.rows.followed[0].exit.shape[-1] <= FEW_ROWS)(form, task)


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
    alike: dict[PyTree, dict[int, Task]] = {}
    for index, (form, task) in enumerate(gathered(weighted, horizons, counted)):
        kept = task.rows.only(counted)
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


def _forward(form: Outline, given: PyTree) -> tuple[Array, tuple[Task, Task]]:
    tasks = jax.custom_derivatives.custom_vjp_primal_tree_values(given)
    return _totals(form, tasks), eqx.partition(tasks, jax.tree.map(lambda x: x.perturbed, given))


def _backward(form: Outline, tasks: Halves, bars: Float[Array, "tasks k"]) -> tuple[Task]:
    if isinstance(bars, jax.custom_derivatives.SymbolicZero):
        return (jax.tree.map(jnp.zeros_like, tasks[0]),)

    @jax.custom_batching.custom_vmap
    def pull(tasks: Halves, bars: Array) -> Task:
        return _each(_pull_one, form, tasks, bars)

    @pull.def_vmap
    def pull_many(size: int, batched: PyTree, tasks: Halves, bars: Array) -> tuple[Task, PyTree]:
        if any(jax.tree.leaves(batched[0])) or bars.shape[-1] == 1:
            axes = jax.tree.map(lambda flag: 0 if flag else None, tuple(batched))
            found = jax.vmap(functools.partial(_each, _pull_one, form), axes)(tasks, bars)
        else:
            found = _each(_pull_many, form, tasks, bars.swapaxes(0, 1))
            found = jax.tree.map(lambda x: x.swapaxes(0, 1), found)
        return found, jax.tree.map(lambda _: True, found)

    return (pull(tasks, bars),)


def _each(
    pull: Callable[[Outline, Halves, Array], Task], form: Outline, tasks: Halves, bars: Array
) -> Task:
    """The cotangents of the tasks. One whose values were not used costs nothing."""

    def one(task: Halves, bars: Array) -> Task:
        zeros = jax.tree.map(lambda x: jnp.zeros(bars.shape[:-1] + x.shape), task[0])
        return jax.lax.cond(bars.any(), lambda: pull(form, task, bars), lambda: zeros)

    return jax.lax.map(lambda pair: one(*pair), (tasks, bars))


def _pullback(form: Outline, way: ByBlocks | None, halves: Halves, wanted: Sought) -> Pull:
    def linearized(run: Callable[..., Array], *args: Array) -> tuple[Array, Pull]:
        found, pull = jax.vjp(lambda x: run(eqx.combine(x, halves[1]), wanted, *args), halves[0])
        return found, lambda bars: pull(jnp.broadcast_to(bars, found.shape))[0]

    if way is None:
        pull = linearized(functools.partial(scan.exact, form.term))[1]
        return lambda bars: pull(bars[:, None])
    found, quick = linearized(way.quick)
    served = way.confirmed(wanted, found)
    slow = linearized(way.slow, served)[1]

    def both(bars: Array) -> Task:
        parts = quick(bars[:, None] * served[None, :]), slow(bars[:, None])
        return jax.tree.map(lambda x, y: jnp.where(served.any(), x, 0) + y, *parts)

    return both


def _pull_one(form: Outline, halves: Halves, bars: Float[Array, " k"]) -> Task:
    """One pass, which stops at the last horizon that was used."""
    task = eqx.combine(*halves)
    wanted = Sought(jnp.arange(len(bars)), jnp.where(bars != 0, task.places, 0).max(), reverse_loop)
    return _pullback(form, _by_blocks(form, task), halves, wanted)(bars)


def _pull_many(form: Outline, halves: Halves, bars: Float[Array, "passes k"]) -> Task:
    """A pass for each horizon, a few neighbours at a time, and then their combinations."""
    task, count = eqx.combine(*halves), bars.shape[1]
    way, width = _by_blocks(form, task), -(-count // -(-count // TOGETHER))
    spare = -count % width
    order = jnp.pad(jnp.argsort(task.places), (spare, 0), "edge")
    factors = jnp.where(jnp.arange(len(order))[None, :] >= spare, bars[:, order], 0)

    def passes(horizons: Array) -> Task:
        wanted = Sought(horizons, task.places[horizons].max(), reverse_loop)
        return jax.vmap(_pullback(form, way, halves, wanted))(jnp.eye(width))

    def if_used(group: tuple[Array, Array]) -> Task:
        zeros = jax.tree.map(lambda x: jnp.zeros((width, *x.shape)), halves[0])
        return jax.lax.cond(group[0].any(), passes, lambda _: zeros, group[1])

    groups = factors.any(axis=0).reshape(-1, width), order.reshape(-1, width)
    by_group = factors.reshape(len(bars), -1, width)
    return jax.tree.map(lambda x: jnp.tensordot(by_group, x, 2), jax.lax.map(if_used, groups))


_totals.defvjp(_forward, _backward, symbolic_zeros=True)
