"""What a fitted Cox model predicts."""

import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from eeq.base.arrays import ByRow, Codes, Scalar, Theta
from eeq.base.pytree import Frozen, by_row
from eeq.graph.evaluation import gated
from eeq.models.areas import survival_areas
from eeq.models.base import result
from eeq.models.follow_up import as_horizons, as_times
from eeq.models.partial_likelihood import CoxArrays
from eeq.models.paths import Paths
from eeq.models.ties import CERTAIN, ByItem, Ties
from eeq.numerics.permutation import take
from eeq.numerics.risk_sets import RiskSets
from eeq.tables.table import Table

Settings = dict[str, object]


class Profiles(NamedTuple):
    """The rows that a prediction is for."""

    ratio: ByRow
    stratum: Codes | None
    paths: Paths | None


class FittedHazards(Frozen):
    """What the proportional hazards models share."""

    arrays: CoxArrays
    theta: Theta
    weights: ByRow = by_row()
    baseline_gate: Scalar | None
    ties: str = eqx.field(static=True)
    baseline: str = eqx.field(static=True)

    @property
    def coef(self) -> Theta:
        """The log hazard ratios, in the order of the terms."""
        return result(self.arrays.design.basis @ self.theta)

    @property
    def sets(self) -> RiskSets:
        return self.arrays.follow_up.sets

    def increments(self) -> ByItem:
        """The baseline's steps, by sorted item, for a row whose `relative_hazard` is 1."""
        eta, weights, deaths = self.arrays.items(self.theta, self.weights)
        steps = _steps(self.arrays.ties(self.ties), eta, weights, deaths, self.baseline)
        if self.baseline_gate is None:
            return steps
        # "Known" means known at covariates of 0, where the steps are exp(-shift) times these.
        shift = self.arrays.design.center @ self.arrays.design.whitening @ self.theta
        change = (shift - jax.lax.stop_gradient(shift)) * (1 - self.baseline_gate)
        return gated(steps, self.baseline_gate) * (1 + change)

    def centred_baseline(self, times: ArrayLike, /, **strata: object) -> Float[Array, "*times"]:
        """Λ(t) in one stratum, for a row whose `relative_hazard` is 1 throughout."""
        at, stratum = as_times(times), self.arrays.follow_up.stratum_for(None, strata)
        rows = Profiles(jnp.ones(1), None if stratum is None else stratum[:1], None)
        return result(self._followed(rows, at.reshape(1, -1)).reshape(at.shape))

    def relative_hazard(self, data: object = None, /, **settings: object) -> ByRow:
        """exp(Xβ + offset), relative to a row at the covariates' means."""
        return result(self._ratio(_table(data), settings))

    def linear_predictor(self, data: object = None, /, **settings: object) -> ByRow:
        """Xβ plus any offset, not centred."""
        design = self.arrays.design
        shift = design.center @ design.whitening @ self.theta
        return result(self._linear(_table(data), settings) + shift)

    def predict(self, data: object = None, /, **settings: object) -> ByRow:
        """The hazard ratio exp(Xβ + offset), against a row whose covariates are all 0."""
        return result(jnp.exp(self.linear_predictor(data, **settings)))

    def cumulative_hazard(
        self, times: ArrayLike, data: object = None, /, **settings: object
    ) -> Float[Array, "n ..."]:
        """Λ(t | X). Times past follow-up are refused."""
        at, rows = as_times(times), self._profiles(_table(data), settings)
        hazard = self._followed(rows, at.reshape(1, -1))
        return result(hazard.reshape(rows.ratio.shape + at.shape))

    def risk(
        self, times: ArrayLike, data: object = None, /, **settings: object
    ) -> Float[Array, "n ..."]:
        """The risk by each time, 1 - exp(-Λ(t | X))."""
        return result(-jnp.expm1(-self.cumulative_hazard(times, data, **settings)))

    def _followed(self, rows: Profiles, times: Float[Array, "1 times"]) -> Float[Array, "n times"]:
        hazard, stratum = _hazard(self.sets, self.increments(), rows, times, False)
        ended = jax.lax.stop_gradient(hazard) > CERTAIN**0.5
        self.arrays.follow_up.require_reached(times, self.weights, stratum, ended)
        return hazard

    def _linear(self, table: Table | None, settings: Settings) -> ByRow:
        design = self.arrays.design
        strata = dict(self.arrays.follow_up.strata)
        settings = {
            k: v for k, v in settings.items() if k not in strata or k in design.formula.variables
        }
        return (design if table is None else design.on(table, settings)).linear(
            self.theta, settings
        )

    def _ratio(self, table: Table | None, settings: Settings) -> ByRow:
        eta, mean = self._linear(table, settings), self.arrays.mean_offset
        return jnp.exp(eta if mean is None else eta - mean)

    def _profiles(self, table: Table | None, settings: Settings, *, own: bool = False) -> Profiles:
        """`own` is for what happened to each subject, which cannot be read off one row."""
        arrays, paths = self.arrays, None
        ratio, stratum = self._ratio(table, settings), arrays.follow_up.stratum_for(table, settings)
        if table is None:
            ratio = arrays.design.blanked(ratio, settings, also=dict(arrays.follow_up.strata))
        if arrays.subjects is None:
            return Profiles(ratio, stratum, None)
        read = {*arrays.design.formula.variables, *dict(arrays.follow_up.strata)}
        fixed = {
            name
            for name, value in settings.items()
            if not getattr(value, "shape", ()) and not isinstance(value, list | tuple)
        }
        varying = bool(read - fixed) or arrays.design.offset is not None
        if varying or own:
            paths = arrays.subjects.paths if table is None else arrays.subjects.on(table)
            if varying and table is None:
                arrays.subjects.check(histories=own)
        return Profiles(ratio, stratum, paths)


class FittedCox(FittedHazards):
    """A fitted Cox model. Its methods take new data, and columns to set: `risk(5, frame, A=1)`.

    Results have a row for each row of the data and, if `times` is a list, a column for each time.
    On start-stop rows, each row gets its subject's curve, along the path of the covariates.
    """

    def survival(
        self, times: ArrayLike, data: object = None, /, **settings: object
    ) -> Float[Array, "n ..."]:
        """S(t | X) = exp(-Λ(t | X))."""
        return result(jnp.exp(-self.cumulative_hazard(times, data, **settings)))

    def survival_at(self, times: ArrayLike, *, before: bool = False) -> ByRow:
        """Survival at, or just before, each row's own time: the G(T-) of a censoring weight."""
        rows, at = self._profiles(None, {}, own=True), jnp.asarray(times, float)
        if rows.paths is not None:
            # Nothing can happen to a subject in a gap between their rows.
            end = jnp.where(jnp.isinf(rows.paths.end), jnp.inf, self.arrays.follow_up.time)
            rows = rows._replace(paths=rows.paths.replace(end=end))
        columns = at.reshape(-1, at.shape[-1] if at.ndim else 1).T
        hazard = _hazard(self.sets, self.increments(), rows, columns, before)[0]
        return result(jnp.exp(-hazard.T.reshape(at.shape[:-1] + rows.ratio.shape)))

    def rmst(
        self, times: ArrayLike, data: object = None, /, **settings: object
    ) -> Float[Array, "n ..."]:
        """The restricted mean survival time: the exact area under S(t | X) from 0 to each time."""
        at, rows = as_horizons(times), self._profiles(_table(data), settings)
        horizons, steps = jnp.ravel(at), self.increments()
        self._followed(rows, horizons.max()[None, None])
        events = self.sets.exits(self.sets.items(self.arrays.event))
        common = self.sets, steps, events, horizons, jnp.asarray(rows.ratio), rows.stratum
        if rows.paths is None:
            area = survival_areas(*common)
        else:
            prior = _at_start(self.sets, self.sets.accumulate(steps), rows, rows.paths)[0]
            area = survival_areas(*common, prior, rows.paths.start, rows.paths.end)
            area = rows.paths.total(area)
        return result(area.reshape(rows.ratio.shape + at.shape))

    def __repr__(self) -> str:
        return f"Fitted Cox model {self.arrays.design.formula.text!r}; see .risk(times), .coef"


# These are compiled whole, so that a prediction at the prompt does not compile piece by piece.
@functools.partial(jax.jit, static_argnames="baseline")
def _steps(ties: Ties, eta: ByItem, weights: ByItem, deaths: ByItem, baseline: str) -> ByItem:
    if baseline == "product-limit":
        return ties.product_limit(jnp.exp(eta), weights, deaths)
    return ties.increments(weights * jnp.exp(eta), deaths)


@functools.partial(jax.jit, static_argnames="before")
def _hazard(
    sets: RiskSets, steps: ByItem, rows: Profiles, times: Float[Array, "#n times"], before: bool
) -> tuple[Float[Array, "n times"], Int[Array, "n _"] | None]:
    """The cumulative hazard at each time, and the stratum that holds then."""
    totals = sets.accumulate(steps)
    if rows.paths is None:
        stratum = None if rows.stratum is None else rows.stratum[:, None]
        baseline = sets.read(totals, sets.locate(times, stratum, before=before))
        return rows.ratio[:, None] * baseline, stratum
    row = rows.paths.row_at(times)
    prior, opening, closing = (take(x, row) for x in _at_start(sets, totals, rows, rows.paths))
    stratum = None if rows.stratum is None else take(rows.stratum, row)
    baseline = sets.read(totals, sets.locate(times, stratum, before=before))
    baseline = jnp.where(jax.lax.stop_gradient(baseline - closing) > 0, closing, baseline)
    return prior + take(rows.ratio, row) * (baseline - opening), stratum


def _at_start(
    sets: RiskSets, totals: ByItem, rows: Profiles, paths: Paths
) -> tuple[ByRow, ByRow, ByRow]:
    """The subject's cumulative hazard at each row's start; the baseline's at its two ends."""
    opening, closing = (
        sets.read(totals, sets.locate(time, rows.stratum)) for time in (paths.start, paths.end)
    )
    return paths.before(rows.ratio * (closing - opening)), opening, closing


def _table(data: object) -> Table | None:
    return None if data is None else Table.of(data)
