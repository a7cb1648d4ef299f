"""Derivatives of the estimates in the weights, by one reverse sweep through the systems.

With B = ∂U/∂θ, the derivative of the root in wᵢ is -B⁻¹ ∂U/∂wᵢ, and the sum of its outer products
is B⁻¹MB⁻ᵀ. B is block triangular, so a few terms need neither all of B nor all of M.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from eeq.base.arrays import Either, Matrix, Truth
from eeq.graph.block import Objective
from eeq.graph.evaluation import Gate, Point
from eeq.graph.nodes import Node
from eeq.numerics.newton import Status
from eeq.runtime.backend import Backend
from eeq.solvers.system import CHUNK, PASS, Solved, System

# Factors on the derivatives through nodes; 1 where absent.
Gates = Mapping[tuple[str, Gate], float]


class Solution(NamedTuple):
    point: Point
    solved: tuple[Solved, ...]  # by system

    @property
    def converged(self) -> Truth:
        converged: Truth = True
        for each in self.solved:
            converged = converged & (each.status == int(Status.CONVERGED))
        return converged


class Sweep:
    """The derivatives at one solution, under one set of gates."""

    def __init__(
        self,
        run: Backend,
        systems: Sequence[System],
        terms: Mapping[str, tuple[Node, int]],
        basis: Mapping[str, Matrix],
        solution: Solution,
        gates: Gates | None = None,
    ) -> None:
        self.run, self.systems, self.terms = run, systems, terms
        self.basis, self.solution = basis, solution
        self.sizes = {node.name: node.size for system in systems for node in system.members}
        self.gates = gates or {}
        self._rows: dict[System, Any] = {}

    def sensitivity(self, terms: Sequence[str]) -> Float[Either, "k n"]:
        """∂θ/∂w: a row for each term, a column for each row of the padded data."""
        xp = self.run.xp
        # On the host this takes no memory, and the first system's result often replaces it.
        total = xp.broadcast_to(xp.zeros(()), (len(terms), self.solution.point.weights.shape[0]))
        return self.through(self.seeds(terms), total)

    def seeds(self, terms: Sequence[str]) -> dict[str, Float[Either, "k p"]]:
        """The cotangents that a sweep for these terms starts from."""
        bars: dict[str, Float[Either, "k p"]] = {}
        for row, term in enumerate(terms):
            node, position = self.terms[term]
            if node.name not in bars:
                bars[node.name] = np.zeros((len(terms), node.size))
            bars[node.name][row, position] = self._gate(node.name, Gate.VALUE)
        for name in sorted(bars.keys() & self.basis.keys()):
            bars[name] = bars[name] @ self.basis[name]
        return bars

    def internal(self, name: str) -> Float[Either, "k n"]:
        """∂θ/∂w for a node's parameters as the solver holds them."""
        count = self.sizes[name]
        total = self.run.xp.zeros((count, self.solution.point.weights.shape[0]))
        return self.through({name: np.eye(count)}, total)

    def equations(self, system: System) -> tuple[dict[str, np.ndarray], np.ndarray]:
        """A system's rows of ∂U/∂θ, by node, and of ∂U/∂w, in the reported parameters."""
        assert not self.run.traced
        rows, inverses = np.eye(system.size), {}
        for name in system.scope.nodes.keys() & self.basis.keys():
            inverses[name] = np.linalg.inv(self.basis[name])
        for node, index in zip(
            system.members, system.split(np.arange(system.size)).values(), strict=True
        ):
            sign = node.block.orientation if isinstance(node.block, Objective) else 1
            rows[np.ix_(index, index)] = sign * inverses.get(node.name, np.eye(node.size)).T
        mix, bars, total = self._passes(system, rows)
        bars = {name: _mixed(mix, part).copy() for name, part in bars.items()}
        total = _mixed(mix, total).copy()
        hidden = [each for each in self.systems if not each.reported]
        total = self.through(bars, total, hidden)
        for name in bars.keys() & self.basis.keys():
            bars[name] = bars[name] @ np.linalg.inv(self.basis[name])
        own = {node.name for node in system.members}
        for name in bars.keys() - own:
            bars[name] = bars[name] * self._gate(name, Gate.PARAMETERS)
        # A known block's equations hold its parameters still, whatever else moves.
        for name, index in system.split(np.arange(system.size)).items():
            if self._gate(name, Gate.VALUE) * self._gate(name, Gate.PARAMETERS) == 0:
                total[index] = 0
                for other in bars.keys() - {name}:
                    bars[other][index] = 0
        return bars, total

    def _gate(self, name: str, kind: Gate) -> float:
        return self.gates.get((name, kind), 1.0)

    def gate_array(self, system: System) -> np.ndarray:
        return np.array([[self._gate(name, kind) for kind in Gate] for name in system.scope.nodes])

    def through(
        self,
        bars: dict[str, Float[Either, "k p"]],
        total: Any,
        systems: Sequence[System] | None = None,
    ) -> Float[Either, "k n"]:
        """Carry the cotangents `bars` back through `systems`, adding what reaches the weights."""
        xp, products = self.run.xp, []
        for system in reversed(self.systems if systems is None else systems):
            own = [node.name for node in system.members]
            if not bars.keys() & own:
                continue
            parts = [
                bars.pop(node.name, np.zeros((len(total), node.size)))
                * self._gate(node.name, Gate.PARAMETERS)
                for node in system.members
            ]
            bar = xp.concatenate(parts, axis=1)
            # Terms that do not depend on this system skip it, and any NaN in its derivatives.
            live = slice(None) if self.run.traced else np.flatnonzero(bar.any(axis=1))
            if not bar[live].size:
                continue
            solved = self.solution.solved[self.systems.index(system)]
            point = system.scope.restrict(self.solution.point)
            rows = system.adjoint(self.run, point, solved, self.gate_array(system), bar[live])
            mix, upstream, weights = self._passes(system, rows)
            if self.run.traced and mix is not None:
                products.append((mix, weights))
            else:
                total = _add(total, live, _mixed(mix, weights))
            for name in sorted(upstream.keys() - own):
                sofar = bars.get(name, xp.zeros((len(total), self.sizes[name])))
                bars[name] = _add(sofar, live, _mixed(mix, upstream[name]))
        if not products:
            return total
        # One product writes terms times rows numbers once, and not once for each system.
        mixes, passes = zip(*products, strict=True)
        return total + xp.concatenate(mixes, axis=1) @ xp.concatenate(passes)

    def _passes(self, system: System, rows: Any) -> tuple[Any, dict[str, Any], Any]:
        """One reverse pass for each row, or for each equation if that serves better.

        First comes the matrix that turns those passes into the rows', if they are not the same.
        """
        point, gates = system.scope.restrict(self.solution.point), self.gate_array(system)
        solved = self.solution.solved[self.systems.index(system)]
        count, size = len(rows), point.weights.shape[0]
        # On the host, passes by equation are kept, and serve the next terms that are asked for.
        keep = not self.run.traced and system.size * size <= CHUNK
        # Unless all its terms are asked for at once, and the extra product would be large.
        keep = keep and (count != system.size or count * size <= PASS)
        if system not in self._rows and system.size > (2 * count if keep else count - 1):
            return None, *system.pull(self.run, point, solved, gates, rows)
        whole = self._rows.get(system) or system.pull(
            self.run, point, solved, gates, np.eye(system.size)
        )
        if keep:
            self._rows[system] = whole
        return rows, *whole


def _mixed(mix: Any, passes: Any) -> Any:
    return passes if mix is None else mix @ passes


def _add(total: Any, rows: Any, values: Any) -> Any:
    if isinstance(rows, slice):
        return total + values
    if len(rows) == len(total) and not any(total.strides):
        return values
    total = total if total.flags.writeable else total.copy()
    for row, value in zip(rows, values, strict=True):
        total[row] += value
    return total
