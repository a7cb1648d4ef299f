"""Values read from a fitted block after the fit, and the curves that a block can draw of itself."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol, runtime_checkable

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, PyTree

from eeq.base.errors import Error, ModelError, check_choice, in_block
from eeq.blocks.closed_form import ClosedForm
from eeq.engine.estimates import Estimates
from eeq.graph.context import Context
from eeq.graph.nodes import Node
from eeq.inference.given_estimates import transformed
from eeq.inference.joint import bands
from eeq.inference.variance import Variance
from eeq.tables.table import Table

# Each time of an interval costs a reverse pass. A plot shares this many among its curves.
MOST_TIMES = 240
# More curves than this cannot be told apart.
MOST_CURVES = 12
# The engine takes an array as long as the data for a mistake, so values go in shorter pieces.
PIECE = 100

Times = Float[np.ndarray, " times"]


@dataclasses.dataclass(frozen=True)
class Curve:
    """A step function that a block estimates."""

    label: str  # empty if it is alone
    times: Times  # sorted: where it steps, and last the end of follow-up
    risk: Callable[[PyTree, Times], Float[Array, " times"]]  # of the fitted block; it is traced
    at_risk: Callable[[Times], Times]
    survival: bool = False  # whether to draw 1 - risk
    about: str = ""  # whom it is for, as in "at the covariates' means"


@runtime_checkable
class HasCurves(Protocol):
    def curves(self, fitted: PyTree, table: Table) -> Sequence[Curve] | None: ...


class Line(NamedTuple):
    """A curve, ready to draw."""

    label: str
    times: Times
    values: Times
    intervals: pd.DataFrame  # by time: `lower`, `upper`, and maybe `band_lower` and `band_upper`


class Reading(ClosedForm):
    """Some values of one fitted block, as terms."""

    source: str
    member: tuple[object, ...]  # its key, if it is a member of a group
    reader: Callable[[PyTree], Float[Array, " k"]]
    link: str | None  # the scale of its intervals, which may be one that `scale=` does not offer

    def __init__(
        self, node: Node, reader: Callable[[PyTree], Float[Array, " k"]], scale: str | None
    ) -> None:
        self.source, self.member = node.group, (node.label,) if node.is_member else ()
        self.reader, self.link = reader, scale
        self.names, self.scale = None, None

    @property
    def interval_scale(self) -> str | None:
        return self.link

    @property
    def needs(self) -> tuple[str, ...]:
        return (self.source,)

    def compute(self, context: Context) -> tuple[Array, ...]:
        fitted = context.read(self.source)
        values = jnp.ravel(self.reader(fitted[self.member[0]] if self.member else fitted))
        return tuple(values[first : first + PIECE] for first in range(0, len(values), PIECE))


def reading(
    variance: Variance,
    node: Node,
    reader: Callable[[PyTree], Float[Array, " k"]],
    scale: str | None = None,
) -> tuple[Variance, list[str]]:
    """The fit with `reader(fitted block)` as further terms, under the same rule; and those."""
    name = f"{node.group}_reading"
    while name in variance.estimates.nodes:
        name += "_"
    try:
        more = transformed(variance.estimates, {name: Reading(node, reader, scale)})
    except Error as error:
        # The user knows only their own block.
        error.args = (error.args[0].replace(f"Block {name!r}", f"Block {node.name!r}"),)
        error.block = node.name if error.block == name else error.block
        raise
    return variance.of(more), list(more.nodes[name].terms)


def drawn_whole(fit: Estimates, block: str | None, curves: bool, exp: bool) -> list[Node]:
    """The nodes whose own curves a plot should show; none for a plot of terms."""
    check_choice("curves", curves, (True, False))
    if block is None:
        own = [node for node in fit.nodes.values() if isinstance(node.block, HasCurves)]
        if not own and curves:
            raise ModelError("No block of the fit has curves of its own. Leave out curves=True.")
        nodes = [x for x in own if x.group == own[-1].group] if curves or not fit.terms else []
    else:
        nodes = [node for node in fit.nodes.values() if block in (node.name, node.group)]
        if not curves and any(
            node.terms or not isinstance(node.block, HasCurves) for node in nodes
        ):
            return []
    if nodes and exp:
        raise ModelError("exp=True is for coefficients, and not for curves. Leave it out.")
    return nodes


def _curves_of(estimates: Estimates, node: Node) -> Sequence[Curve]:
    block, table = node.block, estimates.problem.table
    with in_block(node.name):
        own = block.curves(estimates.fitted(node), table) if isinstance(block, HasCurves) else None
        if not own:
            raise ModelError("It has no curves of its own. Leave out curves=True.")
    return own


def _named(node: Node, curve: Curve) -> str:
    """What tells a curve from those of other blocks."""
    block = node.label if node.is_member and isinstance(node.label, str) else node.name
    return f"{block}, {curve.label}" if curve.label else block


def _risks(pairs: Sequence[tuple[Curve, Times]], fitted: PyTree) -> Array:
    return jnp.concatenate([curve.risk(fitted, grid) for curve, grid in pairs])


def lines(
    variance: Variance, nodes: Sequence[Node], level: float, banded: bool
) -> tuple[list[Curve], list[Line]]:
    """Blocks' curves from time 0, with intervals on the scale of log(-log S)."""
    estimates = variance.estimates
    curves = [(node, curve) for node in nodes for curve in _curves_of(estimates, node)]
    if len(curves) > MOST_CURVES:
        raise ModelError(
            f"Block {nodes[0].group!r} has {len(curves):,} curves, and a plot holds {MOST_CURVES}. "
            "Get those that you want from fit.predict."
        )
    grids = [_thinned(curve.times, MOST_TIMES // len(curves)) for _, curve in curves]
    more, terms = variance, []
    for node in nodes:
        pairs = [
            (curve, grid) for (of, curve), grid in zip(curves, grids, strict=True) if of is node
        ]
        more, added = reading(more, node, functools.partial(_risks, pairs), "cloglog")
        terms += added
    summary = more.table(terms, level)
    bounds = summary[["lower", "upper"]]
    if banded:
        band = bands(more, terms, level, 0)
        bounds = bounds.assign(band_lower=band.lower, band_upper=band.upper)
    # A risk of 0 or 1 has no interval but itself.
    values = np.where(bounds.isna(), summary.estimate.to_numpy()[:, None], bounds)
    parts = np.split(values, np.cumsum([len(grid) for grid in grids])[:-1])
    found = []
    for (node, curve), grid, part in zip(curves, grids, parts, strict=True):
        fitted = estimates.fitted(node)
        times, risk = np.asarray(curve.times, float), np.asarray(curve.risk(fitted, curve.times))
        start = min(times[0], 0.0)
        times, risk = np.append(start, times), np.append(0, risk)
        intervals = pd.DataFrame(np.pad(part, ((1, 0), (0, 0))), [start, *grid], bounds.columns)
        if curve.survival:
            turned = {name: _opposite(name) for name in intervals}
            risk, intervals = 1 - risk, 1 - intervals.rename(columns=turned)
        label = curve.label if len(nodes) == 1 and curve.label else _named(node, curve)
        found.append(Line(label, times, risk, intervals))
    return [curve for _, curve in curves], found


def _opposite(bound: str) -> str:
    return bound[:-5] + ("upper" if bound.endswith("lower") else "lower")


def _thinned(times: Times, most: int) -> Times:
    """At most so many times: half evenly by rank, and half evenly in time, for the long steps."""
    times = np.asarray(times, float)
    if len(times) <= most:
        return times
    by_rank = np.linspace(0, len(times) - 1, most // 2).round().astype(int)
    by_time = np.searchsorted(times, np.linspace(times[0], times[-1], most // 2), "right") - 1
    return times[np.union1d(by_rank, by_time)]
