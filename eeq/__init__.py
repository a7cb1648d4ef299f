"""Estimating equations on JAX: write the stack, and get its sandwich variance by autodiff."""

import importlib
from typing import Any

import jax

# A sandwich in single precision is not worth publishing. The flag is program-wide.
jax.config.update("jax_enable_x64", True)

from eeq import datasets
from eeq.equations import Derived, Equation, Intermediate, Loss
from eeq.errors import ConvergenceError, DataError, Error, EstimationWarning, ModelError
from eeq.fit import Fit
from eeq.reading import read
from eeq.risk_sets import risk_set_sum
from eeq.stack import Stack

__version__ = "0.1.0"

__all__ = [
    "ConvergenceError",
    "DataError",
    "Derived",
    "Equation",
    "Error",
    "EstimationWarning",
    "Fit",
    "Intermediate",
    "Loss",
    "ModelError",
    "Stack",
    "datasets",
    "read",
    "risk_set_sum",
]


_LAZY = {
    "GMM": "eeq.gmm",
    "Implicit": "eeq.implicit",
    "assert_influence": "eeq.verification",
    "check_influence": "eeq.verification",
    "j_test": "eeq.gmm",
    "m_estimate": "eeq.external",
    "simulate": "eeq.simulation",
}


def __getattr__(name: str) -> Any:
    if name in ("models", "estimators", "simulation", "implicit"):
        return importlib.import_module(f"eeq.{name}")
    if name in _LAZY:
        return getattr(importlib.import_module(_LAZY[name]), name)
    raise AttributeError(f"module 'eeq' has no attribute {name!r}")
