"""How far a learner's errors reach the estimates that are built on its predictions.

Held fixed, the predictions add nothing to the sandwich. That is right only if the estimates have
no slope in them. So tilt them along a few functions of the features, each by the standard error
that it would have as a regression coefficient, and see how far the estimates move.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import PyTree

from eeq.engine.estimates import Estimates
from eeq.graph.nodes import ancestors
from eeq.runtime.backend import HOST
from eeq.solvers.system import CHUNK

# A term is not orthogonal if the tilts move it by more than this many standard errors...
MOST_MOVEMENT = 0.2
# ...once this multiple of what chance alone would add to the square is taken off.
CHANCE = 3


class Tilt(NamedTuple):
    """One way in which predictions can err. Its lists run over the settings that are predicted."""

    probed: Sequence[PyTree]  # the block's arrays, in which ∂/∂wᵢ also moves row i's prediction
    changes: Sequence[np.ndarray]  # (n, d): how each direction moves each row's prediction
    information: np.ndarray  # (d, d): about those directions, in the training rows


def directions(features: np.ndarray, link: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """A constant, the prediction's link and, if they are few, the features and their squares."""
    if 40 * features.shape[1] > len(features):
        features, observed = features[:, :0], observed[:, :0]
    centred = features - observed.mean(axis=0)
    return np.column_stack([np.ones(len(link)), link, centred, centred**2])


def movements(fit: Estimates, name: str, tilts: Callable[[], Iterator[Tilt]]) -> dict[str, float]:
    """The terms that are not orthogonal to block `name`, and how many standard errors they move."""
    plan, sampling = fit.plan, fit.sampling
    readers = [node for node in plan.nodes.values() if name in ancestors(plan.nodes, node.name)]
    # A debiased stack keeps its plug-in for comparison, and says in a note what that is worth.
    excused = {each for node in plan.nodes.values() for each in getattr(node.block, "excused", ())}
    every = [term for node in readers if node.group not in excused for term in node.terms]
    weights = sampling.weights[: sampling.rows]
    step = max(CHUNK // (4 * len(weights)), 1)
    found: dict[str, float] = {}
    for terms in (every[first : first + step] for first in range(0, len(every), step)):
        base, excess = fit.sweep.sensitivity(terms), np.zeros(len(terms))
        for tilt in tilts():
            root = _inverse_root(tilt.information)
            changes = [change @ root for change in tilt.changes]
            slopes = [_probe(fit, name, arrays, terms) - base for arrays in tilt.probed]
            for row in range(len(terms)):
                moves: Any = sum(
                    s[row, : len(weights), None] * c for s, c in zip(slopes, changes, strict=True)
                )
                chance = sampling.scores(moves.T / np.where(weights > 0, weights, np.inf))
                excess[row] += np.sum(moves.sum(axis=0) ** 2) - CHANCE * np.sum(chance**2)
        with np.errstate(all="ignore"):
            ratios = np.sqrt(excess) / np.linalg.norm(sampling.contributions(base), axis=1)
        found |= {t: r for t, r in zip(terms, ratios, strict=True) if r > MOST_MOVEMENT}
    return found


def _probe(fit: Estimates, name: str, arrays: PyTree, terms: Sequence[str]) -> np.ndarray:
    point = fit.point
    solution = fit.solution._replace(point=point._replace(arrays=point.arrays | {name: arrays}))
    return fit.plan.sweep(HOST, fit.problem.inputs, solution).sensitivity(terms)


def _inverse_root(information: np.ndarray) -> np.ndarray:
    """Independent directions, each one standard error long; those with no information go."""
    spread = np.sqrt(np.diagonal(information))
    spread = np.where(spread > 0, spread, np.inf)
    values, vectors = np.linalg.eigh(information / np.outer(spread, spread))
    return vectors[:, values > 1e-8] / np.sqrt(values[values > 1e-8]) / spread[:, None]
