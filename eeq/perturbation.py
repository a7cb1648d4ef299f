"""What the checks and the corrections share: facts about a fit, and its refit at other weights."""

import numbers

import numpy as np

from eeq.equations import Derived, Intermediate
from eeq.errors import ModelError
from eeq.fit import Fit
from eeq.graph import Node, ancestors
from eeq.systems import Explicit


def check_tolerance(tolerance: float) -> None:
    if not (isinstance(tolerance, numbers.Real) and tolerance > 0):
        raise ModelError(f"tolerance={tolerance!r} must be a positive number.")


def is_closed_form(node: Node) -> bool:
    """Whether a node only computes from what it reads, rather than being a model."""
    explicit = issubclass(node.block.system or object, Explicit)
    return explicit or isinstance(node.block, Derived | Intermediate)


def copies(fit: Fit) -> np.ndarray:
    """How many independent units each unit stands for; at least 1."""
    counts = fit._problem.sampling.copies
    return np.ones(fit.n) if counts is None else np.maximum(counts, 1)


def is_smooth(fit: Fit, name: str) -> bool:
    """Whether a node, and all that it reads, has smooth equations."""
    nodes = fit._plan.nodes
    return all(nodes[each].block.smooth for each in ancestors(nodes, name) | {name})


def most_influential(contributions: np.ndarray, count: int) -> np.ndarray:
    """The units that carry the greatest share of any term's variance; terms are rows."""
    with np.errstate(invalid="ignore"):
        shares = np.abs(contributions) / np.linalg.norm(contributions, axis=1)[:, None]
    return np.argsort(-np.nan_to_num(shares).max(axis=0), kind="stable")[:count]


def reweighted(fit: Fit, factors: np.ndarray) -> Fit:
    """Solve again with each unit's weight times its factor. Influence keeps the first weights."""
    problem, sampling = fit._problem, fit._problem.sampling
    weights = sampling.weights.copy()
    weights[: sampling.rows] *= factors if sampling.unit is None else factors[sampling.unit]
    return Fit(problem, problem.solve(weights, fit._solution.point.theta), gates=fit._sweep.gates)
