"""Survival under a treatment regime G, by the blip-up algorithm (Theorems 3 and 4).

    1. Take a subject's covariates at entry, and draw the untreated lifetime H given them.
    2. At each visit m, draw the covariates L(m) given the past and H.
    3. Give the dose a(m) = G(the history so far).
    4. Until the next visit, H is used up at the rate exp(ψ'modifiers × a(m)).

Write h(t) for the untreated time that is used up by t. Then P(T_G > t) = P(H > h(t)). If no
covariate is drawn, h(t) does not depend on H, and this is the survival curve of H at h(t).
"""

import functools
import inspect
import numbers
from collections.abc import Callable, Mapping, Sequence
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from eeq import Derived, ModelError, Stack
from eeq.estimators import common
from eeq.estimators.structural import treatment as tr
from eeq.estimators.structural.histories import ROUNDING
from eeq.estimators.structural.lifetime import (
    FlexibleLifetime,
    H,
    Lifetime,
    LifetimeKnots,
    LifetimeLaw,
)
from eeq.estimators.structural.population import ByPerson, People, Population
from eeq.estimators.structural.rules import Chart, Rule, rules_of
from eeq.estimators.structural.score import Score
from eeq.estimators.visits import Visit, check_order, simulate_visits
from eeq.extend import (
    Block,
    ClosedForm,
    Context,
    FitView,
    Table,
    check_choice,
    expect,
    find_lags,
    require,
)

# A risk draws a warning if this much of it falls after the longest untreated time that is seen.
EXTRAPOLATED = 0.005

ByTime = Float[Array, "times people"]


class RegimeSurvival(ClosedForm):
    """Shaped (regimes, times)."""

    population: Population
    regimes: tuple[tuple[str, tuple[Rule, ...]], ...]  # a name, and a rule for each treatment
    times: tuple[float, ...]
    seed: int

    costly: ClassVar[bool] = True

    def compute(self, context: Context) -> Float[Array, "regimes times"]:
        people, model = context.arrays, self.population.law
        law, seen = context.read("untreated").take(people.row), model.lifetimes(context)
        # Every regime, and every value of the parameters, meets the same random numbers.
        first, later = jax.random.split(jax.random.key(self.seed))
        h = law.quantile(jax.random.exponential(first, people.row.shape))
        used = jnp.stack([self._blip_up(*each, law, h, later, context) for each in self.regimes])
        # No untreated time is seen beyond this one, so only the law's form carries the curve on.
        longest = jnp.where(jax.lax.stop_gradient(seen.weights) > 0, seen.time, 0).max()
        within = jnp.minimum(used, longest)
        if model.covariates:
            so_far, alive = h[None, None, :] > within, h[None, None, :] > used
        else:
            hazard, whole = law.hazard(jnp.stack([within, used]))
            so_far = seen.kaplan_meier(within) if self.nonparametric else jnp.exp(-hazard)
            alive = so_far * jnp.exp(hazard - whole)
        survival = people.mean(1.0 * alive, context)
        if isinstance(model, FlexibleLifetime):
            self._expect_seen(people.mean(1.0 * so_far, context) - survival)
        return survival

    def _blip_up(
        self,
        name: str,
        rules: Sequence[Rule],
        law: LifetimeLaw,
        h: ByPerson,
        key: Array,
        context: Context,
    ) -> ByTime:
        """Steps 2 to 4: h(t), for each of `times`."""
        people, rows, blip = context.arrays, self.population.rows, self.population.law.blip
        psi, exposures = context.read("psi"), context.read("history").exposures
        times, zero, fixed = np.array(self.times), 0 * people.share, set[str]()

        def covariate(j: int, visit: Visit) -> ByPerson:
            own = jax.random.fold_in(jax.random.fold_in(key, visit.index), j)
            drawn = law.covariates[j].draw(law.theta[j + 1], visit.values | {H: h}, own)
            return jnp.where(visit.index == 0, law.covariates[j].values, drawn)

        def dose(treatment: tr.Treatment, rule: Rule, chart: Chart) -> ByPerson:
            given = zero + (rule(chart) if callable(rule) else rule)
            return jnp.where(_continues(treatment, chart), 1, given)

        def at_entry(column: str) -> PyTree:
            fixed.add(column)
            return jax.tree.map(lambda values: values[people.row], context.data[column])

        def live(visit: Visit) -> Array:
            pairs = zip(rows.treatments, rules, strict=True)
            doses = {each.name: functools.partial(dose, each, rule) for each, rule in pairs}
            chart, log_rate = Chart(visit.values, doses, at_entry, context.data), zero
            valid = jnp.stack([_allowed(each, chart[each.name]) for each in rows.treatments])
            parts = tr.split(psi, exposures)
            for each, design, part in zip(rows.treatments, people.modifiers, parts, strict=True):
                slope = design.take(people.row).terms(visit.values) @ part
                # Eq. 10: a treatment that goes on keeps the modifiers of its start.
                kept = visit.state["slopes"]
                slope = jnp.where(_continues(each, chart), kept[each.name], slope)
                visit.state["slopes"] = kept | {each.name: slope}
                log_rate = log_rate + chart[each.name] * slope
            if blip is not None:
                reads = {"data": chart} if "data" in inspect.signature(blip).parameters else {}
                log_rate = zero + blip(psi=psi, **reads)
            start, stop = visit.given
            visit.state["used"] += jnp.outer(
                jnp.clip(times, start, stop) - start, jnp.exp(log_rate)
            )
            return valid.all()

        untreated = {each.name: zero for each in rows.treatments}
        visits = jnp.minimum(people.visits, times.max())
        state, valid = simulate_visits(
            [(each.name, functools.partial(covariate, j)) for j, each in enumerate(law.covariates)],
            live,
            given=(visits, jnp.append(visits[1:], times.max())),
            first={each.name: each.values for each in law.covariates} | untreated,
            lags=self.population.lags,
            state={"slopes": untreated, "used": jnp.zeros((len(times), len(h)))},
            known=lambda visit: {rows.starts: zero + visit.given[0]},
        )
        require(valid, f"The regime {name!r} gives a dose that is not finite, or for a treatment "
                "coded 0 and 1 is neither. Correct its rule.", error=ModelError)  # fmt: skip
        self.population.check_read(fixed, context)
        return state["used"]

    def _expect_seen(self, beyond: Float[Array, "regimes times"]) -> None:
        advice = "Choose an earlier time"
        if not self.population.law.covariates:
            advice += "; or give covariates=, whose likelihood needs no artificial censoring"
        for (name, _), risks in zip(self.regimes, beyond, strict=True):
            expect(
                risks <= EXTRAPOLATED,
                f"Survival under {name!r} at t={{}} is extrapolated, and may be biased: {{}} of "
                f"its risk comes after the longest untreated time that is seen. {advice}.",
                np.array(self.times),
                jnp.round(risks, 3),
            )

    def review(self, fit: FitView, name: str) -> Sequence[str]:
        history = self.population.rows.prepare(fit.table)
        weights, tie = fit.weights * history.first, np.unique(history.time, return_inverse=True)[1]
        died = history.died & (weights > 0)
        step = np.bincount(tie, weights * died).max() / weights.sum()
        if np.bincount(tie, died).max() < 5 or step < fit.errors(fit.select([name])).max():
            return ()
        return [
            f"{step:.0%} of the subjects have their event at one time, but the model takes time as "
            "continuous, so survival may be off by as much. Give the exact times."
        ]

    @property
    def nonparametric(self) -> bool:
        """Whether H has one law for all, which is then the Kaplan-Meier curve of X(ψ)."""
        law = self.population.law
        return isinstance(law, FlexibleLifetime) and not (
            law.covariates or tr.variables(law.baseline)
        )

    @property
    def smooth(self) -> bool:
        return not (self.population.law.covariates or self.nonparametric)

    @property
    def needs(self) -> tuple[str, ...]:
        return (*self.population.law.needs, "untreated")

    @property
    def functions(self) -> tuple[Callable[..., object], ...]:
        rules = [rule for _, regime in self.regimes for rule in regime if callable(rule)]
        return (*rules, *self.population.law.functions)

    def describe(self) -> str:
        return "Survival under each regime"

    def extend(self, table: Table) -> None:
        self.population.extend(table)

    def prepare(self, table: Table) -> People:
        table.require(
            max(self.times) <= self.population.rows.prepare(table).stop.max() * (1 + ROUNDING),
            f"The time {max(self.times):g} is past the end of follow-up. Choose an earlier one.",
        )
        return self.population.people(table)


def _allowed(treatment: tr.Treatment, dose: ByPerson) -> Array:
    binary = treatment.model != "linear" and treatment.instrument is None
    return ((dose == 0) | (dose == 1) if binary else jnp.isfinite(dose)).all()


def _continues(treatment: tr.Treatment, chart: Chart) -> Array | bool:
    """Whether it has started, and cannot stop."""
    return treatment.lasts and chart[f"lag({treatment.name})"] > 0


def regime_survival(
    stack: Stack,
    *,
    regimes: Mapping[str, Rule | str | Mapping[str, Rule | str]],
    times: float | Sequence[float],
    untreated: str = "1",
    covariates: Mapping[str, str] | None = None,
    visits: Sequence[float] | None = None,
    draws: int = 100_000,
    seed: int = 0,
    law: str = "flexible",
) -> Stack:
    """Survival under static or dynamic treatment regimes, from a structural failure time model.

    Args:
        stack: The result of `g_estimation`.
        regimes: By name, the dose at a visit: a number, arithmetic on columns such as
            "cd4 < 200", or a function of `data`. With several treatments, each is a dictionary by
            treatment. Under a model for starting, treatment goes on once it has started.
        times: The times at which to estimate survival.
        untreated: Covariates at entry, for the law of the untreated lifetime. Include
            those that the regimes or the modifiers read.
        covariates: A formula for each covariate that varies in time, in the order in which they
            arise. It may read `lag(...)` and `untreated_time`. A 0/1 column gets a logistic
            model, and any other a normal one. Needed if a regime or a modifier reads one.
        visits: Without `covariates`, the times from 0 at which a regime is applied. By default,
            the times at which the rows start, which must be the same for everyone.
        draws: With `covariates`, the least number of people to simulate.
        seed: Fixes the draws.
        law: Of the untreated lifetime. "flexible" is its Kaplan-Meier curve; or, with `untreated`
            or `covariates`, a Weibull law on a time scale that bends to fit. "weibull" is the
            plain Weibull law, whose fit is tested.

    Returns:
        The stack, with the targets `survival` (regime by regime, then time by time) and
        `survival_difference` (each regime against the first), and the model `untreated`.
    """
    score = stack.blocks.get("psi") if isinstance(stack, Stack) else None
    if not isinstance(score, Score):
        raise ModelError(
            "The first argument must be a stack from g_estimation, before it is fitted."
        )
    rows, covariates, at = score.rows, dict(covariates or {}), common.horizons(times)
    if not isinstance(regimes, Mapping) or not regimes:
        raise ModelError('Give regimes= by name, as in {"never": 0, "always": 1}.')
    if not (
        isinstance(draws, numbers.Integral) and draws > 0 and isinstance(seed, numbers.Integral)
    ):
        raise ModelError("draws= must be a positive whole number, and seed= a whole number.")
    if covariates and any(each.instrument for each in rows.treatments):
        raise ModelError(
            "With an instrument, treatment may be confounded, so the covariates' models are not "
            "identified. Leave out covariates=."
        )
    check_choice("law", law, ("flexible", "weibull"))
    later = [*(each.name for each in rows.treatments), rows.stops, rows.event]
    check_order({name: tr.variables(formula) for name, formula in covariates.items()}, later)
    rules = {name: rules_of(name, regime, rows.treatments) for name, regime in regimes.items()}
    if visits is not None:
        visits = common.horizons(visits)
        if covariates or visits[0] != 0 or list(visits) != sorted(visits):
            raise ModelError("visits= must rise from 0, and cannot go with covariates=.")
    elif not covariates and not _reads_visits(list(rules.values()), score):
        visits = (0.0,)
    weighted = rows.censoring is not None and not covariates
    visited = rows if covariates else None
    settings = (rows.stops, untreated, tuple(covariates.items()), score.blip, weighted, visited)
    model = Lifetime(*settings, advice='The curves may be biased. Leave out law="weibull".')
    blocks: dict[str, Block] = {}
    if law == "flexible":
        blocks["untreated_knots"], model = LifetimeKnots(model), FlexibleLifetime(*settings)
    blocks["untreated"] = model
    names = [f"{name}, t={t:.12g}" for name in regimes for t in at]
    population = Population(rows, model, visits, draws)
    blocks["survival"] = RegimeSurvival(population, tuple(rules.items()), at, seed, names=names)
    first, *others = regimes
    if others:
        names = [f"{name} vs {first}, t={t:.12g}" for name in others for t in at]
        blocks["survival_difference"] = Derived(lambda survival: survival[1:] - survival[:1], names)
    return stack.add(**blocks)


def _reads_visits(rules: Sequence[Sequence[Rule]], score: Score) -> bool:
    """Whether the rate may change from visit to visit."""
    start, formulas = score.rows.starts, [each.modifiers for each in score.rows.treatments]
    timed = any(find_lags(formula)[1] or start in tr.variables(formula) for formula in formulas)
    return timed or score.blip is not None or any(callable(r) for regime in rules for r in regime)
