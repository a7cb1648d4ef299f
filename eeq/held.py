"""Fits in which some blocks are held, not solved: at another program's estimates, or a fit's."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from eeq.backend import HOST
from eeq.block import Block, flatten
from eeq.compilation import signature
from eeq.continuity import check_continuous
from eeq.equations import Derived
from eeq.errors import ConvergenceError, DataError, ModelError, in_block, listing, nearest
from eeq.fit import Fit
from eeq.newton import Status
from eeq.perturbation import check_tolerance, is_closed_form, is_smooth
from eeq.plan import Solution
from eeq.problem import Problem
from eeq.sandwich import Sweep
from eeq.scope import Point
from eeq.stack import Stack
from eeq.systems import Root, Solved, System

# A step function can be 0 on a whole interval, any point of which is a root. In standard errors.
STEP_TOLERANCE = 0.5


def transformed(fit: Fit, functions: Mapping[str, Any]) -> Fit:
    """The fit with further closed forms."""
    for name, fn in functions.items():
        if isinstance(fn, Block) and not isinstance(fn, Derived):
            raise ModelError(f"{name!r} is no closed form. Use stack.add(), and fit that stack.")
    added = {name: fn if isinstance(fn, Block) else Derived(fn) for name, fn in functions.items()}
    old = fit._problem
    blocks = Stack(**old.plan.blocks).add(**added).blocks
    problem = Problem.pose(blocks, old.table, dataclasses.replace(old.options, missing="raise"))
    # The held solutions belong to the old inputs, even if the user's frame has changed since.
    for new, kept in zip(problem.inputs, old.inputs, strict=True):
        new |= {k: v for k, v in kept.items() if signature(v)[1] == signature(new[k])[1]}
    problem = dataclasses.replace(problem, dropped=old.dropped)
    solved = {s.name: each for s, each in zip(old.plan.systems, fit._solution.solved, strict=True)}

    def held(system: System, point: Point) -> Solved | None:
        found = solved.get(system.name)
        return found if found is not None and len(found.theta) == system.size else None

    problem.plan.notes += old.plan.notes
    return Fit(problem, _solve_rest(problem, held), fit._cautions, fit._sweep.gates)._reviewed()


def at_estimates(problem: Problem, estimates: Any, tolerance: float) -> Fit:
    """The sandwich at the given estimates, which must be within `tolerance` of a root."""
    check_tolerance(tolerance)
    given = _by_term(problem, estimates)
    theta = _internal(problem, given)
    inputs = problem.inputs._replace(start=problem.inputs.start | theta)
    try:
        root = Fit(problem, dataclasses.replace(problem, inputs=inputs).solve())
    except ConvergenceError as error:
        raise ConvergenceError(f"No root was found from the given estimates. {error}") from None
    distance = _distance(root, given, tolerance)

    def held(system: System, point: Point) -> Solved | None:
        if not any(node.name in theta for node in system.members):
            return None
        values = root._solution.point.theta | theta
        flat = flatten([values[node.name] for node in system.members])
        if type(system) is not Root:
            # Its bread is not a plain Jacobian, so that of the root nearby serves.
            return root._solution.solved[problem.plan.systems.index(system)]._replace(theta=flat)
        local, checks = system.local(system.at(point, flat))
        return Solved(flat, local.jacobian, Status.CONVERGED, checks)

    solution = _solve_rest(problem, held, root._solution.point.theta)
    names = dict.fromkeys(problem.plan.nodes[name].group for name in theta)
    problem.plan.notes.append(
        f"The estimates of {', '.join(names)} were given, and are within {distance:.2g} standard "
        "errors of the root."
    )
    return Fit(problem, solution)._reviewed()


def _solve_rest(
    problem: Problem,
    held: Callable[[System, Point], Solved | None],
    start: Mapping[str, Any] | None = None,
) -> Solution:
    """Solve, in order, the systems for which `held` gives no solution."""
    plan, inputs = problem.plan, problem.inputs
    point = Point(
        dict(start or inputs.start), inputs.arrays, inputs.columns, problem.sampling.weights
    )
    solved: list[Solved] = []

    def spread(name: str) -> Any:
        return Sweep(HOST, plan, inputs, Solution(point, tuple(solved))).spread(name)

    for system in plan.systems:
        first = flatten([point.theta[node.name] for node in system.members])
        kept = held(system, system.scope.restrict(point))
        solved.append(kept or system.solve(HOST, system.scope.restrict(point), first, spread))
        point.theta.update(system.split(solved[-1].theta))
        if system.jumps and kept is None:
            check_continuous(system, system.scope.restrict(point), spread)
    return Solution(point, tuple(solved))


def _by_term(problem: Problem, estimates: Any) -> dict[str, float]:
    if not isinstance(estimates, Mapping | pd.Series):
        raise ModelError(
            'Give the estimates by block or term, as in {"ps": coefficients, "ate": 3.4}, '
            f"not as a {type(estimates).__name__}."
        )
    plan = problem.plan
    given: dict[str, float] = {}
    for name, value in estimates.items():
        nodes = [node for node in plan.nodes.values() if name in (node.name, node.group)]
        terms = [name] if name in plan.terms else [term for node in nodes for term in node.terms]
        if not terms:
            known = [*(node.group for node in plan.nodes.values() if node.terms), *plan.terms]
            raise ModelError(f"The stack has no estimates named {name!r}. {nearest(name, known)}")
        with in_block(name):
            for term, number in zip(terms, _in_order(name, value, terms), strict=True):
                if given.setdefault(term, number) != number:
                    raise ModelError(f"{term!r} is given twice, with two values. Keep one.")
    return given


def _in_order(name: str, value: Any, terms: list[str]) -> np.ndarray:
    """A block's values in the order of its terms: by label if they have labels."""
    if isinstance(value, pd.Series) and isinstance(value.index, pd.RangeIndex):
        value = value.to_numpy()
    if isinstance(value, Mapping | pd.Series):
        labelled = {k if k in terms else f"{name}[{k}]": v for k, v in value.items()}
        if labelled.keys() != set(terms):
            raise ModelError(
                f"The labels {listing(value.keys())} are not those of its terms, {listing(terms)}. "
                "Rename them, or give a plain array in that order."
            )
        value = [labelled[term] for term in terms]
    try:
        numbers = np.asarray(value, dtype=float).ravel()
    except (TypeError, ValueError):
        numbers = np.array([np.nan])
    if len(numbers) != len(terms) or not np.isfinite(numbers).all():
        raise DataError(f"Give one finite number for each of {listing(terms)}, not {value!r}.")
    return numbers


def _internal(problem: Problem, given: Mapping[str, float]) -> dict[str, np.ndarray]:
    """The given parameters as the solver holds them. Closed forms are computed, not held."""
    theta = {}
    for name, node in problem.plan.nodes.items():
        absent = [term for term in node.terms if term not in given]
        if is_closed_form(node) or len(absent) == len(node.terms):
            continue
        if absent:
            with in_block(name):
                raise ModelError(f"Give {listing(absent)} too, or none of the block's terms.")
        theta[name] = np.array([given[term] for term in node.terms])
        if name in problem.inputs.basis:
            theta[name] = np.linalg.solve(problem.inputs.basis[name], theta[name])
    if not theta:
        raise ModelError("Give the estimates of at least one block that is not a closed form.")
    return theta


def _distance(root: Fit, given: Mapping[str, float], tolerance: float) -> float:
    """The greatest distance from the root, in standard errors. Raises at the first too great."""
    order = [t for s in root._plan.systems for node in s.members for t in node.terms if t in given]
    exact = root._values(order)
    scale = root._errors(order) + 1e-10 * np.abs(exact) + 1e-300
    distances = np.abs(np.array([given[term] for term in order]) - exact) / scale
    for term, value, distance in zip(order, exact, distances, strict=True):
        name = root._terms[term][0].name
        if distance > (tolerance if is_smooth(root, name) else max(tolerance, STEP_TOLERANCE)):
            with in_block(name):
                raise ConvergenceError(
                    f"The estimates are not a root: {term!r} is given as {given[term]:.8g}, which "
                    f"is {distance:.2g} standard errors from the root, {value:.8g}. Check that the "
                    "other program used the same rows, weights, coding and ties. If the value is "
                    "only rounded, raise tolerance=."
                )
    return float(np.nanmax(distances))
