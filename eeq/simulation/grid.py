"""Data whose number of rows is random: a fixed grid, in which some rows are absent."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import ArrayLike

from eeq.base.errors import ModelError

# In compiled code, the mask travels with the columns under this name.
PRESENT = "\0present"


def present_rows(columns: Mapping[str, ArrayLike], present: ArrayLike) -> Any:
    """The rows of a fixed grid that exist, for a generator to give as its data.

    This is how person-period data, whose number of rows is random, get into a compiled study.

    Args:
        columns: Arrays with as many axes as `present`, which broadcast to its shape. On a grid of
            subjects by periods, a subject's value has shape (n, 1), and a period's (1, periods).
        present: Whether each cell of the grid is a row of the data. The others may hold anything.

    Returns:
        A DataFrame of the present rows, with the last axis running fastest. While a study is being
        compiled, it is a dictionary that stands for those rows.
    """
    if not isinstance(columns, Mapping) or not columns:
        raise ModelError('Give present_rows a dictionary of columns, as in {"id": id, "y": y}.')
    traced = any(isinstance(x, jax.core.Tracer) for x in (present, *columns.values()))
    xp = jnp if traced else np
    mask = xp.asarray(present)
    if mask.dtype != bool or not mask.ndim:
        raise ModelError(
            f"present= has shape {mask.shape} and holds {mask.dtype}. Give true or false for each "
            "cell of the grid, as a comparison does."
        )
    flat = {}
    for name, given in columns.items():
        values = xp.asarray(given)
        sizes = zip(values.shape, mask.shape, strict=False)
        if values.ndim not in (0, mask.ndim) or any(a not in (1, b) for a, b in sizes):
            raise ModelError(
                f"Column {name!r} has shape {values.shape}, and present= has {mask.shape}. Give it "
                "as many axes, each as long or of length 1: x[:, None] for a subject's value, and "
                "x[None, :] for a period's."
            )
        flat[name] = xp.broadcast_to(values, mask.shape).ravel()
    flat[PRESENT] = mask.ravel()
    return flat if traced else pd.DataFrame(without_absent(flat))


def without_absent(columns: dict[str, Any]) -> dict[str, Any]:
    """A generator's columns as an ordinary fit gets them."""
    if PRESENT not in columns:
        return columns
    rows = np.asarray(columns[PRESENT])
    return {name: np.asarray(x)[rows] for name, x in columns.items() if name != PRESENT}
