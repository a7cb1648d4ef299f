"""The estimators of one arm's risk under each regime.

In period t come the covariates, the treatment A_t, censoring C_t, any competing event D_t and the
event Y_t. The models give h_t, the hazard of Y_t, and k_t, that of D_t. The weight W_t is 0 unless
a subject follows the regime uncensored through t, and then one over the chance of that.
"""

from collections.abc import Mapping
from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Float, PyTree

from eeq.estimators.longitudinal.curves import ArmData, Curves
from eeq.estimators.longitudinal.regimes import running_product
from eeq.estimators.longitudinal.rows import BySubject, Cells
from eeq.estimators.longitudinal.sequential import sequential_risk

# By role: "outcome", "competing", "censoring", "propensity", and "covariates" by name.
Models: TypeAlias = Mapping[str, PyTree]
Weights: TypeAlias = Float[Array, "regimes periods subjects"]


def weighted_hazards(arm: ArmData, models: Models, weights: BySubject, inverse: Weights) -> Curves:
    """Aalen-Johansen, or Kaplan-Meier, among the followers: λ_t = Σ W_t Y_t / Σ W_t."""

    def risk(inverse: Cells) -> Float[Array, " periods"]:
        event = _share((inverse * arm.rows.event) @ weights, inverse @ weights)
        competing = _share((inverse * arm.rows.competing) @ weights, inverse @ weights)
        return _incidence(event, competing)

    return {"risk": jnp.stack([risk(each)[arm.at] for each in inverse])}


def g_formula(arm: ArmData, models: Models, weights: BySubject, inverse: Weights) -> Curves:
    """The mean over simulated histories of Σ_t h_t (1 - k_t) Π_{s<t} (1 - h_s)(1 - k_s)."""
    assert arm.paths is not None
    shares = jnp.broadcast_to(weights / weights.sum(), arm.rows.event.shape)
    laws = models["outcome"], models.get("covariates", {})
    steps = [
        arm.paths.total(*laws, shares, competing=models.get("competing"), survive=True, rule=rule)
        for rule in arm.paths.process.rules or [None]
    ]
    draws = jnp.cumsum(jnp.stack(steps), axis=1)
    return _with_error(arm, draws.mean(axis=2), draws)


def sequential_regression(
    arm: ArmData, models: Models, weights: BySubject, inverse: Weights
) -> Curves:
    """The doubly robust estimator of `sequential`, with h_t and k_t at the regime's treatment."""

    def hazards(role: str) -> Weights:
        if role not in models:
            return jnp.zeros_like(inverse)
        return jnp.stack([models[role].on_grid(each.assigned) for each in arm.regimes])

    return {
        "risk": sequential_risk(arm, hazards("outcome"), hazards("competing"), inverse, weights)
    }


def equation_7(arm: ArmData, models: Models, weights: BySubject, inverse: Weights) -> Curves:
    """λ_t = Σ {W_t Y_t - (W_t - 1) h_t} / Σ Z_t, of Kawahara et al. (2020).

    Z_t marks those not seen to have the event before t: the censored stay in, with h_t averaged
    over histories simulated from their last row on.
    """
    assert arm.paths is not None
    rows, hazard = arm.rows, models["outcome"].on_grid()
    lost = rows.censored.any(axis=0)[None, :] & ~rows.uncensored
    laws = models["outcome"], models.get("covariates", {})
    imputed = arm.paths.total(*laws, lost * weights[None, :], survive=False)
    seen = (inverse[0] * (rows.event - hazard) + rows.uncensored * hazard) @ weights
    counted = (rows.uncensored | lost) @ weights
    hazards = _share(seen[: len(imputed), None] + imputed, counted[: len(imputed), None])
    risk, draws = (1 - running_product(1 - each) for each in (hazards.mean(axis=1), hazards))
    return _with_error(arm, risk[None], draws[None])


def _incidence(
    event: Float[Array, " periods"], competing: Float[Array, " periods"]
) -> Float[Array, " periods"]:
    """Σ_t λ_t S_t-₁, from each event's share of those who enter a period."""
    survival = running_product(1 - event - competing)
    return jnp.cumsum(event * jnp.concatenate([jnp.ones(1), survival[:-1]]))


def _share(part: Array, whole: Array) -> Array:
    return part / jnp.where(stop_gradient(whole) > 0, whole, 1)


def _with_error(
    arm: ArmData,
    risk: Float[Array, "regimes periods"],
    draws: Float[Array, "regimes periods pairs"],
) -> Curves:
    """The risks and their Monte Carlo errors, from independent pairs that each give a curve."""
    error = stop_gradient(draws).std(axis=2) / np.sqrt(max(draws.shape[2] - 1, 1))
    exact = arm.paths is not None and arm.paths.exact
    return {"risk": risk[:, arm.at], "error": error[:, arm.at] * (not exact)}
