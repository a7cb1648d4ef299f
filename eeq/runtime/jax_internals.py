"""Every use of JAX beyond its stable interface. Each has a test that fails if it stops working."""

import contextlib
import functools
import os
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, TypeAlias

import jax
from jax.experimental import serialize_executable
from jax.extend import core, linear_util
from jax.interpreters import ad, batching, mlir, partial_eval
from jax.tree_util import PyTreeDef
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike

Jaxpr: TypeAlias = Any
Operation: TypeAlias = Any  # one line of a jaxpr
Var: TypeAlias = Any

_JAX = os.path.dirname(jax.__file__) + os.sep
_UNNAMED = core.DebugInfo("", "", None, None)
_primitives: set[core.Primitive] = set()


def linear_primitive(
    name: str,
    lowerings: Mapping[str | None, Callable[..., Array]],
    batch: Callable[..., tuple[Array, int]],
    *,
    others: int = 1,
    transpose: Callable[..., Array] | None = None,
    tangent: Callable[..., Array] | None = None,
) -> Callable[..., Array]:
    """A function with its first argument's shape, differentiable in that argument alone.

    `transpose` and `tangent`, by default the function itself, take a (co)tangent in its place.
    `lowerings` are by platform, with None for any other. `others` counts its further arguments.
    """
    primitive = core.Primitive(name)
    _primitives.add(primitive)

    def at_once(*args: Array, **options: object) -> Array:
        return _jitted(primitive, **options)(*args)

    def forward(change: Array, _: Array, *args: Array, **options: object) -> Array:
        return (tangent or primitive.bind)(change, *args, **options)

    def backward(bar: Array, _: Array, *args: Array, **options: object) -> list[Array | None]:
        assert transpose is not None
        return [transpose(ad.instantiate_zeros(bar), *args, **options), *[None] * len(args)]

    primitive.def_impl(at_once)
    primitive.def_abstract_eval(lambda values, *_, **__: values.update(weak_type=False))
    ad.defjvp(primitive, forward, *[None] * others)
    ad.primitive_transposes[primitive] = backward
    batching.primitive_batchers[primitive] = batch
    for platform, fn in lowerings.items():
        mlir.register_lowering(primitive, mlir.lower_fun(fn, multiple_results=False), platform)
    return primitive.bind


@functools.cache
def _jitted(primitive: core.Primitive, **options: object) -> Callable[..., Array]:
    return jax.jit(lambda *args: primitive.bind(*args, **options))


def this_trace() -> Callable[[], contextlib.AbstractContextManager[None]]:
    """A way back to the present trace from inside a later one."""
    with core.take_current_trace() as trace:
        return lambda: core.set_current_trace(trace)


def trace(fn: Callable[..., Sequence[Array]], *like: Array) -> tuple[Jaxpr, Sequence[ArrayLike]]:
    """The program and constants of a function of flat arrays.

    `jax.make_jaxpr` gives the same, but takes as long to set up as a short function does to trace.
    """
    about = core.DebugInfo("eeq", fn.__name__, None, None)
    shapes = [_shaped(x.shape, x.dtype) for x in like]
    wrapped = linear_util.wrap_init(fn, debug_info=about)
    jaxpr, _, constants = partial_eval.trace_to_jaxpr_dynamic(wrapped, shapes)
    # From JAX 0.12, a program tells its constants from its arguments only once it is closed.
    return opened(core.ClosedJaxpr(jaxpr, constants))


@functools.lru_cache(maxsize=1024)
def _shaped(shape: tuple[int, ...], dtype: DTypeLike) -> Any:
    return jax.core.ShapedArray(
        shape, jax.dtypes.canonicalize_dtype(dtype, allow_extended_dtype=True)
    )


def is_literal(var: Var) -> bool:
    return isinstance(var, core.Literal)


def is_known(operation: Operation) -> bool:
    """Whether its primitive is JAX's, Equinox's or eeq's, so that its name says what it does."""
    primitive = operation.primitive
    if primitive not in _primitives:
        for name, module in list(sys.modules.items()):
            if name.startswith(("jax.", "equinox.")):
                _primitives.update(x for x in vars(module).values() if type(x) is type(primitive))
    return primitive in _primitives


def is_search(value: object) -> bool:
    """From JAX 0.12, `searchsorted` is a callable setting, whose text says all that it does."""
    return type(value).__name__ == "SearchSorted" and type(value).__module__.startswith("jax.")


def is_jaxpr(value: object) -> bool:
    return isinstance(value, core.Jaxpr | core.ClosedJaxpr)


def opened(jaxpr: Jaxpr) -> tuple[Jaxpr, Sequence[ArrayLike]]:
    """A jaxpr, and its constants if it carries them."""
    return (jaxpr.jaxpr, jaxpr.consts) if hasattr(jaxpr, "consts") else (jaxpr, ())


def inner_jaxprs(operation: Operation) -> list[Jaxpr]:
    return list(core.jaxprs_in_params(operation.params))


def operations(jaxpr: Jaxpr) -> Iterator[Operation]:
    """Its operations, at every depth."""
    for operation in jaxpr.eqns:
        yield operation
        for inner in inner_jaxprs(operation):
            yield from operations(inner)


def evaluate(jaxpr: Jaxpr, constants: Sequence[ArrayLike], *args: ArrayLike) -> list[Array]:
    return jax.core.eval_jaxpr(jaxpr, list(constants), *args)


def apply(operation: Operation, *args: ArrayLike) -> list[Array]:
    """Run one operation on values for all its operands."""
    primitive = operation.primitive
    params = primitive.get_bind_params(operation.params)
    with operation.ctx.manager:
        out = primitive.bind(*args, **params)
    return out if primitive.multiple_results else [out]


def caller(operation: Operation) -> Iterator[tuple[str, int]]:
    """The files and lines, outside JAX and from the innermost, that made an operation."""
    traceback = operation.source_info.traceback
    for frame in traceback.frames if traceback else ():
        if not frame.file_name.startswith(_JAX):
            yield frame.file_name, frame.line_num


def defined_in(jaxpr: Jaxpr) -> str:
    """The file of the function that was traced; empty if it is JAX's own."""
    file = jaxpr.debug_info.func_filename or ""
    return "" if file.startswith(_JAX) else file


def kept_arguments(lowered: jax.stages.Lowered) -> frozenset[int] | None:
    """The arguments that JAX did not prune, which the program's text leaves unsaid."""
    kept = getattr(getattr(lowered, "_lowering", None), "compile_args", {}).get("kept_var_idx")
    return None if kept is None else frozenset(kept)


def packed(program: jax.stages.Compiled) -> tuple[bytes, list[int]]:
    """A compiled program as bytes, and the devices that it runs on."""
    devices = program.runtime_executable().local_devices()  # type: ignore[union-attr]
    return serialize_executable.serialize(program)[0], [device.id for device in devices]


def unpacked(
    pack: tuple[bytes, list[int]], takes: PyTreeDef, gives: PyTreeDef
) -> jax.stages.Compiled:
    by_id = {device.id: device for device in jax.local_devices()}
    devices = [by_id[each] for each in pack[1]]
    return serialize_executable.deserialize_and_load(
        pack[0], takes, gives, execution_devices=devices
    )


def giving(jaxpr: Jaxpr, results: Sequence[Var]) -> Jaxpr:
    """The same program with other results."""
    return jaxpr.replace(outvars=list(results), debug_info=jaxpr.debug_info.with_unknown_names())


def alone(operation: Operation) -> Jaxpr:
    """The program of one operation, with an argument for each of its operands."""
    arguments = [core.Var(x.aval) for x in operation.invars]
    operations = [operation.replace(invars=arguments)]
    return core.Jaxpr([], arguments, operation.outvars, operations, debug_info=_UNNAMED)


def is_numeric(var: Var) -> bool:
    return not isinstance(var, core.DropVar) and getattr(var.aval.dtype, "kind", "") in tuple(
        "biuf"
    )


def carried(scan: Operation) -> tuple[int, int]:
    """Where what a scan carries begins among its operands, and how many those are."""
    if "ft_in" in scan.params:  # from JAX 0.12
        constants, carry, _ = scan.params["ft_in"].unpack()
        return len(constants), len(carry)
    return scan.params["num_consts"], scan.params["num_carry"]


def eagerly() -> contextlib.AbstractContextManager[None]:
    """Inside, operations run at once, whatever is being traced."""
    return jax.core.eval_context()
