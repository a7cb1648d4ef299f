"""What a fit's blocks say about their terms, and the names that `transform` hands on.

A block may have two optional attributes. `least` is a bound below its terms. `steps` says whether
curves that are made from it are step functions of time; one `False` outweighs any `True`.
"""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np

from eeq.base.errors import collected_warnings
from eeq.blocks.closed_form import ClosedForm
from eeq.blocks.equations import Derived
from eeq.engine.estimates import Estimates
from eeq.graph.block import Block
from eeq.graph.nodes import Node, ancestors
from eeq.inference.given_estimates import transformed
from eeq.inference.reported import Term
from eeq.runtime.backend import HOST
from eeq.solvers.system import CHUNK

# A slope below this share of a value's greatest, in the solver's units, is rounding error.
NO_SLOPE = 1e-7
# Blocks named so are areas under curves, which have no steps.
_AREAS = ("time_lost", "rmst", "area")


class Inheriting(Derived):
    """A closed form whose terms took their names from the terms that they are made of."""


def describe(fit: Estimates) -> dict[str, Term]:
    targets = fit.targets
    found: dict[str, Term] = {}
    for node in fit.nodes.values():
        block = node.block
        about = Term(
            node.group,
            node.name,
            block.interval_scale,
            getattr(block, "least", None),
            node in targets,
            bool(node.terms) and _has_steps(fit, node),
            None,
        )
        found |= dict.fromkeys(node.terms, about)
        if isinstance(block, Inheriting):
            for term, label in zip(node.terms, node.layout.labels(), strict=True):
                found[term] = about._replace(alias=f"{node.name}[{label}]")
    return found


def _has_steps(fit: Estimates, node: Node) -> bool:
    nodes = [fit.nodes[name] for name in ancestors(fit.nodes, node.name) | {node.name}]
    if any(area in each.group for each in nodes for area in _AREAS):
        return False
    if said := [each.block.steps for each in nodes if hasattr(each.block, "steps")]:
        return all(said)
    # A baseline hazard, a nonparametric curve, or follow-up in periods.
    return any(
        each.block.has_baseline or hasattr(each.block, "curves") or each.block.subject is not None
        for each in nodes
    )


def transformed_with_names(
    fit: Estimates, functions: Mapping[str, ClosedForm | Callable[..., object]]
) -> Estimates:
    """The fit with further closed forms, named after what they read unless they have names."""
    plain = transformed(fit, functions)
    labels = {term: _label(term) for term in plain.terms}
    blocks: dict[str, Block] = {name: plain.blocks[name] for name in functions}
    ungated = plain.gated({})
    for system in plain.plan.systems:
        node, block = system.members[0], blocks.get(system.members[0].name)
        if type(block) is not Derived or block.names is not None or not _is_one_array(node):
            continue
        names = [_shared([labels[term] for term in each]) for each in _made_of(ungated, node)]
        positions = node.layout.labels()
        # No name may be another's position, which still selects that other term.
        clash = set(names) & set(positions) and tuple(names) != positions
        if all(names) and len(set(names)) == len(names) and not clash:
            labels |= dict(zip(node.terms, names, strict=True))
            if tuple(names) != positions:
                blocks[node.name] = Inheriting(block.fn, names=tuple(names), scale=block.scale)
    if not any(isinstance(block, Inheriting) for block in blocks.values()):
        return plain
    with collected_warnings():  # they were issued the first time
        return transformed(fit, blocks)


def _is_one_array(node: Node) -> bool:
    return bool(node.size) and re.fullmatch(r"0(, 0)*", node.layout.labels()[0]) is not None


def _made_of(fit: Estimates, node: Node) -> Iterator[list[str]]:
    """For each of a closed form's values, the terms that it moves with; none if it averages."""
    system, bases = fit.system_of(node.name), fit.problem.inputs.basis
    at = system.scope.restrict(fit.point), fit.solved[system], fit.sweep.gate_array(system)
    step = max(CHUNK // len(fit.sampling.weights), 1)
    for first in range(0, node.size, step):
        rows = np.eye(min(step, node.size - first), node.size, first)
        by_node, by_weight = system.pull(HOST, *at, rows)
        terms: list[str] = []
        slopes, other = [rows[:, :0]], by_weight[:, : fit.sampling.rows].any(axis=1)
        for name, slope in by_node.items():
            if not fit.nodes[name].terms:
                other |= slope.any(axis=1)
            elif name != node.name:
                basis = bases.get(name, np.eye(slope.shape[1]))
                terms += fit.nodes[name].terms
                slopes.append(np.linalg.solve(basis.T, slope.T).T * np.linalg.norm(basis, axis=1))
        size = np.abs(np.hstack(slopes))
        moves = ~(size <= NO_SLOPE * size.max(axis=1, keepdims=True, initial=0))
        yield from (
            [terms[index] for index in np.flatnonzero(row)] for row in moves & ~other[:, None]
        )


def _label(term: str) -> str:
    return term.partition("[")[2][:-1]


def _shared(labels: Sequence[str]) -> str:
    """The parts that labels have in common, as "t=5" of "a=0, t=5" and "a=1, t=5"."""
    parts = [_parts(label) for label in labels if label]
    common = (part for part in (parts or [[]])[0] if all(part in each for each in parts))
    return ", ".join(common)


def _parts(label: str) -> list[str]:
    """A label cut at the commas that are in no brackets."""
    parts: list[str] = []
    for piece in label.split(", "):
        if parts and sum(map(parts[-1].count, "([")) > sum(map(parts[-1].count, ")]")):
            parts[-1] += f", {piece}"
        else:
            parts.append(piece)
    return parts
