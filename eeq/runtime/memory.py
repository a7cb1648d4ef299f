"""Refuse a program that needs more memory than there is, before the system ends the process."""

import contextlib
import functools
import math
import os
from collections.abc import Sequence
from pathlib import Path

import jax
import numpy as np
from jaxtyping import ArrayLike

from eeq.base.errors import ModelError


class TooLarge(ModelError, MemoryError):
    """A simulation stops at it, as every replicate would fail."""


@functools.cache
def available() -> float:
    """The bytes of the machine, or of the container if that has fewer."""
    limits = [math.inf]
    with contextlib.suppress(AttributeError, OSError, ValueError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path("/sys/fs/cgroup", name).read_text()))
    return min(limits)


class Runnable:
    """A compiled program of flat arrays."""

    def __init__(self, program: jax.stages.Compiled) -> None:
        self.program = program
        self.needs: int | None = getattr(program.memory_analysis(), "temp_size_in_bytes", None)

    def __call__(self, leaves: Sequence[ArrayLike]) -> list[np.ndarray]:
        if self.needs and self.needs > available() and jax.default_backend() == "cpu":
            raise self._refusal(f"and there are {available() / 1e9:,.1f}")
        try:
            return [np.asarray(each) for each in self.program(*leaves)]
        except jax.errors.JaxRuntimeError as error:
            if "RESOURCE_EXHAUSTED" not in str(error) and "Out of memory" not in str(error):
                raise
            raise self._refusal("which could not be had") from None

    def _refusal(self, but: str) -> TooLarge:
        amount = f"{self.needs / 1e9:,.1f} GB of memory" if self.needs else "more memory"
        return TooLarge(
            f"It needs {amount}, {but}. Look for an array with a row and a column for each "
            "subject, as in time[:, None] <= time[None, :]. eeq.risk_set_sum gives sums over risk "
            "sets or ranks without one, and eeq.within sums within subjects."
        )
