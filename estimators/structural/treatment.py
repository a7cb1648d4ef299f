"""Treatments: their options, the rows in which each is decided, and their effects' parameters."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Array, Float

from eeq import Design, ModelError
from eeq.estimators.visits import lagged_formula
from eeq.extend import (
    Block,
    ByRow,
    Codes,
    Context,
    Either,
    Frozen,
    LinearPredictor,
    Mask,
    Panel,
    Table,
    add_lags,
    by_row,
    check_choice,
    listing,
)

MODELS = ("cox", "logistic", "intermittent", "linear")
ByTreatment = str | Mapping[str, str]
Strata = str | Sequence[str] | None


@dataclasses.dataclass(frozen=True)
class Treatment:
    name: str
    model: str
    propensity: str
    modifiers: str
    instrument: str | None
    outcome: str | None

    @property
    def modelled(self) -> str:
        """The column whose model gives the test."""
        return self.instrument or self.name

    @property
    def only_starts(self) -> bool:
        """Whether the model is for starting, so that `modelled` never stops."""
        return self.model in ("cox", "logistic")

    @property
    def lasts(self) -> bool:
        """Whether the treatment itself never stops, and keeps the modifiers of its start."""
        return self.only_starts and self.instrument is None

    @property
    def formulas(self) -> dict[str, str]:
        """By option. Each reads what is known before the row's treatment."""
        given = {"propensity": self.propensity, "modifiers": self.modifiers}
        return given if self.outcome is None else given | {"outcome": self.outcome}


def quoted(formula: str) -> str:
    """A right-hand side in which each `lag(...)` is a column."""
    return lagged_formula(formula).text


def variables(formula: str) -> tuple[str, ...]:
    return lagged_formula(formula).variables


def treatments(
    names: str | Sequence[str], unknown: Sequence[str], **options: ByTreatment | None
) -> tuple[Treatment, ...]:
    """The treatments that the options describe. No formula may read the columns `unknown`."""
    names = [names] if isinstance(names, str) else names
    if not isinstance(names, Sequence) or not names or len(set(names)) < len(names):
        raise ModelError(f"treatment={names!r} must be a column, or a list of distinct columns.")
    for option, value in options.items():
        if isinstance(value, Mapping) and set(value) != set(names):
            raise ModelError(f"{option}= is a dictionary, so its keys must be {listing(names)}.")
    found = []
    for name in names:
        own = {k: v[name] if isinstance(v, Mapping) else v for k, v in options.items()}
        found.append(each := Treatment(name, **own))  # type: ignore[arg-type]
        check_choice("model", each.model, MODELS)
        for option, text in each.formulas.items():
            formula = lagged_formula(text)
            if option != "propensity" and formula.offsets:
                raise ModelError(f"{option}={text!r} has an offset. Make it an ordinary term.")
            if option != "propensity" and not formula.terms:
                raise ModelError(f"{option}={text!r} has no terms. Keep the intercept, 1.")
            for column in sorted({name, each.modelled, *unknown}.intersection(formula.variables)):
                raise ModelError(
                    f"{option}= reads {column!r}, which is not known until the row's treatment is. "
                    f"Remove it, or use lag({column})."
                )
            for other in sorted({*names} & {*formula.variables} - {*variables(each.propensity)}):
                raise ModelError(
                    f"{option}= for {name!r} reads {other!r}, which must thus be decided "
                    f"first. Add {other!r} to the propensity formula of {name!r}."
                )
    return tuple(found)


def add_columns(
    table: Table,
    formulas: Sequence[str],
    subject: str,
    time: str,
    chosen: Sequence[Treatment],
    later: Sequence[str] = (),
) -> None:
    """The lags that the formulas read. Before follow-up, nobody was treated.

    Those of the columns `later` start at 0 too: their first values come after the first treatment.
    """
    treated = [name for each in chosen for name in (each.name, each.modelled)]
    for formula in formulas:
        add_lags(table, formula, subject, time, dict.fromkeys([*treated, *later], 0.0))


def strata_of(strata: Strata) -> tuple[str, ...]:
    return (strata,) if isinstance(strata, str) else tuple(strata or ())


def crossed(table: Table, strata: Sequence[str]) -> Codes:
    """A number for each combination of the columns' levels."""
    codes = table.xp.zeros(table.size, int)
    for name in strata:
        levels = table.levels(name)
        codes = codes * len(levels) + table.codes(name, levels)
    return codes


class Exposure(Frozen):
    """One treatment's arrays, by row."""

    dose: ByRow = by_row()
    modelled: ByRow = by_row()  # the dose, or the instrument
    decides: Mask = by_row()  # whether the treatment model covers the row
    modifiers: Float[Array, "n k"] = by_row()
    regressors: Float[Array, "n p"] | None = by_row()  # of the outcome regression
    is_cox: bool = eqx.field(static=True)

    @staticmethod
    def of(table: Table, treatment: Treatment, panel: Panel, subject: str) -> "Exposure":
        xp, name = table.xp, treatment.modelled
        dose, level = table.numeric(treatment.name), table.numeric(name)
        before = xp.where(panel.first, 0, level[panel.previous])
        decides = before == 0 if treatment.only_starts else xp.ones(table.size, bool)
        table.require(
            (dose != 0).any() & (level != level[0]).any(),
            f"Column {treatment.name!r} is always 0, or {name!r} never varies, so there is no "
            "effect to estimate. Check the coding.",
        )
        table.require(
            (level == 0) | (level == 1) | (treatment.model == "linear"),
            f"Column {name!r} is {{value}} in {{rows}}. Code it 0 for untreated and 1 for "
            'treated; for a dose, use model="linear".',
            name,
        )
        table.require(
            (level >= before) | (not treatment.only_starts),
            f"Subject {{value}} stops {name!r}, in {{rows}}, but model={treatment.model!r} is "
            'for a treatment that starts and never stops. Use model="intermittent".',
            subject,
        )
        if treatment.instrument is not None:
            # An arm that is assigned once, at entry, is one decision.
            decides = xp.where((panel.first | (level == before)).all(), panel.first, decides)
        regressors = None
        if treatment.outcome is not None:
            # Not whitened, as a saturated model of a history repeats terms at the first visit.
            raw = Design(quoted(treatment.outcome)).prepare(table).matrix()
            centred = raw - xp.average(raw[: table.n], 0, table.weights())[None, :]
            size = xp.abs(centred).max(axis=0, keepdims=True)
            regressors = centred / xp.where(size > 0, size, 1)
        modifiers = xp.asarray(LinearPredictor.of(quoted(treatment.modifiers), table).terms())
        return Exposure(dose, level, decides, modifiers, regressors, treatment.model == "cox")


def split(psi: Array, exposures: Sequence[Exposure]) -> list[Array]:
    """Each treatment's parameters, along the last axis."""
    ends = np.cumsum([each.modifiers.shape[1] for each in exposures])
    return jnp.split(jnp.atleast_1d(psi), ends[:-1], axis=-1)


def block_diagonal(parts: Sequence[Float[Either, "_ _"]]) -> Float[Either, "p p"]:
    on_host = all(isinstance(each, np.ndarray) for each in parts)
    return (scipy if on_host else jax.scipy).linalg.block_diag(*parts)


class Parameters(Frozen):
    """The names of ψ, and the map to it from values of order 1, whatever the data's units."""

    basis: Float[Either, "p p"]
    names: tuple[str, ...] = eqx.field(static=True)

    @staticmethod
    def of(table: Table, chosen: Sequence[Treatment]) -> "Parameters":
        """A lone effect has no name; those of several treatments read `A` and `A:L`."""
        designs = {t.name: LinearPredictor.of(quoted(t.modifiers), table) for t in chosen}
        names = designs[chosen[0].name].names
        if len(chosen) > 1:
            terms = [f"{name}:{term}" for name, each in designs.items() for term in each.names]
            names = tuple(term.removesuffix(":Intercept") for term in terms)
        parts = [each.basis / abs(table.numeric(name)).max() for name, each in designs.items()]
        return Parameters(block_diagonal(parts), ("",) if names == ("Intercept",) else names)


class Structural(Block):
    """A block that prepares `Parameters`. Its readers get ψ, a number if there is one."""

    is_target: ClassVar[bool] = True
    fitted_reads: ClassVar[bool] = False

    def describe(self) -> str:
        return "The score of the g-test"

    def start(self, arrays: Parameters) -> Float[np.ndarray, " p"]:
        return np.zeros(len(arrays.names))

    def labels(self, arrays: Parameters) -> Sequence[str]:
        return arrays.names

    def basis(self, arrays: Parameters) -> Float[Either, "p p"]:
        return arrays.basis

    def fitted(self, params: Array, context: Context) -> Array:
        psi = context.arrays.basis @ params
        return psi[0] if len(psi) == 1 else psi
