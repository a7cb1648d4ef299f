"""Ordered categories compare by their order."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

import eeq
from eeq.estimators.cli.subset import ColumnsWithGaps
from eeq.models import Mean
from eeq.tables.condition import condition

ORDER = ["none", "low", "some", "high"]  # no row has "some"
GRADE = ["high", "none", "low", "high", "low", "none", "high"]
DATA = pd.DataFrame({"g": pd.Categorical(GRADE, ORDER, ordered=True), "y": 2.0 ** np.arange(7)})


@pytest.mark.parametrize(
    ("where", "rows"),
    [
        ("g >= 'low'", DATA.g >= "low"),
        ("g < 'high'", DATA.g < "high"),
        ("'none' < g <= 'some'", DATA.g == "low"),
        ("not g < 'none'", DATA.y > 0),
        (lambda data: data["g"] > "some", DATA.g == "high"),
    ],
)
def test_a_condition_follows_the_order(where, rows):
    fit = eeq.Stack(m=Mean("y", where=where)).fit(DATA)
    assert fit.params.item() == pytest.approx(DATA.y[rows].mean())


def test_so_do_an_enum_a_column_with_gaps_and_a_subset():
    stack = eeq.Stack(m=Mean("y", where="observed(g) and g <= 'low'"))
    enum = pl.DataFrame({"g": pl.Series(GRADE, dtype=pl.Enum(ORDER)), "y": DATA.y.to_numpy()})
    assert stack.fit(enum).params.item() == pytest.approx((2 + 4 + 16 + 32) / 4)
    gappy = DATA.assign(g=DATA.g.mask(DATA.y == 4))
    assert stack.fit(gappy).params.item() == pytest.approx((2 + 16 + 32) / 3)
    np.testing.assert_array_equal(condition("g < 'high'")(ColumnsWithGaps(gappy)), gappy.g < "high")


@pytest.mark.parametrize(
    ("data", "where", "message"),
    [
        (DATA, "g > 'hihg'", "no level 'hihg'. Did you mean 'high'"),
        (DATA.assign(h=DATA.g), "g > h", "not with another column"),
        (DATA.assign(g=GRADE), "g > 'low'", "have no order.*ordered=True"),
    ],
)
def test_a_comparison_that_has_no_meaning_is_refused(data, where, message):
    with pytest.raises(eeq.DataError, match=message):
        eeq.Stack(m=Mean("y", where=where)).fit(data)
