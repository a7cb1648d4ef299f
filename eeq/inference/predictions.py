"""Predictions for new rows, with intervals on a scale that keeps them in the outcome's range.

A prediction is a function of a few terms: a model's coefficients and, where it has one, its
baseline at the times asked for. Their variance is the fit's own, whatever rule that follows, and
the function's gradient comes from autodiff. So the cost grows with old plus new rows, not with
their product.
"""

import inspect
from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, PyTree
from numpy.typing import ArrayLike
from scipy import sparse

from eeq.base.checks import checked
from eeq.base.errors import DataError, Error, ModelError, check_count, check_level, in_block
from eeq.engine.estimates import Estimates
from eeq.graph.nodes import Node
from eeq.inference import summary
from eeq.inference.corrections import Corrected, Correction
from eeq.inference.curves import Times, reading
from eeq.inference.variance import FEW_DF, Variance
from eeq.solvers.system import CHUNK
from eeq.tables.table import MissingValues, Table

# Judging an interval costs a pass over the units, so only the widest are judged.
MOST_EXAMINED = 20
# For a link that does not keep a mean in its family's range, the scale that does.
_RANGES = {"binomial": "logit", "poisson": "log", "gamma": "log"}
_WORDS = {
    None: "",
    "log": " Intervals are built on the log scale.",
    "logit": " Intervals are built on the logit scale.",
    "probit": " Intervals are built on the probit scale.",
    "cloglog": " Intervals are built on the scale of log(-log(1 - p)).",
}


class Linearised(NamedTuple):
    """Predictions on the scale of their intervals, as functions of some terms."""

    what: str
    scale: str | None
    centre: Float[np.ndarray, "rows columns"]
    gradient: Float[np.ndarray, "predictions terms"] | sparse.csr_array
    variance: Variance
    terms: list[str]
    columns: pd.Index | None = None  # times or levels; None for one value a row


def predict(
    variance: Variance,
    block: str,
    data: object,
    times: ArrayLike | None,
    level: float,
    cause: int | None,
) -> pd.DataFrame:
    check_level(level)
    estimates = variance.estimates
    node, *others = estimates.nodes_of(block)
    if others:
        raise ModelError(f"Block {block!r} holds several models. Name one, such as {node.name!r}.")
    table = estimates.problem.table if data is None else Table.of(_as_rows(data))
    try:
        with in_block(node.name):
            found = _linearised(variance, node, table, _as_times(times), cause)
    except MissingValues as error:
        raise DataError(
            f"{error.args[0].partition('. Fill')[0]}, so there is no prediction for them. "
            "Fill them in, or leave those rows out."
        ) from None
    columns, doubts = _intervals(found, level)
    index = table.index if table.index.names != [None] else table.index.rename("row")
    if found.centre.shape[0] != table.n:  # a curve, which is the same for every row
        columns = {k: np.tile(v, 1 if data is None else table.n) for k, v in columns.items()}
    if found.columns is not None:
        alone = data is None and found.centre.shape[0] != table.n
        index = found.columns if alone else _crossed(index, found.columns)
    frame = summary.Summary(columns, index=index)
    note = f"{found.what}, predicted by {node.name}.{_WORDS[found.scale]}"
    frame.attrs |= {"notes": (note, *doubts, *variance.notes), "level": level}
    return frame


def _as_rows(data: object) -> object:
    """A frame's row is one subject, and in a dictionary a single value serves every row."""
    if isinstance(data, pd.Series):
        return pd.DataFrame([data.to_dict()], [0 if data.name is None else data.name])
    if not isinstance(data, Mapping):
        return data
    rows = max((len(values) for values in data.values() if np.ndim(values)), default=1)
    return {name: values if np.ndim(values) else [values] * rows for name, values in data.items()}


def _as_times(times: ArrayLike | None) -> Times | None:
    if times is None:
        return None
    try:
        values = np.atleast_1d(np.asarray(times, dtype=float))
    except (TypeError, ValueError):
        values = np.zeros(0)
    if values.ndim > 1 or not values.size or not np.isfinite(values).all():
        raise ModelError(f"times={times!r} must be a finite number, or a list of them.")
    return values


def _linearised(
    variance: Variance, node: Node, table: Table, times: Times | None, cause: int | None
) -> Linearised:
    """A fitted block is known by the methods that its readers use."""
    fitted = variance.estimates.fitted(node)

    def has(*names: str) -> bool:
        return all(hasattr(type(fitted), name) for name in names)

    takes = inspect.signature(fitted.risk).parameters if has("risk") else ()
    if cause is not None and "cause" not in takes:
        raise ModelError("cause= is for an AalenJohansen block. Leave it out.")
    if has("cumulative_hazard", "quantile"):
        return _parametric_survival(variance, node, table, times)
    if has("centred_baseline") or has("risk", "survival_at"):
        if times is None:
            raise ModelError("It predicts risks, so give times=, such as times=[1, 5].")
        if has("centred_baseline"):
            return _proportional_hazards(variance, node, table, times)
        options = {"cause": 1 if cause is None else cause} if "cause" in takes else {}
        return _curve(variance, node, times, options)
    if not has("coef") or not (has("probabilities") or "link" in vars(fitted)):
        raise ModelError(
            "It gives no predictions with intervals. Those are for regressions, Cox and Weibull "
            "models and survival curves; for any other function of a block, use fit.transform."
        )
    if times is not None:
        raise ModelError("It is no model of a time to an event. Leave out times=.")
    if has("probabilities"):
        return _levels(variance, node, table, fitted.levels)
    return _means(variance, node, table, fitted.link)


def _slopes(
    estimates: Estimates, node: Node, fn: Callable[[PyTree], Array]
) -> tuple[Float[np.ndarray, "rows columns"], Float[np.ndarray, "predictions terms"]]:
    """A function of a block's parameters alone, and its gradient in the block's terms."""

    def twice(theta: Array) -> tuple[Array, Array]:
        value = checked(lambda: fn(estimates.fitted(node, theta)))[0]
        return value.ravel(), value.reshape(len(value), -1)

    if not node.size:
        value = np.asarray(fn(estimates.fitted(node)))
        return value.reshape(len(value), -1), np.zeros((value.size, 0))
    slopes, value = jax.jacfwd(twice, has_aux=True)(jnp.asarray(estimates.point.theta[node.name]))
    value, basis = np.asarray(value), estimates.problem.inputs.basis.get(node.name)
    # A prediction at the edge of its range does not move.
    slopes = np.where(np.isinf(value).reshape(-1, 1), 0, slopes)
    return value, slopes if basis is None else np.linalg.solve(np.transpose(basis), slopes.T).T


def _of_parameters(
    variance: Variance,
    node: Node,
    what: str,
    scale: str | None,
    fn: Callable[[PyTree], Array],
    columns: pd.Index | None = None,
) -> Linearised:
    centre, gradient = _slopes(variance.estimates, node, fn)
    return Linearised(what, scale, centre, gradient, variance, list(node.terms), columns)


def _means(variance: Variance, node: Node, table: Table, link: str) -> Linearised:
    scale = _RANGES.get(getattr(node.block, "family", ""))
    on_link = link in ("logit", "probit", "cloglog") or (link == "log" and scale != "logit")

    def centre(fitted: PyTree) -> Array:
        if on_link:
            return jnp.asarray(fitted.linear_predictor(table.frame))
        mean = jnp.asarray(fitted.predict(table.frame))
        if scale is None:
            return mean
        return jnp.log(mean) - (jnp.log1p(-mean) if scale == "logit" else 0)

    found = _of_parameters(variance, node, "Fitted values", link if on_link else scale, centre)
    table.require(
        table.pad(np.isfinite(found.centre[:, 0])),
        f"With the {link} link, the prediction for {{rows}} is outside the outcome's range. Keep "
        "to covariates like those in the data, or use the family's usual link.",
    )
    return found


def _levels(variance: Variance, node: Node, table: Table, levels: tuple[object, ...]) -> Linearised:
    def log_odds(fitted: PyTree) -> Array:
        chances = jnp.asarray(fitted.probabilities(table.frame))
        # The others' sum keeps its precision where 1 - p would not.
        return (jnp.log(chances) - jnp.log((1 - np.eye(len(levels))) @ chances)).T

    columns = pd.Index(levels, name="level")
    return _of_parameters(variance, node, "Probabilities", "logit", log_odds, columns)


def _parametric_survival(
    variance: Variance, node: Node, table: Table, times: Times | None
) -> Linearised:
    def log_median(fitted: PyTree) -> Array:
        return jnp.log(fitted.quantile(0.5, table.frame))

    def log_hazard(fitted: PyTree) -> Array:
        return jnp.log(fitted.cumulative_hazard(times, table.frame))

    if times is None:
        return _of_parameters(variance, node, "Median times", "log", log_median)
    columns = pd.Index(times, name="time")
    return _of_parameters(variance, node, "Risks", "cloglog", log_hazard, columns)


def _proportional_hazards(variance: Variance, node: Node, table: Table, times: Times) -> Linearised:
    """log Λ(t | x) is the row's log relative hazard, plus the log of its stratum's baseline."""
    ratio, slopes = _slopes(
        variance.estimates, node, lambda fitted: jnp.log(fitted.relative_hazard(table.frame))
    )
    strata = dict(variance.estimates.fitted(node).arrays.follow_up.strata)
    names = list(strata)
    columns = (
        [levels[k] for k in table.codes(x, levels)[: table.n]] for x, levels in strata.items()
    )
    keys = list(zip(*columns, strict=True))
    places = {key: place for place, key in enumerate(dict.fromkeys(keys or [()]))}
    settings = [dict(zip(names, key, strict=True)) for key in places]

    def baselines(fitted: PyTree) -> Array:
        return jnp.stack([fitted.centred_baseline(times, **each) for each in settings])

    more, terms = reading(variance, node, baselines)
    stratum = np.array([places[key] for key in keys] or np.zeros(table.n, int))
    place = (stratum[:, None] * len(times) + np.arange(len(times))[None, :]).ravel()
    baseline = more.values(terms)[place]
    with np.errstate(divide="ignore"):
        centre = ratio + np.log(baseline).reshape(table.n, -1)
        by_baseline = np.where(baseline > 0, 1 / baseline, 0)
    parts = [
        sparse.csr_array(np.repeat(slopes, len(times), axis=0)),
        sparse.csr_array((by_baseline, (np.arange(len(place)), place)), (len(place), len(terms))),
    ]
    gradient, index = sparse.hstack(parts, format="csr"), pd.Index(times, name="time")
    return Linearised("Risks", "cloglog", centre, gradient, more, [*node.terms, *terms], index)


def _curve(variance: Variance, node: Node, times: Times, options: Mapping[str, int]) -> Linearised:
    what = "Risks"
    if options:
        what += f" of cause {check_count('cause', options['cause'], 1)}"
    more, terms = reading(variance, node, lambda fitted: fitted.risk(times, **options))
    centre, unit = summary.rescaled(np.clip(more.values(terms), 0, 1), ["cloglog"])
    gradient = np.diag(1 / np.where(np.isfinite(centre), unit, np.inf))
    return Linearised(
        what, "cloglog", centre[None, :], gradient, more, terms, pd.Index(times, name="time")
    )


def _intervals(found: Linearised, level: float) -> tuple[summary.Columns, list[str]]:
    centre, scales, rule = found.centre.ravel(), [found.scale], found.variance
    # A triangular root keeps the precision that the covariance of uncentred terms would lose.
    root = np.transpose(np.linalg.qr(rule.matrix(found.terms).T, mode="r"))
    step = max(CHUNK // max(len(found.terms), 1), 1)
    spreads, dfs = [], []
    for first in range(0, len(centre), step):
        gradient = found.gradient[first : first + step]
        gradient = gradient if isinstance(gradient, np.ndarray) else gradient.toarray()
        spreads.append(np.linalg.norm(gradient @ root, axis=1))
        dfs.append(rule.df_of(gradient, found.terms))
    spread = np.concatenate(spreads)
    df = None if dfs[0] is None else np.concatenate([each for each in dfs if each is not None])
    reach = summary.critical_value(level, df) * spread
    estimate, lower, upper = (summary.from_scale(centre + k * reach, scales) for k in (0, -1, 1))
    se = np.nan_to_num(summary.rescaled(estimate, scales)[1]) * spread
    columns = {"estimate": estimate, "se": se, "lower": lower, "upper": upper}
    return (columns, _doubts(found, spread)) if df is None else (columns | {"df": df}, [])


def _doubts(found: Linearised, spread: Float[np.ndarray, " predictions"]) -> list[str]:
    """Where a few units make most of a sandwich, as at a covariate's tail, it is too small."""
    widest = np.argsort(-np.nan_to_num(spread))[:MOST_EXAMINED]
    gradient = found.gradient[widest[spread[widest] > 0]]
    gradient = gradient if isinstance(gradient, np.ndarray) else gradient.toarray()
    if not len(gradient):
        return []
    try:
        rule = Corrected(found.variance.estimates, Correction(None, "satterthwaite", None))
    except Error:  # there are no degrees of freedom to estimate
        return []
    if (least := rule.df_of(gradient, found.terms).min()) >= FEW_DF:
        return []
    return [
        f"Few units determine some of these intervals (as few as {least:.0f} degrees of freedom), "
        'which may be too short. Predict from fit.corrected("jackknife", df="satterthwaite").'
    ]


def _crossed(rows: pd.Index, columns: pd.Index) -> pd.MultiIndex:
    """Row by row, and within each the columns."""
    repeated = rows.repeat(len(columns))
    levels = [repeated.get_level_values(level) for level in range(rows.nlevels)]
    return pd.MultiIndex.from_arrays([*levels, columns[np.tile(range(len(columns)), len(rows))]])
