"""However the data is stored, the fit is the same; and what would be misread is refused."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

import eeq
from eeq.estimators import standardized_risk
from eeq.models import Linear
from eeq.tables.frames import as_frame
from eeq.tables.table import Table

COLUMNS = ["x", "g", "z", "time", "event"]
ARM = {0: "control", 1: "treated"}


def risk(**options):
    models = {"outcome": "x + g", "propensity": "x + g", "times": 10}
    return standardized_risk(treatment="z", time="time", event="event", **models | options)


@pytest.fixture(scope="module")
def expected(cohort):
    return risk().fit(cohort).summary("risk", "difference").to_numpy()


def worded(data):
    return data.assign(z=data.z.map(ARM))


def saved(data, folder):
    data = worded(data).assign(unused=["?", *range(len(data) - 1)])
    data.to_csv(folder / "saved.csv", sep=";", decimal=",", encoding="utf-16", index=False)
    return folder / "saved.csv"


def labelled(data, folder):
    labels = {"z": {0: "without", 1: "with"}, "event": {0: "lived", 1: "died"}}
    data.to_stata(folder / "labelled.dta", value_labels=labels)
    return folder / "labelled.dta"


STORED = {
    "nullable": lambda d: worded(d).convert_dtypes(),
    "arrow": lambda d: worded(d).convert_dtypes(dtype_backend="pyarrow"),
    "arrow table": lambda d: pa.table(worded(d)),
    "arrow dictionary": lambda d: worded(d).astype(
        {"z": pd.ArrowDtype(pa.dictionary(pa.int8(), pa.string()))}
    ),
    "booleans": lambda d: d.astype({"z": bool, "event": "boolean"}),
    "objects": lambda d: worded(d).astype(object),
    "small integers": lambda d: d.astype({"z": "uint8", "event": "int8", "time": "int16"}),
    "categories": lambda d: d.astype({"z": "category", "event": "category", "g": "category"}),
    "ordered": lambda d: d.assign(z=pd.Categorical.from_codes(d.z + 1, ["unused", "none", "any"])),
    "repeated index": lambda d: d.set_axis(["a"] * len(d)),
    "multi-index": lambda d: d.set_index(["g", "time"], drop=False),
    "dated index": lambda d: d.set_axis(pd.date_range("2020", periods=len(d))[::-1]),
    "polars": lambda d: pl.from_pandas(worded(d)).with_columns(pl.col("event").cast(pl.Boolean)),
    "polars categorical": lambda d: pl.from_pandas(worded(d)).cast({"z": pl.Categorical}),
    "polars enum": lambda d: pl.from_pandas(d.assign(z=d.z.map({0: "none", 1: "any"}))).cast(
        {"z": pl.Enum(["none", "any"])}
    ),
    "lists": lambda d: worded(d).to_dict("list"),
    "records": lambda d: d.to_records(),
}


@pytest.mark.parametrize("store", STORED.values(), ids=STORED)
def test_storage_changes_nothing(cohort, expected, store):
    table = risk().fit(store(cohort[COLUMNS])).summary("risk", "difference")
    assert_allclose(table, expected, rtol=1e-9)
    assert table.attrs["notes"][0].startswith("The reference level of z is")


@pytest.mark.parametrize("store", [saved, labelled])
def test_a_path_gives_the_same_fit(cohort, expected, store, tmp_path):
    fit = risk().fit(store(cohort[COLUMNS], tmp_path))
    assert_allclose(fit.summary("risk", "difference"), expected, rtol=1e-9)


def test_an_unreadable_column_is_refused_when_it_is_used(cohort, tmp_path):
    with pytest.raises(eeq.DataError, match=r"'unused' holds '\?' on line 2"):
        risk(outcome="x + unused").fit(saved(cohort, tmp_path))


def editable():
    return {
        "x": np.array([1.0, 2.0]),
        "word": np.array(["a", "b"], object),
        "count": pd.array([1, 2], "Int64"),
        "level": pd.Categorical(["a", "b"]),
        "series": pd.Series([1.0, 2.0]),
    }


def test_later_edits_of_a_frame_do_not_reach_the_snapshot():
    data = pd.DataFrame(editable())
    frame, _ = as_frame(data)
    for position in range(data.shape[1]):
        data.iloc[0, position] = data.iloc[1, position]
    data["x"] *= 2
    pd.testing.assert_frame_equal(frame, pd.DataFrame(editable()))


def test_later_edits_of_arrays_do_not_reach_the_snapshot():
    data, records = editable() | {"matrix": np.eye(2)}, np.ones(2, [("x", float)])
    (frame, matrices), (fields, _) = as_frame(data), as_frame(records)
    for values in data.values():
        values[0] = values[1]
    records["x"] = 0
    pd.testing.assert_frame_equal(frame, pd.DataFrame(editable()))
    assert matrices["matrix"].tolist() == [[1, 0], [0, 1]] and list(fields.x) == [1, 1]


def test_a_fit_is_a_snapshot(cohort):
    data = cohort[["cost", "x"]].copy()
    stack = eeq.Stack(m=Linear("cost ~ x + I(x * z)"))
    data["z"] = cohort.z.astype(float)
    expected = stack.fit(data.copy())["m"].predict(z=1)
    fit = stack.fit(data)
    data.loc[:, "x"] = 0.0
    assert_allclose(fit["m"].predict(z=1), expected)


def first(column, value):
    return [value, *column[1:]]


def dates(data):
    return pd.Timestamp("2020-01-01") + pd.to_timedelta(data.time, "D")


MISREAD = [
    ("row 0 holds 'high'", lambda d: d.assign(x=first(d.x, "high"))),
    ("row 0 holds 'n.d.'", lambda d: d.assign(x=d.x.where(d.index % 3 == 1, "n.d."))),
    ("numbers stored as text", lambda d: d.assign(x=d.x.astype(str))),
    ("numbers with a unit", lambda d: d.assign(x=d.x.astype(str) + " kg")),
    ("or a separator", lambda d: d.assign(x=d.x.astype(str).str.replace(".", ","))),
    ("Spell them alike", lambda d: d.assign(g=first(d.g, "A "))),
    ("holds '' as text", lambda d: d.assign(g=first(d.g, ""))),
    ("holds dates", lambda d: d.assign(time=dates(d))),
    ("holds dates", lambda d: d.assign(time=dates(d).dt.strftime("%d/%m/%Y"))),
    ("holds dates", lambda d: d.assign(x=dates(d).dt.strftime("%d%b%Y"))),
    ("holds dates", lambda d: pl.from_pandas(d.assign(time=dates(d))).cast({"time": pl.Date})),
    ("'event'.* 2", lambda d: d.assign(event=d.event + 1)),
    ("missing values in row 0", lambda d: d.assign(x=pd.array(first(d.x, None), "Float64"))),
    ("missing values in row 0", lambda d: d.assign(z=pd.array(first(d.z, None), "boolean"))),
    ("missing values in row 0", lambda d: dict(d) | {"g": first(d.g, np.nan)}),
    ("missing values in row 0", lambda d: dict(d) | {"x": np.ma.array(d.x, mask=d.index == 0)}),
    ("missing values in row 0", lambda d: pl.from_pandas(d.assign(x=first(d.x, None)))),
    (r"\.collect\(\)", lambda d: pl.from_pandas(d).lazy()),
]


@pytest.mark.parametrize(("message", "spoil"), MISREAD)
def test_what_would_be_misread_is_refused(cohort, message, spoil):
    with pytest.raises(eeq.DataError, match=message):
        risk().fit(spoil(cohort[COLUMNS]))


@pytest.mark.parametrize(
    ("formula", "cell", "message"),
    [
        ("x", np.nan, "missing values in row 0"),
        ("center(x)", np.nan, "missing values in row 0"),
        ("bs(x, df=4)", np.nan, "'x' has missing values in row 0"),
        ("scale(x)", np.inf, "infinite in row 0"),
        ("x^2", 0.0, r"write I\(x\*\*2\)"),
    ],
)
def test_formulas_drop_and_reinterpret_nothing(cohort, formula, cell, message):
    with pytest.raises(eeq.Error, match=message):
        eeq.Stack(m=Linear(f"cost ~ {formula}")).fit(cohort.assign(x=first(cohort.x, cell)))


def test_formulas_code_levels_as_they_were_fitted(cohort):
    model = eeq.Stack(m=Linear("cost ~ C(z) + C(s) + g + cr(x, df=3)")).fit(cohort)["m"]
    assert_allclose(model.predict(z=True), model.predict(z=1))
    assert_allclose(model.predict(cohort.astype({"z": bool})), model.predict())
    assert not np.allclose(model.predict(z=1), model.predict(z=0))
    for unseen in ({"s": 7}, {"g": "q"}):
        with pytest.raises(eeq.DataError, match="level"):
            model.predict(cohort.assign(**unseen))


@pytest.mark.parametrize("dtype", ["float32", "Float32"])
def test_single_precision_decimals_compare_as_they_were_typed(dtype):
    data = pd.DataFrame({"dose": pd.array([0.1, 0.2, 0.1, 1 / 3], dtype), "y": [1.0, 5, 2, 7]})
    fit = eeq.Stack(mean=eeq.models.Mean("y", where="dose <= 0.1")).fit(data)
    assert fit.params.item() == pytest.approx(1.5) and data.dose.dtype == dtype


def test_computed_single_precision_values_still_equal_themselves():
    data = pd.DataFrame({"x": np.float32(np.arange(1, 9) / 9), "y": np.arange(8.0)})
    stack = eeq.Stack(mean=eeq.models.Mean("y", where=f"x <= {float(data.x[3])}"))
    assert stack.fit(data).params.item() == pytest.approx(1.5)
    np.testing.assert_array_equal(Table.of(data).numeric("x"), data.x)
