"""What the author of a new block or estimator needs. eeq's own estimators use nothing else."""

from eeq.base.arrays import ByRow, Codes, Either, Mask, Scalar
from eeq.base.checks import expect, require
from eeq.base.errors import check_choice, check_level, listing, nearest, warn
from eeq.base.pytree import Frozen, Sum, by_row, on_host
from eeq.blocks.bases import EquationBlock, LossBlock
from eeq.blocks.closed_form import ClosedForm, Contrast
from eeq.blocks.constant import Constant
from eeq.blocks.equations import weighted_sum
from eeq.blocks.levels import Coded, Levels, by_level
from eeq.blocks.predictor import LinearPredictor
from eeq.graph.block import Block, Group
from eeq.graph.context import Context
from eeq.inference.lack_of_fit import lack_of_fit
from eeq.inference.style import COLOURS, plot_axes, plot_label
from eeq.inference.summary import Summary
from eeq.inference.test_inversion import ScoreBlock
from eeq.inference.view import FitView, resampled, view
from eeq.numerics.near_ties import merge_near_ties
from eeq.tables.events import event_codes, may_be_tied
from eeq.tables.formula import Factor, Formula
from eeq.tables.formula import parse as parse_formula
from eeq.tables.grid import Grid
from eeq.tables.panel import Lag, Panel, add_lags, find_lags
from eeq.tables.table import Table

__all__ = [
    "COLOURS",
    "Block",
    "ByRow",
    "ClosedForm",
    "Coded",
    "Codes",
    "Constant",
    "Context",
    "Contrast",
    "Either",
    "EquationBlock",
    "Factor",
    "FitView",
    "Formula",
    "Frozen",
    "Grid",
    "Group",
    "Lag",
    "Levels",
    "LinearPredictor",
    "LossBlock",
    "Mask",
    "Panel",
    "Scalar",
    "ScoreBlock",
    "Sum",
    "Summary",
    "Table",
    "add_lags",
    "by_level",
    "by_row",
    "check_choice",
    "check_level",
    "event_codes",
    "expect",
    "find_lags",
    "lack_of_fit",
    "listing",
    "may_be_tied",
    "merge_near_ties",
    "nearest",
    "on_host",
    "parse_formula",
    "plot_axes",
    "plot_label",
    "require",
    "resampled",
    "view",
    "warn",
    "weighted_sum",
]
