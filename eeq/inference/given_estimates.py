"""Fits in which some blocks are held, not solved: at another program's estimates, or a fit's."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from eeq.base.errors import (
    ConvergenceError,
    DataError,
    ModelError,
    check_tolerance,
    in_block,
    listing,
    nearest,
    warn,
)
from eeq.base.pytree import flatten
from eeq.blocks.closed_form import ClosedForm
from eeq.blocks.equations import Derived
from eeq.engine.estimates import Estimates, is_closed_form
from eeq.engine.fitting import estimate
from eeq.engine.problem import Problem
from eeq.engine.sandwich import Solution
from eeq.graph.block import Block
from eeq.graph.evaluation import Point
from eeq.graph.nodes import joined
from eeq.numerics.newton import Status
from eeq.solvers.root import Root
from eeq.solvers.system import Solved, System

# A step function can be 0 on a whole interval, any point of which is a root. In standard errors.
STEP_TOLERANCE = 0.5


def transformed(fit: Estimates, functions: Mapping[str, Any]) -> Estimates:
    """The fit with further closed forms."""
    for name, fn in functions.items():
        if isinstance(fn, Block) and not isinstance(fn, ClosedForm):
            raise ModelError(f"{name!r} is no closed form. Use stack.add(), and fit that stack.")
    added = {name: fn if isinstance(fn, Block) else Derived(fn) for name, fn in functions.items()}
    fit.problem.check_unchanged()
    first = len(fit.readings)
    problem = fit.problem.extended(joined(fit.blocks, added), fit.point)
    solved = {system.name: each for system, each in fit.solved.items()}

    def held(system: System, point: Point) -> Solved | None:
        found = solved.get(system.name)
        return found if found is not None and len(found.theta) == system.size else None

    cautions = [*fit.cautions]
    for text in _borrowed(fit, fit.readings[first:], problem):
        warn(text)
        cautions.append(text)
    return estimate(problem, lambda problem: problem.solve(held=held), cautions, fit.gates)


def _borrowed(fit: Estimates, read: Sequence[str], problem: Problem) -> list[str]:
    """Warnings for the blocks of a fit that new functions hold as constants."""
    held = {id(x) for program in problem.plan.programs for x in program.main.constants}
    lent = [name for name, arrays in fit.lent.items() if held.intersection(map(id, arrays))]
    return [
        f"A function reads fit[{name!r}], which holds that block's estimates as constants, so "
        f"their error is left out. Name {name} as an argument; for new subjects, use fit.predict."
        for name in dict.fromkeys(fit.nodes[each].group for each in (*read, *lent))
    ]


def at_estimates(problem: Problem, estimates: Any, tolerance: float) -> Estimates:
    """The sandwich at the given estimates, which must be within `tolerance` of a root."""
    check_tolerance(tolerance)
    given = _by_term(problem, estimates)
    return estimate(problem, lambda problem: _held_at(problem, given, tolerance))


def _held_at(problem: Problem, given: Mapping[str, float], tolerance: float) -> Solution:
    theta = _internal(problem, given)
    inputs = problem.inputs._replace(start=problem.inputs.start | theta)
    try:
        root = Estimates(problem, dataclasses.replace(problem, inputs=inputs).solve())
    except ConvergenceError as error:
        raise ConvergenceError(f"No root was found from the given estimates. {error}") from None
    distance = _distance(root, given, tolerance)

    def held(system: System, point: Point) -> Solved | None:
        if not any(node.name in theta for node in system.members):
            return None
        values = root.point.theta | theta
        flat = flatten([values[node.name] for node in system.members])
        if type(system) is not Root:
            # Its bread is not a plain Jacobian, so that of the root nearby serves.
            return root.solved[system]._replace(theta=flat)
        local, checks = system.local(system.at(point, flat))
        return Solved(flat, local.jacobian, Status.CONVERGED, checks)

    solution = problem.solve(start=root.point.theta, held=held)
    names = dict.fromkeys(problem.plan.nodes[name].group for name in theta)
    problem.plan.notes.append(
        f"The estimates of {', '.join(names)} were given, and are within {distance:.2g} standard "
        "errors of the root."
    )
    return solution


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


def _distance(root: Estimates, given: Mapping[str, float], tolerance: float) -> float:
    """The greatest distance from the root, in standard errors. Raises at the first too great."""
    order = [t for s in root.plan.systems for node in s.members for t in node.terms if t in given]
    exact = root.values(order)
    scale = root.errors(order) + 1e-10 * np.abs(exact) + 1e-300
    distances = np.abs(np.array([given[term] for term in order]) - exact) / scale
    for term, value, distance in zip(order, exact, distances, strict=True):
        name = root.terms[term][0].name
        if distance > (tolerance if root.is_smooth(name) else max(tolerance, STEP_TOLERANCE)):
            with in_block(name):
                raise ConvergenceError(
                    f"The estimates are not a root: {term!r} is given as {given[term]:.8g}, which "
                    f"is {distance:.2g} standard errors from the root, {value:.8g}. Check that the "
                    "other program used the same rows, weights, coding and ties. If the value is "
                    "only rounded, raise tolerance=."
                )
    return float(np.nanmax(distances))
