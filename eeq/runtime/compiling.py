"""From a traced program to one that runs: found on disk, or compiled and kept there."""

import functools
import hashlib
import re
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax.tree_util import PyTreeDef
from jaxtyping import PyTree

from eeq.runtime import disk_cache
from eeq.runtime.jax_internals import Jaxpr, kept_arguments, operations, packed, unpacked

Options = dict[str, bool | int | str]
_NORMAL: Options = {"xla_cpu_use_fusion_emitters": False}
_QUICK = _NORMAL | {"xla_backend_optimization_level": 0, "xla_cpu_parallel_codegen_split_count": 1}
# Where each core has a replicate of its own, handing parts of one to other threads only costs.
_ONE_CORE: Options = {
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    "xla_cpu_enable_concurrency_optimized_scheduler": False,
}
# A long loop's steps are too small for other threads, or for a library's sums.
_LOOPS = _ONE_CORE | {"xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"}
_refused: set[str] = set()
_LOOP, _CURVE = "eeq_loop", "eeq_loop_curve"


def long_loop(fn: Callable[..., PyTree], *, curve: bool = False) -> Callable[..., PyTree]:
    """`fn`, to be jitted. Any program that calls it is optimised, however few its rows.

    A `curve` has reverse passes that cost less together than one by one.
    """

    def marked(*args: PyTree) -> PyTree:
        return fn(*args)

    marked.__name__ = _CURVE if curve else _LOOP
    return marked


def has_curve(jaxpr: Jaxpr) -> bool:
    return any(each.params.get("name") == _CURVE for each in operations(jaxpr))


class Address(NamedTuple):
    """Where a program is kept, and how it is called."""

    name: str | None  # equal only for programs that can stand in for each other
    takes: PyTreeDef
    gives: PyTreeDef
    libraries: frozenset[str]  # those that it calls out to

    @property
    def is_enough(self) -> bool:
        """Whether a process can run it without lowering it, which is when JAX sets up libraries."""
        return self.name is not None and self.libraries <= {"lapack"}

    def load(self) -> jax.stages.Compiled | None:
        found = disk_cache.load(self.name)
        if "lapack" in self.libraries:
            _set_up_lapack()
        try:
            program = found and unpacked(found, self.takes, self.gives)
        except Exception:
            return None
        if program is not None:
            jax.monitoring.record_event("/eeq/cache_hits")
        return program


class Lowering:
    """A program that is ready for the compiler, with the cheapest settings if it is `quick`."""

    def __init__(
        self,
        traced: jax.stages.Traced,
        *,
        quick: bool = False,
        unless: int = 0,
        one_core: bool = False,
    ) -> None:
        """It is not quick if its text is shorter than `unless`."""
        self.lowered = traced.lower()
        text = self.lowered.as_text()
        wanted = _QUICK if quick and len(text) >= unless else _NORMAL
        wanted = _NORMAL | _LOOPS if _LOOP in text else wanted
        wanted = wanted | _ONE_CORE if one_core else wanted
        self.options = wanted if jax.default_backend() == "cpu" else {}
        libraries = frozenset(re.findall(r'custom_call @"?([A-Za-z0-9]*)', text))
        trees = self.lowered.in_tree, self.lowered.out_tree
        self.address = Address(self._name(traced, text), *trees, libraries)

    def _name(self, traced: jax.stages.Traced, text: str) -> str | None:
        # The text says neither which arguments JAX pruned, nor which Python function it calls back.
        kept = kept_arguments(self.lowered)
        if kept is None or "callback" in text:
            return None
        digest = hashlib.blake2b(text.encode())
        for constant in traced.jaxpr.consts:
            if not jax.dtypes.issubdtype(constant.dtype, jax.dtypes.extended):
                digest.update(np.asarray(constant).tobytes())
        forms = [(x.shape, str(x.dtype)) for x in jax.tree.leaves(self.lowered.args_info)]
        settings = sorted(kept), forms, self.options, default_device()
        return disk_cache.name_of_program(digest.digest(), repr(settings))

    def compiled(self) -> jax.stages.Compiled:
        if (found := self.address.load()) is not None:
            return found
        program = self._compile()
        disk_cache.save(self.address.name, lambda: packed(program))
        return program

    def _compile(self) -> jax.stages.Compiled:
        """Leaves out any setting that this JAX refuses."""
        options = {name: value for name, value in self.options.items() if name not in _refused}
        while options:
            try:
                return self.lowered.compile(options)
            except jax.errors.JaxRuntimeError as error:
                named = {name for name in options if name in str(error)}
                _refused.update(named)
                options = {k: v for k, v in options.items() if named and k not in named}
        return self.lowered.compile()


@functools.cache
def _set_up_lapack() -> None:
    jax.jit(jax.lax.linalg.cholesky).lower(np.eye(1))


def default_device() -> object:
    return jax.config.jax_default_device  # type: ignore[attr-defined]
