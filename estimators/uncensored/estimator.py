"""`mean_outcome`: its options, checked, and the stack for the equations in `methods`."""

from collections.abc import Hashable

from jaxtyping import PyTree

from eeq import Derived, ModelError, Stack, extend
from eeq.estimators import common
from eeq.estimators.uncensored.methods import Equations
from eeq.extend import (
    Block,
    ByRow,
    Context,
    Contrast,
    Group,
    Levels,
    Table,
    check_choice,
    parse_formula,
)
from eeq.models import GLM, Learner, for_own_rows


class Response(Block):
    """The outcome's column, checked and coded as a GLM of its family would."""

    model: GLM

    def describe(self) -> str:
        return f"The response of {self.model.describe()}"

    def prepare(self, table: Table) -> PyTree:
        return self.model.prepare(table)

    def notes(self, arrays: PyTree) -> tuple[str, ...]:
        return self.model.notes(arrays)

    def fitted(self, params: None, context: Context) -> ByRow:
        return self.model.fitted(self.model.start(context.arrays), context).response


@common.estimator
def mean_outcome(
    *,
    treatment: str,
    response: str,
    outcome: str | Learner | GLM | None = None,
    propensity: str | common.Specification | None = None,
    method: str = "aipw",
    family: str = "gaussian",
    link: str | None = None,
    target: str = "all",
    by_level: bool = False,
    reference: Hashable = None,
) -> Stack:
    """The mean of an uncensored outcome under each treatment, by the g-formula, IPW or AIPW.

    Args:
        treatment: The treatment column. It has two levels, or any number if `target` is "all".
        response: The column of the outcome.
        outcome: The terms of the outcome's GLM, which include the treatment; or a model.
        propensity: Covariates of the logistic model for treatment; or a model.
        method: "g-formula", "ipw" or "aipw" (doubly robust).
        family: The outcome's family: "gaussian", "binomial", "poisson" or "gamma".
        link: The outcome model's link; by default the family's canonical one.
        target: The population to standardize to: "all", "exposed" or "unexposed".
        by_level: Fit the outcome model within each level of treatment, which its terms then omit.
        reference: The untreated level; by default the first.

    Returns:
        A stack whose targets are the blocks `mean`, `difference` and, except in the Gaussian
        family, `ratio`.
    """
    check_choice("method", method, ("g-formula", "ipw", "aipw"))
    check_choice("target", target, common.TARGETS)
    check_choice("by_level", by_level, (True, False))
    if response == treatment:
        raise ModelError(f"{response!r} is both the treatment and the response. Give two columns.")

    def outcome_model(given: object) -> Block:
        if isinstance(given, Learner | GLM):
            model = _checked(given, response, family, link)
        elif isinstance(given, str):
            model = GLM(common.with_response(response, given), family, link)
        else:
            raise ModelError(
                f"outcome= is a {type(given).__name__}. Give a formula's right-hand side, or wrap "
                f'a learner, as in Learner("{response} ~ {treatment} + age", model).'
            )
        variables = parse_formula(model.formula, response=True).variables
        if response in variables:
            raise ModelError(f"{response!r} cannot predict itself. Remove it from outcome=.")
        if (treatment in variables) == by_level:
            raise ModelError(
                f"The outcome model {model.formula!r} must either hold {treatment!r}, or be "
                "fitted within its levels with by_level=True, and not both."
            )
        return _in_each_level(model, treatment, reference, population) if by_level else model

    def propensity_model(given: str | common.Specification) -> Block:
        return common.propensity_model(treatment, given, reference, population)

    population, weighted = common.TARGETS[target], method != "g-formula"
    contrasts = ["difference"] if family == "gaussian" else ["difference", "ratio"]
    return Stack(
        treatment=Levels(treatment, reference),
        response=Response(GLM(common.with_response(response, "1"), family, link)),
        **common.working_model("propensity", propensity, method, weighted, propensity_model),
        **common.working_model("outcome", outcome, method, method != "ipw", outcome_model),
        **(common.standardizing(population) if weighted else {}),
        mean=Derived(Equations(method, population).mean, names=common.level_names(None)),
        **{kind: Contrast("mean", kind, common.contrast_names(None)) for kind in contrasts},
    )


def _checked(model: Learner | GLM, response: str, family: str, link: str | None) -> Learner | GLM:
    own = parse_formula(model.formula, response=True).response
    if own is None or own.text != response:
        raise ModelError(
            f"The model given as outcome= has the formula {model.formula!r}. "
            f"Put {response!r} left of its ~."
        )
    if link is not None:
        raise ModelError("link= is for an outcome formula. Leave it out, as outcome= is a model.")
    classifier = isinstance(model, Learner) and model.classifies
    if classifier and (family != "binomial" or getattr(model, "reference", None) is not None):
        raise ModelError('A classifier as outcome= needs family="binomial", and no reference=.')
    return model


def _in_each_level(
    model: Learner | GLM, treatment: str, reference: Hashable, population: int | None
) -> Group:
    if model.where is not None:
        raise ModelError("by_level=True sets the outcome model's where=. Leave out one of them.")

    def within(a: int, level: Hashable) -> Block:
        return for_own_rows(model) if a == population and isinstance(model, GLM) else model

    return extend.by_level(treatment, within, reference=reference)
