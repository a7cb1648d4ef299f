"""The public names, which `eeq` loads on first use."""

from eeq import datasets
from eeq.base.errors import ConvergenceError, DataError, Error, EstimationWarning, ModelError
from eeq.blocks.design import Design
from eeq.blocks.equations import Derived, Equation, Intermediate, Loss
from eeq.blocks.gmm import GMM
from eeq.blocks.implicit import Implicit
from eeq.delicatessen_form import m_estimate
from eeq.fit import Fit
from eeq.inference.formatting import format_table
from eeq.inference.j_test import j_test
from eeq.inference.results import load
from eeq.inference.score_test import score_test
from eeq.inference.verification import assert_influence, check_influence
from eeq.models.debiasing import debias
from eeq.numerics.risk_sets import risk_set_integral, risk_set_sum
from eeq.numerics.subjects import within
from eeq.simulation import simulate
from eeq.stack import Stack
from eeq.tables.reading import read

__all__ = [
    "GMM",
    "ConvergenceError",
    "DataError",
    "Derived",
    "Design",
    "Equation",
    "Error",
    "EstimationWarning",
    "Fit",
    "Implicit",
    "Intermediate",
    "Loss",
    "ModelError",
    "Stack",
    "assert_influence",
    "check_influence",
    "datasets",
    "debias",
    "format_table",
    "j_test",
    "load",
    "m_estimate",
    "read",
    "risk_set_integral",
    "risk_set_sum",
    "score_test",
    "simulate",
    "within",
]
