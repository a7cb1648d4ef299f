"""A rolled program is shorter, and gives what the whole one gives."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from eeq.runtime import jax_internals as internals
from eeq.simulation import rolling
from eeq.simulation.rolling import rolled

X = np.random.default_rng(0).uniform(1, 2, size=(3, 4))


@pytest.fixture(autouse=True)
def small_loops_roll(monkeypatch):
    monkeypatch.setattr(rolling, "FEWEST", 4)


def root(x, share=0.5):
    def step(y):
        return (1 - share) * y + share * x / y

    return jax.lax.while_loop(lambda y: jnp.abs(y * y - x).max() > 1e-6, step, x)


def loops(fn):
    """How many `while` loops the rolled program has, once it is seen to give the same values."""
    short = functools.partial(rolled, fn)
    check = functools.partial(assert_allclose, rtol=1e-14)
    jax.tree.map(check, jax.jit(short)(X), jax.jit(fn)(X))
    operations = internals.operations(jax.make_jaxpr(short)(X).jaxpr)
    return sum(each.primitive.name == "while" for each in operations)


def test_loops_that_differ_only_in_their_operands_are_one():
    assert loops(lambda x: {"a": root(x[0]), "b": [root(x[1] + 1), root(jnp.asarray(X[2]))]}) == 1


def test_a_loop_waits_for_those_that_it_needs():
    def chains(x):
        a = root(root(x[0]) + 1)
        return a, root(root(x[1]) + 1), root(a * x[2])

    assert loops(chains) == 3


def test_other_constants_and_shapes_stay_apart():
    assert loops(lambda x: (root(x[0]), root(x[1], 0.4), root(x[2, :2]))) == 3
    assert loops(lambda x: (x * X, x * X[::-1], 1 / (x * 0.0), 1 / (x * -0.0), x[0], x[1])) == 0


def test_what_is_repeated_or_unused_is_not_run():
    def wasteful(x):
        root(x[1])
        return root(2 * x[0]) + root(2 * x[0])

    assert loops(wasteful) == 1
    assert "scan" not in str(jax.make_jaxpr(functools.partial(rolled, wasteful))(X))


def test_calls_to_python_are_kept():
    def calls(x):
        like = jax.ShapeDtypeStruct(x.shape, x.dtype)
        return jax.pure_callback(np.sin, like, x), jax.pure_callback(np.cos, like, x)

    assert loops(calls) == 0
    seen = []
    noisy = functools.partial(rolled, lambda x: [jax.debug.callback(seen.append, x) for _ in "ab"])
    jax.jit(noisy)(X)
    jax.effects_barrier()
    assert len(seen) == 2
