"""Rows by subject and period on a grid, and a formula's terms there."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import eeq
from eeq import extend

# Unsorted; "b" enters late, and "c" is alone in its arm.
ROWS = pd.DataFrame(
    {
        "id": list("bacaab"),
        "t": [30, 20, 10, 10, 30, 20],
        "arm": [0, 0, 1, 0, 0, 0],
        "age": [50, 40, 60, 40, 40, 50],
        "x": [6.0, 2, 9, 1, 3, 5],
        "A": [1, 1, 0, 0, 0, 1],
    }
)


def laid_out(rows=ROWS, **options):
    table = extend.view(rows).table
    return table, extend.Grid.of(table, "id", "t", **options)


def test_cells_hold_each_subjects_rows_and_lags():
    table, grid = laid_out(by="arm", level=0, fills={"A": 0})
    assert_array_equal(grid.periods, [10, 20, 30])
    assert_array_equal(grid.rows[:, :2], [[3, 5], [1, 5], [4, 0]])
    assert_array_equal(grid.present[:, :2], [[1, 0], [1, 1], [1, 1]])
    assert grid.present.sum() == 5
    assert_array_equal(grid.values(table, "lag(x)")[:, :2], [[1, 5], [1, 5], [2, 5]])
    assert_array_equal(grid.values(table, "lag(A)")[:, :2], [[0, 0], [0, 0], [1, 1]])
    assert grid.values(table, "age").shape == (1, grid.rows.shape[1])
    assert grid.values(table, "t").shape == (3, 1)


def test_terms_by_subject_by_period_and_by_cell_add_up_to_the_formula():
    random, count = np.random.default_rng(0), 40
    fixed = pd.DataFrame(random.normal(size=(count, 4)), columns=list("abcd")).assign(
        id=range(count)
    )
    rows = fixed.merge(pd.DataFrame({"t": [1, 2, 3]}), how="cross")
    rows = rows.assign(x=1e6 + random.normal(size=len(rows)), A=random.integers(0, 2, len(rows)))
    text = "a + b + c + d + t + x + C(A) * a + offset(b * t)"
    table, grid = laid_out(rows)
    design = grid.design(table, extend.parse_formula(text, response=False), settable=["A"])
    theta = random.normal(size=(1, len(design.names)))
    slopes = dict(zip(design.names, design.basis @ theta[0], strict=True))
    observed, treated = jax.jit(
        lambda design: (design.linear(theta), design.linear(theta, {"A": np.ones((1, 1))}))
    )(design.detached())
    for found, a in [(observed, rows.A), (treated, 1)]:
        terms = rows.assign(**{"Intercept": 1, "C(A)[T.1]": a, "C(A)[T.1]:a": a * rows.a})
        expected = sum(slope * terms[name] for name, slope in slopes.items()) + rows.b * rows.t
        assert_allclose(np.asarray(found)[:, :count].T.ravel(), expected, atol=1e-7)
    with pytest.raises(eeq.ModelError, match="'A' is categorical"):
        grid.design(table, extend.parse_formula(text, response=False)).matrix(0, {"A": 1})


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        (ROWS.assign(t=10), {}, "several rows for one 't'"),
        (ROWS, {"by": "A", "level": 1}, "Subject 'a' changes its value of 'A'"),
        (ROWS, {"by": "arm", "level": 2}, "No row has arm=2"),
        (pd.DataFrame({"id": range(8000), "t": range(8000)}), {}, "8,000 distinct values"),
    ],
)
def test_rows_that_make_no_grid_are_refused(rows, options, message):
    with pytest.raises(eeq.DataError, match=message):
        laid_out(rows, **options)
