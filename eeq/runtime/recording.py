"""What a function computes, as the program that tracing it gives.

A recording has the function's globals, closure and helpers baked in. So it can be replayed after
they have changed, and its digest names the computation, whatever Python produced it.
"""

import dataclasses
import itertools
import re
import weakref
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from eeq.base.pytree import map_in_order
from eeq.runtime import jax_internals as internals
from eeq.runtime.fingerprint import digest_of, fingerprint, is_our_file, known_digest
from eeq.runtime.jax_internals import Jaxpr, Operation

# Gives a traced stand-in for an input that is found to be needed, from its key and its like.
Ask = Callable[[Hashable, PyTree], PyTree]

# JAX remembers the traces of jitted functions and loop bodies under this value.
_generation = jax.make_user_context(0)
_generations = itertools.count(1)


class Input(NamedTuple):
    """A leaf of the inputs; or, with a key, of one that was asked for."""

    key: Hashable
    leaf: int


@dataclasses.dataclass(frozen=True)
class _Computed:
    """Stands in a recording's result for an array that the program computes."""

    position: int


@dataclasses.dataclass(frozen=True, eq=False)
class Recording:
    jaxpr: Jaxpr
    sources: tuple[Input | ArrayLike, ...]  # of its constants
    result: PyTree
    digest: str
    calls_back: bool  # it runs Python, or a user's primitive, which the digest cannot cover
    replayable: bool  # its result's leaves are data, rather than functions or objects
    plain: bool  # and it is in none of a user's classes, whose methods a reader might call
    has_own_traces: bool  # JAX may have remembered a part from before

    def replay(self, inputs: PyTree, fetch: Callable[[Hashable], PyTree]) -> PyTree:
        return self._filled(internals.evaluate(self.jaxpr, self.operands(inputs, fetch)))

    def operands(
        self,
        inputs: PyTree,
        fetch: Callable[[Hashable], PyTree],
        constant: Callable[[ArrayLike], ArrayLike] = lambda value: value,
    ) -> list[ArrayLike]:
        keys = dict.fromkeys(x.key for x in self.sources if isinstance(x, Input))
        leaves = {key: jax.tree.leaves(inputs if key is None else fetch(key)) for key in keys}
        return [
            leaves[x.key][x.leaf] if isinstance(x, Input) else constant(x) for x in self.sources
        ]

    @property
    def outputs(self) -> PyTree:
        """The result, with the jaxpr's variable for each computed array."""
        return self._filled(self.jaxpr.outvars)

    @property
    def constants(self) -> list[ArrayLike]:
        """The arrays that it captured, and all that it gives without computing it."""
        given = (x for x in jax.tree.leaves(self.result) if not isinstance(x, _Computed))
        return [*(x for x in self.sources if not isinstance(x, Input)), *given]

    def _filled(self, values: Sequence[object]) -> PyTree:
        return map_in_order(
            lambda x: values[x.position] if isinstance(x, _Computed) else x, self.result
        )


def record(fn: Callable[[PyTree, Ask], PyTree], inputs: PyTree) -> Recording:
    """Trace `fn(inputs, ask)` afresh. Only the inputs' shapes are used."""
    found = _record(fn, inputs)
    if found.has_own_traces:
        with _generation(next(_generations)):
            return _record(fn, inputs)
    return found


def _record(fn: Callable[[PyTree, Ask], PyTree], inputs: PyTree) -> Recording:
    leaves, structure = jax.tree.flatten(inputs)
    results: list[Recording] = []

    # The inputs belong to an outer trace, so the inner one lists just those that are used.
    def outer(*flat: Array) -> list[Array]:
        places = {id(leaf): Input(None, index) for index, leaf in enumerate(flat)}
        asked: dict[Hashable, PyTree] = {}
        outside, out = internals.this_trace(), list[PyTree]()

        def ask(key: Hashable, like: PyTree) -> PyTree:
            if key not in asked:
                with outside():
                    asked[key] = jax.tree.map(_zeros_like, like)
                for index, leaf in enumerate(jax.tree.leaves(asked[key])):
                    places[id(leaf)] = Input(key, index)
            return asked[key]

        def inner() -> list[Array]:
            computed: list[Array] = []

            def note(leaf: Array) -> object:
                if not isinstance(leaf, jax.core.Tracer):
                    return _own(leaf)
                computed.append(leaf)
                return _Computed(len(computed) - 1)

            out.append(map_in_order(note, fn(jax.tree.unflatten(structure, flat), ask)))
            return computed

        jaxpr, constants = internals.trace(inner)
        results.append(_finished(jaxpr, [places.get(id(x)) or _own(x) for x in constants], out[0]))
        return []

    internals.trace(outer, *leaves)
    return results[0]


def _zeros_like(array: Array) -> Array:
    """In one operation, where `jnp.zeros` traces two."""
    return jax.lax.broadcast(np.zeros((), array.dtype), array.shape)


def _finished(jaxpr: Jaxpr, sources: list[Input | ArrayLike], result: PyTree) -> Recording:
    facts, form = _facts(jaxpr), known_digest(result)
    leaves, structure = jax.tree.flatten(result)
    data = form or known_digest(leaves)
    shape = form or (data, re.sub(r"0x\w+", "", str(structure)))
    named = [repr(x) if isinstance(x, Input) else x for x in sources]
    digest = fingerprint((facts.digest, named, shape))
    return Recording(
        jaxpr, tuple(sources), result, digest, facts.calls_back, bool(data), bool(form), facts.own
    )


def _own(value: PyTree) -> PyTree:
    """A copy of a NumPy array, which its owner may write to later."""
    is_numpy = hasattr(value, "__array__") and not isinstance(value, jax.Array | np.generic)
    return (
        np.array(value)
        if is_numpy and type(value).__module__.startswith(("numpy", "jax"))
        else value
    )


def digest_of_operation(operation: Operation) -> str | None:
    """Names the values that it gives for its operands, if it runs nothing unknown."""
    facts = _facts(internals.alone(operation), order=0)
    return None if facts.calls_back else facts.digest


class _Facts(NamedTuple):
    digest: str
    calls_back: bool
    own: bool  # whether it holds the trace of a function that is neither JAX's nor eeq's


# JAX hands out the same jaxpr for each call of its own functions. These are by order.
_known: list[weakref.WeakKeyDictionary[Jaxpr, _Facts]] = [
    weakref.WeakKeyDictionary() for _ in range(3)
]


def _facts(jaxpr: Jaxpr, order: int = 2) -> _Facts:
    """`order` is that up to which the derivatives of custom rules are part of the digest."""
    names = {var: str(i) for i, var in enumerate((*jaxpr.constvars, *jaxpr.invars))}
    parts: list[str | bytes] = [_form(var) for var in names]
    inner: list[_Facts] = []
    known = _known[order]

    def name(var: internals.Var) -> str | bytes:
        if internals.is_literal(var):
            return _form(var).encode() + np.asarray(var.val).tobytes()
        return names[var]

    def describe(value: object) -> Iterator[str]:
        if internals.is_jaxpr(value):
            body, constants = internals.opened(value)
            if body not in known:
                file, facts = internals.defined_in(body), _facts(body, order)
                known[body] = facts._replace(own=facts.own or bool(file and not is_our_file(file)))
            inner.append(known[body])
            yield known[body].digest + (
                fingerprint(list(map(_own, constants))) if constants else ""
            )
        elif hasattr(value, "tag"):  # a kind of random key
            yield str(value.tag)
        elif internals.is_search(value):
            yield repr(value)
        elif isinstance(value, tuple | list):
            yield from ("(", *(part for each in value for part in describe(each)), ")")
        elif " at 0x" in (text := repr(value)) or (callable(value) and not isinstance(value, type)):
            inner.append(_Facts("", True, False))
        else:
            yield text

    for operation in jaxpr.eqns:
        parts += [operation.primitive.name, *map(name, operation.invars)]
        settings = operation.params
        if not internals.is_known(operation):
            inner.append(_Facts("", True, False))
        if operation.primitive.name.startswith(("custom_jvp", "custom_vjp")):
            settings = {"primal": settings["call_jaxpr"]}
            if order and not _has_our_rule(operation):
                inner.append(_facts_of_derivative(operation, order - 1))
                parts.append(inner[-1].digest)
        elif operation.primitive.name in ("jit", "checkpoint", "remat2"):
            settings = {"body": settings["jaxpr"]}
        for key in sorted(settings):
            parts += [key, *describe(settings[key])]
        names.update((var, str(len(parts)) + f".{i}") for i, var in enumerate(operation.outvars))
    digest = digest_of([*parts, "gives", *map(name, jaxpr.outvars)])
    return _Facts(digest, any(x.calls_back for x in inner), any(x.own for x in inner))


def _has_our_rule(operation: Operation) -> bool:
    """Whether eeq both wrote and called this function, so that its rule follows from its body."""
    body = internals.opened(operation.params["call_jaxpr"])[0]
    files = internals.defined_in(body), next(internals.caller(operation), ("", 0))[0]
    return all(file and is_our_file(file) for file in files)


def _form(var: internals.Var) -> str:
    kind = var.aval.dtype
    return f"{var.aval.shape}{getattr(kind, 'char', kind)}"


def _facts_of_derivative(operation: Operation, order: int) -> _Facts:
    """A custom rule is Python that JAX runs only when it differentiates."""

    def pulled(*args: Array) -> Sequence[Array]:
        floats = {i: x for i, x in enumerate(args) if jnp.issubdtype(x.dtype, jnp.floating)}

        def call(floats: dict[int, Array]) -> list[Array]:
            out = internals.apply(operation, *(dict(enumerate(args)) | floats).values())
            return [x for x in out if jnp.issubdtype(x.dtype, jnp.floating)]

        out, pull = jax.vjp(call, floats)
        return pull(out)

    shapes = (jax.ShapeDtypeStruct(var.aval.shape, var.aval.dtype) for var in operation.invars)
    try:
        jaxpr, constants = internals.opened(jax.make_jaxpr(pulled)(*shapes))
    except Exception:
        # It cannot be differentiated in all its operands, so its rule stays unknown.
        return _Facts("", True, False)
    facts = _facts(jaxpr, order)
    return facts._replace(digest=fingerprint((facts.digest, list(map(_own, constants)))))
