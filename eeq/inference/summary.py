"""Tables of estimates, with intervals and tests."""

import html
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from jaxtyping import Float
from numpy.typing import ArrayLike
from scipy import special

from eeq.base.errors import ModelError, check_choice, check_level, listing

Numbers: TypeAlias = Float[np.ndarray, "*rows terms"]
Columns: TypeAlias = dict[str, Numbers]

EXPONENTIATED = "Estimates and bounds are exponentiated, se with them; p tests a ratio of 1."


class Scale(NamedTuple):
    """A scale on which an interval is symmetric."""

    to: Callable[[Numbers], Numbers]
    back: Callable[[Numbers], Numbers]
    unit: Callable[[Numbers], Numbers]  # the slope of `back`, from the natural value


SCALES = {
    "log": Scale(np.log, np.exp, lambda x: x),
    "log1p": Scale(np.log1p, np.expm1, lambda x: 1 + x),
    "logit": Scale(special.logit, special.expit, lambda x: x * (1 - x)),
    "probit": Scale(
        special.ndtri,
        special.ndtr,
        lambda x: np.exp(-(special.ndtri(x) ** 2) / 2) / np.sqrt(2 * np.pi),
    ),
    "cloglog": Scale(
        lambda x: np.log(-np.log1p(-x)),
        lambda x: -np.expm1(-np.exp(x)),
        lambda x: -special.xlog1py(1 - x, -x),
    ),
}


class Summary(pd.DataFrame):
    """A DataFrame that prints its `attrs["notes"]` below itself."""

    def __repr__(self) -> str:
        table = self.to_string(
            max_rows=pd.get_option("display.max_rows"), float_format="{:.6g}".format
        )
        return "\n".join([table, *self.attrs.get("notes", ())])

    def _repr_html_(self) -> str | None:
        table = super()._repr_html_()
        return table and table + paragraphs(self.attrs.get("notes", ()))


def paragraphs(lines: Sequence[str]) -> str:
    return "".join(f"<p>{html.escape(line)}</p>" for line in lines)


def as_text(before: Sequence[str], table: pd.DataFrame | None, after: Sequence[str] = ()) -> str:
    rows = [] if table is None else [table.to_string(float_format="{:.4g}".format)]
    return "\n".join([*before, *rows, *after])


def as_html(before: Sequence[str], table: pd.DataFrame | None, after: Sequence[str] = ()) -> str:
    rows = "" if table is None else table.to_html(float_format="{:.4g}".format)
    return paragraphs(before) + rows + paragraphs(after)


def critical_value(level: float, df: Numbers | None = None) -> Numbers:
    check_level(level)
    tail = (1 + level) / 2
    return special.ndtri(tail) if df is None else special.stdtrit(df, tail)


def wald(
    estimate: Numbers,
    se: Numbers,
    scales: Sequence[str | None],
    level: float,
    df: Numbers | None = None,
) -> Columns:
    """Intervals and p-values on each term's own scale; the last axis runs over terms."""
    lower, upper, z = interval(estimate, se, scales, critical_value(level, df))
    p = 2 * (special.ndtr(-np.abs(z)) if df is None else special.stdtr(df, -np.abs(z)))
    return {"estimate": estimate, "se": se, "lower": lower, "upper": upper, "p": p}


def _by_scale(way: str, values: Numbers, plain: Numbers, scales: Sequence[str | None]) -> Numbers:
    """One of each term's scale's functions, or `plain` where it has no scale."""
    result = np.where(np.zeros(len(scales), bool), 0.0, plain)
    with np.errstate(all="ignore"):
        for name in SCALES.keys() & set(scales):
            chosen = np.array([scale == name for scale in scales])
            result = np.where(chosen, getattr(SCALES[name], way)(values), result)
    return result


def rescaled(estimate: Numbers, scales: Sequence[str | None]) -> tuple[Numbers, Numbers]:
    """Estimates on their own scales, and the natural size of one unit of each scale."""
    estimate = np.asarray(estimate, float)
    unit = _by_scale("unit", estimate, np.ones_like(estimate), scales)
    return _by_scale("to", estimate, estimate, scales), unit


def from_scale(value: Numbers, scales: Sequence[str | None]) -> Numbers:
    """Values on the terms' own scales, brought back to the natural one."""
    return _by_scale("back", value, value, scales)


def bounded(columns: Columns, least: Sequence[float | None]) -> Columns:
    """Intervals cut at the terms' bounds. An estimate that is stuck at its bound has no error."""
    if all(each is None for each in least):
        return columns
    bound = np.array([-np.inf if each is None else each for each in least])
    stuck = columns["upper"] <= bound
    unknown = {"se": np.nan, "upper": np.inf, "p": np.nan}
    changed = {name: np.where(stuck, value, columns[name]) for name, value in unknown.items()}
    return columns | changed | {"lower": np.maximum(columns["lower"], bound)}


def wants_exp(exp: bool, terms: Sequence[str], scales: Sequence[str | None]) -> bool:
    check_choice("exp", exp, (True, False))
    if exp and (done := [term for term, scale in zip(terms, scales, strict=True) if scale]):
        raise ModelError(
            f"exp=True is for coefficients, and not for {listing(done, 4)}, on the natural scale "
            "already. Name the blocks to exponentiate, as in summary('model', exp=True)."
        )
    return exp


def exponentiated(columns: Columns) -> Columns:
    with np.errstate(over="ignore", invalid="ignore"):
        changed = {name: np.exp(columns[name]) for name in ("estimate", "lower", "upper")}
        return columns | changed | {"se": changed["estimate"] * columns["se"]}


def interval(
    estimate: Numbers, se: Numbers, scales: Sequence[str | None], critical: Numbers
) -> tuple[Numbers, Numbers, Numbers]:
    """The bounds at `critical` standard errors, and the z statistic; NaN where there is none."""
    centre, unit = rescaled(estimate, scales)
    with np.errstate(all="ignore"):
        spread = se / unit
        lower, upper = (from_scale(centre + k * spread, scales) for k in (-critical, critical))
        return lower, upper, np.where(spread > 0, centre / spread, np.nan)


def table(columns: Mapping[str, ArrayLike], index: pd.Index, notes: Sequence[str]) -> pd.DataFrame:
    frame = Summary(columns, index=index)
    frame.attrs["notes"] = tuple(notes)
    return frame
