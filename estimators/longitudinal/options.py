"""Checks of `longitudinal_risk`'s options, made before there are data."""

import numbers
from collections.abc import Mapping, Sequence

from eeq import ModelError
from eeq.estimators.longitudinal.mixed import split_random
from eeq.estimators.longitudinal.regimes import Regime
from eeq.estimators.longitudinal.rows import PersonTime
from eeq.estimators.visits import lagged_formula, regime_rule


def regimes(
    columns: PersonTime, given: object, method: str, propensity: str | None
) -> tuple[Regime, ...]:
    treatment = columns.treatment
    if treatment is None and given is None and propensity is None:
        return ()
    if treatment is None or not isinstance(given, Mapping) or not given:
        raise ModelError(
            'Give both treatment=, a column, and regimes=, as in {"never": 0, "if low": "L < 0"}.'
        )
    if method == "dr":
        raise ModelError('Equation 7 has no treatment regimes. Use method="aipw" in place of "dr".')
    if propensity is not None and treatment in lagged_formula(propensity).variables:
        raise ModelError(
            f"propensity= is the model for {treatment!r}, so it cannot read it. Give only the "
            f"terms, with lag({treatment}) for the last period's treatment."
        )
    found = []
    for name, rule in given.items():
        if not isinstance(rule, str | numbers.Real):
            raise ModelError(
                f'The regime {name!r} must be a number, or text such as "L < 0" or "period > 2".'
            )
        found.append(Regime(str(name), rule if isinstance(rule, str) else repr(float(rule))))
        _check_known(regime_rule(found[-1].rule).variables, found[-1].rule, columns)
    return tuple(found)


def check(
    columns: PersonTime,
    method: str,
    covariates: object,
    competing_outcome: str | None,
    reference: object,
    draws: object,
    seed: object,
) -> None:
    if not isinstance(covariates, Mapping | None):
        raise ModelError('covariates= gives a formula for each column, as in {"L": "lag(L) + V"}.')
    roles = [columns.id, columns.period, columns.event, columns.censored, columns.competing]
    named = [*roles, columns.by, *dict.fromkeys([*(covariates or ()), columns.treatment])]
    for name in named:
        if name is not None and not isinstance(name, str):
            raise ModelError(f"Give the name of a column, not a {type(name).__name__}.")
        if name is not None and named.count(name) > 1:
            raise ModelError(f"Column {name!r} is given for two roles. Give each its own column.")
    if columns.competing is None and competing_outcome is not None:
        raise ModelError("competing_outcome= needs competing=, the column of the competing event.")
    if columns.competing is not None and method == "dr":
        raise ModelError('Equation 7 has no competing event. Use method="aipw" in place of "dr".')
    if reference is not None and columns.by is None:
        raise ModelError(
            "reference= names an arm, and needs by=. The first regime is the reference."
        )
    if not isinstance(draws, numbers.Integral) or draws < 4 or draws % 2:
        raise ModelError(f"draws={draws!r} must be even, as draws come in pairs, and at least 4.")
    if not isinstance(seed, numbers.Integral) or seed < 0:
        raise ModelError(f"seed={seed!r} must be a whole number, 0 or more.")


def check_truncation(truncate: object, method: str, has_weights: bool) -> None:
    if truncate is None:
        return
    if not (isinstance(truncate, numbers.Real) and 0 < float(truncate) < 1):
        raise ModelError(
            f"truncate={truncate!r} must be a probability between 0 and 1. For weights of at most "
            "100, give 0.01."
        )
    if not has_weights:
        raise ModelError(f"method={method!r} has no weights to truncate. Leave out truncate=.")


def check_terms(formula: str, columns: PersonTime) -> None:
    variables = lagged_formula(formula).variables
    if columns.by in variables:
        raise ModelError(
            f"Every model is fitted within a level of {columns.by!r}. Remove it from {formula!r}."
        )
    _check_known(variables, formula, columns)


def _check_known(variables: Sequence[str], text: str, columns: PersonTime) -> None:
    for name in variables:
        if name in (columns.event, columns.censored, columns.competing):
            raise ModelError(
                f"{name!r} is not known at the period's start. Remove it from {text!r}."
            )


def variables_read(
    columns: PersonTime, rules: Sequence[Regime], covariates: Mapping[str, str]
) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """By the regimes; and by the covariates' models, with the covariates themselves."""
    by_rules = [name for each in rules for name in regime_rule(each.rule).variables]
    fixed = [split_random(formula, columns)[0] for formula in covariates.values()]
    by_models = [name for text in fixed for name in lagged_formula(text).variables]
    outcomes = (columns.event, columns.censored, columns.competing)
    known = [name for name in by_models if name not in outcomes]
    return tuple(by_rules), (*covariates, *known)


def variables_in(formulas: Sequence[str | None]) -> tuple[str, ...]:
    given = (lagged_formula(text) for text in formulas if text is not None)
    return tuple(dict.fromkeys(name for formula in given for name in formula.variables))


def caveats(method: str, regimes: Sequence[str], truncate: float | None) -> tuple[str, ...]:
    """What the summary says of the options."""
    notes = []
    if regimes and method == "km":
        notes.append('method="km" takes each regime\'s followers as they are: it is confounded.')
    if truncate is not None:
        notes.append(
            f"Weights are truncated at {1 / truncate:.6g}, which trades bias for variance."
        )
    return tuple(notes)
