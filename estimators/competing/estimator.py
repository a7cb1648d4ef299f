"""`competing_risks`: its options, checked, and the stack for the equations in `methods`."""

import dataclasses
import math
import numbers
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

from eeq import Derived, ModelError, Stack
from eeq.estimators import common
from eeq.estimators.competing.methods import METHODS, CurveEquations
from eeq.estimators.competing.timeline import CENSORED, Timeline, causes_in, split_strata
from eeq.extend import Block, Constant, Group, Levels, Table, check_choice, listing, parse_formula
from eeq.models import Cox

CONVENTIONS = ("events-first", "riskRegression")


@common.estimator
def competing_risks(
    *,
    treatment: str,
    time: str,
    event: str,
    times: float | Sequence[float],
    outcome: str | Mapping[int, str] | None = None,
    propensity: str | common.Specification | None = None,
    censoring: str | None = None,
    cause: int = 1,
    method: str = "aiptw-aipcw",
    product_limit: bool = False,
    ties: str = "efron",
    time_lost: bool = False,
    reference: Hashable = None,
    convention: str = "events-first",
) -> Stack:
    """Average treatment effects on the risk of one of several causes (Ozenne et al. 2020).

    Args:
        treatment: The treatment column, with two or more levels.
        time: The column of follow-up times.
        event: The column with 0 for censored, and otherwise the cause: 1, 2, ...
        times: The times at which to estimate the risk.
        outcome: Covariates of the Cox model for each cause, which include the treatment: one
            formula, or a dictionary by cause. A term `strata(a, b)` stratifies the baseline.
        propensity: Covariates of the logistic, or multinomial, model for treatment.
        censoring: Covariates of the Cox model for censoring, which may include `strata(...)`.
        cause: The code of the cause whose risk is wanted.
        method: "g-formula", "iptw-ipcw", "aiptw-ipcw", "iptw-aipcw" or "aiptw-aipcw".
        product_limit: Whether survival is the product of 1 - hazard, rather than exp(-Λ).
        ties: "efron" or "breslow".
        time_lost: Whether to estimate the restricted mean time lost to the cause as well.
        reference: The untreated level; by default the first.
        convention: For tied times. By "events-first", events precede censoring at the same time,
            and a tie is a run of small jumps. "riskRegression" follows that package, which is
            biased on coarse times. They agree where no times are tied.

    Returns:
        A stack whose targets are the blocks `risk`, `difference` and `ratio`; and, if asked for,
        `time_lost`, `time_lost_difference` and `time_lost_ratio`.
    """
    check_choice("method", method, METHODS)
    check_choice("product_limit", product_limit, (False, True))
    check_choice("ties", ties, ("efron", "breslow"))
    check_choice("time_lost", time_lost, (False, True))
    check_choice("convention", convention, CONVENTIONS)
    cause, at, form = _code("cause=", cause), common.horizons(times), METHODS[method]
    cox = {"time": time, "event": event, "ties": ties}
    events_first = convention == "events-first"
    equations = CurveEquations(form, cause, product_limit, ties, events_first)
    declared = None
    if isinstance(outcome, Mapping):
        outcome = {_code("A key of outcome=", k): formula for k, formula in outcome.items()}
        declared = tuple(sorted(outcome))
        if cause not in declared:
            raise ModelError(f"outcome= has no formula for cause={cause}. Give one for each cause.")

    def target(area: bool) -> Block:
        return Derived(dataclasses.replace(equations, area=area).value, common.level_names(at))

    def outcome_model(formulas: str | Mapping[int, str]) -> Block:
        return _by_cause(formulas, treatment, cox)

    def propensity_model(formula: str | common.Specification) -> Block:
        if isinstance(formula, str) and split_strata(formula)[1]:
            raise ModelError("strata() is for the Cox models. In propensity=, write C(column).")
        return common.propensity_model(treatment, formula, reference)

    def censoring_model(formula: str) -> Block:
        return _cox(formula, cause=CENSORED, needed_until=max(at), events_first=events_first, **cox)

    timeline = Timeline(
        time,
        event,
        declared,
        cause,
        at,
        events_first,
        outcome=_texts(outcome) if form.uses_outcome else (),
        censoring=_texts(censoring) if form.weights else (),
        varied=treatment if form.standardizes else None,
    )
    stack = Stack(
        treatment=Levels(treatment, reference),
        grid=timeline,
        horizons=Constant(at),
        **common.working_model("propensity", propensity, method, form.weights, propensity_model),
        **common.working_model("outcome", outcome, method, form.uses_outcome, outcome_model),
        **common.working_model("censoring", censoring, method, form.weights, censoring_model),
        risk=target(area=False),
        **common.contrasts(at),
    )
    if time_lost:
        return stack.add(time_lost=target(area=True), **common.contrasts(at, of="time_lost"))
    return stack


def _code(option: str, value: object) -> int:
    if not (isinstance(value, numbers.Real) and float(value).is_integer() and float(value) >= 1):
        raise ModelError(f"{option} must be the code of a cause, such as 1 or 2, not {value!r}.")
    return int(float(value))


def _texts(formulas: str | Mapping[int, str] | None) -> tuple[str, ...]:
    if isinstance(formulas, Mapping):
        return tuple(formulas[k] for k in sorted(formulas))
    return () if formulas is None else (formulas,)


def _cox(formula: str, **options: Any) -> Cox:
    covariates, strata = split_strata(formula)
    return Cox(covariates, strata=strata or None, **options)


def _by_cause(formulas: str | Mapping[int, str], treatment: str, cox: dict[str, str]) -> Group:
    """A Cox model for each cause that was declared, or else that occurs."""
    texts = _texts(formulas)
    for text in texts:
        _cox(text, **cox)
        if treatment not in parse_formula(text, response=False).variables:
            raise ModelError(
                f"The outcome formula {text!r} lacks the treatment, {treatment!r}, and formulas "
                "are used as written. Add it as a term, or as strata(...)."
            )

    def members(table: Table) -> dict[int, Block]:
        if isinstance(formulas, Mapping):
            chosen = formulas
        else:
            chosen = dict.fromkeys(causes_in(table, cox["event"]), formulas)
        return {k: _cox(chosen[k], cause=k, needed_until=math.inf, **cox) for k in sorted(chosen)}

    return Group(members, f"Cox({listing(dict.fromkeys(texts))}) for each cause")
