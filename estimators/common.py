"""What the estimators share: their options, their propensity model and their contrasts."""

import functools
import inspect
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NoReturn, ParamSpec, Protocol, TypeVar, runtime_checkable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from eeq import DataError, Intermediate, ModelError, Stack
from eeq.extend import (
    Block,
    ByRow,
    Coded,
    Context,
    Contrast,
    expect,
    listing,
    nearest,
    parse_formula,
    require,
)
from eeq.models import Propensity

# The position of the target population's level; None is everyone.
TARGETS = {"exposed": 1, "unexposed": 0, "all": None}
# A row that carries more than this share of its group's weight draws a warning...
HEAVIEST_SHARE = 0.1
# ...if it also outweighs the group's average row by this factor.
HEAVIEST_FACTOR = 20

P = ParamSpec("P")
T = TypeVar("T")
# The default of an argument for a working model that the stack may lack, and is then not read.
NOT_FITTED: Any = None


def estimator(build: Callable[P, Stack]) -> Callable[P, Stack]:
    """Explains a call with the data, or with a misspelt or missing option."""
    name, known = build.__name__, inspect.signature(build).parameters

    @functools.wraps(build)
    def checked(*args: P.args, **options: P.kwargs) -> Stack:
        if args or "data" in options:
            raise ModelError(
                f"{name} takes keywords alone, and no data. Write {name}(...).fit(data)."
            )
        for option in sorted(options.keys() - known.keys()):
            raise ModelError(f"{name} has no option {option!r}. {nearest(option, known)}")
        needed = [k for k, each in known.items() if each.default is each.empty and k not in options]
        if needed:
            raise ModelError(f"{name} also needs {listing(needed)}. See help({name}).")
        return build(*args, **options)

    return checked


class Unused(Block):
    """Stands for a model that was given but that the method does not fit."""

    def describe(self) -> str:
        return "not used by this method"

    def fitted(self, params: None, context: Context) -> "NotFitted":
        return NotFitted()


class NotFitted(eqx.Module):
    def __getattr__(self, name: str) -> NoReturn:
        if name.startswith("_") or name == "shape":
            raise AttributeError(name)
        raise ModelError("This method does not fit that model. Choose a method that uses it.")


def working_model(
    name: str, formula: T | None, method: str, used: bool, build: Callable[[T], Block]
) -> dict[str, Block]:
    """The block for a formula: built if the method uses it, a stand-in if it is merely given."""
    if not used:
        return {} if formula is None else {name: Unused()}
    if formula is None:
        raise ModelError(
            f'method={method!r} needs {name}=, a formula\'s right-hand side such as "age + sex".'
        )
    return {name: build(formula)}


def with_response(column: str, covariates: str) -> str:
    """The formula `column ~ covariates`."""
    text = parse_formula(covariates, response=False).text
    return f"{column if str(column).isidentifier() else f'`{column}`'} ~ {text}"


class Chances(Protocol):
    """What the readers of a propensity block get."""

    def probabilities(self) -> Float[Array, "levels n"]: ...


@runtime_checkable
class Specification(Protocol):
    """What `propensity=` takes in place of a formula, such as `weighting.Boosted`."""

    def propensity_block(self, treatment: str, reference: Hashable) -> Block:
        """A block whose readers get `.levels` and `.probabilities()`, shaped (levels, n)."""


def propensity_model(
    treatment: str,
    propensity: str | Specification,
    reference: Hashable,
    population: int | None = None,
) -> Block:
    """`population` is the level that is the target, if one is."""
    if isinstance(propensity, Specification):
        return propensity.propensity_block(treatment, reference)
    formula = with_response(treatment, propensity)
    target = next(name for name, level in TARGETS.items() if level == population)
    return Propensity(formula, reference=reference, target=target)


def target_weights(population: int | None, treatment: Coded, weights: ByRow) -> ByRow:
    """The weights of the rows in the target population, and 0 for the others."""
    if population is None:
        return weights
    if len(treatment.levels) != 2:
        raise DataError(
            f"The exposed and the unexposed need two levels of {treatment.name!r}, not "
            f'{listing(treatment.levels)}. Keep two of them, or use target="all".'
        )
    return weights * treatment.indicators[population]


def horizons(times: ArrayLike | Sequence[float] | None) -> tuple[float, ...]:
    """The times at which risks are wanted, in the order given."""
    if times is None:
        raise ModelError("Give times=, the times at which to estimate the risk, such as [1, 5].")
    try:
        array = np.atleast_1d(np.asarray(times, dtype=float))
    except (TypeError, ValueError):
        array = np.zeros(0)
    if array.ndim > 1 or not array.size or not np.isfinite(array).all():
        raise ModelError(f"times={times!r} must be a finite number, or a list of them.")
    values = tuple(array.tolist())
    if min(values) < 0 or len(set(values)) < len(values):
        raise ModelError(f"times={times!r} must be distinct and not negative.")
    return values


def expect_moderate(extra: Float[Array, "*groups n"], weights: ByRow, model: str) -> None:
    """Warn if one row dominates a group. `extra` is 0 outside the group; the last axis is rows."""
    weights = jnp.broadcast_to(weights, extra.shape)
    total = jnp.sum(weights * extra, axis=-1)
    mean = total / jnp.maximum(jnp.sum(weights * (extra > 0), axis=-1), 1e-300)
    heaviest = jnp.max(jnp.where(weights > 0, extra, 0), axis=-1)
    share = jnp.max(weights * extra, axis=-1) / jnp.maximum(total, 1e-300)
    expect(
        (share <= HEAVIEST_SHARE) | (heaviest <= HEAVIEST_FACTOR * mean),
        f"The {model} model gives extreme weights: the largest is {{}} times the mean, and one row "
        "carries {}% of its group. Estimates and intervals may be unstable. Check positivity, "
        "and simplify that model or restrict the population.",
        jnp.round(heaviest / mean),
        jnp.round(100 * share),
    )


def standardizing(population: int | None) -> dict[str, Block]:
    """The block `standardizing`, shaped (levels, n): π*/π_a in the rows of level a, else 0.

    π* is the chance of being in the target population. The balance table reads this block.
    """

    def ratios(treatment: Coded, propensity: Chances, weights: ByRow) -> Float[Array, "levels n"]:
        chance, own = propensity.probabilities(), treatment.indicators * (weights != 0)[None, :]
        require(
            (chance > 0) | (own == 0),
            "The propensity model gives some row's own treatment a probability of 0. "
            "Simplify it; or smooth a learner, or give it clip=.",
        )
        wanted = 1.0 if population is None else chance[population][None, :]
        extra = own * wanted / jnp.where(own > 0, chance, 1)
        expect_moderate(extra, weights, "propensity")
        return extra

    return {"standardizing": Intermediate(ratios)}


def _labels(groups: Sequence[str], times: Sequence[float] | None) -> list[str]:
    if times is None:
        return list(groups)
    return [f"{group}, t={time:.12g}" for group in groups for time in times]


def level_names(times: Sequence[float] | None) -> Callable[[Coded], list[str]]:
    """Names for a block laid out level by level, then time by time. It reads `treatment`."""
    return lambda treatment: _labels([f"{treatment.name}={a}" for a in treatment.levels], times)


def contrast_names(times: Sequence[float] | None) -> Callable[[Coded], list[str]]:
    def names(treatment: Coded) -> list[str]:
        reference, *others = treatment.levels
        return _labels([f"{treatment.name}={a} vs {reference}" for a in others], times)

    return names


def contrasts(times: Sequence[float] | None, of: str = "risk") -> dict[str, Block]:
    """The blocks `difference` and `ratio`; for another block than `risk`, prefixed by its name."""
    prefix = "" if of == "risk" else f"{of}_"
    return {
        prefix + kind: Contrast(of, kind, contrast_names(times)) for kind in ("difference", "ratio")
    }
