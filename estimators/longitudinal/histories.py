"""Covariate histories drawn from their models, with fixed random numbers, and the hazard on them.

The variance needs the result's derivative in the covariate models. Through a step, such as
I(L < 0) or a binary draw, the derivative along a path is 0 although the mean's is not. There the
draws are held fixed, and each carries its likelihood ratio: 1 in value, with the score for its
derivative. Where all is continuous, the draws move with the parameters, which is less noisy.
Where the covariates are binary and have no more histories than there are draws, each history is
taken once, with its probability, and the result is exact.
"""

import ast
import dataclasses
import functools
from collections.abc import Iterator, Mapping

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Bool, Float, Int

from eeq.base.arrays import Either
from eeq.base.checks import require
from eeq.base.errors import ModelError, listing
from eeq.base.pytree import Frozen
from eeq.estimators.common import regime_rule
from eeq.estimators.visits import Simulated, Visit, check_order, draw, simulate_visits
from eeq.extend import Lag
from eeq.models.mixed import FittedMixed, split_random
from eeq.models.person_time import Arm, Cells, Marks, PersonTime, as_lag
from eeq.models.pooled import FittedPooled, is_binary
from eeq.models.predictor import lagged_formula
from eeq.tables.formula import Factor, Formula
from eeq.tables.table import padded_size

_STEPS = (ast.Compare, ast.Mod, ast.FloorDiv, ast.BitAnd, ast.BitOr, ast.Invert)
_STEP_FUNCTIONS = {"sign", "floor", "ceil", "where"}


@dataclasses.dataclass(frozen=True)
class Process:
    """What is simulated. In each period come the covariates, in order, and then the treatment."""

    columns: PersonTime
    hazards: tuple[str, ...]  # the formulas of the event and of any competing event
    covariates: tuple[tuple[str, str], ...]  # each one's name and formula
    rules: tuple[str, ...]  # for the treatment, one for each regime
    draws: int
    seed: int

    def __post_init__(self) -> None:
        treatment, drawn = self.columns.treatment, [name for name, _ in self.covariates]
        reads = {name: self._fixed(text).variables for name, text in self.covariates}
        check_order(reads, [treatment])
        for name, text in self.covariates:
            if name == treatment and split_random(text, self.columns)[1]:
                raise ModelError(f"The model for the treatment {name!r} takes no random effects.")
        read = {_source(name) for formula in self.formulas for name in formula.variables}
        if self.rules and treatment not in read:
            raise ModelError(
                f"Setting {treatment!r} would change nothing, as no formula uses it. "
                "Add it to outcome=."
            )
        for rule in self.rules:
            if treatment in regime_rule(rule).variables and treatment not in drawn:
                raise ModelError(
                    f"The regime {rule!r} reads the value that {treatment!r} would have taken. "
                    f"Give it a model in covariates=, or write lag({treatment})."
                )

    def _fixed(self, text: str) -> Formula:
        return lagged_formula(split_random(text, self.columns)[0])

    @property
    def formulas(self) -> list[Formula]:
        return [*map(lagged_formula, self.hazards), *(self._fixed(f) for _, f in self.covariates)]

    @property
    def factors(self) -> Iterator[Factor]:
        for formula in self.formulas:
            yield from (factor for term in (*formula.terms, formula.offsets) for factor in term)
        yield from map(regime_rule, self.rules)

    @property
    def variables(self) -> list[str]:
        return list(dict.fromkeys(name for factor in self.factors for name in factor.variables))

    @property
    def lags(self) -> list[Lag]:
        return [lag for name in self.variables if (lag := as_lag(name))]

    @property
    def moving(self) -> list[str]:
        """The columns that are simulated or set."""
        treatment = [] if self.columns.treatment is None else [self.columns.treatment]
        return list(dict.fromkeys([*dict(self.covariates), *treatment]))


def _source(variable: str) -> str:
    return lag.column if (lag := as_lag(variable)) else variable


def _has_step(factor: Factor) -> bool:
    return any(
        isinstance(node, _STEPS)
        or getattr(node, "attr", getattr(node, "id", "")) in _STEP_FUNCTIONS
        for node in ast.walk(factor.tree)
    )


def _every_history(
    names: list[str], periods: int
) -> dict[str, Float[np.ndarray, "periods pairs 1"]]:
    """One of each pair of opposite histories of 0/1 columns. The first period's values are idle."""
    bits = len(names) * (periods - 1)
    values = (np.arange(2 ** (bits - 1))[None, :] >> np.arange(bits)[:, None]) & 1
    values = values.reshape(len(names), periods - 1, -1, 1)
    return dict(zip(names, np.pad(values, [(0, 0), (1, 0), (0, 0), (0, 0)]), strict=True))


class CovariatePaths(Frozen):
    """Some of an arm's subjects, and what was observed of them. Arrays are (periods, subjects)."""

    subjects: Int[Either, " chosen"]  # positions in the grid
    real: Bool[Either, " chosen"]  # false for padding
    known: Marks  # the cells in which observed values stand, and nothing is drawn
    observed: dict[str, Float[Either, "periods chosen"]]
    noise: dict[str, Float[Either, "periods pairs chosen"]]  # by covariate, for one of each pair
    process: Process = eqx.field(static=True)
    binary: frozenset[str] = eqx.field(static=True)
    pathwise: bool = eqx.field(static=True)
    exact: bool = eqx.field(static=True)  # whether `noise` lists the histories' own values

    @staticmethod
    def of(process: Process, arm: Arm, chosen: np.ndarray, known: np.ndarray) -> "CovariatePaths":
        """`chosen` marks subjects, and `known` the cells of as many periods as are wanted."""
        table, columns, moving = arm.table, arm.columns, process.moving
        arm.check_present([*process.variables, *moving])
        for name in process.variables:
            if as_lag(name) and _source(name) not in moving:
                raise ModelError(
                    f"{name} needs a model for {_source(name)!r}. Add it to covariates=."
                )
            if _source(name) not in (*moving, columns.period):
                advice = "This method simulates the covariates: give it a model in covariates=."
                columns.require_constant(table, name, advice)
        binary = frozenset(name for name in moving if is_binary(table, name))
        measured = set(moving) - binary
        if coded := sorted(name for name in measured if not table.is_numeric(name)):
            raise ModelError(
                f"{coded[0]!r} is categorical; only 0/1 columns and measurements are simulated. "
                "Code it as binary columns, or convert it to numbers."
            )
        pathwise = True
        for factor in process.factors:
            if read := measured.intersection(map(_source, factor.variables)):
                pathwise = pathwise and not _has_step(factor)
                if not factor.elementwise:
                    raise ModelError(
                        f"{factor.text} cannot be computed on simulated values of {listing(read)}. "
                        "Write it as arithmetic, as in I(L**2), I(L > 2) or I(np.maximum(L, 2)**3)."
                    )
        subjects = np.flatnonzero(chosen)
        # A few subjects more cost nothing beside compiling for each arm's own number of them.
        count, size = len(subjects), padded_size(max(len(subjects), min(len(chosen), 512)))
        subjects = np.pad(subjects, (0, size - count))
        names = {*moving, *(name for rule in process.rules for name in regime_rule(rule).variables)}
        observed = {
            name: arm.values(name)[: len(known), subjects] for name in names if not as_lag(name)
        }
        observed[columns.period] = arm.grid.periods[: len(known), None]
        covariates = [name for name, _ in process.covariates]
        bits = len(covariates) * (len(known) - 1)
        exact = binary.issuperset(covariates) and 1 < 2**bits <= process.draws
        if exact:
            noise = _every_history(covariates, len(known))
        else:
            position = 0 if columns.by is None else table.levels(columns.by).index(arm.level)
            noise = {}
            for index, name in enumerate(covariates):
                random = np.random.default_rng([process.seed, position, index])
                sample = random.random if name in binary else random.standard_normal
                noise[name] = sample((len(known), process.draws // 2, size), dtype=np.float32)
        real = np.arange(size) < count
        known = known[:, subjects] | ~real[None, :]
        return CovariatePaths(
            subjects, real, known, observed, noise, process, binary, pathwise, exact
        )

    def total(
        self,
        outcome: FittedPooled,
        models: Mapping[str, FittedPooled | FittedMixed],
        weights: Cells,
        *,
        competing: FittedPooled | None = None,
        survive: bool,
        rule: str | None = None,
    ) -> Float[Array, "periods pairs"]:
        """Σ weights × hazard, for each antithetic pair of draws.

        With `survive`, each hazard is multiplied by the chance of reaching its period, and of
        escaping any `competing` event in it.
        """
        process, treatment = self.process, self.process.columns.treatment
        pairs = max((each.shape[1] for each in self.noise.values()), default=1)
        shape = (2 * pairs, len(self.subjects))

        def known(visit: Visit) -> dict[str, Simulated]:
            values = {name: row[None, :] for name, row in visit.given["observed"].items()}
            for lag in process.lags:
                if lag.column == treatment and lag.fill is None:
                    values[lag.name] = jnp.where(visit.index < lag.steps, 0, visit.values[lag.name])
            return values

        def covariate(name: str, visit: Visit) -> Simulated:
            t, state, model, seen = visit.index, visit.state, models[name], visit.given["known"]
            mean = model.at(t, self.subjects, visit.values)
            if isinstance(model, FittedMixed):
                mean = mean + model.expected(t, state["effects"][name])
            noise = visit.given["noise"][name].astype(float)
            if self.exact:
                value = jnp.concatenate([noise, 1 - noise])
                state["mass"] *= jnp.where(seen[None, :], 1, 2 * jnp.where(value, mean, 1 - mean))
                return jnp.where(seen[None, :], visit.values[name], value)
            drawn, log_density = self._draw(name, model, t, mean, noise)
            value = jnp.where(seen[None, :], visit.values[name], drawn)
            state["score"] += jnp.where(seen[None, :], 0, log_density - stop_gradient(log_density))
            if isinstance(model, FittedMixed):
                effects = model.updated(t, state["effects"][name], value - mean)
                state["effects"] = state["effects"] | {name: effects}
            return value

        def dose(visit: Visit) -> Simulated:
            return jnp.broadcast_to(regime_rule(str(rule)).evaluate(visit.values, jnp), shape)

        def finish(visit: Visit) -> tuple[Array, Array]:
            state, valid = visit.state, jnp.asarray(True)
            if rule is not None and treatment in self.binary:
                valid = jnp.all((visit.values[treatment] == 0) | (visit.values[treatment] == 1))
            hazard = outcome.at(visit.index, self.subjects, visit.values)
            if competing is not None:
                state["mass"] *= 1 - competing.at(visit.index, self.subjects, visit.values)
            # The score is 0 in value, so 1 + score is the likelihood ratio to first order.
            sums = ((1 + state["score"]) * state["mass"] * hazard) @ visit.given["weights"]
            if survive:
                state["mass"] *= 1 - hazard
            return sums.reshape(2, pairs).mean(axis=0), valid

        drawn = [(name, functools.partial(covariate, name)) for name in models]
        weights = weights[: len(self.known), self.subjects] * self.real[None, :]
        effects = {
            name: jnp.zeros((len(model.root), *shape))
            for name, model in models.items()
            if isinstance(model, FittedMixed)
        }
        sums, valid = simulate_visits(
            drawn if rule is None else [*drawn, (str(treatment), dose)],
            finish,
            given={"known": self.known, "observed": self.observed, "noise": self.noise}
            | {"weights": weights},
            first={name: jnp.broadcast_to(x[:1], shape) for name, x in self.observed.items()},
            lags=process.lags,
            state={"effects": effects, "score": jnp.zeros(shape), "mass": jnp.ones(shape)},
            known=known,
        )[1]
        require(
            valid,
            f"The regime {rule!r} gives values other than 0 and 1, which are all that "
            f"{treatment!r} takes in the data. Correct the rule.",
            error=ModelError,
        )
        require(
            jnp.isfinite(sums),
            "A term is undefined at a simulated covariate, as log(L) is where L is drawn below 0. "
            "Make the transformed covariate a column, and model that.",
        )
        return sums

    def _draw(
        self, name: str, model: FittedPooled | FittedMixed, t: Array, mean: Array, noise: Array
    ) -> tuple[Array, Array]:
        """Antithetic draws, and the log density of those that are held fixed."""
        if name in self.binary:
            return draw(mean, jnp.concatenate([noise, 1 - noise - 2.0**-24]))  # both in [0, 1)
        sd = model.sd[t] if isinstance(model, FittedMixed) else model.sd
        assert sd is not None
        noise = jnp.concatenate([noise, -noise])
        drawn = mean + sd * noise
        if self.pathwise:
            return drawn, jnp.zeros_like(drawn)
        # A covariate that its model predicts exactly, such as age, has no density.
        random = sd > 1e-9 * jnp.abs(self.observed[name]).max()
        fixed, log_density = draw(mean, noise, jnp.where(random, sd, 1))
        return jnp.where(random, fixed, drawn), jnp.where(random, log_density, 0)
