"""Simulated histories: at each visit, columns are drawn or set in order, given their past."""

import dataclasses
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from eeq import ModelError
from eeq.extend import Factor, Formula, Lag, find_lags, parse_formula

T = TypeVar("T")
# A column's value in each simulated history.
Simulated = Float[Array, "*histories"]


@dataclasses.dataclass
class Visit:
    """One visit of every history. The functions that get it may change `values` and `state`."""

    index: Int[Array, ""]  # from 0
    given: PyTree  # this visit's slice of what the caller laid out by visit
    values: dict[str, Simulated]  # the lags, by `Lag.name`, and the columns that have arisen
    state: dict[str, PyTree]  # whatever else is carried from visit to visit


def simulate_visits(
    columns: Sequence[tuple[str, Callable[[Visit], Simulated]]],
    finish: Callable[[Visit], T],
    *,
    given: PyTree,
    first: Mapping[str, Simulated],
    lags: Iterable[Lag],
    state: dict[str, PyTree],
    known: Callable[[Visit], Mapping[str, Simulated]] = lambda visit: {},
) -> tuple[dict[str, PyTree], T]:
    """The last state, and what `finish` gives at each visit, stacked.

    A visit's values start as its lags and what is `known`. Then each of `columns` is drawn or set
    in turn, and `finish` is called. A reverse pass keeps only what is carried between visits.

    Args:
        columns: Each column's name, and the function that gives its value. A name may come twice,
            as when a regime overrules the treatment that was drawn.
        finish: Uses the visit's values, as for a hazard.
        given: Arrays whose first axis runs over visits.
        first: Each lagged column's value before the first visit, in the histories' full shape.
            A lag with a `fill` has that instead.
        lags: The lags that are read.
        state: The starting state.
        known: The values that are not simulated, such as the visit's time.
    """
    lags = sorted(lags, key=lambda lag: lag.steps)

    @jax.checkpoint
    def step(carry: PyTree, each: PyTree) -> tuple[PyTree, T]:
        (past, state), (index, given) = carry, each
        visit = Visit(index, given, {}, dict(state))
        for lag in lags:
            value = past[lag.column][lag.steps - 1]
            early = index < lag.steps
            visit.values[lag.name] = (
                value if lag.fill is None else jnp.where(early, lag.fill, value)
            )
        visit.values |= known(visit)
        for name, arise in columns:
            visit.values[name] = arise(visit)
        output = finish(visit)
        past = {
            name: (jnp.broadcast_to(visit.values[name], earlier[0].shape), *earlier[:-1])
            for name, earlier in past.items()
        }
        return (past, visit.state), output

    past = {lag.column: (first[lag.column],) * lag.steps for lag in lags}
    indices = jnp.arange(len(jax.tree.leaves(given)[0]))
    (_, state), outputs = jax.lax.scan(step, (past, state), (indices, given))
    return state, outputs


def draw(
    mean: Simulated, noise: Simulated, sd: Float[Array, ""] | None = None
) -> tuple[Simulated, Simulated]:
    """A draw that is held fixed as the parameters move, and its log density, which moves.

    Without `sd` the column is 0 or 1 and `noise` is uniform on [0, 1); with it both are normal.
    """
    if sd is None:
        drawn = noise < mean
        return drawn.astype(float), jnp.log(jnp.where(drawn, mean, 1 - mean))
    drawn = jax.lax.stop_gradient(mean + sd * noise)
    return drawn, -(((drawn - mean) / sd) ** 2) / 2 - jnp.log(sd)


def check_order(reads: Mapping[str, Iterable[str]], later: Iterable[str | None]) -> None:
    """Refuse a covariate's model that reads itself, a covariate after it, or one of `later`."""
    names, later = list(reads), set(later)
    for position, (name, variables) in enumerate(reads.items()):
        if early := [each for each in variables if each in {*names[position:], *later}]:
            raise ModelError(
                f"The model for {name!r} reads {early[0]!r}, which is not known by then: "
                "covariates are drawn in the order given, and any treatment follows. "
                f"Write lag({early[0]}), or change the order."
            )


def lagged_formula(text: str) -> Formula:
    """A right-hand side in which each `lag(...)` is a column."""
    return parse_formula(find_lags(text)[0], response=False)


def regime_rule(text: str) -> Factor:
    """A treatment regime that is written as a number, or as arithmetic on columns and lags."""
    factor = lagged_formula(f"I({text})").terms[-1][0]
    if not factor.elementwise and not re.fullmatch(r"I\((True|False|[-+.e\d]+)\)", factor.text):
        raise ModelError(
            f"The regime {text!r} must be a number, or arithmetic on columns such as "
            '"(L < 0) | (lag(A) == 1)". Write &, | and ~ for and, or and not.'
        )
    return factor
