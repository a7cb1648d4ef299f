"""Subjects' row order, and lags."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import eeq
from eeq.extend import Lag, Panel, add_lags, find_lags
from eeq.tables.table import Table
from eeq.tables.traced import TracedTable

ROWS = pd.DataFrame({"id": [2, 1, 2, 1, 2], "t": [3, 2, 1, 1, 2], "L": [23.0, 12, 21, 11, 22]})


@pytest.mark.parametrize("traced", [False, True])
def test_lags_follow_the_subject_whatever_the_row_order(traced):
    table = Table.of(ROWS, pad=True)
    table = TracedTable(dict(ROWS.items()), table) if traced else table
    add_lags(table, "lag(L) + I(lag( L, 2 ) < 0) + lag(L, k=2, fill=0)", "id", "t")
    assert_array_equal(table.numeric("lag(L)")[:5], [22, 11, 21, 11, 21])
    assert_array_equal(table.numeric("lag(L, 2)")[:5], [21, 11, 21, 11, 21])
    assert_array_equal(table.numeric("lag(L, 2, fill=0)")[:5], [21, 0, 0, 0, 0])
    panel = Panel.of(table, "id", "t")
    assert_array_equal(panel.cumulative(np.ones(table.size))[:5], ROWS.t)
    assert_array_equal(panel.last[:5], [True, True, False, False, False])


def test_only_calls_of_lag_are_rewritten():
    text, lags = find_lags("flag(x) + `lag(y)` + lag(`a b`):lag(alk.phos, 3)")
    assert text == "flag(x) + `lag(y)` + `lag(a b)`:`lag(alk.phos, 3)`"
    assert lags == (Lag("a b"), Lag("alk.phos", 3))


@pytest.mark.parametrize("term", ["lag(L < 0)", "lag(log(L))", "lag(L, 0)", "lag(L, 1.5)", "lag()"])
def test_a_bad_lag_is_explained(term):
    with pytest.raises(eeq.ModelError, match="takes a column"):
        find_lags(term)


@pytest.mark.parametrize("traced", [False, True])
def test_rows_are_found_within_their_own_subject(traced):
    table = Table.of(ROWS, pad=True)
    table = TracedTable(dict(ROWS.items()), table) if traced else table
    panel, level = Panel.of(table, "id", "t"), table.numeric("L")
    assert_array_equal(panel.head[:5], [2, 3, 2, 3, 2])
    assert_array_equal(panel.tail[:5], [0, 1, 0, 1, 0])
    assert_array_equal(panel.latest(table.numeric("t") == 2)[:5], [4, 1, 2, 3, 4])
    assert_array_equal(panel.total(level)[:5], [66, 23, 66, 23, 66])
    assert_array_equal(panel.shift(level, 1)[:5], [0, 0, 22, 12, 23])
    assert_array_equal(panel.shift(level, -2)[:5], [21, 0, 0, 0, 0])


@pytest.mark.parametrize("lag", [Lag("a b"), Lag("x (mg)", 3), Lag("L", 2, -1e-7), Lag("L", 1, 0)])
def test_a_lag_is_known_by_its_name(lag):
    assert Lag.named(lag.name) == lag
    assert Lag.named(lag.column) is None
