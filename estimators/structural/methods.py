"""G-estimation of a structural nested failure time model (Robins et al. 1992).

    H(ψ) = ∫ exp(ψ'm(t) A(t)) dt         the lifetime without treatment (eq. 7, 10, A2.21)
    X(ψ) = min(H(ψ), C(ψ))               censored where no treatment could matter (eq. 13, A2.12)
    U(ψ) = Σ (A - expected A) m g(X(ψ))  the score for g(X(ψ)) in the treatment model (eq. 8)

With no unmeasured confounding, treatment does not depend on X(ψ) at the true ψ, so U has mean 0.
It keeps that mean if any function of the history is taken from g, such as g's regression on it.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from eeq.estimators.common import expect_moderate
from eeq.estimators.structural.histories import ROUNDING, History
from eeq.estimators.structural.treatment import Exposure, split
from eeq.extend import ByRow, Mask
from eeq.models import martingale_residuals

# Terms may repeat each other in the rows that count. This settles their coefficients, which are
# never reported, and moves no fitted value beyond its tenth digit.
RIDGE = 1e-11

Columns = Float[Array, "n k"]


class Untreated(NamedTuple):
    """By row, on the scale of untreated time."""

    time: ByRow  # X(ψ)
    event: ByRow  # Δ(ψ)
    reached: ByRow  # H(ψ) if the subject died, and else the part of it that was seen


def log_rates(history: History, psi: Array, counted: Mask) -> tuple[ByRow, ByRow]:
    """ψ'm A in each row; and the least that any dose and any future could give the subject."""
    rate = least = jnp.zeros(len(counted))
    parts, rows = split(psi, history.exposures), counted[:, None]
    for a, m, steady, own in zip(
        history.exposures, history.acting, history.steady, parts, strict=True
    ):
        # A modifier that is fixed at entry keeps its value. Any other may take any that is seen.
        fixed = steady.all(axis=0, where=rows, keepdims=True)
        lowest = jnp.min(m, axis=0, where=rows, initial=jnp.inf, keepdims=True)
        highest = jnp.max(m, axis=0, where=rows, initial=-jnp.inf, keepdims=True)
        ends = [jnp.where(fixed, m, each) * own[None, :] for each in (lowest, highest)]
        low, high = jnp.minimum(*ends).sum(axis=1), jnp.maximum(*ends).sum(axis=1)
        dose = jnp.where(counted, a.dose, 0)
        least += jnp.minimum(dose.min(initial=0) * high, dose.max(initial=0) * low).clip(max=0)
        rate += a.dose * (m @ own)
    return jnp.where(counted, rate, 0), least


def untreated_times(history: History, log_rate: ByRow, least: ByRow) -> Untreated:
    """H(ψ), censored at C(ψ): the least untreated time that could have been used up by the end."""
    # As a change from the observed time, H is exact where treatment does nothing.
    change = (history.stop - history.start) * jnp.expm1(log_rate)
    so_far, limit = history.panel.cumulative(change), history.end
    if limit is not None and history.uses_past:
        limit = limit + so_far - change + (limit - history.start) * jnp.expm1(least)
    elif limit is not None:
        limit = limit + limit * jnp.expm1(least)
    return censor(history.time + so_far[history.tail], limit, history.died)


def censor(reached: ByRow, limit: ByRow | None, died: Mask) -> Untreated:
    if limit is None:
        return Untreated(reached, died * 1.0, reached)
    seen = reached <= limit * (1 + ROUNDING)
    return Untreated(jnp.minimum(reached, limit), died * 1.0 * seen, reached)


def residual(propensity: Any, exposure: Exposure) -> ByRow:
    """A - expected A, and 0 in rows where treatment is not decided."""
    if exposure.is_cox:
        return martingale_residuals(propensity)
    return exposure.decides * (exposure.modelled - propensity.predict())


def completion(history: History, censoring: Any, weights: ByRow) -> ByRow:
    """τ/K of section A2.11: 0 for a drop-out, and else 1 over the chance of not being one."""
    stays = ~history.lost & (jax.lax.stop_gradient(weights) > 0)
    extra = stays / jnp.where(stays, censoring.survival_at(history.time, before=True), 1)
    expect_moderate(extra * history.first, weights, "censoring")
    return extra


def unexplained(values: Columns, extra: ByRow, terms: Columns, weights: ByRow) -> Columns:
    """τ/K × (g - ĝ), where `values` is τ/K × g, and ĝ is g's weighted least squares on `terms`.

    The regression depends on ψ, so it is solved in closed form inside the score, as a Cox baseline
    is. The sandwich differentiates through it, and a test of ψ still needs no refit.
    """
    weighted = terms * weights[:, None]
    gram = weighted.T @ (terms * extra[:, None])
    ridge = RIDGE * jax.lax.stop_gradient(jnp.trace(gram)) * jnp.eye(len(gram))
    slopes = jnp.linalg.solve(gram + ridge, weighted.T @ jnp.where(weights[:, None], values, 0))
    return values - extra[:, None] * (terms @ slopes)
