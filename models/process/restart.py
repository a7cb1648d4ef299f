"""Write a term, within a block of time, as a sum of factors times *local* terms.

A factor is a term's value as the block opens. A local term starts afresh there, and knows nothing
of a row but its follow-up and its relative hazards. So a product integral P is P(opening) times a
local product, and ∫ P dΛ is its own value at the opening, plus P(opening) times a local integral.
"""

import functools
import operator
from collections.abc import Iterable, Sequence
from typing import TypeAlias

import jax.numpy as jnp

from eeq.models.process.terms import HAZARDS, ONE, Expr, applied, number

# Each local term, with its factor.
Expansion: TypeAlias = dict[Expr, Expr]


class Inseparable(Exception):
    """A term is not linear in what came before the block."""


def restarted(terms: Sequence[Expr]) -> list[Expansion] | None:
    """The expansion of each term; None if one has none."""
    try:
        return [_level(term) for term in terms]
    except Inseparable:
        return None
    finally:
        _level.cache_clear()


def _forgets(term: Expr) -> bool:
    """Whether its value is local as it stands."""
    if term.kind == "jump":
        return _jumps_forget(term.parts[0])
    if term.kind in ("apply", "before"):
        return all(map(_forgets, term.parts))
    return term.kind in ("number", "shared", "time", "at risk", "tied")


def _jumps_forget(term: Expr) -> bool:
    if term.kind == "integral":
        return _forgets(term.parts[0]) and _jumps_forget(term.parts[1])
    if term.linear:
        return all(map(_jumps_forget, term.parts))
    return term.kind in ("events", *HAZARDS) or (term.fixed and _forgets(term))


def _collected(pairs: Iterable[tuple[Expr, Expr]]) -> Expansion:
    found: Expansion = {}
    for local, factor in pairs:
        found[local] = applied(operator.add, found[local], factor) if local in found else factor
    return found


def _since_opening(term: Expr) -> Expr:
    return term if term.kind == "integral" else Expr("integral", (ONE, term))


@functools.cache
def _level(term: Expr) -> Expansion:
    if term.fixed:
        return {ONE: term}
    if _forgets(term):
        return {term: ONE}
    if term.kind == "integral" or _jumps_forget(term):
        return {ONE: term} | {_since_opening(x): factor for x, factor in _jumps(term).items()}
    if term.kind == "product":
        against, forcing = term.parts
        if not _jumps_forget(against):
            raise Inseparable
        return {Expr("product", (against, ONE)): term} | {
            Expr("product", (against, _since_opening(local))): factor
            for local, factor in _jumps(forcing).items()
        }
    if term.kind == "before":
        pairs = _level(term.parts[0]).items()
        return {x if x.fixed else Expr("before", (x,)): factor for x, factor in pairs}
    if term.kind == "jump":
        return {Expr("jump", (x,)): factor for x, factor in _jumps(term.parts[0]).items()}
    return _arithmetic(term, [_level(part) for part in term.parts])


def _jumps(term: Expr) -> Expansion:
    """An expansion that is right for the term's jumps, though perhaps not for its value."""
    if term.fixed:
        return {}
    if _jumps_forget(term):
        return {term: ONE}
    if term.kind == "integral":
        return _collected(
            (Expr("integral", (f, x)), applied(operator.mul, a, b))
            for f, a in _level(term.parts[0]).items()
            for x, b in _jumps(term.parts[1]).items()
        )
    if term.linear:
        parts = [_level(part) if part.fixed else _jumps(part) for part in term.parts]
        whole = _arithmetic(term, parts)
    else:
        whole = _level(term)
    return {local: factor for local, factor in whole.items() if not local.fixed}


def _arithmetic(term: Expr, parts: Sequence[Expansion]) -> Expansion:
    fn, first, last = term.leaf, parts[0], parts[-1]
    if fn is operator.add:
        return _collected([*first.items(), *last.items()])
    if fn in (operator.sub, operator.neg):
        negated = [(local, applied(operator.neg, factor)) for local, factor in last.items()]
        return _collected([*first.items(), *negated] if fn is operator.sub else negated)
    if fn is operator.pow and term.parts[1] == number(2):
        fn, last = operator.mul, first
    if fn is operator.mul or (fn is operator.truediv and len(last) == 1):
        return _collected(
            (applied(fn, x, y), applied(fn, a, b))
            for x, a in first.items()
            for y, b in last.items()
        )
    moving = [local for local in first if local != ONE]
    if fn is jnp.exp and moving and all(first[local] == ONE for local in moving):
        total = functools.reduce(functools.partial(applied, operator.add), moving)
        return {applied(fn, total): applied(fn, first.get(ONE, number(0)))}
    raise Inseparable
