"""A finished fit, as the author of a block or an estimator sees it."""

from collections.abc import Callable, Mapping, Sequence
from typing import NoReturn, Protocol, TypeVar

import jax
import numpy as np
from jaxtyping import Array, Float, PyTree

from eeq.base.checks import checked, report
from eeq.base.errors import ModelError, check_count
from eeq.base.replicates import OK
from eeq.engine.estimates import Estimates, HasEstimates
from eeq.graph.block import Block
from eeq.graph.context import RESERVED, Data, arguments
from eeq.graph.evaluation import Evaluation, Point, Scope
from eeq.inference import bootstrap
from eeq.tables.table import Columns, Table

T = TypeVar("T")


class FitView(Protocol):
    """What a block's `review` and `remarks` get, and `view` gives. Its rows are not padded."""

    @property
    def blocks(self) -> Mapping[str, Block]:
        """The stack's blocks, by name."""

    @property
    def table(self) -> Table:
        """The rows that were used."""

    @property
    def weights(self) -> Float[np.ndarray, " n"]:
        """Each row's sampling weight times its frequency."""

    @property
    def frequencies(self) -> Float[np.ndarray, " n"]:
        """How many subjects each row stands for."""

    def read(self, block: str) -> PyTree:
        """A fitted block, as `fit[block]` gives it, but without repeating its warnings."""

    def call(self, fn: Callable[..., T]) -> T:
        """Call a function with the blocks, `data` and `weights` that its arguments name."""

    def select(self, names: Sequence[str]) -> list[str]:
        """The terms of these blocks."""

    def values(self, terms: Sequence[str]) -> np.ndarray:
        """The estimates of these terms."""

    def errors(self, terms: Sequence[str]) -> np.ndarray:
        """Their standard errors."""


class _DataAlone:
    """Data, seen as a fit with no blocks."""

    def __init__(self, data: object) -> None:
        self.blocks: dict[str, Block] = {}
        self.table = Table.of(data)
        self.weights = self.frequencies = np.ones(self.table.n)

    def call(self, fn: Callable[..., T]) -> T:
        known = {"data": Data(Columns(self.table)), "weights": self.weights}
        return fn(**{name: known[name] for name in arguments(fn, ())})

    def read(self, block: object) -> NoReturn:
        raise ModelError(f"Data alone has no blocks or terms, so no {block!r}. Give a fit.")

    select = values = errors = read


def view(fit: object) -> FitView:
    """The data and the blocks behind a `Fit`, for a function that reports on one.

    Data, in any form that `Stack.fit` takes, is seen as a fit with no blocks.
    """
    is_data = not any(hasattr(type(fit), name) for name in ("summary", "fit"))
    return _DataAlone(fit) if is_data else Estimates.of(fit)  # type: ignore[arg-type]


def resampled(
    fit: HasEstimates,
    fn: Callable[..., Float[Array, "*values n"]],
    replicates: int | None,
    *,
    kind: str = "nonparametric",
    seed: int = 0,
) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """Bootstrap values for each row, which are too many to be terms of a fit.

    Args:
        fit: A fit.
        fn: A function of blocks, by name, that gives an array whose last axis is the rows.
        replicates: The number of refits; None for the estimate alone.
        kind: As for `Fit.bootstrap`, as is `seed`.

    Returns:
        The estimate; the replicates along a first axis, with NaN for any that failed; and notes
        on those failures.
    """
    found = Estimates.of(fit)
    names, rows = arguments(fn, found.blocks), found.problem.table.n
    if not names or set(names) & set(RESERVED):
        raise ModelError(
            "The function must name blocks alone. Read `data` and `weights` in an Intermediate "
            "block, and name that."
        )
    members = [node for name in names for node in found.nodes_of(name)]
    scope = Scope(members, found.nodes)

    def read(point: Point) -> Array:
        evaluation = Evaluation(scope, point)
        return fn(**{name: evaluation.lookup(name) for name in names})[..., :rows]

    found.check_live(scope.evaluated)
    estimate, checks = jax.jit(lambda point: checked(read, point))(found.point)
    report(checks)
    if replicates is None:
        return np.asarray(estimate), np.zeros((0, *estimate.shape)), []
    count = check_count("replicates", replicates, 2)
    _, values, status = bootstrap.resample(found, count, kind, seed, read)
    values = np.where(np.expand_dims(status == OK, tuple(range(1, values.ndim))), values, np.nan)
    return np.asarray(estimate), values, bootstrap.failures(status)
