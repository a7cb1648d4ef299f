"""Compile a function once, and find it again.

It is found by a key for what the function computes, which skips tracing; or else by the text of the
lowered program, which lets differently named blocks share code. Both hold in memory and on disk.
"""

import concurrent.futures
import contextlib
import functools
import os
from collections.abc import Callable, Hashable
from typing import Any, TypeAlias

import jax
import numpy as np
from jax.tree_util import PyTreeDef
from jaxtyping import Array, PyTree

from eeq.base.errors import in_block
from eeq.runtime import disk_cache
from eeq.runtime.compiling import Address, Lowering, default_device
from eeq.runtime.memory import Runnable, available
from eeq.runtime.store import remembered

# A program that touches fewer rows than this spends far longer compiling than running.
SMALL = 20_000
# Unless its text is this short, and a solver calls it again and again.
SHORT = 12_000
# Calls that run side by side may take this many bytes of working memory between them.
SIDE_BY_SIDE = 1 << 29

# A program that is being compiled.
Job: TypeAlias = concurrent.futures.Future[Runnable]
# A call's flat arguments, its program, and the structure of its result.
Found: TypeAlias = tuple[list[Any], tuple[Job, PyTreeDef]]


def signature(tree: PyTree) -> tuple[list[Any], Hashable]:
    """A pytree's leaves, and a key for its structure and shapes."""
    leaves, structure = jax.tree.flatten(tree)
    return leaves, (structure, tuple((leaf.shape, leaf.dtype) for leaf in leaves))


class Kernel:
    """A pure function of pytrees of arrays, named by a key that stands for all it closes over."""

    def __init__(
        self,
        key: Hashable,
        fn: Callable[..., PyTree],
        *,
        quick: bool,
        repeated: bool = False,
        block: str | None = None,
    ) -> None:
        self.key, self.fn, self.quick, self.repeated = key, fn, quick, repeated
        self.block = block  # for an error's message

    def start(self, *args: PyTree) -> Job:
        """Trace now and compile in the background, so that the next kernel traces meanwhile."""
        return self.find(args)[1][0]

    def __call__(self, *args: PyTree) -> PyTree:
        return self._run(self.find(args))

    def _run(self, found: Found) -> PyTree:
        leaves, (future, structure) = found
        with in_block(self.block) if self.block else contextlib.nullcontext():
            return jax.tree.unflatten(structure, future.result()(leaves))

    def map(self, shared: tuple[PyTree, ...], last: np.ndarray, share: float = 0) -> list[PyTree]:
        """A call for each row of its last argument, on as many cores as memory allows.

        That is `SIDE_BY_SIDE`, or this `share` of the machine's if that is more.
        """
        threads = min(cores(), len(last))
        if threads > 1 and not self.quick and jax.default_backend() == "cpu":
            needed = self.start(*shared, last[0]).result().needs
            room = max(SIDE_BY_SIDE, int(share * min(available(), 1 << 40)))
            threads = 1 if needed is None else min(threads, max(room // (needed + 1), 1))
            with concurrent.futures.ThreadPoolExecutor(threads) as pool:
                return list(pool.map(functools.partial(self, *shared), last))
        return [self(*shared, row) for row in last]

    def find(self, args: tuple[PyTree, ...]) -> Found:
        leaves, shapes = signature(args)
        key = (self.key, shapes, self.quick, default_device())
        return leaves, remembered(key, lambda: self._obtain(args, disk_cache.name_of_trace(key)))

    def _obtain(self, args: tuple[PyTree, ...], name: str | None) -> tuple[Job, PyTreeDef]:
        address, result = disk_cache.load(name) or (None, None)
        if address is not None and (job := _loading(address)) is not None:
            return job, jax.tree.structure(result)
        lowering, structure = self._lower(args)
        address = lowering.address

        def start() -> Job:
            return _pool(os.getpid()).submit(lambda: Runnable(lowering.compiled()))

        if address.name is None:
            return start(), structure
        if address.is_enough:
            example = functools.partial(structure.unflatten, range(structure.num_leaves))
            disk_cache.save(name, lambda: (address, example()))
        return remembered(address, start, bool), structure

    def _lower(self, args: tuple[PyTree, ...]) -> tuple[Lowering, PyTreeDef]:
        leaves, structure = jax.tree.flatten(args)
        results = []

        def kernel(*flat: Array) -> list[Array]:
            out, tree = jax.tree.flatten(self.fn(*jax.tree.unflatten(structure, flat)))
            results.append(tree)
            return out

        traced = jax.jit(kernel).trace(*leaves)
        return Lowering(traced, quick=self.quick, unless=SHORT * self.repeated), results[0]


class Shared(Kernel):
    """A kernel that runs a more general one in its place, unless that cannot be traced."""

    def __init__(
        self,
        own: Kernel,
        general: Kernel,
        before: Callable[..., tuple[PyTree, ...]],
        after: Callable[[PyTree], PyTree],
    ) -> None:
        super().__init__(own.key, own.fn, quick=own.quick, repeated=own.repeated, block=own.block)
        self.general, self.before, self.after = general, before, after

    def start(self, *args: PyTree) -> Job:
        found = self._find_general(args)
        return super().start(*args) if found is None else found[1][0]

    def __call__(self, *args: PyTree) -> PyTree:
        found = self._find_general(args)
        return super().__call__(*args) if found is None else self.after(self._run(found))

    def _find_general(self, args: tuple[PyTree, ...]) -> Found | None:
        failures: list[bool] = remembered(("failures", self.general.key), list)
        try:
            return None if failures else self.general.find(self.before(*args))
        except Exception:
            failures.append(True)
            return None


def _loading(address: Address) -> Job | None:
    def load() -> Job | None:
        job, program = Job(), address.load()
        if program is None:
            return None
        job.set_result(Runnable(program))
        return job

    return remembered(address, load, bool)


def resident(tree: PyTree, rows: int) -> PyTree:
    """Arrays on the device, unless they are so small that passing them each time is cheaper."""
    return tree if rows <= SMALL and jax.default_backend() == "cpu" else jax.device_put(tree)


def cores() -> int:
    """Those that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@functools.cache
def _pool(process: int) -> concurrent.futures.ThreadPoolExecutor:
    """One pool a process: threads do not survive a fork."""
    return concurrent.futures.ThreadPoolExecutor(min(cores(), 4), "eeq-compile")
