"""`standardized_risk`: its options, checked, and the stack for the equations in `methods`."""

from collections.abc import Callable, Hashable, Sequence

from eeq import Derived, ModelError, Stack
from eeq.estimators import common
from eeq.estimators.standardization.methods import RiskEquations
from eeq.estimators.standardization.observed import Proportion
from eeq.extend import (
    Block,
    Coded,
    Constant,
    Group,
    Levels,
    Mask,
    Table,
    check_choice,
    parse_formula,
)
from eeq.models import Cox, KaplanMeier, Logistic


@common.estimator
def standardized_risk(
    *,
    treatment: str,
    event: str,
    time: str | None = None,
    times: float | Sequence[float] | None = None,
    outcome: str | None = None,
    propensity: str | common.Specification | None = None,
    target: str = "exposed",
    method: str = "dr",
    baseline: str = "product-limit",
    ties: str = "efron",
    reference: Hashable = None,
) -> Stack:
    """Standardized risks, their difference and their ratio (Shinozaki and Matsuyama 2015).

    Args:
        treatment: The treatment column. It has two levels, or any number if `target` is "all".
        event: The column with 1 for an event, and 0 for none or for censoring.
        time: The column of follow-up times. Without it the outcome is binary.
        times: The times at which to estimate the risk.
        outcome: Covariates of the Cox (or logistic) model, fitted within a level of treatment.
        propensity: Covariates of the model for treatment, or boosted or given weights.
        target: The population to standardize to: "exposed", "unexposed" or "all".
        method: "regression", "ipw" or "dr" (doubly robust).
        baseline: The Cox model's baseline: "product-limit" or "breslow".
        ties: "efron" or "breslow".
        reference: The untreated level; by default the first.

    Returns:
        A stack whose targets are the blocks `risk`, `difference` and `ratio`.
    """
    check_choice("target", target, common.TARGETS)
    check_choice("method", method, ("regression", "ipw", "dr"))
    check_choice("baseline", baseline, ("breslow", "product-limit"))
    check_choice("ties", ties, ("efron", "breslow"))
    if time is None and (times is not None or (baseline, ties) != ("product-limit", "efron")):
        raise ModelError("times=, baseline= and ties= need time=, the column of follow-up times.")
    at = None if time is None else common.horizons(times)
    population = common.TARGETS[target]
    breslow = (str(time), event) if ties == "breslow" else None
    equations, weighted = RiskEquations(method, population, breslow), method != "regression"

    def in_each_level(make: Callable[[int], Block], *uses: str) -> Group:
        def members(table: Table) -> dict[Hashable, Block]:
            return {level: make(a) for a, level in enumerate(table.levels(treatment, reference))}

        return Group(members, f"{make(0).describe()} in each level", ("treatment", *uses))

    def outcome_model(covariates: str) -> Block:
        if treatment in parse_formula(covariates, response=False).variables:
            raise ModelError(
                f"The outcome model is fitted within a level of {treatment!r}. "
                "Remove that column from outcome=."
            )

        def model(a: int) -> Block:
            if time is None:
                return Logistic(common.with_response(event, covariates), where=_in_level(a))
            return Cox(
                covariates, time=time, event=event, ties=ties, baseline=baseline, where=_in_level(a)
            )

        return in_each_level(model) if population is None else model(1 - population)

    def observed(a: int) -> Block:
        reweighted = weighted and a != population
        if time is None:
            return Proportion(event, a, reweighted)
        weight = (lambda standardizing: standardizing[a]) if reweighted else None
        return KaplanMeier(time=time, event=event, where=_in_level(a), weight=weight)

    def propensity_model(covariates: str | common.Specification) -> Block:
        return common.propensity_model(treatment, covariates, reference, population)

    weighting = common.standardizing(population) if weighted else {}
    return Stack(
        treatment=Levels(treatment, reference),
        **({} if at is None else {"horizons": Constant(at)}),
        **common.working_model("propensity", propensity, method, weighted, propensity_model),
        **common.working_model("outcome", outcome, method, method != "ipw", outcome_model),
        **weighting,
        observed=in_each_level(observed, *weighting),
        risk=Derived(equations.risk, names=common.level_names(at)),
        **common.contrasts(at),
    )


def _in_level(a: int) -> Callable[[Coded], Mask]:
    return lambda treatment: treatment.index == a
