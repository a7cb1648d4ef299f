"""Refuse a step function that was declared smooth: its derivative would miss the steps.

A comparison in a function proves nothing, as Huber's is continuous. So look along a line within
two standard errors of the solution, and keep halving it towards where a cubic fits worst. Curves
and kinks fade as the line shrinks, and a pole grows: only a jump keeps its size.

A continuous function draws a warning if it is so jagged that its slope says nothing of the line.
One that is proved continuous is searched only if its slopes look like that.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from eeq.base.arrays import Either, Truth
from eeq.base.checks import attributed_to, checked, expect
from eeq.base.errors import ModelError, in_block, listing
from eeq.base.pytree import Sum
from eeq.graph.evaluation import Point
from eeq.graph.proofs import WEIGHTS
from eeq.numerics.newton import Status
from eeq.runtime.backend import Backend
from eeq.runtime.holding import holding_constants
from eeq.solvers.system import Solved, Spread, System

# Uneven, so that equal steps cannot cancel, and none lands on the solution, where a step may sit.
PLACES = np.array([0, 0.2618, 0.4863, 0.7427, 1])
# A combination of the values at those places that is 0 for a cubic.
ROUGHNESS = 1 / (PLACES[:, None] - PLACES[None, :] + np.eye(5)).prod(axis=1) / 25
HALVINGS = 24
# The least jump that counts, as a share of what one row does to the equations over the line.
LEAST = 2e-3
# From those values to the slopes, at the same places, of the polynomial through them.
_POWERS = np.vander(2 * PLACES - 1, increasing=True)
SLOPES = np.pad(_POWERS[:, :4] * np.arange(1, 5), ((0, 0), (1, 0))) @ np.linalg.inv(_POWERS)
# Slopes are erratic if they miss those by this share, and by this many standard errors.
ERRATIC, MATERIAL = 0.3, 0.1
# And if this share of that miss is left on the shortest line.
SHARP = 0.05

Direction = tuple[dict[str, Either], Either]  # in the nodes' parameters, and in the weights
# Whether erratic slopes, by equation, are large enough to warn of.
Matters = Callable[[Either], Truth]


def suspects(system: System) -> list[str]:
    """What a system is not proved smooth in, and takes no secant in."""
    smooth = all(node.block.smooth for node in system.members)
    # The ends of a profile's grid are a step of the solver's own.
    confined = {node.name for node in system.members if getattr(node.block, "profiled", None)}
    checked_by_us = system.reported or any(node.programs for node in system.members)
    names = (name for name in system.jumps if name not in confined)
    return [name for name in names if checked_by_us and (smooth or name == WEIGHTS)]


class Roughness(NamedTuple):
    """What each equation does along a line."""

    jumps: Bool[Either, " equations"]
    # How far its slopes miss its trend, where they are erratic; else 0.
    scatter: Float[Either, " equations"]


def follow(
    run: Backend,
    system: System,
    point: Point,
    spread: Spread,
    names: Sequence[str],
    matters: Matters,
) -> Roughness:
    """The equations as those nodes, or the weights, move together."""
    xp, random = run.xp, np.random.default_rng(0)
    theta = {name: xp.zeros_like(value) for name, value in point.theta.items()}
    weights = xp.zeros(point.weights.shape)
    for name in names:
        if name == WEIGHTS:
            weights = xp.asarray(point.weights) * random.uniform(-0.9, 0.9, len(weights))
        else:
            count = len(theta[name])
            reach = random.uniform(1.6, 2.2, count) * random.choice([-1, 1], count)
            theta[name] = xp.nan_to_num(spread.rough(name)) * reach

    def along(point: Point, direction: Direction, t: Array) -> Sum:
        def equations(t: Array) -> Sum:
            theta, weights = jax.tree.map(
                lambda x, d: x + t * d, (point.theta, point.weights), direction
            )
            u, loss = checked(system.equations, point._replace(theta=theta, weights=weights))[0]
            return u if loss is None else Sum(u.total, u.size + 1e-3 * loss.size)

        return holding_constants(equations, jnp.zeros(()), t)

    kernel = system.kernel(along)
    rows = xp.sum(xp.asarray(point.weights) != 0)
    continuous = not any((node.jumps - node.bends).intersection(names) for node in system.members)
    return _hunt(
        run,
        lambda t: run.call(kernel, point, (theta, weights), xp.asarray(t)),
        rows,
        matters if continuous else None,
    )


class _Window(NamedTuple):
    places: Float[Either, " 5"]
    values: Float[Either, "5 equations"]
    halvings: Either
    halfway: Float[Either, " equations"]  # the roughness after half of the halvings
    peak: Float[Either, " equations"]  # and its greatest until then, as near steps can cancel


def _hunt(
    run: Backend, evaluate: Callable[[Either], Sum], rows: Either, matters: Matters | None
) -> Roughness:
    """`matters` is given if there can be no jump, and tells whether to search all the same."""
    xp = run.xp
    with np.errstate(all="ignore"):
        values, size = run.map(evaluate, 2 * PLACES - 1)
        finite = xp.where(xp.isfinite(values), values, values[2][None, :])
        least = LEAST * xp.ptp(finite, axis=0) / xp.sqrt(rows) + 1e-10 * size[2] + 1e-300

    def misses(places: Either, values: Either) -> tuple[Either, Either]:
        """How far the slopes at these places miss the trend of the values, and that trend."""
        slopes = (run.map(evaluate, places + 1e-6).total - values) / 1e-6
        trend = SLOPES @ (values - values[:1]) * 2 / (places[-1] - places[0])
        return _typical(slopes - trend), _typical(trend)

    @functools.cache
    def scatter() -> Either:
        miss, trend = misses(xp.asarray(2 * PLACES - 1), values)
        return xp.where(miss > ERRATIC * trend, miss, 0)

    def roughness(values: Either) -> Either:
        rough = xp.abs(ROUGHNESS @ (values - values[:1])) / least
        return xp.where(xp.isfinite(rough), rough, 0)

    def halve(window: _Window) -> _Window:
        ends, known = window.places[::2], window.values[::2]
        places = ends[:2, None] + xp.diff(ends)[:, None] * PLACES[None, :]
        inner = run.map(evaluate, places[:, 1:4].ravel()).total.reshape(2, 3, -1)
        values = xp.concatenate([known[:2, None], inner, known[1:, None]], axis=1)
        side = (roughness(values[1]).max() > roughness(values[0]).max()).astype(int)
        count = window.halvings + 1
        early, rough = count <= HALVINGS // 2, roughness(values[side])
        halfway = xp.where(early, rough, window.halfway)
        peak = xp.where(early, xp.maximum(rough, window.peak), window.peak)
        return _Window(places[side], values[side], count, halfway, peak)

    def go_on(window: _Window) -> Either:
        # Many steps can cancel in one combination by chance, so the first is never trusted alone.
        rough = roughness(window.values).max() > 1
        return needed & ((window.halvings == 0) | ((window.halvings < HALVINGS) & rough))

    with np.errstate(all="ignore"):
        needed = True if matters is None else matters(scatter())
        last = run.while_loop(
            go_on,
            halve,
            _Window(xp.asarray(2 * PLACES - 1), values, xp.asarray(0), *[xp.zeros_like(least)] * 2),
        )
        rough = roughness(last.values)
        jumps = (rough > 1) & (10 * rough > last.halfway) & (rough < 10 * last.peak)
        # Beside a pole the slopes are wild too, but they are the function's own.
        faded = (last.halvings > 1) & (rough <= 1)
        if not run.traced and not (faded.any() and scatter().any()):
            return Roughness(jumps, xp.zeros_like(least))
        # So they are on a tight curve, where a short line follows them. At a kink none does.
        sharp = (misses(last.places, last.values)[0] > SHARP * scatter()) & (scatter() > 0)
        return Roughness(jumps, xp.where(faded & sharp.any(), scatter(), 0))


def _typical(values: Float[Either, "5 equations"]) -> Float[Either, " equations"]:
    return (values**2).mean(axis=0) ** 0.5


def examined(run: Backend, system: System, point: Point, spread: Spread, solved: Solved) -> Solved:
    """The solution, refused if its equations jump near it. On the host, that raises."""
    names = suspects(system)
    if not names:
        return solved
    xp = run.xp

    @functools.cache
    def noise() -> Either:
        errors = xp.concatenate([spread.of(node.name) for node in system.members])
        return errors if solved.jacobian is None else xp.abs(solved.jacobian) @ errors

    def matters(scatter: Either) -> Truth:
        possible = system.reported and (run.traced or scatter.any())
        return xp.any(scatter > MATERIAL * noise()) if possible else np.False_

    along = functools.partial(follow, run, system, point, spread, matters=matters)
    line = along(names)
    if run.traced:
        solved = solved._replace(
            status=xp.where(line.jumps.any(), int(Status.REFUSED), solved.status)
        )
    elif line.jumps.any():
        alone = (x for x in names[:-1] if along([x]).jumps.any())
        _refuse(system, next(alone, names[-1]), line.jumps)
    if not system.reported or not (run.traced or line.scatter.any()):
        return solved
    with attributed_to(system.name):
        cautions = checked(
            expect,
            ~matters(line.scatter),
            "Its slope changes erratically within a standard error of the estimate, as when it "
            "interpolates between sorted values. The standard error rests on the slope at one "
            "point, and may be far off. Write it as an Equation with smooth=False, or bootstrap.",
        )[1]
    return solved._replace(checks=[*solved.checks, *cautions])


def _refuse(system: System, name: str, found: Bool[np.ndarray, " equations"]) -> NoReturn:
    terms = [term for node in system.members for term in node.terms]
    which = f"The function for {listing(np.array(terms)[found])}" if terms else "Its function"
    cause = "a sum over the weights" if name == WEIGHTS else f"block {name!r}"
    remedy = "Give that sum a block of its own, and write" if name == WEIGHTS else "Write"
    with in_block(system.name):
        raise ModelError(
            f"{which} jumps as {cause} moves, and derivatives would miss that. {remedy} it as an "
            "Equation with smooth=False; or, to treat the threshold as fixed, wrap it in "
            "jax.lax.stop_gradient."
        )
