"""The mean outcome under each treatment (Hernán and Robins, "What If", chapters 12 and 13).

With m_a(X) the outcome model's mean under level a, π_a(X) the propensity, π*(X) the chance of
being in the target population, and W_a = 1(A = a) π*/π_a:

    g-formula   the mean of m_a(X) over the target
    ipw         Σ W_a Y / Σ W_a
    aipw        g-formula + Σ W_a (Y - m_a(X)) / the size of the target
"""

from collections.abc import Hashable, Mapping
from typing import Protocol

import jax.numpy as jnp
from jaxtyping import Array, Float

from eeq.base.arrays import ByRow
from eeq.base.errors import ModelError, check_choice
from eeq.base.pytree import Frozen
from eeq.blocks.equations import Derived
from eeq.estimators import common
from eeq.estimators.unmatched import OwnLevelGLM
from eeq.graph.block import Block, Group
from eeq.graph.context import Context
from eeq.models import GLM, Learner
from eeq.models.glm import GLMArrays
from eeq.models.multinomial import Coded, Levels
from eeq.models.shared import check_response
from eeq.stack import Stack
from eeq.tables.formula import parse
from eeq.tables.table import Table


class Predicts(Protocol):
    def predict(self, **settings: Hashable) -> ByRow: ...


Outcome = Predicts | Mapping[Hashable, Predicts]


class Equations(Frozen):
    method: str
    population: int | None

    def predicted(self, treatment: Coded, outcome: Outcome) -> Float[Array, "levels n"]:
        if isinstance(outcome, Mapping):
            return jnp.stack([outcome[a].predict() for a in treatment.levels])
        return jnp.stack([outcome.predict(**{treatment.name: a}) for a in treatment.levels])

    def mean(
        self,
        treatment: Coded,
        response: ByRow,
        weights: ByRow,
        outcome: Outcome = common.NOT_FITTED,
        standardizing: Float[Array, "levels n"] = common.NOT_FITTED,
    ) -> Float[Array, " levels"]:
        target = common.target_weights(self.population, treatment, weights)
        if self.method == "g-formula":
            return self.predicted(treatment, outcome) @ target / target.sum()
        if self.method == "ipw":
            return standardizing @ (weights * response) / (standardizing @ weights)
        predicted = self.predicted(treatment, outcome)
        correction = (standardizing * (response[None, :] - predicted)) @ weights
        return (predicted @ target + correction) / target.sum()


class Response(Block):
    """The outcome's column, checked and coded as a GLM of its family would."""

    model: GLM

    def describe(self) -> str:
        return f"The response of {self.model.describe()}"

    def prepare(self, table: Table) -> GLMArrays:
        return self.model.prepare(table)

    def notes(self, arrays: GLMArrays) -> tuple[str, ...]:
        return self.model.notes(arrays)

    def fitted(self, params: None, context: Context) -> ByRow:
        return context.arrays.response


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
        variables = parse(model.formula, response=True).variables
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
        **{kind: common.Contrast("mean", kind, common.contrast_names(None)) for kind in contrasts},
    )


def _checked(model: Learner | GLM, response: str, family: str, link: str | None) -> Learner | GLM:
    check_response("outcome", model.formula, response)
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
        own = OwnLevelGLM.of(model) if a == population and isinstance(model, GLM) else model
        return own.replace(where=lambda data: data[treatment] == level)

    def members(table: Table) -> dict[Hashable, Block]:
        levels = table.levels(treatment, reference)
        return {level: within(a, level) for a, level in enumerate(levels)}

    return Group(members, f"{model.describe()} in each level")
