"""A file as people save it reads like a clean one, or gets a message that names the cause."""

import gzip

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal
from support import DATA

import eeq

CLEAN = """id,arm,site,weight,cost,smoker
1,None,Zürich,70.5,1250.5,True
2,drug,Malmö,,980.25,False
3,None,São Paulo,82.25,-310.75,False
4,drug,Besançon,64.1,15300.5,True
"""
EXPECTED = pd.DataFrame({
    "id": [1, 2, 3, 4],
    "arm": ["None", "drug", "None", "drug"],
    "site": ["Zürich", "Malmö", "São Paulo", "Besançon"],
    "weight": [70.5, np.nan, 82.25, 64.1],
    "cost": [1250.5, 980.25, -310.75, 15300.5],
    "smoker": [True, False, False, True],
})  # fmt: skip
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def save(tmp_path):
    def write(content, name="data.csv"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return write


SAVED = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "cp1252")},
    "gzip": gzip.compress(CLEAN.encode()),
    "decomposed": CLEAN.replace("ü", "u\u0308"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "decimal commas": EUROPEAN,
    "thousands points": EUROPEAN.replace("15300", "15.300").replace("1250", "1\xa0250"),
    "thousands commas": CLEAN.replace("15300.5", '"15,300.5"'),
    "declared delimiter": "sep=;\n" + EUROPEAN,
    "title": "Trial 12, final export\n\n" + CLEAN,
    "comment": "# id, arm, site, weight, cost\n" + CLEAN,
    "padded title": "Trial 12;;;;;\nExported:;2024-01-31;;;;\n;;;;;\n" + EUROPEAN,
    "empty rows": CLEAN.replace("\n3", "\n\n  \n,,,,,\n3") + ",,,,,\n\n",
    "spaces": CLEAN.replace("Malmö", '"Malmö"').replace(",", " , ").replace("drug", "drug\xa0"),
    "trailing delimiter": CLEAN.replace("\n", ",\n"),
    "trailing delimiter in rows": CLEAN.replace("e\n", "e,\n"),
    "minus sign": CLEAN.replace("-", "−"),
    "capitals": CLEAN.replace("True", "TRUE"),
    **{f"missing {mark}": CLEAN.replace(",,", f",{mark},") for mark in ("NA", ".", ".a", " ")},
}


@pytest.mark.parametrize("content", SAVED.values(), ids=SAVED)
def test_a_saved_file_reads_like_the_clean_one(save, content):
    assert_frame_equal(eeq.read(save(content)), EXPECTED, check_exact=True)


@pytest.mark.parametrize(
    ("page", "words"),
    [
        ("cp1250", ["Łódź", "Poznań", "Białystok", "Częstochowa"]),
        ("cp1251", ["Москва", "Новосибирск", "лечение", "контроль"]),
        ("cp1252", ["contrôle", "traité", "Straße", "niño"]),
        ("cp932", ["治療あり", "治療なし", "東京", "プラセボ"]),
    ],
)
def test_a_code_page_is_inferred_and_noted(save, page, words):
    text = "n,word\n" + "".join(f"{n},{word}\n" for n, word in enumerate(words))
    frame = eeq.read(save(text.encode(page)))
    assert list(frame.word) == words
    assert f"Read as {page}" in frame.attrs["notes"][0]


REFUSED = {
    "'weight' holds 'about 64' on line 5, among numbers": CLEAN.replace("64.1", "about 64"),
    "'id' holds '1_0' on line 2": CLEAN.replace("\n1,", "\n1_0,"),
    "Line 5 has 7 fields": CLEAN.replace("64.1", "64,1"),
    "Line 5 has 5 fields": CLEAN.replace("64.1,", ""),
    "Line 3 opens a quotation mark": CLEAN.replace("Malmö", '"Malmö'),
    "Line 6 holds totals": CLEAN + "Total,,,216.85,17220.5,\n",
    "Line 2 has words where": CLEAN.replace("smoker\n", "smoker\n,,,kg,EUR,\n"),
    "Line 1 should name the columns": CLEAN.partition("\n")[2],
    "Line 3 is not valid UTF-8": CLEAN.encode().replace("ö".encode(), b"\xf6"),
    "which may be 1.234 or 1234": "a;b\n1;1.234\n2;12.500\n",
    "which may be 1234 or 1.234": 'a,b\n1,"1,234"\n2,"12,500"\n',
    "other columns have decimal points": 'a,b\n1.5,"1,2"\n2.5,"2,3"\n',
    "is empty": "\n",
    "no rows": "a,b\n",
    "does not read HTML": "<html><table></table></html>",
    "cannot be read as Excel": b"PK\x03\x04 cut short",
}


@pytest.mark.parametrize(("message", "content"), REFUSED.items(), ids=REFUSED)
def test_what_is_ambiguous_is_refused_with_its_cause(save, message, content):
    with pytest.raises(eeq.DataError, match=message):
        eeq.read(save(content))


def test_options_settle_what_is_ambiguous(save):
    path = save("a;b\n1;1.234\n2;12.500\n")
    assert list(eeq.read(path, decimal=",").b) == [1234, 12500]
    assert list(eeq.read(path, decimal=".").b) == [1.234, 12.5]
    frame = eeq.read(
        save("x,y\n1,-99.0\n4a,refused\n2,3.5\n"), na=["refused", "-99"], categories="x"
    )
    assert list(frame.x.cat.categories) == ["1", "2", "4a"]
    np.testing.assert_array_equal(frame.y, [np.nan, np.nan, 3.5])
    assert list(eeq.read(save("2020,2021\n1,2\n"), header=1)) == ["2020", "2021"]
    with pytest.raises(eeq.ModelError, match="sheet= does not apply to text files"):
        eeq.read(path, sheet="one")
    with pytest.raises(eeq.DataError, match="Did you mean 'data"):
        eeq.read(path.with_name("dta.csv"))


def test_na_is_a_level_among_words_that_are_declared_categories(save):
    path = save("region,dose,y\nEU,1,0.5\nNA,2,\n,1,2.5\n")
    found = eeq.read(path, categories="region")
    assert list(found.region.cat.codes) == [0, 1, -1] and found.region[1] == "NA"
    assert "NA is a level of column 'region'" in found.attrs["notes"][0]
    assert eeq.read(path, categories="region", na="NA").region.count() == 1
    assert "If it is a level, give categories=['region']" in eeq.read(path).attrs["notes"][0]
    for text in ('"x","y"\n"EU",1\nNA,2\n', "x,y\n3,1\nNA,2\n"):
        assert eeq.read(save(text), categories="x").x.count() == 1
    with pytest.warns(eeq.EstimationWarning, match="as missing in the file's other columns"):
        assert eeq.read(save("x,y\nEU,NA\nNA,2\n"), categories="x").count().tolist() == [2, 1]


def test_identifiers_stay_distinct_and_only_iso_dates_are_converted(save):
    frame = eeq.read(save(
        "code,long,iso,local\n007,90071992547409921,2024-02-01,01/02/2024\n"
        "7,90071992547409922,2024-02-03,03/02/2024\n"
    ))  # fmt: skip
    assert frame.code.nunique() == frame.long.nunique() == 2
    assert frame.iso.diff().dt.days[1] == 2 and frame.local[0] == "01/02/2024"


@pytest.mark.parametrize(
    "text", ['"x" "y"\n"1" 0.5 "a b"\n"2" 1.5 "c"\n', ",x,y\n0,0.5,a b\n1,1.5,c\n"]
)
def test_row_labels_from_r_and_pandas_shift_nothing(save, text):
    assert eeq.read(save(text))[["x", "y"]].values.tolist() == [[0.5, "a b"], [1.5, "c"]]


@settings(max_examples=40, deadline=None, derandomize=True, database=None)
@given(
    values=st.lists(st.floats(-1e12, 1e12), min_size=1, max_size=5),
    style=st.sampled_from([(",", "."), (";", ","), ("\t", ","), ("\t", "."), (";", ".")]),
)
def test_numbers_come_back_exactly(tmp_path_factory, values, style):
    path, frame = (
        tmp_path_factory.getbasetemp() / "exact.csv",
        pd.DataFrame({"x": values, "y": 0.5}),
    )
    frame.to_csv(path, sep=style[0], decimal=style[1], index=False)
    assert_frame_equal(eeq.read(path), frame, check_exact=True)


def test_excel_gets_the_same_care(tmp_path):
    path = tmp_path / "book.xlsx"
    with pd.ExcelWriter(path) as book:
        EXPECTED.to_excel(book, sheet_name="data", startrow=2, startcol=1, index=False)
        book.sheets["data"]["A1"] = "Trial 12"
        EXPECTED.assign(cost=[1, 2, "lost", 4]).to_excel(book, sheet_name="draft", index=False)
    assert_frame_equal(eeq.read(path, sheet="data"), EXPECTED, check_exact=True)
    with pytest.raises(eeq.DataError, match="'data', 'draft' all hold data"):
        eeq.read(path)
    with pytest.raises(eeq.DataError, match="'cost' holds 'lost' on line 4"):
        eeq.read(path, sheet="draft")
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"Read me": ["Exported in May"]}).to_excel(book, index=False)
        EXPECTED.to_excel(book, sheet_name="data", index=False)
    assert_frame_equal(eeq.read(path), EXPECTED, check_exact=True)


def test_parquet_keeps_its_types_and_its_index(tmp_path):
    EXPECTED.set_index("id").to_parquet(tmp_path / "data.parquet")
    assert_frame_equal(eeq.read(tmp_path / "data.parquet"), EXPECTED)


def test_stata_labels_are_categories_only_where_every_value_has_one(tmp_path):
    path = tmp_path / "data.dta"
    frame = pd.DataFrame({"dead": [1, 0, 1], "age": [50, 99, 61], "site": ["a ", "", "b"]})
    labels = {"dead": {0: "survived", 1: "died"}, "age": {99: "oldest"}}
    frame.to_stata(path, write_index=False, value_labels=labels, version=118)
    found = eeq.read(path)
    assert list(found.dead.cat.categories) == ["survived", "died"] and found.dead[0] == "died"
    assert list(found.age) == [50, 99, 61] and list(found.site.fillna("?")) == ["a", "?", "b"]
    assert list(eeq.read(path, codes=["dead"]).dead) == [1, 0, 1]


def test_single_precision_reads_as_it_displays(tmp_path):
    pd.DataFrame({"time": np.float32([0.2, np.nan, 1826.25])}).to_stata(tmp_path / "data.dta")
    np.testing.assert_array_equal(eeq.read(tmp_path / "data.dta").time, [0.2, np.nan, 1826.25])
    # So does a computed column, in which a day may fall on a horizon, and a nullable one.
    pd.DataFrame({"t": pd.array(np.arange(7) / 30, "Float32")}).to_parquet(tmp_path / "a.parquet")
    assert list(eeq.read(tmp_path / "a.parquet").t[::3]) == [0, 0.1, 0.2]


def test_a_sas_transport_file_keeps_its_zeros():
    """Written by pyreadstat.write_xport(frame, path, file_format_version=5)."""
    frame = eeq.read(DATA / "trial.xpt")
    assert list(frame.event) == [0, 1, 0] and list(frame.arm) == ["drug", "contrôle", "drug"]
    np.testing.assert_array_equal(frame.time, [1.5, np.nan, 30])
