"""The stack that joins the pooled models and each arm's curve."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array

from eeq import Derived, Stack
from eeq.estimators import common
from eeq.estimators.longitudinal import methods, options
from eeq.estimators.longitudinal.curves import ArmCurves, Curves, Needs, covariate_label
from eeq.estimators.longitudinal.follow_up import Diagnostic, FollowUpBlock, Targets
from eeq.estimators.longitudinal.histories import Process
from eeq.estimators.longitudinal.mixed import Mixed, split_random
from eeq.estimators.longitudinal.regressions import PooledCovariate, PooledHazard, PooledTreatment
from eeq.estimators.longitudinal.regressors import Regressors
from eeq.estimators.longitudinal.rows import PersonTime
from eeq.extend import Block, Contrast, Group, Table, check_choice

# Each method's estimator, and the models that it fits. With regimes, the treatment is modelled
# wherever censoring is; a competing event is modelled wherever the outcome is.
METHODS: dict[str, tuple[Callable[..., Curves], tuple[str, ...]]] = {
    "km": (methods.weighted_hazards, ()),
    "ipcw": (methods.weighted_hazards, ("censoring",)),
    "g-formula": (methods.g_formula, ("outcome", "covariates")),
    "dr": (methods.equation_7, ("censoring", "outcome", "covariates")),
    "aipw": (methods.sequential_regression, ("censoring", "outcome")),
}


@common.estimator
def longitudinal_risk(
    *,
    id: str,
    period: str,
    event: str,
    censored: str,
    outcome: str | None = None,
    censoring: str | None = None,
    covariates: Mapping[str, str] | None = None,
    by: str | None = None,
    times: float | Sequence[float] | None = None,
    method: str = "aipw",
    reference: Any = None,
    sequential: str | None = None,
    treatment: str | None = None,
    regimes: Mapping[str, float | str] | None = None,
    propensity: str | None = None,
    truncate: float | None = None,
    competing: str | None = None,
    competing_outcome: str | None = None,
    empty_periods: str = "zero",
    draws: int = 50,
    seed: int = 0,
) -> Stack:
    """Risks where censoring, or a treatment that varies in time, depends on changing covariates.

    The data have a row for each subject and period. Within a period come the covariates, any
    treatment, censoring, any competing event, and the event. In a formula, `C(period)` is an
    intercept for each period, `cr(period, df=3)` a restricted cubic spline, and `lag(L)` or
    `lag(L, 2)` an earlier value; before the first period, a column has its first value.

    "aipw" is doubly robust in this sense. It is consistent if the models for the weights,
    `censoring` and `propensity`, are right; or if the hazards' models and the sequential
    regressions are; or if the first are right up to some period and the second after it. A right
    `outcome` is not enough by itself, and "aipw" fits no model in `covariates`.

    Args:
        id: The column that identifies a subject.
        period: The column of periods, which are consecutive whole numbers.
        event: The column with 1 in the period of the event.
        censored: The column with 1 in the period of censoring.
        outcome: Terms of the pooled logistic model for the event.
        censoring: Terms of the pooled logistic model for censoring.
        covariates: Terms of a model for each time-varying covariate, in their order within a
            period, as in {"L": "lag(L) + V"}. It is logistic for a 0/1 column and otherwise
            linear; adding "(1 + period | id)" makes it a linear mixed model.
        by: The column of arms. Every model is fitted within each arm.
        times: The periods at whose end to estimate the risk; by default all.
        method: "km", "ipcw", "g-formula", "aipw" (sequential regression) or "dr" (equation 7 of
            Kawahara et al. 2020, which is biased where events are common).
        reference: The arm that others are compared with; by default the first.
        sequential: For "aipw", terms of each period's regression of the later risk. By default,
            the terms of all the models, with a spline in each covariate that varies in time.
        treatment: A time-varying treatment column that `regimes` set. It is 0 before the first
            period, and except under "g-formula" it must be 0 or 1.
        regimes: The treatment under each regime, by name: a number, or arithmetic on columns such
            as "L < 0". Regimes are compared with the first.
        propensity: For regimes under "ipcw" and "aipw", terms of the pooled logistic model for
            each period's treatment. It allows for a treatment that never changes, or never stops.
        truncate: A floor, such as 0.01, for the cumulative probability in a weight's denominator.
            By default no weight is truncated.
        competing: The column with 1 in the period of a competing event. The risk is then the
            cumulative incidence of the event (Young et al. 2020).
        competing_outcome: Terms of the pooled logistic model for the competing event; by default
            those of `outcome`.
        empty_periods: "zero" gives hazard 0 to a period in which nobody has the event, or nobody
            is censored. "model" leaves it to a formula that is smooth in time.
        draws: For "g-formula" and "dr", the even number of histories simulated for each subject.
        seed: The seed of those draws.

    Returns:
        A stack whose targets are the blocks `risk` and, with `by` or several regimes, `difference`
        and `ratio`. Where covariates are simulated, `monte_carlo_error` is laid out like `risk`.
        Where a regime's followers are used, `followers` and `effective_size` go by period.
    """
    check_choice("method", method, METHODS)
    check_choice("empty_periods", empty_periods, ("zero", "model"))
    estimate, fits = METHODS[method]
    columns = PersonTime(id, period, event, censored, by, treatment, competing)
    rules = options.regimes(columns, regimes, method, propensity)
    options.check(columns, method, covariates, competing_outcome, reference, draws, seed)
    options.check_truncation(truncate, method, "censoring" in fits)
    at = None if times is None else common.horizons(times)
    names = tuple(each.name for each in rules)
    predicting = (outcome, competing_outcome, sequential) if rules and "outcome" in fits else ()
    caveats, kept = options.caveats(method, names, truncate), options.variables_in(predicting)
    needed = options.variables_in([censoring] * ("censoring" in fits))
    follow_up = FollowUpBlock(columns, at, reference, names, caveats, kept, needed)

    drawn = dict(covariates or {}) if "covariates" in fits else {}
    moving = (*drawn, *filter(None, [treatment]))

    def in_each_arm(make: Callable[[Hashable], Block], about: str, *uses: str) -> Group:
        return Group(lambda table: {a: make(a) for a in follow_up.levels(table)}, about, uses)

    def pooled(response: str | None) -> Callable[[str], Block]:
        def build(formula: str) -> Block:
            options.check_terms(formula, columns)

            def model(level: Hashable) -> Block:
                given = str(response), formula, columns, level
                if response == treatment:
                    return PooledTreatment(*given, ())
                read = () if response == censored else moving
                # Under "aipw" an arm's propensity model vouches that its regimes stay in the data.
                within = response == censored or (method == "aipw" and level is not None)
                return PooledHazard(*given, read, empty_periods == "zero", within)

            about = f"{model(None).describe()} in each arm"
            return model(None) if by is None else in_each_arm(model, about)

        return build

    # The working models.
    if competing is not None and competing_outcome is None and "outcome" in fits:
        competing_outcome = outcome
    blocks: dict[str, Block] = {"follow_up": follow_up}
    formulas: dict[str, str] = {}
    for role, formula, response, used in [
        ("propensity", propensity, treatment, "censoring" in fits and bool(rules)),
        ("censoring", censoring, censored, "censoring" in fits),
        ("outcome", outcome, event, "outcome" in fits),
        ("competing", competing_outcome, competing, "outcome" in fits and competing is not None),
    ]:
        blocks |= common.working_model(role, formula, method, used, pooled(response))
        formulas |= {role: str(formula)} if used else {}
    blocks |= common.working_model(
        "covariates",
        covariates,
        method,
        bool(drawn),
        lambda _: _covariate_models(drawn, follow_up, moving),
    )

    # Each arm's curves.
    process = regressors = None
    if "covariates" in fits:
        hazards = tuple(formulas[role] for role in ("outcome", "competing") if role in formulas)
        plans = tuple(each.rule for each in rules)
        process = Process(columns, hazards, tuple(drawn.items()), plans, int(draws), int(seed))
    elif method == "aipw" and sequential is not None:
        options.check_terms(sequential, columns)
        regressors = Regressors(columns, (sequential,))
    elif method == "aipw":
        read = options.variables_read(columns, rules, covariates or {})
        regressors = Regressors(columns, tuple(formulas.values()), True, *read)
    followed = () if method == "g-formula" else rules
    needs = Needs(followed, truncate, regressors, process, only_censored=method == "dr")
    reads = {role: role for role in [*formulas, *["covariates"] * bool(drawn)]}
    blocks["curves"] = in_each_arm(
        lambda level: ArmCurves(estimate, follow_up, level, reads, needs),
        f"Each arm's {method} curve",
        *reads,
    )

    # The targets, and what tells how far to trust them.
    def gathered(curves: Mapping[Hashable, Curves], part: str) -> Array:
        values = jnp.stack([curve[part] for curve in curves.values()], axis=1)
        return values if len(rules) > 1 else values[0]

    def diagnostic(part: str, names: Callable[[Targets], list[str]]) -> Block:
        return Diagnostic(lambda curves: stop_gradient(gathered(curves, part)), names=names)

    blocks["risk"] = Derived(lambda curves: gathered(curves, "risk"), _by_time)
    if by is not None or len(rules) > 1:
        blocks |= {kind: Contrast("risk", kind, _compared) for kind in ("difference", "ratio")}
    if drawn:
        blocks["monte_carlo_error"] = diagnostic("error", _by_time)
    if followed:
        blocks |= {part: diagnostic(part, _by_period) for part in ("followers", "effective_size")}
    return Stack(**blocks)


def _by_time(follow_up: Targets) -> list[str]:
    return follow_up.names()


def _compared(follow_up: Targets) -> list[str]:
    return follow_up.names(contrast=True)


def _by_period(follow_up: Targets) -> list[str]:
    return follow_up.names(every_period=True)


def _covariate_models(
    formulas: Mapping[str, str], follow_up: FollowUpBlock, moving: tuple[str, ...]
) -> Group:
    columns = follow_up.columns
    for formula in formulas.values():
        options.check_terms(split_random(formula, columns)[0], columns)

    def members(table: Table) -> dict[str, Block]:
        models: dict[str, Block] = {}
        for level in follow_up.levels(table):
            for name, formula in formulas.items():
                fixed, random = split_random(formula, columns)
                if random and len(columns.arm(table, level).grid.periods) > 1:
                    model: Block = Mixed(name, formula, columns, level, moving)
                else:
                    model = PooledCovariate(name, fixed, columns, level, moving)
                models[covariate_label(level, name)] = model
        return models

    return Group(members, f"A model of each of {', '.join(formulas)}")
