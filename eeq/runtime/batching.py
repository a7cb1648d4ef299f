"""Map a pure function over replicates, in batches that are spread over the local devices."""

import concurrent.futures
import functools
import math
from collections.abc import Callable, Hashable

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, PyTree

from eeq.base.errors import NeedsHost
from eeq.runtime.compiling import Lowering
from eeq.runtime.kernels import cores, signature
from eeq.runtime.store import remembered

# What tracing raises where the same code would run on the host.
UNTRACEABLE = (NeedsHost, jax.errors.JAXTypeError, jax.errors.JAXIndexError)

# The rows, over all its replicates, that one device takes in one call.
ROWS_AT_ONCE = 1 << 20
MOST_IN_TURN = 32
MOST_AT_ONCE = 1024


def side_by_side() -> bool:
    """Whether a device runs its replicates at once, by `vmap`. A CPU is faster one at a time."""
    return jax.default_backend() != "cpu"


def _per_device(rows: int) -> int:
    return min(max(ROWS_AT_ONCE // rows, 1), MOST_AT_ONCE if side_by_side() else MOST_IN_TURN)


def _threads(rows: int) -> int:
    """A CPU is one device however many cores it has, so threads keep the others busy."""
    if side_by_side():
        return 1
    return max(min(cores(), 4 * ROWS_AT_ONCE // rows) // jax.local_device_count(), 1)


def capacity(rows: int) -> int:
    """How many replicates of this many rows keep this machine busy."""
    return _per_device(rows) * jax.local_device_count() * _threads(rows)


class Batched:
    """`fn(item, *shared)` for each row of an array of items, where `fn` works on `rows` rows.

    `key` stands for all that `fn` closes over, and the devices hold no more than `most` replicates
    at once. Every call has the same shape, so that a short batch compiles nothing.
    """

    def __init__(
        self,
        key: Hashable,
        fn: Callable[..., PyTree],
        rows: int,
        most: int | None = None,
        *,
        threaded: bool = True,
    ) -> None:
        self.key, self.fn, self.side_by_side = key, fn, side_by_side()
        self.mesh = Mesh(np.array(jax.local_devices()), ("replicates",))
        self.each, self.threads = _per_device(rows), _threads(rows) if threaded else 1
        if most is not None and self.side_by_side:
            self.each = math.ceil(most / self.mesh.size)
        self.size = self.each * self.mesh.size

    def trace(self, item: np.ndarray, *shared: PyTree) -> jax.stages.Traced:
        """The program for one batch, given an example of an item."""

        def on_device(items: Array, wanted: Array, shared: PyTree) -> PyTree:
            if self.side_by_side:
                return jax.vmap(lambda item: self.fn(item, *shared))(items)
            one = jax.jit(self.fn)
            shapes = one.eval_shape(items[0], *shared)

            def step(index: Array, out: PyTree) -> PyTree:
                return jax.tree.map(
                    lambda a, b: a.at[index].set(b), out, one(items[index], *shared)
                )

            empty = jax.tree.map(lambda x: jnp.zeros((self.each, *x.shape), x.dtype), shapes)
            return jax.lax.fori_loop(0, wanted[0], step, empty)

        split = PartitionSpec("replicates")
        program = jax.shard_map(
            on_device,
            mesh=self.mesh,
            in_specs=(split, split, PartitionSpec()),
            out_specs=split,
            check_vma=False,
        )
        return jax.jit(program).trace(*self._arguments(item[None]), self._everywhere(shared))

    def compiled(self, item: np.ndarray, *shared: PyTree) -> jax.stages.Compiled:
        """Raises one of `UNTRACEABLE` if `fn` cannot be compiled."""
        key = (self.key, signature((item, shared))[1], self.size, self.side_by_side)
        lowering = functools.partial(Lowering, one_core=self.each > 1)
        return remembered(key, lambda: lowering(self.trace(item, *shared)).compiled())

    def __call__(self, items: np.ndarray, *shared: PyTree) -> PyTree:
        program, shared = self.compiled(items[0], *shared), self._everywhere(shared)

        def call(batch: np.ndarray) -> PyTree:
            out, places = program(*self._arguments(batch), shared), self._places(len(batch))
            return jax.tree.map(lambda x: np.asarray(x)[places], out)

        count = max(math.ceil(len(items) / self.size), min(self.threads, len(items)))
        with concurrent.futures.ThreadPoolExecutor(self.threads) as pool:
            parts = list(pool.map(call, np.array_split(items, count)))
        return jax.tree.map(lambda *each: np.concatenate(each), *parts)

    def _places(self, count: int) -> np.ndarray:
        """Items are dealt to the devices in turn, so that a short batch is shared evenly."""
        turn, device = np.divmod(np.arange(count), self.mesh.size)
        return device * self.each + turn

    def _arguments(self, items: np.ndarray) -> tuple[Array, Array]:
        padded, places = np.repeat(items[:1], self.size, axis=0), self._places(len(items))
        padded[places] = items
        wanted = np.bincount(places // self.each, minlength=self.mesh.size)
        split = NamedSharding(self.mesh, PartitionSpec("replicates"))
        return jax.device_put((padded, wanted), split)

    def _everywhere(self, shared: PyTree) -> PyTree:
        return jax.device_put(shared, NamedSharding(self.mesh, PartitionSpec()))
