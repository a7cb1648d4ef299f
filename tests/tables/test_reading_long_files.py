"""A long file goes to a fast parser, and must come out just as from the careful one."""

import gzip

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal

import eeq
from eeq.tables import reading
from eeq.tables.reading import body, layout, unpacking
from eeq.tables.reading.cells import Unsettled

COLUMNS = {
    "count": ["1", "20", "-3", "0"],
    "real": ["0.5", "1.25e-7", "-310.75", "0.30000000000000004", ""],
    "thousandths": ["1.234", "12.500"],
    "gappy": ["1", "NA", "2", ""],
    "padded": ["007", "012"],
    "word": ["drug", "None", "Malmö", '"a, b; c"', '"say ""no"""', "NA"],
    "id": ["P1", "4f2a", "ID3", "1e5x", "2-1"],
    "name": ["Ann", "inform", "B2"],
    "truth": ["True", "false"],
    "date": ["2024-01-05", "2023-12-31"],
    "blank": [""],
}
ODD = [
    "7", "007", " 07", '"07"', "1.0", "1,5", '"1,234"', "1.234", "1 234", "-99", "-99.0", "NA",
    "NA ", ".", ".a", "inf", "NAN", "1e400", "1_0", "TRUE", "lost", "Total", "−1", "\xa01", " ",
    '"', '"1"2', 'a"b', '"a\nb"', '"x" ', "9007199254740993", "18446744073709551616", "\n", "\r",
    "1,2;3\t4", "",
]  # fmt: skip


def outcome(path, **options):
    try:
        return reading.load(path, by_line=True, **options)
    except eeq.DataError as error:
        return str(error)


def unsettled(*_):
    raise Unsettled


@settings(max_examples=400, deadline=None, derandomize=True, database=None)
@given(
    kinds=st.lists(st.sampled_from(list(COLUMNS)), min_size=2, max_size=4, unique=True),
    style=st.sampled_from(
        [(",", "."), (",", "."), (";", ","), (";", "."), ("\t", ","), (" ", ".")]
    ),
    ending=st.sampled_from(["\n", "\r\n", "|\n"]),
    odd=st.lists(
        st.tuples(st.integers(10, 19), st.integers(0, 3), st.sampled_from(ODD)), max_size=2
    ),
    options=st.sampled_from([{}, {}, {"na": ["-99", "lost"]}, {"decimal": "."}, {"decimal": ","}]),
)
def test_the_fast_parser_changes_nothing(tmp_path_factory, kinds, style, ending, odd, options):
    delimiter, mark = style
    rows = [[(COLUMNS[k] * 20)[i].replace(".", mark) for k in kinds] for i in range(20)]
    for i, j, cell in odd:
        rows[i][j % len(kinds)] = cell
    path = tmp_path_factory.getbasetemp() / "long.csv"
    lines = (delimiter.join(row) + ending.replace("|", delimiter) for row in [kinds, *rows])
    path.write_bytes("".join(lines).encode())
    with pytest.MonkeyPatch.context() as patch:
        for module, name, value in (
            (layout, "SAMPLE", 8),
            (body, "SAMPLE", 8),
            (body, "_PIECE", 50),
        ):
            patch.setattr(module, name, value)
        fast = outcome(path, **options)
        patch.setattr(body, "parsed", unsettled)
        careful = outcome(path, **options)
    if isinstance(careful, str):
        assert fast == careful
    else:
        assert_frame_equal(fast, careful, check_exact=True)
        assert fast.attrs == careful.attrs


@pytest.fixture(scope="module")
def long():
    random = np.random.default_rng(0)
    x = random.normal(size=1000) * 10.0 ** random.integers(-30, 30, 1000)
    arm = random.choice(["drug high", "None"], 1000)
    return pd.DataFrame({"id": range(1000), "x": np.where(x > 1e20, np.nan, x), "arm": arm})


@pytest.mark.parametrize(
    "style",
    [{}, {"sep": ";", "decimal": ",", "lineterminator": "\r\n"}, {"sep": " ", "na_rep": "NA"}],
)
def test_a_regular_file_is_read_exactly_without_the_careful_path(
    long, tmp_path, monkeypatch, style
):
    (tmp_path / "a.csv").write_text("\n" + long.to_csv(index=False, **style) + "\n", newline="")
    monkeypatch.delattr(layout.FileLayout, "whole")
    assert_frame_equal(eeq.read(tmp_path / "a.csv"), long, check_exact=True)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("900,lost,None", "'x' holds 'lost' on line 902"),
        ("900,1.5", "Line 902 has 2 fields"),
        ("900,1,5,None", "Line 902 has 4 fields"),
        ('900,"1"5,None', "Line 902 opens a quotation mark"),
    ],
)
def test_a_fault_far_down_is_named_by_its_line(long, tmp_path, line, message):
    lines = long.to_csv(index=False).splitlines()
    (tmp_path / "a.csv").write_text("\n".join([*lines[:901], line, *lines[902:]]))
    with pytest.raises(eeq.DataError, match=message):
        eeq.read(tmp_path / "a.csv")


def test_what_a_file_unpacks_to_is_limited(long, tmp_path, monkeypatch):
    text = long.to_csv(index=False).encode()
    (tmp_path / "a.csv.gz").write_bytes(gzip.compress(text) + gzip.compress(b"1000,0.5,None\n"))
    long.to_excel(tmp_path / "a.xlsx", index=False)
    long.to_parquet(tmp_path / "a.parquet")
    pyreadstat.write_sav(long.assign(x=0.0), tmp_path / "a.zsav", compress=True)
    for path in tmp_path.iterdir():
        assert len(eeq.read(path)) >= 1000
        with monkeypatch.context() as patch, pytest.raises(eeq.DataError, match="unpacks to more"):
            patch.setattr(unpacking, "MOST_BYTES", 20_000)
            eeq.read(path)


@pytest.mark.parametrize("spoil", [lambda b: b[:-20], lambda b: b[:40] + bytes(40) + b[80:]])
def test_a_broken_archive_is_refused(long, tmp_path, spoil):
    (tmp_path / "a.csv.gz").write_bytes(spoil(gzip.compress(long.to_csv().encode())))
    with pytest.raises(eeq.DataError, match="cannot be unpacked"):
        eeq.read(tmp_path / "a.csv.gz")


@pytest.mark.parametrize(
    "odd", [[], [" P1 "], ["NA"], ["P7"], ["12e4"], [f"{i:06}" for i in range(4200)]]
)
def test_identifiers_stay_as_they_were_written(tmp_path, odd):
    # pandas infers a type for each 2,048 rows this wide, so the last case has a run of numbers.
    ids = [*(f"P{i}" for i in range(2, 300 + 2 * len(odd))), *odd]
    lines = ["id", *(f",x{j}" for j in range(255)), "\n", *(f"{x}{',1' * 255}\n" for x in ids)]
    (tmp_path / "a.csv").write_text("".join(lines))
    expected = pd.Series([np.nan if each == "NA" else each.strip() for each in ids], name="id")
    pd.testing.assert_series_equal(eeq.read(tmp_path / "a.csv").id, expected)
