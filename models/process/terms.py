"""The terms that a process is made of, and what can be said of them before anything is run."""

import dataclasses
import functools
import operator
from collections.abc import Callable, Hashable, Iterable, Iterator
from typing import Any, Literal

Kind = Literal[
    "number",  # the leaf
    "by row",  # the leaf is an array with a value for each row
    "shared",  # the leaf is an array that is the same for all rows
    "time",  # in this and the next five, the leaf is a fitted model
    "at risk",
    "tied",
    "events",
    "chances",
    "losses",
    "before",
    "jump",
    "apply",  # the leaf is a function of the parts
    "integral",  # of the first part, against the second
    "product",  # V = Z + ∫ V(s-) dX(s), for the parts X and Z
]
HAZARDS: tuple[Kind, ...] = ("chances", "losses")
OBSERVED: tuple[Kind, ...] = ("at risk", "events")
OF_MODEL: tuple[Kind, ...] = ("time", "tied", *OBSERVED, *HAZARDS)
# The value of these has to be carried through time.
CARRIED = (*HAZARDS, "integral", "product")
SUMS = (operator.add, operator.sub, operator.neg)


@dataclasses.dataclass(frozen=True)
class Expr:
    """Equal terms are computed once."""

    kind: Kind
    parts: tuple["Expr", ...] = ()
    leaf: Any = None

    def __hash__(self) -> int:
        return self._hash

    @functools.cached_property
    def _hash(self) -> int:
        return hash((self.kind, self.parts, self.leaf))

    @functools.cached_property
    def fixed(self) -> bool:
        """Whether it is the same at all times."""
        if self.kind == "apply":
            return all(part.fixed for part in self.parts)
        return self.kind in ("number", "by row", "shared")

    @functools.cached_property
    def steps(self) -> bool:
        """Whether it is right-continuous, and changes only at event times."""
        if self.kind == "apply":
            return all(part.steps for part in self.parts)
        return self.fixed or self.kind in ("events", *CARRIED)

    @functools.cached_property
    def linear(self) -> bool:
        """Whether it is arithmetic whose jumps follow from its parts' jumps alone."""
        if self.kind != "apply":
            return False
        if self.leaf is operator.mul:
            return any(part.fixed for part in self.parts)
        return self.leaf in SUMS or (self.leaf is operator.truediv and self.parts[1].fixed)

    @functools.cached_property
    def risk_sets(self) -> tuple["Expr", ...]:
        """The at-risk indicators that are its factors, so that it is 0 where any of them is."""
        if self.leaf is operator.mul:
            return self.parts[0].risk_sets + self.parts[1].risk_sets
        if self.leaf is operator.truediv:
            return self.parts[0].risk_sets
        return (self,) if self.kind == "at risk" else ()

    @functools.cached_property
    def stops(self) -> bool:
        """Whether it stands still once a row has left follow-up."""
        if self.kind == "integral":
            return bool(self.parts[0].risk_sets) or self.parts[1].stops
        if self.parts:
            return all(part.stops for part in self.parts)
        return self.fixed or self.kind in OBSERVED

    @functools.cached_property
    def unstopped(self) -> frozenset[Hashable]:
        """The models whose hazard it reads after a row has left follow-up."""
        if self.kind in HAZARDS:
            return frozenset([self.leaf])
        return frozenset().union(*(part.unstopped for part in self.parts if not self.stops))


def held(term: Expr) -> Iterator[Any]:
    """The models whose hazard it reads, other than as Y dΛ."""
    if term.kind in HAZARDS:
        yield term.leaf
    compensates = term.kind == "integral" and term.parts[0].risk_sets and not term.parts[1].parts
    for part in term.parts[:1] if compensates else term.parts:
        yield from held(part)


def number(value: float) -> Expr:
    return Expr("number", leaf=float(value))


ONE = number(1)


def applied(fn: Callable[..., Any], *parts: Expr) -> Expr:
    if fn is operator.mul and ONE in parts:
        return parts[parts[0] == ONE]
    if fn is operator.truediv and parts[1] == ONE:
        return parts[0]
    return Expr("apply", parts, fn)


def walk(terms: Iterable[Expr], seen: set[Expr] | None = None) -> Iterator[Expr]:
    """The terms and all that they are made of, once each."""
    seen = set() if seen is None else seen
    for term in terms:
        if term not in seen:
            seen.add(term)
            yield term
            yield from walk(term.parts, seen)


def leaves(terms: Iterable[Expr], *kinds: Kind) -> tuple[Any, ...]:
    return tuple(dict.fromkeys(each.leaf for each in walk(terms) if each.kind in kinds))


def numbered(term: Expr, places: dict[Hashable, int]) -> Expr:
    """The term with a place in a list for each model and array, so that it holds no data."""

    @functools.cache
    def convert(term: Expr) -> Expr:
        if term.kind in (*OF_MODEL, "by row", "shared"):
            return Expr(term.kind, leaf=places[term.leaf])
        return Expr(term.kind, tuple(map(convert, term.parts)), term.leaf)

    return convert(term)


def carried(terms: Iterable[Expr]) -> tuple[Expr, ...]:
    """What must be carried through time to know these. Of many terms only the jumps are needed."""
    found: list[Expr] = []

    @functools.cache
    def need_level(term: Expr) -> None:
        if term.kind in CARRIED:
            if term not in found:
                found.append(term)
                need_jump(term)
        else:
            for part in term.parts:
                (need_jump if term.kind == "jump" else need_level)(part)

    @functools.cache
    def need_jump(term: Expr) -> None:
        if term.kind in ("integral", "product"):
            need_level(term.parts[0] if term.kind == "integral" else term)
        for part in term.parts[term.kind == "integral" :]:
            (need_level if term.kind == "apply" and not term.linear else need_jump)(part)

    for term in terms:
        need_level(term)
    return tuple(found)
