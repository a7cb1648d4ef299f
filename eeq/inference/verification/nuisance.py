"""What each block contributes to a term's influence function, and whether that matters."""

import dataclasses

import numpy as np
import pandas as pd

from eeq.engine.estimates import PARTS, Estimates, is_closed_form
from eeq.engine.sandwich import Gates
from eeq.graph.evaluation import Gate
from eeq.graph.nodes import Node, ancestors
from eeq.inference import summary
from eeq.inference.verification.noise import SIGNIFICANT, Noise, influence


@dataclasses.dataclass(frozen=True)
class Source:
    """Something estimated, whose sampling error reaches a term."""

    name: str  # as `Fit.as_known` takes it
    nodes: tuple[str, ...]
    gate: Gate

    def gates(self, factor: float) -> Gates:
        return {(node, self.gate): factor for node in self.nodes}

    def overlaps(self, other: "Source") -> bool:
        whole = Gate.VALUE in (self.gate, other.gate) or self.gate == other.gate
        return whole and not set(self.nodes).isdisjoint(other.nodes)


def behind(fit: Estimates, term: str) -> list[Node]:
    """The term's node and all that it reads, in the stack's order."""
    own = fit.terms[term][0].name
    names = ancestors(fit.nodes, own) | {own}
    return [node for name, node in fit.nodes.items() if name in names]


def shares(fit: Estimates, term: str) -> dict[str, np.ndarray]:
    """The influence that enters through each node's own sums, where there is any."""
    nodes = behind(fit, term)
    closed = {(node.name, Gate.WEIGHTS): 0.0 for node in nodes}
    found = {n.name: influence(fit, term, closed | {(n.name, Gate.WEIGHTS): 1.0}) for n in nodes}
    return {name: share for name, share in found.items() if share.any()}


def sources(fit: Estimates, term: str) -> list[Source]:
    """The models behind a term, whole and in parts, and the averages in closed forms."""
    summing, own = shares(fit, term), fit.terms[term][0]
    groups: dict[tuple[str, Gate], list[Node]] = {}
    for node in behind(fit, term):
        closed = is_closed_form(node)
        if closed and node.name in summing:
            groups.setdefault((node.group, Gate.WEIGHTS), []).append(node)
        elif not closed and node is not own and (node.size or node.name in summing):
            groups.setdefault((node.group, Gate.VALUE), []).append(node)
    found = []
    for (group, gate), members in groups.items():
        # The group's name would cover the term's own block too.
        sets = {} if own.is_member and own.group == group else {group: members}
        sets |= {node.name: [node] for node in members if len(members) > 1 or not sets}
        for name, nodes in sets.items():
            parted = all(node.block.has_baseline and node.size for node in nodes)
            for kind in (gate, Gate.BASELINE, Gate.PARAMETERS) if parted else (gate,):
                found.append(Source(name + PARTS[kind], tuple(n.name for n in nodes), kind))
    return found


def split(fit: Estimates, term: str) -> pd.DataFrame:
    """The influence values by block; a row adds up to the unit's influence."""
    columns: dict[str, np.ndarray] = {}
    for name, share in shares(fit, term).items():
        group = fit.nodes[name].group
        columns[group] = columns.get(group, 0) + share
    return pd.DataFrame(columns, fit.sampling.index).rename_axis(columns="block")


def table(fit: Estimates, term: str) -> pd.DataFrame:
    """What estimating each model does to a term's variance."""
    exact, groups = influence(fit, term), {node.group for node in behind(fit, term)}
    models = [
        source
        for source in sources(fit, term)
        if source.gate != Gate.WEIGHTS and source.name.removesuffix(PARTS[source.gate]) in groups
    ]
    known = np.array([influence(fit, term, model.gates(0)) for model in models]).reshape(-1, fit.n)
    noise = Noise(fit, term)
    p, level = np.reshape([noise.test(model.gates(0)) for model in models], (-1, 2)).T
    size, size_if_known = np.linalg.norm(exact), np.linalg.norm(known, axis=1)
    columns = {
        "se_if_known": size_if_known / fit.n,
        "variance_added": (size**2 - size_if_known**2) / fit.n**2,
        "correction": np.linalg.norm(exact - known, axis=1) / (size or np.nan),
        "noise": level / (size or np.nan),
        "p": p,
        "orthogonal": p >= SIGNIFICANT,
    }
    notes = [
        f"{term} has the standard error {size / fit.n:.6g} and variance {(size / fit.n) ** 2:.6g}.",
        f"It counts as orthogonal to a model whose correction is within sampling noise of 0 "
        f"(p ≥ {SIGNIFICANT}).",
    ]
    return summary.table(columns, pd.Index([model.name for model in models], name="block"), notes)
