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
from collections.abc import Hashable, Iterator, Mapping

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Bool, Float, Int, PyTree

from eeq import ModelError
from eeq.estimators.longitudinal.mixed import FittedMixed, split_random
from eeq.estimators.longitudinal.rows import Cells, Marks, PersonTime, is_binary, source
from eeq.estimators.visits import (
    Simulated,
    Visit,
    check_order,
    draw,
    lagged_formula,
    regime_rule,
    simulate_visits,
)
from eeq.extend import Either, Factor, Formula, Frozen, Lag, Table, listing, require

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
        read = {source(name) for formula in self.formulas for name in formula.variables}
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
        return [lag for name in self.variables if (lag := Lag.named(name))]

    @property
    def moving(self) -> list[str]:
        """The columns that are simulated or set."""
        treatment = [] if self.columns.treatment is None else [self.columns.treatment]
        return list(dict.fromkeys([*dict(self.covariates), *treatment]))

    def paths(
        self, table: Table, level: Hashable, periods: int, only_censored: bool
    ) -> "CovariatePaths":
        """From everyone's first period on; or, for the censored alone, from their last."""
        xp, columns, arm = table.xp, self.columns, self.columns.arm(table, level)
        grid, (binary, pathwise) = arm.grid, self._checked(table)
        chosen, known = arm.censored[:periods].any(axis=0), grid.present[:periods]
        if not only_censored:
            chosen, known = known[0], known & (np.arange(periods) == 0)[:, None]
        key, count = ("simulated", columns, level, periods, only_censored), chosen.sum()
        size = table.static(key, lambda: _room(max(count, min(grid.present[0].sum(), 512))))
        table.require(count <= size, "More subjects are simulated than in the first data set.")
        subjects = (
            jnp.flatnonzero(chosen, size=size)
            if table.traced
            else np.pad(np.flatnonzero(chosen), (0, size - count))
        )
        names = {
            *self.moving,
            *(name for rule in self.rules for name in regime_rule(rule).variables),
        }
        observed = {
            name: xp.broadcast_to(grid.values(table, name), arm.event.shape)[:periods, subjects]
            for name in sorted(names)
            if name == source(name)
        }
        observed[columns.period] = grid.periods[:periods, None]
        covariates = [name for name, _ in self.covariates]
        exact = (
            binary.issuperset(covariates)
            and 1 < 2 ** (len(covariates) * (periods - 1)) <= self.draws
        )
        noise = _every_history(covariates, periods) if exact else {}
        for index, name in enumerate([] if exact else covariates):
            position = 0 if columns.by is None else table.levels(columns.by).index(level)
            random = np.random.default_rng([self.seed, position, index])
            sample = random.random if name in binary else random.standard_normal
            noise[name] = sample((periods, self.draws // 2, size), dtype=np.float32)
        real = np.arange(size) < count
        known = known[:, subjects] | ~real[None, :]
        return CovariatePaths(subjects, real, known, observed, noise, self, binary, pathwise, exact)

    def _checked(self, table: Table) -> tuple[frozenset[str], bool]:
        """The moving columns that are 0 or 1, and whether no term has a step in the others."""
        moving = self.moving
        table.check_present(map(source, [*self.variables, *moving]))
        for name in self.variables:
            if name != source(name) and source(name) not in moving:
                raise ModelError(
                    f"{name} needs a model for {source(name)!r}. Add it to covariates=."
                )
            if source(name) not in (*moving, self.columns.period):
                advice = "This method simulates the covariates: give it a model in covariates=."
                self.columns.require_constant(table, name, advice)
        binary = frozenset(name for name in moving if is_binary(table, name))
        measured = set(moving) - binary
        if coded := sorted(name for name in measured if not table.is_numeric(name)):
            raise ModelError(
                f"{coded[0]!r} is categorical; only 0/1 columns and measurements are simulated. "
                "Code it as binary columns, or convert it to numbers."
            )
        pathwise = True
        for factor in self.factors:
            if read := measured.intersection(map(source, factor.variables)):
                pathwise = pathwise and not _has_step(factor)
                if not factor.elementwise:
                    raise ModelError(
                        f"{factor.text} cannot be computed on simulated values of {listing(read)}. "
                        "Write it as arithmetic, as in I(L**2), I(L > 2) or I(np.maximum(L, 2)**3)."
                    )
        return binary, pathwise


def _room(count: int) -> int:
    """One of a few sizes, to compile less. It lays out a seed's draws, so it must never change."""
    step = max(64, 1 << max(int(count).bit_length() - (3 if count < 16_384 else 4), 0))
    return int(-(-count // step) * step)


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

    def total(
        self,
        outcome: PyTree,
        models: Mapping[str, PyTree],
        weights: Cells,
        *,
        competing: PyTree = None,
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

        def mean_of(model: PyTree, visit: Visit) -> Simulated:
            moved = {k: x for k, x in visit.values.items() if source(k) in process.moving}
            return model.at(visit.index, self.subjects, moved)

        def covariate(name: str, visit: Visit) -> Simulated:
            t, state, model, seen = visit.index, visit.state, models[name], visit.given["known"]
            mean = mean_of(model, visit)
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
            hazard = mean_of(outcome, visit)
            if competing is not None:
                state["mass"] *= 1 - mean_of(competing, visit)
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
        self, name: str, model: PyTree, t: Array, mean: Array, noise: Array
    ) -> tuple[Array, Array]:
        """Antithetic draws, and the log density of those that are held fixed."""
        if name in self.binary:
            return draw(mean, jnp.concatenate([noise, 1 - noise - 2.0**-24]))  # both in [0, 1)
        sd = model.sd[t] if isinstance(model, FittedMixed) else model.sd
        noise = jnp.concatenate([noise, -noise])
        drawn = mean + sd * noise
        if self.pathwise:
            return drawn, jnp.zeros_like(drawn)
        # A covariate that its model predicts exactly, such as age, has no density.
        random = sd > 1e-9 * jnp.abs(self.observed[name]).max()
        fixed, log_density = draw(mean, noise, jnp.where(random, sd, 1))
        return jnp.where(random, fixed, drawn), jnp.where(random, log_density, 0)
