"""`g_estimation`: its options, checked, and the stack for the equations in `methods`."""

import dataclasses
import inspect
from collections.abc import Callable, Sequence

import jax.numpy as jnp
from jaxtyping import ArrayLike

from eeq import Derived, Intermediate, ModelError, Stack
from eeq.estimators import common
from eeq.estimators.structural import treatment as tr
from eeq.estimators.structural.histories import LOST, End, TreatmentHistories, check_end
from eeq.estimators.structural.lifetime import Lifetime
from eeq.estimators.structural.methods import completion
from eeq.estimators.structural.propensity import models
from eeq.estimators.structural.score import Function, Score
from eeq.extend import Block, check_choice
from eeq.models import Cox

TESTED: dict[str, Function] = {
    "time": lambda time: time,
    "log": lambda time: jnp.log(time),
    "event": lambda event: event,
}
NO_RATIO = (
    "The rate ratio then varies in time, and rate_ratio does not estimate it. Report psi, and "
    "compare regimes with regime_survival."
)


@common.estimator
def g_estimation(
    *,
    id: str,
    start: str,
    stop: str,
    event: str,
    treatment: str | Sequence[str],
    end_of_follow_up: End,
    propensity: tr.ByTreatment,
    model: tr.ByTreatment = "cox",
    modifiers: tr.ByTreatment = "1",
    strata: tr.Strata = None,
    ties: str = "efron",
    tested: str | Callable[..., ArrayLike] = "time",
    artificial_censoring: str = "baseline",
    censoring: str | None = None,
    instrument: tr.ByTreatment | None = None,
    blip: Callable[..., ArrayLike] | None = None,
    smooth: bool = True,
    weibull: bool = False,
    outcome: tr.ByTreatment | None = None,
) -> Stack:
    """G-estimation of a structural nested failure time model (Robins et al. 1992).

    Treatment uses up the untreated lifetime at the rate exp(ψ), so ψ < 0 is a benefit.

    Args:
        id: The column that identifies a subject.
        start: With `stop`, the row's interval (start, stop]. A subject's rows run on from time 0.
            Covariates are those known at `start`, before the row's treatment.
        stop: The end of the row's interval.
        event: The column with 1 in the row that ends in the event.
        treatment: The column with the row's treatment: 0 or 1, or a dose. With a list of them,
            `propensity`, `model`, `modifiers`, `instrument` and `outcome` may be dictionaries by
            treatment.
        end_of_follow_up: The time at which follow-up was due to end, also for those who died: a
            column or a number. None if there is no such time.
        propensity: Covariates of the treatment model. They may include `lag(L)`. An end of
            follow-up that varies is added, unless the formula has it or removes it with `- end`.
        model: "cox" or "logistic" for starting a treatment that never stops; "intermittent", a
            pooled logistic model for one that can stop and restart; "linear" for a dose.
        modifiers: Terms that the effect varies with. Under a model for starting they keep their
            values from the start of treatment.
        strata: Columns, which may vary in time, whose levels have their own Cox baseline.
        ties: "efron" or "breslow", for the Cox model.
        tested: What is added to the treatment model: "time" for X(ψ), "log" for its logarithm,
            "event" for Δ(ψ), or a function of any of `time`, `event`, `psi` and `data`.
        artificial_censoring: "baseline" (eq. 13), or "history" (eq. A2.12), which uses the
            treatment so far to censor less.
        censoring: Covariates of a Cox model for drop-out or a competing event, that is, for
            censoring before the end of follow-up. The rest are then weighted.
        instrument: The column of assigned treatment, to be modelled and tested in place of the
            treatment that was taken.
        blip: A function of `psi` and `data` that gives the log of each row's rate, in place of
            ψ'(treatment × modifiers). ψ still has an element for each term of `modifiers`.
        smooth: False if your own `tested` or `blip` jumps as ψ moves.
        weibull: Whether to fit a Weibull law to the untreated times, for the causal rate ratio.
        outcome: Covariates of a linear regression of the tested function on the history, which is
            taken from it. The estimate is then consistent if this model or the treatment model is
            right, and usually more precise. With `censoring`, the default is `propensity`.

    Returns:
        A stack whose targets are `psi`; without modifiers, `life_expectancy`, the relative change
        exp(-ψ) - 1; and with `weibull=True`, `rate_ratio`.
    """
    chosen = tr.treatments(
        treatment, (stop, event), model=model, propensity=propensity, modifiers=modifiers,
        instrument=instrument, outcome=outcome,
    )  # fmt: skip
    if censoring is not None:
        # Uncentred, the tested function's mean would be multiplied by the noise of the weights.
        chosen = tuple(dataclasses.replace(t, outcome=t.outcome or t.propensity) for t in chosen)
    check_choice("artificial_censoring", artificial_censoring, ("baseline", "history"))
    check_choice("smooth", smooth, (True, False))
    check_end(end_of_follow_up)
    if (strata, ties) != (None, "efron") and all(each.model != "cox" for each in chosen):
        raise ModelError('strata= and ties= need model="cox". Put the strata in propensity=.')
    if not callable(tested):
        check_choice("tested", tested, TESTED)
        tested = TESTED[tested]
    reads = inspect.signature(blip).parameters.keys() if callable(blip) else set()
    if blip is not None and not {"psi"} <= reads <= {"psi", "data"}:
        raise ModelError("blip= must be a function of `psi` and `data`, and of nothing else.")
    past = artificial_censoring == "history"
    rows = TreatmentHistories(id, start, stop, event, end_of_follow_up, chosen, censoring, past)
    weighting: dict[str, Block] = {}
    if censoring is not None:
        if {stop, event}.intersection(tr.variables(censoring)):
            raise ModelError(f"censoring= cannot read {stop!r} or {event!r}, which come later.")
        weighting["censoring"] = Cox(
            tr.quoted(censoring), **LOST, id=id, baseline="product-limit", exact_times=True
        )
        weighting["completion"] = Intermediate(completion)
    smooth = smooth and "event" not in inspect.signature(tested).parameters
    simple = blip is None and not any(tr.variables(each.modifiers) for each in chosen)
    names = [each.name for each in chosen] if simple else None
    return Stack(
        history=rows,
        **models(chosen, rows, strata, ties),
        **weighting,
        psi=Score(blip, tested, smooth, bool(weighting), rows),
        **effects(names, weibull, time=stop, weighted=censoring is not None),
    )


def effects(
    treatments: Sequence[str] | None, weibull: bool, *, time: str, weighted: bool
) -> dict[str, Block]:
    """The effects of lifelong treatment. `treatments` is None if these vary between subjects."""
    check_choice("weibull", weibull, (True, False))
    if treatments is None:
        if weibull:
            raise ModelError(
                "With modifiers= or blip= there is no one rate ratio. Leave out weibull=True, and "
                "compare regimes with regime_survival."
            )
        return {}
    names = treatments if len(treatments) > 1 else None
    blocks: dict[str, Block] = {
        "life_expectancy": Derived(lambda psi: jnp.expm1(-psi), names, scale="log1p")
    }
    if weibull:
        blocks["weibull"] = Lifetime(time, weighted=weighted, advice=NO_RATIO)
        blocks["rate_ratio"] = Derived(
            lambda psi, weibull: jnp.exp(weibull.shape_parameter * psi), names, scale="log"
        )
    return blocks
