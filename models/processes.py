"""Counting processes of fitted models, and integrals over time for every subject.

A `TimeProcess` is a formula, and holds no values. Reading it runs it through time for every row.
"""

import dataclasses
import functools
import operator
from collections.abc import Callable, Hashable, Sequence
from typing import NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from eeq.base.checks import expect
from eeq.base.errors import ModelError
from eeq.models.base import result
from eeq.models.cox import FittedCox
from eeq.models.curves import FittedKaplanMeier
from eeq.models.follow_up import as_times
from eeq.models.process.sources import Boxed, Setup
from eeq.models.process.terms import Expr, Kind, applied, number
from eeq.models.process.values import averages_at, values_at
from eeq.runtime import jax_internals as internals

Binary = Callable[[Array, Array], Array]
Times = ArrayLike | Sequence[float]


def _operator(
    fn: Binary, *, reflected: bool = False
) -> Callable[["TimeProcess", "TimeProcess | ArrayLike"], "TimeProcess"]:
    def method(self: "TimeProcess", other: "TimeProcess | ArrayLike") -> "TimeProcess":
        parts = self.term, _term(other)
        return TimeProcess(applied(fn, *(parts[::-1] if reflected else parts)))

    return method


@dataclasses.dataclass(frozen=True)
class _Traced:
    """A function of one number as its program, with the arrays that it closes over as arguments."""

    fn: Callable[[Array], Array]
    text: str
    jaxpr: internals.Jaxpr = dataclasses.field(compare=False)
    shapes: tuple[tuple[tuple[int, ...], np.dtype], ...]

    def __call__(self, x: Array, *numbers: Array) -> Array:
        def one(x: Array, *numbers: Array) -> Array:
            left = iter(numbers)
            arrays = [
                jnp.array([next(left) for _ in np.ndindex(shape)]).reshape(shape).astype(kind)
                for shape, kind in self.shapes
            ]
            return internals.evaluate(self.jaxpr, arrays, x)[0]

        return jnp.vectorize(one)(*jnp.broadcast_arrays(jnp.asarray(x, float), *numbers))


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class TimeProcess:
    """A function of time for each row, from `counting_process`, `integral` or `product_integral`.

    Arithmetic and the comparisons <, <=, > and >= combine it with other processes, with numbers,
    and with arrays that have a value for each row.
    """

    term: Expr

    __add__ = __radd__ = _operator(operator.add)
    __mul__ = __rmul__ = _operator(operator.mul)
    __sub__, __rsub__ = _operator(operator.sub), _operator(operator.sub, reflected=True)
    __truediv__ = _operator(operator.truediv)
    __rtruediv__ = _operator(operator.truediv, reflected=True)
    __pow__, __rpow__ = _operator(operator.pow), _operator(operator.pow, reflected=True)
    __lt__, __le__ = _operator(operator.lt), _operator(operator.le)
    __gt__, __ge__ = _operator(operator.gt), _operator(operator.ge)
    __and__ = __rand__ = _operator(jnp.logical_and)
    __or__ = __ror__ = _operator(jnp.logical_or)
    # NumPy and pandas then leave `array * process` to the process.
    __array_ufunc__ = None
    __pandas_priority__ = 5000

    def __neg__(self) -> "TimeProcess":
        return TimeProcess(applied(operator.neg, self.term))

    def _refuse(self, *_: object, **__: object) -> NoReturn:
        raise ModelError(
            "A process is a function of time, not an array. Read it with .at(times), transform "
            "it with .apply(jnp.exp), and in place of == or `if` multiply by a comparison."
        )

    __array__ = __bool__ = __eq__ = __ne__ = _refuse
    __hash__ = object.__hash__

    @property
    def before(self) -> "TimeProcess":
        """The left limit, X(t-)."""
        return TimeProcess(Expr("before", (self.term,)))

    @property
    def jump(self) -> "TimeProcess":
        """X(t) - X(t-), for an integrand."""
        return TimeProcess(Expr("jump", (_stepping(self),)))

    def apply(self, fn: Callable[[Array], Array]) -> "TimeProcess":
        """The process fn(X(t)), for a function of one number such as `jnp.exp`."""
        if fn is jnp.exp:
            return TimeProcess(applied(fn, self.term))
        program = jax.make_jaxpr(lambda x: jnp.asarray(fn(x), float))(np.zeros(()))
        if program.out_avals[0].shape:
            raise ModelError(
                "The function in .apply must give one number for one number. Bring in a value "
                "for each row by arithmetic, as in (process * x).apply(jnp.exp)."
            )
        jaxpr, arrays = internals.opened(program)
        shapes = tuple((np.shape(each), jnp.result_type(each)) for each in arrays)
        numbers = [_term(x) for each in arrays for x in jnp.ravel(each)]
        return TimeProcess(applied(_Traced(fn, str(jaxpr), jaxpr, shapes), self.term, *numbers))

    def at(self, times: Times) -> Float[Array, "n ..."]:
        """Each row's value at a time, with a column for each time of a list.

        `jnp.inf` takes an integral against `N` or `M` to the end of each row's follow-up. Times
        past the model's follow-up are refused if the value needs `Lambda` there.
        """
        horizons = _horizons(times)
        return result(values_at(self.term, horizons.ravel()).T.reshape(-1, *horizons.shape))

    def __repr__(self) -> str:
        return "A process; see .at(times), .before, .jump, .apply(fn)"


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class CountingProcess:
    """A fitted model's processes. `N`, `Y` and `M` are 0 in rows that it is not fitted on."""

    _source: Setup

    def _process(self, kind: Kind) -> TimeProcess:
        return TimeProcess(Expr(kind, leaf=self._source))

    @property
    def N(self) -> TimeProcess:
        """The number of the row's events by time t."""
        return self._process("events")

    def count(self, cause: int) -> TimeProcess:
        """Like `N`, for any code of the model's event column."""
        event = self._source.follow_up.code == cause
        expect(event.any(), f"No row has the code {cause!r}, so its count is 0. Check the code.")
        return TimeProcess(Expr("events", leaf=dataclasses.replace(self._source, event=event)))

    @property
    def Y(self) -> TimeProcess:
        """1 while the row is at risk, and else 0."""
        return self._process("at risk")

    @property
    def Lambda(self) -> TimeProcess:
        """The cumulative hazard, at risk or not. Each jump is the chance of an event then."""
        return self._process("chances")

    @property
    def M(self) -> TimeProcess:
        """The martingale, N - ∫ Y dΛ."""
        return self.N - integral(self.Y, self.Lambda)

    @property
    def time(self) -> TimeProcess:
        """The time t itself, for an integrand."""
        return self._process("time")

    @property
    def exponential(self) -> TimeProcess:
        """For a Cox model: `Lambda`, with 1 - exp(-h) for each event's own jump h.

        Its product integral is survival in the exponential form, and it adds up over causes.
        """
        return self._of_cox("losses", "exponential")

    @property
    def tied(self) -> TimeProcess:
        """For a Cox model: the share of a jump that precedes the last of its tied events."""
        return self._of_cox("tied", "tied")

    @functools.cached_property
    def unsplit(self) -> "CountingProcess":
        """The same, with a tie as one jump: a Cox model's `Lambda` is its `.cumulative_hazard`."""
        return CountingProcess(dataclasses.replace(self._source, split=False))

    def _of_cox(self, kind: Kind, name: str) -> TimeProcess:
        model = self._source.model
        if not isinstance(model, FittedCox) or model.baseline != "breslow":
            raise ModelError(
                f".{name} is for a Cox model with the default baseline. A product-limit curve is "
                'product_integral(-Lambda); for another form, fit Cox("1", ...).'
            )
        return self._process(kind)

    def __repr__(self) -> str:
        return "A counting process; see .N, .Y, .Lambda, .M, .time"


def counting_process(
    model: FittedCox | FittedKaplanMeier, /, **settings: Hashable | ArrayLike
) -> CountingProcess:
    """A fitted model's event count `N`, at-risk indicator `Y`, hazard `Lambda` and martingale `M`.

    Args:
        model: A `Cox` or `KaplanMeier` block, as a function reads it or as `fit[name]` gives it.
        settings: Columns to set in a Cox model's hazard, as in `A=1`.
    """
    if isinstance(model, FittedKaplanMeier) and settings:
        raise ModelError(
            f"A Kaplan-Meier curve has no covariates, so setting {next(iter(settings))!r} would "
            "change nothing. Fit a curve in each group with where=, or use Cox with strata=."
        )
    if not isinstance(model, FittedCox | FittedKaplanMeier):
        raise ModelError(
            f"counting_process takes a fitted Cox or KaplanMeier block, not a "
            f"{type(model).__name__}. Put the model in the stack, and name it as an argument of "
            "the function. For one of several causes, give it cause=."
        )
    return CountingProcess(Setup.of(model, settings))


def integral(integrand: TimeProcess | ArrayLike, against: TimeProcess) -> TimeProcess:
    """The process ∫ f(s) dX(s) over s ≤ t: the sum of f times the jumps of X.

    Args:
        integrand: f: a process, a number, or a value for each row. It is read at s, after any
            jump there; write `f.before` for f(s-). Where X does not jump it need not be finite.
        against: X: `N`, `Lambda`, `M`, an integral, or arithmetic on those.
    """
    return TimeProcess(Expr("integral", (_term(integrand), _stepping(against))))


def product_integral(against: TimeProcess, forcing: TimeProcess | ArrayLike = 1) -> TimeProcess:
    """The process ∏ (1 + dX(s)) over s ≤ t. Survival is `product_integral(-Lambda)`.

    Args:
        against: X: `N`, `Lambda`, `M`, an integral, or arithmetic on those.
        forcing: Z, for the process V that solves V(t) = Z(t) + ∫ V(s-) dX(s). V starts where Z
            does, and each later jump of Z joins the product from then on.
    """
    joins = _stepping(forcing) if isinstance(forcing, TimeProcess) else _term(forcing)
    return TimeProcess(Expr("product", (_stepping(against), joins)))


def average_at(
    processes: TimeProcess | Sequence[TimeProcess], times: Times, weights: ArrayLike
) -> Float[Array, "..."]:
    """The weighted mean over the rows at each time, for a `Derived` block.

    It is the average of `.at(times)`, and its standard errors cost far less at many times.

    Args:
        processes: One process, or a list of them for a row each, such as one for each treatment.
        times: A time, or a list of them for a column each.
        weights: A weight for each row: the function's `weights`, or a multiple of them.
    """
    several = isinstance(processes, Sequence)
    every = list(processes) if isinstance(processes, Sequence) else [processes]
    if not every or not all(isinstance(each, TimeProcess) for each in every):
        raise ModelError(
            "average_at takes a process, or a list of them. For an array, use jnp.average."
        )
    if weights is None or np.ndim(weights) != 1:
        raise ModelError("average_at needs a weight for each row. Give the function's `weights`.")
    horizons = _horizons(times)
    found = averages_at([x.term for x in every], horizons.ravel(), jnp.asarray(weights, float))
    return result(found.reshape((len(every),) * several + horizons.shape))


def _horizons(times: Times) -> Float[Array, "*times"]:
    endless = isinstance(times, float) and times == np.inf
    return jnp.asarray(np.inf if endless else as_times(times))


def _term(value: object) -> Expr:
    if isinstance(value, TimeProcess):
        return value.term
    if isinstance(value, int | float):
        return number(value)
    try:
        values = jnp.asarray(value, float)
    except (TypeError, ValueError):
        values = None
    if values is None or values.ndim > 1:
        what = f"a {type(value).__name__}" if values is None else f"shape {values.shape}"
        raise ModelError(
            f"A process combines with a process, a number or a value for each row, not {what}. "
            "Take a counting process's .N, .Y, .Lambda or .M, and a matrix column by column."
        )
    if values.size == 1:
        return Expr("shared", leaf=Boxed(values.reshape(())))
    return Expr("by row", leaf=Boxed(values))


def _stepping(against: object) -> Expr:
    if not isinstance(against, TimeProcess) or not against.term.steps:
        raise ModelError(
            "This needs a process that moves by jumps at event times: the .N, .Lambda or .M of a "
            "counting_process, or an integral. Put .Y, .time, .before and .jump in the integrand. "
            "The area under F is p.time * F - integral(p.time, F)."
        )
    return against.term
