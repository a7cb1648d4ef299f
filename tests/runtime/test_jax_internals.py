"""Each use of JAX beyond its stable interface still works."""

import inspect
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose

from eeq.runtime import jax_internals as internals

ROOT = Path(__file__).parents[2]


def traced(fn, *args):
    return internals.opened(jax.make_jaxpr(fn)(*args))


def test_no_other_module_uses_them():
    private = r"jax\._src|jax\.(extend|interpreters|experimental)|jax\.core\.(?!Tracer)|source_info"
    files = [x for name in ("eeq", "models", "estimators") for x in (ROOT / name).rglob("*.py")]
    assert [x.name for x in files if re.search(private, x.read_text())] == ["jax_internals.py"]


def test_a_linear_primitive_runs_maps_and_differentiates():
    scale = internals.linear_primitive(
        "test_scale",
        {None: jnp.multiply},
        lambda args, axes: (scale(*args), axes[0]),
        transpose=lambda bar, factor: scale(bar, factor),
    )
    x, factor = jnp.arange(3.0), jnp.array(2.0)
    assert_allclose(scale(x, factor), 2 * x)
    for derivative in (jax.jacfwd, jax.jacrev):
        assert_allclose(derivative(scale)(x, factor), 2 * np.eye(3))


def test_an_outer_trace_can_be_added_to_from_an_inner_one():
    def outer(x):
        outside, made = internals.this_trace(), []

        def inner():
            with outside():
                made.append(jnp.zeros(3))
            return [made[0] + 1]

        assert [id(x) for x in internals.trace(inner)[1]] == [id(made[0])]
        with internals.eagerly():
            assert not isinstance(jnp.zeros(3), jax.core.Tracer)
        return [x + 1]

    jaxpr, constants = internals.trace(outer, np.ones(2))
    assert_allclose(internals.evaluate(jaxpr, constants, np.arange(2.0)), [[1, 2]])


def test_programs_can_be_read_and_run_in_parts():
    def fn(x):
        return jax.lax.scan(lambda c, y: (c + x * y, c), x, np.arange(3.0))[0] * 2

    jaxpr, constants = traced(fn, np.float64(1))
    scan, product = jaxpr.eqns[-2:]
    assert internals.evaluate(jaxpr, constants, np.float64(1)) == [8]
    assert internals.evaluate(
        internals.giving(jaxpr, scan.outvars[:1]), constants, np.float64(1)
    ) == [4]
    assert internals.carried(scan) == (1, 1)
    keys = traced(lambda: jax.random.split(jax.random.key(0)))[0].outvars
    assert [internals.is_numeric(x) for x in (*product.outvars, *keys)] == [True, False]
    assert [internals.is_literal(x) for x in product.invars] == [False, True]
    assert internals.apply(product, np.float64(3), np.float64(5)) == [15]
    assert internals.evaluate(internals.alone(product), (), np.float64(3), np.float64(5)) == [15]
    assert "add" in [each.primitive.name for each in internals.operations(jaxpr)]
    (body,) = internals.inner_jaxprs(scan)
    assert internals.is_jaxpr(body) and internals.defined_in(body) == __file__
    assert next(internals.caller(product)) == (__file__, inspect.getsourcelines(fn)[1] + 1)
    (call,) = traced(jnp.cumsum, np.ones(3))[0].eqns
    assert internals.defined_in(internals.inner_jaxprs(call)[0]) == ""


def test_pruned_arguments_are_known():
    assert internals.kept_arguments(jax.jit(lambda a, b: b + 1).lower(1.0, 2.0)) == {1}


def test_a_compiled_program_can_be_kept_as_bytes():
    lowered = jax.jit(lambda a, b: [b + 1]).lower(np.ones(2), np.ones(()))
    program = internals.unpacked(
        internals.packed(lowered.compile()), lowered.in_tree, lowered.out_tree
    )
    assert program(np.ones(2), np.asarray(4.0)) == [5]
