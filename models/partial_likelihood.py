"""Cox's partial likelihood, on rows that are sorted once."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from eeq.base.arrays import ByRow, Scalar, Theta
from eeq.base.pytree import Frozen, Sum, by_row, by_term
from eeq.models.follow_up import FollowUp
from eeq.models.paths import Subjects
from eeq.models.ties import ByItem, Copies, Lingering, Ties, positive
from eeq.tables.design_matrix import DesignMatrix


class CoxArrays(Frozen):
    design: DesignMatrix
    follow_up: FollowUp
    event: ByRow = by_row()  # 1 for the event that is modelled
    mean_offset: Scalar | None
    # The design in sorted order, so that Newton's steps never shuffle a matrix.
    sorted_matrix: Float[Array, "items p"] = by_term()
    sorted_offset: ByItem | None
    copies: Copies | None
    subjects: Subjects | None  # None without entry times
    lingering: Lingering | None
    untied: bool = eqx.field(static=True)  # no event shares its time, so ties need no work
    # 1 for an event before `needed_until`. As an array, it lets models share compiled code.
    needed: ByRow | None = by_row()

    def ties(self, rule: str) -> Ties:
        sets = self.follow_up.sets
        copies = None if self.copies is None else sets.items(self.copies.count)
        return Ties(sets, rule, copies, self.untied, self.lingering)

    def without_last_tie(self, weights: ByRow) -> "CoxArrays":
        """For a model of censoring: the arrays, with only the events that tell of coefficients.

        When a study ends, all who remain are censored in one tie, whatever their covariates.
        Efron's and Breslow's rules would take that for evidence that the coefficients are 0.
        """
        last = self.follow_up.last_time(jax.lax.stop_gradient(weights), self.follow_up.stratum)
        return self.replace(event=self.event * (self.follow_up.time < last))

    def items(self, theta: Theta, weights: ByRow) -> tuple[ByItem, ByItem, ByItem]:
        """The linear predictor, the weight, and the weight of events, in sorted order."""
        sets = self.follow_up.sets
        eta, weights = self.sorted_matrix @ theta, sets.items(weights)
        if self.sorted_offset is not None:
            eta = eta + self.sorted_offset
        return (
            jnp.where(positive(weights), eta, 0),
            weights,
            weights * sets.exits(sets.items(self.event)),
        )


def partial_terms(
    arrays: CoxArrays, theta: Theta, weights: ByRow, ties: str, shift: ByRow | None = None
) -> tuple[ByItem, ByItem]:
    """Each event's term in minus the log partial likelihood, and its weight."""
    eta, weights, deaths = arrays.items(theta, weights)
    eta = eta if shift is None else eta + arrays.follow_up.sets.items(shift)
    return arrays.ties(ties).log_totals(weights * jnp.exp(eta), deaths) - deaths * eta, deaths


def partial_loss(
    arrays: CoxArrays, theta: Theta, weights: ByRow, ties: str, shift: ByRow | None = None
) -> Sum:
    """Minus the log partial likelihood, with `shift` added to each row's linear predictor."""
    terms, deaths = partial_terms(arrays, theta, weights, ties, shift)
    return Sum(terms.sum(), jax.lax.stop_gradient((jnp.abs(terms) + deaths).sum()))
