"""A user's code in a fit: traced once, and replayed from then on."""

import contextlib
import dataclasses
import functools
import uuid
from collections.abc import Callable, Hashable, Iterator, Mapping
from typing import NamedTuple, NoReturn, cast

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from eeq.base.arrays import Number, shaped
from eeq.base.checks import attributed_to, checked, emit
from eeq.base.errors import ModelError, in_block
from eeq.graph.evaluation import Evaluation, Point, Scope
from eeq.graph.nodes import Node, Replay, Site
from eeq.numerics.subjects import real_rows
from eeq.runtime.kernels import signature
from eeq.runtime.recording import Ask, Recording, record
from eeq.tables.gaps import REAL


class Operands(NamedTuple):
    """All that a program can read, but for the columns."""

    weights: Array
    own: PyTree
    theta: dict[str, Array]
    gates: list[list[Number]]
    arrays: dict[str, PyTree]


class _Asked(Mapping[str, PyTree]):
    """Stand-ins for the columns, made as they are read."""

    def __init__(self, columns: Mapping[str, PyTree], ask: Ask) -> None:
        self.columns, self.ask = columns, ask

    def __getitem__(self, name: str) -> PyTree:
        return self.ask(name, self.columns[name])

    def __contains__(self, name: object) -> bool:
        return name in self.columns

    def __iter__(self) -> Iterator[str]:
        return iter(self.columns)

    def __len__(self) -> int:
        return len(self.columns)


class Program:
    """One function or method of a node, together with the blocks that it differentiates through.

    It has a recording for each form of input that it has met.
    """

    def __init__(self, node: Node, site: Site, position: int, nodes: Mapping[str, Node]) -> None:
        self.node, self.site, self.position = node, site, position
        self.scope = Scope([node], nodes, alone=site == "fitted" and not node.block.fitted_reads)
        # Its own parameters come as an argument, unless they reach it through another block too.
        in_cycle = any(node.name in each.reads for each in self.scope.nodes.values())
        self.estimated = [
            k for k, x in self.scope.nodes.items() if x.size and (in_cycle or x is not node)
        ]
        self.recordings: dict[Hashable, Recording] = {}
        self.digests: dict[Hashable, str] = {}
        self.key, self.digest, self.replayable, self.plain = "", "", True, True

    def __getstate__(self) -> dict[str, object]:
        """A jaxpr cannot be pickled. It is traced again, and must then have the same digest."""
        return vars(self) | {"recordings": {}}

    def __call__(self, evaluation: Evaluation, own: PyTree) -> PyTree:
        operands, columns = self.operands(evaluation, own), evaluation.point.columns
        value, checks = self.recording(operands, columns).replay(operands, fetcher(columns))
        emit(checks)
        return value

    def operands(self, evaluation: Evaluation, own: PyTree) -> Operands:
        point, names = evaluation.point, self.scope.nodes
        return Operands(
            point.weights,
            own if self.takes_own else None,
            {name: point.theta[name] for name in self.estimated},
            evaluation.gates_for(self.scope),
            {name: point.arrays[name] for name in names},
        )

    @functools.cached_property
    def takes_own(self) -> bool:
        if isinstance(self.site, str):
            return self.site != "compute"
        return self.node.block.own_name(self.node.name) in self.node.arguments(self.site)

    def recording(self, operands: Operands, columns: Mapping[str, PyTree]) -> Recording:
        form = signature(operands)[1]
        if form not in self.recordings:
            again = form in self.digests
            found = self._repeated(operands, columns) if again else self.trace(operands, columns)
            self.adopt(operands, found or refuse_changed(self.node.name))
        return self.recordings[form]

    def adopt(self, operands: Operands, recording: Recording) -> None:
        form = signature(operands)[1]
        self.recordings[form], self.digests[form] = recording, recording.digest

    def knows(self, operands: Operands) -> bool:
        return signature(operands)[1] in self.digests

    def settle(self, recording: Recording, operands: Operands, columns: dict[str, PyTree]) -> None:
        """Let this recording, which is for the fit's own data, name the program."""
        self.adopt(operands, recording)
        self.digest, self.replayable, self.plain = (
            recording.digest,
            recording.replayable,
            recording.plain,
        )
        self.key = uuid.uuid4().hex if recording.calls_back else recording.digest
        self._example = jax.tree.map(lambda x: shaped(x.shape, x.dtype), (operands, columns))

    @property
    def main(self) -> Recording:
        """The recording for the fit's own data."""
        return self.recording(*self._example)

    @property
    def has_changed(self) -> bool:
        """Whether the Python code would now give another recording."""
        return self._repeated(*self._example) is None

    def _repeated(self, operands: Operands, columns: Mapping[str, PyTree]) -> Recording | None:
        try:
            found = self.trace(operands, columns)
        except Exception:
            return None
        return found if found.digest == self.digests[signature(operands)[1]] else None

    def trace(self, operands: Operands, columns: Mapping[str, PyTree]) -> Recording:
        def run(given: Operands, ask: Ask) -> PyTree:
            point = Point(given.theta, given.arrays, _Asked(columns, ask), given.weights)
            evaluation = Evaluation(self.scope, point, given.gates)
            context = evaluation.context(self.node, self.site)
            real = real_rows(lambda: point.columns[REAL])
            with attributed_to(self.node.name), explained(), real:
                return self.node.live(self.site, given.own, context)

        return record(functools.partial(checked, run), operands)


@dataclasses.dataclass(frozen=True, eq=False)
class Pinned:
    """A program that keeps the data of the fit that it was made for, where data has another form.

    The two differ in their padding, or in the settings that their models can predict at.
    """

    program: Program
    origin: Point
    key: str = dataclasses.field(default_factory=lambda: uuid.uuid4().hex)

    @property
    def site(self) -> Site:
        return self.program.site

    @property
    def replayable(self) -> bool:
        return self.program.replayable

    @property
    def plain(self) -> bool:
        return self.program.plain

    @property
    def has_changed(self) -> bool:
        return self.program.has_changed

    def __call__(self, evaluation: Evaluation, own: PyTree) -> PyTree:
        point = evaluation.point
        if self.program.knows(self.program.operands(evaluation, own)):
            return self.program(evaluation, own)
        size, rows = len(self.origin.weights), len(point.weights)
        weights = jnp.pad(jnp.asarray(point.weights), (0, size - rows))
        origin = self.origin._replace(theta=point.theta, weights=weights)
        value = self.program(Evaluation(evaluation.scope, origin, evaluation.gates), own)
        return jax.tree.map(lambda x: cropped(x, size, rows), value)


def pinned(program: Replay, origin: Point) -> Replay:
    return Pinned(program, origin) if isinstance(program, Program) else program


def fetcher(columns: Mapping[str, PyTree]) -> Callable[[Hashable], PyTree]:
    return cast(Callable[[Hashable], PyTree], columns.__getitem__)


def cropped(value: PyTree, size: int, rows: int) -> PyTree:
    """An array without its padded rows."""
    shape = getattr(value, "shape", ())
    return value[tuple(slice(rows if d == size else d) for d in shape)] if size in shape else value


def refuse_changed(block: str) -> NoReturn:
    with in_block(block):
        raise ModelError(
            "Its function no longer computes what it did in the fit: a variable, array or module "
            "that it reads has changed, or it draws random numbers. Restore that, or fit again."
        )


_NEEDS_VALUES = (
    "Its function needs an array's values while it is being compiled: an `if`, `and`, "
    "float(), the math module, or a mask as in x[a == 1]. Use jnp.where, & and jax.numpy, "
    "and multiply by a mask instead of indexing with it."
)
# Habits from NumPy and pandas that JAX refuses with a plain error, by that error's words.
_HABITS = {
    "truth value of an array": _NEEDS_VALUES,
    "converted to Python scalars": _NEEDS_VALUES,
    "arrays are immutable": "Its function changes an array in place, as in x[a == 1] = 0, which "
    "JAX does not allow. Make a new one, as in jnp.where(a == 1, 0, x).",
}


@contextlib.contextmanager
def explained() -> Iterator[None]:
    try:
        yield
    except jax.errors.TracerArrayConversionError as error:
        raise ModelError(
            "Its function passes a JAX array to NumPy, SciPy or pandas, which cannot be "
            "differentiated. Use jax.numpy and jax.scipy in their place."
        ) from error
    except (jax.errors.ConcretizationTypeError, jax.errors.NonConcreteBooleanIndexError) as error:
        raise ModelError(_NEEDS_VALUES) from error
    except (TypeError, ValueError, IndexError, AttributeError, KeyError) as error:
        reason = str(error).splitlines()[0].rstrip(".") if str(error) else ""
        for sign, advice in _HABITS.items():
            if sign in reason:
                raise ModelError(advice) from error
        raise ModelError(
            f"Its function raised {type(error).__name__}: {reason}. Check its shapes: columns are "
            "arrays of shape (n,), without pandas' methods; parameters are shaped like `init`; and "
            "a model is read through its methods."
        ) from error
