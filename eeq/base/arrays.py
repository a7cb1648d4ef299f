"""Names for the arrays that pass through eeq.

Shapes are written with jaxtyping. `n` is the rows of the data, padding included; `p` is parameters.
"""

import functools
import math
from typing import TYPE_CHECKING, Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Int

# NumPy's array on the host, and JAX's under a trace. Code that runs both ways takes an `xp`.
# The two have no common static type, so a checker sees only the shape.
if TYPE_CHECKING:
    Either: TypeAlias = Any
else:
    Either = Array | np.ndarray
# `numpy` or `jax.numpy`, whose stubs have no common type.
Namespace: TypeAlias = Any

Scalar: TypeAlias = Float[Array, ""]
Flag: TypeAlias = Bool[Array, ""]
ByRow: TypeAlias = Float[Array, " n"]
Mask: TypeAlias = Bool[Array, " n"]
Codes: TypeAlias = Int[Array, " n"]
Theta: TypeAlias = Float[Array, " p"]

# In a solver, which runs on either kind of array.
Vector: TypeAlias = Float[Either, " p"]
Matrix: TypeAlias = Float[Either, "p p"]
Number: TypeAlias = Float[Either, ""]
Count: TypeAlias = Int[Either, ""]
Truth: TypeAlias = Bool[Either, ""]


def namespace(*arrays: object) -> Namespace:
    """`jax.numpy` if any of the arrays is JAX's, else NumPy."""
    return jnp if any(isinstance(array, jax.Array) for array in arrays) else np


def aligned(shape: tuple[int, ...], dtype: DTypeLike = float) -> np.ndarray:
    """An empty array that starts at a multiple of 64 bytes. JAX copies any other to use it."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.empty(size + 64, np.uint8)
    return np.ndarray(shape, dtype, memory, -memory.ctypes.data % 64)


@functools.lru_cache(maxsize=1024)
def shaped(shape: tuple[int, ...], dtype: DTypeLike) -> jax.ShapeDtypeStruct:
    """What stands for an array in tracing. A fit needs dozens, and each is slow to make."""
    return jax.ShapeDtypeStruct(shape, dtype)
